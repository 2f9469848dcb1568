"""The moments B(r) of a tilted stable law, and draws from that law weighted by x^r.

B(r) is a polynomial in the mean, whose coefficients are generalised Stirling numbers. Its term of
degree l stands for r rows that fall on l jumps. Those numbers take r^2 steps to find, so a large r
integrates over log x, where x^r e^-x is narrow enough to make the whole integrand log-concave.
"""

import functools
import math

import numpy as np
import scipy

from pymc_oas.engine.numerics.draws import Random, choose, log_gamma
from pymc_oas.engine.numerics.log_concave import LogConcave, draw_enclosed, enclose, log_integral
from pymc_oas.engine.numerics.special import INF, exp, log_add
from pymc_oas.engine.numerics.stable import TiltedStable, draw_tilted, log_zolotarev
from pymc_oas.engine.runtime.native import compiled, entry, reordering, vectorised
from pymc_oas.engine.runtime.structs import Floats, Matrix

POLYNOMIAL_UP_TO = 512  # the largest r whose Stirling numbers are tabulated
# Nearer 1, the stable density turns more sharply than x^r e^-x does at the first r past that.
LARGEST_INDEX = 0.95

# The spline of `_angle_spline`. Its knots are evenly spaced in the inverse hyperbolic sine.
_DEGREE = 7
_KNOT_SPACING = 0.0125
# It is linear to rounding below log a0 = -36 / (1 - s), and above log(kappa a0) = 33.
_LINEAR_BELOW, _LINEAR_ABOVE = 36, 33
# Its values are sums over the logit of angle / pi, whose terms vanish outside about this range.
_LEAST_LOGIT, _MOST_LOGIT = -52, 45
_MOST_LOG_EXCESS = 20  # a term is 0 long before, and a larger one might overflow


@functools.lru_cache(8)
def _stirling_numbers(s: float, largest: int) -> Matrix:
    """Return a table whose entry (r, l) is the log of the coefficient of mu^l in B(r)."""
    table = np.full((largest + 1, largest + 1), -INF)
    table[0, 0] = 0
    for r in range(largest):
        # One more row falls on one of the l jumps so far, or on a new one.
        table[r + 1, 1 : r + 1] = table[r, 1 : r + 1] + np.log(r - s * np.arange(1, r + 1))
        table[r + 1, 1 : r + 2] = np.logaddexp(table[r + 1, 1 : r + 2], table[r, : r + 1])
    return table


@entry
def _fill_zolotarev(s: float, angles: Floats, gaps: Floats, out: Floats) -> None:
    """Fill `out` with `log_zolotarev` at each angle."""
    for i in range(len(out)):
        out[i] = log_zolotarev(s, angles[i], gaps[i])


