"""Elementary and special functions.

`exp` and `log` here are polynomials without branches. Unlike the C library's, they are inlined, so
a loop over them compiles to vector instructions.
"""

import math

from pymc_oas.engine.runtime.intrinsics import bits_of, float_of
from pymc_oas.engine.runtime.lanes import Lanes, if_above
from pymc_oas.engine.runtime.native import compiled, inline, on_lanes
from pymc_oas.engine.runtime.structs import Floats, Ints

INF = math.inf
HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)

# log 2 in two parts, so that an exponent times the first is exact.
_LOG2_HIGH = 6.93147180369123816490e-01
_LOG2_LOW = 1.90821492927058770002e-10
_ROUND = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_ROUND_BITS = 0x4338000000000000
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


@inline
def exp(x: float) -> float:
    """e^x to a few units in the last place. It is 0 below -708 and for NaN, and at most e^709."""
    bounded = if_above(709.0, x, x, 709.0)
    rounded = bounded * 1.4426950408889634 + _ROUND
    twos = rounded - _ROUND
    r = bounded - twos * _LOG2_HIGH - twos * _LOG2_LOW
    # Taylor's series to degree 12, in Estrin's order: the products do not wait for one another.
    r2 = r * r
    r4 = r2 * r2
    low = (1 / 2 + r * (1 / 6)) + r2 * (1 / 24 + r * (1 / 120))
    middle = (1 / 720 + r * (1 / 5040)) + r2 * (1 / 40320 + r * (1 / 362880))
    high = (1 / 3628800 + r * (1 / 39916800)) + r2 * (1 / 479001600)
    series = 1.0 + (r + r2 * (low + r4 * (middle + r4 * high)))
    return if_above(x, -708.0, series * float_of((bits_of(rounded) + 1023) << 52), 0.0)


@inline
def log(x: float) -> float:
    """The logarithm of a positive normal number, to a few units in the last place."""
    bits = bits_of(x)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = float_of(bits - (exponent << 52))
    twos = float_of(exponent + _ROUND_BITS) - _ROUND
    # log m = 2 artanh((m - 1) / (m + 1))
    s = (mantissa - 1.0) / (mantissa + 1.0)
    s2 = s * s
    s4 = s2 * s2
    s8 = s4 * s4
    low = (2 / 3 + s2 * (2 / 5)) + s4 * (2 / 7 + s2 * (2 / 9))
    high = (2 / 11 + s2 * (2 / 13)) + s4 * (2 / 15 + s2 * (2 / 17)) + s8 * (2 / 19)
    return twos * _LOG2_HIGH + (2.0 * s + (s * s2 * (low + s8 * high) + twos * _LOG2_LOW))


exp_lanes = on_lanes(exp)
log_lanes = on_lanes(log)


@inline
def rough_exp(x: float) -> float:
    """e^x to 0.4%, for |x| < 700. Only for proposals, which need not be accurate to be exact."""
    scaled = x * 1.4426950408889634
    rounded = scaled + _ROUND
    r = scaled - (rounded - _ROUND)
    return (1.0 + r * (0.7032 + r * 0.2402)) * float_of((bits_of(rounded) + 1023) << 52)


@inline
def rough_log(x: float) -> float:
    """The logarithm of a positive normal number to within 0.001, also only for proposals."""
    bits = bits_of(x)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    r = float_of(bits - (exponent << 52)) - 1.0
    twos = float_of(exponent + _ROUND_BITS) - _ROUND
    return twos * 0.6931471805599453 + (r + r * r * (-0.5220 + r * 0.3201))


@compiled
def log_add(a: float, b: float) -> float:
    """log(e^a + e^b)."""
    high, low = (a, b) if a > b else (b, a)
    return high if low == -INF else high + math.log1p(math.exp(low - high))


@inline
def _stirling(x: float) -> float:
    """log Gamma(x) less (x - 1/2) log x - x + log(2 pi) / 2, to 1e-15 from x = 12."""
    w = 1 / (x * x)
    return (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w * (1 / 1680 - w * (1 / 1188))))) / x


@compiled
def log_rising(x: float, n: float) -> float:
    """log of Gamma(x + n) / Gamma(x), accurate also where x dwarfs n."""
    low = x
    high = x + n
    below = 1.0
    above = 1.0
    if x > 100:
        total = (x - 0.5) * math.log1p(n / x) + n * (math.log(high) - 1)
        return total + (_stirling(high) - _stirling(x))
    if not x > 1e-100:
        return math.lgamma(high) - math.lgamma(x)
    # By Stirling's series, which is quicker than two calls of the C library.
    while low < 12:
        low, below = low + 1, below * low
    while high < 12:
        high, above = high + 1, above * high
    total = (high - 0.5) * log(high) - (low - 0.5) * log(low) + (low - high) + log(below / above)
    return total + _stirling(high) - _stirling(low)


_stirling_lanes = on_lanes(_stirling)


@inline
def log_gamma_lanes(x: Lanes) -> Lanes:
    """log Gamma(x), to 1e-12 and its rounding error, for x from 1e-300 to 1e30."""
    shifted = x + 8
    square = x * (x + 7)
    rising = square * (square + 6) * ((square + 10) * (square + 12))
    total = (shifted - 0.5) * log_lanes(shifted) - log_lanes(rising)
    return total + (HALF_LOG_TWO_PI - shifted + _stirling_lanes(shifted))


@compiled
def log_beta_moment(a: float, b: float, r: float, s: float) -> float:
    """log E[v^r (1 - v)^s] for v ~ Beta(a, b)."""
    successes = log_rising(a, r) if r > 0 else 0.0
    return successes + log_rising(b, s) - log_rising(a + b, r + s)


@compiled
def log_multigamma(nu: float, d: int) -> float:
    """The sum of log Gamma((nu - r) / 2) for r below d, from two calls of the C library."""
    least = (nu - d + 1) / 2
    total = (d + 1) // 2 * math.lgamma(least) + d // 2 * math.lgamma(least + 0.5)
    for r in range(d - 2):
        total += (d - 1 - r) // 2 * log(least + r / 2)
    return total


@inline
def fill(values: Floats, value: float) -> None:
    """Set every entry."""
    for i in range(len(values)):
        values[i] = value


@inline
def copy(source: Floats, target: Floats) -> None:
    """Copy an array into the start of another."""
    for i in range(len(source)):
        target[i] = source[i]


@compiled
def sort_by(keys: Floats, order: Ints) -> None:
    """Sort `order` so that `keys[order]` ascends. Shell's method, as it needs no memory."""
    gap = len(order)
    while gap > 1:
        gap = (gap + 2) // 3
        for i in range(gap, len(order)):
            moving = order[i]
            j = i
            while j >= gap and keys[order[j - gap]] > keys[moving]:
                order[j] = order[j - gap]
                j -= gap
            order[j] = moving
