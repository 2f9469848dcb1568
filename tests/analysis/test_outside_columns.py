"""Columns that were not fitted: as `partition=`, and through `relate`."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from harness import model_of, sample
from matplotlib import pyplot as plt

import pymc_oas as oas

PENGUINS = oas.datasets.penguins().dropna()
MEASURES = ["bill_length_mm", "body_mass_g"]
DRAWS = ["chain", "draw"]


@pytest.fixture(scope="module")
def idata():
    return sample(model_of(None, oas.TableKernel(), PENGUINS[MEASURES]), 200, 200, chains=2)


@pytest.fixture(scope="module")
def found(idata):
    return oas.groups(idata)


def test_labels_that_cut_across_are_described_by_their_own_rows(idata):
    is_male = PENGUINS["sex"] == "male"
    table, males = oas.cluster_summary(idata, partition=is_male).loc[1], PENGUINS[is_male]
    error = males["body_mass_g"].sem()
    assert table["mu[body_mass_g]"] == pytest.approx(males["body_mass_g"].mean(), abs=0.2 * error)
    width = table["mu[body_mass_g]_upper"] - table["mu[body_mass_g]_lower"]
    assert width == pytest.approx(2 * 1.96 * error, rel=0.15)
    covariance = males[MEASURES].cov().iloc[0, 1]
    assert table["cov[bill_length_mm, body_mass_g]"] == pytest.approx(covariance, rel=0.03)
    assert table["weight_lower"] < is_male.mean() - 0.04 < table["weight_upper"] - 0.08


def test_labels_that_split_just_one_cluster_cut_across(idata):
    is_split = (PENGUINS["species"] == "Chinstrap") & (np.arange(len(PENGUINS)) % 2 == 0)
    labels = PENGUINS["species"].mask(is_split, "Chinstrap, even")
    table = oas.cluster_summary(idata, partition=labels)
    own = PENGUINS.groupby(labels)["body_mass_g"]
    assert np.all(np.abs(table["mu[body_mass_g]"] - own.mean()) < 0.2 * own.sem())


def test_a_tiny_label_is_not_given_its_clusters_profile(idata):
    labels = oas.partition(idata).to_series()
    heaviest = PENGUINS["body_mass_g"].nlargest(4)
    labels[heaviest.index] = 99
    table = oas.cluster_summary(idata, partition=labels)
    assert heaviest.min() < table.loc[99, "mu[body_mass_g]"] < heaviest.max()


def test_a_column_with_an_unused_label_is_still_printed():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=60), "pet": rng.choice(["cat", "dog"], 60)})
    table["pet"] = pd.Categorical(table["pet"], ["cat", "dog", "emu"])
    idata = sample(model_of(None, oas.TableKernel(), table), 50, 50)
    assert "pet" in repr(oas.cluster_summary(idata, partition=np.arange(60) % 2))


@pytest.mark.parametrize(
    ("kernel", "entry"),
    [
        (oas.NormalKernel, "mu"),
        (oas.PoissonKernel, "mu"),
        (oas.CategoricalKernel, "p[{}]"),
    ],
)
def test_own_rows_under_other_kernels(kernel, entry):
    rng = np.random.default_rng(0)
    values = 20 * (np.arange(400) % 2) + rng.integers(3, size=400)
    is_odd = values % 2 == 1
    idata = sample(model_of("dp", kernel(), values), 50, 50)
    table = oas.cluster_summary(idata, partition=is_odd)
    expected = values[is_odd].mean() if entry == "mu" else np.mean(values[is_odd] == 21)
    assert table.loc[1, entry.format(21)] == pytest.approx(expected, rel=0.02)


def test_a_kernel_without_such_means_names_relate():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(100), rng.normal(size=100)])
    idata = sample(model_of("dp", oas.RegressionKernel(X), rng.normal(3 * X[:, 1])), 100)
    with pytest.warns(UserWarning, match="cuts across.*relate"):
        oas.cluster_summary(idata, partition=np.arange(100) % 2)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_any_labels(idata, dtype):
    species = PENGUINS["species"].astype(dtype)
    table = oas.cluster_summary(idata, partition=species.sample(frac=1, random_state=0))
    assert table["size"].to_dict() == species.value_counts().to_dict()
    assert "Gentoo" in repr(table)
    chances = oas.classify(idata, {"body_mass_g": [5800]}, partition=species)
    assert chances["cluster"].values.tolist() == ["Adelie", "Chinstrap", "Gentoo", -1]
    assert chances.idxmax("cluster").item() == "Gentoo"
    for name in oas.__all__:
        if name.startswith("plot_") and name not in ("plot_density", "plot_n_clusters"):
            getattr(oas, name)(idata, partition=species).figure.canvas.draw()
    plt.close("all")


def test_a_label_of_minus_one_is_none(idata):
    labels = np.where(PENGUINS["species"] == "Gentoo", -1, 4)
    chances = oas.classify(idata, {"body_mass_g": [3000, 5800]}, partition=labels)
    assert (
        chances["cluster"].values.tolist() == chances.idxmax("cluster").values.tolist() == [4, -1]
    )


def test_groups_of_another_fit_count_as_labels(idata):
    other = sample(model_of(None, oas.TableKernel(), PENGUINS["flipper_length_mm"]), 100)
    found = oas.groups(other, 2)
    pd.testing.assert_frame_equal(
        oas.cluster_summary(idata, partition=found),
        oas.cluster_summary(idata, partition=found.labels),
    )
    with pytest.raises(ValueError, match="`partition`"):
        oas.cluster_summary(sample(model_of("dp"), 20), partition=found)


def test_relate_allows_for_uncertain_membership():
    """A row in six has the wrong label, so means by label would be about a third too close."""
    rng, n = np.random.default_rng(0), 6000
    classes = np.arange(n) % 2
    items = rng.random((n, 5)) < np.array([0.3, 0.7])[classes, None]
    idata = sample(model_of(oas.FiniteDirichlet(2), oas.CategoricalKernel(), items), 300, 100)
    found = oas.groups(idata)
    outside = pd.DataFrame({"pay": 100 + classes + rng.exponential(size=n)})
    outside["owns"] = rng.random(n) < 0.2 + 0.5 * classes
    outside["town"] = np.where(outside["owns"], "north", rng.choice(["east", "west"], n))
    order = [0, 1] if np.mean(found.labels == classes) > 0.5 else [1, 0]
    related = found.relate(outside.mask(rng.random(outside.shape) < 0.2)).sel(cluster=order)
    assert related["town"].dims == (*DRAWS, "cluster", "town_label")
    np.testing.assert_allclose(related["town"].sum("town_label"), 1)
    truth = {"pay": [101, 102], "owns": [0.2, 0.7], "town": [[0.4, 0.2, 0.4], [0.15, 0.7, 0.15]]}
    for name, values in truth.items():
        errors = np.abs(related[name].mean(DRAWS) - np.array(values))
        assert (
            np.all(errors < 4 * related[name].std(DRAWS)) and related[name].std(DRAWS).max() < 0.05
        )
    by_label = outside["pay"].groupby(found.labels.values).mean()
    assert np.ptp(by_label) < 0.75


def test_relate_stays_near_the_data_in_draws_that_lack_a_group():
    rng = np.random.default_rng(0)
    idata = sample(model_of(oas.DirichletProcess(0.1), y=rng.normal(size=300)), 400)
    with pytest.warns(UserWarning, match="fewer than the 3 groups"):
        means = oas.groups(idata, 3).relate(rng.normal(size=300))["value"]
    assert np.abs(means).max() < 10


def test_relate_matches_rows_by_label(found):
    table = PENGUINS[["flipper_length_mm", "species"]]
    expected = found.relate(table)
    xr.testing.assert_identical(found.relate(table.sample(frac=1, random_state=0)), expected)
    xr.testing.assert_identical(found.relate(pl.DataFrame(table.to_dict("list"))), expected)
    assert expected["species"].min() >= 0 and expected["species"].max() <= 1
    with pytest.warns(UserWarning, match="344 rows, but 333 were fitted"):
        xr.testing.assert_identical(found.relate(oas.datasets.penguins()[list(table)]), expected)
    with pytest.warns(UserWarning, match=r"\['body_mass_g'\], which the groups were found from"):
        found.relate(PENGUINS["body_mass_g"])


def test_a_group_with_no_value_gets_none():
    classes = np.arange(100) % 2
    idata = sample(model_of("dp", y=np.random.default_rng(0).normal(30 * classes)), 50)
    means = oas.groups(idata).relate(np.where(classes, np.nan, 7.0))["value"]
    np.testing.assert_allclose(means.mean(DRAWS), [7, np.nan])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (PENGUINS["year"].values[1:], "332 rows, but 333 were fitted"),
        (PENGUINS["year"][1:], "row labels of `table` do not match.*332 rows, for 333"),
        (PENGUINS["year"].astype(str), "'year' of `table` holds numbers as text"),
        (pd.to_datetime(PENGUINS["year"], format="%Y"), "'year' of `table` holds datetime"),
        (PENGUINS["year"] * np.nan, "'year' of `table` has no value"),
        (PENGUINS["year"] * np.inf, "`table` has infinite values"),
        (PENGUINS["year"].rename("draw"), "name of a dim"),
        (PENGUINS[["sex", "year"]].set_axis(["x", "x_label"], axis=1), "'x_label'.*name of a dim"),
        ([f"bird {i}" for i in range(333)], "333 different labels"),
        (pd.Series([[1]] * 333, name="lists"), "'lists' of `table` holds"),
    ],
)
def test_what_relate_refuses(found, table, message):
    with pytest.raises(ValueError, match=message):
        found.relate(table)
