"""The sizes, dims and coords of a mixture's variables."""

import math
from collections.abc import Sequence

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
_FEWEST_SLOTS = 32  # whatever they cost
_SLOTS_IN_A_BYTE = 127  # with no more, a label is an int8
_LABELS_PER_NUMBER = 8  # such labels take the room of one float


def default_slots(rows: int, atom_size: int) -> int:
    """Return as many slots as a trace can afford, for atoms of so many numbers."""
    per_slot = atom_size + 1  # with its weight
    affordable = (_MOST_NUMBERS - rows // _LABELS_PER_NUMBER) // per_slot
    # Wide real data want up to about three times the root of n.
    wanted = min(round(3 * rows**0.5), _SLOTS_IN_A_BYTE, affordable)
    limit = max(_FEWEST_SLOTS, _NUMBERS_PER_DRAW // per_slot, wanted)
    if rows > _LABELS_PER_NUMBER * _NUMBERS_PER_DRAW:
        # The allocation then takes most memory, so keep it to a byte for each row.
        return min(limit, _SLOTS_IN_A_BYTE)
    return limit


def read_dims(dims: object) -> tuple[str, ...] | None:
    """Return the argument `dims` as a tuple, or None if it was left out."""
    if dims is None:
        return None
    if isinstance(dims, str):
        return (dims,)
    if np.iterable(dims) and all(isinstance(dim, str) for dim in dims):
        return tuple(dims)
    raise TypeError(f"`dims` must be a name or a tuple of names, not {dims!r}.")


def _as_sizes(shape: object) -> list[int | Tensor]:
    """Return a shape as a list. It may be one size or several, as numbers or as tensors."""
    if isinstance(shape, Variable):
        return [shape] if shape.ndim == 0 else list(shape)
    return list(shape) if np.iterable(shape) else [shape]


def read_shape(model: pm.Model, shape: object, dims: Sequence[str] | None) -> list[int | Tensor]:
    """Return the shape of a latent mixture, from `shape` or else `dims`. A size may be a tensor."""
    if shape is None:
        if dims is None:
            raise ValueError("Pass `observed` data, or for a latent mixture `shape` or `dims`.")
        if unknown := [dim for dim in dims if dim not in model.dim_lengths]:
            raise ValueError(f"`dims` has {unknown}, which the model lacks. Add them to `coords`.")
        shape = [model.dim_lengths[dim] for dim in dims]
    sizes = _as_sizes(shape)
    if len(sizes) not in (1, 2) or any(isinstance(s, Variable) and is_random(s) for s in sizes):
        raise ValueError("`shape` must be fixed, and of the form (n,) or (n, columns).")
    return sizes


def _current_size(size: int | Tensor) -> int:
    """Return the value that a size has now, checked."""
    value = evaluate(size).item() if isinstance(size, Variable) else size
    return whole_number("shape", value)


def current(shape: Sequence[int | Tensor]) -> tuple[int, ...]:
    """Return a shape as numbers, with each tensor at the value that it has now."""
    return tuple(_current_size(size) for size in shape)


class Layout:
    """The sizes and dims of a mixture's variables. Making it adds those dims to the model.

    `n` and `slots` are tensors. `static_n` and `static_slots` are the same as numbers, or None if
    the mixture is `resizable` by `pm.set_data`.
    """

    static_n: int | None
    static_slots: int | None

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
        rows = _current_size(n)
        if max_clusters is None:
            atom_size = sum(math.prod(shape) for shape in kernel.atom_shapes.values())
            limit = default_slots(rows, atom_size)
        else:
            limit = whole_number("max_clusters", max_clusters)

        self.resizable = isinstance(n, Variable) and not isinstance(n, Constant)
        if self.resizable:
            most_slots = limit
            self.n = pt.cast(n, "int64")
            self.slots = pt.cast(pt.minimum(self.n, limit), "int64")
            self.static_n = None
            self.static_slots = None
        else:
            members = rows if units is None else len(units)
            most_slots = min(limit, members)
            self.n = pt.cast(rows, "int64")
            self.slots = pt.cast(most_slots, "int64")
            self.static_n = rows
            self.static_slots = most_slots
        # Asking for a negative number gives a signed type.
        self.label_dtype = np.min_scalar_type(-most_slots - 1).name

        self.row_dims = self._add_data_dims(frame, dims, (rows, *kernel.schema.row_shape))
        self.cluster_dim = self.add_dim("cluster", self.slots if self.resizable else most_slots)
        for dim, labels in kernel.coords.items():
            if dim == "column_bis" and self._model.coords[self.row_dims[1]] is not None:
                labels = np.asarray(self._model.coords[self.row_dims[1]])
            self.add_dim(dim, len(labels), labels)

    def add_dim(self, suffix: str, length: int | Tensor, labels: Array | None = None) -> str:
        """Add a dim that is named after the mixture, and return its name."""
        return self._add(f"{self._name}_{suffix}", length, labels)

    def _add(self, dim: str, length: int | Tensor, labels: Array | None) -> str:
        """Add a dim, or check its length if the model has it already. Return its name."""
        if dim not in self._model.dim_lengths:
            self._model.add_coord(dim, labels, length=length)
            return dim
        found = _current_size(self._model.dim_lengths[dim])
        needed = _current_size(length)
        if found != needed:
            raise ValueError(
                f"The dim {dim!r} has length {found}, but the mixture needs {needed}. "
                "Check `dims` and the model's `coords`."
            )
        return dim

    def _chosen_dims(
        self, frame: Frame | None, dims: Sequence[str] | None, shape: tuple[int, ...]
    ) -> Sequence[str | None]:
        """Return the user's names for the data's axes, with None for an axis that has none.

        They come from `dims`, or else from the `pm.Data`, or else from the table itself.
        """
        if dims is not None:
            if len(dims) > len(shape):
                raise ValueError(f"`dims` has {len(dims)} names, but the data have shape {shape}.")
            return (*dims, None, None)
        if frame is None:
            return None, None
        source_name = getattr(frame.source, "name", None)
        of_source = self._model.named_vars_to_dims.get(source_name)
        return (*of_source, None) if of_source else frame.dims

    def _add_data_dims(
        self, frame: Frame | None, dims: Sequence[str] | None, shape: tuple[int, ...]
    ) -> tuple[str, ...]:
        """Add the dims of the rows and of any columns, and return their names."""
        chosen = self._chosen_dims(frame, dims, shape)
        names = []
        for axis, suffix in enumerate(("obs", "column")[: len(shape)]):
            dim = chosen[axis] or f"{self._name}_{suffix}"
            length = self.n if axis == 0 and self.resizable else shape[axis]
            names.append(self._add(dim, length, self._kernel.schema.coords[axis]))
        return tuple(names)

    def atom_dims(self, atom: str) -> tuple[str, ...]:
        """Return the dims of one part of the atoms."""
        return (self.cluster_dim, *self.named(self._kernel.atom_dims[atom]))

    def named(self, dims: Sequence[str]) -> tuple[str, ...]:
        """Return the model's names for some of the kernel's dims."""
        return tuple(self.row_dims[1] if dim == "column" else f"{self._name}_{dim}" for dim in dims)
