"""Traces that a release wrote must go on opening and working. Never replace a file in `saved/`.

A new format adds a file:
`PYTHONPATH=tests/support python tests/test_saved_traces.py 5` writes one.
"""

import sys
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pytest
from exact import HYPER, Y
from families import CODES, COUNTS, PAIRS, X
from matplotlib import pyplot as plt
from scipy import stats

import pymc_oas as oas
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.model.declaration import declarations_in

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


def check_groups(idata, name):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data show fewer|Only")  # there are just six rows
        automatic = oas.groups(idata, var_name=name)
        two = automatic.cut(2)
    for found in (automatic, two):
        assert repr(found).startswith(f"{len(found)} group")
        np.testing.assert_allclose(found.probabilities.sum("cluster"), 1, atol=1e-6)
        assert 0 < found.posterior["weight"].sum("cluster").max() <= 1 + 1e-6
        assert found.importance.between(0, 1).all()
        np.testing.assert_allclose(found.relate(np.full(6, 2.0))["value"].median(), 2)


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
            check_groups(idata, name)
            assert oas.similarity(idata, var_name=name).shape == (6, 6)
            oas.compute_log_likelihood(idata, var_name=name)
        assert set(idata.log_likelihood.data_vars) == set(ROWS)
        assert "pairs_n_components" in oas.summary(idata).index

        # What the numbers mean must not change either.
        w, mu, sigma = (idata.posterior[f"y_{name}"].values for name in ("weights", "mu", "sigma"))
        new = stats.t.pdf(1.0, 4, 0, np.sqrt(0.35 * 6)) * (1 - np.nansum(w, axis=2))
        expected = np.nansum(w * stats.norm.pdf(1.0, mu, sigma), axis=2) + new
        assert oas.density(idata, 1.0, var_name="y").values[..., 0] == pytest.approx(expected)


def test_data_may_differ_by_rounding():
    idata = az.from_netcdf(FOLDER / "format_1.nc")

    def density_beside(rows):
        with pm.Model():
            prior = oas.DirichletProcess(pm.Gamma("alpha", 2, 2))
            oas.Mixture("y", prior, oas.NormalKernel(*HYPER), observed=rows)
            return oas.density(idata, 1.0, var_name="y")

    np.testing.assert_allclose(density_beside(Y + 6e-14), density_beside(Y))
    with pytest.raises(ValueError, match="differ from the trace's"):
        density_beside(Y + 1e-8)


TABLE = pd.DataFrame(
    {
        "size": [0.2, 0.5, None, 2.0, 3.5, 6.0],
        "visits": COUNTS,
        "kind": ["a", "a", "b", None, "b", "b"],
    },
    pd.period_range("2020-01", periods=6, freq="M"),
)


def declare_learned(kinds=None):
    """What format 2 added."""
    with pm.Model() as model:
        oas.Mixture("table", oas.PitmanYor(learn=True), oas.TableKernel(kinds), observed=TABLE)
        oas.Mixture("y", kernel=oas.NormalKernel(learn=True, resolution=0.1), observed=Y)
    return model


def test_format_2():
    """It was sampled with `size` on the log scale, whatever is declared or guessed now."""
    idata = az.from_netcdf(FOLDER / "format_2.nc")
    with declare_learned({"size": "real"}):
        assert oas.partition(idata, var_name="table").to_series().index.equals(TABLE.index)
        assert oas.impute(idata, var_name="table").notna().all().all()
        check_groups(idata, "table")
        check_groups(idata, "y")
        assert "table_psi0_df" in oas.summary(idata).index
        oas.compute_log_likelihood(idata, var_name="y")
        check_density_of_size(idata)


def check_density_of_size(idata):
    found = oas.density(idata, {"size": [2.0]}, var_name="table").values[..., 0]
    names = "weights", "mu", "cov", "lam0", "nu0", "psi0"
    w, mu, cov, lam0, nu0, psi0 = (idata.posterior[f"table_{name}"].values for name in names)
    spread = np.sqrt(psi0[..., 0, 0] * (1 + 1 / lam0) / (nu0 - 1))
    new = stats.t.pdf(np.log(2), nu0 - 1, np.log(TABLE["size"]).mean(), spread)
    occupied = np.nansum(w * stats.norm.pdf(np.log(2), mu[..., 0], np.sqrt(cov[..., 0, 0])), axis=2)
    assert found == pytest.approx((occupied + (1 - np.nansum(w, axis=2)) * new) / 2)


NAMED = TABLE.assign(name=list("uvwxyz"))


