"""Learned hyperparameters, against enumeration with each one integrated numerically."""

import functools
import warnings

import exact
import integrated as by_hand
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from checks import assert_means
from families import CODES, COUNTS, PAIRS, X, Y
from harness import (
    METHODS,
    PRIORS,
    eppf_of,
    flat,
    model_of,
    sample,
    slow_but_for,
    steps_of,
    walk,
)
from scipy import integrate, stats

import pymc_oas as oas
from pymc_oas.engine.blocks import prepare_rows
from pymc_oas.engine.forward import draw_partition
from pymc_oas.engine.runner import Schedule, draw
from pymc_oas.kernels.normal.hyperpriors import WishartScale

DP = exact.pitman_yor(0, 1)
FIXED = by_hand.normal(Y, *exact.HYPER)
EXPOSURE = np.array([0.5, 1, 2, 1, 1.5, 3])


def concentration(u):
    value = -np.log(u())
    return exact.pitman_yor(0, value), FIXED, 0, {"concentration": np.log(value)}


def both(u):
    value, discount = -np.log(u()), (1 - u() ** 0.25) / 2
    logs = {"concentration": np.log(value), "discount": np.log(discount)}
    return exact.pitman_yor(discount, value), FIXED, 0, logs


def normal(u, eppf=DP):
    lam0, a0 = by_hand.lognormal(u, 0.1), 0.5 + by_hand.lognormal(u, 1)
    b0 = a0 * by_hand.independent_scale(u, Y)
    logs = {"lam0": np.log(lam0), "a0": np.log(a0), "b0": np.log(b0)}
    return eppf, by_hand.normal(Y, Y.mean(), lam0, a0, b0), 0, logs


def shape_alone(u):
    a0 = 0.5 + by_hand.lognormal(u, 1)
    return DP, by_hand.normal(Y, 0, 0.2, a0, 0.7), 0, {"a0": np.log(a0)}


def diagonal(u):
    lam0, nu0 = by_hand.lognormal(u, 0.1), 1 + by_hand.lognormal(u, 2)
    psi0 = [nu0 * by_hand.independent_scale(u, x) for x in PAIRS.T]
    parts = [
        by_hand.normal(x, x.mean(), lam0, nu0 / 2, s / 2)
        for x, s in zip(PAIRS.T, psi0, strict=True)
    ]
    return (
        DP,
        by_hand.product(*parts),
        0,
        {"lam0": np.log(lam0), "nu0": np.log(nu0), "psi0": np.log(psi0[0])},
    )


def full(u):
    lam0, nu0 = by_hand.lognormal(u, 0.1), 2 + by_hand.lognormal(u, 3)
    rho, scale, log_weight = by_hand.wishart_scale(u, *PAIRS.T)
    psi0 = [nu0 * x for x in scale]
    logs = {"lam0": lam0, "nu0": nu0, "psi0_df": rho, "psi0": psi0[0]}
    marginal = by_hand.bivariate(*PAIRS.T, PAIRS.mean(axis=0), lam0, nu0, psi0)
    return DP, marginal, log_weight, {name: np.log(x) for name, x in logs.items()}


def regression(u):
    """With one covariate, a cluster's rows are Student t about their prior line."""
    lam0, a0, x = (
        by_hand.lognormal(u, 0.1),
        0.5 + by_hand.lognormal(u, 1),
        X[:, 1] / np.sqrt(np.mean(X[:, 1] ** 2)),
    )
    b0 = a0 * by_hand.independent_scale(u, Y)

    def log_marginal(rows):
        precision, n = lam0 + x[rows] @ x[rows], len(rows)
        b = b0 + (Y[rows] @ Y[rows] - (x[rows] @ Y[rows]) ** 2 / precision) / 2
        total = by_hand.special.gammaln(a0 + n / 2) - by_hand.special.gammaln(a0) + a0 * np.log(b0)
        return total - (a0 + n / 2) * np.log(b) + np.log(lam0 / precision) / 2

    return DP, log_marginal, 0, {"lam0": np.log(lam0), "a0": np.log(a0), "b0": np.log(b0)}


def poisson(u):
    a0 = by_hand.lognormal(u, 1)
    b0 = a0 * by_hand.lognormal(u, EXPOSURE.sum() / COUNTS.sum())
    return DP, by_hand.poisson(COUNTS, a0, b0, EXPOSURE), 0, {"a0": np.log(a0), "b0": np.log(b0)}


