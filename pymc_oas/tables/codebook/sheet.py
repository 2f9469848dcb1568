"""A codebook as the user has it: a DataFrame, which may have been through a CSV file."""

import contextlib
import difflib
import io
import math
import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_oas.tables.codebook.faults import CellError, Faults
from pymc_oas.tables.columns import Column
from pymc_oas.tables.entries import KINDS, NUMERIC_KINDS, OF_UNITS, SIDES, Entry
from pymc_oas.tables.frames import Frame, is_numeric, read_frame
from pymc_oas.tables.times import Clock

FIELDS = ("kind", "resolution", "lower", "upper", "spikes", "follows", "why")
_ONLY_FOR_NUMBERS = ("resolution", "lower", "upper", "spikes")
_NEARLY_THE_SAME = 0.8  # by difflib, from which a column of the user's own is rather a slip
_MISSING = "(missing)"  # after a spike that is a code for a missing value
_MOST_NAMED = 5  # columns, in a message


def _number_text(number: float) -> str:
    """Return a short text that reads back as exactly this number."""
    short = f"{number:.12g}"
    return short if float(short) == number else repr(number)


def _bound_cell(bound: float | None, clock: Clock | None) -> float | str:
    """Return a bound as its cell has it: a number, the text of a time, or NaN for none."""
    if bound is None:
        return np.nan
    return str(clock.times(np.array([bound]))[0]) if clock else bound


def _row_of(entry: Entry, clock: Clock | None) -> dict[str, object]:
    """Return an entry's cells by field, with NaN for what does not apply."""
    spikes = []
    for spike in entry.spikes:
        text = _number_text(spike)
        spikes.append(f"{text} {_MISSING}" if spike in entry.codes else text)
    return {
        "kind": entry.kind,
        "resolution": entry.resolution or np.nan,
        "lower": _bound_cell(entry.lower, clock),
        "upper": _bound_cell(entry.upper, clock),
        "spikes": "; ".join(spikes) or np.nan,
        "follows": entry.follows or np.nan,
        "why": entry.why or np.nan,
    }


def as_sheet(entries: Sequence[Entry], columns: Sequence[Column]) -> pd.DataFrame:
    """Return the codebook of these columns, with NaN for what does not apply."""
    rows = [_row_of(entry, column.clock) for entry, column in zip(entries, columns, strict=True)]
    names = pd.Index([column.name for column in columns], name="column", tupleize_cols=False)
    # As objects, these take whatever the user writes into them.
    return pd.DataFrame(rows, names).astype({"spikes": object, "follows": object})


def check_sheet(sheet: object) -> pd.DataFrame:
    """Return a copy of the argument `codebook`, if it has the form of one."""
    if not isinstance(sheet, pd.DataFrame):
        raise TypeError(
            f"`codebook` must be a DataFrame, as oas.codebook(table) gives, not "
            f"{type(sheet).__name__}. Read a saved one with pd.read_csv(path, index_col=0)."
        )
    lacking = [field for field in FIELDS if field != "why" and field not in sheet.columns]
    if lacking or not sheet.columns.is_unique:
        raise ValueError(
            f"`codebook` must have each of the columns {list(FIELDS)} once, but has "
            f"{sheet.columns.tolist()}. Start from oas.codebook(table), and read a saved one with "
            "pd.read_csv(path, index_col=0)."
        )
    users_own = [str(name) for name in sheet.columns if name not in FIELDS]
    for own in users_own:
        if near := difflib.get_close_matches(own.strip().lower(), FIELDS, 1, _NEARLY_THE_SAME):
            raise ValueError(
                f"`codebook` has a column {own!r}, which would not be read. If you meant "
                f"{near[0]!r}, move its cells there. Else rename it."
            )
    return sheet.copy()


def _names_after_csv(names: Sequence[Hashable]) -> list[str]:
    """Return what these become as the index of a CSV file, where "01" is read as 1."""
    index = pd.Index(names, tupleize_cols=False)
    saved = pd.Series(0, index).to_csv()
    return [str(name) for name in pd.read_csv(io.StringIO(saved), index_col=0).index]


def _rows_by_column(sheet: pd.DataFrame, frame: Frame, faults: Faults) -> dict[int, int]:
    """Return the position of each column's row in the sheet. Note rows too many or too few."""
    labels = [str(label) for label in sheet.index]
    names = [str(name) for name in frame.names]
    if sorted(labels) != sorted(names):
        saved_names = _names_after_csv(frame.names)
        if sorted(labels) == sorted(set(saved_names)):
            names = saved_names
    if not set(labels) & set(names):
        raise ValueError(
            f"The index of `codebook` is {sheet.index[:_MOST_NAMED].tolist()}, and has none of the "
            f"table's columns, such as {frame.names[:_MOST_NAMED]}. Save a codebook with its "
            "index, read it with `index_col=0`, and pass the table with its names."
        )
    for label in dict.fromkeys(labels):
        if label not in names:
            problem = f"`codebook` has a row {label!r}, but the table has no such column"
            faults.add(ValueError(f"{problem}. Drop the row, or mend its name."))
        elif labels.count(label) > 1:
            faults.add(ValueError(f"`codebook` has several rows for {label!r}. Keep one."))
    for c, name in enumerate(names):
        if name not in labels and c != frame.units_column:
            problem = f"`codebook` has no row for the column {name!r}"
            faults.add(ValueError(f'{problem}. Add one, with the kind "ignore" to leave it out.'))
    return {c: labels.index(name) for c, name in enumerate(names) if name in labels}


def _is_empty(cell: Any) -> bool:
    """Return whether a cell is NaN, None, blank text or an empty list."""
    if isinstance(cell, str):
        return not cell.strip()
    return not len(cell) if pd.api.types.is_list_like(cell) else bool(pd.isna(cell))


