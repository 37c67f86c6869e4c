"""The stages, as Nipype interfaces.

Each takes NIfTI or .mif images and gives NIfTI, so it connects to any other tool's interface. The
atlas's graph is wired from the same classes.
"""

from dwiatlas.interfaces.apply import WarpDwi, WarpImage, WarpTracks
from dwiatlas.interfaces.average import AverageImages
from dwiatlas.interfaces.mask import BrainMask
from dwiatlas.interfaces.reconstruct import ReconstructSH
from dwiatlas.interfaces.registration import (
    AffineRegistration,
    DSIRegistration,
    FBFRegistration,
    FeatureRegistration,
    ScalarRegistration,
    SHRegistration,
)

__all__ = [
    "AffineRegistration",
    "AverageImages",
    "BrainMask",
    "DSIRegistration",
    "FBFRegistration",
    "FeatureRegistration",
    "ReconstructSH",
    "SHRegistration",
    "ScalarRegistration",
    "WarpDwi",
    "WarpImage",
    "WarpTracks",
]
