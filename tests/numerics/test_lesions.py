from dataclasses import replace

import numpy as np
import pytest
from patients import ball, t1_of, with_cavity
from scipy.spatial.transform import Rotation
from study import coarse
from support import DSI, TABLE, centred_grid, head, signal_of, smooth_noise, write_scan

from dwiatlas.cohort.bids import read_bids
from dwiatlas.cohort.scan import Scan
from dwiatlas.cohort.selection import Selection
from dwiatlas.configs.loading import load_settings
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import affine_through
from dwiatlas.fields.warp import Warp
from dwiatlas.io.images import write_image
from dwiatlas.methods import method_for
from dwiatlas.metrics.aligned_flags import flags_when_aligned
from dwiatlas.prepare.lesions import read_lesion, require_in_brain
from dwiatlas.prepare.masking import masked_harmonics
from dwiatlas.recon.normalise import normalised
from dwiatlas.recon.response import estimate_response
from dwiatlas.report.quality import agreement_figures


def method_of(name, table=TABLE):
    chosen = load_settings(overrides={"method": name, "fbf.directions": 40, "affine.search": False})
    return method_for(method_for(chosen).settings_for([table], [1]))


def fitted(method, scan, lesion=None):
    signal = normalised(replace(signal_of(scan), lesion=lesion), 3)[0]
    return method.reconstruct(signal, estimate_response(signal) if method.needs_response else None)


@pytest.mark.parametrize("name", ["sh", "features", "fbf", "dsi"])
def test_what_a_lesion_holds_reaches_only_the_scans_own_image(name):
    scan = coarse(1, table=DSI) if name == "dsi" else coarse(1)
    method, lesion = method_of(name, scan.table), ball(scan, 20)
    images = [fitted(method, with_cavity(scan, lesion, level), lesion) for level in (2, 9)]
    in_place = Warp(scan.grid, np.eye(4))
    first, second = (method.warp(method.features(image), in_place) for image in images)
    assert np.allclose(first.oriented, second.oriented, atol=1e-4)
    assert not first.known[lesion].any()
    assert first.known[scan.brain & ~lesion].all()

    whole = [method.warp(image, in_place) for image in images]
    assert whole[1].scalars["b0"][lesion] == pytest.approx(4.5 * whole[0].scalars["b0"][lesion])
    sound = method.warp(fitted(method, scan), in_place)
    mean = method.average(lambda: [(whole[1], 0.9), (sound, 0.1)], scan.grid).image()
    assert np.allclose(mean.oriented[lesion], sound.oriented[lesion], atol=1e-4)
    assert "lesion" not in mean.scalars


def test_a_masked_cavity_keeps_its_volume_and_an_unmasked_one_is_flagged():
    method, scan, other = method_of("sh"), coarse(1), coarse(1, -1.0)
    target = fitted(method, other)
    fixed, ill = method.features(target), with_cavity(scan, ball(scan, 20))
    site, volumes, flags = ball(other, 16, fixed.grid), [], []
    for image in (fitted(method, scan), fitted(method, ill, ball(scan, 22)), fitted(method, ill)):
        moving = method.features(image)
        start = Warp(fixed.grid, method.align(moving, fixed, None))
        warp = method.register(moving, fixed, start, range(method.levels))
        volumes.append(warp.determinants()[site].mean())
        warped = method.warp(image, warp).without_lesion()
        row = agreement_figures(warped, method.warp(target, Warp(fixed.grid, np.eye(4))))
        row |= {"scan": "a", "brain_ml": 1300, "subject": "a", "protocol": "", "stretch": 1}
        flags.append([flag.name for flag in flags_when_aligned([row])["a"]])
    healthy, masked, _ = volumes
    assert masked == pytest.approx(healthy, rel=0.15)
    assert flags == [[], [], ["lesion"]]