def declare_whole():
    """What format 3 added."""
    with pm.Model() as model:
        kernel = oas.TableKernel({"size": "positive", "visits": "count", "name": "ignore"})
        oas.Mixture("table", oas.PitmanYor(learn=True), kernel, observed=NAMED)
        prior = oas.DirichletProcess(pm.Gamma("alpha", 2, 2))
        oas.Mixture("y", prior, oas.NormalKernel(0, 0.2, 2, 3 * pm.Beta("h", 2, 2)), observed=Y)
        oas.Mixture("line", kernel=oas.RegressionKernel(X), observed=pl.Series("y", Y))
        oas.Mixture("counts", kernel=oas.PoissonKernel(exposure=1 + X[:, 1] ** 2), observed=COUNTS)
        oas.Mixture("codes", kernel=oas.CategoricalKernel(), observed=pa.table({"a": CODES[:, 1]}))
        for covariance in ("full", "diagonal"):
            oas.Mixture(
                covariance, kernel=oas.MvNormalKernel(covariance=covariance), observed=PAIRS
            )
    return model


def test_format_3():
    """With no model."""
    idata = az.from_netcdf(FOLDER / "format_3.nc")
    filled = oas.impute(idata, var_name="table")
    # Text keeps the dtype of the pandas that wrote it.
    pd.testing.assert_frame_equal(
        filled.mask(NAMED.isna()), NAMED, check_dtype=False, check_column_type=False
    )
    assert filled.notna().all().all()
    assert oas.impute(idata, var_name="line").equals(pl.Series("y", Y))
    assert oas.impute(idata, var_name="codes").equals(pa.table({"a": CODES[:, 1]}))
    for name in ("table", "y", "line", "counts", "codes", "full", "diagonal"):
        assert oas.cluster_summary(idata, var_name=name)["size"].sum() == 6
        check_groups(idata, name)
        assert np.isfinite(
            oas.compute_log_likelihood(idata, var_name=name).log_likelihood[name]
        ).all()
        assert oas.plot_n_clusters(idata, var_name=name).lines[0].get_ydata().sum() > 0.8
    plt.close("all")

    w, mu, sigma = (idata.posterior[f"y_{name}"].values for name in ("weights", "mu", "sigma"))
    new = stats.t.pdf(1.0, 4, 0, np.sqrt(9 * idata.posterior["h"].values))
    expected = np.nansum(w * stats.norm.pdf(1.0, mu, sigma), axis=2) + new * (1 - np.nansum(w, 2))
    assert oas.density(idata, 1.0, var_name="y").values[..., 0] == pytest.approx(expected)
    check_density_of_size(idata)


def shop_table():
    """It has a total, a spike, a detection limit, a copy, a fixed label and dummies."""
    rng, n = np.random.default_rng(0), 120
    shop, z = rng.integers(4, size=n), rng.normal(size=n)
    table = pd.DataFrame(
        {
            "wage": (50 + 5 * z).round(2),
            "bonus": rng.normal(12, 3, n).round(2) * (rng.random(n) < 0.5),
            "lead": np.where(z < -0.6, 0, 10 + 2 * z + rng.random(n) / 9),
            "shop": shop,
            "name": np.array(list("dcab"))[shop],
            "city": np.array(list("xxyy"))[shop],
            "rating": np.digitize(z + rng.normal(size=n), [-1, 0, 1]),
        }
    )
    table["pay"] = table["wage"] + table["bonus"]
    table = table.join(pd.get_dummies(rng.choice(list("pqr"), n), dtype=float))
    return table.mask(rng.random(table.shape) < 0.05)


def declare_shops(**options):
    with pm.Model() as model:
        kernel = oas.TableKernel(effects=True, **options)
        oas.Mixture("y", kernel=kernel, observed=shop_table(), max_clusters=12)
    return model


@pytest.mark.parametrize("file", ["format_3_related.nc", "format_4.nc"])
def test_a_table_whose_columns_follow_from_others(file):
    idata, table = az.from_netcdf(FOLDER / file), shop_table()
    book = oas.codebook(idata)
    assert book["follows"][["name", "pay"]].tolist() == ["shop", "wage + bonus"]
    assert book["follows"][["city", "p"]].notna().all() == (file == "format_4.nc")
    for filled in (oas.impute(idata), *oas.impute(idata, draws=1, random_seed=1)):
        np.testing.assert_allclose(filled["wage"] + filled["bonus"], filled["pay"])
        assert (filled["name"] == np.array(list("dcab"))[filled["shop"].astype(int)]).all()
    pay = oas.predict(idata, 500, random_seed=1).sel(y_column="pay").astype(float)
    error = 4 * np.sqrt(0.25 / pay.size)
    assert oas.cdf(idata, {"pay": [55]}).mean() == pytest.approx((pay < 55).mean(), abs=error)
    assert np.isfinite(oas.compute_log_likelihood(idata).log_likelihood["y"]).all()
    means = oas.groups(idata, 1).posterior["mean"].mean(["chain", "draw", "cluster"])
    assert means.sel(column="pay") == pytest.approx(table["pay"].mean(), abs=1)

    # Its codebook gives its model again, and today's guesses keep its variables and their labels.
    again = declarations_in(declare_shops(codebook=book))[0].kernel.schema.kept
    for then, now in zip(Fit(idata, None, None).schema.kept, again, strict=True):
        assert (then.kind, then.spikes, then.levels) == (now.kind, now.spikes, now.levels)
        edges = [[end.edge for _, end in x.scale.ends] for x in (then, now)]
        assert edges[0] == pytest.approx(edges[1])
    today = declare_shops()
    for name, draws in idata.posterior.items():
        assert draws.dims[2:] == tuple(today.named_vars_to_dims.get(name, ()))
        for dim in set(draws.dims[2:]) - {"y_cluster", "y_obs"}:
            assert set(draws[dim].values) <= set(today.coords[dim])