def _angle_quadrature(s: float) -> tuple[Floats, Floats]:
    """Return log(a / a0) and the log weight at each node of a rule for a mean over the angle.

    It is the trapezoid rule in the logit of angle / pi. a0 is a at angle 0.
    """
    step = (1 - s) / 4
    logits = step * np.arange(_LEAST_LOGIT // step, (_MOST_LOGIT - math.log(s)) // step)
    angles = math.pi * scipy.special.expit(logits)
    gaps = math.pi * scipy.special.expit(-logits)  # pi less the angles, with all their digits
    log_rise = np.empty(len(logits))
    _fill_zolotarev(s, angles, gaps, log_rise)
    log_rise /= 1 - s
    return log_rise, np.log(step * angles * gaps / math.pi**2)


@functools.lru_cache(8)
def _angle_spline(s: float) -> tuple[Floats, Matrix]:
    """Return a spline of what the angle leaves in the stable density, good to about 1e-11.

    That is log E[(a / a0) exp(a0 - a)], where a0 is a at angle 0, as a function of log(kappa a0).
    The spline is given as its knots, and its Taylor coefficients at each. Beyond the knots the
    function is linear to rounding.
    """
    log_kappa = math.log(s / (1 - s))
    lowest = log_kappa - _LINEAR_BELOW / (1 - s)
    knots = np.sinh(np.arange(math.asinh(lowest), math.asinh(_LINEAR_ABOVE), _KNOT_SPACING))

    log_rise, log_weights = _angle_quadrature(s)
    log_terms = log_rise + log_weights
    log_excess = log_rise + np.log(-np.expm1(-log_rise)) - log_kappa  # of a over a0, at a knot of 0
    values = []
    for knot in knots:
        excess = np.exp(np.minimum(log_excess + knot, _MOST_LOG_EXCESS))
        values.append(scipy.special.logsumexp(log_terms - excess))

    spline = scipy.interpolate.make_interp_spline(knots, values, k=_DEGREE)
    taylor = [spline(knots, order) / math.factorial(order) for order in range(_DEGREE + 1)]
    return knots, np.column_stack(taylor)


class StableMoments(LogConcave):
    """What is needed to find B(r) for one index s, and any r up to `largest`.

    `at` is the integrand that serves a large r, as a function of log x.
    """

    index: float
    log_stirling: Matrix
    terms: Floats  # scratch
    knots: Floats  # of `_angle_spline`
    pieces: Matrix  # its Taylor coefficients, as knot by order
    power: int  # the integrand's r
    log_mean: float  # the log of the integrand's mu

    def __init__(self, s: float, largest: int) -> None:
        super().__init__(at=_integrand, index=s)
        self.terms = np.empty(POLYNOMIAL_UP_TO + 1)
        self.log_stirling = _stirling_numbers(s, min(largest, POLYNOMIAL_UP_TO))
        if largest > POLYNOMIAL_UP_TO:
            self.knots, self.pieces = _angle_spline(s)


@compiled
def _spline_at(moments: StableMoments, x: float) -> tuple[float, float, float]:
    """Return the value of the angle's spline at x, and its two derivatives."""
    knots = moments.knots
    pieces = moments.pieces
    low, high = 0, len(knots) - 1
    if not x > knots[low]:
        return pieces[low, 0] - moments.index * (x - knots[low]), -moments.index, 0.0
    if x >= knots[high]:
        return pieces[high, 0] - (x - knots[high]) / 2, -0.5, 0.0
    while high - low > 1:
        middle = (low + high) // 2
        if knots[middle] <= x:
            low = middle
        else:
            high = middle
    # Horner's rule, for the piece and its derivatives together.
    offset = x - knots[low]
    value = 0.0
    first = 0.0
    second = 0.0
    for order in range(pieces.shape[1] - 1, -1, -1):
        second = second * offset + 2 * first
        first = first * offset + value
        value = value * offset + pieces[low, order]
    return value, first, second


@compiled
def _integrand(moments: StableMoments, log_x: float) -> tuple[float, float, float]:
    """Return the log of B(r)'s integrand at log x, its slope, and minus its second derivative."""
    s = moments.index
    r = moments.power
    log_mean = moments.log_mean
    kappa = s / (1 - s)
    shift = kappa * (log_mean - log_x)
    x = math.exp(log_x)
    least = math.exp(log_mean + shift)  # kappa a0
    angle, first, second = _spline_at(moments, log_mean + shift)
    tilt = math.exp(log_mean) / s * math.expm1(shift + math.log1p(-s))  # a0 - mu / s
    value = r * log_x - x + log_mean + shift + angle - tilt
    slope = r - x + least - kappa * (1 + first)
    bend = x + kappa * least - kappa * kappa * second
    return value, slope, bend


@vectorised
def _log_terms(moments: StableMoments, r: int, log_mean: float) -> Floats:
    """Return the log of each term of the polynomial B(r), from degree 0, in the scratch."""
    terms = moments.terms[: r + 1]
    coefficients = moments.log_stirling[r]
    for degree in range(len(terms)):
        terms[degree] = coefficients[degree] + degree * log_mean
    return terms


@reordering
def _sum(values: Floats) -> float:
    """Return the sum of an array, added in whatever order vectorises."""
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@vectorised
def log_sum(log_terms: Floats) -> float:
    """Return the log of a sum, from the logs of its terms. The array is overwritten."""
    top = -INF
    for i in range(len(log_terms)):
        top = max(top, log_terms[i])
    for i in range(len(log_terms)):
        log_terms[i] = exp(log_terms[i] - top)
    return top + math.log(_sum(log_terms))


@compiled
def log_moment(moments: StableMoments, r: int, log_mean: float) -> float:
    """Return log B(r), for the tilted law whose mean has this logarithm."""
    if r < len(moments.log_stirling):
        return log_sum(_log_terms(moments, r, log_mean))
    moments.power = r
    moments.log_mean = log_mean
    return log_integral(moments, log_add(math.log(r), log_mean))


@compiled
def draw_weighted(moments: StableMoments, law: TiltedStable, rng: Random, r: int) -> float:
    """Return the logarithm of a draw from `law` weighted by x^r, for r of at least 1."""
    if r < len(moments.log_stirling):
        jumps = choose(rng, _log_terms(moments, r, law.log_mean))
        return log_add(log_gamma(rng, r - jumps * law.index), draw_tilted(law, rng))
    moments.power = r
    moments.log_mean = law.log_mean
    enclose(moments, log_add(math.log(r), law.log_mean))
    return draw_enclosed(moments, rng)
