"""A group's share, profile and members are posterior answers, also where classes overlap."""

import pickle
import re
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from checks import FALSE_ALARM
from families import KERNELS
from harness import EACH_PRIOR, flat, model_of, sample, slow_but_for
from matplotlib import pyplot as plt
from scipy import special, stats

import pymc_oas as oas
from pymc_oas.sklearn import BayesianMixture

PENGUINS = oas.datasets.penguins()
DRAWS = ["chain", "draw"]
CALIBRATION = 0.03  # the most that memberships may be off, at any fixed truth


def fit_table(table, draws=300, **options):
    return sample(model_of(None, oas.TableKernel(**options), table), draws, draws, chains=2)


def interval(draws):
    return draws.quantile([0.025, 0.975], DRAWS).values


@pytest.fixture(scope="module")
def two_normals():
    """With m = 2, sorting by the means undoes label switching, and so gives the exact answers."""
    rng = np.random.default_rng(0)
    y = np.concatenate([[1.5], rng.normal(0, 1, 500), rng.normal(3, 1, 500)])
    idata = sample(model_of(oas.FiniteDirichlet(2), oas.NormalKernel(), y), 100, 300, chains=2)
    order = np.argsort(flat(idata, "y_mu")[:, :2], axis=1)
    assert 0.1 < order[:, 0].mean() < 0.9
    names = ("weights", "mu", "sigma")
    return idata, y, [np.take_along_axis(flat(idata, f"y_{x}"), order, 1) for x in names]


def test_results_are_those_of_the_sorted_components(two_normals):
    idata, y, (weights, mu, sigma) = two_normals
    found = oas.groups(idata)
    low_first = [found.labels[1].item(), 1 - found.labels[1].item()]
    posterior = found.posterior.sel(cluster=low_first)
    for name, expected in {"weight": weights, "mu": mu, "sigma": sigma}.items():
        assert posterior[name].dims == ("chain", "draw", "cluster")
        np.testing.assert_allclose(posterior[name].values.reshape(-1, 2), expected)

    def joint(x):
        return weights * stats.norm.pdf(x[:, None, None], mu, sigma)

    by_draw = joint(y) / joint(y).sum(axis=2, keepdims=True)
    probabilities = found.probabilities.sel(cluster=low_first)
    np.testing.assert_allclose(probabilities, by_draw.mean(axis=1), atol=1e-9)
    np.testing.assert_array_equal(found.probabilities.idxmax("cluster"), found.labels)

    new = np.array([-2, 1.5, 6])
    expected = joint(new).sum(axis=1) / joint(new).sum(axis=(1, 2))[:, None]
    assert expected[2, 0] < 1e-3
    for given in (found, found.labels, found.labels.values, None):
        chances = oas.classify(idata, new, partition=given).values[:, :2]
        np.testing.assert_allclose(np.sort(chances), np.sort(expected), atol=1e-9)
        table = oas.cluster_summary(idata, partition=given).sort_values("mu")
        np.testing.assert_allclose(table["weight_lower"], np.quantile(weights, 0.025, axis=0))


@pytest.mark.slow
def test_the_textbook_latent_class_model():
    rng = np.random.default_rng(0)
    is_high = rng.random(1000) < 0.3
    items = pd.DataFrame(rng.random((1000, 6)) < np.where(is_high[:, None], 0.75, 0.25))
    items, pay = items.add_prefix("q"), is_high + rng.normal(size=1000)
    idata = fit_table(items)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = oas.groups(idata)
    assert len(found) == 2
    high = found.posterior["weight"].mean(DRAWS).argmin("cluster").item()
    lower, upper = interval(found.posterior["weight"].sel(cluster=high))
    assert lower < 0.3 < upper < lower + 0.12
    six_trues = oas.classify(idata, items.head(1) | True, partition=found).sel(cluster=high)
    assert six_trues.item() == pytest.approx(0.997, abs=0.01)
    means = found.relate(pay)["value"]
    gap = means.sel(cluster=high) - means.sel(cluster=1 - high)
    assert gap.mean() == pytest.approx(1, abs=gap.std().item()) and gap.std() < 0.12
    # Rows with the same answers get the same label.
    assert items.assign(group=found.labels).groupby(list(items))["group"].nunique().max() == 1
    assert BayesianMixture(random_state=0).fit(items).n_clusters_ == 2


@pytest.mark.slow
def test_a_small_class_that_overlaps_has_its_own_share():
    """The interval is about .17 to .355. With an ESS of 400, its upper end errs by about .013."""
    rng = np.random.default_rng(0)
    is_small = rng.random(1000) < 0.2
    table = pd.DataFrame(rng.normal(size=(1000, 4)) + 1.3 * is_small[:, None])
    idata = sample(model_of(None, oas.TableKernel(), table), 1000, 1000, chains=4)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        small = oas.groups(idata, 2).posterior["weight"].min("cluster")
    lower, upper = interval(small)
    assert lower < 0.2 < upper < 0.4


