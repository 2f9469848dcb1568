"""Tails and intervals of the standard normal and Student t laws, for eight values at once.

Lanes cannot branch apart, so a formula that some need is computed for all, and each picks its own.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_oas.engine.numerics.intervals import LEAST_VARIANCE, MIDDLE_WEIGHT, NARROW, NODE
from pymc_oas.engine.numerics.special import (
    HALF_LOG_TWO_PI,
    exp_lanes,
    log_gamma_lanes,
    log_lanes,
)
from pymc_oas.engine.runtime.lanes import Lanes, if_above, splat, sum_of
from pymc_oas.engine.runtime.native import compiled, inline

_FAR = 1e100  # stands for infinity, and can still be squared
_ROOT_OF_TWO_PI = math.sqrt(2 * math.pi)
_MIDDLE = 4.0  # the value that the series for Mills's ratio is centred on
_DEGREE = 23  # of that series, which is then good to 1e-14
_MOST_STEPS = 2000  # of a continued fraction
_LEAST_DF = 0.5  # with fewer, some mass lies beyond `_FAR`
_MOST_DF = 1e8  # with more, a ratio near 1 to the power of them has under eight digits
_MANY_DF = 1e3  # with more, a difference of log Gammas has fewer digits than its series


def _fit_series() -> tuple[float, ...]:
    """Return the coefficients of (z + c) times Mills's ratio in (z - c) / (z + c), highest first.

    That function is smooth on all of z >= 0 (Shepherd and Laframboise, 1981).
    """
    chebyshev = np.polynomial.chebyshev
    t = chebyshev.chebpts1(_DEGREE + 1)
    z = _MIDDLE * (1 + t) / (1 - t)
    ratios = _ROOT_OF_TWO_PI / 2 * special.erfcx(z / math.sqrt(2))
    powers = chebyshev.cheb2poly(chebyshev.chebfit(t, (z + _MIDDLE) * ratios, _DEGREE))
    return tuple(powers[::-1].tolist())


_SERIES = _fit_series()


def are_usual_dfs(dfs: NDArray[np.float64]) -> bool:
    """Return whether the functions here serve Student's t laws with these degrees of freedom."""
    return bool(np.all((dfs > _LEAST_DF) & (dfs < _MOST_DF)))


@inline
def smaller(a: Lanes, b: Lanes) -> Lanes:
    """Return the smaller value of each lane."""
    return if_above(a, b, b, a)


@inline
def larger(a: Lanes, b: Lanes) -> Lanes:
    """Return the larger value of each lane."""
    return if_above(a, b, a, b)


@inline
def size_of(values: Lanes) -> Lanes:
    """Return the absolute values, with a finite stand-in for infinity."""
    return smaller(larger(values, 0.0 - values), splat(_FAR))


@inline
def is_any_above(values: Lanes, limits: Lanes) -> bool:
    """Return whether some lane's value is above its limit."""
    return bool(sum_of(if_above(values, limits, 1.0, splat(0.0))) > 0)


@inline
def _mills(z: Lanes) -> Lanes:
    """Return Mills's ratio, the normal law's upper tail over its density, for finite z >= 0."""
    inverse = 1 / (z + _MIDDLE)
    t = (z - _MIDDLE) * inverse
    square = t * t
    # Odd and even powers are summed apart, so that the products need not wait for one another.
    odd = splat(0.0)
    even = splat(0.0)
    for place in range(0, _DEGREE, 2):
        odd = odd * square + _SERIES[place]
        even = even * square + _SERIES[place + 1]
    return (odd * t + even) * inverse


@inline
def normal_below(z: Lanes) -> tuple[Lanes, Lanes]:
    """Return the normal law's mass below z, and its density there."""
    size = size_of(z)
    density = exp_lanes(-0.5 * size * size) * (1 / _ROOT_OF_TWO_PI)
    tail = density * _mills(size)
    return if_above(z, 0.0, 1 - tail, tail), density


@compiled
def log_normal_above(z: Lanes) -> Lanes:
    """Return the logarithm of the normal law's mass above z."""
    size = size_of(z)
    log_density = -0.5 * size * size - HALF_LOG_TWO_PI
    ratio = _mills(size)
    # Above 0 the density would underflow, so it stays a logarithm.
    factor = if_above(z, 0.0, ratio, 1 - ratio * exp_lanes(log_density))
    return log_lanes(factor) + if_above(z, 0.0, log_density, 0.0)


