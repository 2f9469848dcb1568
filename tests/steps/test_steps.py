"""The steps as PyMC uses them."""

import copy
import io
import logging
import warnings

import arviz as az
import cloudpickle
import exact
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from checks import assert_partitions
from families import CUSTOM
from harness import EACH_PRIOR, flat, law_of, model_of, sample, slow_but_for
from pymc.step_methods.compound import CompoundStep
from pymc.variational.opvi import ParametrizationError
from rich.console import Console

import pymc_oas as oas

GALAXY = oas.datasets.galaxy()


def galaxy_model(prior="dp", **options):
    return model_of(prior, oas.NormalKernel(), GALAXY, **options)


def assert_same_posterior(first, second):
    assert list(first.posterior.data_vars) == list(second.posterior.data_vars)
    for name in first.posterior.data_vars:
        np.testing.assert_array_equal(first.posterior[name], second.posterior[name], err_msg=name)


@pytest.mark.parametrize("prior", ["dp", "gnedin-gamma", "esb"])
def test_plain_sample_matches_enumeration(prior):
    idata = sample(model_of(prior), 8000)
    assert_partitions(flat(idata, "y_allocation"), law_of(prior))
    k = flat(idata, "y_allocation").max(axis=1) + 1
    np.testing.assert_array_equal(flat(idata, "y_n_clusters"), k)
    np.testing.assert_array_equal(idata.sample_stats["n_clusters"].values[0], k)
    assert np.nansum(flat(idata, "y_weights"), axis=1).max() <= 1 + 1e-12
    assert ("y_n_components" in idata.posterior) == (prior == "gnedin-gamma")


@pytest.mark.parametrize("prior", EACH_PRIOR)
def test_separate_steps_in_either_order(prior):
    model = model_of(prior)
    point = model.initial_point(1)
    for direction, shuffle in [(1, True), (-1, False)]:
        compound = CompoundStep(
            oas.gibbs_steps(model["y"], shuffle=shuffle, model=model)[::direction]
        )
        for step in compound.methods:
            step._start_chain(np.random.default_rng(1))
        drawn = [(point := compound.step(point)[0])["y_allocation"] for _ in range(15_200)]
        assert_partitions(drawn[200:], law_of(prior))


def test_steps_made_one_by_one_through_sample():
    with model_of("sticks-random") as model:
        kinds = oas.AtomStep, oas.WeightStep, oas.AlphaPermutationStep, oas.ComponentCountStep
        steps = [kind(model["y"]) for kind in (*kinds, oas.AllocationStep)]
    idata = sample(model, 12_000, step=steps)
    assert_partitions(flat(idata, "y_allocation"), law_of("sticks-random"))


@pytest.mark.slow
def test_steps_made_one_by_one_and_run_by_hand_share_their_sticks():
    with model_of("geometric-ab") as model:
        kinds = oas.AllocationStep, oas.AlphaPermutationStep, oas.WeightStep, oas.AtomStep
        compound = CompoundStep([kind(model["y"], rng=i) for i, kind in enumerate(kinds)])
    point = model.initial_point(1)
    drawn = [(point := compound.step(point)[0])["y_allocation"] for _ in range(20_200)]
    assert_partitions(drawn[200:], law_of("geometric-ab"))


@pytest.mark.parametrize("prior", ["dp", "mfm-sparse", "esb", "probit", "custom"])
def test_sampling_state_resumes_a_chain_exactly(prior):
    make, data, _ = CUSTOM["custom-binomial"]
    model = model_of("dp", make(), data) if prior == "custom" else model_of(prior)

    def go_on(step, point):
        return [(point := step.step(point)[0]) for _ in range(30)]

    step = oas.OrderedAllocationSampler(model=model, rng=1)
    point = go_on(step, model.initial_point(1))[-1]
    state, pickled = copy.deepcopy(step.sampling_state), cloudpickle.dumps(step)
    expected = go_on(step, point)
    fresh = oas.OrderedAllocationSampler(model=model, rng=2)
    fresh.sampling_state = step.sampling_state = state
    for resumed in (
        (fresh, step) if prior == "custom" else (fresh, step, cloudpickle.loads(pickled))
    ):
        np.testing.assert_equal(go_on(resumed, point), expected)


