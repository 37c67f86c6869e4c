"""Maps of where a template's scans have data, and of how far they scatter about it."""

import numpy as np

from dwiatlas.compute.arrays import Array, dense
from dwiatlas.fields.image import Image
from dwiatlas.metrics.harmonics import GfaSpread, squared_error


class Spread:
    """Running weighted sums over SH images, about a `reference` on the same grid.

    Attributes
    ----------
    sums : dict of ndarray
        Those of several groups of images can be added up with `merge`.
    """

    def __init__(self, reference: Image) -> None:
        self._reference, self._gfa = reference, GfaSpread(reference)
        self.sums = {
            "whole": np.zeros(()),
            "covered": np.zeros(reference.grid.shape),
            "scatter": np.zeros_like(reference.brain),
            "gfa_squares": self._gfa.squares,
            "gfa_weights": self._gfa.weights,
        }

    def add(self, image: Image, weight: float) -> None:
        """Add one image."""
        self._gfa.add(image, weight)
        # Both are summed in the same order, so that full coverage is exactly 1.
        self.sums["whole"] += weight
        self.sums["covered"][image.known > 0] += weight
        self.sums["scatter"] += weight * image.known * squared_error(image, self._reference)

    def maps(self) -> dict[str, Array]:
        """Return "coverage", the share of the weight with data, and "variability", an RMS error."""
        covered = self.sums["covered"]
        variability = np.sqrt(self.sums["scatter"] / covered.clip(1e-12))
        return {"coverage": dense(covered / self.sums["whole"]), "variability": dense(variability)}

    def gfa_map(self) -> Array:
        """Return the normalised standard deviation of GFA."""
        return self._gfa.map()
