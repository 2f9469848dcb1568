"""Draws and moments of stable laws, against their Laplace transform."""

import functools

import numpy as np
import pytest
from checks import assert_means
from scipy import optimize, special

from pymc_oas.engine.numerics import stable_moments
from pymc_oas.engine.numerics.draws import Random
from pymc_oas.engine.numerics.stable import LEAST_INDEX, TiltedStable, draw_tilted, set_tilted
from pymc_oas.engine.numerics.stable_moments import (
    LARGEST_INDEX,
    POLYNOMIAL_UP_TO,
    StableMoments,
    draw_weighted,
    log_moment,
)
from pymc_oas.engine.runtime.native import entry
from pymc_oas.engine.runtime.structs import Floats


@entry
def _fill(
    moments: StableMoments, law: TiltedStable, rng: Random, r: int, log_mean: float, out: Floats
) -> None:
    set_tilted(law, moments.index, log_mean)
    for i in range(len(out)):
        out[i] = draw_weighted(moments, law, rng, r) if r else draw_tilted(law, rng)


@entry
def _log_moment(moments: StableMoments, r: int, log_mean: float) -> float:
    return log_moment(moments, r, log_mean)


def log_draws(s, mean, r, size):
    out = np.empty(size)
    _fill(StableMoments(s, r), TiltedStable(), Random().seed(1), r, np.log(mean), out)
    return out


@functools.cache
def log_moments(s, mean, largest):
    """By the recursion that gives moments from cumulants. The j-th is mean (1 - s)_(j - 1)."""
    j = np.arange(1, largest + 1)
    cumulants = np.cumprod(np.append(mean, 1 - s / j[:-1]))[::-1].copy()  # over (j - 1)!
    scaled, logs, log_scale = np.ones(largest + 1), np.zeros(largest + 1), 0.0
    for r in j:
        scaled[r] = cumulants[-r:] @ scaled[:r] / r
        logs[r] = np.log(scaled[r]) + log_scale
        if scaled[r] > 1e100:
            scaled[:r] = np.where(scaled[:r] > 1e-100, scaled[:r], 0)
            scaled[: r + 1] *= 1e-100
            log_scale += np.log(1e100)
    return logs + special.gammaln(np.arange(1, largest + 2))


@pytest.mark.parametrize("s", [LEAST_INDEX, 0.02, 0.5, 0.9, 0.999])
@pytest.mark.parametrize("mean", [0.01, 0.45, 1.05, 6, 1e5])
def test_tilted_draws(s, mean):
    def exponent(log_t):
        tilt = np.logaddexp(0, log_t)
        return mean * tilt * special.exprel(s * tilt)

    log_x, series = log_draws(s, mean, 0, 100_000), []
    # Each t makes e^(-t x) vary by a set amount.
    for spread in (0.03, 0.2, 0.8):
        log_t = optimize.brentq(
            lambda x, spread=spread: 2 * exponent(x) - exponent(x + np.log(2)) - spread, -20, 200
        )
        series.append(np.exp(exponent(log_t) - np.exp(np.minimum(log_t + log_x, 100))))
    assert_means(np.column_stack(series), 1)


@pytest.mark.parametrize("s", [LEAST_INDEX, 0.001, 0.3, 0.7, 0.9, LARGEST_INDEX])
def test_moments_on_both_sides_of_the_table(s):
    moments = StableMoments(s, 2000)
    for mean in (1e-25, 1e-4, 0.5, 8, 60, 250, 400, 1000, 1e5):
        for r in (1, 2, 40, POLYNOMIAL_UP_TO, POLYNOMIAL_UP_TO + 1, 700, 2000):
            expected = log_moments(s, mean, 2000)[r]
            assert _log_moment(moments, r, np.log(mean)) == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("s", "mean"), [(0.3, 5), (0.9, 3), (0.9, 20_000)])
def test_moments_of_100_000_rows(s, mean):
    found = _log_moment(StableMoments(s, 100_000), 100_000, np.log(mean))
    assert found == pytest.approx(log_moments(s, mean, 100_000)[-1], abs=1e-8)


def test_the_integrand_is_log_concave_at_the_limits():
    """x^r e^-x bends by about r, and the stable density must not undo that."""
    pieces = stable_moments._angle_spline(LARGEST_INDEX)[1]
    kappa = LARGEST_INDEX / (1 - LARGEST_INDEX)
    assert kappa**2 * 2 * pieces[:, 2].max() < POLYNOMIAL_UP_TO / 4


@pytest.mark.parametrize(("s", "mean"), [(0.3, 0.5), (0.9, 8), (0.95, 400), (0.5, 1000)])
@pytest.mark.parametrize("r", [1, 40, POLYNOMIAL_UP_TO + 1])
def test_weighted_draws(s, mean, r):
    powers, logs = np.array([-1, 1, 2])[r < 2 :], log_moments(s, mean, 2000)
    ratios = np.exp(log_draws(s, mean, r, 50_000)[:, None] * powers + logs[r] - logs[r + powers])
    # The last cancels to first order, which leaves the variance.
    assert_means(np.column_stack([ratios, 2 * ratios[:, -2] - ratios[:, -1]]), 1)