@inline
def turned_upward(lower: Lanes, upper: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Mirror each interval whose middle is negative. Return the ends, made finite, and the signs.

    The sign is -1 for an interval that was mirrored, and 1 for any other.
    """
    sign = if_above(0.0 - lower, upper, -1.0, splat(1.0))
    low = smaller(sign * lower, sign * upper)
    high = smaller(larger(sign * lower, sign * upper), splat(_FAR))
    return low, high, sign


@inline
def _narrow_interval(middle: Lanes, half: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return what `normal_intervals` does, by three-point quadrature.

    Each interval is given by its middle and half its width.
    """
    step = NODE * half
    # The densities at the outer nodes, relative to that at the middle.
    left = exp_lanes(step * (middle - 0.5 * step))
    right = exp_lanes(0.0 - step * (middle + 0.5 * step))
    mass = MIDDLE_WEIGHT + left + right
    inverse = 1 / mass
    offset = step * (right - left) * inverse  # of the mean from the middle
    log_chance = log_lanes(half * mass * (5 / 9)) - 0.5 * middle * middle - HALF_LOG_TWO_PI
    mean = middle + offset
    variance = step * step * (left + right) * inverse - offset * offset
    return log_chance, mean, variance


@inline
def _wide_interval(low: Lanes, high: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return what `normal_intervals` does, from the tails.

    Both ends must be finite, and their middle not negative.
    """
    # Densities and the mass are relative to the density at the point nearest to 0.
    nearest = larger(low, splat(0.0))
    at_low = exp_lanes(0.5 * (nearest - low) * (nearest + low))
    at_high = exp_lanes(0.5 * (nearest - high) * (nearest + high))
    beyond_low = at_low * _mills(size_of(low))
    above_low = if_above(low, 0.0, beyond_low, _ROOT_OF_TWO_PI - beyond_low)
    mass = above_low - at_high * _mills(high)
    inverse = 1 / mass
    mean = (at_low - at_high) * inverse
    variance = 1 + (low * at_low - high * at_high) * inverse - mean * mean
    log_chance = log_lanes(mass) - 0.5 * nearest * nearest - HALF_LOG_TWO_PI
    return log_chance, mean, smaller(larger(variance, splat(LEAST_VARIANCE)), splat(1.0))


@compiled
def normal_intervals(lower: Lanes, upper: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return each interval's log probability, and the mean and variance within it.

    The law is the standard normal. One end of each interval must be finite.
    """
    low, high, sign = turned_upward(lower, upper)
    middle = 0.5 * (low + high)
    half = 0.5 * (high - low)
    width = half * (1 + middle)
    log_chance, mean, variance = _narrow_interval(middle, half)
    if is_any_above(width, splat(NARROW)):
        wide_log_chance, wide_mean, wide_variance = _wide_interval(low, high)
        log_chance = if_above(width, NARROW, wide_log_chance, log_chance)
        mean = if_above(width, NARROW, wide_mean, mean)
        variance = if_above(width, NARROW, wide_variance, variance)
    return log_chance, sign * mean, variance


@compiled
def log_student_constant(df: Lanes) -> Lanes:
    """Return the log density of Student's t law at 0."""
    ratio = log_gamma_lanes(0.5 * df + 0.5) - log_gamma_lanes(0.5 * df)
    by_gammas = ratio - 0.5 * log_lanes(df * math.pi)
    inverse = 1 / df
    by_series = inverse * (inverse * inverse * (1 / 24) - 0.25) - HALF_LOG_TWO_PI
    return if_above(df, _MANY_DF, by_series, by_gammas)


@compiled
def log_narrow_student_intervals(middle: Lanes, half: Lanes, df: Lanes) -> Lanes:
    """Return each interval's log probability under Student's t law, by three-point quadrature.

    Each interval is given by its middle and half its width.
    """
    power = 0.5 * (df + 1)
    inverse = 1 / df
    at_middle = log_lanes(1 + middle * middle * inverse)
    mass = splat(MIDDLE_WEIGHT)
    for side in (-NODE, NODE):
        z = middle + side * half
        mass += exp_lanes(power * (at_middle - log_lanes(1 + z * z * inverse)))
    return log_student_constant(df) - power * at_middle + log_lanes(half * mass * (5 / 9))


@inline
def _beta_fraction(x: Lanes, a: Lanes, b: Lanes, tolerance: Lanes) -> Lanes:
    """Return the continued fraction of the incomplete beta function, to a relative tolerance."""
    # The numerators and denominators of its last two approximations.
    old_above = splat(1.0)
    above = splat(1.0)
    old_below = splat(1.0)
    below = 1 - (a + b) * x / (a + 1)
    for m in range(1, _MOST_STEPS):
        count = float(m)
        centre = a + 2 * count
        shared = x / ((centre - 1) * centre * (centre + 1))
        # Each pass takes two terms of the fraction, an even and an odd one.
        even = count * (b - count) * (centre + 1) * shared
        odd = (0.0 - count - a) * (a + b + count) * (centre - 1) * shared
        old_above = above + even * old_above
        old_below = below + even * old_below
        earlier_above = above
        earlier_below = below
        above = old_above + odd * above
        below = old_below + odd * below
        change = size_of(above * earlier_below - earlier_above * below)
        if not is_any_above(change, tolerance * size_of(above * earlier_below)):
            break
        # Only their ratios matter, and they would underflow.
        scale = 1 / below
        old_above *= scale
        above *= scale
        old_below *= scale
        below = splat(1.0)
    return above / below


@compiled
def student_below(z: Lanes, df: Lanes, log_constant: Lanes, error: Lanes) -> tuple[Lanes, Lanes]:
    """Return the mass of Student's t law below z, to about this relative error, and its density.

    `log_constant` is the `log_student_constant` of df.
    """
    size = size_of(z)
    inverse = 1 / (df + size * size)
    x = df * inverse
    density = exp_lanes(log_constant + 0.5 * (df + 1) * log_lanes(x))
    # The fraction converges quickly for the tail if z is far out, and else for the middle.
    farness = (df + 2) - x * (df + 5)
    a = if_above(farness, 0.0, 0.5 * df, 0.5)
    b = if_above(farness, 0.0, 0.5, 0.5 * df)
    argument = if_above(farness, 0.0, x, size * size * inverse)  # x or 1 - x
    fraction = _beta_fraction(argument, a, b, error)
    part = density * size * fraction / (2 * a)
    tail = if_above(farness, 0.0, part, 0.5 - part)
    return if_above(z, 0.0, 1 - tail, tail), density