def categorical(u):
    alpha = by_hand.lognormal(u, 1), by_hand.lognormal(u, 1)
    parts = [by_hand.classes(CODES[:, c], [alpha[c]] * (2 + c)) for c in range(2)]
    return DP, by_hand.product(*parts), 0, {"alpha": np.log(alpha[0])}


LEARN = {"learn": True}
CASES = {
    concentration: lambda: model_of(oas.DirichletProcess(**LEARN)),
    both: lambda: model_of(oas.PitmanYor(**LEARN)),
    normal: lambda: model_of("dp", oas.NormalKernel(**LEARN)),
    shape_alone: lambda: model_of("dp", oas.NormalKernel(0, 0.2, b0=0.7, **LEARN)),
    diagonal: lambda: model_of("dp", oas.MvNormalKernel(covariance="diagonal", **LEARN), PAIRS),
    full: lambda: model_of("dp", oas.MvNormalKernel(**LEARN), PAIRS),
    regression: lambda: model_of("dp", oas.RegressionKernel(X[:, 1], **LEARN)),
    poisson: lambda: model_of("dp", oas.PoissonKernel(exposure=EXPOSURE, **LEARN), COUNTS),
    categorical: lambda: model_of("dp", oas.CategoricalKernel(**LEARN), CODES),
}
each_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)


def check(expected, draws):
    logs = {name: np.log(draws[name].reshape(len(draws[name]), -1)[:, 0]) for name in expected[1]}
    by_hand.assert_integrated(expected, draws["allocation"], logs)


def check_methods(case, methods):
    expected, model = by_hand.integrate(case), CASES[case]()
    for method in methods:
        check(expected, walk(model, steps_of(model, method), 10_000))


def test_a_scale_alone():
    check_methods(normal, ["auto"])


def test_a_concentration_alone():
    check_methods(concentration, ["auto"])


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_every_method(case):
    check_methods(case, METHODS)


@pytest.mark.parametrize("prior", slow_but_for("probit", PRIORS))
def test_every_prior(prior):
    def eppf(sizes):
        return np.mean(eppf_of(prior)(sizes))

    model = model_of(prior, oas.NormalKernel(**LEARN))
    check(
        by_hand.integrate(functools.partial(normal, eppf=eppf)),
        walk(model, steps_of(model, "auto"), 20_000),
    )


@pytest.mark.slow
def test_beside_hyperparameters_that_nuts_moves():
    """Here they get the priors that they would have if they were learned."""
    with pm.Model() as model:
        prior = oas.PitmanYor(concentration=pm.Exponential("concentration", 1), **LEARN)
        kernel = oas.NormalKernel(a0=0.5 + pm.LogNormal("excess", 0, 1.5), **LEARN)
        oas.Mixture("y", prior, kernel, observed=Y)

    def case(u):
        (eppf, _, _, of_prior), (_, marginal, _, of_kernel) = both(u), normal(u)
        return eppf, marginal, 0, of_prior | of_kernel

    idata = sample(model, 12_000, 500)
    draws = {name.removeprefix("y_"): flat(idata, name) for name in idata.posterior.data_vars}
    check(by_hand.integrate(case), draws | {"a0": 0.5 + draws["excess"]})


