"""A table's columns in the user's units, from their moments on the normal scales."""

import numpy as np

from pymc_oas._types import Array, Values
from pymc_oas.kernels.normal.bound import in_units_of
from pymc_oas.kernels.table.arrangement import Arrangement
from pymc_oas.kernels.table.profiles import Margins


def variance_of(moments: Values, at: int) -> Array:
    """Return each atom's variance in the numeric column at this place of `mu`."""
    if "cov" in moments:
        return np.asarray(moments["cov"][:, at, at])
    return np.asarray(moments["sigma"][:, at] ** 2)


def _add_spikes(arranged: Arrangement, c: int, chances: Array, found: dict[str, Array]) -> None:
    """Change column c's moments in `found` to take in its spikes, which have these chances."""
    at = arranged.numeric.index(c)
    other, added_mean, added_square = arranged.spikes.shares(c, chances)
    mean_square = other * (variance_of(found, at) + found["mu"][:, at] ** 2) + added_square
    mean = other * found["mu"][:, at] + added_mean
    variance = np.maximum(mean_square - mean**2, 0)
    found["mu"][:, at] = mean
    if "cov" in found:
        found["cov"][:, at] *= other[:, None]
        found["cov"][:, :, at] *= other[:, None]
        found["cov"][:, at, at] = variance
    else:
        found["sigma"][:, at] = np.sqrt(variance)


def in_user_units(arranged: Arrangement, moments: Values) -> Values:
    """Return the moments of the columns' values, spikes and all, from those of their variates."""
    of_numbers = in_units_of(arranged.numbers.kept, moments) if arranged.numeric else {}
    found = {name: np.array(part) for name, part in {**moments, **of_numbers}.items()}
    first_hidden = len(arranged.labelled) - len(arranged.spikes.at)
    for c, levels in zip(arranged.spikes.at, arranged.level_columns[first_hidden:], strict=True):
        _add_spikes(arranged, c, moments["p"][:, levels], found)
    return found


def margins(arranged: Arrangement, moments: Values) -> Margins:
    """Return the moments of each of the table's own columns, or the chances of its labels."""
    columns = arranged.schema.kept
    found = Margins({}, {})
    for c, levels in zip(arranged.labelled, arranged.level_columns, strict=True):
        if c < len(columns):  # and so no hidden label
            found.chances[c] = moments["p"][:, levels]
    values = in_user_units(arranged, moments)
    for at, c in enumerate(arranged.numeric):
        if columns[c].levels:  # an ordinal column, whose scale gives each label's chance
            found.chances[c] = columns[c].scale.mean(moments["mu"][:, at], variance_of(moments, at))
        else:
            found.moments[c] = values["mu"][:, at], variance_of(values, at)
    return found


def as_centres(arranged: Arrangement, rows: Array) -> Values:
    """Return, for each row, the centre of an atom that had only that row. A gap gives NaN."""
    wide = arranged.spikes.spread(rows)
    wide[:, : rows.shape[1]] = rows  # a spike counts in its column's mean
    centres = {}
    if arranged.numeric:
        numbers = []
        for column, values in zip(arranged.numbers.kept, wide[:, arranged.numeric].T, strict=True):
            numbers.append(column.as_numbers(values) if column.numbers else values)
        centres["mu"] = np.column_stack(numbers)
    if arranged.labelled:
        chances = []
        for column, codes in zip(arranged.labels.kept, wide[:, arranged.labelled].T, strict=True):
            is_level = codes[:, None] == np.arange(len(column.levels))
            chances.append(np.where(codes[:, None] >= 0, is_level, np.nan))
        centres["p"] = np.hstack(chances)
    return centres
