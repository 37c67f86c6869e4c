from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from support import SHARED, head, needs_shared, signal_of

from dwiatlas.cohort.listing import read_cohort
from dwiatlas.errors import InputError
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import scattered
from dwiatlas.fields.morphology import filled
from dwiatlas.io.images import read_image
from dwiatlas.prepare.series import read_gradients
from dwiatlas.recon.mask import dwi_mask
from dwiatlas.recon.normalise import normalised
from dwiatlas.recon.response import estimate_response
from dwiatlas.simulate.anatomy import tissues_at
from dwiatlas.simulate.scans import FIXED, NEWBORN, shell_table
from dwiatlas.sphere.harmonics import zonal_basis


@pytest.mark.parametrize(("bias", "snr"), [(0.0, 30), (0.6, 30), (0.2, 10)])
def test_the_mask_is_the_brain_without_eyes_or_scalp(bias, snr):
    scan = head(bias=bias, snr=snr)
    mask = dwi_mask(scan.dwi, scan.table, scan.grid)
    assert mask[ndimage.binary_erosion(scan.brain)].all()
    assert not mask[~ndimage.binary_dilation(scan.brain, np.ones((3, 3, 3)))].any()
    assert 2 * (mask & scan.brain).sum() / (mask.sum() + scan.brain.sum()) > 0.95


@pytest.mark.parametrize(("b", "snr"), [(4000, 10), (1000, 30)])
def test_the_fluid_around_a_fixed_brain_is_not_masked(b, snr):
    scan = head(table=shell_table({b: 8}), snr=snr, bias=0.3, contrast=FIXED)
    tissues = tissues_at(scan.to_anatomy(scan.grid.positions()[scan.brain].astype(float)))
    tissue = filled(scattered(tissues.brain - tissues.fluid, scan.brain) > 0.5)
    mask = dwi_mask(scan.dwi, scan.table, scan.grid)
    assert mask.sum() == pytest.approx(tissue.sum(), rel=0.06)
    assert mask[tissue].mean() > 0.95


def test_a_newborn_gets_its_mask_and_its_responses():
    scan = head(table=shell_table({1000: 16}), contrast=NEWBORN)
    mask = dwi_mask(scan.dwi, scan.table, scan.grid)
    assert 2 * (mask & scan.brain).sum() / (mask.sum() + scan.brain.sum()) > 0.97
    response = estimate_response(normalised(signal_of(replace(scan, brain=mask)), 3)[0]).tissues
    unweighted, weighted = response["wm"] @ zonal_basis(np.array([0.0, 1.0]), 8).T
    radial, excess = NEWBORN.fibre
    assert -np.log(weighted / unweighted) == pytest.approx([radial, radial + excess], rel=0.1)
    assert -np.diff(np.log(response["csf"][:, 0])) == pytest.approx(NEWBORN.fluid[1], rel=0.1)


def test_the_mask_does_not_depend_on_units():
    scan = head()
    tiny = Grid(scan.grid.shape, np.diag([1 / 16, 1 / 16, 1 / 16, 1]) @ scan.grid.affine)
    expected = dwi_mask(scan.dwi, scan.table, scan.grid)
    assert (dwi_mask(scan.dwi / 4096, scan.table, tiny) != expected).mean() < 1e-4


def test_a_blank_image_is_refused():
    scan = head()
    with pytest.raises(InputError, match="blank"):
        dwi_mask(0 * scan.dwi, scan.table, scan.grid)


@needs_shared
@pytest.mark.parametrize("index", range(10))
def test_real_masks_are_solid_and_brain_sized(index):
    scan = read_cohort(SHARED / "data/scanners")[index]
    dwi, grid = read_image(scan.image)
    mask = dwi_mask(dwi, read_gradients(scan), grid)
    assert 1150 < mask.sum() * grid.voxel_size**3 / 1000 < 1600
    # A hole with a channel to the outside would escape hole filling, so look at depth instead.
    hull = ndimage.gaussian_filter(mask.astype("f4"), 10 / grid.spacing, mode="constant")
    assert mask[hull > 0.85].all()
    # Eyes, scalp and neck would stand far out from that smoothed shape.
    assert (hull[mask] < 0.15).mean() < 0.003
