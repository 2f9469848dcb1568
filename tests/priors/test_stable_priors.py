"""The normalised generalised gamma and Pitman-Yor multinomial processes.

`PRIORS` takes one of each through every move. Here are other parameters, large n and hyperpriors.
"""

import functools
import pickle

import exact
import numpy as np
import pymc as pm
import pytest
from checks import FALSE_ALARM, assert_means, assert_partitions
from harness import chain_of, eppf_of, flat, law_of, model_of, run, sample, slow_but_for
from matplotlib import pyplot as plt
from mutants import mutant
from scipy import special, stats

import pymc_oas as oas
from pymc_oas.engine.forward import draw_partition
from pymc_oas.engine.interfaces import Clusters, Prior
from pymc_oas.engine.labels import vacant_slot, vacate
from pymc_oas.engine.numerics import stable
from pymc_oas.engine.numerics.draws import Random
from pymc_oas.engine.runtime.native import entry
from pymc_oas.engine.runtime.structs import Matrix
from pymc_oas.model.simulation import PriorDraws
from pymc_oas.priors import generalized_gamma, multinomial

NGG, PYM = oas.NormalizedGeneralizedGamma, oas.PitmanYorMultinomial
MARGINAL = functools.cache(exact.normal_marginal(exact.Y))


def first_weights(eppf):
    """For each partition, the chance that a seventh row joins row 0."""
    eppf = functools.cache(eppf)
    pairs = ((exact.sizes_of(p), exact.sizes_of(np.append(p, 0))) for p in exact.partitions())
    return np.array([eppf(after) / eppf(now) if eppf(now) else 0 for now, after in pairs])


def check(prior, eppf, method, sweeps=40_000):
    allocation, weight, _, _ = run(*chain_of(model_of(prior), method=method), sweeps)
    law = exact.posterior(eppf, MARGINAL)
    assert_partitions(allocation, law)
    assert_means(weight, law @ first_weights(eppf))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("ngg", [0.0021, 0.0270, 0.1456, 0.3371, 0.3512, 0.1370]),
        ("pym", [0.0346, 0.2636, 0.5364, 0.1654, 0, 0]),
    ],
)
def test_enumeration_gives_the_reference_values(name, expected):
    np.testing.assert_allclose(exact.law_of_k(law_of(name)), expected, atol=6e-5)


