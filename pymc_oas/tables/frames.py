"""Any table, read once into cells."""

import copy
import functools
import numbers
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_oas._types import Array, Tensor
from pymc_oas.graph.values import evaluate, is_random, refuse_named_axes
from pymc_oas.inputs.parameters import warn
from pymc_oas.tables import foreign
from pymc_oas.tables.labels import is_default, name_rows, positions_of, storable
from pymc_oas.tables.plain import Dtype
from pymc_oas.tables.units import Units

LARGEST = 1e140  # sums of squares must not overflow
NO_GAPS_IN_DATA = "pm.Data cannot hold gaps: pass the table itself as `observed`."
_A_TABLE = "Pass a vector, or a matrix of one row per item."


def _in_plain_dtype(column: pd.Series) -> pd.Series:
    """Return a column without a sparse dtype, Arrow's objects, or floats with two kinds of gap."""
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind == "O":
        column = column.astype(object)
    if column.dtype.kind == "f" and not isinstance(column.dtype, np.dtype):
        column = pd.Series(column.to_numpy(float, na_value=np.nan), column.index)
    return column.infer_objects() if column.dtype == object else column


@dataclass(frozen=True, eq=False)
class Frame:
    """A private copy of what the user passed as some argument."""

    argument: str  # its name, for messages
    cells: pd.DataFrame  # a vector is one column
    original: Any  # an object of the user's type, which a result is to look like
    ndim: int  # of what the user passed
    named: bool = False  # whether the columns came with names
    labelled: bool = False  # whether the rows came with labels
    source: Tensor | None = None  # the `pm.Data`, if `pm.set_data` can change the values
    is_row: bool = False  # whether a vector has been laid on its side
    units: Units | None = None  # of the observed rows

    def __len__(self) -> int:
        return len(self.cells)

    @functools.cached_property
    def names(self) -> list[Hashable]:
        """The names of the columns, in order."""
        return list(self.cells.columns.tolist())

    @functools.cached_property
    def dtypes(self) -> list[Dtype]:
        """The dtype that each column came with."""
        return list(self.cells.dtypes)

    @functools.cached_property
    def _columns_read(self) -> dict[int, pd.Series]:
        """What `column` has returned so far. The guesses ask for each a dozen times."""
        return {}

    @property
    def units_column(self) -> int | None:
        """The place of the column that has the units' labels, if any has."""
        if self.units is None or self.units.name not in self.names:
            return None
        return self.names.index(self.units.name)

    @property
    def dims(self) -> tuple[str | None, ...]:
        """The dims of the rows and of the columns, each None unless xarray has named it."""
        names: list[str | None] = []
        if isinstance(self.original, xr.DataArray | xr.Dataset):
            for dim in map(str, self.original.dims):
                is_made_up = dim.startswith("dim_")
                names.append(None if is_made_up else dim)
        return (*names, None, None)

    @property
    def point_labels(self) -> Array:
        """The labels for results at these rows: a DataFrame's index, and else their positions."""
        if isinstance(self.original, pd.DataFrame):
            return storable(self.cells.index)
        return np.arange(len(self))

    def as_row(self) -> "Frame":
        """Return a vector as a table of one row, whose columns are named by its row labels."""
        return replace(self, cells=self.cells.T, named=self.labelled, labelled=False, is_row=True)

    def column(self, c: int) -> pd.Series:
        """Return a column in a plain dtype, in which `isna` finds every gap. Do not edit it."""
        if c not in self._columns_read:
            self._columns_read[c] = _in_plain_dtype(self.cells.iloc[:, c])
        return self._columns_read[c]

    def counted_rows(self, c: int) -> Array:
        """Return which rows count toward a guess at a column.

        All do, unless the column is constant within each unit. Then one row of each unit does.
        """
        every_row = np.ones(len(self), bool)
        if self.units is None:
            return every_row
        try:
            codes, _ = pd.factorize(self.column(c))
        except TypeError:  # lists, which no column is made of
            return every_row
        if self.units.vary(np.where(codes < 0, np.nan, codes)).any():
            return every_row
        seen_rows = np.flatnonzero(codes >= 0)
        _, first_of_unit = np.unique(self.units.codes[seen_rows], return_index=True)
        counted = np.zeros(len(self), bool)
        counted[seen_rows[first_of_unit]] = True
        return counted

    def where(self, c: int, bad: Array) -> str:
        """Return words that point to the `bad` cells of a column, for a message."""
        if self.named or self.cells.shape[1] > 1:
            return f"{name_rows(bad)}, in the column(s) {[self.names[c]]}"
        return name_rows(bad)

    def _objects_as_numbers(self, c: int) -> Array:
        """Return a column that has no numeric dtype as floats, or refuse it."""
        column = self.column(c)
        objects = column.to_numpy(object)
        gaps = column.isna().to_numpy()
        is_other = ~gaps & ~is_number(objects)
        if is_other.any():
            remedy = "Convert numbers held as text with pd.to_numeric."
            if self.argument == "observed":
                remedy = f"For a table of numbers and labels, use TableKernel. {remedy}"
            raise TypeError(
                f"`{self.argument}` must hold real numbers, but has text or other values such "
                f"as {objects[is_other][0]!r} in {self.where(c, is_other)}. {remedy}"
            )
        return np.where(gaps, np.nan, objects).astype(float)

    def numbers(self, c: int, infinite: bool = False) -> Array:
        """Return a column as floats, with NaN in the gaps. With `infinite`, any size will do."""
        column = self.column(c)
        if column.dtype.kind in "biuf":
            values = column.to_numpy(float, na_value=np.nan)
        else:
            values = self._objects_as_numbers(c)
        if not infinite:
            is_huge = np.abs(values) > LARGEST
            if is_huge.any():
                raise ValueError(
                    f"`{self.argument}` has infinite values, or values beyond {LARGEST:g}, in "
                    f"{self.where(c, is_huge)}. Drop those rows or rescale the data."
                )
        return np.asarray(values)

    def matrix(self) -> Array:
        """Return all columns as a matrix of floats, with NaN in the gaps."""
        return np.column_stack([self.numbers(c) for c in range(self.cells.shape[1])])

    def refuse_gaps(self, remedy: str = "Drop those rows or fill them in.") -> "Frame":
        """Return the frame, and refuse it if it has any gap."""
        for c in range(self.cells.shape[1]):
            gaps = self.column(c).isna().to_numpy()
            if gaps.any():
                raise ValueError(
                    f"`{self.argument}` has missing values (NaN or masked) in "
                    f"{self.where(c, gaps)}. {remedy}"
                )
        return self

    def refuse_empty(self, c: int) -> None:
        """Refuse a column that has only gaps, as nothing can be learnt of it."""
        if not self.column(c).isna().all():
            return
        problem = f"`{self.argument}` has no observed value"
        if self.ndim == 1:
            raise ValueError(f"{problem}.")
        remedy = "Drop it"
        is_last_of_several = 0 < c == self.cells.shape[1] - 1
        if self.named and is_last_of_several and self.cells.index.name is None:
            remedy = (
                "If the file's data rows end in a comma, every column now stands under the wrong "
                "name: read it again with `index_col=False`. Otherwise drop it"
            )
        raise ValueError(f"{problem} in the column(s) {[self.names[c]]}. {remedy}.")

    def in_order_of(self, index: pd.Index) -> "Frame":
        """Return the frame with its rows matched to `index`: by label, or else as they stand."""
        if not self.labelled:
            return self
        positions = positions_of(index, self.cells.index)
        if positions is not None:
            return replace(self, cells=self.cells.iloc[positions])
        if is_default(self.cells.index):  # which may be no labels at all
            return self
        if len(self) == len(index):
            remedy = "To go by position, pass its `.values`."
        else:
            remedy = f"It has {len(self):,} rows, for {len(index):,}: `reindex` it by theirs."
        raise ValueError(
            f"The row labels of `{self.argument}` do not match the data's one to one. {remedy}"
        )

    def beside(self, rows: "Frame") -> "Frame":
        """Return the frame in the order of `rows`, if both have the same labels in other orders."""
        own = self.cells.index
        theirs = rows.cells.index
        if not (self.labelled and rows.labelled and len(own) == len(theirs)):
            return self
        if own.equals(theirs) or positions_of(theirs, own) is None:
            return self
        if is_default(own) or is_default(theirs):  # which may be no labels at all
            warn(
                f"`{self.argument}` has the row labels of `{rows.argument}` in another order, and "
                "is matched by position, as one of them is just 0, 1, 2, ... To go by label, "
                "`reindex` it. To confirm the positions, pass its `.values`."
            )
            return self
        return self.in_order_of(theirs)


