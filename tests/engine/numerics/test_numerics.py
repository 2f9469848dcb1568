"""The compiled building blocks."""

import math
import re

import numpy as np
import pytest
from llvmlite import binding
from numba import config
from scipy import stats

from pymc_oas.engine import blocks
from pymc_oas.engine.moves.block_allocation import pick_clusters
from pymc_oas.engine.numerics import draws, linalg, special
from pymc_oas.engine.numerics.draws import Random
from pymc_oas.engine.numerics.intervals import log_student_interval, normal_interval
from pymc_oas.engine.runtime.lanes import LANES, load, store
from pymc_oas.engine.runtime.native import Native, entry
from pymc_oas.engine.runtime.structs import Bits, Floats, Matrix
from pymc_oas.kernels.normal import independent


@entry
def _exp_and_log(x: Floats, exps: Floats, logs: Floats) -> None:
    for i in range(len(x)):
        exps[i] = special.exp(x[i])
        logs[i] = special.log(exps[i])


def exp_and_log(x):
    results = np.empty((2, len(x)))
    _exp_and_log(np.array(x, dtype=float), *results)
    return results


def test_exp_and_log_are_near_double_precision():
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.uniform(-707, 709, 10**6), rng.normal(size=10**6), [0, 1e-300]])
    exps, logs = exp_and_log(x)
    np.testing.assert_allclose(exps, np.exp(x), rtol=3 * np.finfo(float).eps)
    np.testing.assert_allclose(logs, np.log(exps), rtol=3 * np.finfo(float).eps)
    assert exp_and_log([-np.inf, -1e300, -709, np.nan])[0].tolist() == [0, 0, 0, 0]
    assert exp_and_log([1e300])[0, 0] == pytest.approx(math.exp(709))


@entry
def _log_rising(x: float, n: float) -> float:
    return special.log_rising(x, n)


@pytest.mark.parametrize("x", [1e-150, 1e-9, 0.3, 1.0, 11.9, 12.0, 500.0, 9999.0, 1e5, 1e100])
def test_log_rising(x):
    for n in (0, 1, 2, 13, 1000):
        expected = math.fsum(math.log(x + i) for i in range(n))
        assert _log_rising(x, float(n)) == pytest.approx(expected, rel=1e-11, abs=1e-12)


@pytest.mark.skipif(config.BOUNDSCHECK, reason="bounds checks prevent it")
@pytest.mark.parametrize(
    "function",
    [
        blocks.weigh,
        pick_clusters,
        independent._log_likelihood,
        independent._log_predictive,
        linalg.distances,
    ],
)
def test_the_likelihood_pass_uses_vector_instructions(function):
    fresh = Native(function.py_func, cache=False)
    assert fresh.address
    assembly = fresh.inspect_asm(fresh.signature.args)
    is_x86 = binding.get_process_triple().startswith("x86")
    packed = r"(mul|add|sub|fn?madd\d+)pd\b" if is_x86 else r"f(mul|add|sub|mla|mls).*\.2d"
    assert re.search(packed, assembly)
    assert not re.search(r"\b(call\w*|bl)\s.*\b_?(exp|log)\b", assembly)


@entry
def _next_bits(rng: Random) -> Bits:
    return draws.bits(rng)


def test_the_generator_is_sfc64():
    reference, rng = np.random.SFC64(7), Random()
    rng.a, rng.b, rng.c, rng.counter = reference.state["state"]["state"]
    assert [_next_bits(rng) for _ in range(100)] == reference.random_raw(100).tolist()


@entry
def _variates(rng: Random, a: float, normals: Floats, gammas: Floats, betas: Floats) -> None:
    for i in range(len(normals)):
        normals[i] = draws.normal(rng)
        gammas[i] = draws.gamma(rng, a)
        betas[i] = math.exp(draws.log_beta(rng, a, 2.5)[0])


