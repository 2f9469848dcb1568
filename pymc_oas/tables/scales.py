"""How the recorded values of a numeric column relate to a normal variate."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from pymc_oas._types import Array

_TERMS = 16  # of the mean of a rounded value. The rest of the sum is close to an integral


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

    @classmethod
    def of(cls, column: Array, kind: str = "real", width: float = 0.0) -> Self:
        """The scale of a column that is "real", "positive" or a "count"."""
        values = column[~np.isnan(column)]
        if kind == "real":
            return cls(width=width, phase=float(values[0]) if width else 0.0)
        cap, least = 2 * values.max() + 2 * width, values[values > 0].min(initial=np.inf)
        if kind == "count":
            return cls(True, 1.0, 0.0, True, 0.5, True, cap + 2)
        if not width or least == np.inf:
            return cls(
                True, width, 0.0, False, min(least, cap + 1) / 2, bool(values.min() == 0), cap
            )
        # Zeros take all that lies below the lowest interval of the grid that is clear of 0.
        lowest = (least - width / 2) % width
        zero = lowest if lowest > width / 1e3 else width
        return cls(
            True, width, least, False, min(zero, 0.999 * least), bool(values.min() == 0), cap
        )

    def is_on_grid(self, values: Array) -> bool:
        """Whether most of these values are rounded as the scale has it."""
        steps = (values - self.phase) / (self.width or np.inf)
        return bool(np.mean(np.abs(steps - np.round(steps)) < 0.01) >= 0.8)

    def reads_zeros_in(self, values: Array) -> bool:
        """Whether 0, if these values have it, can stand for all that lies below `zero`."""
        has_zeros = bool(np.any(values == 0))
        return self.count or not (
            has_zeros > self.has_zeros
            or (self.has_zeros and np.any((values > 0) & (values < self.zero)))
        )

    def variate(self, values: Array | float) -> Array:
        """The variate at a value, which is -inf below the range."""
        if not self.log:
            return np.asarray(values, dtype=float)
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(values + float(self.count), 0.0))

    def centre(self, values: Array) -> Array:
        """A variate that a recorded value could have come from."""
        return self.variate(values if self.count else np.where(values == 0, self.zero / 2, values))

    def log_slope(self, values: Array) -> Array:
        """Of the variate against the value, at `centre`."""
        return -self.centre(values) if self.log else np.zeros(values.shape)

    def cells(self, values: Array, recorded: bool) -> tuple[Array, Array, Array]:
        """Bounds on the variate, and the log factor that turns its density into the values'.

        The bounds are equal for an exact value, and infinite for a gap. Unless the values are
        `recorded` ones, only counts and zeros are intervals, and have a probability.
        """
        width = self.width if recorded or self.count else 0.0
        lower, upper = self.variate(values - width / 2), self.variate(values + width / 2)
        factor = np.full(values.shape, -math.log(width)) if width else self.log_slope(values)
        if self.has_zeros or (recorded and self.zero):
            at_zero = values == 0
            lower = np.where(at_zero, -np.inf, lower)
            upper = np.where(at_zero, self.variate(self.zero), upper)
            factor = np.where(at_zero, -math.log(width) if width else 0.0, factor)
        impossible = (upper == -np.inf) | (self.log & (values < 0))
        impossible |= self.count & (np.abs(values - np.round(values)) > 1e-9)
        impossible |= (self.has_zeros and not recorded) & (values > 0) & (values < self.zero)
        free = np.isnan(values) | impossible
        factor = np.where(free, np.where(impossible, -np.inf, 0.0), factor)
        return np.where(free, -np.inf, lower), np.where(free, np.inf, upper), factor

    def edge(self, values: Array) -> Array:
        """The largest variate that gives a value up to this one."""
        top = (
            np.floor(values) + 0.5
            if self.count
            else np.maximum(values, self.zero if self.has_zeros else -np.inf)
        )
        return np.where(self.log & (values < 0), -np.inf, self.variate(top))

    def value(self, variates: Array, recorded: bool = True) -> Array:
        """The inverse of `variate`, rounded as the data are if it is to be `recorded`."""
        values = np.exp(np.minimum(variates, 700)) - self.count if self.log else variates
        is_zero = self.has_zeros & (values < self.zero)
        if self.width and (recorded or self.count):
            values = self.phase + self.width * np.round((values - self.phase) / self.width)
            # So that a tenth comes back as 0.3, and not as 0.30000000000000004.
            values = np.round(values, 9 - math.floor(math.log10(self.width)))
        return np.where(is_zero | (self.log & (values < 0)), 0.0, values)

    def mean(self, mu: Array, variance: Array) -> Array:
        """Of the value, given those of the variate.

        On the log scale a small cluster can have a vast mean, so values count up to `cap` only.
        """
        if not self.log:
            return mu
        sigma = np.sqrt(np.clip(variance, 1e-300, 400))

        def mean_up_to(limit: float) -> Array:
            z = (self.variate(limit) - mu) / sigma
            below = np.exp(mu + sigma**2 / 2 + special.log_ndtr(z - sigma))
            return below + (limit + self.count) * special.ndtr(-z)

        if not self.count:
            return mean_up_to(self.cap)
        terms = min(_TERMS, int(self.cap))
        passed = sum(special.ndtr((mu - self.variate(y + 0.5)) / sigma) for y in range(terms))
        return passed + np.maximum(mean_up_to(self.cap) - mean_up_to(terms), 0)


COUNTS = Scale(width=1.0, count=True)  # as a discrete kernel has them, with no variate


def by_column(
    method: Callable[..., object], scales: Sequence[Scale], rows: Array, *args: bool
) -> Array:
    """Apply a method of `Scale` to each column. Columns stay on the last axis."""
    results = [method(scale, x, *args) for scale, x in zip(scales, rows.T, strict=True)]
    return np.stack([np.asarray(result) for result in results], axis=-1)
