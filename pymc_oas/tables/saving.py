"""What a trace keeps of the user's table, beyond its schema and the rows that the model holds."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_oas._types import Array
from pymc_oas.inputs.parameters import warn
from pymc_oas.tables import foreign
from pymc_oas.tables.columns import Column
from pymc_oas.tables.frames import Frame
from pymc_oas.tables.schema import Schema
from pymc_oas.tables.writing import as_cells, like, with_dtype

_ARRAYS = {"MaskedArray": np.ma.MaskedArray, "recarray": np.recarray}


def _decoded(column: Column, values: Array) -> pd.Series:
    """Return the model's values of a column in the dtype that the user gave it in."""
    return with_dtype(as_cells(column, values, column.dtype, column.places), column.dtype)


def _comes_back(frame: Frame, c: int, column: Column, values: Array) -> bool:
    """Return whether the model's values give each observed cell exactly. Large integers may not."""
    seen = ~np.isnan(values)
    own = frame.cells.iloc[seen, c]
    decoded = _decoded(column, values[seen])
    if own.dtype == object and list(map(type, own)) != list(map(type, decoded)):
        return False
    return bool(own.reset_index(drop=True).equals(decoded))


def _dump_type(original: object) -> dict[str, object]:
    """Return a record of the type of the user's table, for `_load_type`."""
    if foreign.is_polars_or_arrow(original):
        types = foreign.dump_types(original)
        return {
            "library": foreign.library_of(original) if types else "pandas",
            "class": type(original).__name__,
            "types": types,
        }
    if isinstance(original, xr.DataArray | xr.Dataset):
        indexed = [dim in original.indexes for dim in original.dims]
        return {
            "library": "xarray",
            "class": type(original).__name__,
            "dims": list(original.dims),
            "indexed": indexed,
        }
    if isinstance(original, np.ndarray):
        dtype = original.dtype.descr if original.dtype.names else original.dtype.str
        return {"library": "numpy", "class": type(original).__name__, "dtype": dtype}
    if isinstance(original, pd.DataFrame | pd.Series):
        return {"library": "pandas"}
    return {"library": "python", "tuple": isinstance(original, tuple)}


def _as_dataset(cells: pd.DataFrame, dims: list[Hashable], indexed: list[bool]) -> xr.Dataset:
    """Return the cells as a Dataset along one dim, with their index if that dim was `indexed`."""
    dataset = xr.Dataset({name: (dims, cells[name].values) for name in cells})
    return dataset.assign_coords({dims[0]: cells.index}) if any(indexed) else dataset


def _as_data_array(
    cells: pd.DataFrame | pd.Series, dims: list[Hashable], indexed: list[bool]
) -> xr.DataArray:
    """Return the cells as a DataArray, with their labels along each dim that was `indexed`."""
    coords = {}
    for dim, axis, is_indexed in zip(dims, cells.axes, indexed, strict=True):
        if is_indexed:
            coords[dim] = axis.rename(dim) if axis.nlevels == 1 else axis
    name = cells.name if cells.ndim == 1 else None
    return xr.DataArray(cells.to_numpy(), coords, dims, name)


def _load_type(record: dict[str, Any], cells: pd.DataFrame | pd.Series) -> object:
    """Return a table of the recorded type, which `like` can take for the original."""
    match record["library"]:
        case "polars" | "pyarrow":
            try:
                return foreign.load_types(record["library"], record["class"], record["types"])
            except ImportError:
                warn(f"{record['library']} is not installed, so the table comes back in pandas.")
        case "xarray" if record["class"] == "Dataset":
            return _as_dataset(cells, record["dims"], record["indexed"])
        case "xarray":
            return _as_data_array(cells, record["dims"], record["indexed"])
        case "numpy":
            return np.empty(0, record["dtype"]).view(_ARRAYS.get(record["class"], np.ndarray))
        case "python":
            return () if record["tuple"] else []
    return cells


def record(schema: Schema, frame: Frame, rows: Array) -> dict[str, object]:
    """Return a record of the table's type, and of the columns that the rows do not give back."""
    given_back = set()
    for place, column, values in zip(schema.places_in(frame), schema.kept, rows.T, strict=True):
        if place is not None and _comes_back(frame, place, column, values):
            given_back.add(place)
    others = [c for c in range(len(schema.columns)) if c not in given_back]
    return _dump_type(frame.original) | {
        "ndim": frame.ndim,
        "names": frame.cells.columns,
        "cells": {str(c): frame.cells.iloc[:, c] for c in others},
    }


def _restored_cells(saved: dict[str, Any], schema: Schema, rows: Array) -> pd.DataFrame:
    """Return the table's cells, each column from the record if it is there, or else from `rows`."""
    values = dict(zip((column.name for column in schema.kept), rows.T, strict=True))
    columns = {}
    for c, column in enumerate(schema.columns):
        if str(c) in saved["cells"]:
            columns[c] = saved["cells"][str(c)]
        else:
            columns[c] = _decoded(column, values[column.name])
    cells = pd.DataFrame(columns).set_axis(saved["names"], axis=1)
    return cells if schema.index is None else cells.set_axis(schema.index)


def restore(saved: dict[str, Any], schema: Schema, rows: Array) -> Frame:
    """Return the user's table, from what `record` saved of it and the rows that the model holds."""
    cells = _restored_cells(saved, schema, rows)
    ndim = saved["ndim"]
    if ndim == 2:
        original = _load_type(saved, cells)
    else:
        name = cells.columns[0] if schema.named else None
        original = _load_type(saved, cells.iloc[:, 0].rename(name))
    if foreign.is_polars_or_arrow(original):
        # Such a table was saved without rows, and later only its changed columns are written.
        original = like(original, cells, ndim, changed=range(len(schema.columns)))
    labelled = schema.index is not None or isinstance(original, pd.DataFrame | pd.Series)
    return Frame("observed", cells, original, ndim, named=schema.named, labelled=labelled)
