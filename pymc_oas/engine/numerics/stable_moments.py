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

POLYNOMIAL_UP_TO = 512
# Nearer 1, the stable density turns more sharply than x^r e^-x does at the first r past that.
LARGEST_INDEX = 0.95


@functools.lru_cache(8)
def _stirling_numbers(s: float, largest: int) -> Matrix:
    """Entry (r, l) is the log of the coefficient of mu^l in B(r)."""
    table = np.full((largest + 1, largest + 1), -INF)
    table[0, 0] = 0
    for r in range(largest):
        table[r + 1, 1 : r + 1] = table[r, 1 : r + 1] + np.log(r - s * np.arange(1, r + 1))
        table[r + 1, 1 : r + 2] = np.logaddexp(table[r + 1, 1 : r + 2], table[r, : r + 1])
    return table


@entry
def _fill_zolotarev(s: float, angles: Floats, gaps: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = log_zolotarev(s, angles[i], gaps[i])


@functools.lru_cache(8)
def _angle_spline(s: float) -> tuple[Floats, Matrix]:
    """The knots and coefficients of what the angle leaves in the stable density, to about 1e-11.

    That is log E[(a / a0) exp(a0 - a)], where a0 is a at angle 0, as a function of log(kappa a0).
    Beyond the knots it is linear to rounding.
    """
    log_kappa = math.log(s / (1 - s))
    knots = np.sinh(np.arange(math.asinh(log_kappa - 36 / (1 - s)), math.asinh(33), 0.0125))
    step = (1 - s) / 4
    logits = step * np.arange(-52 // step, (45 - math.log(s)) // step)
    angles, gaps = (math.pi * scipy.special.expit(sign * logits) for sign in (1, -1))
    log_rise = np.empty(len(logits))
    _fill_zolotarev(s, angles, gaps, log_rise)
    log_rise /= 1 - s
    log_terms = log_rise + np.log(step * angles * gaps / math.pi**2)
    log_excess = log_rise + np.log(-np.expm1(-log_rise)) - log_kappa
    values = [
        scipy.special.logsumexp(log_terms - np.exp(np.minimum(log_excess + knot, 20)))
        for knot in knots
    ]
    spline = scipy.interpolate.make_interp_spline(knots, values, k=7)
    taylor = [spline(knots, order) / math.factorial(order) for order in range(8)]
    return knots, np.column_stack(taylor)


class StableMoments(LogConcave):
    """For one index, and powers up to `largest`. `at` is the integrand, as a function of log x."""

    index: float
    log_stirling: Matrix
    terms: Floats  # scratch
    knots: Floats
    pieces: Matrix
    power: int  # the integrand's r and mean
    log_mean: float

    def __init__(self, s: float, largest: int) -> None:
        super().__init__(at=_integrand, index=s, terms=np.empty(POLYNOMIAL_UP_TO + 1))
        self.log_stirling = _stirling_numbers(s, min(largest, POLYNOMIAL_UP_TO))
        if largest > POLYNOMIAL_UP_TO:
            self.knots, self.pieces = _angle_spline(s)


@compiled
def _spline_at(moments: StableMoments, x: float) -> tuple[float, float, float]:
    """The spline and its two derivatives."""
    knots = moments.knots
    pieces = moments.pieces
    low, high = 0, len(knots) - 1
    if not x > knots[low]:
        return pieces[low, 0] - moments.index * (x - knots[low]), -moments.index, 0.0
    if x >= knots[high]:
        return pieces[high, 0] - (x - knots[high]) / 2, -0.5, 0.0
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if knots[middle] <= x else (low, middle)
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
    s = moments.index
    r = moments.power
    log_mean = moments.log_mean
    kappa = s / (1 - s)
    shift = kappa * (log_mean - log_x)
    # kappa a0
    x = math.exp(log_x)
    least = math.exp(log_mean + shift)
    angle, first, second = _spline_at(moments, log_mean + shift)
    tilt = math.exp(log_mean) / s * math.expm1(shift + math.log1p(-s))  # a0 - mu / s
    return (
        r * log_x - x + log_mean + shift + angle - tilt,
        r - x + least - kappa * (1 + first),
        x + kappa * least - kappa * kappa * second,
    )


@vectorised
def _log_terms(moments: StableMoments, r: int, log_mean: float) -> Floats:
    """The terms of the polynomial, from degree 0."""
    terms = moments.terms[: r + 1]
    coefficients = moments.log_stirling[r]
    for degree in range(len(terms)):
        terms[degree] = coefficients[degree] + degree * log_mean
    return terms


@reordering
def _sum(values: Floats) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@vectorised
def log_sum(log_terms: Floats) -> float:
    """The log of a sum, from the logs of its terms. Spoils the array."""
    top = -INF
    for i in range(len(log_terms)):
        top = max(top, log_terms[i])
    for i in range(len(log_terms)):
        log_terms[i] = exp(log_terms[i] - top)
    return top + math.log(_sum(log_terms))


@compiled
def log_moment(moments: StableMoments, r: int, log_mean: float) -> float:
    """log B(r)."""
    if r < len(moments.log_stirling):
        return log_sum(_log_terms(moments, r, log_mean))
    moments.power = r
    moments.log_mean = log_mean
    return log_integral(moments, log_add(math.log(r), log_mean))


@compiled
def draw_weighted(moments: StableMoments, law: TiltedStable, rng: Random, r: int) -> float:
    """The logarithm of a draw from `law` weighted by x^r, for r of at least 1."""
    if r < len(moments.log_stirling):
        jumps = choose(rng, _log_terms(moments, r, law.log_mean))
        return log_add(log_gamma(rng, r - jumps * law.index), draw_tilted(law, rng))
    moments.power = r
    moments.log_mean = law.log_mean
    enclose(moments, log_add(math.log(r), law.log_mean))
    return draw_enclosed(moments, rng)