@pytest.mark.parametrize("shape", [0.05, 0.7, 1.0, 3.3, 1e4])
def test_variates(shape):
    drawn = np.empty((3, 200_000))
    _variates(Random().seed(1), shape, *drawn)
    laws = stats.norm(), stats.gamma(shape), stats.beta(shape, 2.5)
    for values, law in zip(drawn, laws, strict=True):
        assert stats.kstest(values, law.cdf).pvalue > 1e-5


@entry
def _truncated(rng: Random, low: float, high: float, normals: Floats, gammas: Floats) -> None:
    for i in range(len(normals)):
        normals[i] = draws.normal_between(rng, 1.0, 2.0, 1 + 2 * low, 1 + 2 * high)
        gammas[i] = draws.gamma_above(rng, abs(high) if high < 50 else 0.6, abs(low))


@entry
def _intervals(low: float, high: float) -> tuple[float, float, float, float]:
    log_chance, mean, variance = normal_interval(low, high)
    return log_chance, mean, variance, log_student_interval(low, high, 3.5)


BOUNDS = [
    (-0.5, 1),
    (-3, 4),
    (0.2, 99),
    (2, 2.5),
    (6, 7),
    (-40, -39),
    (-9, -1),
    (1, 1.01),
    (-3, -2.98),
]


@pytest.mark.parametrize(("low", "high"), BOUNDS)
def test_truncated_laws(low, high):
    normals, gammas = np.empty((2, 50_000))
    _truncated(Random().seed(1), low, high, normals, gammas)
    law, gamma = stats.truncnorm(low, high), stats.gamma(abs(high) if high < 50 else 0.6)
    assert stats.kstest((normals - 1) / 2, law.cdf).pvalue > 1e-5
    assert stats.kstest(gamma.sf(gammas) / gamma.sf(abs(low)), "uniform").pvalue > 1e-5

    log_chance, mean, variance, log_student = _intervals(low, high)
    assert log_chance == pytest.approx(stats.norm.logpdf(high) - law.logpdf(high), abs=1e-8)
    assert (mean, variance) == pytest.approx((law.mean(), law.var()), rel=1e-3)
    assert math.exp(log_student) == pytest.approx(
        np.diff(stats.t.cdf([low, high], 3.5))[0], rel=1e-7
    )


@entry
def _batches(rng: Random, mean: float, normals: Floats, counts: Floats) -> None:
    draws.fill_normal(rng, normals)
    for i in range(len(counts)):
        counts[i] = draws.poisson(rng, mean)


@pytest.mark.parametrize("mean", [0.3, 15, 17, 60, 1e9])
def test_poisson_and_batched_normal_variates(mean):
    normals, counts = np.empty((2, 100_000))
    _batches(Random().seed(1), mean, normals, counts)
    assert stats.kstest(normals, "norm").pvalue > 1e-5
    below, share = stats.poisson.cdf(counts - 1, mean), stats.poisson.pmf(counts, mean)
    assert (
        stats.kstest(below + share * np.random.default_rng(0).random(len(counts)), "uniform").pvalue
        > 1e-5
    )


@entry
def _invert(matrix: Matrix, scratch: Matrix) -> float:
    return linalg.invert(matrix, scratch)


@pytest.mark.parametrize("d", [1, 2, 15, 16, 17, 40])
def test_small_matrices(d):
    root, matrix = np.random.default_rng(0).normal(size=(d, 2 * d)), linalg.square(d)
    matrix[:, :d] = expected = root @ root.T * 1e30
    assert 2 * _invert(matrix, linalg.square(d)) == pytest.approx(np.linalg.slogdet(expected)[1])
    np.testing.assert_allclose(matrix[:, :d] @ expected, np.eye(d), atol=1e-9)


@entry
def _log_gammas(values: Floats) -> None:
    for at in range(0, len(values), LANES):
        store(values, at, special.log_gamma_lanes(load(values, at)))


def test_log_gamma_in_lanes():
    values = np.r_[np.geomspace(1e-300, 1e30, 400), np.linspace(0.01, 30, 400)]
    expected = [math.lgamma(x) for x in values]
    _log_gammas(values)
    np.testing.assert_allclose(values, expected, rtol=1e-14, atol=1e-12)
