"""The width that a column's values are rounded to, where it is coarse enough to matter."""

import numpy as np
from scipy import special

from pymc_oas._types import Array
from pymc_oas.tables.codebook.numbers import last_decimal_place
from pymc_oas.tables.entries import LOG_KINDS
from pymc_oas.tables.guesses.findings import Finding

_FINE = 50  # rounding to less than the standard deviation over this is left out
# A few values off the grid, such as means put in for gaps, do not count against it.
_ON_GRID = 0.8  # the share of the gaps between distinct values that must be whole steps
_STEP_QUANTILE = 0.3  # of those gaps, which is taken for the step
_OFF_A_STEP = 1e-3  # relative, by which a gap may miss a whole number of steps
_AS_SHORT = 1e-4  # relative, within which a step is taken to be one of three digits
_SMALL = 0.1  # the quantile that stands for a skewed column's small values
_HEAPED = 0.35  # the least share of the values that heaps must hold, beyond chance
_FEWEST_HEAPS = 4  # distinct values on a grid, for it to count
_AS_HEAPED = 0.8  # a coarser grid is taken if it has this share of the heaped values too
_BY_CHANCE = 1e-6  # that so many values would lie on the grid without any heaping


def _spread(values: Array, kind: str) -> float:
    """Return the standard deviation. On the log scale, it is that near the small values."""
    if kind != "positive":
        return float(values.std())
    positive = values[values > 0]
    return float(np.quantile(positive, _SMALL) * np.log(positive).std())


def grid_step(values: Array) -> float:
    """Return the step of a grid on which the values are tied, or 0 if there is none."""
    gaps = np.diff(np.unique(values))
    gaps = gaps[gaps > 1e-9 * np.ptp(values)]  # any smaller one is rounding error
    if not len(gaps) or len(gaps) >= len(values) / 2:
        return 0.0
    step = np.quantile(gaps, _STEP_QUANTILE, method="lower")
    steps = gaps / step
    is_whole = np.abs(steps - np.round(steps)) < _OFF_A_STEP * steps
    if np.mean(is_whole) < _ON_GRID:
        return 0.0
    short = float(f"{step:.3g}")
    return short if abs(short / step - 1) < _AS_SHORT else float(f"{step:.12g}")


def _round_steps(least: float, most: float) -> list[float]:
    """Return the numbers such as 0.5, 1, 5 and 10 that lie between these."""
    powers = range(int(np.floor(np.log10(least))), int(np.floor(np.log10(most))) + 1)
    steps = (float(f"{digit}e{power}") for power in powers for digit in (1, 5))
    return [step for step in steps if least <= step <= most]


def _are_heaps(on_grid: int, total: int, share_by_chance: float) -> bool:
    """Return whether so many values on a grid, of a total, are far more than chance puts there."""
    share_beyond_chance = (on_grid / total - share_by_chance) / (1 - share_by_chance)
    chance_of_as_many = special.bdtrc(on_grid - 1, total, share_by_chance)
    return bool(share_beyond_chance >= _HEAPED and chance_of_as_many < _BY_CHANCE)


def heap_step(values: Array, finest: float, coarsest: float) -> Finding[float] | None:
    """Return a round step between these that many values lie on, though others do not."""
    last_place = last_decimal_place(values)
    if not 0 < finest < coarsest:
        return None
    found = 0.0
    found_share = 0.0
    for step in _round_steps(max(finest, 2 * last_place), coarsest):
        steps = values / step
        heaped = values[np.abs(steps - np.round(steps)) < 1e-6]
        share = len(heaped) / len(values)
        if found:
            is_taken = share >= _AS_HEAPED * found_share
        else:
            is_taken = _are_heaps(len(heaped), len(values), share_by_chance=last_place / step)
        if is_taken and len(np.unique(heaped)) >= _FEWEST_HEAPS:
            found = step
            found_share = share
    if not found:
        return None
    return Finding(found, f"{found_share:.0%} of its values are multiples of {found:g}.")


def guess_resolution(values: Array, kind: str) -> Finding[float] | None:
    """Return the width that values with no gaps are rounded to, unless it is too fine to matter."""
    if not np.ptp(values):
        return None
    finest = _spread(values, kind) / _FINE
    step = grid_step(values)
    # Small values are tied more often than any rounding explains, and 0 is on every grid.
    others = values[values != 0]
    coarsest = others.std() / 2
    if kind in LOG_KINDS:  # a step beyond the small values would blur them
        coarsest = min(coarsest, np.quantile(others, _SMALL))
    heaps = heap_step(others, finest, coarsest)
    if heaps and heaps.value > step:
        return heaps
    if step and step >= finest:
        return Finding(step, f"Its values are rounded to steps of {step:.6g}.")
    return None
