"""Giving a table back in its own type, with its gaps filled."""

from collections.abc import Collection
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_oas._types import Array
from pymc_oas.tables import foreign
from pymc_oas.tables.columns import Column, decimal_places
from pymc_oas.tables.frames import Frame
from pymc_oas.tables.plain import Dtype
from pymc_oas.tables.schema import Schema


def _family(dtype: Dtype) -> str:
    """Return NumPy's letter for a dtype's kind, but "c" for categoricals and "U" for any text.

    Unsigned integers are "i" too.
    """
    if isinstance(dtype, pd.CategoricalDtype) or str(dtype).startswith("dictionary"):
        return "c"
    if isinstance(dtype, pd.StringDtype):
        return "U"
    return "i" if dtype.kind == "u" else str(dtype.kind)


def _suits(own: Dtype, column: Column, is_empty: bool) -> bool:
    """Return whether a column of new rows can keep its `own` dtype once its gaps are filled.

    If the column `is_empty`, its dtype was only the guess of whatever read the file.
    """
    family = _family(own)
    fitted_family = _family(column.dtype)
    is_as_fitted = family == fitted_family and family != "O"
    if column.clock:
        return not is_empty or is_as_fitted
    if not column.levels and family == "b":
        return False
    if not column.levels and family == "i":
        return is_as_fitted or (column.whole and not is_empty)
    if family == "f":
        are_numbers = all(type(x) in (int, float, type(None)) for x in column.levels)
        return fitted_family != "b" and are_numbers
    takes_any_label = family == "c" and bool(column.levels)
    return not is_empty or is_as_fitted or takes_any_label


def _numbers_for(values: Array, dtype: Dtype, places: int | None) -> Array:
    """Return the nearest values that the dtype holds, as `Decimal`s if `places` is given."""
    if places is not None:
        places = max(places, 0)
        decimals = [None if np.isnan(x) else Decimal(f"{x:.{places}f}") for x in values]
        arrow_type = getattr(dtype, "pyarrow_dtype", None)
        return np.array(foreign.within_precision(decimals, arrow_type))
    # A nullable dtype wraps one of NumPy's, and so does a sparse one.
    stored = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))
    if stored.kind == "f":
        return np.clip(values, np.finfo(stored).min, np.finfo(stored).max)
    if stored.kind not in "iu":
        return values
    least, most = np.iinfo(stored).min, np.iinfo(stored).max
    whole = (None if np.isnan(x) else round(min(max(x, least), most)) for x in values.tolist())
    return np.fromiter(whole, object)


def as_cells(column: Column, values: Array, dtype: Dtype, places: int | None) -> Array:
    """Return the model's values of a column in a form that converts to this dtype."""
    if column.clock and dtype.kind not in "iuf":
        return column.decode(values)
    if not column.levels:
        return _numbers_for(values, dtype, places)
    labels = column.decode(values)
    if dtype.kind == "b":
        labels = labels.astype(bool).astype(object)
    labels[np.isnan(values)] = None
    return labels


def with_dtype(cells: Array, dtype: Dtype) -> pd.Series:
    """Return the cells as a Series of this dtype. A categorical gains any labels that it lacks."""
    series = pd.Series(cells, dtype=cells.dtype)
    if isinstance(dtype, pd.CategoricalDtype):
        added = [label for label in series.dropna().unique() if label not in dtype.categories]
        if added:
            dtype = pd.Categorical([], dtype=dtype).add_categories(added).dtype
    return series.astype(dtype)


def _other_type(column: Column, is_empty: bool) -> tuple[Dtype, int | None]:
    """Return the dtype and the decimal places for a column of new rows whose own do not suit."""
    if _suits(column.dtype, column, is_empty=False) and is_empty:
        return column.dtype, column.places
    return np.dtype(object if column.levels or column.clock else float), None


def _filled(
    frame: Frame, place: int, column: Column, values: Array, to_fill: Array
) -> tuple[pd.Series, bool]:
    """Return a frame's column with `values` in the gaps `to_fill`, and whether its type changed."""
    own = frame.column(place)
    is_empty = own.isna().to_numpy().all()
    dtype = frame.cells.dtypes.iloc[place]
    places = decimal_places(own)
    inferred_dtype = own.dtype if dtype == "object" else dtype
    is_retyped = not _suits(inferred_dtype, column, is_empty)
    if is_retyped:
        dtype, places = _other_type(column, is_empty)

    new = as_cells(column, values[to_fill], dtype, places)
    are_floats = new.dtype.kind == dtype.kind == "f"
    working_type = float if are_floats else object
    cells = frame.cells.iloc[:, place].to_numpy(working_type, copy=True, na_value=np.nan)
    cells[to_fill] = new
    try:
        return with_dtype(cells, dtype), is_retyped
    except (OverflowError, TypeError, ValueError):  # a label that the dtype has no room for
        return pd.Series(cells).infer_objects(), True


