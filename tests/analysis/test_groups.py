"""`partition(n_clusters=...)`, whole groups in `cluster_summary`, and the chains' agreement."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from harness import model_of, sample, without_records
from matplotlib import pyplot as plt
from pymc_oas.analysis.groups.reference import Reference

import pymc_oas as oas
from pymc_oas.analysis.densities import points
from pymc_oas.analysis.diagnostics.agreement import imputation_agreement
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups import joining, overlap, salso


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


def test_costly_rows_are_weighed_under_fewer_draws(monkeypatch):
    rng = np.random.default_rng(0)
    group = np.arange(200) % 2
    rows = (rng.normal(size=(200, 3)) + 6 * group[:, None]).round()
    model = model_of("dp", oas.MvNormalKernel(resolution=1, learn=True), rows)
    found = Fit(idata := sample(model, 150, 100), None, None)
    gappy = np.where([True, True, False], np.nan, found.rows)
    assert points.affordable_draws(found, found.rows) == points.affordable_draws(found, gappy)
    assert overlap.draws_to_use(found) == 200
    monkeypatch.setattr(points, "_AFFORDABLE", 1)
    assert overlap.draws_to_use(found) == 24
    np.testing.assert_array_equal(oas.partition(idata, n_clusters="auto"), group)
    np.testing.assert_array_equal(oas.classify(idata, rows).idxmax("cluster"), group)


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_overlaps_need_no_model(covariance):
    rng = np.random.default_rng(0)
    group = np.arange(3000) % 2
    table = pd.DataFrame(rng.normal(size=(3000, 2)) * (1 + group[:, None]) + 2.5 * group[:, None])
    table["a"], table["b"] = (rng.binomial(m, 0.3 + 0.4 * group) for m in (1, 2))
    model = model_of("dp", oas.TableKernel(covariance=covariance), table)
    idata = sample(model, 20, 100, chains=1, oas={"sweeps": 2})
    by_rows, by_atoms = (
        joining.affinities(Reference(Fit(without_records(idata), None, given), group), False)[0][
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
    for count in (None, 3):
        with pytest.warns(UserWarning, match="disagree.*differ on the density.*unlikely to help"):
            oas.partition(joined, n_clusters=count, model=model)
    assert "Not settled" in repr(oas.summary(joined)) and "Not" not in repr(oas.summary(sound))
    row = oas.summary(joined, model=model).loc["y_n_clusters"]
    assert row["partition_agreement"] < 0.7 and row["density_agreement"] < 0.85


def _relabelled(idata, change):
    """With each allocation changed by a function of it, its chain and its draw."""
    allocation = idata.posterior["y_allocation"].values
    for chain, draw in np.ndindex(allocation.shape[:2]):
        allocation[chain, draw] = change(allocation[chain, draw], chain, draw)
    return idata


@pytest.mark.parametrize("drifts", [False, True])
def test_the_warning_says_what_holds_and_whether_to_sample_longer(drifts):
    """Two far groups. The near halves of each are cut one way or another, by chain or by time."""
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(200, 2)) + 12 * (np.arange(200) % 2)[:, None]
    table = pd.DataFrame(rows).mask(np.arange(200)[:, None] % 20 == np.arange(2) + 2)
    model = model_of(oas.FiniteDirichlet(4, 1e4), oas.MvNormalKernel(learn=True), table)
    idata = sample(model, 120, 100, chains=2, initvals={"y_allocation": np.arange(200) % 4})
    halves = rng.integers(2, size=(4, 200))

    def cut(labels, chain, draw):
        slots = np.array([np.unique(labels[side::2])[[0, -1]] for side in range(2)])
        return slots[np.arange(200) % 2, halves[2 * chain + (drifts and draw > 60)]]

    remedy = "still moving, so raise" if drifts else "unlikely to help"
    holds = r"trust the density.*and imputations.*n_clusters=2 \(1.00\)"
    with pytest.warns(UserWarning, match=f"{holds}.*{remedy}"):
        oas.partition(_relabelled(idata, cut), "binder")


@pytest.mark.parametrize("law", ["uniform", "skewed", "heavy"])
def test_data_with_no_groups_give_one(law):
    rng = np.random.default_rng(5)
    rows = {
        "uniform": rng.random((700, 2)),
        "skewed": rng.exponential(size=(700, 2)),
        "heavy": rng.standard_t(2, (700, 2)),
    }[law]
    idata = fit(rows)[1]
    assert oas.partition(idata).max() > 1 and oas.partition(idata, n_clusters="auto").max() == 0


def test_the_automatic_cut_keeps_a_small_class_and_no_outlier():
    rng = np.random.default_rng(0)
    classes = np.repeat([0, 1, 2], [300, 300, 12])
    rows = np.array([[0, 0], [6, 0], [3, 12]])[classes] + rng.normal(size=(612, 2))
    idata = fit(np.vstack([rows, [[-19, 8], [22, -17], [0, -21]]]))[1]
    groups = oas.partition(idata, n_clusters="auto").values
    assert groups.max() == 2 and np.mean(groups[:612] == classes) > 0.99
    texts = [text.get_text() for text in oas.plot_hierarchy(idata).texts]
    assert texts == [f"group {g} (n = {n})" for g, n in enumerate(np.bincount(groups))]
    plt.close()


def test_a_shortlist_of_clusters_finds_the_same_partition(monkeypatch):
    idata = fit(arcs(np.random.default_rng(1), 400)[0])[1]
    whole = oas.partition(idata).values
    monkeypatch.setattr(salso, "_MOST_TRIALS", 0)
    found = oas.partition(idata).values
    assert whole.max() > 4 and pd.crosstab(whole, found).max().sum() > 0.99 * len(whole)


def test_imputations_disagree_where_chains_do():
    rng = np.random.default_rng(0)
    x = rng.normal(size=100)
    chains = []
    for slope in (1, -1):
        y = np.where(np.arange(100) % 4, slope * x + 0.2 * rng.normal(size=100), np.nan)
        model = model_of(oas.FiniteDirichlet(1), oas.MvNormalKernel(), np.c_[x, y])
        chains.append(sample(model, 30, 20, chains=2))
    assert imputation_agreement(Fit(chains[0], None, None)) > 0.9
    for name in ("y_mu", "y_cov"):
        chains[0].posterior[name].values[1] = chains[1].posterior[name].values[1]
    assert imputation_agreement(Fit(chains[0], None, None)) < 0.5
