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
_STEP_QUANTILE = 0.3  # of those gaps
_SMALL = 0.1  # the quantile that stands for a skewed column's small values
_HEAPED = 0.35  # the least share of the values that heaps must hold, beyond chance
_FEWEST_HEAPS = 4
_AS_HEAPED = 0.8  # a coarser grid is taken if it has this share of the heaped values too
_BY_CHANCE = 1e-6


def _spread(values: Array, kind: str) -> float:
    """Return the standard deviation. On the log scale, it is that near the small values."""
    if kind != "positive":
        return float(values.std())
    positive = values[values > 0]
    return float(np.quantile(positive, _SMALL) * np.log(positive).std())


def grid_step(values: Array) -> float:
    """Return the step of a grid on which the values are tied, or 0 if there is none."""
    gaps = np.diff(np.unique(values))
    gaps = gaps[gaps > 1e-9 * np.ptp(values)]
    if not len(gaps) or len(gaps) >= len(values) / 2:
        return 0.0
    step = np.quantile(gaps, _STEP_QUANTILE, method="lower")
    steps = gaps / step
    if np.mean(np.abs(steps - np.round(steps)) < 1e-3 * steps) < _ON_GRID:
        return 0.0
    short = float(f"{step:.3g}")
    return short if abs(short / step - 1) < 1e-4 else float(f"{step:.12g}")


def _round_steps(least: float, most: float) -> list[float]:
    """Return the numbers such as 0.5, 1, 5 and 10 that lie between these."""
    powers = range(int(np.floor(np.log10(least))), int(np.floor(np.log10(most))) + 1)
    steps = (float(f"{digit}e{power}") for power in powers for digit in (1, 5))
    return [step for step in steps if least <= step <= most]


def heap_step(values: Array, finest: float, coarsest: float) -> Finding[float] | None:
    """Return a round step between these that many values lie on, though others do not."""
    last_place = last_decimal_place(values)
    if not 0 < finest < coarsest:
        return None
    found = 0.0
    found_share = 0.0
    for step in _round_steps(max(finest, 2 * last_place), coarsest):
        heaped = values[np.abs(values / step - np.round(values / step)) < 1e-6]
        share = len(heaped) / len(values)
        by_chance = last_place / step
        if found:
            is_taken = share >= _AS_HEAPED * found_share
        else:
            is_taken = (share - by_chance) / (1 - by_chance) >= _HEAPED
            is_taken &= special.bdtrc(len(heaped) - 1, len(values), by_chance) < _BY_CHANCE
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
