"""`partition(n_clusters=...)`, whole groups in `cluster_summary`, and the chains' agreement."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from harness import model_of, sample, without_records

import pymc_oas as oas
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups import joining
from pymc_oas.analysis.groups.reference import Reference


def arcs(rng, n):
    """Two curved classes, each of which takes several normal components."""
    angle, side = rng.uniform(0, np.pi, n), np.arange(n) % 2
    rows = np.column_stack([np.cos(angle) + side, np.sin(angle) * (1 - 2 * side) + 0.2 * side])
    return rows + 0.08 * rng.normal(size=(n, 2)), side


def fit(rows, **options):
    model = model_of("dp", oas.MvNormalKernel(learn=True), rows)
    return model, sample(model, 150, 200, oas={"sweeps": 2}, **options)


def test_outliers_use_up_no_group_and_a_small_class_is_kept():
    rng = np.random.default_rng(0)
    rows, classes = arcs(rng, 600)
    small, outliers = [4, 3] + 0.1 * rng.normal(size=(12, 2)), [[-9, 8], [12, -7], [0, -11]]
    model, idata = fit(np.vstack([rows, small, outliers]))
    assert oas.partition(idata).max() >= 6
    groups = oas.partition(idata, n_clusters=3, model=model).values
    np.testing.assert_array_equal(groups[:612], [*classes, *[2] * 12])
    assert groups.max() == 2
    closed = oas.partition(without_records(idata), n_clusters=3)
    np.testing.assert_array_equal(closed[:612], groups[:612])


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_overlaps_need_no_model(covariance):
    rng = np.random.default_rng(0)
    group = np.arange(3000) % 2
    table = pd.DataFrame(rng.normal(size=(3000, 2)) * (1 + group[:, None]) + 2.5 * group[:, None])
    table["a"], table["b"] = (rng.binomial(m, 0.3 + 0.4 * group) for m in (1, 2))
    model = model_of("dp", oas.TableKernel(covariance=covariance), table)
    idata = sample(model, 20, 100, chains=1, oas={"sweeps": 2})
    by_rows, by_atoms = (
        joining._affinities(Reference(Fit(without_records(idata), None, given), group), False)[0][
            0, 1
        ]
        for given in (model, None)
    )
    # A row's term lies between 0 and 1, with this mean. Leaving out any column adds 9% or more.
    assert by_atoms == pytest.approx(by_rows, abs=3 * np.sqrt(by_rows * (1 - by_rows) / 3000))


def test_a_group_is_described_whole():
    rows, classes = arcs(np.random.default_rng(1), 400)
    model, idata = fit(rows)
    with model:
        groups = oas.partition(idata, n_clusters=2)
        table, chances = (
            oas.cluster_summary(idata, partition=groups),
            oas.classify(idata, rows, partition=groups),
        )
        assert (oas.partition(idata, n_clusters=1) == 0).all()
        with pytest.raises(ValueError, match="`n_clusters` is 300"):
            oas.partition(idata, n_clusters=300)
    np.testing.assert_array_equal(chances.idxmax("cluster"), classes)
    for c in range(2):
        own = rows[classes == c]
        np.testing.assert_allclose(table.loc[c, ["mu[0]", "mu[1]"]], own.mean(axis=0), atol=0.03)
        np.testing.assert_allclose(
            table.loc[c, ["cov[0, 0]", "cov[1, 1]"]], own.var(axis=0), rtol=0.1
        )


def test_chains_that_disagree_are_reported():
    y = np.random.default_rng(0).normal(size=90) + 9 * (np.arange(90) % 3)
    model = model_of("dp", oas.NormalKernel(), y)
    sound = sample(model, 300, chains=2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        oas.partition(sound)
    row = oas.summary(sound, model=model).loc["y_n_clusters"]
    assert row["partition_agreement"] > 0.95 and row["density_agreement"] > 0.95
    assert np.isnan(oas.summary(without_records(sound))["density_agreement"]).all()

    stuck = sample(model_of(oas.FiniteDirichlet(2), oas.NormalKernel(), y), 300)
    chains = [xr.Dataset(x.posterior.data_vars).isel(chain=[0]) for x in (sound, stuck)]
    joined = xr.DataTree.from_dict(
        {"posterior": xr.concat(chains, "chain").assign_coords(chain=[0, 1])}
    )
    with pytest.warns(UserWarning, match="chains disagree.*sweeps"):
        oas.partition(joined)
    row = oas.summary(joined, model=model).loc["y_n_clusters"]
    assert row["partition_agreement"] < 0.7 and row["density_agreement"] < 0.85
