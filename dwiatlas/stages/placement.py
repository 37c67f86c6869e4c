"""What a template takes from outside: a finished template, a pose, a grid, or a mid-plane."""

import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dwiatlas.atlas.frame import Frame
from dwiatlas.atlas.publish import STAGING
from dwiatlas.atlas.template import StoredTemplate
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import blaming
from dwiatlas.fields.grid import moved
from dwiatlas.fields.warp import Warp
from dwiatlas.io import compact
from dwiatlas.io.images import read_header
from dwiatlas.io.records import TemplateRecord
from dwiatlas.methods import method_for
from dwiatlas.stages.average import plain_mean
from dwiatlas.stages.rounds import affines_of, feature_records, grid_around, whole_image
from dwiatlas.stages.step import Outputs, staged_files, step
from dwiatlas.stages.template import TEMPLATE_OUTPUTS
from dwiatlas.template.placement import fitted_into, rigid_pose, with_voxel_size
from dwiatlas.template.rounds import typical_amplitude
from dwiatlas.template.symmetry import lateral_axis, midplane, onto_midplane


@step("template", *TEMPLATE_OUTPUTS, uses=("reconstruct", "features", "warp", "average", "series"))
def import_template(
    folder: Path, settings: Settings, stored: StoredTemplate, whole: bool, copy: bool = False
) -> Outputs:
    """Read a finished template as the target of registration.

    Parameters
    ----------
    whole
        As in `extract_features`.
    copy
        Whether to copy its files for the user's output folder.

    Returns
    -------
    dict
        `template`, as a round gives it; and the outputs of `write_template`.
    """
    method, shown = method_for(settings), stored.harmonics()
    with blaming(stored.image):
        image = method.reconstruct(stored.signal(shown), None) if method.table else shown
    in_place = Warp(image.grid, np.eye(4))
    target = method.warp(
        whole_image(settings, image) if whole else method.features(image), in_place
    )
    average = plain_mean(settings, lambda: [(target, 1.0)], image.grid)
    mean = replace(method.warp(image, in_place), scalars={}) if method.table else shown
    amplitude = None if stored.is_fa else typical_amplitude(shown)
    record = TemplateRecord(whole=True, amplitude=amplitude)
    return (_copied(stored, folder / STAGING) if copy else {}) | {
        "template": compact.save_average(folder / "template", average, TemplateRecord(whole)),
        "mean": compact.save_image(folder / "mean", mean, record),
        "shown": compact.save_image(folder / "shown", shown),
        "files": staged_files(folder),
    }


@step("update", reads=("template.voxel_size",))
def place_template(
    folder: Path,
    settings: Settings,
    frame: Frame,
    template: str,
    warps: Sequence[str],
    features: Sequence[str],
) -> Outputs:
    """Find the rotation and shift that put an affine template in a given pose and grid."""
    image, reference = compact.load_image(template), frame.pose_image()
    change = np.eye(4) if reference is None else rigid_pose(image, reference)
    if frame.grid:
        grid = with_voxel_size(read_header(frame.grid)[0], settings.template.voxel_size)
        brain = moved(np.linalg.inv(change), image.grid.positions_of(image.mask))
        with blaming(frame.grid):
            change = change @ fitted_into(brain, grid, may_shift=reference is None)
    else:
        affines = [affine @ change for affine in affines_of(warps)]
        grid = grid_around(affines, feature_records(features), image.grid.voxel_size)
    return {"update": compact.save_warp(folder / "update", Warp(grid, change))}


@step("update")
def centre_midplane(
    folder: Path, frame: Frame, template: str, warps: Sequence[str], features: Sequence[str]
) -> Outputs:
    """Find the rotation and shift that put an affine template's mid-plane in its grid's middle."""
    image = compact.load_image(template)
    (normal, point), grid = midplane(image), image.grid
    if frame.grid:
        axis, middle = lateral_axis(grid), moved(grid.affine, (np.array(grid.shape) - 1) / 2)
        change = onto_midplane(normal, point, grid.affine[:3, axis] / grid.spacing[axis], middle)
        brain = moved(np.linalg.inv(change), grid.positions_of(image.mask))
        with blaming(frame.grid):
            fitted_into(brain, grid, may_shift=False)
    else:
        # A given pose is kept to within half a voxel, which leaves x = 0 in a standard space.
        x = grid.voxel_size * round(point[0] / grid.voxel_size) if frame.files else 0.0
        change = onto_midplane(normal, point, np.eye(3)[0], np.array([x, 0, 0]))
        mirror = np.diag([-1.0, 1, 1, 1])
        mirror[0, 3] = 2 * x
        affines = [affine @ change for affine in affines_of(warps)]
        both_sides = [*affines, *(affine @ mirror for affine in affines)]
        grid = grid_around(both_sides, feature_records(features) * 2, grid.voxel_size)
    return {"update": compact.save_warp(folder / "update", Warp(grid, change))}


def _copied(stored: StoredTemplate, root: Path) -> Outputs:
    copies = {file: root.joinpath(*file.parts[-3:]) for file in stored.folder_files}
    for file, copy in copies.items():
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, copy)
    named = {"template_file": stored.series or stored.image, "mask_file": stored.mask}
    return {output: str(copies[file]) for output, file in named.items() if file in copies}
