"""Tables of Polars and Arrow, to and from pandas. Neither library is needed until one comes.

So their objects are typed as `Any` here.
"""

import io
from collections.abc import Collection
from decimal import Decimal
from typing import Any

import pandas as pd

# Pandas' dtype for some of Narwhals' that it could also hold as objects.
_PANDAS_DTYPES = {"String": "string[python]", "Boolean": "boolean"}


def library_of(data: object) -> str:
    """Return the name of the top package of an object's type."""
    return type(data).__module__.split(".")[0]


def is_polars_or_arrow(data: object) -> bool:
    """Return whether an object is of one of the libraries that `write` can give back."""
    return library_of(data) in ("polars", "pyarrow")


def _as_arrow_table(data: Any) -> Any:
    """Return Arrow's table, batch or lone column as a table."""
    import pyarrow as pa

    return pa.table(data) if hasattr(data, "schema") else pa.table({"": data})


def _to_categorical(column: Any) -> pd.Series:
    """Return a Narwhals categorical in pandas, with the order of its Arrow dictionary if any."""
    cells = pd.Series(column.to_list(), dtype="category")
    native = column.to_native()
    arrow_type = getattr(native, "type", None)
    if not getattr(arrow_type, "ordered", False):
        return cells
    dictionary = native.combine_chunks().dictionary.to_pylist()
    order = [label for label in dictionary if label in cells.cat.categories]
    return cells.cat.reorder_categories(order, ordered=True)


def _to_series(column: Any) -> pd.Series:
    """Return a Narwhals column in pandas, in a dtype that keeps its values exact."""
    dtype = column.dtype
    kind = type(dtype).__name__
    if kind.endswith("128"):  # which pandas lacks
        return pd.Series(column.to_list(), dtype=object).convert_dtypes()
    if dtype.is_integer():
        if column.null_count():  # pandas' nullable integers have the same names
            return pd.Series(column.to_list(), dtype=kind)
        return pd.Series(column.to_numpy())
    if kind in ("Float32", "Float64", "Duration", "Datetime"):
        zone = getattr(dtype, "time_zone", None)
        if not zone:
            return pd.Series(column.to_numpy())
        in_utc = pd.Series(column.dt.convert_time_zone("UTC").to_numpy())
        return in_utc.dt.tz_localize("UTC").dt.tz_convert(zone)
    if kind == "Enum":
        return pd.Series(pd.Categorical(column.to_list(), list(dtype.categories), ordered=True))
    if kind == "Categorical":
        return _to_categorical(column)
    return pd.Series(column.to_list(), dtype=_PANDAS_DTYPES.get(kind, object))


def _arrow_cells(data: Any) -> pd.DataFrame | pd.Series:
    """Return the cells of Arrow's table, batch or lone column."""
    import narwhals.stable.v2 as nw

    table = _as_arrow_table(data)
    # One at a time, as Narwhals refuses repeated names in words of its own.
    columns = [_to_series(nw.from_native(x, series_only=True)) for x in table.columns]
    if not hasattr(data, "schema"):
        return columns[0]
    return pd.DataFrame(dict(enumerate(columns))).set_axis(table.column_names, axis=1)


def read(data: Any) -> tuple[object, pd.DataFrame | pd.Series] | None:
    """Return a foreign table, collected if it is lazy, and its cells. Return None for other data.

    The table itself is None if results are to come back in pandas.
    """
    if library_of(data) in ("builtins", "numpy", "pandas", "xarray"):
        return None
    import narwhals.stable.v2 as nw  # slow to load

    if library_of(data) == "pyarrow" and hasattr(data, "nbytes"):
        return data, _arrow_cells(data)
    wrapped: Any = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.LazyFrame):
        wrapped = wrapped.collect()
    if not isinstance(wrapped, nw.DataFrame | nw.Series):
        return None
    if wrapped.implementation.is_pyarrow():  # what another library's query gave
        return read(wrapped.to_native())
    if not wrapped.implementation.is_polars():  # such as Modin
        return None, wrapped.to_pandas()
    if isinstance(wrapped, nw.Series):
        return wrapped.to_native().clone(), _to_series(wrapped).rename(wrapped.name or None)
    cells = pd.DataFrame({name: _to_series(wrapped[name]) for name in wrapped.columns})
    return wrapped.to_native().clone(), cells


def within_precision(values: list[Any], dtype: Any) -> list[Any]:
    """Return the values, clipped to what a decimal type of either library holds, if it is one."""
    if not getattr(dtype, "precision", None):
        return values
    limit = Decimal(f"{'9' * dtype.precision}e{-dtype.scale}")
    return [x if x is None else max(min(x, limit), limit.copy_negate()) for x in values]


def _as_list(cells: pd.Series, dtype: Any) -> list[Any]:
    """Return the cells as Python objects that fit this dtype, with None in the gaps."""
    values = cells.astype(object).where(cells.notna(), None).tolist()
    return within_precision(values, dtype)