@pytest.mark.parametrize("context", slow_but_for("fork", ["fork", "spawn"]))
def test_one_result_per_seed_whatever_the_workers(context):
    model = galaxy_model("sticks-py")
    serial = sample(model, 40, 10, chains=3)
    assert_same_posterior(serial, sample(model, 40, 10, chains=3, cores=2, mp_ctx=context))
    other = sample(model, 40, 10, chains=3, random_seed=2)
    assert not np.array_equal(flat(other, "y_deviance"), flat(serial, "y_deviance"))


@pytest.mark.slow
def test_workers_with_nuts_and_a_custom_kernel():
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma")
        kernel = oas.CustomKernel(lambda mu: pm.Normal.dist(mu, sigma), mu=pm.Normal.dist(0, 3))
        oas.Mixture("y", oas.DirichletProcess(pm.Gamma("alpha", 2, 2)), kernel, observed=exact.Y)
    serial = sample(model, 30, 30, chains=2)
    assert_same_posterior(serial, sample(model, 30, 30, chains=2, cores=2, mp_ctx="fork"))


def first_points(model, **options):
    """The point that each chain hands its step first."""
    seen = []

    class Spy(oas.AtomStep):
        def step(self, point):
            seen.append(point)
            return super().step(point)

    sample(model, 1, 0, step=[Spy(model["y"], model=model)], **options)
    return seen


def test_chains_start_from_different_partitions():
    starts = [point["y_allocation"] for point in first_points(galaxy_model(), chains=4)]
    assert len({start.tobytes() for start in starts}) == 4
    assert len({start.max() for start in starts}) > 1


def test_initvals():
    model, labels = galaxy_model("gnedin"), (GALAXY > 20).astype(int)
    (point,) = first_points(model, initvals={"y_allocation": labels})
    np.testing.assert_array_equal(point["y_allocation"], labels)
    assert point["y_mu"][0] < 20 < point["y_mu"][1]
    unordered = sample(model, 5, 0, initvals={"y_allocation": 7 - 5 * labels})
    assert (flat(unordered, "y_allocation")[:, 0] == 0).all()
    with pytest.raises(ValueError, match=r"y_allocation.*a label for each of the 82 rows"):
        sample(model, initvals={"y_allocation": labels[1:]})
    with pytest.raises(ValueError, match="more than the prior's m allows"):
        sample(model_of("finite"), initvals={"y_allocation": np.arange(6)})


def test_var_names_leave_the_chain_as_it_is():
    model = galaxy_model()
    few = sample(model, 50, 0, var_names=["y_n_clusters", "y_deviance"])
    assert set(few.posterior.data_vars) == {"y_n_clusters", "y_deviance"}
    np.testing.assert_array_equal(flat(few, "y_deviance"), flat(sample(model, 50, 0), "y_deviance"))


@pytest.mark.parametrize("cores", [1, 2])
def test_ctrl_c_returns_the_draws_so_far(cores):
    def interrupt(trace, draw):
        if draw.draw_idx == 59:
            raise KeyboardInterrupt

    idata = sample(galaxy_model(), 10_000, 10, chains=cores, cores=cores, callback=interrupt)
    assert 0 < idata.posterior.sizes["draw"] <= 50
    assert (flat(idata, "y_n_clusters") >= 1).all()


def test_k_is_in_the_progress_bar(monkeypatch):
    monkeypatch.setenv("COLUMNS", "160")
    monkeypatch.setattr(Console, "file", printed := io.StringIO())
    idata = sample(galaxy_model(), 20, 0, progressbar=True)
    assert "Clusters" in printed.getvalue()
    assert str(flat(idata, "y_n_clusters")[-1]) in printed.getvalue().split()


def test_refused_births_are_counted_and_reported(caplog):
    with caplog.at_level(logging.WARNING):
        idata = sample(galaxy_model(max_clusters=3), 200, compute_convergence_checks=True)
    assert "Raise `max_clusters`" in caplog.text
    assert idata.sample_stats["refused_births"].sum() > 0
    assert idata.posterior.sizes["draw"] == 200


