"""Traces that a release wrote must go on opening and working. Never replace a file in `saved/`.

A new format adds a file, which `python tests/test_saved_traces.py 2` writes.
"""

import sys
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
from exact import HYPER, Y
from families import CODES, COUNTS, PAIRS, X
from scipy import stats

import pymc_oas as oas

FOLDER = Path(__file__).with_name("saved")
ROWS = {"y": Y, "pairs": PAIRS, "counts": COUNTS, "codes": CODES, "line": Y, "custom": Y}


def declare():
    """Every kind of variable that a trace can hold."""
    with pm.Model() as model:
        parts = {
            "y": (oas.DirichletProcess(pm.Gamma("alpha", 2, 2)), oas.NormalKernel(*HYPER)),
            "pairs": (oas.MixtureOfFiniteMixtures(oas.Gnedin(0.5)), oas.MvNormalKernel()),
            "counts": (oas.StickBreaking(1, 1, pm.Poisson.dist(3)), oas.PoissonKernel()),
            "codes": (oas.GeometricProcess(), oas.CategoricalKernel()),
            "line": (oas.FiniteDirichlet(2), oas.RegressionKernel(X)),
            "custom": (
                oas.PitmanYor(0.2, 1),
                oas.CustomKernel(lambda mu: pm.Normal.dist(mu), mu=pm.Normal.dist(0, 3)),
            ),
        }
        for name, (prior, kernel) in parts.items():
            oas.Mixture(name, prior, kernel, observed=ROWS[name])
    return model


def test_format_1():
    idata = az.from_netcdf(FOLDER / "format_1.nc")
    with declare() as model:
        assert {variable.name for variable in model.free_RVs} == set(idata.posterior.data_vars)
        for name, rows in ROWS.items():
            given = {"var_name": name, "covariates": X if name == "line" else None}
            assert (oas.density(idata, rows, **given) > 0).all()
            assert oas.predict(idata, 6, **given).shape == (2, 20, *rows.shape)
            np.testing.assert_allclose(oas.classify(idata, rows, **given).sum("cluster"), 1)
            assert oas.cluster_summary(idata, var_name=name)["size"].sum() == 6
            assert oas.similarity(idata, var_name=name).shape == (6, 6)
            oas.compute_log_likelihood(idata, var_name=name)
        assert set(idata.log_likelihood.data_vars) == set(ROWS)
        assert "pairs_n_components" in oas.summary(idata).index

        # What the numbers mean must not change either.
        w, mu, sigma = (idata.posterior[f"y_{name}"].values for name in ("weights", "mu", "sigma"))
        new = stats.t.pdf(1.0, 4, 0, np.sqrt(0.35 * 6)) * (1 - np.nansum(w, axis=2))
        expected = np.nansum(w * stats.norm.pdf(1.0, mu, sigma), axis=2) + new
        assert oas.density(idata, 1.0, var_name="y").values[..., 0] == pytest.approx(expected)


if __name__ == "__main__":
    trace = pm.sample(20, tune=100, chains=2, model=declare(), random_seed=1)
    trace.to_netcdf(FOLDER / f"format_{sys.argv[1]}.nc")