def is_number(objects: Array) -> Array:
    """Return which entries of an array of objects are real numbers."""
    test = np.frompyfunc(lambda v: isinstance(v, numbers.Real | Decimal | np.bool_), 1, 1)
    return np.asarray(test(objects), bool)


def is_numeric(column: pd.Series) -> bool:
    """Return whether every value that is there is a number, and not a boolean or a categorical."""
    if column.dtype == object:
        values = column.dropna()
        return bool(is_number(values.to_numpy()).all()) and values.infer_objects().dtype != bool
    return column.dtype.kind in "iuf"


def is_table(data: object) -> bool:
    """Return whether this has named columns."""
    return isinstance(data, Mapping) or hasattr(data, "columns")


def _from_array(argument: str, data: Any) -> pd.DataFrame | pd.Series:
    """Return a copy, in pandas, of anything that NumPy can read as a vector or a matrix."""
    try:
        values = np.asarray(data)
    except ValueError:
        raise ValueError(f"The rows of `{argument}` differ in length. Make them equal.") from None
    if values.ndim not in (1, 2):
        found = f"shape {values.shape}" if values.ndim else f"type {type(data).__name__}"
        raise ValueError(f"`{argument}` has {found}. {_A_TABLE}")
    if values.dtype.kind in "US":  # NumPy would have turned a NaN among text into "nan"
        values = np.asarray(data, dtype=object)
    values = values.astype(values.dtype.newbyteorder("="))
    if values.dtype.names:
        return pd.DataFrame(values)
    cells = pd.DataFrame(values, dtype=values.dtype, copy=False)
    if np.ma.is_masked(data):  # through pandas' own masks, which keep large integers exact
        if values.dtype.kind in "biu":
            cells = cells.convert_dtypes()
        cells = cells.mask(np.ma.getmaskarray(data).reshape(cells.shape))
    return cells if values.ndim == 2 else cells[0].rename(None)


