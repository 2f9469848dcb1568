"""The probabilities of intervals under the standard normal and Student t laws."""

import math

from pymc_oas.engine.numerics.special import HALF_LOG_TWO_PI, INF, exp, log, log_rising
from pymc_oas.engine.runtime.native import compiled

NODE = math.sqrt(0.6)  # of three-point Gauss-Legendre quadrature
NARROW = 0.1  # half an interval's width, times 1 plus its distance from 0: that quadrature's limit


@compiled
def _mills(z: float) -> float:
    """The upper tail over the density, for z above about -1."""
    if z < 30:
        return 0.5 * math.erfc(z / math.sqrt(2)) * math.exp(z * z / 2 + HALF_LOG_TWO_PI)
    w = 1 / (z * z)
    return (1 - w * (1 - 3 * w * (1 - 5 * w * (1 - 7 * w)))) / z


@compiled
def normal_interval(low: float, high: float) -> tuple[float, float, float]:
    """The log probability, and the mean and variance within it. One end must be finite."""
    sign = 1.0
    if -low > high:
        low, high, sign = -high, -low, -1.0
    middle = (low + high) / 2
    half = (high - low) / 2
    if half * (1 + middle) < NARROW:  # the formulas below would cancel
        step = NODE * half
        left, right = exp(step * (middle - step / 2)), exp(-step * (middle + step / 2))
        mass = 1.6 + left + right
        mean = step * (right - left) / mass
        log_chance = log(half * mass * 5 / 9) - middle * middle / 2 - HALF_LOG_TWO_PI
        return log_chance, sign * (middle + mean), step * step * (left + right) / mass - mean * mean
    # Densities and the mass are relative to the density at the point nearest to 0.
    nearest = max(low, 0.0)
    at_low = exp((nearest**2 - low * low) / 2)
    at_high = exp((nearest**2 - high * high) / 2)
    if low > 0:
        mass = _mills(low) - (at_high * _mills(high) if at_high > 0 else 0.0)
    else:
        mass = (math.erf(high / math.sqrt(2)) - math.erf(low / math.sqrt(2))) * math.sqrt(
            math.pi / 2
        )
    mean = (at_low - at_high) / mass
    square = 1 + (low * at_low - (high * at_high if at_high > 0 else 0.0)) / mass
    variance = min(max(square - mean * mean, 1e-12), 1.0)
    return math.log(mass) - nearest**2 / 2 - HALF_LOG_TWO_PI, sign * mean, variance


@compiled
def _log_beta_tail(x: float, rest: float, a: float, b: float) -> float:
    """The log of the regularised incomplete beta function, by its continued fraction."""
    above, below = 1.0, 1 / (1 - (a + b) * x / (a + 1))
    fraction = below
    for step in range(2, 2000):
        m = step // 2
        term = (
            (-(a + m) * (a + b + m) if step % 2 else m * (b - m))
            * x
            / ((a + step - 1) * (a + step))
        )
        above, below = 1 + term / above, 1 / (1 + term * below)
        fraction *= above * below
        if step % 2 and not abs(above * below - 1) > 1e-14:
            break
    front = a * math.log(x) + b * math.log(rest) + math.lgamma(a + b) - math.lgamma(a)
    return front - math.lgamma(b) + math.log(fraction / a)


@compiled
def _log_student_tail(z: float, df: float) -> float:
    if z == INF:
        return -INF
    x = df / (df + z * z)
    rest = z * z / (df + z * z)
    if x < (df + 2) / (df + 5):
        both = _log_beta_tail(x, rest, df / 2, 0.5)
    else:
        both = math.log1p(-math.exp(_log_beta_tail(rest, x, 0.5, df / 2)))
    return both - math.log(2) if z > 0 else math.log1p(-math.exp(both) / 2)


@compiled
def log_student_interval(low: float, high: float, df: float) -> float:
    """The log probability. One end must be finite."""
    if -low > high:
        low, high = -high, -low
    middle = (low + high) / 2
    half = (high - low) / 2
    if half * (1 + middle) < NARROW:
        mass = 1.6
        at_middle = log(1 + middle * middle / df)
        for z in (middle - NODE * half, middle + NODE * half):
            mass += exp((df + 1) / 2 * (at_middle - log(1 + z * z / df)))
        constant = log_rising(df / 2, 0.5) - log(df * math.pi) / 2
        return constant - (df + 1) / 2 * at_middle + log(half * mass * 5 / 9)
    tail = _log_student_tail(low, df)
    return tail + math.log(-math.expm1(_log_student_tail(high, df) - tail))
