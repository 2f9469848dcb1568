"""Row labels that netCDF cannot hold, written as JSON so that they can be had back."""

import datetime
import json
from typing import Any

import numpy as np
import pandas as pd

from pymc_oas.inputs.data import Array, storable


def _encode_level(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.CategoricalIndex):
        return _encode_level(pd.Index(index.to_list()))
    if isinstance(index, pd.IntervalIndex):
        ends = [_encode_level(index.left), _encode_level(index.right)]
        return {"kind": "interval", "ends": ends, "closed": index.closed}
    if isinstance(index, pd.PeriodIndex):
        return {"kind": "period", "values": index.asi8.tolist(), "freq": index.freqstr}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        zone = getattr(index, "tz", None)
        numbers = {"values": index.asi8.tolist(), "dtype": str(index.values.dtype)}
        return {"kind": "time", "zone": zone and str(zone), **numbers}
    if index.inferred_type == "date":
        return {"kind": "date", "values": [str(day) for day in index]}
    return {"kind": "plain", "values": index.tolist()}


def _decode_level(level: dict[str, Any]) -> pd.Index:
    kind, values = level["kind"], level.get("values", [])
    if kind == "interval":
        return pd.IntervalIndex.from_arrays(*map(_decode_level, level["ends"]), level["closed"])
    if kind == "period":
        return pd.PeriodIndex.from_ordinals(values, freq=level["freq"])
    if kind == "time":
        times = pd.Index(np.array(values).view(level["dtype"]))
        return times.tz_localize("UTC").tz_convert(level["zone"]) if level["zone"] else times
    return pd.Index([datetime.date.fromisoformat(x) for x in values] if kind == "date" else values)


def encode_index(index: pd.Index | None) -> str | None:
    """None if the trace's own labels will do."""
    if index is None or index.dtype.kind in "iuf" or index.inferred_type == "string":
        return None
    if isinstance(index.dtype, np.dtype) and index.dtype.kind == "M":
        return None
    levels = [_encode_level(index.get_level_values(i)) for i in range(index.nlevels)]
    return json.dumps({"names": list(index.names), "levels": levels}, default=str)


def original_labels(encoded: str, stored: Array) -> pd.Index | None:
    """The labels that these stand for in a trace. None if they do not all come from the index."""
    record = json.loads(encoded)
    levels = [_decode_level(level) for level in record["levels"]]
    index = pd.MultiIndex.from_arrays(levels, names=record["names"]) if levels[1:] else levels[0]
    texts = pd.Index(storable(index))
    if texts.equals(pd.Index(stored)):
        return index
    positions = texts.get_indexer(stored) if texts.is_unique else np.full(1, -1)
    return index[positions] if positions.min() >= 0 else None
