"""A positive hyperparameter that varies with j = 1, 2, ..., such as a stick's a_j."""

from collections.abc import Callable

from pymc_oas.engine.runtime.intrinsics import call_python
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import compiled
from pymc_oas.engine.runtime.structs import Floats, Struct

_REMEMBERED = 2**20  # values of a Python function. Later ones are asked for each time


class Sequence(Struct):
    """A sequence that is linear in j, or is a Python function of j whose values are remembered."""

    intercept: float
    slope: float
    function_id: int  # the Python function's `id`, or 0 if the sequence is linear
    known: Floats  # 0 where not yet asked

    def assign(self, value: float | Callable[[float], float], slope: float = 0.0) -> None:
        """Become `value + slope * j`, or `value(j)`."""
        if callable(value):
            self._function = value  # which keeps its `id` valid
            self.set(function_id=id(value), known=reserve(_REMEMBERED))
        else:
            self.set(function_id=0, intercept=value, slope=slope)


@compiled
def value_at(sequence: Sequence, j: float) -> float:
    """Return the sequence's j-th value."""
    if sequence.function_id == 0:
        return sequence.intercept + sequence.slope * j
    if j >= len(sequence.known):
        return call_python(sequence.function_id, j)
    if sequence.known[int(j)] == 0:
        sequence.known[int(j)] = call_python(sequence.function_id, j)
    return sequence.known[int(j)]
