"""Labels, cells and dtypes as JSON, and back.

What JSON lacks is written as `{"$": tag, "value": ...}`. An object of any other type becomes text.
"""

import datetime as dt
import json
import math
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from dateutil import tz
from pandas.api.extensions import ExtensionDtype

Dtype: TypeAlias = np.dtype[Any] | ExtensionDtype


def read_zone(text: str) -> dt.tzinfo:
    """The time zone that prints so. UTC if there is none, which keeps the instants."""
    if seconds := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)", text):
        return tz.tzoffset(None, int(seconds[1]))
    if minutes := re.fullmatch(r"pytz.FixedOffset\((-?\d+)\)", text):
        return dt.timezone(dt.timedelta(minutes=int(minutes[1])))
    try:
        return pd.DatetimeTZDtype(
            tz=re.sub(r"tzfile\('(.*zoneinfo/)?(.*)'\)", r"dateutil/\2", text)
        ).tz
    except (KeyError, TypeError, ValueError):
        return dt.UTC


def _is_time(dtype: Dtype) -> bool:
    return dtype.kind in "mM" and not isinstance(dtype, pd.ArrowDtype | pd.SparseDtype)


def _dump_cells(cells: pd.Series | pd.Index) -> list[object]:
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return [cells.dtype, cells.array.codes.tolist()]
    return [cells.dtype, (cells.array.asi8 if _is_time(cells.dtype) else cells).tolist()]


def _load_cells(dtype: Dtype, values: list[object]) -> pd.Series:
    if isinstance(dtype, pd.CategoricalDtype):
        return pd.Series(pd.Categorical.from_codes(values, dtype=dtype))
    if isinstance(dtype, pd.DatetimeTZDtype):
        return _load_cells(dtype.base, values).dt.tz_localize("UTC").dt.tz_convert(dtype.tz)
    if isinstance(dtype, np.dtype) and _is_time(dtype):
        return pd.Series(np.array(values, np.int64).view(dtype))
    return pd.Series(values, dtype=object).astype(dtype)


def _restored_index(name: object, dtype: Dtype, values: list[object]) -> pd.Index:
    return pd.Index(_load_cells(dtype, values), dtype=dtype, name=name, tupleize_cols=False)


def _dump_arrow_type(dtype: pd.ArrowDtype) -> list[bytes]:
    import pyarrow as pa

    return [pa.schema([("", dtype.pyarrow_dtype)]).serialize().to_pybytes()]


def _load_arrow_type(schema: bytes) -> Dtype:
    import pyarrow as pa

    return pd.ArrowDtype(pa.ipc.read_schema(pa.py_buffer(schema)).types[0])


def _or_object(load: Callable[..., Dtype]) -> Callable[..., Dtype]:
    """For a dtype that this process may lack: pandas is older here, or Arrow is not installed."""

    def guarded(*arguments: object) -> Dtype:
        try:
            return load(*arguments)
        except (ImportError, TypeError):
            return np.dtype(object)

    return guarded


# By tag: the type, its parts, and how to put those together. A subclass comes before its base.
_TAGS: dict[str, tuple[Any, Callable[[Any], list[Any]], Callable[..., object]]] = {
    "float": (float, lambda x: [str(x)], float),
    "NA": (type(pd.NA), lambda x: [], lambda: pd.NA),
    "NaT": (type(pd.NaT), lambda x: [], lambda: pd.NaT),
    "tuple": (tuple, list, lambda *x: x),
    "set": (set, list, lambda *x: set(x)),
    "dict": (dict, lambda x: [list(pair) for pair in x.items()], lambda *x: dict(x)),
    "complex": (complex, lambda x: [x.real, x.imag], complex),
    "decimal": (Decimal, lambda x: [str(x)], Decimal),
    "bytes": (bytes, lambda x: [x.hex()], bytes.fromhex),
    "zone": (dt.tzinfo, lambda x: [str(x)], read_zone),
    "datetime": (
        dt.datetime,
        lambda x: [x.isoformat(), x.tzinfo],
        lambda text, zone: pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text),
    ),
    "date": (dt.date, lambda x: [x.isoformat()], dt.date.fromisoformat),
    "time": (dt.time, lambda x: [x.isoformat()], dt.time.fromisoformat),
    "duration": (pd.Timedelta, lambda x: [str(x)], pd.Timedelta),
    "timedelta": (dt.timedelta, lambda x: [x.days, x.seconds, x.microseconds], dt.timedelta),
    "period": (pd.Period, lambda x: [x.ordinal, x.freqstr], lambda n, f: pd.Period(None, f, n)),
    "interval": (pd.Interval, lambda x: [x.left, x.right, x.closed], pd.Interval),
    "array": (np.ndarray, lambda x: [x.tolist(), x.dtype], np.array),
    "cells": (pd.Series, _dump_cells, _load_cells),
    "range": (
        pd.RangeIndex,
        lambda x: [x.start, x.stop, x.step, x.name],
        lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    ),
    "levels": (
        pd.MultiIndex,
        lambda x: [x.get_level_values(i) for i in range(x.nlevels)],
        lambda *levels: pd.MultiIndex.from_arrays(levels),
    ),
    "index": (pd.Index, lambda x: [x.name, *_dump_cells(x)], _restored_index),
    "categorical dtype": (
        pd.CategoricalDtype,
        lambda x: [x.categories, x.ordered],
        pd.CategoricalDtype,
    ),
    "zoned dtype": (pd.DatetimeTZDtype, lambda x: [x.unit, x.tz], pd.DatetimeTZDtype),
    "sparse dtype": (pd.SparseDtype, lambda x: [x.subtype, x.fill_value], pd.SparseDtype),
    "text dtype": (
        pd.StringDtype,
        lambda x: [x.storage] + [x.na_value] * (x.na_value is not pd.NA),
        _or_object(pd.StringDtype),
    ),
    "arrow dtype": (pd.ArrowDtype, _dump_arrow_type, _or_object(_load_arrow_type)),
    "dtype": (np.dtype | ExtensionDtype, lambda x: [str(x)], _or_object(pd.api.types.pandas_dtype)),
}


def plain(value: Any) -> object:
    """In the types of JSON alone."""
    if isinstance(value, np.generic):
        value = pd.Series([value])[0] if value.dtype.kind in "mM" else value.item()
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    if isinstance(value, list):
        return [plain(entry) for entry in value]
    if isinstance(value, dict) and all(isinstance(key, str) and key != "$" for key in value):
        return {key: plain(entry) for key, entry in value.items()}
    for tag, (kind, parts, _) in _TAGS.items():
        if isinstance(value, kind):
            return {"$": tag, "value": plain(parts(value))}
    return str(value)


def to_json(value: object) -> str:
    """Strict JSON, in ASCII."""
    return json.dumps(plain(value), allow_nan=False)


def from_json(text: str) -> Any:
    """The inverse of `to_json`. It runs no code that the text names."""
    return json.loads(text, object_hook=lambda x: _TAGS[x["$"]][2](*x["value"]) if "$" in x else x)
