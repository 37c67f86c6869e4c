"""The pictures of a scan's z scores and of its findings, on the template."""

import numpy as np

from dwiatlas.compute.arrays import Array
from dwiatlas.fields.displacement import squared_lengths
from dwiatlas.fields.image import Image
from dwiatlas.report.figures import THUMBNAIL_PIXELS, Planes
from dwiatlas.report.template import is_scalar

Z_LIMIT = 5
"""The score at which the colours are full."""

COLUMNS = "scan", "measure", "sign", "x", "y", "z", "volume_ml", "peak_z", "p"
"""Those of `findings.tsv`."""

_FINDING_PIXELS = 150


class Backdrop:
    """A template to draw z scores on. `mask` is its brain."""

    def __init__(self, template: Image, mask: Array) -> None:
        self.grid, self._mask, values = template.grid, mask, template.oriented
        # The order 2 shows the tracts, and a little of order 0 the brain around them.
        tracts = 0 if is_scalar(template) else np.sqrt(squared_lengths(values[..., 1:6]))
        self._anatomy = (tracts + 0.5 * values[..., 0]) * mask
        self._usual = Planes(self.grid, mask, THUMBNAIL_PIXELS)

    def overview(self, z: Array) -> str:
        """Draw a whole map of scores, (X, Y, Z), in the usual slices."""
        return self._usual.signed(z, self._mask, Z_LIMIT)

    def finding(self, z: Array, point: Array) -> str:
        """Draw the scores that are not 0 on the template, in slices through a point."""
        planes = Planes(self.grid, self._mask, _FINDING_PIXELS, point)
        return planes.signed(z, z != 0, Z_LIMIT, self._anatomy)