def test_the_default_run_is_quiet_and_suits_arviz(caplog, tmp_path):
    with caplog.at_level(logging.WARNING), warnings.catch_warnings():
        warnings.simplefilter("error")
        idata = sample(galaxy_model(), 1000, 1000, chains=4, compute_convergence_checks=True)
    assert caplog.text == ""
    names = ["y_n_clusters", "y_deviance"]
    assert az.ess(idata, var_names=names)["y_n_clusters"] > 1000
    assert az.rhat(idata, var_names=names)["y_n_clusters"] <= 1.01
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the NaN in spare slots
        assert {"y_n_clusters", "y_mu[0]"} <= set(az.summary(idata).index)
    assert az.plot_autocorr(idata, var_names=names) is not None
    assert idata.posterior["y_allocation"].dtype == np.int8
    assert idata.posterior["y_mu"].dims == ("chain", "draw", "y_cluster")

    idata.to_netcdf(tmp_path / "trace.nc")
    restored = az.from_netcdf(tmp_path / "trace.nc")
    for name in idata.posterior.data_vars:
        xr.testing.assert_identical(restored.posterior[name], idata.posterior[name])


def test_a_real_lack_of_convergence_is_still_reported(caplog):
    with caplog.at_level(logging.WARNING):
        options = {"method": "slice", "sweeps": 1}
        sample(galaxy_model(), 120, 0, chains=4, oas=options, compute_convergence_checks=True)
    assert "effective sample size" in caplog.text


@pytest.mark.parametrize(
    ("prior", "options", "message"),
    [
        ("geometric", {"method": "marginal"}, r"no urn scheme.*\['auto', 'ordered', 'slice'\]"),
        ("gnedin", {"method": "slice"}, r"cannot serve.*\['auto', 'ordered', 'marginal'\]"),
        ("dp", {"method": "fast"}, "`method` must be one of"),
        ("dp", {"sweeps": 0}, "`sweeps`"),
        ("dp", {"method": "slice", "shuffle": False}, "`shuffle`"),
        ("geometric", {"size_biased": True}, "`size_biased`"),
        ("gnedin", {"size_biased": False}, "`size_biased`"),
    ],
)
def test_bad_options(prior, options, message):
    with pytest.raises(ValueError, match=message):
        sample(model_of(prior), oas=options)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda model: pm.sample(nuts_sampler="nutpie"), "differentiable|NUTS alone"),
        (lambda model: pm.sample(nuts_sampler="numpyro"), "differentiable|NUTS alone"),
        (lambda model: pm.sample(step=pm.Metropolis([model["y_weights"]])), "cannot sample"),
        (lambda model: pm.sample(step=pm.NUTS([model["y_mu"]])), "cannot sample"),
        (lambda model: pm.sample_smc(), "cannot handle"),
        (lambda model: pm.fit(10, progressbar=False), "Discrete variables"),
        (lambda model: pm.find_MAP(), "cannot handle"),
    ],
)
def test_other_samplers_give_an_error(other, message):
    with model_of("dp") as model, pytest.raises((ValueError, ParametrizationError), match=message):
        other(model)


@pytest.mark.slow
def test_a_model_without_a_mixture_is_left_alone():
    with pm.Model() as model:
        pm.Bernoulli("x", 0.3)
        pm.Normal("z", 1.0)
    assert pm.find_MAP(model=model, progressbar=False)["z"] == pytest.approx(1, abs=1e-3)
    assert "n_clusters" not in sample(model, 10, 10).sample_stats


def test_sweeps_per_draw_are_learnt_in_tuning_and_fixed_after():
    def sweeps_after_tuning(model):
        step = oas.OrderedAllocationSampler(model=model)
        seen = []
        sample(model, 50, 1000, step=step, callback=lambda **_: seen.append(step.pace.sweeps))
        assert len(set(seen[1000:])) == 1
        return seen[-1]

    assert sweeps_after_tuning(model_of("finite")) < sweeps_after_tuning(galaxy_model("geometric"))
