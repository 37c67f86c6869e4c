"""A `MapNode` as an interface, so that one of our nodes can run it."""

from copy import deepcopy
from typing import Any

from nipype.interfaces.base import DynamicTraitedSpec, SimpleInterface, isdefined
from nipype.interfaces.io import add_traits
from nipype.pipeline.engine import MapNode


class Mapped(SimpleInterface):
    """Run a `MapNode` within the node's folder, one item after another.

    A lab's replacement may hold one. On its own it would fail on a skipped round or a failed scan,
    and would cache its items by their position.
    """

    input_spec = DynamicTraitedSpec
    output_spec = DynamicTraitedSpec

    def __init__(self, node: MapNode) -> None:
        super().__init__()
        self._node = deepcopy(node)
        add_traits(self.inputs, node.inputs.copyable_trait_names())
        self.inputs.trait_set(**node.inputs.trait_get())

    def _outputs(self) -> DynamicTraitedSpec:
        return add_traits(DynamicTraitedSpec(), list(vars(self._node.outputs)))

    def _run_interface(self, runtime: Any) -> Any:
        node = deepcopy(self._node)
        node.base_dir = runtime.cwd
        for field, value in self.inputs.trait_get().items():
            if isdefined(value):
                node.set_input(field, value)
        self._results = dict(vars(node.run().outputs))
        return runtime
