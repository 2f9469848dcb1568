"""How the recorded values of a numeric column relate to a normal variate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from pymc_oas._types import Array

_TERMS = 16  # of the mean of a rounded value. The rest of the sum is close to an integral
_LARGEST_LOG = 320  # of a drawn value, so that it can be summed, squared, and read back
_OFF_GRID = 0.01  # steps, from which a value is not on a grid
_FAR_DECIMALS = 12_345.6789  # a variate times this, per step of its grid, has a uniform fraction
# The share of its density that a value keeps beyond a bound at which the data pile up, if the user
# did not state that bound. So densities total 1 to this much, and yet no new row is impossible.
_DOUBT_OF_A_BOUND = 1e-3


def equal(values: Array, value: float) -> Array:
    """But for rounding error."""
    return np.asarray(np.abs(values - value) <= 1e-12 * abs(value))


@dataclass(frozen=True)
class End:
    """A bound. Whatever lies beyond `edge` is recorded as `value`."""

    value: float
    edge: float  # with the scale's holes closed
    is_atom: bool  # if not, no row lies there, and it only holds draws back
    is_stated: bool = False  # a new row may pass one that was guessed
    takes_zero: bool = False  # whether 0 is a code for it, as it is for any stated lower one


@dataclass(frozen=True)
class Scale:
    """The variate is the value itself, or its logarithm. A rounded value stands for an interval."""

    log: bool = False
    width: float = 0.0  # of the intervals, or 0
    phase: float = 0.0  # one of the values, which fixes where the intervals lie
    count: bool = False  # only whole values exist, and the logarithm is that of 1 + value
    zero: float = 0.0  # on the log scale, a recorded 0 stands for any value below this
    has_zeros: bool = False  # if so, every such value is recorded as 0
    cap: float = np.inf  # for `mean`
    lower: End | None = None
    upper: End | None = None
    # Points of the grid that a spike has taken. Values above one move down a step to close it, or
    # the variate would give the spike's value too.
    holes: tuple[float, ...] = ()
    # Where most values are heaped on the grid, the share that are not, and their own rounding.
    finer_share: float = 0.0
    finer_width: float = 0.0

    @classmethod
    def of(cls, column: Array, kind: str = "real", width: float = 0.0) -> Self:
        """The scale of a column that is "real", "positive" or a "count"."""
        values = column[~np.isnan(column)]
        if kind == "real":
            return cls(width=width, phase=float(values[0]) if width else 0.0)
        cap = 2 * values.max() + 2 * width
        least = values[values > 0].min(initial=np.inf)
        if kind == "count":
            return cls(True, 1.0, 0.0, True, 0.5, True, cap + 2)
        has_zeros = bool(values.min() == 0)
        if not width or least == np.inf:
            return cls(True, width, 0.0, False, min(least, cap + 1) / 2, has_zeros, cap)
        # Zeros take all that lies below the lowest interval of the grid that is clear of 0.
        lowest = (least - width / 2) % width
        zero = lowest if lowest > width / 1e3 else width
        return cls(True, width, least, False, min(zero, 0.999 * least), has_zeros, cap)

    @staticmethod
    def from_record(record: dict[str, Any]) -> "Scale":
        """The inverse of `dataclasses.asdict`."""
        ends: dict[str, Any] = {x: End(**record[x]) for x in ("lower", "upper") if record.get(x)}
        return (Steps if "cuts" in record else Scale)(**record | ends)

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
            has_a_logarithm = on_grid + self.count > 0
            edge = on_grid if has_a_logarithm or not self.log else edge
        recorded = float(value) if recorded_as is None else recorded_as
        end = End(recorded, edge, is_atom, is_stated, takes_zero)
        return replace(self, lower=end) if sign < 0 else replace(self, upper=end)

    @property
    def ends(self) -> list[tuple[int, End]]:
        """Each with the sign of its direction."""
        return [(sign, end) for sign, end in ((-1, self.lower), (1, self.upper)) if end]

    def limit_of(self, sign: int, end: End) -> float:
        """Return where an end lies. The data may have another value for it, such as 0."""
        limit = float(self._opened(np.array(end.edge))) + sign * self.width / 2
        is_another = sign * (end.value - limit) > max(self.width / 2, 1e-6 * abs(limit))
        return limit if end.is_atom and is_another else end.value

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
        """Whether most of these values are rounded as the scale has it."""
        return bool(np.mean(self.lie_on_grid(values)) >= 0.8 * (1 - self.finer_share))

    def reads_zeros_in(self, values: Array) -> bool:
        """Whether 0, if these values have it, can stand for all that lies below `zero`."""
        if self.count or not self.has_zeros:
            return self.count or not np.any(values == 0)
        return not np.any((values > 0) & (values < self.zero))

    def _closed(self, values: Array) -> Array:
        """Between its two neighbours, a hole closes evenly, so that there is a density."""
        passed = (np.clip((values - hole) / self.width + 1, 0, 2) / 2 for hole in self.holes)
        return values - self.width * sum(passed) if self.holes else values

    def _opened(self, closed: Array) -> Array:
        """Return values whose holes were closed, with those open again."""
        knots = self._closed(np.array(self.holes) - self.width)
        passed = (np.clip((closed - knot) / self.width, 0, 1) for knot in knots)
        return closed + self.width * sum(passed) if self.holes else closed

    def variate(self, closed: Array | float) -> Array:
        """Return the variate of values whose holes are closed. It is -inf below the range."""
        if not self.log:
            return np.asarray(closed, dtype=float)
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(closed + float(self.count), 0.0))

    def is_at(self, end: End, values: Array) -> Array:
        """Which values stand for all beyond an end. Below a stated limit, 0 is a code for it."""
        is_code = (end.is_stated or end.takes_zero) and end is self.lower and end.value > 0
        return np.asarray((equal(values, end.value) | is_code & (values == 0)) & end.is_atom)

    def centre(self, values: Array) -> Array:
        """A variate that a recorded value could have come from."""
        closed = self._closed(values)
        if self.log and not self.count:
            closed = np.where(values == 0, self.zero / 2, closed)
        for sign, end in self.ends:
            inside = end.edge + sign * self.width / 2
            if self.log:
                inside = max(inside, end.edge / 2)
            closed = np.where(self.is_at(end, values), inside, closed)
        return self.variate(closed)

    def log_slope(self, values: Array) -> Array:
        """Of the variate against the value, at `centre`."""
        return -self.centre(values) if self.log else np.zeros(values.shape)

    def cells(self, values: Array, recorded: bool) -> tuple[Array, Array, Array]:
        """Bounds on the variate, and the log factor that turns its density into the values'.

        The bounds are equal for an exact value, and infinite for a gap. Unless the values are
        `recorded` ones, only counts, zeros and ends are intervals, and have a probability.
        """
        width = self.width if recorded or self.count else 0.0
        closed = self._closed(values)
        lower, upper = self.variate(closed - width / 2), self.variate(closed + width / 2)
        factor = np.full(values.shape, -math.log(width)) if width else self.log_slope(values)
        for hole in self.holes if not width else ():
            factor = factor - math.log(2) * (np.abs(values - hole) < 0.999999 * self.width)
        whole = -math.log(width) if width else 0.0
        if self.has_zeros or (recorded and self.zero):
            lower = np.where(values == 0, -np.inf, lower)
            upper = np.where(values == 0, self.variate(self.zero), upper)
            factor = np.where(values == 0, whole, factor)
        impossible = (self.has_zeros and not recorded) & (values > 0) & (values < self.zero)
        for sign, end in self.ends:
            at = self.is_at(end, values)
            edge = self.variate(end.edge)
            lower = np.where(at, -np.inf if sign < 0 else edge, lower)
            upper = np.where(at, edge if sign < 0 else np.inf, upper)
            factor = np.where(at, whole, factor)
            limit = float(self._closed(np.array(end.value))) if recorded else end.edge
            is_beyond = ~at & (sign * closed > sign * limit)
            if end.is_stated:
                impossible |= is_beyond
            elif end.is_atom:
                factor = np.where(is_beyond, factor + math.log(_DOUBT_OF_A_BOUND), factor)
        impossible |= (upper == -np.inf) | (self.log & (values < 0))
        impossible |= self.count & (np.abs(values - np.round(values)) > 1e-9)
        free = np.isnan(values) | impossible
        factor = np.where(free, np.where(impossible, -np.inf, 0.0), factor)
        return np.where(free, -np.inf, lower), np.where(free, np.inf, upper), factor

    def edge(self, values: Array) -> Array:
        """The largest variate that gives a value up to this one."""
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
        """The inverse of `centre`, rounded as the data are if it is to be `recorded`."""
        exact = np.exp(np.minimum(variates, _LARGEST_LOG)) - self.count if self.log else variates
        values = self._opened(exact)
        if self.width and (recorded or self.count):
            values = self._opened(
                self.phase + self.width * np.round((exact - self.phase) / self.width)
            )
            # So that a tenth comes back as 0.3, and not as 0.30000000000000004.
            tidy = np.round(np.clip(values, -1e200, 1e200), 9 - math.floor(math.log10(self.width)))
            values = np.where(np.abs(values) < 1e15 * self.width, tidy, values)
            if self.finer_share:
                values = self._with_finer(values, exact)
        values = np.where(
            self.has_zeros & (exact < self.zero) | (self.log & (values < 0)), 0.0, values
        )
        for sign, end in self.ends:
            passes = (sign * exact > sign * end.edge) | (sign * values > sign * end.value)
            values = np.where(passes, end.value, values)
        return values

    def _with_finer(self, heaped: Array, exact: Array) -> Array:
        """Return the values with some of them off the heaps. Far decimals serve as the coin."""
        finer = self._opened(exact)
        if self.finer_width:
            finer = np.round(finer, -round(math.log10(self.finer_width)))
        is_finer = (exact / self.width * _FAR_DECIMALS) % 1 < self.finer_share
        return np.where(is_finer, finer, heaped)

    def _mean_up_to(self, limit: float, mu: Array, sigma: Array) -> Array:
        """Of the smaller of the closed value and a limit."""
        if not self.log:
            z = (limit - mu) / sigma if limit < np.inf else 40.0
            return mu - sigma * (np.exp(-z * z / 2) / math.sqrt(2 * math.pi) - z * special.ndtr(-z))

        def unrounded(limit: float) -> Array:
            z = (self.variate(limit) - mu) / sigma
            below = np.exp(mu + sigma**2 / 2 + special.log_ndtr(z - sigma))
            return np.asarray(below + (limit + self.count) * special.ndtr(-z))

        if not self.count:
            return unrounded(limit)
        terms = min(_TERMS, round(limit))
        passed = sum(special.ndtr((mu - self.variate(y + 0.5)) / sigma) for y in range(terms))
        return np.asarray(passed + np.maximum(unrounded(limit) - unrounded(terms), 0))

    def mean(self, mu: Array, variance: Array) -> Array:
        """Of the value, given those of the variate.

        On the log scale a small cluster can have a vast mean, so values count up to `cap` only.
        """
        if self.is_linear:
            return mu
        sigma = np.sqrt(np.clip(variance, 1e-200, 400 if self.log else np.inf))

        def beyond(edge: float, sign: int) -> Array:
            return np.asarray(special.ndtr(sign * (mu - self.variate(edge)) / sigma))

        knots = self._closed(np.array(self.holes) - self.width) + self.width / 2
        top = (
            self.upper.edge + 0.5 * self.count
            if self.upper and self.upper.is_atom
            else self.upper.edge
            if self.upper
            else np.inf
        )
        total = self._mean_up_to(min(top, self.cap), mu, sigma)
        total = total + self.width * sum(beyond(knot, 1) for knot in knots)
        if self.upper and top <= self.cap:
            total = total + (self.upper.value - top - self.width * len(knots)) * beyond(
                self.upper.edge, 1
            )
        if self.lower:
            least = self.lower.edge - 0.5 * (self.count and self.lower.is_atom)
            total = total + least - self._mean_up_to(least, mu, sigma)
            total = total + (self.lower.value - least) * beyond(self.lower.edge, -1)
        return np.clip(
            total,
            self.lower.value if self.lower else -np.inf,
            self.upper.value if self.upper else np.inf,
        )


@dataclass(frozen=True)
class Steps(Scale):
    """An ordinal column's values are the codes 0, 1, 2, ... Each is an interval of the variate."""

    cuts: tuple[float, ...] = ()

    @classmethod
    def of_codes(cls, codes: Array, levels: int) -> Self:
        """With the cuts that give a standard normal variate the column's own frequencies."""
        counts = np.bincount(codes[codes >= 0].astype(int), minlength=levels) + 0.5
        cuts = special.ndtri(np.cumsum(counts)[:-1] / counts.sum())
        return cls(width=1.0, count=True, cuts=tuple(cuts.tolist()))

    @property
    def is_linear(self) -> bool:
        return False

    @property
    def _edges(self) -> Array:
        return np.array([-np.inf, *self.cuts, np.inf])

    def centre(self, values: Array) -> Array:
        levels = special.ndtr(self._edges)
        medians = np.append(special.ndtri((levels[1:] + levels[:-1]) / 2), np.nan)
        return medians[np.nan_to_num(values, nan=-1).astype(int)]

    def cells(self, values: Array, recorded: bool) -> tuple[Array, Array, Array]:
        gaps = np.isnan(values)
        codes = np.nan_to_num(values).astype(int)
        lower, upper = self._edges[codes], self._edges[np.where(gaps, -1, codes + 1)]
        return lower, upper, np.zeros(values.shape)

    def edge(self, values: Array) -> Array:
        codes = np.clip(np.nan_to_num(np.floor(values)), -1, len(self.cuts)).astype(int)
        return np.where(np.isnan(values), np.nan, self._edges[codes + 1])

    def value(self, variates: Array, recorded: bool = True) -> Array:
        return np.searchsorted(self.cuts, variates).astype(float)

    def mean(self, mu: Array, variance: Array) -> Array:
        """The probability of each level, on a last axis."""
        z = (self._edges - mu[..., None]) / np.sqrt(np.maximum(variance, 1e-200))[..., None]
        return np.diff(special.ndtr(z))


COUNTS = Scale(width=1.0, count=True)  # as a discrete kernel has them, with no variate


def by_column(method: str, scales: Sequence[Scale], rows: Array, *args: bool) -> Array:
    """Apply a method of each column's scale. Columns stay on the last axis."""
    results = [getattr(scale, method)(x, *args) for scale, x in zip(scales, rows.T, strict=True)]
    return np.stack(results, axis=-1)
