"""Our CSD as a command that does the same work as dwi2fod: DWI MASK WM.txt CSF.txt OUT."""

import sys
from pathlib import Path

import numpy as np

from dwiatlas.compute.threads import available_cores, thread_budget
from dwiatlas.fields.image import scattered
from dwiatlas.io.gradients import read_fsl
from dwiatlas.io.nifti import read_image, read_mask, stem_of, write_image
from dwiatlas.recon.csd import fit_csd
from dwiatlas.recon.response import Response

if __name__ == "__main__":
    dwi, mask_file, wm, csf, out = map(Path, sys.argv[1:])
    data, grid = read_image(dwi)
    table = read_fsl(*(dwi.with_name(stem_of(dwi) + end) for end in (".bval", ".bvec")), grid)
    mask = read_mask(mask_file, grid, dwi)
    tissues = {"wm": np.loadtxt(wm), "csf": np.loadtxt(csf)[:, None]}
    with thread_budget(available_cores()):
        fods, _ = fit_csd(data[mask], table, Response(tuple(table.shell_bvals()), tissues), 8)
    write_image(out, scattered(fods, mask), grid)
