"""Tails, intervals and mixtures in lanes, against SciPy."""

import numpy as np
import pytest
from scipy import special, stats

from pymc_oas.engine.numerics import tails
from pymc_oas.engine.numerics.log_sums import shares_of_sums, sum_logs
from pymc_oas.engine.numerics.long_mixtures import LongMixtures, Runs
from pymc_oas.engine.numerics.mixtures import Mixtures, Terms
from pymc_oas.engine.runtime.lanes import LANES, load, splat, store
from pymc_oas.engine.runtime.native import entry
from pymc_oas.engine.runtime.structs import Floats, Matrix


@entry
def _below(z: Floats, df: float, out: Matrix) -> None:
    for at in range(0, len(z), LANES):
        if df == np.inf:
            mass, density = tails.normal_below(load(z, at))
        else:
            constant = tails.log_student_constant(splat(df))
            mass, density = tails.student_below(load(z, at), splat(df), constant, splat(1e-15))
        store(out[0], at, mass)
        store(out[1], at, density)


@entry
def _intervals(low: Floats, high: Floats, out: Matrix) -> None:
    for at in range(0, len(low), LANES):
        log_chance, mean, variance = tails.normal_intervals(load(low, at), load(high, at))
        store(out[0], at, log_chance)
        store(out[1], at, mean)
        store(out[2], at, variance)


@pytest.mark.parametrize("df", [0.5, 1, 3.7, 30, 2000, np.inf])
def test_the_mass_below_a_value(df):
    z = np.random.default_rng(0).permutation([*np.linspace(-35, 8, 397), 0, 1e-4, -1e-4])
    law = stats.t(df)
    _below(z, float(df), out := np.empty((2, len(z))))
    np.testing.assert_allclose(out, [law.cdf(z), law.pdf(z)], rtol=1e-10 if df < np.inf else 1e-12)
    _below(np.repeat([-np.inf, np.inf], 4), float(df), out)
    np.testing.assert_allclose(out[0, :8], np.repeat([0, 1], 4), atol=1e-40)


def test_intervals_of_every_width_side_by_side():
    rng = np.random.default_rng(0)
    low = rng.normal(0, 4, 400)
    high = low + 10 ** rng.uniform(-2, 1, 400)
    low[::7] = -np.inf
    high[1::7] = np.inf
    _intervals(low, high, out := np.empty((3, 400)))
    law = stats.truncnorm(low, high)
    inside = np.where(np.isfinite(low), low, high)
    np.testing.assert_allclose(out[0], stats.norm.logpdf(inside) - law.logpdf(inside), atol=1e-8)
    np.testing.assert_allclose(out[1], law.mean(), atol=1e-7)
    np.testing.assert_allclose(out[2], law.var(), atol=1e-7)


def random_mixtures(rng, points=21):
    """With terms that lie far apart, differ in width by far, or weigh next to nothing."""
    sizes = np.array([1, 4, 2, 6])
    logs = rng.normal(0, 8, (sizes.sum(), points))
    _, weights, leftover = shares_of_sums(logs, sizes, rng.normal(-5, 8, (4, points)))
    normals = weights, rng.normal(0, 30, logs.shape), np.exp(rng.normal(0, 3, logs.shape))
    students = leftover, rng.normal(0, 30, (4, 1)), np.exp(rng.normal(1, 1, (4, points)))
    dfs = 1 + np.exp(rng.normal(1, 2, (4, points)))

    def tail(values, sign):
        z = sign * (values.repeat(sizes, axis=0) - normals[1]) / normals[2]
        of_normals = np.add.reduceat(weights * special.ndtr(z), np.cumsum(sizes) - sizes)
        z = sign * (values - students[1]) / students[2]
        return of_normals + leftover * special.stdtr(dfs, z)

    return Mixtures(sizes, Terms(*normals), Terms(*students), dfs), tail


def test_the_distribution_function_of_mixtures():
    rng = np.random.default_rng(0)
    mixtures, tail = random_mixtures(rng)
    values = rng.normal(0, 40, (4, 21))
    np.testing.assert_allclose(mixtures.cdf(values), tail(values, 1), rtol=1e-9)


@pytest.mark.parametrize("level", [1e-12, 0.025, 0.5, 0.9, 1 - 1e-9])
def test_the_quantiles_of_mixtures(level):
    mixtures, tail = random_mixtures(np.random.default_rng(1), 501)
    found = tail(mixtures.quantile(level), 1 if level <= 0.5 else -1)
    np.testing.assert_allclose(found, min(level, 1 - level), rtol=1e-7)


@pytest.mark.parametrize("location", [1e8, -1e12, 1e20])
def test_quantiles_where_floats_are_too_coarse_for_the_level(location):
    ones = np.ones((1, 50))
    spreads = np.linspace(0.5, 2, 50)[None]
    terms = [Terms(weight * ones, location * ones, spreads) for weight in (1 - 1e-12, 1e-12)]
    found = Mixtures(np.array([1]), *terms, 5 * ones).quantile(0.3)
    np.testing.assert_allclose(found, location + special.ndtri(0.3) * spreads, rtol=4e-15)


def test_sums_of_logs_with_a_last_term():
    rng = np.random.default_rng(0)
    logs, lasts = rng.normal(0, 300, (5, 11)), rng.normal(0, 300, (2, 11))
    logs[:2, 0] = lasts[:, :2] = -np.inf
    groups = [np.vstack([logs[:2], lasts[0]]), np.vstack([logs[2:], lasts[1]])]
    expected = [special.logsumexp(group, axis=0) for group in groups]
    np.testing.assert_allclose(sum_logs(logs, [2, 3], lasts), expected)


@pytest.mark.parametrize("level", [1e-9, 0.3, 0.5, 0.999])
def test_long_mixtures_have_their_terms_masses_and_quantiles(level):
    rng = np.random.default_rng(0)
    count = 6
    # The first mixture has only normal terms, the last only Student's, and the lengths differ.
    owners = rng.integers(count - 1, size=70), rng.integers(1, count, size=30)
    raw = [rng.exponential(size=len(owner)) for owner in owners]
    totals = sum(np.bincount(owner, own, count) for owner, own in zip(owners, raw, strict=True))
    terms = [
        (owner, own / totals[owner], rng.normal(0, 20, len(own)), rng.lognormal(size=len(own)), dfs)
        for owner, own, dfs in zip(
            owners, raw, (np.full(70, np.inf), rng.uniform(1, 9, 30)), strict=True
        )
    ]
    mixtures = LongMixtures(normals=Runs(count, *terms[0]), students=Runs(count, *terms[1]))

    def mass_below(values):
        return sum(
            np.bincount(owner, weights * stats.t.cdf(values[owner], dfs, locations, spreads), count)
            for owner, weights, locations, spreads, dfs in terms
        )

    quantiles = mixtures.quantile(level)
    np.testing.assert_allclose(mass_below(quantiles), level, rtol=1e-8)
    np.testing.assert_allclose(mixtures.cdf(quantiles), level, rtol=1e-8)
    np.testing.assert_allclose(mixtures.cdf(np.full(count, -np.inf)), 0, atol=1e-90)


@pytest.mark.parametrize("df", [3e5, 9e7])
def test_very_many_degrees_cost_digits_only_in_proportion(df):
    """A ratio is rounded to 1e-16, and raised to about the power of df."""
    z = np.linspace(-30, 8, 400)
    _below(z, df, out := np.empty((2, len(z))))
    assert tails.are_usual_dfs(np.array([df]))
    np.testing.assert_allclose(out, [stats.t.cdf(z, df), stats.t.pdf(z, df)], rtol=1e-14 * df)