CASES = {
    "ngg-steep": (NGG(0.9, 0.3), exact.generalized_gamma(0.9, 0.3)),
    "ngg-small": (NGG(0.5, 0.001), exact.generalized_gamma(0.5, 0.001)),
    "ngg-large": (NGG(0.05, 8), exact.generalized_gamma(0.05, 8)),
    "ngg-zero": (NGG(0, 0.2), exact.pitman_yor(0, 0.2)),
    "pym-steep": (PYM(5, 0.9, 2), exact.pitman_yor_multinomial(5, 0.9, 2)),
    "pym-negative": (PYM(12, 0.6, -0.5), exact.pitman_yor_multinomial(12, 0.6, -0.5)),
    "pym-two": (PYM(2, 0.05, 10), exact.pitman_yor_multinomial(2, 0.05, 10)),
    "pym-tiny": (PYM(3, 1e-30, 1.5), exact.finite(3, 0.5)),
    "pym-zero": (PYM(3, 0, 1.5), exact.finite(3, 0.5)),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("method", ["auto", "ordered"])
def test_other_parameters(name, method):
    check(*CASES[name], method)


def source_of(prior, n, slots):
    return PriorDraws(prior, prior.inputs(), n, slots, seed=1)


@entry
def _posterior_weights(prior: Prior, rng: Random, clusters: Clusters, out: Matrix) -> None:
    for t in range(len(out)):
        prior.draw_weights(rng, clusters)
        out[t, 0], out[t, 1] = clusters.log_weights[1], clusters.log_leftover
        vacate(clusters, 1)
        prior.draw_next(rng, clusters, 1)
        clusters.counts[1] = 1
        out[t, 2], out[t, 3] = clusters.log_weights[1], clusters.log_leftover


def check_weights(prior, eppf):
    """Given clusters of 3 rows and 1: as drawn, and after the single row has left and come back."""
    source, out = source_of(prior, 4, 2), np.empty((50_000, 4))
    source.clusters.k, source.clusters.counts[:2] = 2, (3, 1)
    prior.adopt(source.native, source.rng, source.clusters, prior.inputs())
    _posterior_weights(source.native, source.rng, source.clusters, out)
    weight, leftover = np.exp(out[:, ::2]), np.exp(out[:, 1::2])
    expected = [eppf(sizes) / eppf((1, 3)) for sizes in [(2, 3), (3, 3), (1, 1, 3), (1, 2, 3)]]
    assert_means(
        np.hstack([weight, weight**2, leftover, weight * leftover]), np.repeat(expected, 2)
    )


@pytest.mark.parametrize("name", CASES)
def test_weights_given_a_partition(name):
    check_weights(*CASES[name])


@entry
def _prior_weights(prior: Prior, rng: Random, clusters: Clusters, out: Matrix) -> None:
    for t in range(len(out)):
        clusters.k = 0
        prior.draw_weights(rng, clusters)
        for j in range(out.shape[1]):
            before = clusters.log_leftover
            prior.draw_next(rng, clusters, vacant_slot(clusters))
            out[t, j] = clusters.log_weights[j] - before


def log_sticks(prior, draws=50_000):
    """The first three, in order of appearance."""
    source, out = source_of(prior, 3, 3), np.empty((draws, 3))
    _prior_weights(source.native, source.rng, source.clusters, out)
    return out


def assert_same_law(first, second):
    tests = stats.ks_2samp(*(np.column_stack([x, x.sum(axis=1)]) for x in (first, second)))
    assert tests.pvalue.min() > FALSE_ALARM / 4, f"the laws should be equal: p = {tests.pvalue}"


def james_sticks(s, theta, draws=50_000):
    """The closed form of James (arXiv:1308.6570)."""
    rng = np.random.default_rng(0)
    gaps = rng.exponential(size=(draws, 3))
    before = theta / s + np.cumsum(gaps, axis=1) - gaps
    return np.log(rng.beta(1 - s, s, gaps.shape) * -np.expm1(-np.log1p(gaps / before) / s))


@pytest.mark.parametrize("s", [0.1, 0.5, 0.9, 0.97])
@pytest.mark.parametrize("theta", [1e-4, 1, 1e4])
def test_sticks_follow_their_closed_form(s, theta):
    # Near 1, rounding makes ties, which the two ways of drawing would break differently.
    drawn, expected = log_sticks(NGG(s, theta)), james_sticks(s, theta)
    assert_same_law(np.minimum(drawn, -1e-9), np.minimum(expected, -1e-9))


def test_discount_one_half_is_the_normalised_inverse_gaussian():
    """The mass of a set and that of its complement are independent inverse Gaussians."""
    rng, theta, n = np.random.default_rng(0), 0.6, 12
    means = theta * np.array([0.3, 0.7])
    masses = rng.wald(means, 2 * means**2, (40_000, 2))
    expected = rng.binomial(n, masses[:, 0] / masses.sum(axis=1))
    source, labels, drawn = source_of(NGG(0.5, theta), n, n), np.empty(n, np.int32), []
    for inside in rng.random((len(masses), n)) < 0.3:
        draw_partition(source.native, source.rng, source.clusters, labels, np.empty(n))
        drawn.append(inside[labels].sum())
    assert_means(np.eye(n + 1)[drawn] - np.eye(n + 1)[expected], 0)


def log_v(n, k, s, theta):
    """By brute force on a fine grid, up to a factor free of n and k."""
    x = np.linspace(-10, 250, 1_000_001)
    tilt = np.logaddexp(0, x)
    terms = k * s * tilt - n * np.logaddexp(0, -x) - theta * tilt * special.exprel(s * tilt)
    return special.logsumexp(terms) + k * np.log(theta) - special.gammaln(n)


@entry
def _opening(prior: Prior, clusters: Clusters, k: int) -> float:
    return prior.urn(clusters, k)[1]


@pytest.mark.parametrize(
    ("s", "theta", "k"),
    [(0, 0.3, 4), (0.1, 1e-5, 1), (0.4, 1, 150), (0.9, 1, 4), (0.9, 50, 40_000)],
)
def test_generalized_gamma_at_100_000_rows(s, theta, k):
    n = 100_000
    source = source_of(NGG(s, theta), n, k)
    clusters, here = source.clusters, log_v(n, k, s, theta)
    opening = _opening(source.native, clusters, k)
    assert opening == pytest.approx(log_v(n, k + 1, s, theta) - here, abs=1e-8)

    clusters.k, clusters.counts[:k], clusters.counts[0], drawn = k, 1, n - k + 1, []
    for _ in range(20_000 if k < 1000 else 200):
        generalized_gamma._draw_weights(source.native, source.rng, clusters)
        drawn.append([clusters.log_leftover, clusters.log_weights[0]])
    joining = log_v(n + 1, k, s, theta) + np.log(n - k + 1 - s)
    assert_means(np.exp(drawn), np.exp(np.array([log_v(n + 1, k + 1, s, theta), joining]) - here))


@pytest.mark.parametrize(
    ("s", "theta"), [(0.3, -0.2), pytest.param(0.9, 1, marks=pytest.mark.slow)]
)
def test_multinomial_at_100_000_rows(s, theta):
    """Counts are drawn given weights from the prior. Posterior weights must then have their law."""
    m, n, rng = 6, 100_000, np.random.default_rng(0)
    prior, changes = PYM(m, s, theta), []
    source = source_of(prior, n, m)
    native, clusters = source.native, source.clusters
    for _ in range(1500):
        clusters.k = 0
        multinomial._draw_weights(native, source.rng, clusters)
        counts = rng.multinomial(n, np.exp(native.pool))
        order = np.argsort(-counts, kind="stable")
        counts, before, log_mean = counts[order], native.pool[order], native.log_mean
        clusters.k, clusters.counts[:m] = np.count_nonzero(counts), counts
        prior.adopt(native, source.rng, clusters, {})
        scores = [(n * np.exp(p) - counts) / np.sqrt(counts + 1) for p in (before, native.pool)]
        shifts = np.diff([scores, np.abs(scores)], axis=1).ravel()
        changes.append([native.log_mean - log_mean, *shifts])
    assert_means(changes, 0)


def check_hyperprior(prior, eppf, **options):
    """h ~ Beta(2, 2), with the partition and with the first weight."""
    with pm.Model() as model:
        oas.Mixture(
            "y", prior(pm.Beta("h", 2, 2)), oas.NormalKernel(*exact.HYPER), observed=exact.Y
        )
    nodes, weights, both = exact.over(
        stats.beta(2, 2), lambda h: [exact.joint(e := eppf(h), MARGINAL), first_weights(e)], 16
    )
    law = both[:, 0] * weights[:, None] / (weights @ both[:, 0]).sum()
    idata = sample(model, 10_000, 500, **options)
    assert_partitions(flat(idata, "y_allocation"), law.sum(axis=0))

    def moments(h, k, weight):
        return [h + 0 * k, h * h + 0 * k, (h - 0.5) * (k - 4), (h - 0.5) * (weight - 0.2)]

    drawn = moments(flat(idata, "h"), flat(idata, "y_n_clusters"), flat(idata, "y_weights")[:, 0])
    expected = moments(nodes[:, None], exact.partitions().max(axis=1) + 1, both[:, 1])
    assert_means(np.column_stack(drawn), [(law * each).sum() for each in expected])
    return idata


HYPERPRIORS = {
    "ngg-both": (lambda h: NGG(0.8 * h, 2 * h), lambda h: exact.generalized_gamma(0.8 * h, 2 * h)),
    "ngg-discount": (lambda h: NGG(h, 0.3), lambda h: exact.generalized_gamma(h, 0.3)),
    "ngg-zero": (lambda h: NGG(0, 4 * h), lambda h: exact.pitman_yor(0, 4 * h)),
    "pym": (
        lambda h: PYM(5, 0.4, 4 * h - 0.3),
        lambda h: exact.pitman_yor_multinomial(5, 0.4, 4 * h - 0.3),
    ),
    "pym-zero": (lambda h: PYM(4, 0, 8 * h), lambda h: exact.finite(4, 2 * h)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HYPERPRIORS)
def test_hyperpriors(name):
    idata = check_hyperprior(*HYPERPRIORS[name])
    assert idata.sample_stats["diverging"].values.mean() < 0.002


@pytest.mark.parametrize(
    ("prior", "method", "lacks"),
    [
        ("ngg", "slice", "weights in a fixed order"),
        ("pym", "slice", "weights in a fixed order"),
        ("pym", "marginal", "urn scheme"),
    ],
)
def test_a_method_that_cannot_serve_says_so(prior, method, lacks):
    with pytest.raises(ValueError, match=lacks):
        oas.OrderedAllocationSampler(model=model_of(prior), method=method)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: NGG(1, 1), ValueError, "`discount`.*below 1"),
        (lambda: NGG(0.5, 0), ValueError, "`concentration`.*positive"),
        (lambda: PYM(0, 0.5, 1), ValueError, "`m` must be a whole number"),
        (lambda: PYM(None, 0.5, 1), ValueError, "`m` must be a whole number"),
        (lambda: PYM(10**5, 0.5, 1), ValueError, "`m`.*Use PitmanYor"),
        (lambda: PYM(4, 0.96, 1), ValueError, "`discount`.*0.95"),
        (lambda: PYM(4, 0.5, -0.5), ValueError, "`concentration`.*minus the discount"),
        (lambda: PYM(4, 0.5, 1e9), ValueError, "`concentration`.*at most 1e8"),
        (lambda: PYM(4, 0, 0), ValueError, "`concentration`.*minus the discount"),
        (lambda: PYM(4, pm.Beta("d", 2, 2), 1), TypeError, "`discount`.*must be a number"),
    ],
)
def test_bad_arguments(make, error, message):
    with pm.Model(), pytest.raises(error, match=message):
        make()


