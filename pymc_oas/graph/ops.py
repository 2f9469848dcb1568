"""PyTensor operations whose work is done in Python."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import MeasurableOp, _logprob
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor.exceptions import ShapeError

from pymc_oas import _compat
from pymc_oas._types import Tensor

# A function of named inputs.
Function = Callable[[Any], Any]


class PythonOp(Op):
    """Calls a function on its named inputs. It must be pure: randomness enters as a seed.

    `pack` turns a dict of the inputs into the function's argument.
    """

    def __init__(
        self, function: Function, keys: Sequence[Hashable], types: Sequence[Any], pack: Function
    ) -> None:
        self.pack = pack
        self.function = function
        self.keys = tuple(keys)
        self.types = tuple(types)
        _compat.run_in_python_under_numba(PythonOp)

    def named(self, inputs: Sequence[Tensor]) -> Any:
        """The inputs by name."""
        return self.pack(dict(zip(self.keys, inputs, strict=True)))

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor(x) for x in inputs], [kind() for kind in self.types])

    def perform(self, node: Apply, inputs: Sequence[Tensor], output_storage: Any) -> None:
        results = self.function(self.named(inputs))
        results = results if len(self.types) > 1 else [results]
        for storage, result, kind in zip(output_storage, results, self.types, strict=True):
            storage[0] = np.array(result, dtype=kind.dtype, order="C")

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        # Nothing that these functions take is ever moved by a gradient.
        return [[False] * len(node.outputs) for _ in node.inputs]


def call(function: Function, inputs: Mapping[Any, Any], *types: Any, pack: Function = dict) -> Any:
    """Apply a Python function to tensors."""
    return PythonOp(function, list(inputs), types, pack)(*inputs.values())


def random_seed() -> Any:
    """A tensor that takes a new value in each draw."""
    return _compat.random_integer(2**62)


class Declared(MeasurableOp, PythonOp):
    """A random variable given by three functions of its parents: draw, log density and start."""

    def __init__(
        self,
        name: str,
        keys: Sequence[Hashable],
        pack: Function,
        kind: Any,
        draw: Function,
        logp: Callable[[Any, Any], Any],
        start: Function,
        owner: Any,
    ) -> None:
        super().__init__(draw, keys, [kind], pack)
        self.name = name
        self.logp = logp
        self.start = start
        self.owner = owner
        self.ndim_supp = 0
        self.length: Function | None = None  # of the first axis, where the type leaves it open
        self._print_name = (name, f"\\operatorname{{{name}}}")

    def __str__(self) -> str:
        return self.name

    def infer_shape(self, *args: Any) -> list[list[Any]]:
        """The shape without a draw. The last two arguments are the node and its inputs' shapes."""
        shape = list(self.types[0].shape)
        if shape and shape[0] is None and self.length is not None:
            shape[0] = self.length(self.named(args[-2].inputs))
        if any(size is None for size in shape):
            raise ShapeError(f"The shape of {self} is known only from a draw.")
        return [[pt.cast(size, "int64") for size in shape]]

    def dist_params(self, node: Apply) -> list[Any]:
        """What PyMC prints as the variable's parents."""
        return [parent for parent in node.inputs if parent.name is not None]


@_logprob.register(Declared)
def _declared_logp(op: Declared, values: Sequence[Tensor], *inputs: Any, **kwargs: Any) -> Any:
    return op.logp(values[0], op.named(inputs))


@_support_point.register(Declared)
def _declared_start(op: Declared, rv: Tensor, *inputs: Any) -> Any:
    return rv.type.filter_variable(pt.cast(op.start(op.named(inputs)), rv.dtype))
