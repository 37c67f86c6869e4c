"""What the graphs of `measure` and `stratify` share: their nodes, and the loop over the scans."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, Self

from nipype.pipeline.engine import Workflow

from dwiatlas.atlas.folder import Atlas
from dwiatlas.interfaces.step import Step
from dwiatlas.io.images import read_header
from dwiatlas.nodes.costs import PROCESS_GB, STEP_SECONDS
from dwiatlas.nodes.factory import bookkeeping_node
from dwiatlas.nodes.node import StageNode
from dwiatlas.nodes.results import Values
from dwiatlas.nodes.wiring import connect
from dwiatlas.stages.step import bookkeeping


@dataclass(frozen=True)
class TemplateSize:
    """The size of an atlas's template, from which a step's time and memory are forecast.

    Attributes
    ----------
    voxels : float
        The voxels of its grid, in millions.
    channels : int
        Its number of volumes.
    """

    voxels: float
    channels: int

    @classmethod
    def of(cls, atlas: Atlas) -> Self:
        """Read it from the template's header."""
        grid, volumes = read_header(atlas.template)
        return cls(prod(grid.shape) / 1e6, prod(volumes))


def step_node(
    function: Callable[..., Any], name: str, *, seconds: float, megabytes: float, **inputs: Any
) -> StageNode:
    """Make the node of a step, with the inputs that are known already. None leaves one unset.

    `seconds` is its time on one core, and `megabytes` the peak size of its data.
    """
    known = {field: value for field, value in inputs.items() if value is not None}
    mem_gb = round(PROCESS_GB + megabytes / 1024, 2)
    node = StageNode(Step(function, **known), name, mem_gb=mem_gb)
    node.seconds = STEP_SECONDS + seconds
    return node


def constant_node(name: str, value: Any) -> StageNode:
    """Make a node whose output "value" is known already.

    Repeated nodes get the whole cohort's values from such a node. As their own inputs, those would
    be copied for each scan.
    """
    return bookkeeping_node(_constant, name, value=value)


def add_each_scan(workflow: Workflow, scans: Mapping[str, Values]) -> StageNode:
    """Add the node that is repeated for each scan, and return it.

    `scans` holds its outputs, by the scan's name and then by field.
    """
    fields: Sequence[str] = list(next(iter(scans.values())))
    each = bookkeeping_node(_each_scan, "each_scan", outputs=fields, over=("scan", list(scans)))
    connect(workflow, [(constant_node("scans", scans), each, [("value", "scans")])])
    return each


@bookkeeping("value")
def _constant(value: Any) -> Values:
    return {"value": value}


@bookkeeping()
def _each_scan(scans: Mapping[str, Values], scan: str) -> Values:
    return scans[scan]
