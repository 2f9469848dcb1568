"""How the recorded values of a numeric column relate to a normal variate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from pymc_oas._types import Array

_TERMS = 16  # summed for the mean of a count. The rest of the sum is close to an integral
_LARGEST_LOG = 320  # of a drawn value, so that it can be summed, squared, and read back
_LARGEST_LOG_VARIANCE = 400  # in a mean on the log scale, so that its exponential is finite
_LEAST_VARIANCE = 1e-200  # so that one can divide by its root
_FAR_TAIL = 40.0  # standard deviations, beyond which a normal law has no mass that a float can hold
_OFF_GRID = 0.01  # steps, from which a value is not on a grid
_MOSTLY_ON_GRID = (
    0.8  # the share of values that must lie on a grid, as a few may be filled-in means
)
_SLIVER = 1e3  # an interval that is this many times narrower than a step is only rounding error
_JUST_BELOW = 0.999  # times the least positive value: the most that a recorded 0 may stand for
_WITHIN_A_STEP = 0.999999  # steps from a hole. Its neighbours are outside, despite rounding error
_DIGITS_BELOW_A_STEP = 9  # that a rounded value keeps. Any further ones are rounding error
_MOST_STEPS = 1e15  # from 0, beyond which a float has no digits below a step
_LARGEST_TIDIED = 1e200  # so that rounding to decimals cannot overflow
_FAR_DECIMALS = 12_345.6789  # a variate times this, per step of its grid, has a uniform fraction
# The share of its density that a value keeps beyond a bound at which the data pile up, if the user
# did not state that bound. So densities total 1 to this much, and yet no new row is impossible.
_DOUBT_OF_A_BOUND = 1e-3


def equal(values: Array, value: float) -> Array:
    """Return which values equal this one, but for rounding error."""
    return np.asarray(np.abs(values - value) <= 1e-12 * abs(value))


def tidied(values: Array, step: float) -> Array:
    """Return multiples of a step without rounding error: 0.3, and not 0.30000000000000004."""
    return np.round(values, _DIGITS_BELOW_A_STEP - math.floor(math.log10(step)))


@dataclass(frozen=True)
class End:
    """A bound. Whatever lies beyond `edge` is recorded as `value`."""

    value: float
    edge: float  # a value, with the scale's holes closed
    is_atom: bool  # if not, no row lies there, and it only holds draws back
    is_stated: bool = False  # a new row may pass one that was guessed
    takes_zero: bool = False  # whether 0 is a code for it, as it is for any stated lower one


@dataclass(frozen=True)
class Scale:
    """How a column's values map to a normal variate: as they are, or by their logarithm.

    A rounded value stands for an interval. A *closed* value is one that has moved down to close the
    `holes` below it. A `sign` is -1 for the lower end, and 1 for the upper one.
    """

    log: bool = False
    width: float = 0.0  # of the intervals, or 0
    phase: float = 0.0  # one of the values, which fixes where the intervals lie
    count: bool = False  # only whole values exist, and the logarithm is that of 1 + value
    zero: float = 0.0  # on the log scale, a recorded 0 stands for any value below this
    has_zeros: bool = False  # if so, every such value is recorded as 0
    cap: float = np.inf  # on the log scale, `mean` counts any larger value as this
    lower: End | None = None
    upper: End | None = None
    # Points of the grid that a spike has taken. Values above one move down a step to close it, or
    # the variate would give the spike's value too.
    holes: tuple[float, ...] = ()
    finer_share: float = 0.0  # where most values are heaped on the grid, the share that are not
    finer_width: float = 0.0  # the width that those are rounded to, or 0

    @classmethod
    def of(cls, column: Array, kind: str = "real", width: float = 0.0) -> Self:
        """Return the scale of a "real", "positive" or "count" column that is rounded to `width`."""
        values = column[~np.isnan(column)]
        if kind == "real":
            return cls(width=width, phase=float(values[0]) if width else 0.0)
        cap = 2 * values.max() + 2 * width
        if kind == "count":
            return cls(log=True, width=1.0, count=True, zero=0.5, has_zeros=True, cap=cap + 2)

        has_zeros = bool(values.min() == 0)
        least_positive = values[values > 0].min(initial=np.inf)
        if not width or least_positive == np.inf:
            phase = 0.0
            zero = min(least_positive, cap + 1) / 2
        else:
            phase = least_positive
            # Zeros take all that lies below the lowest interval of the grid that is clear of 0.
            lowest_edge = (least_positive - width / 2) % width
            clear_edge = lowest_edge if lowest_edge > width / _SLIVER else width
            zero = min(clear_edge, _JUST_BELOW * least_positive)
        return cls(log=True, width=width, phase=phase, zero=zero, has_zeros=has_zeros, cap=cap)

    @staticmethod
    def from_record(record: dict[str, Any]) -> "Scale":
        """Return the scale that `dataclasses.asdict` made this record of."""
        fields = dict(record)
        for side in ("lower", "upper"):
            if record.get(side):
                fields[side] = End(**record[side])
        return Steps(**fields) if "cuts" in record else Scale(**fields)

    def bounded(
        self,
        sign: int,
        value: float,
        is_atom: bool,
        is_stated: bool = False,
        takes_zero: bool = False,
        recorded_as: float | None = None,
    ) -> Self:
        """Return the scale with a lower end for a sign of -1, or else with an upper one.

        `recorded_as` is a value beyond the end that the data have in its place.
        """
        edge = float(self._closed(np.array(value)))
        if self.width and is_atom:
            last_inner_step = math.ceil(sign * (edge - self.phase) / self.width - 1e-6) - 1
            on_grid = self.phase + sign * self.width * (last_inner_step + 0.5)
            has_a_logarithm = on_grid + self._offset > 0
            if has_a_logarithm or not self.log:
                edge = on_grid
        recorded = float(value) if recorded_as is None else recorded_as
        end = End(recorded, edge, is_atom, is_stated, takes_zero)
        return replace(self, lower=end) if sign < 0 else replace(self, upper=end)

    @property
    def ends(self) -> list[tuple[int, End]]:
        """The ends that the scale has, each after the sign of its direction."""
        return [(sign, end) for sign, end in ((-1, self.lower), (1, self.upper)) if end]

    def limit_of(self, sign: int, end: End) -> float:
        """Return where an end lies. The data may have another value for it, such as 0."""
        limit = float(self._opened(np.array(end.edge))) + sign * self.width / 2
        tolerance = max(self.width / 2, 1e-6 * abs(limit))
        is_recorded_otherwise = sign * (end.value - limit) > tolerance
        return limit if end.is_atom and is_recorded_otherwise else end.value

    @property
    def is_linear(self) -> bool:
        """Whether the value's mean is the variate's."""
        return not (self.log or self.ends or self.holes)

    @property
    def has_intervals(self) -> bool:
        """Whether a recorded value may stand for more than itself."""
        return bool(self.width or self.log or any(end.is_atom for _, end in self.ends))

    def lie_on_grid(self, values: Array) -> Array:
        """Return which values are rounded as the scale has it."""
        steps = (values - self.phase) / (self.width or np.inf)
        return np.asarray(np.abs(steps - np.round(steps)) < _OFF_GRID)

    def is_on_grid(self, values: Array) -> bool:
        """Return whether most of these values are rounded as the scale has it."""
        return bool(np.mean(self.lie_on_grid(values)) >= _MOSTLY_ON_GRID * (1 - self.finer_share))

    def reads_zeros_in(self, values: Array) -> bool:
        """Return whether 0, if these values have it, can stand for all that lies below `zero`."""
        if self.count:
            return True
        if not self.has_zeros:
            return not np.any(values == 0)
        return not np.any((values > 0) & (values < self.zero))

    @property
    def _offset(self) -> float:
        """What is added to a value before its logarithm is taken."""
        return 1.0 if self.count else 0.0

    @property
    def _knots(self) -> Array:
        """The closed value of the grid's point just below each hole."""
        return self._closed(np.array(self.holes) - self.width)

    def _closed(self, values: Array) -> Array:
        """Return the values, moved down a step for each hole below them.

        Between its two neighbours, a hole closes evenly, so that there is a density.
        """
        if not self.holes:
            return values
        passed = (np.clip((values - hole) / self.width + 1, 0, 2) / 2 for hole in self.holes)
        return values - self.width * sum(passed)

    def _opened(self, closed: Array) -> Array:
        """Return values whose holes were closed, with those open again."""
        if not self.holes:
            return closed
        passed = (np.clip((closed - knot) / self.width, 0, 1) for knot in self._knots)
        return closed + self.width * sum(passed)

    def variate(self, closed: Array | float) -> Array:
        """Return the variate of values whose holes are closed. It is -inf below the range."""
        if not self.log:
            return np.asarray(closed, dtype=float)
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(closed + self._offset, 0.0))

    def is_at(self, end: End, values: Array) -> Array:
        """Return which values stand for all beyond an end. 0 may be a code for a lower one."""
        is_there = equal(values, end.value)
        zero_is_a_code = (end.is_stated or end.takes_zero) and end is self.lower and end.value > 0
        if zero_is_a_code:
            is_there = is_there | (values == 0)
        return np.asarray(is_there & end.is_atom)

    def centre(self, values: Array) -> Array:
        """Return, for each recorded value, a variate that it could have come from."""
        closed = self._closed(values)
        if self.log and not self.count:
            closed = np.where(values == 0, self.zero / 2, closed)
        for sign, end in self.ends:
            past_the_edge = end.edge + sign * self.width / 2
            if self.log:
                past_the_edge = max(past_the_edge, end.edge / 2)
            closed = np.where(self.is_at(end, values), past_the_edge, closed)
        return self.variate(closed)

    def log_slope(self, values: Array) -> Array:
        """Return the logarithm of the variate's slope against the value, at `centre`."""
        return -self.centre(values) if self.log else np.zeros(values.shape)

    def _log_slope_near_holes(self, values: Array) -> Array:
        """Return `log_slope`, with the slope halved where a hole closes."""
        log_slope = self.log_slope(values)
        for hole in self.holes:
            is_closing = np.abs(values - hole) < _WITHIN_A_STEP * self.width
            log_slope = np.where(is_closing, log_slope - math.log(2), log_slope)
        return log_slope

    def _never_occur(self, values: Array, recorded: bool) -> Array:
        """Return which values the scale cannot give, whatever its ends."""
        never = np.zeros(values.shape, bool)
        if self.has_zeros and not recorded:
            never |= (values > 0) & (values < self.zero)
        if self.log:
            never |= values < 0
        if self.count:
            never |= np.abs(values - np.round(values)) > 1e-9
        return never

    def cells(self, values: Array, recorded: bool) -> tuple[Array, Array, Array]:
        """Return two bounds on each variate, and the log factor from its density to the value's.

        The bounds are equal for an exact value, and infinite for a gap. Unless the values are
        `recorded` ones, only counts, zeros and ends are intervals, and have a probability. The
        factor is -inf for a value that cannot occur.
        """
        width = self.width if recorded or self.count else 0.0
        closed = self._closed(values)
        lower, upper = self.variate(closed - width / 2), self.variate(closed + width / 2)
        if width:
            interval_factor = -math.log(width)
            factor = np.full(values.shape, interval_factor)
        else:
            interval_factor = 0.0
            factor = self._log_slope_near_holes(values)

        if self.has_zeros or (recorded and self.zero):
            is_zero = values == 0
            lower = np.where(is_zero, -np.inf, lower)
            upper = np.where(is_zero, self.variate(self.zero), upper)
            factor = np.where(is_zero, interval_factor, factor)

        is_impossible = self._never_occur(values, recorded)
        for sign, end in self.ends:
            is_at_end = self.is_at(end, values)
            edge = self.variate(end.edge)
            lower = np.where(is_at_end, -np.inf if sign < 0 else edge, lower)
            upper = np.where(is_at_end, edge if sign < 0 else np.inf, upper)
            factor = np.where(is_at_end, interval_factor, factor)
            limit = float(self._closed(np.array(end.value))) if recorded else end.edge
            is_beyond = ~is_at_end & (sign * closed > sign * limit)
            if end.is_stated:
                is_impossible |= is_beyond
            elif end.is_atom:
                factor = np.where(is_beyond, factor + math.log(_DOUBT_OF_A_BOUND), factor)
        is_impossible |= upper == -np.inf

        is_free = np.isnan(values) | is_impossible
        free_factor = np.where(is_impossible, -np.inf, 0.0)
        lower, upper = np.where(is_free, -np.inf, lower), np.where(is_free, np.inf, upper)
        return lower, upper, np.where(is_free, free_factor, factor)

    def edge(self, values: Array) -> Array:
        """Return, for each value, the largest variate that gives a value up to it."""
        if self.count:
            top = np.floor(self._closed(np.floor(values))) + 0.5
        else:
            top = np.maximum(self._closed(values), self.zero if self.has_zeros else -np.inf)
        if self.lower:
            top = np.where(values < self.lower.value, -np.inf, np.maximum(top, self.lower.edge))
        if self.upper:
            top = np.where(values >= self.upper.value, np.inf, np.minimum(top, self.upper.edge))
        return np.where(self.log & (values < 0), -np.inf, self.variate(top))

    def value(self, variates: Array, recorded: bool = True) -> Array:
        """Return the value of each variate, rounded as the data are if it is to be `recorded`."""
        exact = variates
        if self.log:
            exact = np.exp(np.minimum(variates, _LARGEST_LOG)) - self._offset
        is_rounded = self.width and (recorded or self.count)
        values = self._rounded(exact) if is_rounded else self._opened(exact)

        is_below_zero = self.has_zeros & (exact < self.zero)
        is_negative = self.log & (values < 0)
        values = np.where(is_below_zero | is_negative, 0.0, values)
        for sign, end in self.ends:
            passes = (sign * exact > sign * end.edge) | (sign * values > sign * end.value)
            values = np.where(passes, end.value, values)
        return values

    def _rounded(self, exact: Array) -> Array:
        """Return closed values as the data would record them: on the grid, with its holes open."""
        steps = np.round((exact - self.phase) / self.width)
        values = self._opened(self.phase + self.width * steps)
        tidy = tidied(np.clip(values, -_LARGEST_TIDIED, _LARGEST_TIDIED), self.width)
        values = np.where(np.abs(values) < _MOST_STEPS * self.width, tidy, values)
        return self._with_finer(values, exact) if self.finer_share else values

    def _with_finer(self, heaped: Array, exact: Array) -> Array:
        """Return the values with some of them off the heaps. Far decimals serve as the coin."""
        finer = self._opened(exact)
        if self.finer_width:
            finer = np.round(finer, -round(math.log10(self.finer_width)))
        is_finer = (exact / self.width * _FAR_DECIMALS) % 1 < self.finer_share
        return np.where(is_finer, finer, heaped)

    def _mean_up_to(self, limit: float, mu: Array, sigma: Array) -> Array:
        """Return the mean of min(closed value, limit), for a variate of this mean and spread."""
        if not self.log:
            z = (limit - mu) / sigma if limit < np.inf else _FAR_TAIL
            density = np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
            mean_excess = density - z * special.ndtr(-z)  # of a standard normal over z
            return mu - sigma * mean_excess

        def unrounded(limit: float) -> Array:
            """Return the mean of the variate's exponential, up to what that is at the limit."""
            z = (self.variate(limit) - mu) / sigma
            below = np.exp(mu + sigma**2 / 2 + special.log_ndtr(z - sigma))
            return np.asarray(below + (limit + self._offset) * special.ndtr(-z))

        if not self.count:
            return unrounded(limit)
        # The mean of a count is the sum, over y = 0, 1, ..., of its chance of passing y.
        terms = min(_TERMS, round(limit))
        first_terms = sum(special.ndtr((mu - self.variate(y + 0.5)) / sigma) for y in range(terms))
        later_terms = np.maximum(unrounded(limit) - unrounded(terms), 0)
        return np.asarray(first_terms + later_terms)

    def _limit_in_a_mean(self, sign: int, end: End) -> float:
        """Return the closed value at which an end holds the others. A count's is a whole number."""
        return end.edge + sign * 0.5 if self.count and end.is_atom else end.edge

    def mean(self, mu: Array, variance: Array) -> Array:
        """Return the mean of the value, given the mean and the variance of the variate.

        On the log scale a small cluster can have a vast mean, so values count up to `cap` only.
        """
        if self.is_linear:
            return mu
        largest_variance = _LARGEST_LOG_VARIANCE if self.log else np.inf
        sigma = np.sqrt(np.clip(variance, _LEAST_VARIANCE, largest_variance))

        def chance_beyond(edge: float, sign: int) -> Array:
            return np.asarray(special.ndtr(sign * (mu - self.variate(edge)) / sigma))

        top = self._limit_in_a_mean(1, self.upper) if self.upper else np.inf
        total = self._mean_up_to(min(top, self.cap), mu, sigma)

        # Each hole that the closed value passes adds a step to the value.
        hole_edges = self._knots + self.width / 2
        total = total + self.width * sum(chance_beyond(edge, 1) for edge in hole_edges)

        # What passes an end has so far counted as the limit, but is recorded as the end's value.
        if self.upper and top <= self.cap:
            jump = self.upper.value - top - self.width * len(self.holes)
            total = total + jump * chance_beyond(self.upper.edge, 1)
        if self.lower:
            bottom = self._limit_in_a_mean(-1, self.lower)
            total = total + bottom - self._mean_up_to(bottom, mu, sigma)
            total = total + (self.lower.value - bottom) * chance_beyond(self.lower.edge, -1)

        least = self.lower.value if self.lower else -np.inf
        most = self.upper.value if self.upper else np.inf
        return np.clip(total, least, most)


