"""The sizes, dims and coords of a mixture's variables."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable

from pymc_oas._types import Array, Tensor
from pymc_oas.graph.values import evaluate, is_random
from pymc_oas.inputs.parameters import whole_number
from pymc_oas.kernels.base import Bound
from pymc_oas.tables.frames import Frame
from pymc_oas.tables.units import Units

# The slots of one draw may take this many numbers: 125 MiB over 4,000 draws.
_NUMBERS_PER_DRAW = 4096
# With many rows and wide atoms they may take more, with the allocation: under 1 GiB.
_MOST_NUMBERS = 30_000
_FEWEST_SLOTS = 32


def default_slots(rows: int, atom_size: int) -> int:
    """As many as a trace can afford. Wide real data want up to about three times the root of n."""
    affordable = (_MOST_NUMBERS - rows // 8) // (atom_size + 1)
    wanted = min(round(3 * rows**0.5), 127, affordable)
    limit = max(_FEWEST_SLOTS, _NUMBERS_PER_DRAW // (atom_size + 1), wanted)
    # With many rows the allocation takes most memory, so keep it to a byte each.
    return min(limit, 127) if rows > 8 * _NUMBERS_PER_DRAW else limit


def read_dims(dims: Any) -> tuple[str, ...] | None:
    """The argument `dims` as a tuple."""
    dims = (dims,) if isinstance(dims, str) else dims
    if dims is None or (np.iterable(dims) and all(isinstance(dim, str) for dim in dims)):
        return None if dims is None else tuple(dims)
    raise TypeError(f"`dims` must be a name or a tuple of names, not {dims!r}.")


def read_shape(model: pm.Model, shape: Any, dims: Sequence[str] | None) -> list[int | Tensor]:
    """The shape of a latent mixture. Its first entry may be a tensor."""
    if shape is None:
        if dims is None:
            raise ValueError("Pass `observed` data, or for a latent mixture `shape` or `dims`.")
        if unknown := [dim for dim in dims if dim not in model.dim_lengths]:
            raise ValueError(f"`dims` has {unknown}, which the model lacks. Add them to `coords`.")
        shape = [model.dim_lengths[dim] for dim in dims]
    is_scalar = shape.ndim == 0 if isinstance(shape, Variable) else not np.iterable(shape)
    shape = [shape] if is_scalar else list(shape)
    if len(shape) not in (1, 2) or any(isinstance(s, Variable) and is_random(s) for s in shape):
        raise ValueError("`shape` must be fixed, and of the form (n,) or (n, columns).")
    return shape


def current(shape: Sequence[int | Tensor]) -> tuple[int, ...]:
    """The shape as numbers."""
    sizes = (evaluate(size).item() if isinstance(size, Variable) else size for size in shape)
    return tuple(whole_number("shape", size) for size in sizes)


class Layout:
    """Adds a mixture's dims to the model, and knows each variable's."""

    def __init__(
        self,
        model: pm.Model,
        name: str,
        kernel: Bound,
        frame: Frame | None,
        n: int | Tensor,
        dims: Sequence[str] | None,
        max_clusters: int | None,
        units: Units | None,
    ) -> None:
        self._model = model
        self._name = name
        self._kernel = kernel
        rows = current([n])[0]
        self.resizable = isinstance(n, Variable) and not isinstance(n, Constant)
        if max_clusters is None:
            limit = default_slots(rows, sum(map(math.prod, kernel.atom_shapes.values())))
        else:
            limit = whole_number("max_clusters", max_clusters)
        most = limit if self.resizable else min(limit, rows if units is None else len(units))
        self.label_dtype = np.min_scalar_type(-most - 1).name
        self.n = pt.cast(n if self.resizable else rows, "int64")
        self.slots = pt.cast(pt.minimum(self.n, limit) if self.resizable else most, "int64")
        self.static_n: int | None = None if self.resizable else rows
        self.static_slots: int | None = None if self.resizable else most

        self.row_dims = self._add_data_dims(frame, dims, (rows, *kernel.schema.row_shape))
        self.cluster_dim = self.add_dim("cluster", self.slots if self.resizable else most)
        for dim, labels in kernel.coords.items():
            if dim == "column_bis" and self._model.coords[self.row_dims[1]] is not None:
                labels = np.asarray(self._model.coords[self.row_dims[1]])
            self.add_dim(dim, len(labels), labels)

    def add_dim(self, suffix: str, length: int | Tensor, labels: Array | None = None) -> str:
        """Add a dim that is named after the mixture."""
        return self._add(f"{self._name}_{suffix}", length, labels)

    def _add(self, dim: str, length: int | Tensor, labels: Array | None) -> str:
        if dim not in self._model.dim_lengths:
            self._model.add_coord(dim, labels, length=length)
        elif (have := current([self._model.dim_lengths[dim]])) != (need := current([length])):
            raise ValueError(
                f"The dim {dim!r} has length {have[0]}, but the mixture needs {need[0]}. "
                "Check `dims` and the model's `coords`."
            )
        return dim

    def _add_data_dims(
        self, frame: Frame | None, dims: Sequence[str] | None, shape: tuple[int, ...]
    ) -> tuple[str, ...]:
        inherited = self._model.named_vars_to_dims.get(
            getattr(frame and frame.source, "name", None)
        )
        if dims is not None and len(dims) < len(shape):
            dims = (*dims, None)  # type: ignore[arg-type]
        elif dims is not None and len(dims) > len(shape):
            raise ValueError(f"`dims` has {len(dims)} names, but the data have shape {shape}.")
        names = []
        for axis, suffix in enumerate(("obs", "column")[: len(shape)]):
            dim = (dims or inherited or (frame.dims if frame else (None, None)))[
                axis
            ] or f"{self._name}_{suffix}"
            length = self.n if axis == 0 and self.resizable else shape[axis]
            names.append(self._add(dim, length, self._kernel.schema.coords[axis]))
        return tuple(names)

    def atom_dims(self, atom: str) -> tuple[str, ...]:
        """The dims of one part of the atoms."""
        return (self.cluster_dim, *self.named(self._kernel.atom_dims[atom]))

    def named(self, dims: Sequence[str]) -> tuple[str, ...]:
        """The model's names for some of the kernel's dims."""
        return tuple(self.row_dims[1] if dim == "column" else f"{self._name}_{dim}" for dim in dims)
