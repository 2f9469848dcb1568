"""Exact draws from positive stable laws of index s, at a cost that hardly depends on the law.

A variable has `mean` mu if its Laplace exponent is (mu / s) t^s: that is its mean once tilted by
e^-x. As s falls to 0, the tilted law becomes Gamma(mu), and every formula here stays accurate.

All rests on Kanter's representation. With kappa = s / (1 - s), log x and an angle phi in (0, pi)
have the joint density kappa a e^-a / pi, where

    a = (mu / kappa) (mu / x)^kappa rho(phi)^(1 / (1 - s)),

and rho is Zolotarev's function, scaled to start at 1. It obeys log rho >= s (1 - s) phi^2 / 2.
"""

import math

from pymc_oas.engine.numerics.draws import Random, log_gamma, normal, uniform
from pymc_oas.engine.numerics.log_concave import (
    OUT_OF_RANGE,
    TRIES,
    LogConcave,
    draw_enclosed,
    enclose,
)
from pymc_oas.engine.numerics.special import exp, log, log_add
from pymc_oas.engine.runtime.native import compiled, inline

LEAST_INDEX = 1e-16  # it stands for 0, from which a float cannot tell its laws
_SMALL_ANGLE = 1e-3  # below it, the formula for log rho would cancel, and its series serves
_LEAST_PRECISION = 0.2  # up to it, the angle that is proposed is uniform and not normal
_LOG_TINY_T = -200  # up to it, 1 - (1 + t)^(-1 / kappa) is t / kappa


@compiled
def log_zolotarev(s: float, angle: float, gap: float) -> float:
    """Return log rho at an angle. `gap` is pi less the angle, which may be known more precisely."""
    s = min(s, 1 - s)  # rho is the same for both
    if angle < _SMALL_ANGLE:
        return s * (1 - s) * angle**2 / 2 * (1 + (1 - s + s * s) * angle**2 / 18)
    half = math.sin(s * angle / 2)
    # sin(s phi) / sin(phi)
    ratio = 2 * half * math.sqrt(1 - half * half) / math.sin(min(angle, gap))
    # sin((1 - s) phi) / sin(phi) - 1, which would cancel if s is small.
    change = -2 * half * half - ratio * math.cos(angle)
    return s * math.log(ratio / s) + (1 - s) * math.log1p((change + s) / (1 - s))


@inline
def _propose_angle(rng: Random, precision: float) -> tuple[float, float]:
    """Draw an angle from an envelope of exp(-precision phi^2 / 2).

    Return it, and the log of the envelope there.
    """
    if not precision > _LEAST_PRECISION:
        return math.pi * uniform(rng), 0.0
    while True:
        z = abs(normal(rng))
        if z < math.pi * math.sqrt(precision):
            return z / math.sqrt(precision), -z * z / 2


class TiltedStable(LogConcave):
    """A stable law tilted by e^-x.

    Write x = mu rho e^-v. Then phi and v have a density proportional to
    rho exp(kappa v - (mu / s) (rho - 1) - mu rho excess(v)), and `at` is its log at rho = 1.
    """

    index: float
    log_mean: float
    mean: float

    def __init__(self) -> None:
        super().__init__(at=_tilted_at)


@inline
def _excess(kappa: float, v: float) -> tuple[float, float, float]:
    """Return the excess(v) of `TiltedStable`, and its two derivatives.

    It is convex, and has its least value, 0, at v = 0.
    """
    up = math.expm1(kappa * v)
    down = math.expm1(-v)
    return up / kappa + down, up - down, kappa * (1 + up) + (1 + down)


@compiled
def _tilted_at(law: TiltedStable, v: float) -> tuple[float, float, float]:
    """Return the log density of v at rho = 1, its slope, and minus its second derivative."""
    kappa = law.index / (1 - law.index)
    excess, slope, bend = _excess(kappa, v)
    return kappa * v - law.mean * excess, kappa - law.mean * slope, law.mean * bend


