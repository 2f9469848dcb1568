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

_LOG2 = 0.6931471805599453
_ONE_OVER_LOG2 = 1.4426950408889634
# log 2 in two parts, so that an exponent times the first is exact.
_LOG2_HIGH = 6.93147180369123816490e-01
_LOG2_LOW = 1.90821492927058770002e-10
# Between these, e^x is a normal float.
_LEAST_EXPONENT, _MOST_EXPONENT = -708.0, 709.0

# The bits of a float.
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_ROUND = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_ROUND_BITS = 0x4338000000000000
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD  # a logarithm's mantissa lies between this and twice this

_STIRLING_FROM = 12  # Stirling's series has all its digits from here on
_LARGE_ARGUMENT = 100  # beyond it, a difference of two log Gammas would lose digits
_TINY_ARGUMENT = 1e-100  # up to it, a product with the argument might underflow


@inline
def exp(x: float) -> float:
    """Return e^x, to a few units in the last place.

    It is 0 below -708 and for NaN, and at most e^709.
    """
    bounded = if_above(_MOST_EXPONENT, x, x, _MOST_EXPONENT)
    # Write it as twos * log 2 + r, with a whole number of twos.
    rounded = bounded * _ONE_OVER_LOG2 + _ROUND
    twos = rounded - _ROUND
    r = bounded - twos * _LOG2_HIGH - twos * _LOG2_LOW
    # Taylor's series to degree 12, in Estrin's order: the products do not wait for one another.
    r2 = r * r
    r4 = r2 * r2
    low = (1 / 2 + r * (1 / 6)) + r2 * (1 / 24 + r * (1 / 120))
    middle = (1 / 720 + r * (1 / 5040)) + r2 * (1 / 40320 + r * (1 / 362880))
    high = (1 / 3628800 + r * (1 / 39916800)) + r2 * (1 / 479001600)
    series = 1.0 + (r + r2 * (low + r4 * (middle + r4 * high)))
    power_of_two = float_of((bits_of(rounded) + _EXPONENT_BIAS) << _MANTISSA_BITS)
    return if_above(x, _LEAST_EXPONENT, series * power_of_two, 0.0)


@inline
def log(x: float) -> float:
    """Return the logarithm of a positive normal number, to a few units in the last place."""
    bits = bits_of(x)
    exponent = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = float_of(bits - (exponent << _MANTISSA_BITS))
    twos = float_of(exponent + _ROUND_BITS) - _ROUND  # the exponent, as a float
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
    """Return e^x to 0.4%, for |x| < 700.

    It is only for proposals, which need not be accurate for a move to be exact.
    """
    scaled = x * _ONE_OVER_LOG2
    rounded = scaled + _ROUND
    r = scaled - (rounded - _ROUND)
    series = 1.0 + r * (0.7032 + r * 0.2402)  # fitted to 2^r
    power_of_two = float_of((bits_of(rounded) + _EXPONENT_BIAS) << _MANTISSA_BITS)
    return series * power_of_two


@inline
def rough_log(x: float) -> float:
    """Return the logarithm of a positive normal number to within 0.001, only for proposals."""
    bits = bits_of(x)
    exponent = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    r = float_of(bits - (exponent << _MANTISSA_BITS)) - 1.0
    twos = float_of(exponent + _ROUND_BITS) - _ROUND
    return twos * _LOG2 + (r + r * r * (-0.5220 + r * 0.3201))  # a cubic fitted to log(1 + r)


@compiled
def log_add(a: float, b: float) -> float:
    """Return log(e^a + e^b)."""
    high, low = (a, b) if a > b else (b, a)
    return high if low == -INF else high + math.log1p(math.exp(low - high))


@inline
def _stirling(x: float) -> float:
    """Return log Gamma(x) less (x - 1/2) log x - x + log(2 pi) / 2, to 1e-15 from x = 12."""
    w = 1 / (x * x)
    return (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w * (1 / 1680 - w * (1 / 1188))))) / x


@compiled
def log_rising(x: float, n: float) -> float:
    """Return the log of Gamma(x + n) / Gamma(x), which is accurate also where x dwarfs n."""
    low, high = x, x + n
    if x > _LARGE_ARGUMENT:
        total = (x - 0.5) * math.log1p(n / x) + n * (math.log(high) - 1)
        return total + (_stirling(high) - _stirling(x))
    if not x > _TINY_ARGUMENT:
        return math.lgamma(high) - math.lgamma(x)
    # Stirling's series is quicker than two calls of the C library. Each argument is first raised
    # into its range, by Gamma(x + 1) = x Gamma(x).
    below = 1.0
    while low < _STIRLING_FROM:
        below *= low
        low += 1
    above = 1.0
    while high < _STIRLING_FROM:
        above *= high
        high += 1
    total = (high - 0.5) * log(high) - (low - 0.5) * log(low) + (low - high) + log(below / above)
    return total + _stirling(high) - _stirling(low)


_stirling_lanes = on_lanes(_stirling)


@inline
def log_gamma_lanes(x: Lanes) -> Lanes:
    """Return log Gamma(x), to 1e-12 and its rounding error, for x from 1e-300 to 1e30."""
    # Stirling's series is taken at x + 8. `rising` is x (x + 1) ... (x + 7), multiplied in pairs.
    shifted = x + 8
    square = x * (x + 7)
    rising = square * (square + 6) * ((square + 10) * (square + 12))
    total = (shifted - 0.5) * log_lanes(shifted) - log_lanes(rising)
    return total + (HALF_LOG_TWO_PI - shifted + _stirling_lanes(shifted))


@compiled
def log_beta_moment(a: float, b: float, r: float, s: float) -> float:
    """Return log E[v^r (1 - v)^s] for v ~ Beta(a, b)."""
    successes = log_rising(a, r) if r > 0 else 0.0
    return successes + log_rising(b, s) - log_rising(a + b, r + s)


@compiled
def log_multigamma(nu: float, d: int) -> float:
    """Return the sum of log Gamma((nu - r) / 2) for r from 0 to d - 1.

    Each argument is one of the two least plus a whole number, so two calls of the C library serve.
    """
    least = (nu - d + 1) / 2
    total = (d + 1) // 2 * math.lgamma(least) + d // 2 * math.lgamma(least + 0.5)
    for r in range(d - 2):
        total += (d - 1 - r) // 2 * log(least + r / 2)
    return total


@inline
def fill(values: Floats, value: float) -> None:
    """Set every entry of an array to one value."""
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
