"""A bound, to first order, on the rounding error in the value of a graph.

A log density such as gammaln(a + y) - gammaln(a) is pure noise for a large enough a, and some of
that noise is far above any true value. A sampler would find it and stay there.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from pymc_oas._types import Tensor

_EPSILON = 2.0**-52  # errors are counted in units of this
# These treat the errors of their first input as they treat its values.
_LINEAR = (Sum, DimShuffle, Reshape, SpecifyShape, Subtensor, AdvancedSubtensor, Alloc)
# These keep an error of a few units in the last place, which then needs no graph of its own.
_SCALING = (ps.Mul, ps.TrueDiv, ps.Reciprocal, ps.Neg, ps.Abs, ps.Sqr, ps.Sqrt)
_LAST_PLACES = object()
_FEW = 3.0


def _slope(op: Any, inputs: Sequence[Tensor], output: Tensor, i: int) -> Tensor:
    """How much an error in input i grows. None where it is not worth the time to know."""
    x = inputs[i]
    if isinstance(op, ps.Add | ps.Sub | ps.Neg | ps.Abs | ps.Cast | ps.Identity):
        return 1
    if isinstance(op, ps.Mul):
        return abs(pt.mul(*inputs[:i], *inputs[i + 1 :]))
    if isinstance(op, ps.TrueDiv):
        return abs((output if i else 1) / inputs[1])
    if isinstance(op, ps.Log | ps.Log1p):
        return 1 / abs(x + int(isinstance(op, ps.Log1p)))
    if isinstance(op, ps.Exp):
        return output
    if isinstance(op, ps.Softplus):
        return pt.minimum(output, 1)
    if isinstance(op, ps.Log1mexp):
        return pt.exp(x - output)
    if isinstance(op, ps.Sqr):
        return 2 * abs(x)
    if isinstance(op, ps.Reciprocal | ps.Sqrt):
        return abs(output / x)
    if isinstance(op, ps.Pow) and i == 0:
        return abs(inputs[1] * output / x)
    if isinstance(op, ps.Clip) or type(op).__name__.endswith(("Maximum", "Minimum")):
        return pt.eq(x, output)
    return None


def _spread(value: Any, error: Tensor) -> Tensor:
    """The error with the shape and type of the value."""
    return pt.second(value, 0.0 if error is None else error).astype(value.dtype)


def _stays_in_last_places(node: Apply, errors: Sequence[Any]) -> bool:
    if node.outputs[0].dtype != "float64" or not isinstance(node.op, Elemwise):
        return False
    if all(error is None for error in errors):
        return len(errors) <= 2 or isinstance(node.op.scalar_op, ps.Mul)
    is_small = all(error is None or error is _LAST_PLACES for error in errors)
    return is_small and isinstance(node.op.scalar_op, _SCALING)


def _error_of(node: Apply, errors: Sequence[Any]) -> Tensor:
    """The error in a node's output, from those in its inputs. None stands for no error."""
    op = node.op
    inputs = node.inputs
    output = node.outputs[0]
    if _stays_in_last_places(node, errors):
        return _LAST_PLACES
    if errors[0] is _LAST_PLACES and isinstance(getattr(op, "scalar_op", None), ps.Log):
        return abs(output) + _FEW
    errors = [_FEW * abs(inputs[i]) if e is _LAST_PLACES else e for i, e in enumerate(errors)]
    if isinstance(op, CheckAndRaise):
        return errors[0]
    if isinstance(op, _LINEAR) and errors[0] is not None:
        return op(_spread(inputs[0], errors[0]), *inputs[1:])
    if isinstance(op, Join) and any(error is not None for error in errors):
        pairs = zip(inputs, errors, strict=True)
        return op(*(_spread(x, error) if x.ndim else x for x, error in pairs))  # or it is the axis
    if isinstance(op, (*_LINEAR, Join)) and not isinstance(op, Sum):
        return None
    error = abs(output) * (float(np.finfo(output.dtype).eps) / _EPSILON)
    if not isinstance(op, Elemwise):
        return error
    if isinstance(op.scalar_op, ps.Switch):
        return pt.switch(inputs[0], *(0.0 if each is None else each for each in errors[1:]))
    for i, inherited in enumerate(errors):
        if inherited is not None and (slope := _slope(op.scalar_op, inputs, output, i)) is not None:
            error = error + slope * inherited
    if isinstance(op.scalar_op, ps.Exp | ps.Softplus):  # a log of zero is exact, though infinite
        return pt.switch(output > 0, error, 0.0)
    return error


def _with_double_constants(output: Tensor) -> Tensor:
    """PyMC 5 takes the likes of sqrt(2) in single precision, which the tails magnify."""
    doubled = {
        x: x.owner.op(*(each.astype("float64") for each in x.owner.inputs))
        for x in ancestors([output])
        if x.owner is not None and isinstance(x.owner.op, Elemwise) and x.dtype == "float32"
        if all(isinstance(each, Constant) for each in x.owner.inputs)
    }
    return clone_replace(output, doubled, rebuild_strict=False) if doubled else output


def less_its_error(output: Tensor, roots: Sequence[Tensor]) -> Tensor:
    """The output, lowered by the error in those of its parts that depend on `roots`."""
    # PyTensor mends the likes of log(1 + x), and only what is left can go wrong.
    graph = FunctionGraph(outputs=[_with_double_constants(output)], clone=True, copy_inputs=False)
    rewrite_graph(graph, include=("canonicalize", "stabilize", "specialize"))
    errors: dict[Tensor, Tensor] = dict.fromkeys(roots)
    for node in graph.toposort():
        if any(x in errors for x in node.inputs):
            errors |= dict.fromkeys(node.outputs)
            if node.nout == 1 and getattr(node.outputs[0], "dtype", "").startswith("float"):
                errors[node.outputs[0]] = _error_of(node, [errors.get(x) for x in node.inputs])
    output = graph.outputs[0]
    if (error := errors.get(output)) is None or error is _LAST_PLACES:
        return output
    # NaN comes of 0 times infinity, in a term that has vanished.
    return output - pt.switch(pt.isnan(error), 0.0, error) * np.float64(_EPSILON)
