"""Quantiles within intervals of the standard normal and Student t laws, eight at once.

Each is a smooth map from a level to a point of its interval, and comes with the density of the
points that it gives. Weights that divide by that density are right even where the map is rough.
"""

import math

from pymc_oas.engine.numerics.intervals import NARROW
from pymc_oas.engine.numerics.special import HALF_LOG_TWO_PI, exp_lanes, log_lanes
from pymc_oas.engine.numerics.tails import (
    larger,
    log_normal_above,
    normal_below,
    size_of,
    smaller,
    turned_upward,
)
from pymc_oas.engine.runtime.lanes import Lanes, if_above, root_of, splat
from pymc_oas.engine.runtime.native import compiled, inline

_LARGEST_EXPONENT = 300.0  # so that a point can still be squared
_TINY = 1e-300  # stands for 0 in a divisor


@inline
def _point_with_tail(log_tail: Lanes) -> Lanes:
    """Return the z above which the normal law has this log mass, of up to a half, to 1e-5.

    It takes Hastings's formula, and then a step of Newton's method.
    """
    t = root_of(-2 * log_tail)
    z = t - (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t))
    log_above = log_normal_above(z)
    return z + (log_above - log_tail) * exp_lanes(log_above + 0.5 * z * z + HALF_LOG_TWO_PI)


@inline
def _point_by_tails(low: Lanes, high: Lanes, level: Lanes) -> tuple[Lanes, Lanes]:
    """Return what `normal_points` does, for intervals whose middle is not negative."""
    log_above = log_normal_above(low)
    share = 1 - exp_lanes(log_normal_above(high) - log_above)  # of the tail above `low`
    # The masses on either side of the point. Only the smaller has all its digits.
    log_upper = log_above + log_lanes(1 - level * share)
    log_lower = log_lanes(normal_below(low)[0] + level * share * exp_lanes(log_above))
    log_half = -math.log(2)
    log_smaller_side = if_above(log_upper, log_half, log_lower, log_upper)
    size = _point_with_tail(log_smaller_side)
    unbounded = if_above(log_upper, log_half, 0.0 - size, size)
    z = smaller(larger(unbounded, low), high)
    log_density = -0.5 * z * z - HALF_LOG_TWO_PI - log_above - log_lanes(share)
    return z, log_density


@compiled
def normal_points(lower: Lanes, upper: Lanes, levels: Lanes) -> tuple[Lanes, Lanes]:
    """Return the standard normal quantile within each interval, and the log density there.

    `levels` are shares of the intervals' own masses. One end of each must be finite.
    """
    low, high, sign = turned_upward(lower, upper)
    level = if_above(sign, 0.0, levels, 1 - levels)
    z, log_density = _point_by_tails(low, high, level)
    # In a narrow interval the tails would cancel, so its points are spread evenly.
    width = (high - low) * (1 + high)
    z = if_above(width, NARROW, z, low + level * (high - low))
    log_density = if_above(width, NARROW, log_density, 0.0 - log_lanes(high - low))
    return sign * z, log_density


@inline
def _log_one_plus(x: Lanes) -> Lanes:
    """Return log(1 + x) for x >= 0. The ratio makes up for the rounding of the sum."""
    total = 1 + x
    return if_above(total, 1.0, log_lanes(total) * x / (total - 1), x)


@inline
def _exp_less_one(x: Lanes) -> Lanes:
    """Return exp(x) - 1 for x >= 0. The ratio makes up for the rounding of the power."""
    power = exp_lanes(x)
    return if_above(power, 1.0, (power - 1) * x / log_lanes(power), x)


@inline
def _with_sign_of(size: Lanes, other: Lanes) -> Lanes:
    """Return `size` in the lanes where `other` is positive, and minus `size` in the rest."""
    return if_above(other, 0.0, size, 0.0 - size)


@inline
def _as_normal(t: Lanes, df: float) -> Lanes:
    """Return the normal deviate that has about the tail of Student's t, by Wallace's formula."""
    size = size_of(t)
    square = (df - 0.5) * _log_one_plus(size * size / df)
    return _with_sign_of(root_of(square), t)


@compiled
def student_points(lower: Lanes, upper: Lanes, levels: Lanes, df: float) -> tuple[Lanes, Lanes]:
    """Return each interval's quantile and the log density there, as `normal_points` does.

    The law is near Student's t, with slightly heavier tails (Wallace, 1959).
    """
    df = max(df, 1.0)
    z, log_density = normal_points(_as_normal(lower, df), _as_normal(upper, df), levels)
    # Undo `_as_normal`.
    exponent = larger(z * z / (df - 0.5), splat(_TINY))
    growth = _exp_less_one(smaller(exponent, splat(_LARGEST_EXPONENT)))
    t = _with_sign_of(root_of(df * growth), z)
    slope = root_of(growth / exponent * ((df - 0.5) / df)) / (1 + growth)  # of z against t
    return t, log_density + log_lanes(slope)