def fill(schema: Schema, frame: Frame, rows: Array, wanted: Array | None = None) -> Any:
    """Return a copy of the user's table, in its own type, with its gaps taken from encoded rows.

    `wanted` is row by kept column, and says which gaps to fill. By default, all are.
    """
    cells = frame.cells.copy()
    changed = []
    retyped = []
    for c, place in enumerate(schema.places_in(frame)):
        if place is None:
            continue
        to_fill = frame.column(place).isna().to_numpy()
        if wanted is not None:
            to_fill = to_fill & wanted[:, c]
        if to_fill.any():
            filled, is_retyped = _filled(frame, place, schema.kept[c], rows[:, c], to_fill)
            cells.isetitem(place, filled.set_axis(cells.index))
            changed.append(place)
            if is_retyped:
                retyped.append(place)
    if frame.is_row:  # it goes back to being one column
        cells = cells.T if frame.cells.dtypes.iloc[0] == "object" else cells.T.infer_objects()
        changed = [0]
        retyped = [0] if retyped else []
    return like(frame.original, cells, frame.ndim, changed, retyped)


def _as_array(cells: pd.DataFrame, dtype: np.dtype[Any] | None) -> Array:
    """Return the cells as a matrix of this dtype, or of the one that they suggest for None."""
    if dtype is not None and dtype.kind in "biuf":
        in_gaps = np.nan if dtype.kind == "f" else 0
        return np.asarray(cells.to_numpy(dtype, na_value=in_gaps))
    values = np.asarray(cells.to_numpy(object))
    if dtype is None:
        return np.asarray(pd.Series(values.ravel()).infer_objects()).reshape(values.shape)
    if dtype.kind in "US":  # text gets the width that it needs
        return values.astype(dtype.kind)
    return values.astype(dtype)


def _typed_columns(
    original: xr.Dataset | Array, cells: pd.DataFrame, retyped: Collection[int]
) -> list[Array]:
    """Return each column as an array, in the dtype of the original's field of the same name."""
    columns = []
    for c, name in enumerate(cells):
        dtype = None if c in retyped else original[name].dtype
        if isinstance(dtype, np.dtype | None):
            columns.append(_as_array(cells.iloc[:, [c]], dtype)[:, 0])
        else:  # one of pandas' own, which a Dataset can hold
            columns.append(cells.iloc[:, c].array)
    return columns


def _like_array(
    original: xr.DataArray | Array, cells: pd.DataFrame, ndim: int, is_retyped: bool
) -> xr.DataArray | Array:
    """Return the cells as an array of one dtype, with the original's coords or with a mask."""
    shape = cells.shape[:ndim]
    keeps_dtype = original.dtype == object or not is_retyped
    values = _as_array(cells, original.dtype if keeps_dtype else None).reshape(shape)
    if isinstance(original, xr.DataArray):
        return original.copy(deep=True, data=values)
    if np.ma.isMaskedArray(original):
        return np.ma.MaskedArray(values, cells.isna().to_numpy().reshape(shape))
    return values


def like(
    original: Any,
    cells: pd.DataFrame,
    ndim: int,
    changed: Collection[int],
    retyped: Collection[int] = (),
) -> Any:
    """Return the cells in the type of the user's original, with `ndim` dimensions.

    `changed` are the columns whose values differ from the original's, and `retyped` are those of
    them that cannot keep its dtype.
    """
    if foreign.is_polars_or_arrow(original):
        return foreign.write(original, cells, changed, retyped)
    if isinstance(original, pd.DataFrame | pd.Series):
        return cells if ndim == 2 else cells.iloc[:, 0].rename(original.name)
    if isinstance(original, xr.Dataset):
        columns = _typed_columns(original, cells, retyped)
        return original.copy(deep=True, data=dict(zip(cells, columns, strict=True)))
    dtype = getattr(original, "dtype", None)
    if getattr(dtype, "names", None):  # a structured array
        columns = _typed_columns(original, cells, retyped)
        records = np.rec.fromarrays(columns, formats=[x.dtype for x in columns], names=list(cells))
        return np.asarray(records).view(type(original))
    if isinstance(original, np.ndarray | xr.DataArray):
        return _like_array(original, cells, ndim, bool(retyped))
    listed = cells.to_numpy(object).reshape(cells.shape[:ndim]).tolist()
    return tuple(listed) if isinstance(original, tuple) else listed
