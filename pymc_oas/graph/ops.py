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
from pymc_oas._types import Array, Numeric, Tensor

# A function of named inputs. Its one argument has whatever form the caller's `pack` gives it.
Function = Callable[[Any], Any]

_SEED_LIMIT = 2**62  # seeds lie below this, so that they fit a signed 64-bit integer


class PythonOp(Op):
    """An operation that calls a function on its named inputs.

    The function must be pure: randomness enters as a seed. `keys` names the inputs, `types` has the
    type of each output, and `pack` turns a dict of the inputs into the function's argument.
    """

    def __init__(
        self,
        function: Function,
        keys: Sequence[Hashable],
        types: Sequence[pt.TensorType],
        pack: Function,
    ) -> None:
        self.pack = pack
        self.function = function
        self.keys = tuple(keys)
        self.types = tuple(types)
        _compat.run_in_python_under_numba(PythonOp)

    def named(self, inputs: Sequence[Numeric]) -> Any:
        """Return the inputs under their names, packed as the function's argument."""
        return self.pack(dict(zip(self.keys, inputs, strict=True)))

    def make_node(self, *inputs: Numeric) -> Apply:
        return Apply(self, [pt.as_tensor(x) for x in inputs], [kind() for kind in self.types])

    def perform(
        self, node: Apply, inputs: Sequence[Array], output_storage: list[list[Array | None]]
    ) -> None:
        returned = self.function(self.named(inputs))
        results = returned if len(self.types) > 1 else [returned]
        for storage, result, kind in zip(output_storage, results, self.types, strict=True):
            storage[0] = np.array(result, dtype=kind.dtype, order="C")

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        # Nothing that these functions take is ever moved by a gradient.
        return [[False] * len(node.outputs) for _ in node.inputs]


def call(
    function: Function, inputs: Mapping[Any, Numeric], *types: pt.TensorType, pack: Function = dict
) -> Tensor:
    """Return the result of a Python function of named tensors, as a tensor of the given type.

    With several `types`, the function must return as many arrays, and this returns a list.
    """
    return PythonOp(function, list(inputs), types, pack)(*inputs.values())


def random_seed() -> Tensor:
    """Return an integer tensor that takes a new value in each draw."""
    return _compat.random_integer(_SEED_LIMIT)


class Declared(MeasurableOp, PythonOp):
    """A random variable given by three functions of its parents: draw, log density and start.

    `draw` works on arrays, and `logp` and `start` on tensors. `logp` takes the variable's value
    before the parents. `kind` is the variable's type, and `owner` is whatever declared it.
    """

    def __init__(
        self,
        name: str,
        keys: Sequence[Hashable],
        pack: Function,
        kind: pt.TensorType,
        draw: Function,
        logp: Callable[[Tensor, Any], Tensor],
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

    def infer_shape(self, *args: Any) -> list[list[Tensor]]:
        """Return the shape without a draw. The last arguments are a node and its inputs' shapes."""
        shape = list(self.types[0].shape)
        if shape and shape[0] is None and self.length is not None:
            node = args[-2]
            shape[0] = self.length(self.named(node.inputs))
        if any(size is None for size in shape):
            raise ShapeError(f"The shape of {self} is known only from a draw.")
        return [[pt.cast(size, "int64") for size in shape]]

    def dist_params(self, node: Apply) -> list[Tensor]:
        """Return the inputs that PyMC prints as the variable's parents."""
        return [parent for parent in node.inputs if parent.name is not None]


@_logprob.register(Declared)
def _declared_logp(
    op: Declared, values: Sequence[Tensor], *inputs: Tensor, **kwargs: Any
) -> Tensor:
    return op.logp(values[0], op.named(inputs))


@_support_point.register(Declared)
def _declared_start(op: Declared, rv: Tensor, *inputs: Tensor) -> Tensor:
    start = op.start(op.named(inputs))
    return rv.type.filter_variable(pt.cast(start, rv.dtype))
