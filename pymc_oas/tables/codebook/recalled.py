"""The codebook of a schema that was made without one: by another kernel, or in format 2 or 3."""

from pymc_oas.tables.codebook import formulas
from pymc_oas.tables.columns import Column
from pymc_oas.tables.entries import LOWER, UPPER, Entry
from pymc_oas.tables.schema import Schema

_WHY = "The kernel read it so, and recorded no reason."


def _formulas_of(schema: Schema) -> dict[int, str]:
    """Return what each follower has in `follows`, by its place among the kept columns."""
    names = [column.name for column in schema.kept]
    texts = {x.follower: formulas.relation_text(x, names) for x in schema.relations}
    for recoding in schema.recodings:
        if recoding.source is not None:  # those formats had no dummies
            texts |= dict.fromkeys(recoding.followers, formulas.name_text(names[recoding.source]))
    return texts


def _bound_of(column: Column, side: int) -> float | None:
    """Return where the column's bound on this side lies, or None if it has none."""
    end = column.bounds.get(side)
    return None if end is None else column.scale.limit_of(side, end)


def _entry_of(column: Column, follows: str) -> Entry:
    """Return an entry that describes how the column is read."""
    return Entry(
        kind="count" if column.kind == "integer" else column.kind,
        resolution=column.resolution,
        lower=_bound_of(column, LOWER),
        upper=_bound_of(column, UPPER),
        spikes=tuple(column.spikes),
        codes=tuple(column.codes),
        follows=follows,
        why=_WHY,
    )


def entries_of(schema: Schema) -> tuple[Entry, ...]:
    """Return the entries that the schema was made from, or else ones that describe it."""
    if schema.entries:
        return schema.entries
    texts = {schema.kept[c].name: text for c, text in _formulas_of(schema).items()}
    return tuple(_entry_of(column, texts.get(column.name, "")) for column in schema.columns)
