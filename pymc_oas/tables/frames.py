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

    argument: str
    cells: pd.DataFrame
    original: Any  # what a result is to look like
    ndim: int
    named: bool = False  # whether the columns came with names
    labelled: bool = False  # and the rows with labels
    source: Tensor | None = None  # if `pm.set_data` can change the values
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
        """Of the rows and the columns, where xarray has named them."""
        dims = self.original.dims if isinstance(self.original, xr.DataArray | xr.Dataset) else ()
        return (*(None if str(dim).startswith("dim_") else str(dim) for dim in dims), None, None)

    @property
    def point_labels(self) -> Array:
        """For results at these rows: a DataFrame's index, and else their positions."""
        return (
            storable(self.cells.index)
            if isinstance(self.original, pd.DataFrame)
            else np.arange(len(self))
        )

    def as_row(self) -> "Frame":
        """A vector, as one row."""
        return replace(self, cells=self.cells.T, named=self.labelled, labelled=False, is_row=True)

    def column(self, c: int) -> pd.Series:
        """Return a column in a plain dtype, in which `isna` finds every gap. Do not edit it."""
        if c not in self._columns_read:
            self._columns_read[c] = _in_plain_dtype(self.cells.iloc[:, c])
        return self._columns_read[c]

    def counted_rows(self, c: int) -> Array:
        """Which rows count toward a guess at a column. One that no unit changes has one of each."""
        counted = np.ones(len(self), bool)
        if self.units is None:
            return counted
        try:
            codes = pd.factorize(self.column(c))[0]
        except TypeError:  # lists, which no column is made of
            return counted
        if not self.units.vary(np.where(codes < 0, np.nan, codes)).any():
            seen = np.flatnonzero(codes >= 0)
            counted[:] = False
            counted[seen[np.unique(self.units.codes[seen], return_index=True)[1]]] = True
        return counted

    def where(self, c: int, bad: Array) -> str:
        """Some cells of a column, for a message."""
        is_one_of_several = self.named or self.cells.shape[1] > 1
        return name_rows(bad) + f", in the column(s) {[self.names[c]]}" * is_one_of_several

    def numbers(self, c: int, infinite: bool = False) -> Array:
        """A column as floats, with NaN in the gaps."""
        column = self.column(c)
        if column.dtype.kind in "biuf":
            values = column.to_numpy(float, na_value=np.nan)
        else:
            objects = column.to_numpy(object)
            gaps = column.isna().to_numpy()
            if (other := ~gaps & ~is_number(objects)).any():
                raise TypeError(
                    f"`{self.argument}` must hold real numbers, but has text or other values such "
                    f"as {objects[other][0]!r} in {self.where(c, other)}. "
                    + "For a table of numbers and labels, use TableKernel. "
                    * (self.argument == "observed")
                    + "Convert numbers held as text with pd.to_numeric."
                )
            values = np.where(gaps, np.nan, objects).astype(float)
        if not infinite and (huge := np.abs(values) > LARGEST).any():
            raise ValueError(
                f"`{self.argument}` has infinite values, or values beyond {LARGEST:g}, in "
                f"{self.where(c, huge)}. Drop those rows or rescale the data."
            )
        return np.asarray(values)

    def matrix(self) -> Array:
        """All columns as floats."""
        return np.column_stack([self.numbers(c) for c in range(self.cells.shape[1])])

    def refuse_gaps(self, remedy: str = "Drop those rows or fill them in.") -> "Frame":
        """The frame, if it is complete."""
        for c in range(self.cells.shape[1]):
            if (gaps := self.column(c).isna().to_numpy()).any():
                raise ValueError(
                    f"`{self.argument}` has missing values (NaN or masked) in "
                    f"{self.where(c, gaps)}. {remedy}"
                )
        return self

    def refuse_empty(self, c: int) -> None:
        """Nothing can be learnt of a column that has only gaps."""
        if not self.column(c).isna().all():
            return
        remedy = "Drop it"
        if self.named and 0 < c == self.cells.shape[1] - 1 and self.cells.index.name is None:
            remedy = (
                "If the file's data rows end in a comma, every column now stands under the wrong "
                "name: read it again with `index_col=False`. Otherwise drop it"
            )
        where = f" in the column(s) {[self.names[c]]}. {remedy}" * (self.ndim > 1)
        raise ValueError(f"`{self.argument}` has no observed value{where}.")

    def in_order_of(self, index: pd.Index) -> "Frame":
        """A value or a row for each of these rows: by label if it has labels, else by position."""
        positions = positions_of(index, self.cells.index) if self.labelled else None
        if positions is not None:
            return replace(self, cells=self.cells.iloc[positions])
        if self.labelled and not is_default(self.cells.index):
            if len(self) == len(index):
                remedy = "To go by position, pass its `.values`."
            else:
                remedy = f"It has {len(self):,} rows, for {len(index):,}: `reindex` it by theirs."
            raise ValueError(
                f"The row labels of `{self.argument}` do not match the data's one to one. {remedy}"
            )
        return self

    def beside(self, rows: "Frame") -> "Frame":
        """Covariates, in the order of their rows if both have the same labels in another order."""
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
    """Which entries of an array of objects are real numbers."""
    test = np.frompyfunc(lambda v: isinstance(v, numbers.Real | Decimal | np.bool_), 1, 1)
    return np.asarray(test(objects), bool)


