"""Reading the user's data into clean arrays, or saying what is wrong with it."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_oas.graph.values import evaluate, is_random, refuse_named_axes
from pymc_oas.inputs.frames import as_pandas

Array = NDArray[Any]

_LARGEST = 1e140  # sums of squares must not overflow
_FILL_THEM = "Drop those rows or fill them in."
_A_TABLE = "Pass a vector, or a matrix of one row per item."
NO_GAPS_IN_DATA = "pm.Data cannot hold gaps: pass the table itself as `observed`."


@dataclass(frozen=True)
class Table:
    """Rows of data, with the names that came with them."""

    values: Array
    source: Any = None  # the PyTensor variable, if `pm.set_data` can change the values
    dims: tuple[str | None, ...] = (None, None)
    labels: tuple[Array | None, ...] = (None, None)  # of the rows, and of the columns
    index: pd.Index | None = None  # the rows' labels as they came
    name: str | None = None  # of a single column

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
        name = None if self.labels[1] is None else str(self.labels[1][0])
        return replace(self, values=self.values[:, 0], source=source, name=name)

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


def describe_table(argument: str, data: Any) -> tuple[Table, Any]:
    """The names that come with some data, and the data as an array or a pandas object."""
    table, data = Table(np.empty(0)), as_pandas(argument, data)
    if isinstance(data, pd.Series | xr.DataArray) and data.name is not None:
        table = replace(table, name=str(data.name))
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
        table = replace(table, labels=(*map(_labels_of, data.axes), None), index=data.index)
    if not hasattr(data, "shape"):
        try:
            values = np.asarray(data)
        except ValueError:
            raise ValueError(
                f"The rows of `{argument}` differ in length. Make them equal."
            ) from None
        if not values.ndim:
            found = type(data).__name__
            raise ValueError(f"`{argument}` has type {found}. {_A_TABLE}")
        # NumPy would have turned a NaN among text into "nan".
        data = np.asarray(data, dtype=object) if values.dtype.kind in "US" else values
    if len(data.shape) not in (1, 2):
        raise ValueError(f"`{argument}` has shape {data.shape}. {_A_TABLE}")
    if 0 in data.shape:
        raise ValueError(f"`{argument}` is empty. Pass at least one row and one column.")
    return table, data


def read_table(argument: str, data: Any, no_gaps: str = _FILL_THEM) -> Table:
    """Accept any array-like of one or two dimensions.

    `no_gaps` is the remedy for missing entries. If it is empty they are allowed, and become NaN.
    """
    table, data = describe_table(argument, data)
    values = np.asarray(np.ma.getdata(data) if np.ma.isMaskedArray(data) else data)
    missing = pd.isna(values) | (np.ma.getmask(data) if np.ma.isMaskedArray(data) else False)
    if missing.any():
        if no_gaps or table.source is not None:
            raise ValueError(
                f"`{argument}` has missing values (NaN or masked) in {name_rows(missing)}"
                f"{_name_columns(missing, table.labels[1])}. {no_gaps or NO_GAPS_IN_DATA}"
            )
        values = values.astype(float if values.dtype.kind in "biuf" else object)
        values[missing] = np.nan
    return replace(table, values=values)


def read_numbers(
    argument: str, data: Any, no_gaps: str = _FILL_THEM, infinite: bool = False
) -> Table:
    """`read_table`, for real numbers, as contiguous float64. They are finite unless `infinite`."""
    table = read_table(argument, data, no_gaps)
    values = table.values
    if values.dtype.kind == "O":
        other = ~is_number(values)
    else:
        other = np.full(values.shape, values.dtype.kind not in "biuf")
    if other.any():
        raise TypeError(
            f"`{argument}` must hold real numbers, but has text or other values such as "
            f"{values[other].tolist()[0]!r} in {name_rows(other)}"
            f"{_name_columns(other, table.labels[1])}. "
            + ("For a table of numbers and labels, use TableKernel. " * (argument == "observed"))
            + "Convert numbers held as text with pd.to_numeric."
        )
    values = np.array(values, dtype=np.float64, order="C")
    if not infinite and (huge := np.abs(values) > _LARGEST).any():
        raise ValueError(
            f"`{argument}` has infinite values, or values beyond {_LARGEST:g}, in "
            f"{name_rows(huge)}{_name_columns(huge, table.labels[1])}. "
            "Drop those rows or rescale the data."
        )
    return replace(table, values=values)


def is_number(objects: Array) -> Array:
    """Which entries of an array of objects are real numbers."""
    test = np.frompyfunc(lambda v: isinstance(v, numbers.Real | Decimal | np.bool_), 1, 1)
    return test(objects).astype(bool)


def check_no_empty_column(argument: str, missing: Array, labels: Any) -> None:
    """Nothing can be learnt of a column that has only gaps."""
    if (empty := missing.reshape(len(missing), -1).all(axis=0)).any():
        names = np.flatnonzero(empty) if labels is None else np.asarray(labels)[empty]
        where = f"in the column(s) {names.tolist()}. Drop them" if missing.ndim > 1 else "at all"
        raise ValueError(f"`{argument}` has no observed value {where}.")


def in_column_order(argument: str, data: Any, labels: Array | None, absent: bool = False) -> Any:
    """If both the new rows and the first data name their columns, match them by name.

    With `absent`, columns may be left out, and come back as gaps.
    """
    data = as_pandas(argument, data)
    if isinstance(data, Mapping):
        data = pd.DataFrame(dict(data), index=None if any(map(np.ndim, data.values())) else [0])
    if isinstance(data, xr.DataArray) and data.ndim == 2 and data.dims[1] in data.indexes:
        data = data.to_pandas()
    if labels is None or not isinstance(data, pd.DataFrame | pd.Series):
        return data
    if isinstance(data, pd.Series):
        if absent and data.name in labels.tolist() and not data.index.isin(labels).all():
            return in_column_order(argument, data.to_frame(), labels, absent)
        is_row = len(labels) > 1 and _labels_of(data.index) is not None
        return in_column_order(argument, data.to_frame().T, labels, absent) if is_row else data
    given = _labels_of(data.columns)
    if given is None or np.array_equal(given, labels):
        return data
    position = {label: c for c, label in enumerate(given.tolist())}
    missing = [label for label in labels.tolist() if label not in position]
    unknown = [label for label in position if label not in labels.tolist()]
    # A misspelt name must not pass for a column that was left out.
    if missing and (unknown or not absent):
        extra = f", and has {unknown[:10]}, which the data lack" if unknown else ""
        raise ValueError(
            f"`{argument}` lacks the column(s) {missing[:10]}{extra}. Name them as in the data."
        )
    return data.set_axis(given, axis=1).reindex(columns=labels)


def evenly_spaced(count: int, most: int) -> Array:
    """At most this many of the positions 0 to count - 1."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def check_whole(argument: str, values: Array, remedy: str) -> Array:
    """Refuse fractions, and return the values without any rounding error that they carry."""
    whole = np.round(values)
    if (fractional := np.abs(values - whole) > 1e-9 + 1e-12 * np.abs(whole)).any():
        raise ValueError(f"`{argument}` has fractional values in {name_rows(fractional)}. {remedy}")
    return whole


def centre_and_spread(values: Array) -> tuple[Array, Array]:
    """Each column's mean and standard deviation, with far outliers pulled in first.

    Without that, one outlier would set a scale on which all other rows look alike.
    """
    low, high = np.nanquantile(values, [0.1, 0.9], axis=0)
    reach = np.where(high > low, 3 * (high - low), np.inf)
    clipped = np.clip(values, low - reach, high + reach)
    least = np.nanmin(clipped, axis=0)
    constant = least == np.nanmax(clipped, axis=0)
    centre = np.where(constant, least, np.nanmean(clipped, axis=0))
    # Any spread gives a constant column the same clustering. This one survives rounding.
    fallback = np.where(centre == 0, 1, np.abs(centre))
    return centre, np.where(constant, fallback, np.nanstd(clipped, axis=0))


def ties_of(column: Array) -> tuple[Array, Array]:
    """For each distinct value, how often it occurs, and its distance to the nearest other."""
    distinct, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    return counts, np.minimum(gaps[:-1], gaps[1:]) if len(distinct) > 1 else np.zeros(1)