@compiled
def set_tilted(law: TiltedStable, s: float, log_mean: float) -> None:
    """Choose the law that `draw_tilted` draws from, by its index s and the log of its mean."""
    law.index = s
    law.log_mean = log_mean
    law.mean = math.exp(log_mean)
    if law.mean > s:
        guess_of_mode = (1 - s) * math.log1p(s / (1 - s) / law.mean)
        enclose(law, guess_of_mode)


@compiled
def _draw_barely_tilted(law: TiltedStable, rng: Random) -> float:
    """Return the logarithm of a draw from a law whose mean is at most its index.

    An untilted stable draw x is kept with chance e^-x, which is exp(-mu / s) on average.
    """
    s = law.index
    log_scale = law.log_mean - log(s)
    for _ in range(TRIES):
        angle = math.pi * uniform(rng)
        ratio = math.sin((1 - s) * angle) / -log(uniform(rng))
        log_x = log(math.sin(s * angle) / ratio) + (log_scale + log(ratio / math.sin(angle))) / s
        x = exp(log_x)
        level = uniform(rng)
        if level < 1 - x or level < exp(-x):  # the first test mostly spares the second
            return log_x
    raise FloatingPointError(OUT_OF_RANGE)


@compiled
def draw_tilted(law: TiltedStable, rng: Random) -> float:
    """Return the logarithm of a draw from the law that `set_tilted` chose."""
    s = law.index
    mean = law.mean
    if not mean > s:
        return _draw_barely_tilted(law, rng)
    for _ in range(TRIES):
        angle, log_envelope = _propose_angle(rng, (mean - s) * (1 - s))
        log_rho = log_zolotarev(s, angle, math.pi - angle)
        growth = mean * math.expm1(log_rho)
        # What the test of acceptance has to spare. v can only use it up, so it is drawn last.
        slack = log_rho - growth / s - log_envelope - math.log(uniform(rng))
        if slack > 0:
            v = draw_enclosed(law, rng)
            if growth * _excess(s / (1 - s), v)[0] < slack:
                return law.log_mean + log_rho - v
    raise FloatingPointError(OUT_OF_RANGE)


@compiled
def break_stable(
    rng: Random, s: float, log_mean: float, log_x: float
) -> tuple[float, float, float]:
    """Take a size-biased pick from the jumps that add up to a stable x, tilted or not.

    Return the logs of the share v that it takes and of 1 - v, and the angle of what is left.
    With 1 - v = (1 + t)^(-1 / kappa), phi and t have a density proportional to a e^(-a (1 + t))
    v^-s. The last factor is at most (1 - s)^-s + (kappa / t)^s, under which t is a mixture of two
    gammas, and phi has a density proportional to e^-a (1 + c a^s).
    """
    kappa = s / (1 - s)
    log_kappa = math.log(kappa)
    log_c = s * math.log(s) + math.lgamma(1 - s)
    log_least = log_mean - log_kappa + kappa * (log_mean - log_x)  # of a
    least = math.exp(log_least)
    # a^s e^-a is greatest at a = s.
    log_peak = s * log_least if least > s else s * math.log(s) + least - s
    log_most = log_add(0.0, log_c + log_peak)
    for _ in range(TRIES):
        angle, log_envelope = _propose_angle(rng, (least - s) * s)
        log_rise = log_zolotarev(s, angle, math.pi - angle) / (1 - s)
        log_a = log_least + log_rise
        log_both = log_add(0.0, log_c + s * log_a)  # the weights of the two gammas together
        slack = math.exp(log_a) * math.expm1(-log_rise) + log_both - log_most - log_envelope
        slack -= math.log(uniform(rng))
        if not slack > 0:
            continue
        shape = 1.0 if uniform(rng) < math.exp(-log_both) else 1 - s
        log_t = log_gamma(rng, shape) - log_a
        log_rest = -log_add(0.0, log_t) / kappa
        log_v = math.log(-math.expm1(log_rest)) if log_t > _LOG_TINY_T else log_t - log_kappa
        if s * log_v + log_add(-s * math.log1p(-s), s * (log_kappa - log_t)) < slack:
            return log_v, log_rest, angle
    raise FloatingPointError(OUT_OF_RANGE)