def test_shooting_sees_no_edge_around_a_masked_lesion():
    method, scan, other = method_of("fbf"), coarse(1), coarse(1, -1.0)
    fixed, volumes = method.features(fitted(method, other)), []
    for lesion in (None, ball(scan, 22)):
        moving = method.features(fitted(method, scan, lesion))
        warp = method.register(
            moving, fixed, Warp(fixed.grid, method.align(moving, fixed, None)), [1, 2]
        )
        volumes.append(warp.determinants()[ball(other, 16, fixed.grid)].mean())
    assert volumes[1] == pytest.approx(volumes[0], rel=0.15)


@pytest.fixture
def scan_with(tmp_path):
    def make(mask, grid):
        path = write_image(tmp_path / "lesion.nii", mask, grid)
        return Scan(subject="a", image=tmp_path / "image.nii", lesion=path)

    return make


def test_a_mask_on_another_grid_is_resampled(scan_with):
    scan, fine = coarse(1), centred_grid((60, 60, 60), 2.0, "oblique")
    drawn = ball(scan, 20, fine)
    box = fine.boxed(drawn, 0)
    lesion = read_lesion(scan_with(ball(scan, 20, box), box), scan.grid)
    assert lesion[ball(scan, 20)].all()
    assert not lesion[~ball(scan, 25)].any()
    assert read_lesion(scan_with(0 * drawn, fine), scan.grid) is None


def test_a_mask_that_cannot_be_the_scans_lesion_is_refused(scan_with):
    scan = coarse(1)
    lesion, corner = ball(scan, 20), np.zeros_like(scan.brain)
    corner[0, 0, 0] = True
    elsewhere = scan.grid.window(np.full(3, 40), np.array(scan.grid.shape))
    with pytest.raises(InputError, match=r"lesion\.nii: 100% of the lesion lies outside"):
        read_lesion(scan_with(lesion, elsewhere), scan.grid)
    with pytest.raises(InputError, match=r"lesion\.nii: a mask has one volume"):
        read_lesion(scan_with(scan.dwi, scan.grid), scan.grid)
    for mask, cause in ((corner, "outside the brain"), (~lesion, "covers 9.% of the brain")):
        with pytest.raises(InputError, match=rf"lesion\.nii: .*{cause}"):
            require_in_brain(scan_with(mask, scan.grid), mask, scan.brain, scan.grid)


def test_an_open_cavity_in_ready_sh_is_brain_without_data(scan_with):
    scan = coarse(1)
    cavity = ball(scan, 38) & scan.brain
    data = np.repeat((scan.brain & ~cavity)[..., None], 6, axis=-1).astype("f4")
    image, _, warnings = masked_harmonics(
        scan_with(cavity, scan.grid), data, scan.grid, load_settings()
    )
    assert image.mask[scan.brain].all()
    assert np.array_equal(image.without_lesion().known == 0, cavity)
    assert warnings == []


def test_a_mask_that_was_drawn_on_a_t1_moves_with_it(tmp_path):
    scan, grid = head(1), centred_grid((54, 60, 54), 3.5)
    series = write_scan(tmp_path / "sub-a/dwi/sub-a_dwi", scan)
    turn = Rotation.from_rotvec([8, -5, 6], degrees=True).as_matrix()
    moved = replace(grid, affine=affine_through(turn, np.zeros(3), [9, -7, 5]) @ grid.affine)
    t1 = write_image(tmp_path / "sub-a/anat/sub-a_T1w.nii", t1_of(scan, grid).values, moved)
    write_image(t1.with_name("sub-a_label-lesion_roi.nii"), ball(scan, 18, grid), moved)
    (found,) = read_bids(tmp_path, Selection())
    assert found.image == series and t1 in found.files
    lesion = read_lesion(found, scan.grid, scan.table.shell_means(scan.dwi), scan.brain)
    centres = [scan.grid.positions_of(each).mean(axis=0) for each in (lesion, ball(scan, 18))]
    assert np.linalg.norm(centres[0] - centres[1]) < 1.5, "the headers are 12 mm apart there"
    write_image(t1, 5 + smooth_noise(np.random.default_rng(0), grid.shape, 1)[..., 0], moved)
    with pytest.raises(InputError, match=r"lesion_roi\.nii: .*even when aligned is unlike"):
        read_lesion(found, scan.grid, scan.table.shell_means(scan.dwi), scan.brain)
