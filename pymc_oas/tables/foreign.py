"""Tables of Polars and Arrow, to and from pandas. Neither library is needed until one comes."""

import io
from collections.abc import Collection
from decimal import Decimal
from typing import Any

import pandas as pd


def library_of(data: object) -> str:
    """The top package of an object's type."""
    return type(data).__module__.split(".")[0]


def _as_arrow_table(data: Any) -> Any:
    import pyarrow as pa

    return pa.table(data) if hasattr(data, "schema") else pa.table({"": data})


def _to_series(column: Any) -> pd.Series:
    dtype = column.dtype
    kind = type(column.dtype).__name__
    if kind.endswith("128"):  # which pandas lacks
        return pd.Series(column.to_list(), dtype=object).convert_dtypes()
    if dtype.is_integer():
        return (
            pd.Series(column.to_list(), dtype=kind)
            if column.null_count()
            else pd.Series(column.to_numpy())
        )
    if kind in ("Float32", "Float64", "Duration", "Datetime"):
        zone = getattr(dtype, "time_zone", None)
        cells = pd.Series((column.dt.convert_time_zone("UTC") if zone else column).to_numpy())
        return cells.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else cells
    if kind == "Enum":
        return pd.Series(pd.Categorical(column.to_list(), list(dtype.categories), ordered=True))
    if kind == "Categorical":
        cells = pd.Series(column.to_list(), dtype="category")
        native = column.to_native()
        if not getattr(getattr(native, "type", None), "ordered", False):
            return cells
        order = [
            x for x in native.combine_chunks().dictionary.to_pylist() if x in cells.cat.categories
        ]
        return cells.cat.reorder_categories(order, ordered=True)
    kinds = {"String": "string[python]", "Boolean": "boolean"}
    return pd.Series(column.to_list(), dtype=kinds.get(kind, object))


def read(data: Any) -> tuple[object, pd.DataFrame | pd.Series] | None:
    """The table, collected if it is lazy, and its cells. None if it is of no such library."""
    if library_of(data) in ("builtins", "numpy", "pandas", "xarray"):
        return None
    import narwhals.stable.v2 as nw  # slow to load

    if library_of(data) == "pyarrow" and hasattr(data, "nbytes"):
        table = _as_arrow_table(data)
        # One at a time, as Narwhals refuses repeated names in words of its own.
        columns = [_to_series(nw.from_native(x, series_only=True)) for x in table.columns]
        if not hasattr(data, "schema"):
            return data, columns[0]
        return data, pd.DataFrame(dict(enumerate(columns))).set_axis(table.column_names, axis=1)
    wrapped: Any = nw.from_native(data, allow_series=True, pass_through=True)
    wrapped = wrapped.collect() if isinstance(wrapped, nw.LazyFrame) else wrapped
    if not isinstance(wrapped, nw.DataFrame | nw.Series):
        return None
    if not wrapped.implementation.is_polars():  # what another library's query gave, or Modin
        return (
            read(wrapped.to_native())
            if wrapped.implementation.is_pyarrow()
            else (None, wrapped.to_pandas())
        )
    if isinstance(wrapped, nw.Series):
        return wrapped.to_native().clone(), _to_series(wrapped).rename(wrapped.name or None)
    cells = pd.DataFrame({name: _to_series(wrapped[name]) for name in wrapped.columns})
    return wrapped.to_native().clone(), cells


def within_precision(values: list[Any], dtype: Any) -> list[Any]:
    """Decimals as large as a type of either library holds, at most. Other values as they are."""
    if not getattr(dtype, "precision", None):
        return values
    limit = Decimal(f"{'9' * dtype.precision}e{-dtype.scale}")
    return [x if x is None else max(min(x, limit), limit.copy_negate()) for x in values]


def _as_list(cells: pd.Series, dtype: Any) -> list[Any]:
    return within_precision(cells.astype(object).where(cells.notna(), None).tolist(), dtype)


def _polars_column(name: str, cells: pd.Series, like: Any) -> Any:
    import polars as pl

    dtype = None if like is None else like.dtype
    if (
        isinstance(cells.dtype, pd.CategoricalDtype)
        and cells.cat.categories.inferred_type == "string"
    ):
        is_enum = cells.cat.ordered if dtype is None else dtype == pl.Enum
        dtype = pl.Enum(cells.cat.categories.tolist()) if is_enum else dtype or pl.Categorical
    if cells.dtype.kind in "mM":
        naive = cells.dt.tz_convert(None) if getattr(cells.dtype, "tz", None) else cells
        column = pl.Series(name, naive.to_numpy())
    elif cells.dtype.kind in "iuf" and not cells.hasnans:
        column = pl.Series(name, cells.to_numpy(getattr(cells.dtype, "numpy_dtype", None)))
    else:
        column = pl.Series(name, _as_list(cells, dtype), dtype)
    return column if dtype is None else column.cast(dtype)


def _arrow_column(cells: pd.Series, like: Any) -> Any:
    import pyarrow as pa

    if like is None:
        return pa.array(cells, from_pandas=True)
    if cells.dtype.kind == "m":  # as an object, pandas 2 gives Arrow a coarse duration as 0
        return pa.array(cells, from_pandas=True).cast(like.type, safe=False)
    values = _as_list(cells, like.type)
    if not pa.types.is_dictionary(like.type):
        return pa.array(values, like.type)
    known = [*like.combine_chunks().dictionary.to_pylist(), *(x for x in values if x is not None)]
    codes = {label: code for code, label in enumerate(dict.fromkeys(known))}
    indices = pa.array([codes.get(x) for x in values], like.type.index_type)
    labels = pa.array(list(codes), like.type.value_type)
    return pa.DictionaryArray.from_arrays(indices, labels, ordered=like.type.ordered)


def write(
    original: Any, cells: pd.DataFrame, changed: Collection[int], retyped: Collection[int]
) -> Any:
    """A table like the original, with some columns from the cells. A few get the cells' types."""
    if library_of(original) == "polars":
        columns = original.get_columns() if hasattr(original, "columns") else [original.clone()]
        for c in changed:
            like = None if c in retyped else columns[c]
            columns[c] = _polars_column(columns[c].name, cells.iloc[:, c], like)
        return (
            type(original)({x.name: x for x in columns})
            if hasattr(original, "columns")
            else columns[0]
        )
    import pyarrow as pa

    table = _as_arrow_table(original)
    columns = table.columns
    for c in changed:
        column = _arrow_column(cells.iloc[:, c], None if c in retyped else columns[c])
        columns[c] = column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])
    fields = [field.with_type(x.type) for field, x in zip(table.schema, columns, strict=True)]
    # What pandas left there describes the old types.
    schema = pa.schema(fields, None if retyped else table.schema.metadata)
    if isinstance(original, pa.Table):
        return pa.table(columns, schema=schema)
    if isinstance(original, pa.RecordBatch):
        return pa.record_batch([x.combine_chunks() for x in columns], schema=schema)
    return columns[0] if isinstance(original, pa.ChunkedArray) else columns[0].combine_chunks()


def dump_types(original: Any) -> bytes | None:
    """The table with no rows, in Arrow's IPC format. None if it holds Python objects."""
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
    """The inverse of `dump_types`, as the class of this name."""
    if library == "polars":
        import polars as pl

        frame = pl.read_ipc(types)
        return frame.to_series() if kind == "Series" else frame
    import pyarrow as pa

    batch = pa.ipc.open_stream(types).read_next_batch()
    wholes = {"Table": pa.table(batch), "RecordBatch": batch, "ChunkedArray": pa.table(batch)[0]}
    return wholes.get(kind, batch[0])
