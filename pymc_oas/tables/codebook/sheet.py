"""A codebook as the user has it: a DataFrame, which may have been through a CSV file."""

import contextlib
import difflib
import io
import math
import re
from collections.abc import Hashable, Sequence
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


def _number_text(number: float) -> str:
    short = f"{number:.12g}"
    return short if float(short) == number else repr(number)


def _row_of(entry: Entry, clock: Clock | None) -> dict[str, object]:
    spikes = [_number_text(x) + (f" {_MISSING}" if x in entry.codes else "") for x in entry.spikes]
    row: dict[str, object] = {"kind": entry.kind, "resolution": entry.resolution or np.nan}
    for side, field in SIDES.items():
        bound = entry.bound(side)
        if bound is not None and clock:
            row[field] = str(clock.times(np.array([bound]))[0])
        else:
            row[field] = np.nan if bound is None else bound
    row["spikes"] = "; ".join(spikes) or np.nan
    row["follows"] = entry.follows or np.nan
    row["why"] = entry.why or np.nan
    return row


def as_sheet(entries: Sequence[Entry], columns: Sequence[Column]) -> pd.DataFrame:
    """Return the codebook of these columns, with NaN for what does not apply."""
    rows = [_row_of(entry, column.clock) for entry, column in zip(entries, columns, strict=True)]
    names = pd.Index([column.name for column in columns], name="column", tupleize_cols=False)
    # As objects, these take whatever the user writes into them.
    return pd.DataFrame(rows, names).astype({"spikes": object, "follows": object})


def check_sheet(sheet: Any) -> pd.DataFrame:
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
    for own in (str(x) for x in sheet.columns if x not in FIELDS):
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
    """Return the position of each column's row."""
    labels = [str(label) for label in sheet.index]
    names = [str(name) for name in frame.names]
    if sorted(labels) != sorted(names):
        saved_names = _names_after_csv(frame.names)
        if sorted(labels) == sorted(set(saved_names)):
            names = saved_names
    if not set(labels) & set(names):
        raise ValueError(
            f"The index of `codebook` is {sheet.index[:5].tolist()}, and has none of the table's "
            f"columns, such as {frame.names[:5]}. Save a codebook with its index, read it with "
            "`index_col=0`, and pass the table with its names."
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
    if isinstance(cell, str):
        return not cell.strip()
    return not len(cell) if pd.api.types.is_list_like(cell) else bool(pd.isna(cell))


def read_value(cell: Any, clock: Clock | None) -> float:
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
        shown = repr(self._cells[field]) if field in self._cells else "empty"
        if re.fullmatch(r"'-?\d+,\d+'", shown):
            problem = 'which has a decimal comma. Read the file with `decimal=","`'
        return CellError(self._name, field, f"is {shown}, {problem}")

    def kind(self) -> str:
        kind = str(self._cells.get("kind", "")).strip()
        if kind not in KINDS:
            near = difflib.get_close_matches(kind.lower(), KINDS, 1)
            remedy = f"Is it {near[0]!r}? " if near else ""
            raise self._error("kind", f"which is no kind. {remedy}Use one of {list(KINDS)}")
        return kind

    def check_unused(self, field: str) -> None:
        """A number that is read as a label may keep these cells, so that one edit will do."""
        if field in self._cells and not (is_numeric(self._values) or self._clock):
            raise self._error(field, "but the column holds no numbers. Set it to None")
        if _MISSING in str(self._cells.get(field)).lower():
            raise self._error(field, "but only a numeric kind has such codes. Make those cells NaN")

    def resolution(self) -> float:
        with contextlib.suppress(TypeError, ValueError):
            if 0 <= (width := float(self._cells.get("resolution", 0))) < math.inf:
                return width
        raise self._error("resolution", "which is no width. Give one above 0, or set it to None")

    def bound(self, field: str) -> float | None:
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
        cell = self._cells.get(field, "")
        # A CSV file gives the name 2 back as 2.0.
        return f"{cell:g}" if isinstance(cell, float) else str(cell).strip()


def _entry_of(row: _RowReader, faults: Faults) -> Entry | None:
    """Return the entry less any cell at fault, or None if that is its kind."""
    kind = None
    with faults.noting():
        kind = row.kind()
    if kind == "ignore":
        return Entry(kind, why=row.text("why"))
    read: dict[str, Any] = {"follows": row.text("follows"), "why": row.text("why")}
    for field in _ONLY_FOR_NUMBERS:
        with faults.noting():
            if kind is not None and kind not in NUMERIC_KINDS:
                row.check_unused(field)
            elif field == "resolution":
                read[field] = row.resolution()
            elif field == "spikes":
                spikes = row.spikes()
                read["spikes"] = tuple(sorted(spikes))
                read["codes"] = tuple(x for x in sorted(spikes) if spikes[x])
            else:
                read[field] = row.bound(field)
    return None if kind is None else Entry(kind, **read)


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
