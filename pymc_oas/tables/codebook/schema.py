"""A table's schema, from its codebook alone."""

import contextlib
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_oas._types import Array
from pymc_oas.tables.codebook import numbers
from pymc_oas.tables.codebook.faults import CellError, Faults
from pymc_oas.tables.codebook.following import Following
from pymc_oas.tables.codebook.labels import category_column, ordinal_column, with_every_sum
from pymc_oas.tables.codebook.sheet import entries_in
from pymc_oas.tables.columns import Column
from pymc_oas.tables.entries import LABELLED_KINDS, SIDES, Entry
from pymc_oas.tables.frames import Frame
from pymc_oas.tables.schema import Schema

MOST_COLUMNS = 5000
MOST_LEVELS = 25_000  # of all categories together
MOST_LINKED_LEVELS = 1000  # the same, in a table with effects or with columns that follow
UNREADABLE = "columns of `observed` cannot be read"


def check_limit(count: int, limit: int, what: str) -> None:
    """Refuse a table that is too large."""
    if count > limit:
        raise ValueError(
            f"`observed` has {count:,} {what}, and TableKernel's limit is {limit:,}. Drop or pool "
            "some, or reduce them to principal components."
        )


def _labelled_column(frame: Frame, c: int, kind: str) -> Column:
    return category_column(frame, c) if kind == "category" else ordinal_column(frame, c)


def _snapped(entry: Entry, values: Array) -> Entry:
    """Return the entry with the column's own digits in its spikes and its bounds."""
    return replace(
        entry,
        lower=None if entry.lower is None else numbers.snapped(entry.lower, values),
        upper=None if entry.upper is None else numbers.snapped(entry.upper, values),
        spikes=tuple(numbers.snapped(x, values) for x in entry.spikes),
        codes=tuple(numbers.snapped(x, values) for x in entry.codes),
    )


def _column_of(frame: Frame, c: int, entry: Entry, firm: Collection[int] = ()) -> Column:
    if entry.kind == "ignore":
        return Column.of(frame, c, entry.kind)
    if entry.kind in LABELLED_KINDS:
        return _labelled_column(frame, c, entry.kind)
    column, values = numbers.unread_numbers(frame, c)
    return numbers.numeric_column(column, values, _snapped(entry, values), firm)


def _assembled(
    frame: Frame, entries: Sequence[Entry], columns: Sequence[Column], faults: Faults
) -> Schema:
    """Return the schema of these columns, with what follows from what."""
    schema = replace(Schema.of(frame, columns, frame.ndim == 1), entries=tuple(entries))
    check_limit(len(schema.kept), MOST_COLUMNS, "columns")
    levels = sum(len(column.levels) for column in schema.kept if column.kind == "category")
    check_limit(levels, MOST_LEVELS, "categories in all")
    kept = [entry for entry in entries if entry.kind != "ignore"]
    texts = {c: entry.follows for c, entry in enumerate(kept) if entry.follows}
    if not texts:
        return schema
    check_limit(levels, MOST_LINKED_LEVELS, "categories in all beside a column that follows")
    following = Following(texts, schema.encode(frame), schema, faults)
    relations = following.relations()
    read = list(schema.kept)
    for relation in relations:
        read[relation.follower] = with_every_sum(relation, read)
    by_name = {column.name: column for column in read}
    columns = [by_name.get(column.name, column) for column in columns]
    return replace(
        schema, columns=tuple(columns), relations=relations, recodings=following.recodings()
    )


def schema_of_entries(
    frame: Frame, entries: Sequence[Entry], firm: Mapping[int, Collection[int]]
) -> Schema:
    """Return the table's schema. `firm` has the sides of each column that `bounds` gave."""
    faults = Faults(UNREADABLE)
    columns = []
    for c, entry in enumerate(entries):
        with faults.noting():
            columns.append(_column_of(frame, c, entry, firm.get(c, ())))
    faults.raise_any()
    schema = _assembled(frame, entries, columns, faults)
    faults.raise_any()
    return schema


