"""Every kernel against enumeration, under each kind of move."""

import functools

import exact
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from checks import assert_means, assert_partitions
from families import CONJUGATE, CUSTOM, KERNELS, PAIRS, REGRESSION, WISHART, X, Y
from harness import PRIORS, chain_of, eppf_of, flat, model_of, run, sample, slow_but_for
from scipy import stats

import pymc_oas as oas
from pymc_oas.engine import schedules, state
from pymc_oas.engine.moves.atoms import DrawAtoms, Summarise
from pymc_oas.engine.moves.birth_death import BirthDeath
from pymc_oas.engine.moves.collapsed import CollapsedAllocation
from pymc_oas.engine.moves.metropolis import MoveAtoms
from pymc_oas.engine.moves.peel import Peel
from pymc_oas.engine.moves.split_merge import SplitMerge
from pymc_oas.engine.moves.split_merge_atoms import SplitMergeWithAtoms
from pymc_oas.engine.moves.unrestricted import UnrestrictedAllocation
from pymc_oas.engine.moves.weights import DrawCountAndWeights


@functools.cache
def marginal_of(kernel):
    return functools.cache(KERNELS[kernel][2]())


def case(kernel, prior="py", **options):
    make, data, _ = KERNELS[kernel]
    law = exact.posterior(eppf_of(prior), marginal_of(kernel))
    return *chain_of(model_of(prior, make(), data), **options), law


@pytest.mark.parametrize("kernel", CONJUGATE)
@pytest.mark.parametrize(
    "method", slow_but_for({"auto", "ordered"}, ["auto", "ordered", "marginal", "slice", "large"])
)
def test_conjugate_kernels(kernel, method, monkeypatch):
    monkeypatch.setattr(state, "BLOCK_ROWS", 4)
    if method == "large":
        monkeypatch.setattr(schedules, "LARGE", 1)
        monkeypatch.setattr(schedules, "MANY", 1)
    chain, moves, law = case(kernel, "dp", method="auto" if method == "large" else method)
    assert_partitions(run(chain, moves, 60_000)[0], law)


@pytest.mark.parametrize("kernel", slow_but_for("poisson", CONJUGATE))
def test_each_move_of_a_conjugate_kernel_alone(kernel):
    chain, _, law = case(kernel)
    rest = [DrawCountAndWeights, Summarise, DrawAtoms]
    schedules_tried = [
        [Summarise, SplitMerge(chain, 4)],
        [Summarise, SplitMerge(chain, 4, careful=True)],
        [Summarise, SplitMerge(chain, 1), Peel(chain, 20)],
        [BirthDeath(chain, 10, largest_share=0.9)],
    ]
    if chain.kernel.scanned_columns:
        schedules_tried.append([Summarise, CollapsedAllocation])
    for moves in schedules_tried:
        assert_partitions(run(chain, [*moves, *rest], 50_000)[0], law)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", CUSTOM)
def test_custom_kernels_under_each_move(kernel):
    """In one test, so that the graphs are compiled once."""
    chain, _, law = case(kernel, "dp")
    assert chain.kernel.normalised
    rest = [DrawCountAndWeights, MoveAtoms]
    for moves in ([UnrestrictedAllocation, *rest], [SplitMergeWithAtoms(chain, 4), *rest]):
        assert_partitions(run(chain, moves, 60_000)[0], law)
    for method in ("auto", "ordered", "marginal"):
        assert_partitions(run(chain, schedules.METHODS[method](chain), 40_000)[0], law)


@pytest.mark.slow
def test_a_base_without_its_constant():
    base = pm.CustomDist.dist(
        logp=lambda mu: 3 - mu**2 / 8, random=lambda rng, size: rng.normal(0, 2, size)
    )
    model = model_of("dp", oas.CustomKernel(lambda mu: pm.Normal.dist(mu), mu=base))
    marginal = exact.quadrature_marginal(lambda mu: stats.norm.pdf(Y, mu), stats.norm(0, 2))
    assert_partitions(run(*chain_of(model), 40_000)[0], exact.posterior(eppf_of("dp"), marginal))


@pytest.mark.slow
def test_a_custom_kernel_under_every_prior(monkeypatch):
    make, data, _ = CUSTOM["custom-binomial"]
    compiled = None
    for prior in PRIORS:
        model = model_of(prior, make(), data)
        declared = model["y"].owner.op.owner
        declared.kernel = compiled = compiled or declared.kernel
        chain, moves = chain_of(model)
        law = exact.posterior(eppf_of(prior), marginal_of("custom-binomial"))
        assert_partitions(run(chain, moves, 30_000)[0], law)
        if prior in ("geometric-ab", "sticks-random", "probit", "gnedin"):
            alone = [SplitMergeWithAtoms(chain, 4), DrawCountAndWeights, MoveAtoms]
            assert_partitions(run(chain, alone, 60_000)[0], law)
        if prior == "geometric-ab":
            assert_partitions(run(chain, schedules.slice_efficient(chain), 60_000)[0], law)
            monkeypatch.setattr(schedules, "LARGE", 1)
            assert_partitions(run(chain, schedules.auto(chain), 30_000)[0], law)
            monkeypatch.undo()


def test_the_atoms_of_one_cluster_have_the_conjugate_means():
    mu0, lam0, nu0, psi0 = WISHART
    offset, centred = PAIRS.mean(axis=0) - mu0, PAIRS - PAIRS.mean(axis=0)
    psi = psi0 + centred.T @ centred + lam0 * 6 / (lam0 + 6) * np.outer(offset, offset)
    model = model_of(oas.FiniteDirichlet(1), oas.MvNormalKernel(*WISHART), PAIRS)
    expected = [*(mu0 + 6 / (6 + lam0) * offset), *(psi / (nu0 + 6 - 3)).ravel()]
    assert_means(run(*chain_of(model), 40_000)[3], expected)

    beta0, precision = REGRESSION[:2]
    model = model_of(oas.FiniteDirichlet(1), oas.RegressionKernel(X, *REGRESSION), Y)
    expected = np.linalg.solve(precision + X.T @ X, precision @ beta0 + X.T @ Y)
    assert_means(run(*chain_of(model), 40_000)[3][:, :2], expected)