def is_numeric(column: pd.Series) -> bool:
    """Return whether every value that is there is a number, and not a boolean or a categorical."""
    if column.dtype == object:
        values = column.dropna()
        return bool(is_number(values.to_numpy()).all()) and values.infer_objects().dtype != bool
    return column.dtype.kind in "iuf"


def is_table(data: object) -> bool:
    """Whether this has named columns."""
    return isinstance(data, Mapping) or hasattr(data, "columns")


def _from_array(argument: str, data: Any) -> pd.DataFrame | pd.Series:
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
        kept = cells.convert_dtypes() if values.dtype.kind in "biu" else cells
        cells = kept.mask(np.ma.getmaskarray(data).reshape(cells.shape))
    return cells if values.ndim == 2 else cells[0].rename(None)


def _to_pandas(argument: str, data: Any) -> pd.DataFrame | pd.Series:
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
    return (
        data.copy() if isinstance(data, pd.DataFrame | pd.Series) else _from_array(argument, data)
    )


def read_frame(argument: str, data: Any) -> Frame:
    """Accept any array or table of one or two dimensions, a dict of columns, or `pm.Data`."""
    if isinstance(data, Variable):
        refuse_named_axes(argument, data)
        if is_random(data):
            raise TypeError(f"`{argument}` is random. Pass an array, or `pm.Data`.")
        frame = read_frame(argument, evaluate(data)).refuse_gaps(NO_GAPS_IN_DATA)
        return replace(frame, source=data)
    if type(data).__module__.startswith("scipy.sparse"):
        raise TypeError(f"`{argument}` is a sparse matrix. Pass `{argument}.toarray()`.")
    labelled = isinstance(data, pd.DataFrame | pd.Series)
    if isinstance(data, xr.DataArray | xr.Dataset):
        labelled = next(iter(data.dims), None) in data.indexes
    elif isinstance(data, Mapping):
        try:
            data = pd.DataFrame(dict(data), None if any(map(np.ndim, data.values())) else [0])
        except ValueError as error:
            raise ValueError(f"`{argument}` needs columns of one length. {error}.") from None
    elif isinstance(data, pd.Index | pd.api.extensions.ExtensionArray):
        data = pd.Series(data)
    original, cells = foreign.read(data) or (data, _to_pandas(argument, data))
    if 0 in cells.shape:
        raise ValueError(f"`{argument}` is empty. Pass at least one row and one column.")
    if original is None or isinstance(original, pd.DataFrame | pd.Series):
        original = cells
    elif isinstance(original, np.ndarray | list | tuple):
        original = copy.copy(original[:0])
    elif isinstance(original, xr.DataArray | xr.Dataset):
        original = original.copy(deep=True)
    if cells.ndim == 1:
        return Frame(argument, cells.to_frame(), original, 1, cells.name is not None, labelled)
    named = is_table(original) or not is_default(cells.columns)
    named |= isinstance(original, xr.DataArray) and original.dims[1] in original.indexes
    texts = pd.Index([str(name) for name in cells.columns])
    if not (texts.is_unique and cells.columns.is_unique):
        repeated = texts[texts.duplicated() | cells.columns.duplicated()].unique().tolist()
        raise ValueError(f"`{argument}` has several columns named {repeated}. Rename or drop them.")
    return Frame(argument, cells, original, 2, named, labelled)


def read_vector(argument: str, data: Any) -> Array:
    """Finite numbers, one or several."""
    frame = read_frame(argument, data if np.ndim(data) else [data]).refuse_gaps()
    if frame.cells.shape[1] > 1:
        raise ValueError(f"`{argument}` has shape {frame.cells.shape}. Pass a vector.")
    return frame.numbers(0)
