"""Tables of other libraries, to and from pandas. The rest of the package knows only pandas."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr


def _foreign(data: Any) -> Any:
    """A Polars or Arrow table or column, and the like, as Narwhals sees it. Else None."""
    if type(data).__module__.split(".")[0] in ("builtins", "numpy", "pandas", "xarray", "pytensor"):
        return None
    import narwhals.stable.v2 as nw  # slow to load

    wrapped: Any = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.LazyFrame):
        return wrapped.collect()
    return wrapped if isinstance(wrapped, nw.DataFrame | nw.Series) else None


def _to_series(column: Any) -> pd.Series:
    kind, name = type(column.dtype).__name__, column.name or None
    if column.dtype.is_float() or (column.dtype.is_integer() and not column.null_count()):
        return pd.Series(column.to_numpy(), name=name)
    if kind == "Enum":
        return pd.Series(pd.Categorical(column.to_list(), column.dtype.categories), name=name)
    dtype = {"Categorical": "category"}.get(kind, "Int64" if column.dtype.is_integer() else object)
    return pd.Series(column.to_list(), dtype=dtype, name=name)


def as_pandas(argument: str, data: Any) -> Any:
    """A table of another library as a pandas one. Anything else as it is."""
    if type(data).__module__.startswith("scipy.sparse"):
        raise TypeError(f"`{argument}` is a sparse matrix. Pass `{argument}.toarray()`.")
    if type(data).__module__.startswith("pyarrow") and hasattr(data, "column_names"):
        check_unique(argument, pd.Index(data.column_names))
    if (foreign := _foreign(data)) is not None:
        if not hasattr(foreign, "columns"):
            return _to_series(foreign)
        return pd.DataFrame({name: _to_series(foreign[name]) for name in foreign.columns})
    if isinstance(data, np.ndarray) and data.dtype.names and data.ndim == 1:
        return pd.DataFrame(data)
    if isinstance(data, pd.DataFrame):
        check_unique(argument, data.columns)
    return data


def check_unique(argument: str, columns: pd.Index) -> None:
    """Columns are matched by name, so two must not share one."""
    names = pd.Index([str(column) for column in columns])
    if not names.is_unique:
        repeated = names[names.duplicated()].unique().tolist()
        raise ValueError(f"`{argument}` has several columns named {repeated}. Rename or drop them.")


def as_frame(data: Any) -> pd.DataFrame:
    """Anything of one or two dimensions that `as_pandas` returns, with a dtype for each column."""
    if isinstance(data, xr.DataArray):
        data = data.to_pandas()
    if np.ma.isMaskedArray(data):
        data = np.ma.filled(data.astype(float if data.dtype.kind in "iuf" else object), np.nan)
    elif isinstance(data, list | tuple):
        data = np.asarray(data, dtype=object)
    return pd.DataFrame(data).infer_objects()


def _fill_series(column: pd.Series, values: Any) -> pd.Series:
    """The column with its gaps filled, in its own dtype."""
    gaps, filled = column.isna().to_numpy(), column.copy()
    new = pd.Series(np.asarray(values)[gaps]).infer_objects()
    if isinstance(column.dtype, pd.CategoricalDtype):
        filled = filled.cat.add_categories(pd.Index(new.unique()).difference(filled.cat.categories))
    elif pd.api.types.is_numeric_dtype(column.dtype) and new.dtype.kind in "iuf":
        new = (new.round() if column.dtype.kind in "iu" else new).astype(column.dtype)
    elif pd.api.types.is_float_dtype(
        column.dtype
    ):  # an empty column, which pandas took for numbers
        filled = filled.astype(object)
    filled.iloc[np.flatnonzero(gaps)] = new.to_numpy()
    return filled


def fill_gaps(original: Any, columns: Mapping[int, Any]) -> Any:
    """A copy of the caller's table, of its own type, with the gaps of these columns filled."""
    data = as_pandas("new", original)
    frame = as_frame(data).copy()
    changed = [c for c in columns if frame.iloc[:, c].isna().any()]
    for c in changed:
        frame.isetitem(c, _fill_series(frame.iloc[:, c], columns[c]))
    if (foreign := _foreign(original)) is not None:
        filled = _refill(foreign, frame, changed).to_native()
        if foreign.implementation.is_pyarrow():  # it has several types of text, and Narwhals one
            return filled.cast(original.schema if hasattr(original, "schema") else original.type)
        return filled
    if isinstance(original, pd.DataFrame):
        untouched = original.copy()
        for c in changed:
            untouched.isetitem(c, frame.iloc[:, c])
        return untouched
    if isinstance(original, pd.Series):
        return frame.iloc[:, 0].rename(original.name)
    if isinstance(data, pd.DataFrame):
        return frame.to_records(index=False).astype(original.dtype)
    values = frame.to_numpy().reshape(np.shape(original))
    if isinstance(original, list | tuple):
        return type(original)(values.tolist())
    kind = getattr(original, "dtype", values.dtype)
    values = (values.round() if kind.kind in "iu" else values).astype(kind)
    return original.copy(data=values) if isinstance(original, xr.DataArray) else values


def _refill(foreign: Any, frame: pd.DataFrame, changed: list[int]) -> Any:
    import narwhals.stable.v2 as nw

    def rebuilt(old: Any, c: int) -> Any:
        new = nw.new_series(old.name, frame.iloc[:, c].tolist(), backend=old.implementation)
        return new if old.dtype == nw.Unknown else new.cast(old.dtype)

    if not hasattr(foreign, "columns"):
        return rebuilt(foreign, 0) if changed else foreign
    return foreign.with_columns(*(rebuilt(foreign[foreign.columns[c]], c) for c in changed))