def test_column_names_and_categories_become_coords():
    frame = pd.DataFrame({"pet": ["cat", "dog", "cat", "fish"], "owns": [True, False, True, True]})
    frame["size"] = pd.Categorical(["S", "L", "S", "S"], ["S", "M", "L"])
    posterior = sample(model_of("dp", oas.CategoricalKernel(), frame), 20, 0).posterior
    assert posterior["y_column"].values.tolist() == ["pet", "owns", "size"]
    p = posterior["y_p"].isel(y_cluster=0)
    assert (p.sel(y_column="size", y_category="M") > 0).all()
    assert (p.sel(y_column="size", y_category="cat") == 0).all()
    np.testing.assert_allclose(p.sum("y_category"), 1)

    faithful = oas.datasets.faithful()
    cov = sample(model_of("dp", oas.MvNormalKernel(), faithful), 5, 0).posterior["y_cov"]
    assert cov.sel(y_column="waiting", y_column_bis="eruptions").shape == (1, 5, 272)
    kernel = oas.RegressionKernel(faithful[["eruptions"]].assign(one=1))
    beta = sample(model_of("dp", kernel, faithful["waiting"]), 5, 0).posterior["y_beta"]
    assert beta["y_covariate"].values.tolist() == ["eruptions", "one"]


def awkward_matrices():
    rng = np.random.default_rng(0)
    group = np.repeat([0, 1], 15)
    x = rng.normal(size=(30, 2)) + 12 * group[:, None]
    return group, {
        "constant": np.column_stack([x, np.full(30, 7.0)]),
        "collinear": np.column_stack([x, x[:, 0] * 2 - x[:, 1]]),
        "wide": rng.normal(size=(30, 45)) + 12 * group[:, None],
    }


@pytest.mark.parametrize("case", ["constant", "collinear", "wide"])
@pytest.mark.parametrize("kernel", ["full", "diagonal", "regression"])
def test_awkward_columns_under_the_default_priors(case, kernel):
    group, matrices = awkward_matrices()
    if kernel == "regression":
        model = model_of("dp", oas.RegressionKernel(matrices[case]), matrices[case][:, 0] + group)
    else:
        model = model_of("dp", oas.MvNormalKernel(covariance=kernel), matrices[case])
    idata = sample(model, 100, 100)
    assert np.isfinite(flat(idata, "y_deviance")).all()
    if kernel != "regression":
        np.testing.assert_array_equal(oas.partition(idata), group)


def custom(likelihood, data=Y, **base):
    return model_of("dp", oas.CustomKernel(likelihood, **base or {"mu": pm.Normal.dist()}), data)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: model_of("dp", oas.PoissonKernel(), [1, -2, 3]), "negative values in row 1"),
        (lambda: model_of("dp", oas.PoissonKernel(), [1, 2.5, 3]), "fractional values in row 1"),
        (lambda: model_of("dp", oas.CategoricalKernel(), [0.5, 1]), "fractional"),
        (
            lambda: model_of("dp", oas.CategoricalKernel(1, [0, 1]), [0, 2]),
            "has 2.*categories.*row 1",
        ),
        (lambda: model_of("dp", oas.RegressionKernel(X[:5])), r"`X` has shape \(5, 2\)"),
        (lambda: model_of("dp", oas.MvNormalKernel(nu0=0.5), PAIRS), "`nu0` must be above 1"),
        (lambda: model_of("dp", oas.MvNormalKernel(psi0=np.ones((2, 2))), PAIRS), "`psi0`"),
        (lambda: model_of("dp", oas.MvNormalKernel(mu0=[1, 2, 3]), PAIRS), "`mu0`"),
        (lambda: oas.MvNormalKernel(covariance="tied"), "`covariance`"),
        (lambda: custom(lambda mu: pm.Normal.dist(mu + X[:5, 1])), "covariate has 6 rows"),
        (lambda: custom(lambda mu: pm.Normal.dist(mu), mu=pm.Flat.dist()), "`mu`.*improper"),
        (lambda: custom(lambda mu: pm.Normal.dist(mu), mu=pm.Poisson.dist(2)), "`mu`.*discrete"),
        (lambda: custom(lambda mu: pm.Normal.dist(mu), mu=3.0), "`mu`.*PyMC distribution"),
        (lambda: custom(lambda mu: pm.Normal.dist(mu - mu.mean())), "atoms of other rows"),
        (lambda: custom(lambda mu: pm.Normal.dist(pt.cumsum(mu))), "atoms of other rows"),
        (lambda: custom(lambda mu: pm.Normal.dist(mu[::-1])), "atoms of other rows"),
        (lambda: custom(lambda nu: pm.Normal.dist(nu)), "must take just the bases"),
        (lambda: custom(lambda mu: mu + 1), "must return an unnamed distribution"),
        (lambda: custom(lambda mu: pm.Poisson.dist(pt.exp(mu))), "fractional"),
    ],
)
def test_refused_at_declaration(declare, message):
    with pytest.raises((ValueError, TypeError), match=message):
        declare()


@pytest.mark.slow
def test_a_row_that_no_atom_can_explain():
    with pytest.raises(ValueError, match=r"likelihood of row 1 .* is zero"):
        sample(custom(lambda mu: pm.Poisson.dist(pt.exp(mu)), [3, -1]))
