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
    """ "i", "f", "b" and so on, as NumPy has them, "c" for categoricals, and "U" for text."""
    if isinstance(dtype, pd.CategoricalDtype) or str(dtype).startswith("dictionary"):
        return "c"
    return "U" if isinstance(dtype, pd.StringDtype) else str(dtype.kind).replace("u", "i")


def _suits(own: Dtype, column: Column, is_empty: bool) -> bool:
    """Whether a column of new rows can keep its dtype. A reader guesses that of an empty one."""
    family = _family(own)
    fitted = _family(column.dtype)
    if column.clock:
        return not is_empty or family == fitted != "O"
    if not column.levels and family in "ib":
        return family == "i" and (fitted == "i" or (column.whole and not is_empty))
    if family == "f":
        return fitted != "b" and all(type(x) in (int, float, type(None)) for x in column.levels)
    return not is_empty or family == fitted != "O" or (family == "c" and bool(column.levels))


def _numbers_for(values: Array, dtype: Dtype, places: int | None) -> Array:
    """As near to these values as the dtype holds."""
    if places is not None:
        decimals = [None if np.isnan(x) else Decimal(f"{x:.{max(places, 0)}f}") for x in values]
        return np.array(foreign.within_precision(decimals, getattr(dtype, "pyarrow_dtype", None)))
    stored = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))
    if stored.kind == "f":
        return np.clip(values, np.finfo(stored).min, np.finfo(stored).max)
    if stored.kind not in "iu":
        return values
    least, most = np.iinfo(stored).min, np.iinfo(stored).max
    whole = (None if np.isnan(x) else round(min(max(x, least), most)) for x in values.tolist())
    return np.fromiter(whole, object)


def as_cells(column: Column, values: Array, dtype: Dtype, places: int | None) -> Array:
    """The model's values in a form that converts to this dtype."""
    if column.clock and dtype.kind not in "iuf":
        return column.decode(values)
    if not column.levels:
        return _numbers_for(values, dtype, places)
    labels = column.decode(values)
    labels = labels.astype(bool).astype(object) if dtype.kind == "b" else labels
    labels[np.isnan(values)] = None
    return labels


def with_dtype(cells: Array, dtype: Dtype) -> pd.Series:
    """A categorical gains any labels that it lacks."""
    series = pd.Series(cells, dtype=cells.dtype)
    if isinstance(dtype, pd.CategoricalDtype):
        added = [label for label in series.dropna().unique() if label not in dtype.categories]
        dtype = pd.Categorical([], dtype=dtype).add_categories(added).dtype if added else dtype
    return series.astype(dtype)


def _filled(
    frame: Frame, place: int, column: Column, values: Array, to_fill: Array
) -> tuple[pd.Series, bool]:
    """One column with these of its gaps filled, and whether that took another type."""
    own = frame.column(place)
    dtype = frame.cells.dtypes.iloc[place]
    gaps = own.isna().to_numpy()
    places = decimal_places(own)
    if is_retyped := not _suits(own.dtype if dtype == "object" else dtype, column, gaps.all()):
        dtype = column.dtype
        places = column.places
        if not _suits(dtype, column, False) or not gaps.all():
            dtype = np.dtype(object if column.levels or column.clock else float)
            places = None
    new = as_cells(column, values[to_fill], dtype, places)
    is_float = new.dtype.kind == dtype.kind == "f"
    cells = frame.cells.iloc[:, place].to_numpy(
        float if is_float else object, copy=True, na_value=np.nan
    )
    cells[to_fill] = new
    try:
        return with_dtype(cells, dtype), is_retyped
    except (OverflowError, TypeError, ValueError):  # a label that the dtype has no room for
        return pd.Series(cells).infer_objects(), True


def fill(schema: Schema, frame: Frame, rows: Array, wanted: Array | None = None) -> Any:
    """A copy of the user's table, with its gaps taken from these rows: all, or those `wanted`."""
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
            retyped += [place] * is_retyped
    if frame.is_row:
        cells = cells.T if frame.cells.dtypes.iloc[0] == "object" else cells.T.infer_objects()
        changed = [0]
        retyped = [0] * bool(retyped)
    return like(frame.original, cells, frame.ndim, changed, retyped)


def _as_array(cells: pd.DataFrame, dtype: np.dtype[Any] | None) -> Array:
    """Text gets the width that it needs."""
    if dtype is not None and dtype.kind in "biuf":
        return np.asarray(cells.to_numpy(dtype, na_value=np.nan if dtype.kind == "f" else 0))
    values = np.asarray(cells.to_numpy(object))
    if dtype is None:
        return np.asarray(pd.Series(values.ravel()).infer_objects()).reshape(values.shape)
    return values.astype(dtype.kind if dtype.kind in "US" else dtype)


def like(
    original: Any,
    cells: pd.DataFrame,
    ndim: int,
    changed: Collection[int],
    retyped: Collection[int] = (),
) -> Any:
    """These cells, in the type of the original. `changed` are the columns that differ from it."""
    shape = cells.shape[:ndim]
    if foreign.library_of(original) in ("polars", "pyarrow"):
        return foreign.write(original, cells, changed, retyped)
    if isinstance(original, pd.DataFrame | pd.Series):
        return cells if ndim == 2 else cells.iloc[:, 0].rename(original.name)
    if isinstance(original, xr.Dataset) or getattr(getattr(original, "dtype", None), "names", None):
        types = (None if c in retyped else original[x].dtype for c, x in enumerate(cells))
        columns = [
            _as_array(cells.iloc[:, [c]], x)[:, 0]
            if isinstance(x, np.dtype | None)
            else cells.iloc[:, c].array
            for c, x in enumerate(types)
        ]
        if isinstance(original, xr.Dataset):
            return original.copy(deep=True, data=dict(zip(cells, columns, strict=True)))
        records = np.rec.fromarrays(columns, formats=[x.dtype for x in columns], names=list(cells))
        return np.asarray(records).view(type(original))
    if not isinstance(original, np.ndarray | xr.DataArray):
        listed = cells.to_numpy(object).reshape(shape).tolist()
        return tuple(listed) if isinstance(original, tuple) else listed
    is_kept = original.dtype == object or not retyped
    values = _as_array(cells, original.dtype if is_kept else None).reshape(shape)
    if isinstance(original, xr.DataArray):
        return original.copy(deep=True, data=values)
    if np.ma.isMaskedArray(original):
        return np.ma.MaskedArray(values, cells.isna().to_numpy().reshape(shape))
    return values