@pytest.mark.filterwarnings("ignore:The values of")
@pytest.mark.parametrize("d", slow_but_for(3, [3, 18]))
def test_sweeps_keep_the_joint_law_of_a_matrix(d):
    """A draw from the prior, with rows drawn given it, is an exact posterior draw."""
    rng, n = np.random.default_rng(0), 24
    model = model_of("dp", oas.MvNormalKernel(**LEARN), rng.normal(size=(n, d)).round(0))
    step = oas.OrderedAllocationSampler(model=model, rng=1)
    chain, kernel = step._bridge.read(model.initial_point(1)), step._site.kernel
    schedule, values, changes = (
        Schedule(chain, step._moves(chain)),
        dict(step._bridge._kernel.values),
        [],
    )

    def statistics(deviance):
        now = kernel.read_learned(chain.kernel)
        psi0 = now.pop("psi0")
        correlation = psi0[0, -1] / np.sqrt(psi0[0, 0] * psi0[-1, -1])
        matrix = [
            np.linalg.slogdet(psi0)[1],
            np.log(psi0[0, 0]),
            np.log(psi0[-1, -1]),
            abs(correlation),
        ]
        return [chain.clusters.k, deviance, *np.log(list(now.values())), *matrix]

    for _ in range(2500):
        for name, law in kernel.learned.items():
            values[name] = np.asarray(law.draw(values, rng))
        kernel.configure(chain.kernel, values)
        draw_partition(chain.prior, chain.rng, chain.clusters, chain.labels, np.empty(n))
        for j in range(chain.clusters.k):
            cov = stats.invwishart.rvs(float(values["nu0"]), values["psi0"], random_state=rng)
            root, own = np.linalg.cholesky(cov), chain.labels == j
            mu = values["mu0"] + root @ rng.normal(size=d) / np.sqrt(values["lam0"])
            chain.atoms[j], chain.rows[own] = (
                [*mu, *cov.ravel()],
                mu + rng.normal(size=(own.sum(), d)) @ root.T,
            )
        prepare_rows(chain)
        before = statistics(draw(schedule, 0, np.nan)[2])
        changes.append(np.subtract(statistics(draw(schedule, 4, np.nan)[2]), before))
    assert np.mean(np.array(changes)[:, 2:] != 0) > 0.99
    assert_means(changes, 0)


def test_the_density_of_a_learned_matrix():
    """Against SciPy's Wishart density, with its mean integrated out by quadrature."""
    law, psi0 = WishartScale(shape=(2, 2)), np.array([[1.5, 0.4], [0.4, 0.9]])
    values = {
        "nu0": 3.5,
        "psi0_df": 4.2,
        "variance": np.array([2.0, 0.5]),
        "floor": np.array([0.1, 0.02]),
    }
    means = [stats.invgamma(1, scale=0.2 * v) for v in values["variance"]]
    nodes, weights = np.polynomial.legendre.leggauss(60)
    grids = [mean.ppf((nodes + 1) / 2) for mean in means]
    table = [
        [stats.wishart.pdf(psi0, 4.2, np.diag([a, b]) * 3.5 / 4.2) for b in grids[1]]
        for a in grids[0]
    ]
    expected = weights @ table @ weights / 4
    for c, mean in enumerate(means):
        expected /= integrate.quad(
            lambda x, c=c, m=mean: m.pdf(x) * stats.chi2.sf(values["floor"][c] * 4.2 / x, 4.2 - c),
            0,
            np.inf,
        )[0]
    found = law.logp(pt.as_tensor(psi0), values).eval(mode="FAST_COMPILE")
    assert found == pytest.approx(np.log(expected), abs=1e-4)


@each_case
def test_the_model_and_the_results_use_the_learned_values(case):
    model = CASES[case]()
    idata, logp = sample(model, 30, 30), model.compile_logp(mode="FAST_COMPILE")
    learned = [f"y_{name}" for name in case(lambda: np.full(2, 0.5))[3]]
    assert {name.split("[")[0] for name in oas.summary(idata).index} >= set(learned)
    point = {v.name: flat(idata, v.name)[-1] for v in model.value_vars}
    for name in learned:
        assert np.isfinite(logp(point)) and logp(point | {name: point[name] * 1.01}) != logp(point)
    drawn = pm.draw(
        [model[name] for name in (*learned, "y")], 2, random_seed=1, mode="FAST_COMPILE"
    )
    assert all(np.isfinite(x).all() and not np.array_equal(*x) for x in drawn)
    assert np.isfinite(oas.compute_log_likelihood(idata, model=model).log_likelihood["y"]).all()


def test_the_density_of_a_new_cluster_follows_each_draw():
    model = model_of(oas.DirichletProcess(**LEARN), oas.NormalKernel(**LEARN))
    idata = sample(model, 200)
    w, mu, sigma, lam0, a0, b0 = (
        flat(idata, f"y_{x}") for x in ("weights", "mu", "sigma", "lam0", "a0", "b0")
    )
    new = stats.t.pdf(9, 2 * a0, Y.mean(), np.sqrt(b0 / a0 * (1 + 1 / lam0)))
    expected = (
        np.nansum(w * stats.norm.pdf(9, mu, sigma), axis=1) + (1 - np.nansum(w, axis=1)) * new
    )
    # A leftover mass near 0 is known only to the rounding of 1 less the weights.
    np.testing.assert_allclose(
        oas.density(idata, [9.0], model=model)[0, :, 0], expected, atol=1e-16
    )


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_units_and_offsets_change_nothing(covariance):
    first, second = (
        flat(
            sample(model_of("dp", oas.MvNormalKernel(covariance=covariance, **LEARN), rows), 30, 0),
            "y_allocation",
        )
        for rows in (PAIRS, PAIRS * [1e-7, 3e5] + [1e-5, -1e6])
    )
    np.testing.assert_array_equal(first, second)


