"""Scalar images of the simulated head, whose true correspondences are known."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from dwiatlas.compute.arrays import dense
from dwiatlas.fields.grid import Grid
from dwiatlas.fields.image import Image
from dwiatlas.io.images import write_image
from dwiatlas.simulate.anatomy import tissues_at
from dwiatlas.simulate.scans import head_grid, random_map

# Of white matter, grey matter and CSF. No straight line takes one of them to the last.
BRIGHTNESS = {"t1": (1.0, 0.6, 0.2), "t2": (1.0, 1.3, 2.8), "grey": (0.05, 1.0, 0.05)}


@dataclass(frozen=True, eq=False)
class Head:
    values: np.ndarray
    grid: Grid
    brain: np.ndarray
    to_anatomy: object

    def image(self, missing=False):
        known = np.ones_like(self.brain) & ~np.asarray(missing)
        values = dense(self.values * known)[..., None]
        return Image(self.grid, values, {}, dense(self.brain & known), dense(known))

    def write(self, path):
        return write_image(path, self.values, self.grid)


@cache
def scalar_head(seed, size=1.0, contrast="t1", voxel_size=5.0, bias=1e-3):
    """Without its scalp, and with a gain, a bias field and noise."""
    grid, shape = head_grid(voxel_size), random_map(np.random.default_rng(seed), size=size)
    points = grid.positions().reshape(-1, 3).astype(float)
    tissues, rng = tissues_at(shape(points)), np.random.default_rng([seed, int(size > 0)])
    fractions = np.linalg.norm(tissues.fibres, axis=-1).sum(axis=1), tissues.grey, tissues.fluid
    values = np.dot(BRIGHTNESS[contrast], fractions) * np.exp(points @ rng.normal(0, bias, 3))
    values = rng.uniform(300, 3000) * np.abs(values + rng.normal(0, 0.02, len(values)))
    brain = tissues.brain.reshape(grid.shape) > 0.5
    return Head(dense(values.reshape(grid.shape) * brain), grid, brain, shape)
