"""A numeric column, read as its entry says."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from pymc_oas._types import Array
from pymc_oas.tables.columns import Column
from pymc_oas.tables.entries import LOWER, SIDES, Entry
from pymc_oas.tables.frames import Frame
from pymc_oas.tables.labels import name_rows
from pymc_oas.tables.scales import Scale, equal
from pymc_oas.tables.times import Clock

_MOST_FINER = 0.75  # of the values. Beyond it, a resolution is taken as coarsening all of them
_MOST_DECIMALS = 6  # beyond which values are taken as exact
_STAND_IN_ROWS = 5  # from which one value beyond a bound is a code for it, and not a slip


def snapped(value: float, seen: Array) -> float:
    """Return the value of the column that this is, but for the digits that a CSV file loses."""
    same = seen[equal(seen, value)]
    return float(same[0]) if len(same) else value


def unread_numbers(frame: Frame, c: int) -> tuple[Column, Array]:
    """Return a "real" column with no scale yet, and its values with NaN in the gaps."""
    column = Column.of(frame, c, clock=Clock.of(frame.column(c)))
    return column, column.encode(frame, c)


def ordinary_values(values: Array, entry: Entry) -> Array:
    """Return the values, with gaps for the spikes and for all at or beyond a bound.

    If that would leave none, return them all.
    """
    is_special = np.isin(values, entry.spikes)
    for side in SIDES:
        bound = entry.bound(side)
        if bound is not None:
            is_special |= side * values >= side * bound
    ordinary = np.where(is_special, np.nan, values)
    return values if np.isnan(ordinary).all() else ordinary


def last_decimal_place(values: Array) -> float:
    """Return the power of ten, up to 1, of which all values are multiples. Else return 0."""
    for places in range(_MOST_DECIMALS + 1):
        if np.allclose(values, np.round(values, places), rtol=1e-12, atol=0):
            return 10.0**-places
    return 0.0


def _scale_of(ordinary: Array, entry: Entry) -> Scale:
    """Return the scale without ends. Where values are heaped, the heaps fix its grid."""
    width = 0.0 if entry.kind == "count" else entry.resolution
    plain = Scale.of(ordinary, entry.kind, width)
    if not width:
        return plain
    distinct, counts = np.unique(ordinary, return_counts=True)
    commonest = distinct[counts.argmax()]
    grids = [Scale(width=width, phase=0.0), Scale(width=width, phase=commonest)]
    is_heaped = max((grid.lie_on_grid(ordinary) for grid in grids), key=np.count_nonzero)
    finer_width = last_decimal_place(ordinary)
    if is_heaped.all() or finer_width >= width:
        return plain
    # Some of the finer values lie on the grid by chance.
    finer_share = float(np.mean(~is_heaped)) / (1 - finer_width / width)
    if finer_share > _MOST_FINER:
        return plain
    scale = Scale.of(ordinary[is_heaped | (ordinary == 0)], entry.kind, width)
    return replace(scale, cap=plain.cap, finer_share=finer_share, finer_width=finer_width)


def _short_of_spike(scale: Scale, side: int, extreme: float, spike: float) -> Scale:
    """Return the scale, with an end that keeps the other values from a spike beyond them.

    `extreme` is the outermost of those values on this side.
    """
    if not scale.width:
        is_its_own_end = scale.log and side == LOWER and spike == 0
        return scale if is_its_own_end else scale.bounded(side, extreme, is_atom=False)
    # The end is the last point of the grid before the spike.
    last = scale.phase + scale.width * round((extreme - scale.phase) / scale.width)
    free_steps = max(np.ceil(side * (spike - last) / scale.width - 1e-6) - 1, 0)
    end = round(last + side * free_steps * scale.width, 12)
    if scale.log and end <= 0:
        return scale
    has_rows_there = bool(np.isclose(end, extreme, rtol=1e-9, atol=0))
    return scale.bounded(side, end, is_atom=has_rows_there)


def check_within(column: Column, values: Array, side: int, bound: float) -> Array:
    """Return the one value beyond the bound that is a code for it, or none. Refuse any others."""
    is_beyond = (side * values > side * bound) & ~np.isin(values, column.spikes)
    beyond = np.unique(values[is_beyond])
    is_zero = side == LOWER and beyond.tolist() == [0]
    is_heap = len(beyond) == 1 and is_beyond.sum() >= _STAND_IN_ROWS and bound not in values
    if len(beyond) and not (is_zero or is_heap):
        raise ValueError(
            f"`observed` has {values[is_beyond][0]:g} in the column {column.name!r}, beyond its "
            f"bound of {bound:g}, in {name_rows(is_beyond)}. Clip the values, or change the bound."
        )
    return np.asarray(beyond)


def _with_bound(scale: Scale, column: Column, values: Array, side: int, bound: float) -> Scale:
    """Return the scale with a bound that new rows may pass."""
    stand_in = check_within(column, values, side, bound)
    if not len(stand_in):
        return scale.bounded(side, bound, is_atom=bound in values)
    if bound in values:
        return scale.bounded(side, bound, is_atom=True, takes_zero=True)
    return scale.bounded(side, bound, is_atom=True, recorded_as=float(stand_in[0]))


def _holes_in(scale: Scale, ordinary: Array, entry: Entry) -> tuple[float, ...]:
    """Return the spikes that take a point of the scale's grid from among the ordinary values."""
    if not scale.width or entry.follows:
        return ()
    inner = [x for x in entry.spikes if ordinary.min() < x < ordinary.max()]
    return tuple(x for x in inner if scale.lie_on_grid(np.array(x)))


