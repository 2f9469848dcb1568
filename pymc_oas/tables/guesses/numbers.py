"""The reading of one numeric column: its scale, with its spikes and its bounds."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_oas._types import Array
from pymc_oas.inputs.parameters import warn
from pymc_oas.tables.columns import Column
from pymc_oas.tables.frames import Frame
from pymc_oas.tables.guesses import limits
from pymc_oas.tables.guesses.kinds import guess_resolution
from pymc_oas.tables.scales import Scale, equal
from pymc_oas.tables.times import Clock

Bounds = tuple[float | None, float | None]


@dataclass(frozen=True)
class Draft:
    """What is known of a numeric column before its kind is."""

    column: Column
    values: Array
    bounds: Bounds  # as the user stated them
    is_free: bool  # whether spikes and bounds may be guessed
    grid: float = 0.0  # that most values lie on, though some are finer

    @classmethod
    def of(cls, frame: Frame, c: int, bounds: Bounds, is_free: bool) -> "Draft":
        """With its spikes."""
        column = Column.of(frame, c, clock=Clock.of(frame.column(c)))
        values = column.encode(frame, c)
        seen, grid = values[~np.isnan(values)], 0.0
        if is_free and len(np.unique(seen)) > limits.FEW:
            codes = limits.guess_codes(seen)
            spikes = limits.guess_spikes(seen[~np.isin(seen, codes)])
            if len(spikes) > limits.MOST_SPIKES:
                spikes, grid = (), float(f"{np.median(np.diff(spikes)):.6g}")
            is_limit = bool(bounds[0] and bounds[0] > 0)
            spikes = tuple(x for x in spikes if x not in bounds and not (is_limit and x == 0))
            column = replace(column, spikes=tuple(sorted(codes + spikes)), codes=codes)
        return cls(column, values, bounds, is_free, grid)

    @property
    def smooth(self) -> Array:
        """The values, with gaps for the spikes and for what lies at a stated bound."""
        low, high = self.bounds
        at_bound = (self.values <= (-np.inf if low is None else low)) | (self.values == high)
        smooth = np.where(np.isin(self.values, self.column.spikes) | at_bound, np.nan, self.values)
        return self.values if np.isnan(smooth).all() else smooth

    def as_follower(self) -> "Draft":
        """Its spikes come of its sources'."""
        return replace(self, column=replace(self.column, spikes=()))

    def _limits(self, rest: Array, is_log: bool) -> dict[int, float]:
        """The spikes that are rather a tail cut off, by the sign of their side."""
        found, spikes = {}, [x for x in self.column.spikes if x not in self.column.codes]
        variates = np.log(rest + (rest.min() == 0)) if is_log else rest
        for sign, stated in zip((-1, 1), self.bounds, strict=True):
            outer = [x for x in spikes if sign * x > np.max(sign * rest)]
            if (
                len(outer) == 1
                and stated is None
                and limits.is_censored(np.sum(self.values == outer[0]), -sign * variates)
            ):
                found[sign] = outer[0]
        return found

    def finish(self, kind: str, width: float | None) -> Column:
        """`width` is None to guess it."""
        column, seen = replace(self.column, kind=kind), self.values[~np.isnan(self.values)]
        rest = column.check("observed", self.smooth)
        rest = rest[~np.isnan(rest)]
        width = (
            0.0
            if kind == "count"
            else max(guess_resolution(rest, kind), self.grid)
            if width is None
            else width
        )
        scale, cut_off = Scale.of(rest, kind, width), self._limits(rest, kind != "real")
        spikes = tuple(x for x in column.spikes if x not in cut_off.values())
        inner = [
            x for x in spikes if rest.min() < x < rest.max() and scale.is_on_grid(np.array([x]))
        ]
        scale = replace(scale, holes=tuple(inner) if scale.width else ())
        for sign, stated in zip((-1, 1), self.bounds, strict=True):
            if stated is not None and not (scale.log and stated <= 0):
                scale = scale.bounded(sign, stated, True, is_stated=True)
            elif stated is not None:  # zeros, which the log scale has by itself
                scale = replace(Scale.of(np.append(rest, 0), kind, width), holes=scale.holes)
            elif sign in cut_off:
                scale = scale.bounded(
                    sign, cut_off[sign], True, next_value=sign * np.max(sign * rest)
                )
            elif self.is_free:
                own = tuple(x for x in spikes if x not in column.codes)
                scale = limits.with_guessed_end(scale, sign, column.name, rest, own)
        if scale.log and scale.upper:
            scale = replace(
                scale, cap=max(scale.cap, min(scale.upper.edge + 1, 2 * seen.max() + 2))
            )
        for spike in spikes:
            _warn_if_lone(column, spike, rest, float(np.mean(equal(seen, spike))))
        whole = not np.any(seen % 1) and (len(self.values) > 1 or kind == "count")
        return replace(column, scale=scale, spikes=spikes, whole=whole and not column.clock)


def _warn_if_lone(column: Column, spike: float, rest: Array, share: float) -> None:
    found = (
        f"The column {column.name!r} has {spike:g} in {share:.1%} of its cells, far from the rest."
    )
    if spike in column.codes:
        warn(
            f"{found} It looks like a code for a missing value, so `impute` neither gives it nor "
            "replaces it. To have it filled, make it NaN, as with `na_values`. If it is a true "
            "value, name the column in `kinds`."
        )
    elif limits.is_far(spike, rest):
        warn(
            f"{found} It keeps that probability. If it is a code for a missing value, make it NaN."
        )