@contextlib.contextmanager
def _blaming(name: Hashable, field: str, cell: object) -> Iterator[None]:
    """Turn an error about the data into one about the cell that they do not fit."""
    try:
        yield
    except (TypeError, ValueError) as error:
        problem = f"is {cell!r}, which does not fit. {str(error).rstrip('.')}"
        raise CellError(name, field, problem) from None


def _check_for_data_variable(name: Hashable, entry: Entry, faults: Faults) -> None:
    cause = "but `observed` is pm.Data, whose values may change"
    if entry.kind in (*LABELLED_KINDS, "ignore"):
        faults.add(CellError(name, "kind", f"is {entry.kind!r}, {cause}. Pass the table itself"))
    if entry.follows:
        faults.add(CellError(name, "follows", f"is {entry.follows!r}, {cause}. Set it to None"))


def _without_misfits(frame: Frame, c: int, entry: Entry, faults: Faults) -> Entry:
    """Return a numeric column's entry less each cell that its values belie, which is noted."""
    name = frame.names[c]
    with _blaming(name, "kind", entry.kind):
        column, values = numbers.unread_numbers(frame, c)
        entry = _snapped(entry, values)
        column = replace(column, kind=entry.kind, spikes=entry.spikes)
        column.check("observed", values)
    if entry.kind == "count" and entry.resolution not in (0, 1):
        problem = f"is {entry.resolution:g}, but counts take none. Set it to None"
        faults.add(CellError(name, "resolution", f'{problem}, or make the kind "positive"'))
    if absent := [x for x in entry.spikes if x not in values and x not in entry.codes]:
        faults.add(CellError(name, "spikes", f"has {absent}, which no row has. Drop those"))
    elif np.isin(values[~np.isnan(values)], entry.spikes).all():
        problem = 'has every value of the column. Set it to None, and make the kind "category"'
        faults.add(CellError(name, "spikes", problem))
    if entry.lower is not None and entry.upper is not None and entry.lower >= entry.upper:
        faults.add(CellError(name, "lower", f"is {entry.lower:g}, and not below `upper`. Mend one"))
        return replace(entry, lower=None, upper=None)
    for side, field in SIDES.items():
        if (bound := entry.bound(side)) is not None:
            try:
                with _blaming(name, field, bound):
                    numbers.check_within(column, values, side, bound)
            except CellError as error:
                faults.add(error)
                entry = replace(entry, **{field: None})  # type: ignore[arg-type]
    return entry


def _checked_column(frame: Frame, c: int, entry: Entry, faults: Faults) -> Column:
    if frame.source is not None:
        _check_for_data_variable(frame.names[c], entry, faults)
    if entry.kind != "ignore":
        with _blaming(frame.names[c], "kind", entry.kind):
            frame.refuse_empty(c)
    if entry.kind not in (*LABELLED_KINDS, "ignore"):
        entry = _without_misfits(frame, c, entry, faults)
    with _blaming(frame.names[c], "kind", entry.kind):
        return _column_of(frame, c, entry)


def schema_of_sheet(frame: Frame, sheet: pd.DataFrame) -> Schema:
    """Return the table's schema, or raise one error that lists each cell at fault."""
    faults = Faults("things in `codebook` do not fit `observed`")
    entries = []
    columns = []
    unread = []
    for c, entry in enumerate(entries_in(sheet, frame, faults)):
        column = None
        if entry is not None:
            with faults.noting():
                column = _checked_column(frame, c, entry, faults)
        if entry is None or column is None:
            unread.append(str(frame.names[c]))
            entry = Entry("ignore")
        entries.append(entry)
        columns.append(column or _column_of(frame, c, entry))
    # A formula cannot be judged until the columns that it names are read.
    entries = [
        replace(entry, follows="") if any(name in entry.follows for name in unread) else entry
        for entry in entries
    ]
    schema = _assembled(frame, entries, columns, faults)
    faults.raise_any()
    return schema
