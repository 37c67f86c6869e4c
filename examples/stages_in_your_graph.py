"""dwiatlas's stages as nodes of your own graph: fit each scan, register it to the first, average.

    python stages_in_your_graph.py BIDS OUT

To try it, run `dwiatlas demo demo`, and give demo.work/cohort as BIDS.
"""

import sys
from pathlib import Path

# Before Nipype, so that importing dwiatlas can switch off Nipype's telemetry.
from dwiatlas.interfaces import AverageImages, BrainMask, ReconstructSH, SHRegistration

# isort: split
from nipype import DataSink, JoinNode, Node, Workflow

bids, out = (Path(argument).absolute() for argument in sys.argv[1:])
series = sorted(map(str, bids.glob("sub-*/dwi/*_dwi.nii.gz")))

# The gradients are the .bval and .bvec beside each series.
reference = Node(ReconstructSH(in_file=series[0]), "reference")
fit = Node(ReconstructSH(), "fit", iterables=("in_file", series))
reference_mask = Node(BrainMask(in_file=series[0]), "reference_mask")
register = Node(SHRegistration(), "register")
average = JoinNode(AverageImages(image_type="sh"), "average", joinsource=fit, joinfield="in_files")
sink = Node(DataSink(base_directory=str(out)), "sink")

workflow = Workflow("mean_fods", base_dir=out / "work")
workflow.config["execution"]["parameterize_dirs"] = False  # Short names for the scans' folders.
workflow.connect([
    (reference_mask, reference, [("mask_file", "mask_file")]),
    # FODs compare only if all are fitted with the same responses.
    (reference, fit, [("response_files", "response_files")]),
    (reference, register, [("sh_file", "fixed_file"), ("mask_file", "fixed_mask")]),
    (fit, register, [("sh_file", "moving_file"), ("mask_file", "moving_mask")]),
    (register, average, [("warped_file", "in_files")]),
    (average, sink, [("out_file", "@average")]),
])  # fmt: skip
workflow.run()
print(out / "average.nii.gz")
