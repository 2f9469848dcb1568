"""The labels of rows, columns and categories: storing, ordering and matching them."""

import datetime
import numbers
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_oas._types import Array
from pymc_oas.inputs.parameters import warn
from pymc_oas.tables.plain import read_zone


def name_rows(bad: Array) -> str:
    """The positions of the rows that have a true entry, for a message."""
    rows = np.flatnonzero(bad.reshape(len(bad), -1).any(axis=1))
    more = f" and {len(rows) - 10} more" if len(rows) > 10 else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:10]))}{more} (counting from 0)"


def storable(labels: Sequence[Hashable] | pd.Index) -> Array:
    """Labels in a form that netCDF can hold: numbers, dates or strings."""
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels, tupleize_cols=False)
    values = np.asarray(index.to_flat_index().infer_objects())
    return values if values.dtype.kind in "iufM" else np.array([str(label) for label in values])


def is_default(index: pd.Index) -> bool:
    """Whether these labels are 0, 1, 2, ..."""
    return bool(index.dtype.kind == "i" and index.equals(pd.RangeIndex(len(index))))


def positions_of(wanted: pd.Index, labels: pd.Index) -> Array | None:
    """Where each wanted row stands among the labels. None unless each stands there just once."""
    if wanted.equals(labels):
        return np.arange(len(labels))
    # A trace may hold either side in its storable form.
    for own, theirs in ((wanted, labels), (pd.Index(storable(wanted)), pd.Index(storable(labels)))):
        if own.equals(theirs):
            return np.arange(len(labels))
        if own.nlevels == theirs.nlevels and own.is_unique and theirs.is_unique:
            positions = theirs.get_indexer(own)
            if positions.min() >= 0:
                return np.asarray(positions)
    return None


def in_order(labels: Iterable[Hashable]) -> list[Hashable]:
    """Numbers first, then text."""
    return sorted(labels, key=lambda x: (0, x) if isinstance(x, numbers.Real) else (1, str(x)))


def warn_of_twins(name: Hashable, labels: Sequence[Hashable]) -> None:
    """Labels that look alike are more often slips than categories."""
    spellings: dict[str, list[str]] = {}
    for label in labels:
        if isinstance(label, str):
            text = unicodedata.normalize("NFKC", label).casefold()
            shown = (x for x in text if not x.isspace() and unicodedata.category(x) != "Cf")
            spellings.setdefault("".join(shown).rstrip(".\u3002") or text, []).append(label)
    if twins := [group for group in spellings.values() if len(group) > 1]:
        warn(
            f"The column {name!r} has the categories {', '.join(map(str, twins[:5]))}, which "
            "differ only in case, spaces, Unicode form or a final full stop. If they are the same, "
            'use `.str.normalize("NFKC").str.strip(" .").str.lower()`.'
        )


def _decode_level(level: dict[str, Any]) -> pd.Index:
    kind = level["kind"]
    values = level.get("values", [])
    if kind == "interval":
        return pd.IntervalIndex.from_arrays(*map(_decode_level, level["ends"]), level["closed"])
    if kind == "period":
        return pd.PeriodIndex.from_ordinals(values, freq=level["freq"])
    if kind == "time":
        times = pd.Index(np.array(values).view(level["dtype"]))
        zone = level["zone"] and read_zone(level["zone"])
        return times.tz_localize("UTC").tz_convert(zone) if zone else times
    return pd.Index([datetime.date.fromisoformat(x) for x in values] if kind == "date" else values)


def index_of_format_2(record: dict[str, Any]) -> pd.Index:
    """The row labels of such a trace."""
    levels = [_decode_level(level) for level in record["levels"]]
    return pd.MultiIndex.from_arrays(levels, names=record["names"]) if levels[1:] else levels[0]
