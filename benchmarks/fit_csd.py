"""Our CSD as a command that does the same work as dwi2fod: DWI MASK OUT [WM.txt CSF.txt].

The isotropic tissues are written beside OUT.
"""

import sys
from pathlib import Path

import numpy as np

from dwiatlas.compute.threads import available_cores, thread_budget
from dwiatlas.io.gradients import read_fsl
from dwiatlas.io.images import read_header, read_mask, read_slabs, stem_of, write_masked
from dwiatlas.recon.csd import fit_csd
from dwiatlas.recon.response import Response, estimate_response
from dwiatlas.recon.signal import Signal

if __name__ == "__main__":
    dwi, mask_file, out, *given = map(Path, sys.argv[1:])
    grid = read_header(dwi)[0]
    table = read_fsl(*(dwi.with_name(stem_of(dwi) + end) for end in (".bval", ".bvec")), grid)
    mask = read_mask(mask_file, grid, dwi)
    values = np.hstack([volumes[mask] for _, volumes in read_slabs(dwi, 16 * mask.size)])
    if given:
        tissues = {"wm": np.loadtxt(given[0]), "csf": np.loadtxt(given[1])[:, None]}
        response = Response(tuple(table.shell_bvals()), tissues)
    else:
        response = estimate_response(Signal(grid, table, mask, np.ones_like(mask), values))
    with thread_budget(available_cores()):
        fods, isotropic = fit_csd(values, table, response, 8)
    write_masked(out, fods, mask, grid)
    for tissue, amounts in isotropic.items():
        write_masked(out.with_stem(f"{out.stem}-{tissue}"), amounts, mask, grid)
