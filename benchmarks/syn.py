"""SyN on FA as a command: TOOL MOVING FIXED WARP, where TOOL is dipy or ants."""

import sys
import tempfile

import nibabel as nib
import numpy as np


def positions(image: nib.Nifti1Image) -> np.ndarray:
    return nib.affines.apply_affine(image.affine, np.moveaxis(np.indices(image.shape), 0, -1))


def with_dipy(moving: str, fixed: str) -> np.ndarray:
    """The affine pipeline and the cross-correlation SyN, both at their defaults."""
    from dipy.align import affine_registration, syn_registration

    source, target = nib.load(moving), nib.load(fixed)
    matrix = affine_registration(source, target)[1]
    mapping = syn_registration(source, target, prealign=matrix)[1]
    # Carrying an image of its own positions leaves no convention to get wrong.
    ramps = np.moveaxis(positions(source), -1, 0)
    return np.stack([mapping.transform(np.ascontiguousarray(ramp)) for ramp in ramps], axis=-1)


def with_ants(moving: str, fixed: str) -> np.ndarray:
    import ants

    source, target = ants.image_read(moving), ants.image_read(fixed)
    ramps = np.moveaxis(positions(nib.load(moving)), -1, 0).astype(np.float32)
    with tempfile.TemporaryDirectory() as folder:
        found = ants.registration(target, source, "SyN", outprefix=f"{folder}/")
        carried = [
            ants.apply_transforms(target, source.new_image_like(ramp), found["fwdtransforms"])
            for ramp in ramps
        ]
    return np.stack([ramp.numpy() for ramp in carried], axis=-1)


if __name__ == "__main__":
    tool, moving_file, fixed_file, out = sys.argv[1:]
    field = {"dipy": with_dipy, "ants": with_ants}[tool](moving_file, fixed_file)
    nib.Nifti1Image(field.astype(np.float32), nib.load(fixed_file).affine).to_filename(out)
