"""One Nipype interface a stage. Each reads, calls the library, and writes.

The .npz files that stages hand to each other are opaque: connect them, but do not read them.
"""

from dwiatlas.interfaces.apply import WarpDwi
from dwiatlas.interfaces.outputs import ResampleScan, WriteReport, WriteTemplate
from dwiatlas.interfaces.pair import RegisterPair, WritePair
from dwiatlas.interfaces.prepare import MaskScan, NormaliseScan, ReadScan
from dwiatlas.interfaces.reconstruct import (
    EstimateResponse,
    ExtractFeatures,
    ImportHarmonics,
    PoolResponses,
    Reconstruct,
)
from dwiatlas.interfaces.register import AlignScan, RegisterScan
from dwiatlas.interfaces.template import AverageScans, StartTemplate, UpdateShape, WarpScan

__all__ = [
    "AlignScan",
    "AverageScans",
    "EstimateResponse",
    "ExtractFeatures",
    "ImportHarmonics",
    "MaskScan",
    "NormaliseScan",
    "PoolResponses",
    "ReadScan",
    "Reconstruct",
    "RegisterPair",
    "RegisterScan",
    "ResampleScan",
    "StartTemplate",
    "UpdateShape",
    "WarpDwi",
    "WarpScan",
    "WritePair",
    "WriteReport",
    "WriteTemplate",
]