def _with_ends(column: Column, values: Array, entry: Entry, firm: Collection[int]) -> Scale:
    """Return a column's whole scale: with its zeros, its holes, and an end on either side."""
    ordinary = ordinary_values(values, entry)
    ordinary = ordinary[~np.isnan(ordinary)]
    scale = _scale_of(ordinary, entry)
    if scale.log and entry.lower is not None and entry.lower <= 0:
        # A bound at 0 says that there may be zeros, which the log scale has a place for.
        with_zeros = Scale.of(np.append(ordinary, 0), entry.kind, scale.width)
        scale = replace(scale, zero=with_zeros.zero, has_zeros=True)
    scale = replace(scale, holes=_holes_in(scale, ordinary, entry))

    true_spikes = [] if entry.follows else column.true_spikes.tolist()
    for side in SIDES:
        bound = entry.bound(side)
        if bound is None or bound in true_spikes:
            extreme = side * np.max(side * ordinary)
            outer_spikes = [x for x in true_spikes if side * x > side * extreme]
            if outer_spikes:
                nearest_spike = max(outer_spikes) if side == LOWER else min(outer_spikes)
                scale = _short_of_spike(scale, side, extreme, nearest_spike)
        elif scale.log and bound <= 0:
            check_within(column, values, side, bound)
        elif side in firm:
            scale = scale.bounded(side, bound, is_atom=True, is_stated=True)
        else:
            scale = _with_bound(scale, column, values, side, bound)
    return scale


def numeric_column(column: Column, values: Array, entry: Entry, firm: Collection[int]) -> Column:
    """Return the column as its entry has it. New rows may not pass a bound on a `firm` side."""
    seen = values[~np.isnan(values)]
    column = replace(column, kind=entry.kind, spikes=entry.spikes, codes=entry.codes)
    scale = _with_ends(column, values, entry, firm)
    if scale.log and scale.upper:
        # The cap came from the ordinary values alone, but a mean must reach a bound near the data.
        cap_for_bound = min(scale.upper.edge + 1, 2 * seen.max() + 2)
        scale = replace(scale, cap=max(scale.cap, cap_for_bound))
    is_whole = not np.any(seen % 1) and (len(values) > 1 or entry.kind == "count")
    column = replace(column, scale=scale, whole=is_whole and not column.clock)
    column.check("observed", values)
    return column
