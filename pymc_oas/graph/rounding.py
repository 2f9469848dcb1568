"""A bound, to first order, on the rounding error in the value of a graph.

A log density such as gammaln(a + y) - gammaln(a) is pure noise for a large enough a, and some of
that noise is far above any true value. A sampler would find it and stay there.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

_EPSILON = 2.0**-52  # errors are counted in units of this
# These treat the errors of their first input as they treat its values.
_LINEAR = (Sum, DimShuffle, Reshape, SpecifyShape, Subtensor, AdvancedSubtensor)


def _slope(op: Any, inputs: Sequence[Any], output: Any, i: int) -> Any:
    """How much an error in input i grows. None where it is not worth the time to know."""
    if isinstance(op, ps.Add | ps.Sub | ps.Neg | ps.Abs | ps.Cast | ps.Identity):
        return 1
    if isinstance(op, ps.Mul):
        return abs(pt.mul(*inputs[:i], *inputs[i + 1 :]))
    if isinstance(op, ps.TrueDiv):
        return abs((output if i else 1) / inputs[1])
    if isinstance(op, ps.Log | ps.Log1p):
        return 1 / abs(inputs[0] + int(isinstance(op, ps.Log1p)))
    if isinstance(op, ps.Exp):
        return output
    if isinstance(op, ps.Pow) and i == 0:
        return abs(inputs[1] * output / inputs[0])
    return None


def _error_of(node: Any, errors: Sequence[Any]) -> Any:
    """The error in a node's output, from those in its inputs. None stands for no error."""
    output = node.outputs[0]
    if isinstance(node.op, _LINEAR):
        if errors[0] is None:
            return abs(output) if isinstance(node.op, Sum) else None
        return node.op(pt.second(node.inputs[0], errors[0]).astype(output.dtype), *node.inputs[1:])
    error = abs(output) * (float(np.finfo(output.dtype).eps) / _EPSILON)
    if not isinstance(node.op, Elemwise):
        return error
    if isinstance(node.op.scalar_op, ps.Switch):
        return pt.switch(node.inputs[0], *(0.0 if each is None else each for each in errors[1:]))
    for i, inherited in enumerate(errors):
        if inherited is not None:
            slope = _slope(node.op.scalar_op, node.inputs, output, i)
            error = error if slope is None else error + slope * inherited
    return error


def less_its_error(output: Any, roots: Sequence[Any]) -> Any:
    """The output, lowered by the error in those of its parts that depend on `roots`."""
    # PyTensor mends the likes of log(1 + x), and only what is left can go wrong.
    graph = FunctionGraph(outputs=[output], clone=True, copy_inputs=False)
    rewrite_graph(graph, include=("canonicalize", "stabilize"))
    errors: dict[Any, Any] = dict.fromkeys(roots)
    for node in graph.toposort():
        if any(x in errors for x in node.inputs):
            errors |= dict.fromkeys(node.outputs)
            if node.nout == 1 and getattr(node.outputs[0], "dtype", "").startswith("float"):
                errors[node.outputs[0]] = _error_of(node, [errors.get(x) for x in node.inputs])
    output = graph.outputs[0]
    if (error := errors.get(output)) is None:
        return output
    # NaN comes of 0 times infinity, in a term that has vanished.
    return output - pt.switch(pt.isnan(error), 0.0, error) * np.float64(_EPSILON)
