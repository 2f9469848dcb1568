"""What sampling logs of how a table is read."""

from pymc_oas.tables.codebook.recalled import entries_of
from pymc_oas.tables.schema import Schema

_MOST_NAMES = 30  # in a line


def _listed(names: list[str]) -> str:
    """Return the first few names with commas between them, and a count of any others."""
    text = ", ".join(names[:_MOST_NAMES])
    if len(names) > _MOST_NAMES:
        text += f" and {len(names) - _MOST_NAMES:,} more"
    return text


def _of_followers(schema: Schema) -> list[str]:
    """Return a line for each set of dummies, and for each other column that follows from some."""
    entries = [entry for entry in entries_of(schema) if entry.kind != "ignore"]
    dummies = [recoding.followers for recoding in schema.recodings if recoding.source is None]
    lines = [f"{entries[own[0]].follows}: these are read as one category." for own in dummies]
    with_a_formula = {relation.follower for relation in schema.relations}
    for c in sorted(schema.followers.difference(*dummies)):
        verb = "=" if c in with_a_formula else "is fixed by"
        lines.append(
            f"{schema.kept[c].name} {verb} {entries[c].follows}: so it plays no part in the "
            "clustering, and imputations keep to that."
        )
    return lines


def note_on_reading(schema: Schema, of_model: list[str]) -> str:
    """Return one note with a line for each way in which columns are read, and then `of_model`."""
    by_reading: dict[str, list[str]] = {}
    for column in schema.columns:
        by_reading.setdefault(str(column), []).append(str(column.name))
    lines = [f"{_listed(names)}: {reading}" for reading, names in by_reading.items()]
    lines += _of_followers(schema)
    ordered = [x.name for x in schema.kept if x.kind == "category" and x.is_ordered]
    if ordered:
        lines.append(f'The labels of {ordered} have an order, which the kind "ordinal" would use.')
    heading = "the columns are read as follows. oas.codebook says why, and can be edited."
    return "\n  ".join([heading, *lines, *of_model])


def of_directions(own: list[str], latent: int, selects: bool) -> list[str]:
    """Return the lines that say how a wide table's numbers are modelled."""
    if selects:
        return [f"Of the numeric columns, only these can be relevant: {_listed(own)}."]
    lines = [f"The numbers are correlated through {latent} direction(s) that all clusters share."]
    if own:
        lines.append(f"These show groups by themselves, and count directly: {_listed(own)}.")
    return lines


def of_constants(names: list[str]) -> list[str]:
    """Return the line that names the columns in which each unit has one value."""
    if not names:
        return []
    return [f"Constant within units, and counted once for each: {_listed(names)}."]
