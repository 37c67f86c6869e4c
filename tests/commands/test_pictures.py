"""No picture of a report shows a person's face."""

import base64
from io import BytesIO
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image as Picture
from support import centred_grid

from dwiatlas.fields.image import Image
from dwiatlas.fields.warp import Warp
from dwiatlas.io.images import write_image
from dwiatlas.prepare.labels import Labels
from dwiatlas.report.figures import mask_thumbnail
from dwiatlas.report.regions import label_pictures, standard_pictures
from dwiatlas.report.strata import stratum_pictures
from dwiatlas.report.template import round_picture, template_summary

GRID = centred_grid((70, 70, 70), 3.0)
RADII = np.linalg.norm(GRID.positions(), axis=-1)
BRAIN = RADII < 65


def pictures_of(head, tmp_path):
    """Every kind of picture, of a head that is also each of the template's maps."""
    head = head.astype(np.float32)
    maps, known = {"coverage": head, "variability": head}, np.ones_like(head)
    image = Image(GRID, head[..., None], maps, BRAIN.astype(np.float32), known)
    still = Warp(GRID, np.eye(4))
    match = SimpleNamespace(
        likeness=SimpleNamespace(values=head, grid=GRID), warp=still, correlation=1
    )
    labels = Labels.read(write_image(tmp_path / "labels.nii", 1.0 * (RADII < 20), GRID))
    drawn = {"mask": mask_thumbnail(head, BRAIN, GRID), "round": round_picture(image)}
    drawn |= template_summary(image, image)["pictures"] | stratum_pictures(image, still, image)
    drawn |= standard_pictures(image, image, match) | label_pictures(image, labels, still)
    del drawn["correlation"]
    return drawn


def test_no_picture_depends_on_what_lies_a_centimetre_outside_the_brain(tmp_path):
    stripped = (RADII < 78) * (200 - RADII)  # The voxels beyond it reach in to 75 mm.
    face = (RADII >= 78) * np.random.default_rng(0).uniform(100, 300, GRID.shape)
    assert pictures_of(stripped + face, tmp_path) == pictures_of(stripped, tmp_path)


def test_the_margin_still_shows_what_a_mask_misses():
    uri = mask_thumbnail(np.ones(GRID.shape), BRAIN, GRID)
    red = np.asarray(Picture.open(BytesIO(base64.b64decode(uri.partition(",")[2]))))[..., 0]
    width_mm = (red[55, 110:220] > 128).sum() * 2.9 * 65 / 109  # The coronal slice is central.
    assert width_mm / 2 - 65 == pytest.approx(7.5, abs=2)
