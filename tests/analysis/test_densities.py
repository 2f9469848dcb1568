"""`density`, `predict` and `compute_log_likelihood`, against enumeration."""

import functools

import arviz as az
import exact
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from checks import assert_means
from families import CODES, KERNELS, PAIRS, REGRESSION, SUCCESSES, TRIALS, X, Y
from harness import eppf_of, model_of, sample, without_records
from scipy import integrate, special, stats

import pymc_oas as oas
from pymc_oas.analysis.densities import points


def evidence(eppf, marginal, rows):
    """The density of these rows alone."""
    return exact.joint(eppf, lambda at: marginal(tuple(rows[i] for i in at)), len(rows)).sum()


def leave_one_out(evidence_of):
    everything = tuple(range(6))
    others = (everything[:i] + everything[i + 1 :] for i in everything)
    return evidence_of(everything) / np.array([evidence_of(rows) for rows in others])


def assert_leave_one_out(idata, model, expected):
    """The harmonic mean of a row's likelihood is its density given the other rows."""
    assert oas.compute_log_likelihood(idata, model=model) is idata
    assert_means(np.exp(-idata.log_likelihood["y"].values[0]) * expected, 1)


def values_of(result):
    return result.values[0]


@pytest.mark.parametrize("prior", ["dp", "py", "finite", "mfm-poisson", "geometric-ab", "probit"])
def test_each_kind_of_prior(prior):
    model, at, eppf = model_of(prior), [-4.0, 0.3, 2.5], eppf_of(prior)
    idata = sample(model, 10_000)
    marginal = functools.cache(exact.normal_marginal(np.append(Y, at)))
    joint = functools.cache(lambda rows: evidence(eppf, marginal, rows))
    expected = [joint((*range(6), 6 + i)) / joint(tuple(range(6))) for i in range(3)]
    assert_means(values_of(oas.density(idata, at, model=model)), expected)
    assert_leave_one_out(idata, model, leave_one_out(joint))


@pytest.mark.parametrize("kernel", ["full", "diagonal", "poisson", "categorical", "regression"])
def test_each_compiled_kernel(kernel, monkeypatch):
    """The density is taken at the observed rows again, a few to a page."""
    monkeypatch.setattr(points, "BLOCK_ROWS", 1)
    make, data, marginal = KERNELS[kernel]
    model, marginal = model_of("py", make(), data), functools.cache(marginal())
    idata, joint = sample(model, 10_000), lambda rows: evidence(eppf_of("py"), marginal, rows)
    expected = [joint((*range(6), i)) / joint(tuple(range(6))) for i in range(6)]
    covariates = X if kernel == "regression" else None
    assert_means(values_of(oas.density(idata, data, covariates=covariates, model=model)), expected)
    assert_leave_one_out(idata, model, leave_one_out(joint))


@pytest.mark.slow
def test_a_random_hyperparameter():
    with pm.Model() as model:
        kernel = oas.NormalKernel(0, 0.2, 2, 3 * pm.Beta("h", 2, 2))
        oas.Mixture("y", oas.DirichletProcess(), kernel, observed=Y)
    idata = sample(model, 6000, 500)
    data = np.append(Y, 5.0)
    _, weights, marginals = exact.over(
        stats.beta(2, 2),
        lambda h: functools.cache(exact.normal_marginal(data, 0, 0.2, 2, 3 * h)),
        12,
    )

    def joint(rows):
        return weights @ [evidence(eppf_of("dp"), marginal, rows) for marginal in marginals]

    expected = joint(tuple(range(7))) / joint(tuple(range(6)))
    assert_means(values_of(oas.density(idata, 5.0, model=model)), expected)
    assert_leave_one_out(idata, model, leave_one_out(joint))
    assert oas.predict(idata, 2, model=model).shape == (1, 6000, 2)
    with pytest.raises(ValueError, match="The trace lacks 'h'"):
        oas.density(sample(model, 5, 0, var_names=["y_weights", "y_mu", "y_sigma"]), 0, model=model)


@pytest.mark.slow
def test_a_custom_kernel_with_a_covariate(monkeypatch):
    with pm.Model() as model:
        trials = pm.Data("trials", TRIALS)
        kernel = oas.CustomKernel(
            lambda p: pm.Binomial.dist(trials, p), p=pm.LogitNormal.dist(0.3, 1.5)
        )
        oas.Mixture("y", oas.DirichletProcess(), kernel, observed=SUCCESSES)
    idata, at = sample(model, 10_000), np.arange(8)
    successes, sizes = np.append(SUCCESSES, at), np.append(TRIALS, np.full(8, 7))
    marginal = exact.quadrature_marginal(
        lambda x: stats.binom.pmf(successes, sizes, special.expit(x)), stats.norm(0.3, 1.5)
    )
    joint = functools.cache(lambda rows: evidence(eppf_of("dp"), marginal, rows))
    expected = [joint((*range(6), 6 + i)) / joint(tuple(range(6))) for i in at]
    density = oas.density(idata, at, covariates={"trials": 7}, model=model)
    # The prior predictive is a mean of 65,536 probabilities, and has a weight of 1/7.
    base_error = 0.5 / 7 / np.sqrt(65_536)
    assert_means(values_of(density), expected, base_error)
    np.testing.assert_allclose(density.sum("point"), 1)
    drawn = values_of(oas.predict(idata, covariates=[7, 1000], model=model, random_seed=1))
    assert_means(drawn[:, :1] == at, expected)
    assert drawn[:, 1].mean() > 300
    assert_leave_one_out(idata, model, leave_one_out(joint))
    with pytest.raises(ValueError, match=r"has the covariates \['trials'\]"):
        oas.density(idata, at, model=model)


