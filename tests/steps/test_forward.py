"""Forward sampling takes a mixture's parts from the trace, or says why it cannot."""

import contextlib

import arviz as az
import numpy as np
import pymc as pm
import pytest
from checks import assert_means
from harness import flat, model_of, sample

import pymc_oas as oas
from pymc_oas._compat import PYMC_6, REDRAW_ARGUMENT

Y = np.array([-9.9, -10.2, -10.0, 10.1, 9.8, 10.3])
PARTS = ["y_allocation", "y_weights", "y_mu", "y_sigma"]
pytestmark = pytest.mark.filterwarnings("ignore:The following trace variables were implicitly")


def forward(trace, model, **options):
    return pm.sample_posterior_predictive(
        trace,
        model=model,
        random_seed=1,
        progressbar=False,
        return_inferencedata=False,
        compile_kwargs={"mode": "FAST_COMPILE"},
        **options,
    )


def posterior(idata):
    return idata.posterior.to_dataset() if PYMC_6 else idata.posterior


def assert_from_own_clusters(drawn, idata):
    allocation = flat(idata, "y_allocation")
    mu, sigma = (np.take_along_axis(flat(idata, k), allocation, 1) for k in ("y_mu", "y_sigma"))
    z = (drawn.reshape(mu.shape) - mu) / sigma
    assert_means(np.column_stack([z.mean(axis=1), (z**2).mean(axis=1)]), [0, 1])


@pytest.fixture(scope="module")
def fitted():
    with pm.Model() as model:
        oas.Mixture("y", oas.DirichletProcess(), oas.NormalKernel(), observed=pm.Data("rows", Y))
    return model, sample(model, 500, 20)


@pytest.mark.parametrize("form", ["dataset", "stacked", "points"])
def test_a_trace_without_its_data_gives_the_same_draws(fitted, form):
    model, idata = fitted
    points = [{name: flat(idata, name)[t] for name in PARTS} for t in range(500)]
    trace = {"dataset": posterior(idata), "stacked": az.extract(idata), "points": points}[form]
    options = {"sample_dims": ["sample"]} if form == "stacked" else {}
    assert_from_own_clusters(forward(trace, model, **options)["y"], idata)


@pytest.mark.parametrize("lacking", [["y_allocation"], ["y_mu"], PARTS])
def test_a_part_that_the_trace_lacks_is_refused(fitted, lacking):
    model, idata = fitted
    with pytest.raises(ValueError, match=f"trace lacks.*{lacking[0]}.*oas.predict"):
        forward(posterior(idata).drop_vars(lacking), model)


@pytest.mark.parametrize("part", PARTS)
def test_one_part_is_not_redrawn_alone(fitted, part):
    model, idata = fitted
    with pytest.raises(ValueError, match=f"{part}' would be drawn from the prior"):
        forward(idata, model, **{REDRAW_ARGUMENT: [part, "y"]})


def test_the_whole_mixture_may_be_redrawn_on_purpose(fitted):
    model, idata = fitted
    drawn = forward(idata, model, **{REDRAW_ARGUMENT: [*PARTS, "y"]})
    k = drawn["y_allocation"][0].max(axis=1) + 1
    np.testing.assert_array_equal(np.isfinite(drawn["y_weights"][0]).sum(axis=1), k)
    assert_means(k, 2.45)


def test_cut_slots_are_refused(fitted):
    model, idata = fitted
    with pytest.raises(ValueError, match=r"'y_cluster'.*2 entries in the trace"):
        forward(posterior(idata).isel(y_cluster=slice(2)), model)


def test_new_covariates_keep_the_posterior_and_new_rows_are_refused():
    x = np.linspace(-1, 1, 30)[:, None]
    y = 3 * x[:, 0] + np.random.default_rng(0).normal(0, 0.1, 30)
    with pm.Model() as model:
        kernel = oas.RegressionKernel(pm.Data("X", x))
        oas.Mixture("y", oas.DirichletProcess(), kernel, observed=pm.Data("rows", y))
    idata = sample(model, 500, 50)
    pm.set_data({"X": np.full_like(x, 10)}, model=model)
    with pytest.warns(UserWarning, match="'X' has changed.*oas.predict"):
        drawn = forward(idata, model, predictions=True)["y"][0]
    slopes = np.take_along_axis(flat(idata, "y_beta")[..., 0], flat(idata, "y_allocation"), 1)
    assert_means((drawn - 10 * slopes).mean(axis=1), 0)
    assert np.median(drawn) == pytest.approx(30, abs=2)
    pm.set_data({"X": x[:5], "rows": y[:5]}, model=model)
    with pytest.raises(ValueError, match=r"30 entries in the trace and 5.*oas.predict"):
        forward(idata, model, predictions=True)


@pytest.mark.slow
def test_a_latent_mixture_with_a_hyperprior():
    with pm.Model(coords={"site": list("abcdef")}) as model:
        prior = oas.DirichletProcess(pm.Gamma("alpha", 2, 2))
        effect = oas.Mixture("u", prior, oas.NormalKernel(0, 0.01, 3, 2), dims="site")
        pm.Normal("z", effect, 0.1, observed=Y)
    idata = sample(model, 500, 200)
    for lacking in ([], ["alpha"], ["u_allocation", "u_mu"]):
        z = (forward(posterior(idata).drop_vars(lacking), model)["z"][0] - flat(idata, "u")) / 0.1
        assert_means((z**2).mean(axis=1), 1)
    with pytest.raises(ValueError, match=r"lacks \['u'\]"):
        forward(posterior(idata).drop_vars("u"), model)
    for sites in ("ghijkl", "gh"):
        model.set_dim("site", len(sites), list(sites))
        with pytest.raises(ValueError, match=r"'site'.*oas.predict"):
            forward(idata, model)


@pytest.mark.parametrize(("names", "works"), [(["y"], True), (["y_weights"], False)])
def test_prior_draws_given_an_allocation(names, works):
    model = pm.do(model_of("dp"), {"y_allocation": np.array([0, 0, 0, 1, 1, 1], "int8")})
    with contextlib.nullcontext() if works else pytest.raises(ValueError, match="has been fixed"):
        options = {"var_names": names, "compile_kwargs": {"mode": "FAST_COMPILE"}}
        drawn = pm.sample_prior_predictive(20, model, random_seed=1, **options)
        assert np.isfinite(drawn.prior_predictive["y"]).all()


def test_the_manuals_way_round_duplicated_observed_variables():
    model = model_of("dp")
    idata = sample(model, 5, 0)
    forward(idata, model.copy())
    forward(idata, model, var_names=["y"])
    assert len(model.observed_RVs) == 1
