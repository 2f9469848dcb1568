"""Finding what a graph depends on, and computing its value."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.initial_point import make_initial_point_fn
from pymc.logprob.abstract import MeasurableOp
from pymc.pytensorf import collect_default_updates, replace_rng_nodes
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, walk
from pytensor.tensor.random.type import RandomType

from pymc_oas._types import Array, Tensor, Values


def nearest_ancestors(
    outputs: Iterable[Tensor], is_wanted: Callable[[Tensor], bool]
) -> list[Tensor]:
    """Return the wanted variables among the outputs and their ancestors, and look behind none."""

    def expand(variable: Tensor) -> list[Tensor] | None:
        return None if variable.owner is None or is_wanted(variable) else variable.owner.inputs

    return [variable for variable in walk(outputs, expand) if is_wanted(variable)]


def is_draw(variable: Tensor) -> bool:
    """Return whether a variable is the output of a distribution."""
    return variable.owner is not None and isinstance(variable.owner.op, MeasurableOp)


def _is_source(variable: Tensor) -> bool:
    """Return whether a variable is a draw, or takes a random generator as `pm.Minibatch` does."""
    inputs = () if variable.owner is None else variable.owner.inputs
    return is_draw(variable) or any(isinstance(x.type, RandomType) for x in inputs)


def random_inputs(outputs: Iterable[Tensor]) -> list[Tensor]:
    """Return the random variables that the outputs are functions of."""
    return nearest_ancestors(outputs, _is_source)


def has_named_axes(value: object) -> bool:
    """Return whether a value is a variable of `pymc.dims`."""
    return isinstance(value, Variable) and hasattr(value.type, "dims")


def refuse_named_axes(argument: str, value: object) -> None:
    """Refuse a variable of `pymc.dims`, since mixtures go by the position of an axis."""
    if has_named_axes(value):
        raise TypeError(
            f"`{argument}` is a variable of `pymc.dims`, and a mixture takes plain tensors. Pass "
            "its `.values`, or for a `.dist()` use the one in `pymc` itself."
        )


def is_random(variable: Tensor) -> bool:
    """Return whether a variable is random, or is a function of one that is."""
    return bool(random_inputs([variable]))


def with_shapes_inferred(output: Tensor) -> Tensor:
    """Return the same value, without the variables that are there only for their shapes."""
    graph = FunctionGraph(outputs=[output], clone=True, copy_inputs=False)
    return rewrite_graph(graph, include=("ShapeOpt", "canonicalize")).outputs[0]


def interpret(
    inputs: Sequence[Tensor], outputs: Tensor | Sequence[Tensor], **options: Any
) -> Callable[..., Any]:
    """Return a function that runs a small graph in Python. `options` go to `pytensor.function`.

    Compiling the graph would take longer than all the calls save.
    """
    return pytensor.function(
        list(inputs), outputs, mode="FAST_COMPILE", on_unused_input="ignore", **options
    )


def evaluate(variable: Tensor) -> Any:
    """Return the current value of a variable that is not random."""
    if isinstance(variable, Constant):
        return variable.data
    if isinstance(variable, SharedVariable):
        return variable.get_value()
    return interpret([], variable)()


class Sampler:
    """A function of a random graph, which takes its randomness from a NumPy generator."""

    def __init__(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
        outputs = replace_rng_nodes(clone_replace(list(outputs)))
        self._streams = list(collect_default_updates(outputs, inputs=inputs))
        self._function = interpret(inputs, outputs, allow_input_downcast=True)

    def __call__(self, rng: np.random.Generator, *inputs: object) -> list[Array]:
        """Return one draw of each output, given a value for each input."""
        for stream in self._streams:
            stream.set_value(np.random.default_rng(rng.integers(2**63)), borrow=True)
        with np.errstate(all="ignore"):
            return self._function(*inputs)


def typical_values(tensors: Mapping[str, Tensor]) -> dict[str, Array]:
    """Return the tensors' values at the initial point of the model in context."""
    if not random_inputs(tensors.values()):
        return {key: evaluate(tensor) for key, tensor in tensors.items()}
    model = pm.modelcontext(None).root
    point_for_seed = make_initial_point_fn(model=model, return_transformed=False)
    point = point_for_seed(0)
    point |= {rv.name: evaluate(model.rvs_to_values[rv]) for rv in model.observed_RVs}
    return Evaluator(tensors, model.basic_RVs)(point)


class Evaluator:
    """Named tensors as a function of named inputs. Those that need no input are computed once."""

    def __init__(self, tensors: Mapping[str, Tensor], inputs: Collection[Tensor]) -> None:
        inputs = set(inputs)
        needs = {
            name: inputs.intersection(ancestors([tensor], blockers=inputs))
            for name, tensor in tensors.items()
        }
        self.fixed = {name: evaluate(tensors[name]) for name in tensors if not needs[name]}
        self.varying = [name for name in tensors if needs[name]]
        used = sorted(set().union(*needs.values()), key=lambda variable: variable.name)
        self.input_names = [variable.name for variable in used]
        if used:
            roots = {variable: variable.type() for variable in used}
            outputs = clone_replace([tensors[name] for name in self.varying], roots)
            self._function = interpret(list(roots.values()), outputs, allow_input_downcast=True)

    def __call__(self, point: Values) -> dict[str, Any]:
        """Return each tensor's value at a point, which has the inputs' values by name."""
        if not self.varying:
            return self.fixed
        values = self._function(*(point[name] for name in self.input_names))
        return self.fixed | dict(zip(self.varying, map(np.asarray, values), strict=True))