def _to_pandas(argument: str, data: Any) -> pd.DataFrame | pd.Series:
    """Return a copy, in pandas, of a table of xarray, pandas or NumPy, or of nested lists."""
    if isinstance(data, xr.Dataset):
        if len(data.sizes) != 1:
            raise ValueError(
                f"`{argument}` has the dims {list(data.sizes)}, but needs just one, for the rows. "
                "Select one, or pass its `.to_dataframe()`."
            )
        return data.to_dataframe()[list(data.data_vars)].copy()
    if isinstance(data, xr.DataArray):
        cells = _from_array(argument, data.values)
        for axis, dim in enumerate(data.dims):
            cells = cells.set_axis(data.get_index(dim), axis=axis)
        return cells.rename(data.name) if data.ndim == 1 else cells
    if isinstance(data, pd.DataFrame | pd.Series):
        return data.copy()
    return _from_array(argument, data)


def _from_mapping(argument: str, columns: Mapping[Hashable, Any]) -> pd.DataFrame:
    """Return a mapping of columns as a DataFrame. If all are single values, they are one row."""
    try:
        has_vectors = any(map(np.ndim, columns.values()))
        return pd.DataFrame(dict(columns), index=None if has_vectors else [0])
    except ValueError as error:
        raise ValueError(f"`{argument}` needs columns of one length. {error}.") from None


def _read_variable(argument: str, variable: Tensor) -> Frame:
    """Return the frame of the values that `pm.Data`, or a function of it, has now."""
    refuse_named_axes(argument, variable)
    if is_random(variable):
        raise TypeError(f"`{argument}` is random. Pass an array, or `pm.Data`.")
    frame = read_frame(argument, evaluate(variable)).refuse_gaps(NO_GAPS_IN_DATA)
    return replace(frame, source=variable)


def _has_row_labels(data: object) -> bool:
    if isinstance(data, xr.DataArray | xr.Dataset):
        row_dim = next(iter(data.dims), None)
        return row_dim in data.indexes
    return isinstance(data, pd.DataFrame | pd.Series)


def _has_column_names(original: object, cells: pd.DataFrame) -> bool:
    if is_table(original) or not is_default(cells.columns):
        return True
    return isinstance(original, xr.DataArray) and original.dims[1] in original.indexes


def _private_copy(original: object, cells: pd.DataFrame | pd.Series) -> object:
    """Return something of the original's type that the user cannot change. An array is emptied."""
    if original is None or isinstance(original, pd.DataFrame | pd.Series):
        return cells
    if isinstance(original, np.ndarray | list | tuple):
        return copy.copy(original[:0])
    if isinstance(original, xr.DataArray | xr.Dataset):
        return original.copy(deep=True)
    return original


def _refuse_repeated_names(argument: str, names: pd.Index) -> None:
    """Refuse columns whose names are equal, or read the same, such as 1 and "1"."""
    texts = pd.Index([str(name) for name in names])
    if not (texts.is_unique and names.is_unique):
        repeated = texts[texts.duplicated() | names.duplicated()].unique().tolist()
        raise ValueError(f"`{argument}` has several columns named {repeated}. Rename or drop them.")


def read_frame(argument: str, data: object) -> Frame:
    """Return the frame of a vector, a matrix, any table, a dict of columns, or `pm.Data`."""
    if isinstance(data, Variable):
        return _read_variable(argument, data)
    if type(data).__module__.startswith("scipy.sparse"):
        raise TypeError(f"`{argument}` is a sparse matrix. Pass `{argument}.toarray()`.")
    labelled = _has_row_labels(data)
    if isinstance(data, Mapping) and not isinstance(data, xr.Dataset):
        data = _from_mapping(argument, data)
    elif isinstance(data, pd.Index | pd.api.extensions.ExtensionArray):
        data = pd.Series(data)

    original, cells = foreign.read(data) or (data, _to_pandas(argument, data))
    if 0 in cells.shape:
        raise ValueError(f"`{argument}` is empty. Pass at least one row and one column.")
    original = _private_copy(original, cells)
    if cells.ndim == 1:
        named = cells.name is not None
        return Frame(argument, cells.to_frame(), original, ndim=1, named=named, labelled=labelled)
    named = _has_column_names(original, cells)
    _refuse_repeated_names(argument, cells.columns)
    return Frame(argument, cells, original, ndim=2, named=named, labelled=labelled)


def read_vector(argument: str, data: Any) -> Array:
    """Return one finite number, or several, as a vector of floats."""
    frame = read_frame(argument, data if np.ndim(data) else [data]).refuse_gaps()
    if frame.cells.shape[1] > 1:
        raise ValueError(f"`{argument}` has shape {frame.cells.shape}. Pass a vector.")
    return frame.numbers(0)