@pytest.fixture(scope="module")
def galaxy():
    model = model_of("dp", oas.NormalKernel(), oas.datasets.galaxy())
    return sample(model, 1000, chains=2), model


def test_the_density_integrates_to_one_and_predict_follows_it(galaxy):
    idata, model = galaxy
    grid = 20 + 3 * np.sinh(np.linspace(-8, 8, 6001))
    density = oas.density(idata, grid, model=model)
    assert density.dims == ("chain", "draw", "point")
    cumulative = integrate.cumulative_trapezoid(density.values, grid, initial=0).reshape(2000, -1)
    np.testing.assert_allclose(cumulative[:, -1], 1, atol=1e-4)
    drawn = oas.predict(idata, 100, model=model, random_seed=1).values.reshape(2000, -1)
    levels = [np.interp(row, grid, curve) for row, curve in zip(drawn, cumulative, strict=True)]
    assert stats.kstest(np.ravel(levels), "uniform").pvalue > 1e-5
    assert np.abs(drawn - 20).max() > 40  # from a new cluster


def test_loo_and_compare(galaxy):
    idata, model = galaxy
    single = model_of(oas.FiniteDirichlet(1), oas.NormalKernel(), oas.datasets.galaxy())
    traces = {
        "one": oas.compute_log_likelihood(sample(single, 1000, chains=2), model=single),
        "many": oas.compute_log_likelihood(idata, model=model),
    }
    assert idata.log_likelihood["y"].dims == ("chain", "draw", "y_obs")
    assert az.loo(idata, pointwise=True).pareto_k.max() < 0.7
    assert az.compare(traces).index.tolist() == ["many", "one"]


def test_new_rows_are_matched_by_column_name():
    frame = pd.DataFrame(PAIRS, columns=["a", "b"])
    model = model_of("dp", oas.MvNormalKernel(), frame)
    idata = sample(model, 20, 0)
    expected = oas.density(idata, PAIRS, model=model)
    np.testing.assert_array_equal(oas.density(idata, frame[["b", "a"]], model=model), expected)
    np.testing.assert_array_equal(
        oas.density(idata, frame.iloc[2][::-1], model=model), expected[..., 2:3]
    )
    assert oas.predict(idata, 3, model=model).sel(y_column="b").shape == (1, 20, 3)
    with pytest.raises(ValueError, match=r"`at` lacks the column\(s\) \['b'\]"):
        oas.density(idata, frame.rename(columns={"b": "c"}), model=model)

    design = pd.DataFrame(X, columns=["one", "x"])
    model = model_of("dp", oas.RegressionKernel(design, *REGRESSION))
    density = functools.partial(oas.density, sample(model, 20, 0), Y, model=model)
    np.testing.assert_array_equal(density(covariates=design[["x", "one"]]), density(covariates=X))
    with pytest.raises(ValueError, match="`covariates` has 2 rows"):
        density(covariates=X[:2])


def test_categories_go_in_and_come_out_by_name():
    pets = np.array(["cat", "dog", "fish"])
    model = model_of("dp", oas.CategoricalKernel(), pets[CODES[:, 1]])
    idata = sample(model, 3000)
    density = oas.density(idata, pets, model=model)
    np.testing.assert_allclose(density.sum("point"), 1)
    drawn = values_of(oas.predict(idata, model=model, random_seed=1))
    assert_means((drawn == pets) - values_of(density.sel(point=pets)), 0)


def test_errors(galaxy):
    idata, model = galaxy
    with pytest.raises(TypeError, match="Pass `model=`"):
        oas.density(without_records(idata), [1.0])
    with pytest.raises(ValueError, match="differ from the trace's"):
        oas.density(without_records(idata), [1.0], model=model_of("dp"))
    with pytest.raises(TypeError, match="`idata` must be what"):
        oas.density(idata.posterior["y_mu"], [1.0], model=model)
    with model:
        with pytest.raises(ValueError, match="`at` has infinite values"):
            oas.density(idata, [np.inf])
        with pytest.raises(ValueError, match="Omit `covariates`"):
            oas.density(idata, [1.0], covariates=[1.0])
        with pytest.raises(ValueError, match="`size`"):
            oas.predict(idata, 0)
        with pytest.raises(ValueError, match="The trace lacks 'y_sigma'"):
            oas.predict(sample(model, 5, 0, var_names=["y_weights", "y_mu"]))
