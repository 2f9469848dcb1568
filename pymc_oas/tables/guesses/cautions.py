"""The warnings that a guessed reading draws when it is about to be sampled."""

import contextlib
from collections.abc import Hashable

import numpy as np
import pandas as pd

from pymc_oas._types import Array
from pymc_oas.inputs.parameters import warn
from pymc_oas.tables.columns import Column
from pymc_oas.tables.frames import Frame
from pymc_oas.tables.guesses import screening
from pymc_oas.tables.guesses.entries import LEFT_OUT
from pymc_oas.tables.guesses.repeats import warn_of_repeats
from pymc_oas.tables.guesses.spikes import is_far
from pymc_oas.tables.schema import Schema


def _set_aside(schema: Schema) -> dict[int, str]:
    """Return why each column was left out that the user did not leave out."""
    return {
        c: entry.why.removeprefix(LEFT_OUT).rstrip(".")
        for c, entry in enumerate(schema.entries)
        if entry.kind == "ignore" and entry.why.startswith(LEFT_OUT)
    }


def _listed(schema: Schema, reasons: dict[int, str]) -> str:
    """Return the names of these columns, each with its reason, for a message."""
    return "; ".join(f"{schema.columns[c].name!r} ({why})" for c, why in reasons.items())


def refuse_nothing_to_fit(schema: Schema, argument: str) -> None:
    """Refuse a schema that keeps no column. `argument` is where the user gives a column's kind."""
    if schema.kept:
        return
    if reasons := _set_aside(schema):
        raise ValueError(
            f"No column of `observed` is a measurement: {_listed(schema, reasons)}. To use one, "
            f"give its kind in `{argument}`."
        )
    raise ValueError(f'`{argument}` says "ignore" for every column. Keep at least one.')


def warn_of_columns_left_out(schema: Schema) -> None:
    """Warn once of all the columns that a guess left out."""
    reasons = _set_aside(schema)
    if not reasons:
        return
    message = (
        f"These columns are no measurements, and are left out: {_listed(schema, reasons)}. To use "
        "one, or to leave it out with no warning, name it in TableKernel(kinds={...})."
    )
    if screening.DATES in reasons.values():
        message += ' "real" uses a date as a number of days, once it has a type for dates.'
    warn(message)


def _warn_if_lone(column: Column, values: Array, spike: float) -> None:
    """Warn of a spike that was taken for a code, or that lies far from the other values."""
    seen = values[~np.isnan(values)]
    share = np.mean(seen == spike)
    found = f"The column {column.name!r} has {spike:g} in {share:.1%} of its cells"
    if spike in column.codes:
        warn(
            f"{found}, far from the rest. It looks like a code for a missing value, so `impute` "
            "neither gives it nor replaces it. To have it filled, make it NaN, as with "
            "`na_values`. If it is a true value, name the column in `kinds`."
        )
    elif is_far(spike, seen[~np.isin(seen, column.spikes)]):
        warn(
            f"{found}, far from the rest. It keeps that probability. If it is a code for a missing "
            "value, make it NaN."
        )


def warn_of_lone_spikes(schema: Schema, rows: Array) -> None:
    """Warn of each spike far from its column's other values, as it may stand for a missing one."""
    for c, column in enumerate(schema.kept):
        if c not in schema.followers:
            for spike in column.spikes:
                _warn_if_lone(column, rows[:, c], spike)


def warn_of_repeated_rows(schema: Schema, frame: Frame, rows: Array) -> None:
    """Warn of rows that repeat each other, as several rows of one person do.

    Labels, and columns that were left out, may show whose rows they are.
    """
    keys: dict[Hashable, Array] = {}
    set_aside = _set_aside(schema)
    for c, column in enumerate(schema.columns):
        if column.levels or c in set_aside:
            with contextlib.suppress(TypeError):  # lists are no keys
                keys[column.name] = pd.factorize(frame.column(c))[0]
    names = (schema.columns[c].name for c, why in set_aside.items() if why == screening.IDENTIFIER)
    identifiers = [name for name in names if name in keys]
    warn_of_repeats(schema.measured(rows), keys, identifiers)


def warn_of_partial_scores(schema: Schema) -> None:
    """Warn of scores that were computed from the answered items alone.

    `impute` changes no observed cell, so those would no longer match their items.
    """
    if names := [schema.kept[x.follower].name for x in schema.relations if x.skips_gaps]:
        warn(
            f"In rows with gaps, {names} came from the answered items alone. The fit disregards "
            "those values, and `impute` leaves them as they are. To have them filled from the "
            "imputed items, make them NaN, as with `skipna=False`."
        )
