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
UNREADABLE = "columns of `observed` cannot be read"  # the heading of several faults


def check_limit(count: int, limit: int, what: str) -> None:
    """Refuse a table that has more than the limit of `what`, such as "columns"."""
    if count > limit:
        raise ValueError(
            f"`observed` has {count:,} {what}, and TableKernel's limit is {limit:,}. Drop or pool "
            "some, or reduce them to principal components."
        )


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
    """Return a frame's column as its entry has it. New rows may not pass the `firm` sides."""
    if entry.kind == "ignore":
        return Column.of(frame, c, entry.kind)
    if entry.kind == "category":
        return category_column(frame, c)
    if entry.kind == "ordinal":
        return ordinal_column(frame, c)
    column, values = numbers.unread_numbers(frame, c)
    return numbers.numeric_column(column, values, _snapped(entry, values), firm)


def _assembled(
    frame: Frame, entries: Sequence[Entry], columns: Sequence[Column], faults: Faults
) -> Schema:
    """Return the schema of these columns, with what follows from what."""
    schema = Schema.of(frame, columns, is_vector=frame.ndim == 1)
    schema = replace(schema, entries=tuple(entries))
    check_limit(len(schema.kept), MOST_COLUMNS, "columns")
    levels = sum(len(column.levels) for column in schema.kept if column.kind == "category")
    check_limit(levels, MOST_LEVELS, "categories in all")

    kept_entries = [entry for entry in entries if entry.kind != "ignore"]
    texts = {c: entry.follows for c, entry in enumerate(kept_entries) if entry.follows}
    if not texts:
        return schema
    check_limit(levels, MOST_LINKED_LEVELS, "categories in all beside a column that follows")
    following = Following(texts, schema.encode(frame), schema, faults)
    relations = following.relations()
    kept = list(schema.kept)
    for relation in relations:
        kept[relation.follower] = with_every_sum(relation, kept)
    by_name = {column.name: column for column in kept}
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
    """Note each cell of an entry that cannot hold for `pm.Data`, whose values may change."""
    cause = "but `observed` is pm.Data, whose values may change"
    if entry.kind in (*LABELLED_KINDS, "ignore"):
        faults.add(CellError(name, "kind", f"is {entry.kind!r}, {cause}. Pass the table itself"))
    if entry.follows:
        faults.add(CellError(name, "follows", f"is {entry.follows!r}, {cause}. Set it to None"))


def _check_resolution(name: Hashable, entry: Entry, faults: Faults) -> None:
    """Note a resolution that is given for counts."""
    if entry.kind == "count" and entry.resolution not in (0, 1):
        problem = f"is {entry.resolution:g}, but counts take none. Set it to None"
        faults.add(CellError(name, "resolution", f'{problem}, or make the kind "positive"'))


def _check_spikes(name: Hashable, entry: Entry, values: Array, faults: Faults) -> None:
    """Note spikes that no row has, or that leave the column no other value."""
    if absent := [x for x in entry.spikes if x not in values and x not in entry.codes]:
        faults.add(CellError(name, "spikes", f"has {absent}, which no row has. Drop those"))
    elif np.isin(values[~np.isnan(values)], entry.spikes).all():
        problem = 'has every value of the column. Set it to None, and make the kind "category"'
        faults.add(CellError(name, "spikes", problem))


def _without_bad_bounds(column: Column, entry: Entry, values: Array, faults: Faults) -> Entry:
    """Return the entry less bounds that are out of order or that the values pass, and note them."""
    if entry.lower is not None and entry.upper is not None and entry.lower >= entry.upper:
        problem = f"is {entry.lower:g}, and not below `upper`. Mend one"
        faults.add(CellError(column.name, "lower", problem))
        return replace(entry, lower=None, upper=None)
    for side, field in SIDES.items():
        bound = entry.bound(side)
        if bound is None:
            continue
        try:
            with _blaming(column.name, field, bound):
                numbers.check_within(column, values, side, bound)
        except CellError as error:
            faults.add(error)
            entry = entry.with_bound(side, None)
    return entry


def _without_misfits(frame: Frame, c: int, entry: Entry, faults: Faults) -> Entry:
    """Return a numeric column's entry less any bad bound, and note each cell that does not fit."""
    name = frame.names[c]
    with _blaming(name, "kind", entry.kind):
        column, values = numbers.unread_numbers(frame, c)
        entry = _snapped(entry, values)
        column = replace(column, kind=entry.kind, spikes=entry.spikes)
        column.check("observed", values)
    _check_resolution(name, entry, faults)
    _check_spikes(name, entry, values, faults)
    return _without_bad_bounds(column, entry, values, faults)


def _checked_column(frame: Frame, c: int, entry: Entry, faults: Faults) -> Column:
    """Return a column as the user's entry has it. Note its faults, or raise if it is unreadable."""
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
