"""The wrappers around PyMC: what they leave alone, and what they check."""

import logging
import os
import pickle
import subprocess
import sys

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from harness import flat, model_of, sample
from pymc.backends.ndarray import NDArray
from pymc.sampling import mcmc
from pymc.smc.sampling import sample_smc
from pymc.tuning.starting import find_MAP

import pymc_oas as oas
from pymc_oas._compat import get_group
from pymc_oas.steps.hooks.wrapping import Hook, install

QUICK = {"compile_kwargs": {"mode": "FAST_COMPILE"}}


@pytest.mark.parametrize("name", ["sample", "find_MAP", "sample_smc", "sample_prior_predictive"])
def test_public_functions_are_pymcs_own(name):
    function = getattr(pm, name)
    assert "pymc_oas" not in function.__code__.co_filename
    assert pickle.loads(pickle.dumps(function)) is function


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("function", [find_MAP, sample_smc])
def test_a_function_imported_from_anywhere_refuses(function):
    with pytest.raises(ValueError, match=f"pm.{function.__name__} cannot handle"):
        function(model=model_of("dp"))


def test_another_package_may_rebind_the_step_methods(monkeypatch):
    assert oas.OrderedAllocationSampler not in pm.step_methods.STEP_METHODS
    for module in (pm, mcmc):
        monkeypatch.setitem(vars(module), "STEP_METHODS", [pm.Slice])
    with model_of("dp") as model:
        pm.Normal("x")
    assert {"n_clusters", "nstep_in"} <= set(sample(model, 5, 0, **QUICK).sample_stats)


@pytest.mark.parametrize(
    ("name", "uses", "fault"),
    [
        ("renamed", (), "is gone"),
        ("init_traces", ("model", "colour"), r"no longer takes \['colour'\]"),
        ("unused", (), "is no longer called there"),
    ],
)
def test_a_change_in_pymc_is_reported(name, uses, fault, monkeypatch):
    monkeypatch.setattr(mcmc, "unused", lambda: None, raising=False)
    before = mcmc.all_continuous
    with pytest.raises(ImportError, match=f"mcmc.{name}` {fault}"):
        install([Hook(mcmc, "all_continuous", print, ()), Hook(mcmc, name, print, uses)])
    assert mcmc.all_continuous is before


def test_options_with_no_step_to_take_them():
    model = model_of("dp")
    with pytest.raises(ValueError, match=r"`target_accept`.*no variable to give NUTS"):
        sample(model, target_accept=0.9)
    with pytest.raises(ValueError, match="Give the options to that step"):
        sample(model, step=oas.OrderedAllocationSampler(model=model), oas={"sweeps": 2})


def test_a_sampler_that_would_jitter_the_mixture_is_refused():
    """This is the first thing that `nutpie.compile_pymc_model` does with a model."""
    model = model_of("dp")
    with pytest.raises(ValueError, match=r"nutpie.*Use pm.sample"):
        pm.initial_point.make_initial_point_fn(model=model, jitter_rvs=set(model.free_RVs))


@pytest.mark.slow
def test_divergences_are_reported_whatever_is_recorded(caplog):
    with model_of("dp") as model:
        pm.Normal("x", 0, pm.math.exp(pm.Normal("v", 0, 3)), shape=5)
    options = {"var_names": ["y_weights"], "compute_convergence_checks": True}
    with caplog.at_level(logging.WARNING):
        idata = sample(model, 200, 50, chains=2, target_accept=0.3, **options)
    assert f"There were {int(idata.sample_stats['diverging'].sum())} divergences" in caplog.text


def test_tuning_draws_are_recorded_for_whoever_can_read_them():
    model, seen = model_of("dp"), []
    kept = sample(model, 10, 10, discard_tuned_samples=False)
    tuning = kept.warmup_posterior["y_deviance"].values[0]
    assert (tuning > 10).all()
    sample(model, 10, 10, callback=lambda trace, draw: seen.append(trace.point(draw.draw_idx)))
    np.testing.assert_array_equal([point["y_deviance"] for point in seen[:10]], tuning)
    np.testing.assert_array_equal(flat(sample(model, 10, 10), "y_mu"), flat(kept, "y_mu"))


@pytest.mark.slow
def test_the_first_compilation_is_announced_once(tmp_path):
    code = "import pymc_oas as oas; oas.prior_n_clusters(oas.GeometricProcess(), 5)"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    for expected in (1, 0):
        run = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
        assert run.returncode == 0, run.stderr
        assert run.stderr.count(b"Compiling pymc-oas") == expected


@pytest.mark.parametrize("cores", [1, 2])
def test_draws_that_are_joined_in_place_are_those_that_pymc_joins(cores):
    model = model_of("dp", oas.TableKernel(), oas.datasets.penguins()[::8])
    options = {"chains": 3, "cores": cores, "mp_ctx": "fork"}
    in_place = get_group(sample(model, 5, 7, **options), "posterior")
    copied = get_group(sample(model, 5, 7, discard_tuned_samples=False, **options), "posterior")
    assert list(in_place) == list(copied)
    xr.testing.assert_equal(in_place, copied)
    assert copied["y_cov"].values.flags.owndata
    assert not in_place["y_cov"].values.flags.owndata


def test_an_interrupt_keeps_the_draws_that_were_made(monkeypatch):
    model = model_of("dp", oas.NormalKernel())
    whole = sample(model, 20, 5, chains=2).posterior["y_mu"].values
    record = NDArray.record

    def record_until_interrupted(self, *args, **kwargs):
        if self.chain == 1 and len(self) == 5 + 18:
            raise KeyboardInterrupt
        record(self, *args, **kwargs)

    monkeypatch.setattr(NDArray, "record", record_until_interrupted)
    kept = sample(model, 20, 5, chains=2).posterior["y_mu"].values
    np.testing.assert_array_equal(kept, whole[:, :18])