def wide_table():
    """Two groups in its first two columns, beside 42 others with a factor, and an idle label."""
    rng, side = np.random.default_rng(0), np.arange(80) % 2
    numbers = rng.normal(size=(80, 44)) + rng.normal(size=(80, 1)) * (np.arange(44) > 1)
    numbers[:, :2] += 8 * side[:, None]
    table = pd.DataFrame(numbers.round(4)).add_prefix("x").assign(town=rng.choice(list("pq"), 80))
    return table.mask(rng.random(table.shape) < 0.02), side


def declare_wide():
    with pm.Model() as model:
        oas.Mixture(
            "y", kernel=oas.TableKernel(select=True), observed=wide_table()[0], max_clusters=6
        )
    return model


def test_a_wide_table_with_selection():
    idata, side = az.from_netcdf(FOLDER / "format_4_wide.nc"), wide_table()[1]
    assert list(idata.posterior["y_relevant"].mean(["chain", "draw"]) > 0.5) == [1, 1] + [0] * 43
    np.testing.assert_array_equal(oas.groups(idata, 2).labels, side)
    new = pd.DataFrame({"x0": [0, 8], "x1": np.nan, "x2": np.nan})
    np.testing.assert_allclose(oas.impute(idata, new)["x1"], [0, 8], atol=1)
    assert np.isfinite(oas.compute_log_likelihood(idata).log_likelihood["y"]).all()
    assert oas.predict(idata, 1).shape[-1] == 45


def visits():
    """20 people in two groups, with three visits each."""
    rng, person = np.random.default_rng(0), np.repeat(np.arange(20), 3)
    side, time = person % 2, np.tile([0.0, 1.1, 2.3], 20)
    table = pd.DataFrame({"who": [f"p{x}" for x in person], "age": (30.5 + 20 * side + person / 7)})
    table["x"] = rng.normal(10 * side[::3])[person] + rng.normal(0, 0.2, 60)
    table["mood"] = rng.choice(["up", "down"], 60)
    table.loc[4, "x"] = np.nan
    return table, np.column_stack([np.ones(60), time]), rng.normal(4 * side * time, 0.3), side


def declare_units():
    table, design, response, _ = visits()
    with pm.Model() as model:
        oas.Mixture("y", observed=table, units="who", max_clusters=8)
        kernel = oas.RegressionKernel(design)
        oas.Mixture("curves", kernel=kernel, observed=response, units=table["who"], max_clusters=8)
    return model


def test_units():
    idata, (table, _, _, side) = az.from_netcdf(FOLDER / "format_4_units.nc"), visits()
    for name in ("y", "curves"):
        found = oas.groups(idata, 2, var_name=name)
        np.testing.assert_array_equal(found.labels, side)
        np.testing.assert_array_equal(found.labels["unit"], table["who"])
        assert oas.compute_log_likelihood(idata, var_name=name).log_likelihood[name].shape[2] == 20
    slopes = found.posterior["beta"].sel(covariate=1).median(["chain", "draw"])
    np.testing.assert_allclose(slopes, [0, 4], atol=0.5)
    filled = oas.impute(idata, var_name="y")
    assert filled.loc[4, "x"] == pytest.approx(table["x"][3:6].mean(), abs=0.3)


if __name__ == "__main__":
    declarations = {"wide": declare_wide, "units": declare_units}
    model = declarations.get(sys.argv[1].split("_")[-1], declare_shops)()
    trace = pm.sample(
        3 if "wide" in sys.argv[1] else 10, tune=100, chains=2, model=model, random_seed=1
    )
    trace.to_netcdf(FOLDER / f"format_{sys.argv[1]}.nc")
