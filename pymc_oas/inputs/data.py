"""Reading the user's data into clean arrays, or saying what is wrong with it."""

import numbers
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_oas.graph.values import evaluate, is_random, refuse_named_axes

Array = NDArray[Any]

_LARGEST = 1e140  # sums of squares must not overflow


@dataclass(frozen=True)
class Table:
    """Rows of data, with the names that came with them."""

    values: Array
    source: Any = None  # the PyTensor variable, if `pm.set_data` can change the values
    dims: tuple[str | None, ...] = (None, None)
    labels: tuple[Array | None, ...] = (None, None)  # of the rows, and of the columns

    def as_vector(self, argument: str, remedy: str) -> "Table":
        """One number per row. A single column will do."""
        if self.values.ndim == 1:
            return self
        if self.values.shape[1] != 1:
            raise ValueError(
                f"`{argument}` has shape {self.values.shape}, but needs one number per row. "
                + remedy
            )
        source = None if self.source is None else self.source[:, 0]
        return replace(self, values=self.values[:, 0], source=source)

    def as_matrix(self) -> "Table":
        """A vector becomes a single column."""
        if self.values.ndim == 2:
            return self
        source = None if self.source is None else self.source[:, None]
        return replace(self, values=self.values[:, None], source=source)


def name_rows(bad: Array) -> str:
    """The positions of the rows that have a true entry, for a message."""
    rows = np.flatnonzero(bad.reshape(len(bad), -1).any(axis=1))
    more = f" and {len(rows) - 10} more" if len(rows) > 10 else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:10]))}{more} (counting from 0)"


def _name_columns(bad: Array, labels: Array | None) -> str:
    """The named columns that have a true entry, to follow `name_rows`."""
    if labels is None or bad.ndim == 1:
        return ""
    return f", in the column(s) {labels[bad.any(axis=0)][:10].tolist()}"


def storable(labels: Any) -> Array:
    """Labels in a form that netCDF can hold: numbers, dates or strings."""
    values = np.asarray(pd.Index(labels).to_flat_index().infer_objects())
    return values if values.dtype.kind in "iufM" else np.array([str(label) for label in values])


def _labels_of(index: pd.Index) -> Array | None:
    is_default = index.dtype.kind == "i" and index.equals(pd.RangeIndex(len(index)))
    return None if is_default else storable(index)


def read_table(argument: str, data: Any) -> Table:
    """Accept any array-like of one or two dimensions that has no missing entry."""
    table = Table(np.empty(0))
    if isinstance(data, Variable):
        refuse_named_axes(argument, data)
        if is_random(data):
            raise TypeError(f"`{argument}` is random. Pass an array, or `pm.Data`.")
        table, data = replace(table, source=data), evaluate(data)
    elif isinstance(data, xr.DataArray):
        labels = (storable(data.indexes[d]) if d in data.indexes else None for d in data.dims)
        dims = (None if str(d).startswith("dim_") else str(d) for d in data.dims)
        table = replace(table, dims=(*dims, None), labels=(*labels, None))
    elif isinstance(data, pd.Series | pd.DataFrame):
        table = replace(table, labels=(*map(_labels_of, data.axes), None))
    try:
        values = np.ma.asarray(data) if np.ma.isMaskedArray(data) else np.asarray(data)
    except ValueError:
        raise ValueError(f"The rows of `{argument}` differ in length. Make them equal.") from None
    if values.dtype.kind in "US" and isinstance(data, list | tuple):
        values = np.asarray(data, dtype=object)  # NumPy would have turned a NaN into "nan"
    if values.ndim not in (1, 2):
        found = f"shape {values.shape}" if values.ndim else f"type {type(data).__name__}"
        raise ValueError(
            f"`{argument}` has {found}. Pass a vector, or a matrix of one row per item."
        )
    if values.size == 0:
        raise ValueError(f"`{argument}` is empty. Pass at least one row and one column.")
    missing = np.ma.getmaskarray(values) | pd.isna(np.ma.getdata(values))
    if missing.any():
        raise ValueError(
            f"`{argument}` has missing values (NaN or masked) in {name_rows(missing)}"
            f"{_name_columns(missing, table.labels[1])}. Drop those rows or fill them in."
        )
    return replace(table, values=np.asarray(values))


def read_numbers(argument: str, data: Any) -> Table:
    """`read_table`, for finite real numbers. The values come back as contiguous float64."""
    table = read_table(argument, data)
    values = table.values
    if values.dtype.kind == "O":
        is_number = np.frompyfunc(lambda v: isinstance(v, numbers.Real | Decimal | np.bool_), 1, 1)
        other = ~is_number(values).astype(bool)
    else:
        other = np.full(values.shape, values.dtype.kind not in "biuf")
    if other.any():
        raise TypeError(
            f"`{argument}` must hold real numbers, but has text or other values such as "
            f"{values[other].tolist()[0]!r} in {name_rows(other)}"
            f"{_name_columns(other, table.labels[1])}. Convert them to numbers first."
        )
    values = np.array(values, dtype=np.float64, order="C")
    if (huge := np.abs(values) > _LARGEST).any():
        raise ValueError(
            f"`{argument}` has infinite values, or values beyond {_LARGEST:g}, in "
            f"{name_rows(huge)}. Drop those rows or rescale the data."
        )
    return replace(table, values=values)


def in_column_order(argument: str, data: Any, labels: Array | None) -> Any:
    """If both the new rows and the first data name their columns, match them by name."""
    if isinstance(data, xr.DataArray) and data.ndim == 2 and data.dims[1] in data.indexes:
        data = data.to_pandas()
    if labels is None or not isinstance(data, pd.DataFrame | pd.Series):
        return data
    if isinstance(data, pd.Series):
        is_row = len(labels) > 1 and _labels_of(data.index) is not None
        return in_column_order(argument, data.to_frame().T, labels) if is_row else data
    given = _labels_of(data.columns)
    if given is None or np.array_equal(given, labels):
        return data
    position = {label: c for c, label in enumerate(given.tolist())}
    if missing := [label for label in labels.tolist() if label not in position]:
        raise ValueError(f"`{argument}` lacks the column(s) {missing}. Name them as in the data.")
    return data.iloc[:, [position[label] for label in labels.tolist()]]


def evenly_spaced(count: int, most: int) -> Array:
    """At most this many of the positions 0 to count - 1."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def check_whole(argument: str, values: Array, remedy: str) -> None:
    """Refuse fractions."""
    if (fractional := values != np.floor(values)).any():
        raise ValueError(f"`{argument}` has fractional values in {name_rows(fractional)}. {remedy}")


def centre_and_spread(values: Array) -> tuple[Array, Array]:
    """Each column's mean and standard deviation, with far outliers pulled in first.

    Without that, one outlier would set a scale on which all other rows look alike.
    """
    low, high = np.quantile(values, [0.1, 0.9], axis=0)
    reach = np.where(high > low, 3 * (high - low), np.inf)
    clipped = np.clip(values, low - reach, high + reach)
    constant = np.ptp(clipped, axis=0) == 0
    centre = np.where(constant, clipped[0], clipped.mean(axis=0))
    # Any spread gives a constant column the same clustering. This one survives rounding.
    return centre, np.where(constant, np.where(centre == 0, 1, np.abs(centre)), clipped.std(axis=0))
