"""The graphs. Each `init_*_wf` returns a Nipype workflow that a larger one can embed."""

from dwiatlas.cohort.listing import read_cohort
from dwiatlas.cohort.scan import Scan
from dwiatlas.configs.loading import load_settings
from dwiatlas.workflows.atlas import init_add_wf, init_atlas_wf
from dwiatlas.workflows.pair import init_pair_wf

__all__ = ["Scan", "init_add_wf", "init_atlas_wf", "init_pair_wf", "load_settings", "read_cohort"]