@pytest.mark.slow
@pytest.mark.parametrize("prior", [NGG(0.4, 1), PYM(20, 0.3, 0.7)], ids=["ngg", "pym"])
def test_results_from_two_processes(prior):
    y = oas.datasets.galaxy()
    with model_of(prior, oas.NormalKernel(), y):
        idata = pm.sample(300, tune=100, chains=2, cores=2, random_seed=1, progressbar=False)
        grid = np.linspace(-60, 100, 4001)
        density = oas.density(idata, grid).values.reshape(-1, len(grid))
        np.testing.assert_allclose(np.trapezoid(density, grid), 1, atol=0.01)
        assert len(oas.partition(idata)) == len(y)
        oas.plot_n_clusters(idata)
        assert np.isfinite(
            pm.sample_prior_predictive(20, random_seed=1).prior_predictive["y"]
        ).all()
    plt.close("all")


def test_the_multinomial_survives_pickling():
    assert repr(pickle.loads(pickle.dumps(PYM(4, 0.3, 0.7)))) == repr(PYM(4, 0.3, 0.7))


NGG_MUTANTS = {
    "next": (stable, "if s * log_v + log_add(", "if 0.7 * s * log_v + log_add(", generalized_gamma),
    "total": (generalized_gamma, "prior.log_total + before", "prior.log_total"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NGG_MUTANTS)
def test_a_wrong_stick_is_caught(name):
    broken = mutant(*NGG_MUTANTS[name]).NormalizedGeneralizedGamma(0.5, 1)
    with pytest.raises(AssertionError, match="should be"):
        assert_same_law(log_sticks(broken), james_sticks(0.5, 1))


_PICK = "choose(rng, _free_weights(prior, clusters))"
MUTANTS = {
    "ngg-total": (generalized_gamma, "log_total - log_tilt", "log_total"),
    "ngg-weights": (generalized_gamma, "+ s * log_tilt)", "+ 0.9 * s * log_tilt)"),
    "pym-next": (multinomial, _PICK, "np.argmax(_free_weights(prior, clusters))"),
    "pym-weights": (multinomial, "math.expm1(offset)) - offset", "math.expm1(offset))"),
}


@pytest.mark.parametrize("name", slow_but_for("ngg-total", MUTANTS))
def test_a_wrong_draw_is_caught(name):
    broken = mutant(*MUTANTS[name])
    is_gamma = name.startswith("ngg")
    prior = (
        broken.NormalizedGeneralizedGamma(0.4, 1)
        if is_gamma
        else broken.PitmanYorMultinomial(4, 0.3, 0.7)
    )
    with pytest.raises(AssertionError, match="should be"):
        check_weights(prior, eppf_of(name[:3]))
