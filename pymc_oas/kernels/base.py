"""What a kernel provides."""

import copy
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_oas.engine import interfaces
from pymc_oas.engine.evaluation import draw_base_atoms
from pymc_oas.engine.numerics.draws import Random
from pymc_oas.graph.ops import call
from pymc_oas.inputs.data import (
    Array,
    Table,
    check_no_empty_column,
    check_whole,
    in_column_order,
    read_numbers,
)
from pymc_oas.inputs.frames import as_pandas
from pymc_oas.inputs.parameters import Family, Values
from pymc_oas.inputs.scales import Scale


class Kernel(Family, ABC):
    """Base of the kernels. A mixture works on its own copy, bound to its data by `_bind`."""

    _dtype: str = "float64"  # of a row
    _conjugate: ClassVar[bool] = True
    # The hyperparameters that the likelihood uses. The base uses the others.
    _likelihood_keys: tuple[str, ...] = ()
    # Each atom's dims, and each dim's labels. The dim "column" is the data's second.
    _atom_dims: Mapping[str, tuple[str, ...]]
    _coords: Mapping[str, Array] = {}
    _row_shape: tuple[int, ...]
    _column_labels: Array | None = None
    _data: Any = None  # as the user passed them
    _name: str | None = None  # of a single column
    _positive_atoms: ClassVar[tuple[str, ...]] = ("sigma",)
    # Whether a default was computed from the observed rows, which `pm.observe` would leave stale.
    _follows_data = False
    _default_sources: tuple[Table, ...] = ()

    def _read(self, argument: str, data: Any) -> Table:
        """Check the observed data, and bring them to the form that the model holds."""
        return read_numbers(argument, data)

    def _read_rows(self, argument: str, data: Any) -> Array:
        """Check further rows for a bound kernel."""
        data = _as_rows(self._in_column_order(argument, data), self._row_shape)
        values = self._read(argument, data).values
        if values.shape[1:] != self._row_shape:
            raise ValueError(
                f"`{argument}` has shape {values.shape}, but the mixture's rows have shape "
                f"{self._row_shape}. Pass one row per item, with the columns of the data."
            )
        return values

    def _in_column_order(self, argument: str, data: Any) -> Any:
        return in_column_order(argument, data, self._column_labels)

    def _levels(self, c: int) -> list[Any] | None:
        """The label of each of a column's codes, or None for an unused one. None if numeric."""
        return None

    def _scale(self, c: int) -> Scale:
        """Of a numeric column."""
        return Scale(width=1.0, count=True) if self._dtype == "int64" else Scale()

    def _table_labels(self) -> tuple[Array | None, list[int]]:
        """The columns of the user's table, and the places there of those in the model."""
        return self._column_labels, list(range(math.prod(self._row_shape)))

    def _describe(self, atoms: Values) -> dict[str, Array]:
        """The atoms in the user's units."""
        return dict(atoms)

    def _records(self) -> dict[str, str]:
        """What a trace must keep, so that it means the same to a later release."""
        return {}

    def _notes(self) -> list[str]:
        """What to log of the data when sampling starts."""
        return []

    def _check_rows(self, rows: Array) -> Array:
        """Check rows as the model holds them, which `pm.set_data` may have changed."""
        return self._read_rows("observed", rows)

    def _decode(self, rows: Array) -> Array:
        """Turn rows as the model holds them back into the user's form."""
        return rows

    def _bind(self, data: Any, shape: tuple[int, ...]) -> tuple[Self, Table | None]:
        """A copy that fits the observed data, or else the shape of a latent mixture."""
        bound = copy.copy(self)
        bound._parameters = dict(self._parameters)
        table = None if data is None else bound._read("observed", data)
        shape = shape if table is None else table.values.shape
        bound._row_shape = shape[1:]
        bound._column_labels = table.labels[1] if table is not None and shape[1:] else None
        if table is not None:
            bound._data, bound._name = (
                (copy.deepcopy(data) if table.source is None else None),
                table.name,
            )
            check_no_empty_column("observed", np.isnan(table.values), bound._column_labels)
        bound._complete(table, shape[0])
        bound._follows_data |= any(source is table for source in bound._default_sources)
        bound._default_sources = ()
        bound._parameters = {k: pt.as_tensor(v) for k, v in bound._parameters.items()}
        return bound, table

    @abstractmethod
    def _complete(self, table: Table | None, n: int) -> None:
        """Set the dims, and the hyperparameters that were left out."""

    def _use_defaults(
        self,
        source: Table | None,
        defaults: Callable[[Array], Mapping[str, Any]],
        *names: str,
    ) -> None:
        """Compute missing hyperparameters from data, anew whenever `pm.set_data` changes it."""
        missing = [name for name in names if name not in self._parameters]
        if source is None and missing:
            raise ValueError(
                f"{type(self).__name__} scales {' and '.join(f'`{k}`' for k in missing)} to the "
                "observed data, and there are none to go by. Give the value(s) by name."
            )
        if source is None or not missing:
            return
        self._default_sources += (source,)
        remembered = _Remembered(defaults)
        for name in missing:
            value = np.asarray(remembered(source.values)[name], dtype=float)
            if source.source is not None:
                kind = pt.TensorType("float64", value.shape)
                value = call(
                    functools.partial(remembered.pick, name), {"data": source.source}, kind
                )
            self._parameters[name] = value

    def _require_row_ndim(self, ndim: int) -> None:
        if len(self._row_shape) != ndim:
            wanted = "(n, columns)" if ndim else "(n,)"
            raise ValueError(f"{type(self).__name__} needs `shape` or `dims` of the form {wanted}.")

    def _atom_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each part of an atom. The engine holds the parts flat, in this order."""
        return {
            name: tuple(
                self._row_shape[0] if dim == "column" else len(self._coords[dim]) for dim in dims
            )
            for name, dims in self._atom_dims.items()
        }

    def _atom_columns(self) -> dict[str, slice]:
        """Where each part lies in a flat atom."""
        columns, start = {}, 0
        for name, shape in self._atom_shapes().items():
            columns[name] = slice(start, start := start + int(np.prod(shape)))
        return columns

    @property
    def _atom_size(self) -> int:
        return max(columns.stop for columns in self._atom_columns().values())

    def _split(self, flat: Any) -> dict[str, Any]:
        """Flat atoms, one per row, as named parts. Suits arrays and tensors."""
        shapes = self._atom_shapes()
        return {
            name: flat[:, columns].reshape((flat.shape[0], *shapes[name]))
            for name, columns in self._atom_columns().items()
        }

    def _join(self, atoms: Mapping[str, Array]) -> Array:
        """The inverse of `_split`, for arrays."""
        parts = [atoms[name].reshape(len(atoms[name]), -1) for name in self._atom_dims]
        return np.ascontiguousarray(np.concatenate(parts, axis=1), dtype=float)

    def _are_valid(self, atoms: Values) -> bool:
        """Whether `initvals` has left atoms that the compiled form can start from."""
        positive = [atoms[name] for name in self._positive_atoms if name in atoms]
        finite = all(np.isfinite(part).all() for part in atoms.values())
        return finite and all((part > 0).all() for part in positive)

    def _transform(self) -> Any:
        """What makes a latent row unconstrained."""
        return None

    def _covariates(self, values: Values, n: int) -> dict[str, str]:
        """The key of each input that has a value per row, by the name that users know it by."""
        return {}

    def _read_covariate(self, data: Any, like: Array) -> Array:
        """Check new rows of a covariate against the observed ones."""
        values = read_numbers(
            "covariates",
            _as_rows(as_pandas("covariates", data), like.shape[1:]),
            infinite=not self._conjugate,
        ).values
        if values.shape[1:] != like.shape[1:]:
            if values.size != len(values) or like.size != len(like):
                raise ValueError(
                    f"`covariates` has shape {values.shape}, but each row needs {like.shape[1:]}."
                )
            values = values.reshape(-1, *like.shape[1:])
        if like.dtype.kind != "f":
            check_whole("covariates", values, "The observed ones are whole numbers.")
        return values if like.dtype.kind == "f" else values.astype(np.int64)

    @abstractmethod
    def _atom_logp(self, values: Values, atoms: Values) -> Any:
        """The symbolic log density of each atom under the base."""

    @abstractmethod
    def _row_logp(self, values: Values, rows: Any, atoms: Values) -> Any:
        """The symbolic log likelihood of each row, given one atom per row."""

    @abstractmethod
    def _draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        """One row for each atom."""

    def _draw_atoms(self, values: Values, count: int, seed: Any) -> Array:
        """Flat atoms from the base."""
        native = self._build()
        self._configure(native, values)
        return draw_base_atoms(native, Random().seed(int(seed)), count)

    @abstractmethod
    def _build(self) -> interfaces.Kernel:
        """The compiled form, without its hyperparameters."""

    @abstractmethod
    def _configure(self, native: Any, values: Values) -> None:
        """Give the compiled form these hyperparameters."""

    def _engine_rows(self, native: Any, values: Values, rows: Array) -> Array:
        """The numbers that the compiled form needs of each row."""
        return rows.reshape(len(rows), -1)


def _as_rows(data: Any, row_shape: tuple[int, ...]) -> Any:
    """Give a single row a first axis."""
    if isinstance(data, pd.Series) and data.shape == row_shape:
        return data.to_frame().T.infer_objects()
    if not hasattr(data, "shape"):
        data = np.asarray(data, dtype=object)  # keeps text and numbers apart
    return np.asanyarray(data)[None] if data.shape == row_shape else data


class _Remembered:
    """A function of an array that keeps its last result, since NUTS asks at every step."""

    def __init__(self, function: Callable[[Array], Mapping[str, Any]]) -> None:
        self.function = function
        self.last: tuple[Array, Mapping[str, Any]] | None = None

    def __call__(self, data: Array) -> Mapping[str, Any]:
        if self.last is None or not np.array_equal(self.last[0], data):
            self.last = data.copy(), self.function(data.astype(float))
        return self.last[1]

    def pick(self, name: str, inputs: Values) -> Any:
        return self(inputs["data"])[name]