def _polars_column(name: str, cells: pd.Series, like: Any) -> Any:
    """Return the cells as a Polars Series, in the dtype of the Series `like` unless it is None."""
    import polars as pl

    dtype = None if like is None else like.dtype
    is_categorical = isinstance(cells.dtype, pd.CategoricalDtype)
    if is_categorical and cells.cat.categories.inferred_type == "string":
        is_enum = cells.cat.ordered if dtype is None else dtype == pl.Enum
        if is_enum:
            dtype = pl.Enum(cells.cat.categories.tolist())
        elif dtype is None:
            dtype = pl.Categorical
    if cells.dtype.kind in "mM":
        naive = cells.dt.tz_convert(None) if getattr(cells.dtype, "tz", None) else cells
        column = pl.Series(name, naive.to_numpy())
    elif cells.dtype.kind in "iuf" and not cells.hasnans:
        column = pl.Series(name, cells.to_numpy(getattr(cells.dtype, "numpy_dtype", None)))
    else:
        column = pl.Series(name, _as_list(cells, dtype), dtype)
    return column if dtype is None else column.cast(dtype)


def _arrow_column(cells: pd.Series, like: Any) -> Any:
    """Return the cells as an Arrow array, in the type of the column `like` unless it is None."""
    import pyarrow as pa

    if like is None:
        return pa.array(cells, from_pandas=True)
    if cells.dtype.kind == "m":  # as an object, pandas 2 gives Arrow a coarse duration as 0
        return pa.array(cells, from_pandas=True).cast(like.type, safe=False)
    values = _as_list(cells, like.type)
    if not pa.types.is_dictionary(like.type):
        return pa.array(values, like.type)
    # The dictionary keeps its order, and gains any new labels at its end.
    known = like.combine_chunks().dictionary.to_pylist()
    known += [x for x in values if x is not None]
    codes = {label: code for code, label in enumerate(dict.fromkeys(known))}
    indices = pa.array([codes.get(x) for x in values], like.type.index_type)
    labels = pa.array(list(codes), like.type.value_type)
    return pa.DictionaryArray.from_arrays(indices, labels, ordered=like.type.ordered)


def _write_polars(
    original: Any, cells: pd.DataFrame, changed: Collection[int], retyped: Collection[int]
) -> Any:
    """Return the completed cells as a Polars table, like the user's."""
    is_table = hasattr(original, "columns")
    columns = original.get_columns() if is_table else [original.clone()]
    for c in changed:
        like = None if c in retyped else columns[c]
        columns[c] = _polars_column(columns[c].name, cells.iloc[:, c], like)
    if not is_table:
        return columns[0]
    return type(original)({column.name: column for column in columns})


def _write_arrow(
    original: Any, cells: pd.DataFrame, changed: Collection[int], retyped: Collection[int]
) -> Any:
    """Return the completed cells as an Arrow table, like the user's."""
    import pyarrow as pa

    table = _as_arrow_table(original)
    columns = table.columns
    for c in changed:
        like = None if c in retyped else columns[c]
        column = _arrow_column(cells.iloc[:, c], like)
        columns[c] = column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])
    fields = [field.with_type(x.type) for field, x in zip(table.schema, columns, strict=True)]
    # The metadata that pandas left there describe the old types.
    schema = pa.schema(fields, None if retyped else table.schema.metadata)
    if isinstance(original, pa.Table):
        return pa.table(columns, schema=schema)
    if isinstance(original, pa.RecordBatch):
        return pa.record_batch([x.combine_chunks() for x in columns], schema=schema)
    return columns[0] if isinstance(original, pa.ChunkedArray) else columns[0].combine_chunks()


def write(
    original: Any, cells: pd.DataFrame, changed: Collection[int], retyped: Collection[int]
) -> Any:
    """Return a table like the original, with the `changed` columns taken from the cells.

    Those that are `retyped` get the cells' types, and the others keep the original's.
    """
    if library_of(original) == "polars":
        return _write_polars(original, cells, changed, retyped)
    return _write_arrow(original, cells, changed, retyped)


def dump_types(original: Any) -> bytes | None:
    """Return the table without rows, in Arrow's IPC format, or None if it has Python objects."""
    if library_of(original) == "polars":
        import polars as pl

        empty = pl.DataFrame(original).clear()
        return None if pl.Object in empty.dtypes else bytes(empty.write_ipc(None).getvalue())
    import pyarrow as pa

    table = _as_arrow_table(original)
    sink = io.BytesIO()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        empty = [column.combine_chunks()[:0] for column in table.columns]
        writer.write_batch(pa.record_batch(empty, schema=table.schema))
    return sink.getvalue()


def load_types(library: str, kind: str, types: bytes) -> Any:
    """Return the empty table that `dump_types` wrote, as the library's class named `kind`."""
    if library == "polars":
        import polars as pl

        frame = pl.read_ipc(types)
        return frame.to_series() if kind == "Series" else frame
    import pyarrow as pa

    batch = pa.ipc.open_stream(types).read_next_batch()
    wholes = {"Table": pa.table(batch), "RecordBatch": batch, "ChunkedArray": pa.table(batch)[0]}
    return wholes.get(kind, batch[0])