@pytest.mark.slow
def test_intervals_cover_and_memberships_are_calibrated():
    """Two classes of eight binary items, with a relative entropy of about 0.75."""
    tables, chances = 60, np.array([0.3, 0.7])
    covers, errors = [], []
    for seed in range(tables):
        rng = np.random.default_rng(seed)
        classes = (rng.random(600) < 0.25).astype(int)
        items = rng.random((600, 8)) < chances[classes, None]
        found = oas.groups(fit_table(items, 200), 2)
        posterior = found.posterior.sortby(found.posterior["mean"].mean([*DRAWS, "column"]))
        means = found.relate(classes + rng.normal(size=600))["value"]
        low, high = posterior["cluster"].values
        intervals = [
            interval(posterior["weight"].sel(cluster=high)),
            interval(posterior["mean"].sel(cluster=high, column=0)),
            interval(means.sel(cluster=high) - means.sel(cluster=low)),
        ]
        pairs = zip(intervals, [0.25, 0.7, 1], strict=True)
        covers.append([lower < truth < upper for (lower, upper), truth in pairs])
        is_right = (found.labels == high) == classes
        errors.append((found.probabilities.max("cluster") - is_right).mean())
    assert np.all(np.sum(covers, axis=0) >= stats.binom.ppf(FALSE_ALARM, tables, 0.95))
    assert abs(np.mean(errors)) - special.ndtri(FALSE_ALARM) * stats.sem(errors) < CALIBRATION


@pytest.fixture(scope="module")
def penguins():
    table = PENGUINS.drop(columns=["species", "sex"]).rename(index="bird {}".format)
    idata = fit_table(table, 150, kinds={"year": "ordinal"})
    return idata, oas.groups(idata, 3), table


def test_a_table_is_described_in_its_own_units(penguins):
    _, found, table = penguins
    posterior, by_group = found.posterior, table.groupby(found.labels.to_series())
    assert posterior["mean"].dims == posterior["sd"].dims == (*DRAWS, "cluster", "column")
    assert posterior["share"].dims == (*DRAWS, "cluster", "label")
    numeric = list(table.select_dtypes("number"))
    assert posterior["column"].values.tolist() == numeric
    centres, spreads = by_group[numeric].mean().values, by_group[numeric].std().values
    assert np.all(
        np.abs(posterior["mean"].mean(DRAWS) - centres) < 2 * posterior["mean"].std(DRAWS)
    )
    np.testing.assert_allclose(posterior["sd"].median(DRAWS), spreads, rtol=0.2)
    for column, label in (("island", "Biscoe"), ("year", 2008)):
        expected = (table[column] == label).groupby(found.labels.to_series()).mean()
        share = posterior["share"].sel(label=f"{column}={label}").mean(DRAWS)
        np.testing.assert_allclose(share, expected, atol=0.08)
    summary = az.summary(posterior, kind="stats")
    assert {"weight[0]", "mean[2, body_mass_g]", "share[1, island=Dream]"} <= set(summary.index)


def test_rows_keep_their_labels_and_columns_are_ranked(penguins):
    idata, found, table = penguins
    assert found.labels.identical(oas.partition(idata, n_clusters=3))
    assert found.probabilities.to_pandas().index.tolist() == table.index.tolist()
    assert found.probabilities["cluster"].values.tolist() == [0, 1, 2, -1]
    importance = found.importance
    assert set(importance.index) == set(table) and importance.is_monotonic_decreasing
    assert importance["year"] < 0.02 and importance["flipper_length_mm"] > 0.5


def test_importance_runs_from_nothing_to_everything():
    rng, classes = np.random.default_rng(0), np.arange(600) % 2
    table = pd.DataFrame({"all": rng.normal(20 * classes), "nothing": rng.normal(size=600)})
    table["some"] = (rng.random(600) < 0.8) == classes
    found = oas.groups(fit_table(table, 100))
    expected = [1, 1 - stats.entropy(np.bincount(table["some"] == classes), base=2), 0]
    np.testing.assert_allclose(found.importance[["all", "some", "nothing"]], expected, atol=0.02)
    assert (found.cut(1).importance == 0).all()


def test_a_small_group_can_be_given_away_by_a_column():
    values = np.random.default_rng(0).normal(np.repeat([0, 40], [70, 10]))
    found = oas.groups(sample(model_of(None, oas.NormalKernel(), values), 100))
    assert len(found) == 2 and found.importance.item() > 0.97


