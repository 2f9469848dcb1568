"""A piece of the user's graph, cut loose from the model so that it can be used as a function."""

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.math import All
from pytensor.tensor.shape import Shape
from pytensor.tensor.variable import TensorConstant

from pymc_oas._types import Tensor, Values
from pymc_oas.graph.values import has_named_axes, is_draw, nearest_ancestors


def _is_outer(variable: Tensor, arguments: Mapping[str, Tensor], rows: int) -> bool:
    """Return whether a template takes this variable from the model, and so is cut there."""
    if isinstance(variable, TensorConstant):
        return rows > 1 and rows in variable.type.shape
    if variable.owner is not None and any(map(has_named_axes, variable.owner.inputs)):
        # A plain tensor that is made from `pymc.dims` is taken whole, unless it uses an argument.
        return not set(arguments.values()).intersection(ancestors([variable]))
    is_data = isinstance(variable, SharedVariable) and hasattr(variable.type, "shape")
    return is_data or (is_draw(variable) and variable.name is not None)


class Template:
    """Named outputs as functions of some arguments, and of the model's variables and data.

    `outer` holds what the graph takes from the model, under keys that start with `prefix`. That
    includes constants with `rows` rows, so that other covariates can take their place.
    """

    def __init__(
        self,
        outputs: Mapping[str, Tensor],
        arguments: Mapping[str, Tensor],
        prefix: str,
        rows: int = 0,
    ) -> None:
        found = nearest_ancestors(outputs.values(), lambda x: _is_outer(x, arguments, rows))
        self.outer = {f"{prefix}{i}": variable for i, variable in enumerate(found)}
        stand_ins = {key: variable.type() for key, variable in self.outer.items()}
        replacements = {self.outer[key]: stand_in for key, stand_in in stand_ins.items()}
        cut_loose = clone_replace(list(outputs.values()), replacements)
        self.outputs = dict(zip(outputs, cut_loose, strict=True))
        self.inputs = {**arguments, **stand_ins}

    def __call__(self, output: str, values: Values) -> Tensor:
        """Return one output, with the inputs that are named in `values` replaced."""
        replacements = {}
        for key, root in self.inputs.items():
            if key in values:
                value = pt.cast(pt.as_tensor(values[key]), root.dtype)
                replacements[root] = root.type.filter_variable(value)
        return clone_replace(self.outputs[output], replacements)


def _conditions(tests: Sequence[Tensor]) -> list[Tensor]:
    """Return a distribution's checks, without the nested `all` that PyMC wraps around them."""
    conditions = []
    for test in tests:
        op = None if test.owner is None else test.owner.op
        is_wrapper = isinstance(op, MakeVector) or (isinstance(op, All) and test.ndim == 0)
        if is_wrapper:
            conditions += _conditions(test.owner.inputs)
        else:
            conditions.append(test)
    return conditions


def with_checks_by_row(logp: Tensor, by_row: Sequence[Tensor]) -> Tensor:
    """Return the log density with its parameter checks turned into -inf, in just the failing rows.

    PyMC would make every row -inf, and so let one invalid atom condemn the others. `by_row` has the
    inputs with a value for each row. A check that uses none of them still holds for all rows.
    """
    roots = set(by_row)

    @node_rewriter([CheckParameterValue])
    def localise(fgraph: FunctionGraph, node: Apply) -> list[Tensor]:
        value, *tests = node.inputs
        for condition in _conditions(tests):
            kept_axes = value.ndim if roots.intersection(ancestors([condition])) else 0
            if condition.ndim > kept_axes:
                condition = condition.all(axis=tuple(range(kept_axes, condition.ndim)))
            value = pt.switch(condition, value, -np.inf)
        return [value.astype(node.outputs[0].dtype)]

    graph = FunctionGraph(outputs=[clone_replace(logp)], clone=False)
    in2out(localise).rewrite(graph)
    return graph.outputs[0]


def _is_input(variable: Tensor) -> bool:
    """Return whether a variable is a leaf of its graph, and no constant."""
    return variable.owner is None and not hasattr(variable, "data")


def hoist(output: Tensor, roots: Sequence[Tensor]) -> list[Tensor]:
    """Return the largest parts of a graph that do not depend on `roots`, to be computed once."""
    varies = set(roots)
    has_input = set()  # the variables that are not made of constants alone
    for node in FunctionGraph(outputs=[output], clone=False).toposort():
        if varies.intersection(node.inputs):
            varies.update(node.outputs)
        if any(x in has_input or _is_input(x) for x in node.inputs):
            has_input.update(node.outputs)

    def is_hoisted(variable: Tensor) -> bool:
        if variable in varies or not isinstance(variable.type, pt.TensorType):
            return False
        if variable.owner is None:
            return not isinstance(variable, TensorConstant)
        # Shapes stay in the graph, where they fold to constants.
        is_shape = variable.ndim == 0 or isinstance(variable.owner.op, Shape | MakeVector)
        return variable in has_input and not (is_shape and variable.dtype.startswith("int"))

    return nearest_ancestors([output], is_hoisted)
