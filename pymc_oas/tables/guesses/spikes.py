"""Single values that have a probability of their own: zeros, heaps, and codes for a gap."""

import re

import numpy as np
from scipy import special

from pymc_oas._types import Array
from pymc_oas.tables.guesses.categories import FEW
from pymc_oas.tables.guesses.findings import Finding

_LEAST_SHARE = 0.03  # of the column, that a spike holds
LEAST_ROWS = 5  # that a spike holds
_OVER_NEIGHBOURS = 4  # a spike has so many times the rows of the two values on either side
_OVER_RIVALS = 2  # and of any ordinary value within a standard deviation, such as another round one
_BY_CHANCE = 1e-3  # that some value of a column with no spike towers as much
_BY_CHANCE_OVER_RIVALS = 0.01  # that a value as common as its rival has as many rows
_MOST_SPIKES = 5  # more are a grid that most values are rounded to
_FEW_TIES = 1.2  # rows for each distinct value, on average, up to which nearly all differ
_FAR = 3  # standard deviations of the other values, between them and a lone one
# Numbers that often stand for a missing value, such as -9, 99, 998, -88, 777, 99.9 or -1.
_CODE = re.compile(r"-9+|9{2,}|-?9+[78]|-?8{2,}|-?7{2,}|-?9{2,}\.9+|-1")
_LONE_CODE = 99  # from which a value need occur only once to be a code
_BEYOND = 1.5  # a positive code is at least so many times the largest other value
_OUTERMOST = [0, 1, 2, -3, -2, -1]  # the places, among the distinct values, where a code may be


def is_far(value: float, others: Array) -> bool:
    """Return whether a value lies well outside the others."""
    gap = max(others.min() - value, value - others.max())
    return bool(gap > _FAR * others.std())


def _is_code(value: float, rows: int, others: Array) -> bool:
    """Return whether a value that looks like a code, in so many rows, is one beside the others."""
    if is_far(value, others) and abs(value) > _BEYOND * np.abs(others).max():
        return True
    if value == -1:  # which a difference may well be, but not if it never is 0
        return bool(others.min() > 0 and rows >= LEAST_ROWS)
    return bool(value < 0 <= others.min())


def _stands_apart_from_a_scale(distinct: Array, counts: Array) -> bool:
    """Return whether the largest value is a 9 beyond a rating scale, which has all its steps."""
    if len(distinct) < 3 or distinct[-1] != 9 or min(counts[-2:]) < LEAST_ROWS:
        return False
    answers = distinct[:-1]
    has_all_steps = np.all(np.diff(answers) == 1) and answers[0] in (0, 1)
    return bool(has_all_steps and answers[-1] <= 7)


def guess_codes(values: Array) -> Finding[tuple[float, ...]] | None:
    """Return values such as -999 that lie far outside the rest, or are its only negative ones."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= FEW:
        return None
    if _stands_apart_from_a_scale(distinct, counts):
        return Finding(
            (9.0,), "Apart from the other answers, 9 looks like a code for a missing value."
        )
    suspects = {}  # each with its number of rows
    for value, rows in zip(distinct[_OUTERMOST].tolist(), counts[_OUTERMOST], strict=True):
        if _CODE.fullmatch(f"{value:.12g}") and (rows > 1 or abs(value) >= _LONE_CODE):
            suspects[value] = rows
    if len(distinct) - len(suspects) <= 2:
        return None
    others = values[~np.isin(values, list(suspects))]
    codes = tuple(value for value, rows in suspects.items() if _is_code(value, rows, others))
    listed = " and ".join(f"{code:g}" for code in codes)
    why = f"Far from the rest, {listed} looks like a code for a missing value."
    return Finding(codes, why) if codes else None


def _are_common(counts: Array) -> Array:
    """Return which distinct values have enough rows to be a spike."""
    return np.asarray(counts >= max(_LEAST_SHARE * counts.sum(), LEAST_ROWS))


def _tower_over_neighbours(counts: Array) -> Array:
    """Return which distinct values are common, and much commoner than the two on either side."""
    padded = np.pad(counts, 2)
    neighbours = [padded[shift : shift + len(counts)] for shift in (0, 1, 3, 4)]  # 2 is itself
    beside = np.max(neighbours, axis=0)
    towers = _are_common(counts) & (counts > _OVER_NEIGHBOURS * beside)
    if not towers.any():
        return np.asarray(towers)
    # Among many values with a few ties each, one will tower by chance.
    usual_ties = 2 * (counts[~towers].mean() - 1)
    chance = special.pdtrc(counts - 1, np.minimum(beside, usual_ties))
    return np.asarray(towers & (len(counts) * chance < _BY_CHANCE))


def _beats_rivals(at: int, distinct: Array, counts: Array, towers: Array, spread: float) -> bool:
    """Return whether no ordinary value within `spread` of `distinct[at]` is nearly as common.

    Measured values heap on round ones, each of which may tower over its neighbours.
    """
    is_rival = ~towers & (np.abs(distinct - distinct[at]) <= spread)
    rival = counts[is_rival].max(initial=0)
    # As the commonest of many, the rival overstates their rate.
    chance = special.pdtrc(counts[at] - 1, rival)
    return bool(counts[at] >= _OVER_RIVALS * rival and chance < _BY_CHANCE_OVER_RIVALS)


def guess_spikes(values: Array) -> Finding[tuple[float, ...]] | None:
    """Return the zeros, caps and heaps among values that have no gaps and no codes."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= FEW:
        return None
    towers = _tower_over_neighbours(counts)
    if not 0 < towers.sum() <= _MOST_SPIKES:
        return None
    spread = float(values[~np.isin(values, distinct[towers])].std())
    places = np.flatnonzero(towers).tolist()
    found = [at for at in places if _beats_rivals(at, distinct, counts, towers, spread)]
    listed = " and ".join(f"{counts[x] / len(values):.0%} are {distinct[x]:g}" for x in found)
    why = f"Of its values, {listed}, far more than any nearby."
    return Finding(tuple(distinct[found].tolist()), why) if found else None


def guess_atoms(values: Array) -> Finding[tuple[float, ...]] | None:
    """Return the common values of a follower whose other values are nearly all different.

    They come of its sources' spikes and bounds, and may lie side by side.
    """
    distinct, counts = np.unique(values, return_counts=True)
    is_common = _are_common(counts)
    if not 0 < is_common.sum() < len(counts) or counts[~is_common].mean() > _FEW_TIES:
        return None
    listed = " and ".join(f"{x:g}" for x in distinct[is_common])
    return Finding(tuple(distinct[is_common].tolist()), f"Its sources often give it {listed}.")
