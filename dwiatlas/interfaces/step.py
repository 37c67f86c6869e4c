"""The one interface of all the private steps between the stages."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from nipype.interfaces.base import DynamicTraitedSpec, isdefined
from nipype.interfaces.io import add_traits

from dwiatlas.interfaces.base import Stage, StageInputs
from dwiatlas.stages.step import DECLARATIONS, Outputs

_SUPPLIED = "folder", "settings"


class _Inputs(DynamicTraitedSpec):
    """The inputs of every stage. Unlike `StageInputs`, this takes any others too."""

    settings = StageInputs.class_traits()["settings"]
    output_table = StageInputs.class_traits()["output_table"]
    num_threads = StageInputs.class_traits()["num_threads"]


class Step(Stage):
    """Call a function that is declared with `stages.step.step` or `stages.step.bookkeeping`.

    Parameters
    ----------
    function : callable
        Its parameters become the inputs. With ``**keywords`` it takes whatever is connected.
    outputs : sequence of str, optional
        In place of those that it declares, for a function that serves several purposes.
    **inputs
        Those that are known already.
    """

    input_spec = _Inputs
    output_spec = DynamicTraitedSpec

    def __init__(
        self, function: Callable[..., Any], outputs: Sequence[str] | None = None, **inputs: Any
    ) -> None:
        super().__init__()
        self.function, self.declared = function, DECLARATIONS[function]
        self.reads, self.uses = self.declared.reads, self.declared.uses
        self._output_names = self.declared.outputs if outputs is None else tuple(outputs)
        parameters = inspect.signature(function).parameters.values()
        self._parameters = [each.name for each in parameters if each.kind is not each.VAR_KEYWORD]
        add_traits(self.inputs, [name for name in self._parameters if name not in _SUPPLIED])
        self.inputs.trait_set(**inputs)

    @property
    def constructor(self) -> Callable[..., Stage]:
        """A picklable function that makes the same interface, from its inputs as keywords."""
        return partial(Step, self.function)

    def compute(self, folder: Path) -> Outputs:
        """Call the function with the inputs that are set."""
        supplied = {"folder": folder, "settings": self.settings}
        values = {
            name: supplied.get(name) or getattr(self.inputs, name) for name in self._parameters
        }
        return self.function(**{name: value for name, value in values.items() if isdefined(value)})

    def _outputs(self) -> DynamicTraitedSpec:
        return add_traits(DynamicTraitedSpec(), self._output_names)

    def _report(self, warnings: Any) -> None:
        """Log nothing: the run collects the steps' warnings, and says each of them once."""
