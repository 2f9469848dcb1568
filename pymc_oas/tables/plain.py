"""Labels, cells and dtypes as JSON, and back.

What JSON lacks is written as `{"$": tag, "value": ...}`. An object of any other type becomes text.
"""

import datetime as dt
import json
import math
import re
from collections.abc import Callable
from decimal import Decimal
from types import UnionType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from dateutil import tz
from pandas.api.extensions import ExtensionDtype

Dtype: TypeAlias = np.dtype[Any] | ExtensionDtype


def read_zone(text: str) -> dt.tzinfo:
    """Return the time zone that prints so, or else UTC, which keeps the instants."""
    if seconds := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)", text):
        return tz.tzoffset(None, int(seconds[1]))
    if minutes := re.fullmatch(r"pytz.FixedOffset\((-?\d+)\)", text):
        return dt.timezone(dt.timedelta(minutes=int(minutes[1])))
    try:
        name = re.sub(r"tzfile\('(.*zoneinfo/)?(.*)'\)", r"dateutil/\2", text)
        return pd.DatetimeTZDtype(tz=name).tz
    except (KeyError, TypeError, ValueError):
        return dt.UTC


def _is_time(dtype: Dtype) -> bool:
    """Return whether a dtype holds dates or durations as plain 64-bit integers."""
    return dtype.kind in "mM" and not isinstance(dtype, pd.ArrowDtype | pd.SparseDtype)


def _dump_cells(cells: pd.Series | pd.Index) -> list[object]:
    """Return the cells' dtype, and a list of their values: codes for labels, integers for times."""
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return [cells.dtype, cells.array.codes.tolist()]
    if _is_time(cells.dtype):
        return [cells.dtype, cells.array.asi8.tolist()]
    return [cells.dtype, cells.tolist()]


def _load_cells(dtype: Dtype, values: list[object]) -> pd.Series:
    """Return a column of this dtype, from the values that `_dump_cells` wrote."""
    if isinstance(dtype, pd.CategoricalDtype):
        return pd.Series(pd.Categorical.from_codes(values, dtype=dtype))
    if isinstance(dtype, pd.DatetimeTZDtype):
        return _load_cells(dtype.base, values).dt.tz_localize("UTC").dt.tz_convert(dtype.tz)
    if isinstance(dtype, np.dtype) and _is_time(dtype):
        return pd.Series(np.array(values, np.int64).view(dtype))
    return pd.Series(values, dtype=object).astype(dtype)


def _restored_index(name: object, dtype: Dtype, values: list[object]) -> pd.Index:
    return pd.Index(_load_cells(dtype, values), dtype=dtype, name=name, tupleize_cols=False)


def _load_datetime(text: str, zone: dt.tzinfo | None) -> pd.Timestamp:
    time = pd.Timestamp(text)
    return time.tz_convert(zone) if zone else time


def _dump_text_type(dtype: pd.StringDtype) -> list[object]:
    """Return the dtype's arguments, less a default `na_value`, which older pandas lacks."""
    if dtype.na_value is pd.NA:
        return [dtype.storage]
    return [dtype.storage, dtype.na_value]


def _dump_arrow_type(dtype: pd.ArrowDtype) -> list[bytes]:
    import pyarrow as pa

    return [pa.schema([("", dtype.pyarrow_dtype)]).serialize().to_pybytes()]


def _load_arrow_type(schema: bytes) -> Dtype:
    import pyarrow as pa

    return pd.ArrowDtype(pa.ipc.read_schema(pa.py_buffer(schema)).types[0])


def _or_object(load: Callable[..., Dtype]) -> Callable[..., Dtype]:
    """Return a function that loads a dtype, and gives `object` for one that this process lacks.

    Pandas may be older here than where the dtype was written, or Arrow may not be installed.
    """

    def guarded(*arguments: object) -> Dtype:
        try:
            return load(*arguments)
        except (ImportError, TypeError):
            return np.dtype(object)

    return guarded


class _Codec(NamedTuple):
    """How the objects of one type go to JSON and back."""

    kind: type | UnionType
    to_parts: Callable[[Any], list[Any]]
    from_parts: Callable[..., object]


