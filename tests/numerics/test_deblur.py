"""A subject's own template is registered as a lone scan of the same head is."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation
from support import centred_grid

from dwiatlas.configs.settings import Settings
from dwiatlas.fields.grid import affine_through, moved
from dwiatlas.fields.image import Image
from dwiatlas.fields.warp import Warp
from dwiatlas.io import compact
from dwiatlas.io.records import ScanRecord, TemplateRecord
from dwiatlas.methods import method_for
from dwiatlas.stages.pair import Pair
from dwiatlas.stages.sessions import subject_template
from dwiatlas.template.deblur import deblurred

GRID, SETTINGS = centred_grid((32, 36, 32), 4.0), Settings(method="sh")
FOLDS = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(80, 80, 80)), 3)


def pose(degrees, shift):
    rotation = Rotation.from_rotvec(degrees, degrees=True).as_matrix()
    return affine_through(rotation, np.zeros(3), np.array(shift, float))


def head(to_scan):
    """Sheets of white matter, about two voxels thick, in an ellipsoid."""
    points = moved(np.linalg.inv(to_scan), GRID.positions())
    folds = ndimage.map_coordinates(FOLDS, np.moveaxis(points / 2 + 40, -1, 0)) / FOLDS.std()
    brain = (np.square(points / (50, 58, 48)).sum(axis=-1) < 1).astype("f4")
    white = (brain / (1 + np.exp(3 * (0.5 - folds)))).astype("f4")
    fods = np.zeros((*GRID.shape, 6), "f4")
    fods[..., 0], fods[..., 3] = white + 0.3 * brain, white
    return Image(GRID, fods, {}, brain, np.ones_like(brain))


@pytest.mark.parametrize(
    "poses",
    [
        [pose((4, -3, 5), (1, 2, 0)), pose((-4, 3, -5), (-1, 0, 1))],
        [pose((0, 0, 0), (2, 2, 2))] * 2,
    ],
    ids=["two poses", "one pose, between the voxels"],
)
def test_a_second_visit_does_not_enlarge_the_white_matter(tmp_path, poses):
    method, visits = method_for(SETTINGS), list(map(head, poses))
    images, warps = [], []
    for n, (visit, affine) in enumerate(zip(visits, poses, strict=True)):
        images.append(compact.save_image(tmp_path / f"scan{n}", visit, ScanRecord("sub-a")))
        warps.append(compact.save_warp(tmp_path / f"warp{n}", Warp(GRID, affine)))
    own = subject_template(tmp_path, SETTINGS, "sub-a", images, warps, [0.5, 0.5])
    other = pose((10, 20, -15), (1, 1, 1))
    template = method.features(method.warp(head(other), Warp(GRID, other)))
    white = template.oriented[..., 0] > np.quantile(template.oriented[template.mask, 0], 0.7)

    def volume(image, affine):
        start = Warp(template.grid, affine)
        warp = method.register(method.features(image), template, start, range(method.levels))
        return warp.determinants()[white].sum()

    alone = np.mean(list(map(volume, visits, poses)))
    blurred, sharp = (volume(compact.load_image(own[k]), np.eye(4)) for k in ("image", "sharp"))
    assert blurred / alone > 1.01
    assert sharp / alone == pytest.approx(1, abs=0.005)


def test_a_template_is_registered_to_without_the_blur_of_its_interpolation(tmp_path):
    other = pose((10, 20, -15), (1, 1, 1))
    scan, resampled = head(np.eye(4)), method_for(SETTINGS).warp(head(other), Warp(GRID, other))
    files = (
        compact.save_image(tmp_path / "scan", scan, ScanRecord("sub-a")),
        compact.save_image(tmp_path / "template", resampled, TemplateRecord(whole=False)),
    )
    deep = ndimage.binary_erosion(scan.mask, iterations=2)

    def contrast(changes):
        template = Pair(SETTINGS.changed(changes), *files).sharp_template()
        return np.polyfit(scan.oriented[deep, 0], template.oriented[deep, 0], 1)[0]

    blurred = contrast({"template.deblur": False})
    assert blurred < 0.95
    # Broad detail is overdone a little, so that the finest comes back too.
    assert 0.98 < contrast({}) < 1.1
    assert contrast({"resample.interpolation": "cubic"}) == blurred


def test_missing_data_make_no_edge():
    known = np.ones(GRID.shape, "f4")
    known[10:14, :, 20:] = 0
    flat = Image(GRID, 3 * known[..., None], {"csf": known}, known, known)
    found = deblurred(flat, np.full(3, 1 / 6))
    assert np.array_equal(found.oriented, flat.oriented)
    assert np.array_equal(found.scalars["csf"], known)
