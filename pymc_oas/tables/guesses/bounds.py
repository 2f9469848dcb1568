"""Where a numeric column ends: at a limit that cuts its tail off, at a common value, or by nature.

Each guess looks at one side, and takes the column's values without its spikes.
"""

import math
import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy import special

from pymc_oas._types import Array
from pymc_oas.tables.entries import LOWER
from pymc_oas.tables.guesses.findings import Finding
from pymc_oas.tables.guesses.spikes import LEAST_ROWS

_FEWEST_IN_A_HALF = 16  # of the values, from which the shape of a tail can be told
_FEWEST_DISTINCT = 3  # values, for them to have any shape
_CLEARLY = 0.5  # of the misfit as a spike, below which a pile is rather a tail cut off
_BESIDE_A_LIMIT = 15  # values. A pile further out than their range is a code, and not the limit
_ONE_STEP = 1.01  # steps of a grid, with room for rounding error
_PILE_SHARE = 0.02  # of a column, at an end where it stops abruptly
_OF_THE_NEXT = 0.25  # and at least this share of the rows at the next value
_TAIL_BY_CHANCE = 1e-3  # that no row would lie beyond, were the values to go on as they fall
_RATING_SCALES = ((1, 5), (1, 7), (1, 9), (1, 10))  # the usual ends of ratings
_OUTERMOST = 5  # values, whose range says how near to a bound counts as close to it
_CROWDED = 0.25  # standard deviations, within which those must lie of a bound
_PERCENTAGE = re.compile(r"%|percent|(?<![a-z])(perc|pc)|pct", re.I)
_PROPORTION = re.compile(r"prop|share|frac|prob", re.I)


def _direction(side: int) -> str:
    return "below" if side == LOWER else "above"


def _crookedness(ordered: Array, rows_below: int, total: int) -> float:
    """Return how far sorted values are from a line, on normal paper.

    They are taken to come next after `rows_below` others, in a sample of `total`.
    """
    ranks = rows_below + pd.Series(ordered).rank().to_numpy()
    normal_scores = special.ndtri((ranks - 0.5) / total)
    return 1 - float(np.corrcoef(ordered, normal_scores)[0, 1])


def is_cut_off(rows: int, rest: Array) -> bool:
    """Return whether so many rows below the rest could be its own tail, cut off at a limit.

    Then the rest's lower half is straighter on normal paper with them than without them. After a
    spike of its own, the rest starts with a thin tail, and is straighter without.
    """
    lower_half = np.sort(rest)[: len(rest) // 2]
    if len(lower_half) < _FEWEST_IN_A_HALF or len(np.unique(lower_half)) < _FEWEST_DISTINCT:
        return False
    if rows > len(rest):
        return False
    with_them = _crookedness(lower_half, rows, rows + len(rest))
    without_them = _crookedness(lower_half, 0, len(rest))
    return with_them < _CLEARLY * without_them


def _just_outside(values: Array, side: int, step: float) -> float:
    """Return a short number beyond all values, by a step of their grid if they have one."""
    extreme = side * np.max(side * values)
    if step:
        return float(f"{extreme + side * step:.12g}")
    # Take the next multiple of a power of ten that is at most a hundredth of the values' size.
    size = min(values.std(), abs(extreme) or np.inf)
    unit = 10.0 ** math.floor(math.log10(size) - 2)
    multiple = math.floor(side * extreme / unit + 1e-6) + 1
    return float(f"{side * unit * multiple:.12g}")


def guess_limit(
    values: Array, side: int, pile: float, rows: int, is_log: bool, step: float
) -> Finding[float] | None:
    """Return a detection limit or a top code, if that explains a pile of rows beyond the values.

    So many `rows` have the value `pile`. `step` is that of the values' grid, or 0.
    """
    if not is_log:
        variates = values
    elif values.min() == 0:
        variates = np.log(values + 1)
    else:
        variates = np.log(values)
    if not is_cut_off(rows, -side * variates):
        return None
    outermost = np.sort(side * values)[-_BESIDE_A_LIMIT:]
    is_adjacent = side * pile - outermost[-1] <= max(_ONE_STEP * step, np.ptp(outermost))
    limit = pile if is_adjacent else _just_outside(values, side, step)
    if side * limit >= side * pile:
        limit = pile
    share = rows / (rows + len(values))
    return Finding(
        limit,
        f"{share:.0%} of its values pile up at {pile:g} where its tail is cut off, so they are "
        f"read as {limit:g} or {_direction(side)}.",
    )


def guess_abrupt_end(values: Array, side: int) -> Finding[float] | None:
    """Return the outermost value, if the values stop while they are common, as ratings do."""
    distinct, counts = np.unique(side * values, return_counts=True)
    if len(distinct) < _FEWEST_DISTINCT:
        return None
    end = float(side * distinct[-1])
    found = Finding(end, f"Its values stop at {end:g} while still common, so that is a bound.")
    spans_a_rating_scale = (values.min(), values.max()) in _RATING_SCALES
    if spans_a_rating_scale and not np.any(values % 0.5):
        return found
    last = counts[-1]
    next_to_last = counts[-2]
    if last < max(_PILE_SHARE * len(values), LEAST_ROWS, _OF_THE_NEXT * next_to_last):
        return None
    expected_beyond = last * min(last / next_to_last, 1)
    return found if math.exp(-expected_beyond) < _TAIL_BY_CHANCE else None


def guess_never_negative(values: Array) -> Finding[float] | None:
    """Return 0, for values that vary and are never negative."""
    return Finding(0.0, "It is never negative.") if 0 <= values.min() < values.max() else None


def _crowd_against(values: Array, bound: float) -> bool:
    """Return whether the largest values lie close to each other, and as close to the bound."""
    outermost = np.sort(values)[-_OUTERMOST:]
    is_next_to_it = bound - outermost[-1] <= np.ptp(outermost)
    return bool(is_next_to_it and bound - outermost[0] <= _CROWDED * values.std())


def guess_whole(name: Hashable, values: Array) -> Finding[float] | None:
    """Return 1 for proportions and 100 for percentages, by their name or by how they end."""
    if values.min() < 0 or values.max() > 100 or not np.ptp(values):
        return None
    if values.max() <= 1:
        whole = 1.0
        what = "proportion"
    else:
        whole = 100.0
        what = "percentage"
    if _PERCENTAGE.search(str(name)) or (whole == 1 and _PROPORTION.search(str(name))):
        return Finding(whole, f"By its name and its range, it is a {what}.")
    if _crowd_against(values, whole):
        return Finding(whole, f"Its values crowd against {whole:g}, so it is taken for a {what}.")
    return None
