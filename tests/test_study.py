"""`compare_samplers`, and work that is sent to a Dask cluster."""

from concurrent.futures import ThreadPoolExecutor

import exact
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from harness import law_of, model_of, sample

import pymc_oas as oas


def study(**options):
    priors = {
        "dp": oas.DirichletProcess(),
        "sticks-py": oas.StickBreaking(0.8, lambda j: 0.9 + 0.2 * j),
    }
    methods = {"marginal": "marginal", "OAS2": {"method": "ordered", "size_biased": False}}
    options = {"sweeps": 20_000, "burn": 500, "random_seed": 1, "progressbar": False} | options
    kernel = oas.NormalKernel(*exact.HYPER)
    return oas.compare_samplers(exact.Y, priors, methods, kernel=kernel, **options)


def without_timings(table):
    return table.drop(columns=[column for column in table if "second" in column])


@pytest.fixture(scope="module")
def table():
    return study()


@pytest.fixture(scope="module")
def client():
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        yield client


def test_the_table(table):
    assert table.index.tolist() == [("dp", "marginal"), ("dp", "OAS2"), ("sticks-py", "OAS2")]
    for (prior, _), row in table.iterrows():
        law, k = exact.law_of_k(law_of(prior)), np.arange(1, 7)
        error = np.sqrt((law @ k**2 - (law @ k) ** 2) / row["ess_k"])
        assert row["mean_k"] == pytest.approx(law @ k, abs=4.5 * error)
        for name in ("k", "deviance"):
            implied = 20_000 / 2 / row[f"ess_{name}"]
            assert row[f"iat_{name}"] == pytest.approx(implied, abs=3 * row[f"iat_{name}_se"])
            assert row[f"ess_{name}_per_second"] == row[f"ess_{name}"] / row["seconds"]
    assert (table["warning"] == "").all()


def test_progress_and_a_constant_chain(capsys):
    result = oas.compare_samplers(exact.Y, oas.FiniteDirichlet(1), "auto", sweeps=500, burn=0)
    assert "100%" in capsys.readouterr().out
    assert "k: The chain is constant" in result["warning"].item()


def test_threads_give_the_same_numbers(table):
    with ThreadPoolExecutor(2) as pool:
        pd.testing.assert_frame_equal(without_timings(study(executor=pool)), without_timings(table))


@pytest.mark.slow
def test_dask_gives_the_same_numbers_and_samples_chains_that_join(table, client):
    spread = study(executor=client.get_executor())
    pd.testing.assert_frame_equal(without_timings(spread), without_timings(table))

    def one_chain(model, seed):
        options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
        idata = pm.sample(200, tune=200, model=model, random_seed=seed, **options)
        return xr.Dataset({name: idata.posterior[name] for name in idata.posterior.data_vars})

    model = model_of("mfm-sparse")
    parts = client.gather([client.submit(one_chain, model, seed) for seed in (1, 2)])
    joined = xr.DataTree.from_dict(
        {"posterior": xr.concat(parts, "chain").assign_coords(chain=[0, 1])}
    )
    local = sample(model, 200, 200, random_seed=2)
    np.testing.assert_array_equal(joined.posterior["y_mu"][1], local.posterior["y_mu"][0])
    assert oas.density(joined, [0.0], model=model).shape == (2, 200, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": ["gibbs"]}, "`method` must be one of"),
        ({"methods": {"x": {"sweeps": 2}}}, "`methods` has the option 'sweeps'"),
        ({"priors": oas.GeometricProcess(), "methods": "marginal"}, "No entry of `methods`"),
        ({"priors": ["dp"]}, "`priors`"),
        ({"sweeps": 0}, "`sweeps`"),
        ({"executor": 4}, "`executor`"),
        ({"data": [1, np.inf]}, "infinite"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        oas.compare_samplers(**{"data": exact.Y, "priors": oas.DirichletProcess()} | arguments)