# By tag. A subclass comes before its base.
_CODECS = {
    "float": _Codec(float, lambda x: [str(x)], float),
    "NA": _Codec(type(pd.NA), lambda x: [], lambda: pd.NA),
    "NaT": _Codec(type(pd.NaT), lambda x: [], lambda: pd.NaT),
    "tuple": _Codec(tuple, list, lambda *x: x),
    "set": _Codec(set, list, lambda *x: set(x)),
    "dict": _Codec(dict, lambda x: [list(pair) for pair in x.items()], lambda *x: dict(x)),
    "complex": _Codec(complex, lambda x: [x.real, x.imag], complex),
    "decimal": _Codec(Decimal, lambda x: [str(x)], Decimal),
    "bytes": _Codec(bytes, lambda x: [x.hex()], bytes.fromhex),
    "zone": _Codec(dt.tzinfo, lambda x: [str(x)], read_zone),
    "datetime": _Codec(dt.datetime, lambda x: [x.isoformat(), x.tzinfo], _load_datetime),
    "date": _Codec(dt.date, lambda x: [x.isoformat()], dt.date.fromisoformat),
    "time": _Codec(dt.time, lambda x: [x.isoformat()], dt.time.fromisoformat),
    "duration": _Codec(pd.Timedelta, lambda x: [str(x)], pd.Timedelta),
    "timedelta": _Codec(dt.timedelta, lambda x: [x.days, x.seconds, x.microseconds], dt.timedelta),
    "period": _Codec(
        pd.Period, lambda x: [x.ordinal, x.freqstr], lambda n, f: pd.Period(None, f, n)
    ),
    "interval": _Codec(pd.Interval, lambda x: [x.left, x.right, x.closed], pd.Interval),
    "array": _Codec(np.ndarray, lambda x: [x.tolist(), x.dtype], np.array),
    "cells": _Codec(pd.Series, _dump_cells, _load_cells),
    "range": _Codec(
        pd.RangeIndex,
        lambda x: [x.start, x.stop, x.step, x.name],
        lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    ),
    "levels": _Codec(
        pd.MultiIndex,
        lambda x: [x.get_level_values(i) for i in range(x.nlevels)],
        lambda *levels: pd.MultiIndex.from_arrays(levels),
    ),
    "index": _Codec(pd.Index, lambda x: [x.name, *_dump_cells(x)], _restored_index),
    "categorical dtype": _Codec(
        pd.CategoricalDtype,
        lambda x: [x.categories, x.ordered],
        pd.CategoricalDtype,
    ),
    "zoned dtype": _Codec(pd.DatetimeTZDtype, lambda x: [x.unit, x.tz], pd.DatetimeTZDtype),
    "sparse dtype": _Codec(pd.SparseDtype, lambda x: [x.subtype, x.fill_value], pd.SparseDtype),
    "text dtype": _Codec(pd.StringDtype, _dump_text_type, _or_object(pd.StringDtype)),
    "arrow dtype": _Codec(pd.ArrowDtype, _dump_arrow_type, _or_object(_load_arrow_type)),
    "dtype": _Codec(
        np.dtype | ExtensionDtype, lambda x: [str(x)], _or_object(pd.api.types.pandas_dtype)
    ),
}


def plain(value: object) -> object:
    """Return the value in the types of JSON alone."""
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
    for tag, codec in _CODECS.items():
        if isinstance(value, codec.kind):
            return {"$": tag, "value": plain(codec.to_parts(value))}
    return str(value)


def to_json(value: object) -> str:
    """Return the value as strict JSON, in ASCII."""
    return json.dumps(plain(value), allow_nan=False)


def _untagged(record: dict[str, Any]) -> object:
    """Return the object that a tagged record stands for, and any other record as it is."""
    if "$" not in record:
        return record
    return _CODECS[record["$"]].from_parts(*record["value"])


def from_json(text: str) -> Any:
    """Return the value that `to_json` wrote. It runs no code that the text names."""
    return json.loads(text, object_hook=_untagged)
