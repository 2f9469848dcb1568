"""The probabilities of intervals under the standard normal and Student t laws."""

import math

from pymc_oas.engine.numerics.special import HALF_LOG_TWO_PI, INF, exp, log, log_rising
from pymc_oas.engine.runtime.native import compiled

# Three-point Gauss-Legendre quadrature on (-1, 1). Its outer nodes each weigh 5 / 9.
NODE = math.sqrt(0.6)
MIDDLE_WEIGHT = 1.6  # relative to an outer node's
# It serves an interval if half its width, times 1 plus its distance from 0, is less than this.
NARROW = 0.1

LEAST_VARIANCE = 1e-12  # within an interval, where a difference may round to 0 or less
_SERIES_FROM = 30  # a little farther out, the normal tail would underflow
_MOST_STEPS = 2000  # of a continued fraction
_TOLERANCE = 1e-14  # the relative change at which that fraction has converged


@compiled
def _mills(z: float) -> float:
    """Return Mills's ratio, the normal law's upper tail over its density, for z above about -1."""
    if z < _SERIES_FROM:
        return 0.5 * math.erfc(z / math.sqrt(2)) * math.exp(z * z / 2 + HALF_LOG_TWO_PI)
    w = 1 / (z * z)
    return (1 - w * (1 - 3 * w * (1 - 5 * w * (1 - 7 * w)))) / z


@compiled
def normal_interval(low: float, high: float) -> tuple[float, float, float]:
    """Return an interval's log probability, and the mean and variance within it.

    The law is the standard normal. One end must be finite.
    """
    sign = 1.0
    if -low > high:  # mirror it, so that its middle is not negative
        low, high = -high, -low
        sign = -1.0
    middle = (low + high) / 2
    half = (high - low) / 2
    if half * (1 + middle) < NARROW:  # the formulas below would cancel
        step = NODE * half
        # The densities at the outer nodes, relative to that at the middle.
        left = exp(step * (middle - step / 2))
        right = exp(-step * (middle + step / 2))
        mass = MIDDLE_WEIGHT + left + right
        offset = step * (right - left) / mass  # of the mean from the middle
        log_chance = log(half * mass * 5 / 9) - middle * middle / 2 - HALF_LOG_TWO_PI
        mean = middle + offset
        variance = step * step * (left + right) / mass - offset * offset
        return log_chance, sign * mean, variance
    # Densities and the mass are relative to the density at the point nearest to 0.
    nearest = max(low, 0.0)
    at_low = exp((nearest**2 - low * low) / 2)
    at_high = exp((nearest**2 - high * high) / 2)
    if low > 0:
        above_low = _mills(low)
        above_high = at_high * _mills(high) if at_high > 0 else 0.0
        mass = above_low - above_high
    else:
        twice_chance = math.erf(high / math.sqrt(2)) - math.erf(low / math.sqrt(2))
        mass = twice_chance * math.sqrt(math.pi / 2)
    mean = (at_low - at_high) / mass
    # The test keeps an infinite end from multiplying its density of 0.
    square = 1 + (low * at_low - (high * at_high if at_high > 0 else 0.0)) / mass
    variance = min(max(square - mean * mean, LEAST_VARIANCE), 1.0)
    log_chance = math.log(mass) - nearest**2 / 2 - HALF_LOG_TWO_PI
    return log_chance, sign * mean, variance


@compiled
def _log_beta_tail(x: float, rest: float, a: float, b: float) -> float:
    """Return the log of the regularised incomplete beta function, by its continued fraction.

    `rest` is 1 - x, which the caller knows more precisely.
    """
    # Lentz's method: these are the ratios of successive numerators, and of denominators inverted.
    above = 1.0
    below = 1 / (1 - (a + b) * x / (a + 1))
    fraction = below
    for step in range(2, _MOST_STEPS):
        m = step // 2
        is_odd = step % 2 != 0
        coefficient = -(a + m) * (a + b + m) if is_odd else m * (b - m)
        term = coefficient * x / ((a + step - 1) * (a + step))
        above = 1 + term / above
        below = 1 / (1 + term * below)
        fraction *= above * below
        if is_odd and not abs(above * below - 1) > _TOLERANCE:
            break
    front = a * math.log(x) + b * math.log(rest) + math.lgamma(a + b) - math.lgamma(a)
    return front - math.lgamma(b) + math.log(fraction / a)


@compiled
def _log_student_tail(z: float, df: float) -> float:
    """Return the log of the mass above z, under Student's t law."""
    if z == INF:
        return -INF
    x = df / (df + z * z)
    rest = z * z / (df + z * z)
    # The fraction converges quickly for the two tails if z is far out, and else for the middle.
    if x < (df + 2) / (df + 5):
        log_both_tails = _log_beta_tail(x, rest, df / 2, 0.5)
    else:
        log_both_tails = math.log1p(-math.exp(_log_beta_tail(rest, x, 0.5, df / 2)))
    if z > 0:
        return log_both_tails - math.log(2)
    return math.log1p(-math.exp(log_both_tails) / 2)


@compiled
def log_student_interval(low: float, high: float, df: float) -> float:
    """Return an interval's log probability under Student's t law. One end must be finite."""
    if -low > high:  # mirror it, so that its middle is not negative
        low, high = -high, -low
    middle = (low + high) / 2
    half = (high - low) / 2
    if half * (1 + middle) < NARROW:  # the tails would cancel
        mass = MIDDLE_WEIGHT
        at_middle = log(1 + middle * middle / df)
        for z in (middle - NODE * half, middle + NODE * half):
            mass += exp((df + 1) / 2 * (at_middle - log(1 + z * z / df)))
        log_constant = log_rising(df / 2, 0.5) - log(df * math.pi) / 2
        return log_constant - (df + 1) / 2 * at_middle + log(half * mass * 5 / 9)
    log_above_low = _log_student_tail(low, df)
    log_above_high = _log_student_tail(high, df)
    return log_above_low + math.log(-math.expm1(log_above_high - log_above_low))