@pytest.mark.filterwarnings("ignore:The values of")
@pytest.mark.parametrize("covariance", ["full", "diagonal"])
@pytest.mark.parametrize("awkward", ["constant", "collinear", "wide", "ties"])
def test_no_scale_is_driven_to_zero(covariance, awkward):
    rng, group = np.random.default_rng(0), np.repeat([0, 1], 15)
    x = rng.normal(size=(30, 2)) + 12 * group[:, None]
    extra = {"constant": np.full(30, 7.0), "collinear": 2 * x[:, 0] - x[:, 1], "ties": group}
    rows = np.column_stack([x, extra.get(awkward, rng.normal(size=(30, 43)) + 12 * group[:, None])])
    idata = sample(
        model_of("dp", oas.MvNormalKernel(covariance=covariance, **LEARN), rows), 200, 200
    )
    psi0, nu0 = flat(idata, "y_psi0"), flat(idata, "y_nu0")
    pivots = np.diagonal(np.linalg.cholesky(psi0), 0, 1, 2) ** 2 if psi0.ndim == 3 else psi0
    assert np.all(pivots / nu0[:, None] > 0.99e-6 * rows.var(axis=0))
    assert np.isfinite(flat(idata, "y_deviance")).all()
    np.testing.assert_array_equal(oas.partition(idata), group)


def wide_groups():
    rng, group = np.random.default_rng(0), np.arange(400) % 8
    return rng.normal(size=(8, 30))[group] + rng.normal(size=(400, 30)), group


def test_eight_groups_in_thirty_columns():
    rows, group = wide_groups()
    idata = sample(model_of("dp", oas.MvNormalKernel(**LEARN), rows), 100, 100, chains=2)
    np.testing.assert_array_equal(oas.partition(idata), group)


def test_poor_fixed_defaults_name_learn():
    rows = wide_groups()[0]
    collinear = np.column_stack([rows[:, :2], rows[:, :2].sum(axis=1) + rows[:, 3] / 50])
    for poor in (rows, collinear):
        with pytest.warns(UserWarning, match="learn=True") as caught:
            model_of("dp", oas.MvNormalKernel(), poor)
        assert [warning.filename.endswith("harness.py") for warning in caught] == [True]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model_of("dp", oas.MvNormalKernel(), rows[:, :3])
        model_of("dp", oas.MvNormalKernel(psi0=1), rows)


def test_a_learned_chain_resumes_exactly():
    model = model_of(oas.PitmanYor(**LEARN), oas.MvNormalKernel(resolution=0.1, **LEARN), PAIRS)
    step, point = oas.OrderedAllocationSampler(model=model, rng=1), model.initial_point(1)
    for _ in range(20):
        point = step.step(point)[0]
    fresh = oas.OrderedAllocationSampler(model=model, rng=2)
    fresh.sampling_state = step.sampling_state
    np.testing.assert_equal(fresh.step(point), step.step(point))


def test_the_prior_of_k_under_a_learned_concentration():
    """Two rows are together with probability 1 / (1 + concentration)."""
    law = oas.prior_n_clusters(oas.DirichletProcess(**LEARN), 2, random_seed=1)
    expected = integrate.quad(lambda x: np.exp(-x) / (1 + x), 0, np.inf)[0]
    assert law[0] == pytest.approx(expected, abs=4.5 * np.sqrt(1 / 16 / 2000 + 1 / 4 / 50_000))


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: oas.PitmanYor(0.3), "`concentration`.*learn=True"),
        (lambda: oas.PitmanYor(concentration=-0.1, **LEARN), "at least 0"),
        (lambda: oas.NormalKernel(learn="yes"), "`learn` must be True or False"),
    ],
)
def test_refusals(declare, message):
    with pytest.raises((TypeError, ValueError), match=message):
        declare()
