"""Scans for the experiments that call the library and not a command."""

import numpy as np

from dwiatlas.io.images import read_image
from dwiatlas.prepare.series import read_gradients
from dwiatlas.recon.mask import dwi_mask
from dwiatlas.recon.normalise import normalised
from dwiatlas.recon.signal import Signal
from dwiatlas.workflows import Scan


def signal_of(scan: Scan) -> Signal:
    (data, grid), table = read_image(scan.image), read_gradients(scan)
    mask = dwi_mask(data, table, grid)
    return normalised(Signal(grid, table, mask, np.ones_like(mask), data[mask]), 3)[0]
