"""What a trace keeps of the user's table, beyond its schema and the rows that the model holds."""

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
    return with_dtype(as_cells(column, values, column.dtype, column.places), column.dtype)


def _comes_back(frame: Frame, c: int, column: Column, values: Array) -> bool:
    """Whether the model's numbers give every observed cell exactly. A 64-bit integer may not."""
    seen = ~np.isnan(values)
    own = frame.cells.iloc[seen, c]
    decoded = _decoded(column, values[seen])
    if own.dtype == object and list(map(type, own)) != list(map(type, decoded)):
        return False
    return bool(own.reset_index(drop=True).equals(decoded))


def _dump_type(original: Any) -> dict[str, object]:
    if (library := foreign.library_of(original)) in ("polars", "pyarrow"):
        types = foreign.dump_types(original)
        return {
            "library": library if types else "pandas",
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


def _load_type(record: dict[str, Any], cells: pd.DataFrame | pd.Series) -> Any:
    """Something that `like` can take for the original."""
    match record["library"]:
        case "polars" | "pyarrow":
            try:
                return foreign.load_types(record["library"], record["class"], record["types"])
            except ImportError:
                warn(f"{record['library']} is not installed, so the table comes back in pandas.")
        case "xarray" if record["class"] == "Dataset":
            whole = xr.Dataset({name: (record["dims"], cells[name].values) for name in cells})
            return (
                whole.assign_coords({record["dims"][0]: cells.index})
                if any(record["indexed"])
                else whole
            )
        case "xarray":
            axes = zip(record["dims"], cells.axes, record["indexed"], strict=True)
            coords = {
                dim: axis.rename(dim) if axis.nlevels == 1 else axis
                for dim, axis, is_there in axes
                if is_there
            }
            return xr.DataArray(
                cells.to_numpy(), coords, record["dims"], cells.name if cells.ndim == 1 else None
            )
        case "numpy":
            return np.empty(0, record["dtype"]).view(_ARRAYS.get(record["class"], np.ndarray))
        case "python":
            return () if record["tuple"] else []
    return cells


def record(schema: Schema, frame: Frame, rows: Array) -> dict[str, object]:
    """The table's type, and the columns that the rows do not give back."""
    kept = dict(zip(schema.places_in(frame), zip(schema.kept, rows.T, strict=True), strict=True))
    others = (
        c
        for c in range(len(schema.columns))
        if c not in kept or not _comes_back(frame, c, *kept[c])
    )
    return _dump_type(frame.original) | {
        "ndim": frame.ndim,
        "names": frame.cells.columns,
        "cells": {str(c): frame.cells.iloc[:, c] for c in others},
    }


def restore(saved: dict[str, Any], schema: Schema, rows: Array) -> Frame:
    """The inverse of `record`."""
    values = dict(zip((column.name for column in schema.kept), rows.T, strict=True))
    columns = {
        c: saved["cells"][str(c)] if str(c) in saved["cells"] else _decoded(x, values[x.name])
        for c, x in enumerate(schema.columns)
    }
    cells = pd.DataFrame(columns).set_axis(saved["names"], axis=1)
    cells = cells if schema.index is None else cells.set_axis(schema.index)
    as_given = (
        cells
        if saved["ndim"] == 2
        else cells.iloc[:, 0].rename(cells.columns[0] if schema.named else None)
    )
    original = _load_type(saved, as_given)
    if foreign.library_of(original) in ("polars", "pyarrow"):  # their columns are not written again
        original = like(original, cells, saved["ndim"], range(len(columns)))
    labelled = schema.index is not None or isinstance(original, pd.DataFrame | pd.Series)
    return Frame("observed", cells, original, saved["ndim"], schema.named, labelled)
