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

_MOST_ROWS_NAMED = 10  # in a message
_MOST_TWINS_NAMED = 5  # sets of labels, in a warning


def name_rows(bad: Array) -> str:
    """Return words that list the rows with a true entry, by position, for a message."""
    rows = np.flatnonzero(bad.reshape(len(bad), -1).any(axis=1))
    noun = "rows" if len(rows) > 1 else "row"
    listed = ", ".join(map(str, rows[:_MOST_ROWS_NAMED]))
    if len(rows) > _MOST_ROWS_NAMED:
        listed += f" and {len(rows) - _MOST_ROWS_NAMED} more"
    return f"{noun} {listed} (counting from 0)"


def storable(labels: Sequence[Hashable] | pd.Index) -> Array:
    """Return labels in a form that netCDF can hold: numbers, dates or strings."""
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels, tupleize_cols=False)
    values = np.asarray(index.to_flat_index().infer_objects())
    return values if values.dtype.kind in "iufM" else np.array([str(label) for label in values])


def is_default(index: pd.Index) -> bool:
    """Return whether these labels are 0, 1, 2, ..."""
    return bool(index.dtype.kind == "i" and index.equals(pd.RangeIndex(len(index))))


def positions_of(wanted: pd.Index, labels: pd.Index) -> Array | None:
    """Return where each wanted row stands among the labels, or None unless each does just once."""
    if wanted.equals(labels):
        return np.arange(len(labels))
    # A trace may hold either side in its storable form.
    as_stored = pd.Index(storable(wanted)), pd.Index(storable(labels))
    for own, theirs in ((wanted, labels), as_stored):
        if own.equals(theirs):
            return np.arange(len(labels))
        if own.nlevels == theirs.nlevels and own.is_unique and theirs.is_unique:
            positions = theirs.get_indexer(own)
            if positions.min() >= 0:
                return np.asarray(positions)
    return None


def in_order(labels: Iterable[Hashable]) -> list[Hashable]:
    """Return the labels sorted: the numbers first, and then the others by their text."""
    return sorted(labels, key=lambda x: (0, x) if isinstance(x, numbers.Real) else (1, str(x)))


def _bare_spelling(label: str) -> str:
    """Return a label without case, spaces, invisible characters or a final full stop."""
    text = unicodedata.normalize("NFKC", label).casefold()
    visible = "".join(x for x in text if not x.isspace() and unicodedata.category(x) != "Cf")
    return visible.rstrip(".\u3002") or text


def warn_of_twins(name: Hashable, labels: Sequence[Hashable]) -> None:
    """Warn of labels in a column that look alike, as they are more often slips than categories."""
    by_spelling: dict[str, list[str]] = {}
    for label in labels:
        if isinstance(label, str):
            by_spelling.setdefault(_bare_spelling(label), []).append(label)
    if twins := [group for group in by_spelling.values() if len(group) > 1]:
        listed = ", ".join(map(str, twins[:_MOST_TWINS_NAMED]))
        warn(
            f"The column {name!r} has the categories {listed}, which "
            "differ only in case, spaces, Unicode form or a final full stop. If they are the same, "
            'use `.str.normalize("NFKC").str.strip(" .").str.lower()`.'
        )


def _decode_level(level: dict[str, Any]) -> pd.Index:
    """Return one level of the row labels, from its record in a trace of format 2."""
    kind = level["kind"]
    values = level.get("values", [])
    if kind == "interval":
        return pd.IntervalIndex.from_arrays(*map(_decode_level, level["ends"]), level["closed"])
    if kind == "period":
        return pd.PeriodIndex.from_ordinals(values, freq=level["freq"])
    if kind == "time":
        times = pd.Index(np.array(values).view(level["dtype"]))
        if not level["zone"]:
            return times
        return times.tz_localize("UTC").tz_convert(read_zone(level["zone"]))
    if kind == "date":
        return pd.Index([datetime.date.fromisoformat(x) for x in values])
    return pd.Index(values)


def index_of_format_2(record: dict[str, Any]) -> pd.Index:
    """Return the row labels, from their record in a trace of format 2."""
    levels = [_decode_level(level) for level in record["levels"]]
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=record["names"])
    return levels[0]
