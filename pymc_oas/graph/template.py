"""A piece of the user's graph, cut loose from the model so that it can be used as a function."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors, walk
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.math import All
from pytensor.tensor.shape import Shape
from pytensor.tensor.variable import TensorConstant

from pymc_oas._types import Tensor
from pymc_oas.graph.values import has_named_axes, is_draw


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
        def is_outer(variable: Tensor) -> bool:
            if isinstance(variable, TensorConstant):
                return rows > 1 and rows in variable.type.shape
            if variable.owner is not None and any(map(has_named_axes, variable.owner.inputs)):
                return not set(arguments.values()).intersection(ancestors([variable]))
            is_data = isinstance(variable, SharedVariable) and hasattr(variable.type, "shape")
            return is_data or (is_draw(variable) and variable.name is not None)

        def expand(variable: Tensor) -> Tensor:
            return None if variable.owner is None or is_outer(variable) else variable.owner.inputs

        found = [variable for variable in walk(outputs.values(), expand) if is_outer(variable)]
        self.outer = {f"{prefix}{i}": variable for i, variable in enumerate(found)}
        stand_ins = {key: variable.type() for key, variable in self.outer.items()}
        cut = {self.outer[key]: stand_in for key, stand_in in stand_ins.items()}
        self.outputs = dict(zip(outputs, clone_replace(list(outputs.values()), cut), strict=True))
        self.inputs = {**arguments, **stand_ins}

    def __call__(self, output: str, values: Mapping[str, Any]) -> Tensor:
        """One output, with the inputs named in `values` replaced."""
        replacements = {
            root: root.type.filter_variable(pt.cast(pt.as_tensor(values[key]), root.dtype))
            for key, root in self.inputs.items()
            if key in values
        }
        return clone_replace(self.outputs[output], replacements)


def _conditions(test: Tensor) -> list[Tensor]:
    """Undo the nested `all` that PyMC wraps around a distribution's checks."""
    if test.owner is not None and isinstance(test.owner.op, All | MakeVector):
        is_total = isinstance(test.owner.op, MakeVector) or test.ndim == 0
        if is_total:
            return [part for child in test.owner.inputs for part in _conditions(child)]
    return [test]


def with_checks_by_row(logp: Tensor, by_row: Sequence[Tensor]) -> Tensor:
    """Turn parameter checks into -inf, in just the rows that fail them.

    PyMC would make every row -inf, and so let one invalid atom condemn the others.
    """
    roots = set(by_row)

    @node_rewriter([CheckParameterValue])
    def localise(fgraph: Any, node: Apply) -> list[Tensor]:
        value, *tests = node.inputs
        for condition in (part for test in tests for part in _conditions(test)):
            keep = value.ndim if roots.intersection(ancestors([condition])) else 0
            if condition.ndim > keep:
                condition = condition.all(axis=tuple(range(keep, condition.ndim)))
            value = pt.switch(condition, value, -np.inf)
        return [value.astype(node.outputs[0].dtype)]

    graph = FunctionGraph(outputs=[clone_replace(logp)], clone=False)
    in2out(localise).rewrite(graph)
    return graph.outputs[0]


def hoist(output: Tensor, roots: Sequence[Tensor]) -> list[Tensor]:
    """The largest parts of a graph that do not depend on `roots`, and so need computing once."""
    varies = set(roots)
    has_input = set()
    for node in FunctionGraph(outputs=[output], clone=False).toposort():
        if varies.intersection(node.inputs):
            varies.update(node.outputs)
        if any(x in has_input or (x.owner is None and not hasattr(x, "data")) for x in node.inputs):
            has_input.update(node.outputs)

    def is_hoisted(variable: Tensor) -> bool:
        if variable in varies or not isinstance(variable.type, pt.TensorType):
            return False
        if variable.owner is None:
            return not isinstance(variable, TensorConstant)
        # Shapes stay in the graph, where they fold to constants.
        is_shape = variable.ndim == 0 or isinstance(variable.owner.op, Shape | MakeVector)
        return variable in has_input and not (is_shape and variable.dtype.startswith("int"))

    def expand(variable: Tensor) -> Tensor:
        return None if variable.owner is None or is_hoisted(variable) else variable.owner.inputs

    return [variable for variable in walk([output], expand) if is_hoisted(variable)]
