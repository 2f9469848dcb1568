"""A trace answers by itself: from a file, in another process, as it does beside its model."""

import pickle
import subprocess
import sys

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from families import CODES, COUNTS, CUSTOM, PAIRS, X, Y
from harness import model_of, sample, without_records
from matplotlib import pyplot as plt

import pymc_oas as oas
from pymc_oas._compat import PYMC_6, get_group

EXPOSURE, GAPS = np.array([0.5, 1, 2, 1, 1.5, 3]), np.where(np.eye(6, 2), np.nan, PAIRS)
TABLE = oas.datasets.penguins()[::12]
# A prior, a kernel, its data and its covariates.
CASES = {
    "table": lambda: (None, oas.TableKernel({"year": "ignore"}), TABLE, None),
    "normal": lambda: (oas.PitmanYor(learn=True), oas.NormalKernel(resolution=0.1), Y, None),
    "full": lambda: (
        oas.MixtureOfFiniteMixtures(oas.Gnedin(0.5)),
        oas.MvNormalKernel(),
        GAPS,
        None,
    ),
    "diagonal": lambda: (
        oas.StickBreaking(lambda j: j / 2, 1.5, pm.Poisson.dist(3)),
        oas.MvNormalKernel(pm.Data("centre", [0.0, 1.0]), covariance="diagonal", learn=True),
        pm.Data("rows", PAIRS),
        None,
    ),
    "categorical": lambda: (oas.FiniteDirichlet(3), oas.CategoricalKernel(), CODES, None),
    "poisson": lambda: (
        None,
        oas.PoissonKernel(pm.Gamma("a0", 2, 2), exposure=EXPOSURE),
        COUNTS,
        EXPOSURE,
    ),
    "regression": lambda: (
        oas.DirichletProcess(pm.Gamma("alpha", 2, 2)),
        oas.RegressionKernel(pm.Data("X", X), b0=3 * pm.Beta("h", 2, 2)),
        Y,
        X,
    ),
}


def answers(idata, at, covariates, **model):
    """Every result function's, and the lines of every plot."""
    given = {"covariates": covariates, **model}
    found = [
        oas.density(idata, at, **given),
        oas.predict(idata, 6 if covariates is not None else 2, random_seed=1, **given),
        oas.classify(idata, at, **given),
        oas.impute(idata, **model),
        oas.impute(idata, draws=1, random_seed=1, **model)[0],
        oas.partition(idata, n_clusters=2, **model),
        oas.cluster_summary(idata, **model),
        oas.summary(idata, **model).loc["y_n_clusters"],
        oas.compute_log_likelihood(idata, **model).log_likelihood["y"],
    ]
    if np.ndim(at) == 1:
        found += [oas.cdf(idata, at, **given), oas.quantile(idata, 0.3, **given)]
    for name in oas.__all__:
        if name.startswith("plot_") and name != "plot_n_clusters":
            found += [line.get_ydata() for line in getattr(oas, name)(idata, **model).lines]
    found.append(oas.plot_n_clusters(idata, **model).lines[0].get_ydata())
    plt.close("all")
    return [np.asarray(x) for x in found]


def assert_same(found, expected):
    for one, other in zip(found, expected, strict=True):
        if one.dtype.kind == "f":
            np.testing.assert_allclose(one, other, 1e-9, 1e-12)
        else:
            pd.testing.assert_series_equal(pd.Series(one.ravel()), pd.Series(other.ravel()))


def fitted(case, **options):
    with pm.Model() as model:
        prior, kernel, data, covariates = CASES[case]()
        others, fast = list(model.free_RVs), {"compile_kwargs": {"mode": "FAST_COMPILE"}}
        oas.Mixture("y", prior, kernel, observed=data)
        options |= {"step": pm.Metropolis(others, **fast), **fast} if others else {}
    at = data.get_value() if hasattr(data, "get_value") else data
    return model, sample(model, 20, 20, chains=2, **options), at, covariates


@pytest.mark.filterwarnings("ignore:The data show fewer")
@pytest.mark.parametrize("case", CASES)
def test_from_netcdf(case, tmp_path):
    model, idata, at, covariates = fitted(case)
    idata.to_netcdf(tmp_path / "fit.nc")
    *expected, prior = answers(without_records(idata), at, covariates, model=model)
    *found, recorded = answers(az.from_netcdf(tmp_path / "fit.nc"), at, covariates)
    assert_same(found, expected)
    # Each is a share of 10,000 draws or more, which hang on 500 hyperparameters at least.
    np.testing.assert_allclose(recorded, prior, atol=4.5 * np.sqrt(0.25 / 5000 + 0.04 / 400))


@pytest.mark.filterwarnings("ignore:.*specification", "ignore:Consolidated")
@pytest.mark.slow
def test_in_another_process_from_zarr(tmp_path):
    pytest.importorskip("zarr")
    _, idata, at, covariates = fitted("table")
    tree = xr.DataTree.from_dict(
        {x: get_group(idata, x) for x in ("posterior", "observed_data", "constant_data")}
    )
    tree.to_zarr(tmp_path / "fit.zarr")
    code = f"""
import pickle, sys, xarray
sys.path[:0] = {sys.path!r} + [{__file__!r}.rpartition("test_")[0]]
from test_without_model import TABLE, answers
found = answers(xarray.open_datatree("fit.zarr", engine="zarr").load(), TABLE, None)
pickle.dump(found, open("found.pickle", "wb"))
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert_same(
        pickle.loads((tmp_path / "found.pickle").read_bytes()), answers(idata, at, covariates)
    )


def test_forward_sampling_leaves_the_records_as_they_were():
    model, idata, at, _ = fitted("normal")
    expected = oas.density(idata, at)
    with pm.Model() as other:
        oas.Mixture(
            "y", oas.PitmanYor(learn=True), oas.NormalKernel(5, resolution=0.1), observed=Y + 9
        )
    options = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    pm.sample_posterior_predictive(idata, other, extend_inferencedata=True, **options)
    np.testing.assert_array_equal(oas.density(idata, at), expected)
    if PYMC_6:  # which has written over the observed rows
        with pytest.raises(ValueError, match="not those that were sampled"):
            oas.impute(idata, model=model)


def test_a_hyperprior_with_no_draws_loses_none_of_the_posterior():
    with pm.Model() as model:
        prior, fast = (
            oas.DirichletProcess(pm.HalfFlat("alpha")),
            {"compile_kwargs": {"mode": "FAST_COMPILE"}},
        )
        oas.Mixture("y", prior, oas.NormalKernel(), observed=Y)
        idata = sample(model, 5, 0, step=pm.Metropolis([model["alpha"]], **fast), **fast)
    assert oas.density(idata, 0.0).shape == (1, 5, 1)


@pytest.mark.slow
def test_a_custom_kernel_still_needs_the_model():
    make, data, _ = CUSTOM["custom-binomial"]
    idata = sample(model_of("dp", make(), data), 5, 0)
    assert oas.partition(idata).shape == (6,)
    with pytest.raises(TypeError, match=r"CustomKernel.*Pass `model=`"):
        oas.predict(idata)