def test_a_chain_that_lacks_a_group_shows_in_r_hat():
    values = np.random.default_rng(0).normal(np.repeat([0, 8], [150, 50]))
    chains = [
        sample(model_of(oas.FiniteDirichlet(m), oas.NormalKernel(), values), 99) for m in (2, 1)
    ]
    idata = chains[0].copy()
    parts = [xr.Dataset(chain.posterior.data_vars) for chain in chains]
    idata["posterior"] = xr.concat(parts, "chain").assign_coords(chain=[0, 1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        posterior = oas.groups(idata, 2).posterior
    assert az.rhat(posterior)["mu"].min() > 1.5


def test_a_mean_date_prints_whole():
    days = pd.to_timedelta(np.random.default_rng(0).normal(0, 9, 50), "D")
    table = pd.DataFrame({"seen": pd.Timestamp("2020-06-15") + days})
    text = repr(oas.groups(fit_table(table, 50, kinds="real")))
    assert re.search(r"seen +2020-06-1\d \d\d:\d\d$", text)


def test_the_print_fits_a_report(penguins):
    found = penguins[1]
    text = repr(found)
    assert max(map(len, text.splitlines())) <= 80 and text.startswith("3 groups of 344 rows")
    lower, upper = interval(found.posterior["weight"].sel(cluster=1))
    assert re.search(rf"1 +124 +3\d\.\d% +{lower:.1%} to {upper:.1%} +\d+\.\d%", text)
    assert re.search(r"body_mass_g +0\.\d\d +3,[67]\d\d +5,[01]\d\d +3,[67]\d\d", text)
    assert text.index("flipper_length_mm") < text.index("year")


def test_groups_never_change(penguins):
    found = penguins[1]
    before = pickle.loads(pickle.dumps(found))
    found.labels[:] = 0
    found.probabilities[:] = 0
    found.posterior["weight"][:] = 0
    importance = found.importance
    importance[:] = 0
    for name in ("labels", "probabilities", "posterior", "importance"):
        assert getattr(found, name).equals(getattr(before, name))
        with pytest.raises(AttributeError):
            setattr(found, name, None)


def test_summaries_need_no_observed_rows(penguins):
    idata, _, table = penguins
    private = idata.copy()
    private["observed_data"] = xr.Dataset()
    pd.testing.assert_frame_equal(oas.cluster_summary(private), oas.cluster_summary(idata))
    assert "body_mass_g" in repr(oas.cluster_summary(private))
    assert oas.classify(private, table[:3]).equals(oas.classify(idata, table[:3]))


def test_masked_draws_are_left_out(penguins):
    idata = penguins[0]
    is_kept = idata.posterior["draw"] % 3 > 0
    masked = idata.copy()
    masked["posterior"] = xr.Dataset(idata.posterior.data_vars).where(is_kept)
    weight = oas.groups(masked, 3).posterior["weight"]
    np.testing.assert_array_equal(weight.notnull().all(["chain", "cluster"]), is_kept)


def test_a_column_that_a_group_lacks_is_blank():
    rng, classes = np.random.default_rng(0), np.arange(200) % 2
    table = pd.DataFrame({"x": rng.normal(10 * classes), "y": rng.normal(50, 1, 200)})
    table["kind"] = rng.choice(["p", "q"], 200)
    table.loc[classes == 1, ["y", "kind"]] = None
    idata = fit_table(table, 100)
    found = oas.groups(idata)
    summary = oas.cluster_summary(idata, partition=found)
    lacking = ["mu[y]", "mu[y]_lower", "cov[x, y]", "cov[y, y]", "p[kind=p]"]
    assert summary.loc[1, lacking].isna().all() and summary.loc[0].notna().all()
    assert summary.loc[1, ["mu[x]", "cov[x, x]"]].notna().all()
    for text in (repr(summary), repr(found)):
        assert re.search(r"^y .*(50|49\.\d|50\.\d)$", text, re.MULTILINE) and "nan" not in text
    means = found.posterior.mean(DRAWS)
    assert means["mean"].isnull().values.tolist() == [[False, False], [False, True]]
    assert means["share"].isnull().values.tolist() == [[False, False], [True, True]]


@pytest.mark.parametrize("kernel", [oas.TableKernel, oas.CategoricalKernel])
def test_ratings_show_their_means_with_what_differs_most_on_top(kernel):
    rng, classes = np.random.default_rng(0), np.arange(400) % 2
    shifts = {"idle": 0, "weak": 1, "strong": 3, "fair": 2}
    variates = {name: rng.normal(3 + shift * (classes - 0.5)) for name, shift in shifts.items()}
    ratings = pd.DataFrame(variates).round().clip(1, 5).astype(int)
    idata = sample(model_of(None, kernel(), ratings), 200, 200)
    found = oas.groups(idata, 2)
    lines = repr(oas.cluster_summary(idata, partition=found)).splitlines()[3:-1]
    assert [line.split()[0] for line in lines] == ["strong", "fair", "weak", "idle"]
    shown = np.array(lines[0].split()[1:], float)
    np.testing.assert_allclose(shown, ratings["strong"].groupby(classes).mean(), atol=0.15)


@pytest.mark.parametrize("names", ["day0 day1 day2 day3 day4", "Jan Feb Mar Apr May"])
def test_a_series_of_columns_keeps_its_order(names):
    rng, classes = np.random.default_rng(0), np.arange(200) % 2
    table = pd.DataFrame(rng.normal(classes[:, None] * [1, 3, 0, 2, 5]), columns=names.split())
    idata = fit_table(table.assign(noise=rng.normal(size=200)).iloc[:, [5, 0, 1, 2, 3, 4]], 50)
    ax = oas.plot_profiles(idata, partition=oas.groups(idata))
    assert [label.get_text() for label in ax.get_yticklabels()] == [*names.split(), "noise"]
    plt.close()


@pytest.mark.slow
def test_an_angle_about_the_wrap_gets_a_short_arc():
    angles = np.random.default_rng(0).vonmises([np.pi, 0.5], 20, (60, 2)).ravel()
    with pm.Model() as model:
        kernel = oas.CustomKernel(
            lambda mu, kappa: pm.VonMises.dist(mu, kappa),
            mu=pm.Uniform.dist(-np.pi, np.pi),
            kappa=pm.Gamma.dist(4, 0.2),
        )
        oas.Mixture("y", kernel=kernel, observed=angles)
        idata = sample(model, 300)
        table = oas.cluster_summary(idata, partition=oas.groups(idata))
    about_pi = flat(idata, "y_mu")[:, 0]
    assert 0.05 < np.mean(about_pi > 0) < 0.95
    assert (table["mu_upper"] - table["mu_lower"] < 0.2).all()
    np.testing.assert_allclose(table["mu"].abs(), [np.pi, 0.5], atol=0.1)
    assert (table["kappa_lower"] > 10).all()


def check_all_results(idata, model):
    with model, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data show fewer|Only")  # there are just six rows
        found = oas.groups(idata, 2)
        table = oas.cluster_summary(idata, partition=found)
    assert np.unique(found.labels).tolist() == [0, 1] and repr(found).startswith("2 groups")
    np.testing.assert_allclose(found.probabilities.sum("cluster"), 1, atol=1e-6)
    np.testing.assert_allclose(found.posterior["weight"].median(DRAWS), table["weight"])
    assert all(np.isfinite(values).all() for values in found.posterior.values())
    np.testing.assert_allclose(found.relate(np.full(6, 2.0))["value"], 2)


@pytest.mark.parametrize("prior", EACH_PRIOR)
def test_each_prior(prior):
    model = model_of(prior)
    check_all_results(sample(model, 100, 50), model)


COMPILED = {name for name in KERNELS if not name.startswith("custom")}


@pytest.mark.parametrize("kernel", slow_but_for(COMPILED, KERNELS))
def test_each_kernel(kernel):
    make, data = KERNELS[kernel][:2]
    model = model_of("dp", make(), data)
    idata = sample(model, 100, 50)
    check_all_results(idata, model)
    by_slot = {name[2:] for name, x in idata.posterior.items() if "y_cluster" in x.dims}
    assert set(oas.groups(idata, model=model).posterior) == by_slot ^ {"weights", "weight"}


def test_spikes_totals_and_effects_count_in_a_groups_means():
    rng, classes = np.random.default_rng(0), np.arange(400) % 2
    table = pd.DataFrame({"wage": rng.normal(50 + 40 * classes, 5), "kind": rng.choice(2, 400)})
    table["bonus"] = rng.normal(30 + 6 * table["kind"], 3) * (rng.random(400) < 0.5)
    table["tips"] = rng.normal(20, 3, 400)
    table["pay"] = table["wage"] + table["tips"]
    table["all"] = table["wage"] + table["bonus"]
    idata = fit_table(table, 150, effects=True)
    posterior = oas.groups(idata, 2).posterior
    by_class = table.groupby(classes)
    truth = np.array([[50, 0.5, 16.5, 20, 70, 66.5], [90, 0.5, 16.5, 20, 110, 106.5]])
    errors = np.abs(posterior["mean"].mean(DRAWS) - truth)
    assert np.all(errors < -special.ndtri(FALSE_ALARM / truth.size) * posterior["mean"].std(DRAWS))
    np.testing.assert_allclose(posterior["sd"].median(DRAWS), by_class.std(), rtol=0.1)