def read_value(cell: object, clock: Clock | None) -> float:
    """Return a number, or the days of a date. Raise a TypeError or a ValueError for all else."""
    if isinstance(cell, str):
        with contextlib.suppress(ValueError):
            return float(cell)
    frame = read_frame("bounds", pd.Series([cell], dtype=object))
    return float(Column(0, clock=clock).encode(frame, 0, infinite=True)[0])


class _RowReader:
    """Reads the cells of one column's row. Each method raises an error that names its cell."""

    def __init__(self, frame: Frame, c: int, cells: dict[str, Any]) -> None:
        self._name = frame.names[c]
        self._values = frame.column(c)
        self._clock = Clock.of(self._values)
        self._cells = {field: cell for field, cell in cells.items() if not _is_empty(cell)}

    def _error(self, field: str, problem: str) -> CellError:
        """Return the error for a cell. `problem` goes on from "is <its value>,"."""
        shown = repr(self._cells[field]) if field in self._cells else "empty"
        if re.fullmatch(r"'-?\d+,\d+'", shown):
            problem = 'which has a decimal comma. Read the file with `decimal=","`'
        return CellError(self._name, field, f"is {shown}, {problem}")

    def kind(self) -> str:
        """Return the kind, which is one of KINDS."""
        kind = str(self._cells.get("kind", "")).strip()
        if kind not in KINDS:
            near = difflib.get_close_matches(kind.lower(), KINDS, 1)
            remedy = f"Is it {near[0]!r}? " if near else ""
            raise self._error("kind", f"which is no kind. {remedy}Use one of {list(KINDS)}")
        return kind

    def check_unused(self, field: str) -> None:
        """Refuse a cell that is only for numbers, in a column that is read as labels.

        Numbers that are read as labels may keep such cells, so that one edit will do.
        """
        if field in self._cells and not (is_numeric(self._values) or self._clock):
            raise self._error(field, "but the column holds no numbers. Set it to None")
        if _MISSING in str(self._cells.get(field)).lower():
            raise self._error(field, "but only a numeric kind has such codes. Make those cells NaN")

    def resolution(self) -> float:
        """Return the width that the values are rounded to, or 0 for an empty cell."""
        with contextlib.suppress(TypeError, ValueError):
            width = float(self._cells.get("resolution", 0))
            if 0 <= width < math.inf:
                return width
        raise self._error("resolution", "which is no width. Give one above 0, or set it to None")

    def bound(self, field: str) -> float | None:
        """Return the bound in this field, or None if it is empty or infinite."""
        if field not in self._cells:
            return None
        try:
            value = read_value(self._cells[field], self._clock)
        except (TypeError, ValueError):
            problem = "which is no value of that column. Give one, or set it to None"
            raise self._error(field, problem) from None
        return value if math.isfinite(value) else None

    def spikes(self) -> dict[float, bool]:
        """Return each spike, with whether it is a code for a missing value."""
        cell = self._cells.get("spikes", ())
        items = cell if pd.api.types.is_list_like(cell) else re.split(r";|, ", str(cell))
        texts = [str(item).strip().lower() for item in items]
        with contextlib.suppress(ValueError):
            spikes = {float(text.removesuffix(_MISSING)): text.endswith(_MISSING) for text in texts}
            if all(map(math.isfinite, spikes)):
                return spikes
        remedy = f'List them as in "0; 40; -999 {_MISSING}", or set it to None'
        raise self._error("spikes", f"which is no list of numbers. {remedy}")

    def text(self, field: str) -> str:
        """Return a cell as text, which is "" for an empty one."""
        cell = self._cells.get(field, "")
        # A CSV file gives the name 2 back as 2.0.
        return f"{cell:g}" if isinstance(cell, float) else str(cell).strip()


def _with_numeric_cells(entry: Entry, row: _RowReader, faults: Faults) -> Entry:
    """Return the entry with the row's resolution, bounds and spikes, less any that is at fault."""
    with faults.noting():
        entry = replace(entry, resolution=row.resolution())
    for side, field in SIDES.items():
        with faults.noting():
            entry = entry.with_bound(side, row.bound(field))
    with faults.noting():
        is_code = row.spikes()
        spikes = tuple(sorted(is_code))
        entry = replace(entry, spikes=spikes, codes=tuple(x for x in spikes if is_code[x]))
    return entry


def _entry_of(row: _RowReader, faults: Faults) -> Entry | None:
    """Return the entry less any cell at fault, or None if that is its kind."""
    kind = None
    with faults.noting():
        kind = row.kind()
    if kind is None:
        _with_numeric_cells(Entry("real"), row, faults)  # so that one error lists their faults too
        return None
    if kind == "ignore":
        return Entry(kind, why=row.text("why"))
    entry = Entry(kind, follows=row.text("follows"), why=row.text("why"))
    if kind in NUMERIC_KINDS:
        return _with_numeric_cells(entry, row, faults)
    for field in _ONLY_FOR_NUMBERS:
        with faults.noting():
            row.check_unused(field)
    return entry


def entries_in(sheet: pd.DataFrame, frame: Frame, faults: Faults) -> list[Entry | None]:
    """Return an entry for each of the table's columns, or None where `faults` says why not."""
    entries: list[Entry | None] = [None] * len(frame.names)
    rows = sheet.to_dict("records")
    for c, position in _rows_by_column(sheet, frame, faults).items():
        if c != frame.units_column:
            entries[c] = _entry_of(_RowReader(frame, c, rows[position]), faults)
    if frame.units_column is not None:
        entries[frame.units_column] = Entry("ignore", why=OF_UNITS)
    return entries
