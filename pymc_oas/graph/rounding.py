"""A bound, to first order, on the rounding error in the value of a graph.

A log density such as gammaln(a + y) - gammaln(a) is pure noise for a large enough a, and some of
that noise is far above any true value. A sampler would find it and stay there.
"""

from collections.abc import Sequence
from typing import TypeAlias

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
# Stands for such an error, in the place of a tensor.
_LAST_PLACES = object()
_FEW = 3.0  # how many units in the last place that is taken to be

# The error in a value: a tensor, `_LAST_PLACES`, or None if the value is exact.
Error: TypeAlias = Tensor | None


def _slope(op: ps.ScalarOp, inputs: Sequence[Tensor], output: Tensor, i: int) -> Tensor | None:
    """Return the factor by which an error in input i grows, or None if it is not worth knowing."""
    x = inputs[i]
    if isinstance(op, ps.Add | ps.Sub | ps.Neg | ps.Abs | ps.Cast | ps.Identity):
        return 1
    if isinstance(op, ps.Mul):
        return abs(pt.mul(*inputs[:i], *inputs[i + 1 :]))
    if isinstance(op, ps.TrueDiv):
        numerator = 1 if i == 0 else output
        return abs(numerator / inputs[1])
    if isinstance(op, ps.Log | ps.Log1p):
        offset = 1 if isinstance(op, ps.Log1p) else 0
        return 1 / abs(x + offset)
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


def _or_zero(error: Error) -> Tensor:
    return 0.0 if error is None else error


def _spread(value: Tensor, error: Error) -> Tensor:
    """Return the error with the shape and type of the value."""
    return pt.second(value, _or_zero(error)).astype(value.dtype)


def _stays_in_last_places(node: Apply, errors: Sequence[Error]) -> bool:
    """Return whether a node's output is right but for its last places, given its inputs' errors."""
    if node.outputs[0].dtype != "float64" or not isinstance(node.op, Elemwise):
        return False
    if all(error is None for error in errors):
        # It is rounded only once, or is a product, in which nothing cancels.
        return len(errors) <= 2 or isinstance(node.op.scalar_op, ps.Mul)
    is_small = all(error is None or error is _LAST_PLACES for error in errors)
    return is_small and isinstance(node.op.scalar_op, _SCALING)


def _own_rounding(output: Tensor) -> Tensor:
    """Return the error that comes of rounding a value to its own precision."""
    return abs(output) * (float(np.finfo(output.dtype).eps) / _EPSILON)


def _elementwise_error(node: Apply, errors: Sequence[Error]) -> Tensor:
    """Return the error in an elementwise result: its own rounding, and what it inherits."""
    op = node.op.scalar_op
    output = node.outputs[0]
    if isinstance(op, ps.Switch):
        return pt.switch(node.inputs[0], *map(_or_zero, errors[1:]))
    error = _own_rounding(output)
    for i, inherited in enumerate(errors):
        if inherited is None:
            continue
        slope = _slope(op, node.inputs, output, i)
        if slope is not None:
            error = error + slope * inherited
    if isinstance(op, ps.Exp | ps.Softplus):  # a log of zero is exact, though infinite
        return pt.switch(output > 0, error, 0.0)
    return error


def _error_of(node: Apply, errors: Sequence[Error]) -> Error:
    """Return the error in a node's output, from those in its inputs."""
    op = node.op
    inputs = node.inputs
    output = node.outputs[0]
    if _stays_in_last_places(node, errors):
        return _LAST_PLACES
    if errors[0] is _LAST_PLACES and isinstance(getattr(op, "scalar_op", None), ps.Log):
        return abs(output) + _FEW  # a log turns a relative error into an absolute one

    errors = [
        _FEW * abs(x) if error is _LAST_PLACES else error
        for x, error in zip(inputs, errors, strict=True)
    ]
    if isinstance(op, CheckAndRaise):
        return errors[0]
    if isinstance(op, _LINEAR) and errors[0] is not None:
        return op(_spread(inputs[0], errors[0]), *inputs[1:])
    if isinstance(op, Join) and any(error is not None for error in errors):
        # An input with no dimensions is the axis.
        pairs = zip(inputs, errors, strict=True)
        return op(*(_spread(x, error) if x.ndim else x for x, error in pairs))
    if isinstance(op, (*_LINEAR, Join)) and not isinstance(op, Sum):
        return None  # it only moves exact values about
    if isinstance(op, Elemwise):
        return _elementwise_error(node, errors)
    return _own_rounding(output)


def _is_single_precision_constant(variable: Tensor) -> bool:
    """Return whether a variable is an elementwise function of constants, in single precision."""
    node = variable.owner
    if node is None or not isinstance(node.op, Elemwise):
        return False
    return variable.dtype == "float32" and all(isinstance(x, Constant) for x in node.inputs)


def _with_double_constants(output: Tensor) -> Tensor:
    """Return the graph with its functions of constants in double precision.

    PyMC 5 takes the likes of sqrt(2) in single precision, which the tails magnify.
    """
    doubled = {}
    for variable in ancestors([output]):
        if _is_single_precision_constant(variable):
            node = variable.owner
            doubled[variable] = node.op(*(x.astype("float64") for x in node.inputs))
    return clone_replace(output, doubled, rebuild_strict=False) if doubled else output


def _errors_in(graph: FunctionGraph, roots: Sequence[Tensor]) -> dict[Tensor, Error]:
    """Return the error in each variable of a graph that depends on `roots`, which are exact."""
    errors: dict[Tensor, Error] = dict.fromkeys(roots)
    for node in graph.toposort():
        if not any(x in errors for x in node.inputs):
            continue
        errors |= dict.fromkeys(node.outputs)
        if node.nout == 1 and getattr(node.outputs[0], "dtype", "").startswith("float"):
            errors[node.outputs[0]] = _error_of(node, [errors.get(x) for x in node.inputs])
    return errors


def less_its_error(output: Tensor, roots: Sequence[Tensor]) -> Tensor:
    """Return the output, lowered by the error in those of its parts that depend on `roots`."""
    # PyTensor mends the likes of log(1 + x), and only what is left can go wrong.
    graph = FunctionGraph(outputs=[_with_double_constants(output)], clone=True, copy_inputs=False)
    rewrite_graph(graph, include=("canonicalize", "stabilize", "specialize"))
    output = graph.outputs[0]
    error = _errors_in(graph, roots).get(output)
    if error is None or error is _LAST_PLACES:
        return output
    # NaN comes of 0 times infinity, in a term that has vanished.
    return output - pt.switch(pt.isnan(error), 0.0, error) * np.float64(_EPSILON)
