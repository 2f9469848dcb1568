"""The spikes and the bounds of a numeric column."""

import re
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
from scipy import special

from pymc_oas._types import Array
from pymc_oas.tables.scales import Scale

FEW = 6  # a numeric column with no more distinct values than this is a category
# A spike holds this share of a column and this many rows, and this many times any neighbour's.
_SPIKE_SHARE, _SPIKE_ROWS, _TOWERS = 0.03, 5, 4
_BY_CHANCE = 1e-3
MOST_SPIKES = 5  # more are a grid that most values are rounded to
_PILE_SHARE = 0.02  # of a column, at an end where it stops abruptly
_FAR = 3  # standard deviations of the other values, between them and a lone spike
_CODE = re.compile(r"-9+|9{2,}|-?9+[78]|-?8{2,}|-?7{2,}|-?9{2,}\.9+|-1")
_PERCENTAGE = re.compile(r"%|percent|(?<![a-z])(pct|perc|pc)|pct", re.I)


def is_far(value: float, others: Array) -> bool:
    """Whether a value lies well outside the others."""
    gap = max(others.min() - value, value - others.max())
    return bool(gap > _FAR * others.std())


def guess_codes(values: Array) -> tuple[float, ...]:
    """Values such as -999 that lie far outside the rest, or are its only negative ones."""
    distinct, counts = np.unique(values, return_counts=True)
    outer = [
        (x, n)
        for x, n in zip(distinct[[0, 1, 2, -3, -2, -1]], counts[[0, 1, 2, -3, -2, -1]], strict=True)
    ]
    like = {x: n for x, n in outer if _CODE.fullmatch(f"{x:.12g}") and (n > 1 or abs(x) >= 99)}
    others = distinct[~np.isin(distinct, list(like))]
    rest = values[np.isin(values, others)]

    def is_code(x: float) -> bool:
        is_apart = x < 0 <= others[0] and (x < -1 or (others[0] > 0 and like[x] >= _SPIKE_ROWS))
        return is_apart or (is_far(x, rest) and abs(x) > 1.5 * abs(others).max())

    return tuple(float(x) for x in like if len(others) > 2 and is_code(x))


def guess_spikes(values: Array) -> tuple[float, ...]:
    """Zeros, caps and heaps: values that are much commoner than the two on either side."""
    distinct, counts = np.unique(values, return_counts=True)
    padded = np.pad(counts, 2)
    beside = np.max([padded[i : i + len(counts)] for i in (0, 1, 3, 4)], axis=0)
    is_spike = (counts >= max(_SPIKE_SHARE * len(values), _SPIKE_ROWS)) & (
        counts > _TOWERS * beside
    )
    # Among many values with a few ties each, one will tower by chance.
    rate = np.minimum(beside, 2 * (counts[~is_spike].mean() - 1))
    is_spike &= len(counts) * special.pdtrc(counts - 1, rate) < _BY_CHANCE
    return tuple(distinct[is_spike].tolist())


def is_censored(rows: int, rest: Array) -> bool:
    """Whether so many rows below the rest could be its own tail, cut off at a limit.

    On normal paper such a column runs straight into the limit. After a spike of its own, the rest
    starts with a thin tail, and so runs flat at first.
    """
    rest, n = np.sort(rest), rows + len(rest)
    step = len(rest) // 4
    if step < 8 or rows > len(rest) or rest[step] == rest[0] or rest[2 * step] == rest[step]:
        return False
    at = rest[[0, step, 2 * step]]
    z = special.ndtri((rows + np.searchsorted(rest, at)) / n)
    near, further = np.diff(z) / np.diff(at)
    return bool(near / further > 0.55)


def _is_abrupt(values: Array, sign: int) -> bool:
    """Whether the values stop at a common one, as ratings and top codes do."""
    distinct, counts = np.unique(sign * values, return_counts=True)
    if len(distinct) < 3:
        return False
    if (values.min(), values.max()) in ((1, 5), (1, 7), (1, 9), (1, 10)) and not np.any(
        values % 0.5
    ):
        return True
    return bool(counts[-1] >= max(_PILE_SHARE * len(values), _SPIKE_ROWS, counts[-2] / 4))


def _natural_end(name: Hashable, values: Array, sign: int) -> float | None:
    """0 for what is never negative, 1 for proportions, and 100 for percentages."""
    least, most = values.min(), values.max()
    if least < 0 or least == most:
        return None
    if sign < 0 or most <= 1:
        return float(sign > 0)
    spans = most >= 99 or (least < 10 and most > 90) or _PERCENTAGE.search(str(name))
    return 100.0 if most <= 100 and spans else None


def with_guessed_end(
    scale: Scale, sign: int, name: Hashable, values: Array, spikes: tuple[float, ...]
) -> Scale:
    """`values` leave out the spikes and the codes."""
    extreme = sign * np.max(sign * values)
    beyond = [sign * x for x in spikes if sign * x > sign * extreme]
    if beyond and scale.width:  # the variate must stop short of the spike
        end = float(replace(scale, holes=()).value(scale.centre(np.array([extreme])))[0])
        steps = np.ceil((min(beyond) - sign * end) / scale.width - 1e-6) - 1
        end = round(end + sign * max(steps, 0) * scale.width, 12)
    elif beyond:
        return (
            scale
            if scale.log and sign < 0 and not any(beyond)
            else scale.bounded(sign, extreme, False)
        )
    elif _is_abrupt(values, sign):
        end = extreme
    elif (natural := _natural_end(name, values, sign)) is not None:
        end = natural
    else:
        return scale
    if scale.log and end <= 0:  # which that scale has by itself
        return scale
    return scale.bounded(sign, end, bool(np.isclose(end, extreme, 1e-9, 0)))
