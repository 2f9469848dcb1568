"""`pm.Data` drops a table's names, and new rows are matched by them all the same."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from harness import sample

import pymc_oas as oas

RNG = np.random.default_rng(0)
X = pd.DataFrame({"one": 1.0, "x": RNG.normal(size=60), "z": RNG.normal(size=60)})
Y = X @ [1, 5, -2] + 0.1 * RNG.normal(size=60)
NEW = pd.DataFrame({"one": [1.0], "x": 2.0, "z": 0.0})


def custom(data):
    return oas.CustomKernel(
        lambda beta: pm.Normal.dist((data * beta).sum(-1)), beta=pm.Normal.dist(0, 5, shape=3)
    )


@pytest.mark.parametrize("source", ["table", "coords"])
def test_the_covariates_of_a_regression(source, tmp_path):
    with pm.Model(coords={"term": X.columns}) as model:
        data = pm.Data("X", X) if source == "table" else pm.Data("X", X.values, dims=(None, "term"))
        oas.Mixture("y", kernel=oas.RegressionKernel(data), observed=Y)
    sample(model, 20, 50).to_netcdf(tmp_path / "fit.nc")
    idata = az.from_netcdf(tmp_path / "fit.nc")
    assert idata.posterior["y_covariate"].values.tolist() == [0, 1, 2]
    backward = NEW.iloc[:, ::-1]
    renamed = NEW.set_axis(list("abc"), axis=1)  # which goes by position
    for new in (NEW, backward, backward.iloc[0], NEW.values, renamed):
        assert oas.quantile(idata, 0.5, covariates=new).mean() == pytest.approx(11, abs=0.3)


@pytest.mark.slow
def test_those_of_a_custom_kernel():
    with pm.Model() as model:
        oas.Mixture("y", kernel=custom(pm.Data("X", X)), observed=Y)
        idata = sample(model, 5, 5)
        in_order, backward = (
            oas.density(idata, 11, covariates=x) for x in (NEW, NEW.iloc[:, ::-1])
        )
    xr.testing.assert_allclose(in_order, backward)


def test_the_observed_rows():
    table = X[["x", "z"]] + [0, 9]
    with pm.Model() as model:
        oas.Mixture("y", observed=pm.Data("rows", table))
    idata = sample(model, 10, 10)
    np.testing.assert_allclose(
        oas.density(idata, table[["z", "x"]]), oas.density(idata, table.values)
    )
    filled = oas.impute(idata, pd.DataFrame({"z": [np.nan], "x": 0.0}))
    assert filled["z"].item() == pytest.approx(9, abs=1)


def test_axes_without_a_dim_get_the_mixtures_own():
    with pm.Model(coords={"person": range(len(X))}) as model:
        vector = pm.Data("vector", X["x"], dims="person")
        oas.Mixture("a", kernel=oas.MvNormalKernel(), observed=vector)
        oas.Mixture("b", kernel=oas.MvNormalKernel(), observed=X[["x", "z"]], dims=())
    assert tuple(model.named_vars_to_dims["a"]) == ("person", "a_column")
    assert tuple(model.named_vars_to_dims["b"]) == ("b_obs", "b_column")