@dataclass(frozen=True)
class Steps(Scale):
    """An ordinal column's values are the codes 0, 1, 2, ... Each is an interval of the variate."""

    cuts: tuple[float, ...] = ()  # the variates at which one code gives way to the next

    @classmethod
    def of_codes(cls, codes: Array, levels: int) -> Self:
        """Return the steps that give a standard normal variate the frequencies of these codes."""
        counts = np.bincount(codes[codes >= 0].astype(int), minlength=levels) + 0.5
        cuts = special.ndtri(np.cumsum(counts)[:-1] / counts.sum())
        return cls(width=1.0, count=True, cuts=tuple(cuts.tolist()))

    @property
    def is_linear(self) -> bool:
        return False

    @property
    def _edges(self) -> Array:
        """The cuts, between two infinite ends. Code j runs from edge j to edge j + 1."""
        return np.array([-np.inf, *self.cuts, np.inf])

    def centre(self, values: Array) -> Array:
        shares_below = special.ndtr(self._edges)
        medians = special.ndtri((shares_below[1:] + shares_below[:-1]) / 2)
        codes = np.nan_to_num(values, nan=-1).astype(int)
        return np.append(medians, np.nan)[codes]  # so a gap takes the last entry

    def cells(self, values: Array, recorded: bool) -> tuple[Array, Array, Array]:
        # A gap runs from the first edge to the last.
        codes = np.nan_to_num(values).astype(int)
        next_codes = np.where(np.isnan(values), -1, codes + 1)
        lower, upper = self._edges[codes], self._edges[next_codes]
        return lower, upper, np.zeros(values.shape)

    def edge(self, values: Array) -> Array:
        codes = np.clip(np.nan_to_num(np.floor(values)), -1, len(self.cuts)).astype(int)
        return np.where(np.isnan(values), np.nan, self._edges[codes + 1])

    def value(self, variates: Array, recorded: bool = True) -> Array:
        return np.searchsorted(self.cuts, variates).astype(float)

    def mean(self, mu: Array, variance: Array) -> Array:
        """Return the probability of each level, on a last axis."""
        sigma = np.sqrt(np.maximum(variance, _LEAST_VARIANCE))
        z = (self._edges - mu[..., None]) / sigma[..., None]
        return np.diff(special.ndtr(z))


COUNTS = Scale(width=1.0, count=True)  # as a discrete kernel has them, with no variate


def by_column(method: str, scales: Sequence[Scale], rows: Array, *args: bool) -> Array:
    """Return what a method of each column's scale makes of it, with columns on the last axis."""
    results = [getattr(scale, method)(x, *args) for scale, x in zip(scales, rows.T, strict=True)]
    return np.stack(results, axis=-1)
