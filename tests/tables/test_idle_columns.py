"""Groups among columns that do not matter, and wide tables, through the public interface."""

import arviz as az
import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from checks import assert_means
from harness import chain_of, flat, model_of, sample, slow_but_for
from matplotlib import pyplot as plt
from scipy import signal
from sklearn.metrics import adjusted_rand_score

import pymc_oas as oas
from pymc_oas.engine import schedules
from pymc_oas.engine.runner import Schedule, sweep
from pymc_oas.engine.runtime import threads
from pymc_oas.sklearn import MixtureImputer
from pymc_oas.steps.hooks import room
from pymc_oas.tables.humps import shapes_of

CLASSES = np.arange(300) % 3
DRAWS = ["chain", "draw"]


def three_groups(rng):
    return pd.DataFrame(rng.normal(size=(300, 3)) + 4 * np.eye(3)[CLASSES], columns=list("abc"))


def factors(rng, columns, count=2, n=300):
    shared = rng.normal(size=(n, count)) @ rng.normal(size=(count, columns))
    return shared + rng.normal(size=(n, columns))


NOISE = {
    "C1": lambda rng, groups: rng.normal(size=(300, 100)),
    "C2": lambda rng, groups: factors(rng, 20),
    "three of 150": lambda rng, groups: factors(rng, 147),
    "uniform": lambda rng, groups: rng.random((300, 60)),
    "heavy tails": lambda rng, groups: rng.standard_t(3, (300, 30)),
    "ratings": lambda rng, groups: rng.integers(1, 6, (300, 60)),
    "gaps": lambda rng, groups: np.where(rng.random((300, 45)) < 0.2, np.nan, factors(rng, 45)),
    "a series": lambda rng, groups: signal.lfilter([1], [1, -0.9], rng.normal(size=(300, 60))),
    "echoes": lambda rng, groups: groups[["a"]].to_numpy() + rng.normal(0, 2, (300, 10)),
}


def beside(noise):
    rng = np.random.default_rng(0)
    groups = three_groups(rng)
    return groups.join(pd.DataFrame(NOISE[noise](rng, groups)).add_prefix("n"))


def fit(table, draws=150, **options):
    return sample(model_of("dp", oas.TableKernel(**options), table), draws, draws, chains=2)


def assert_finds(idata, classes, count):
    """The first so many columns are those that show the classes."""
    assert adjusted_rand_score(classes, oas.groups(idata).labels) > 0.9
    chances = idata.posterior["y_relevant"].mean(DRAWS).values
    assert chances[:count].min() > 0.8
    assert np.mean(chances[count:] > 0.5) <= 0.02


@pytest.mark.parametrize("noise", slow_but_for("C2", NOISE))
def test_selection_finds_three_groups(noise):
    assert_finds(fit(beside(noise), select=True), CLASSES, 3)


@pytest.mark.slow
@pytest.mark.parametrize("columns", [20, 60])
def test_c4_selection_finds_the_penguins(columns):
    penguins = oas.datasets.penguins().dropna().drop(columns="year").reset_index(drop=True)
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(penguins), columns)))
    table = penguins.select_dtypes("number").join(noise.add_prefix("n"))
    assert_finds(fit(table, select=True), penguins["species"], 4)


@pytest.mark.slow
def test_selection_finds_latent_classes_among_idle_labels_and_numbers():
    rng = np.random.default_rng(0)
    classes = rng.random(300) < 0.4
    items = rng.random((300, 6)) < np.where(classes[:, None], 0.95, 0.05)
    table = pd.DataFrame(np.hstack([items, rng.random((300, 100)) < 0.5])).add_prefix("q")
    table = table.join(pd.DataFrame(factors(rng, 10)).add_prefix("x"))
    assert_finds(fit(table, select=True), classes, 6)


@pytest.mark.slow
def test_selection_starts_well_from_a_subsample():
    rng, classes = np.random.default_rng(0), np.arange(6000) % 3
    table = np.hstack([rng.normal(size=(6000, 3)) + 4 * np.eye(3)[classes], rng.random((6000, 12))])
    assert_finds(fit(table, 100, select=True), classes, 3)


def test_c2_without_selection_a_warning_names_it():
    idata = fit(beside("C2"), 100)
    for result in (oas.groups, oas.partition):
        with pytest.warns(UserWarning, match=r"one group.*'a'.*select=True"):
            result(idata)


@pytest.mark.parametrize("noise", slow_but_for("C1", ["C1", "three of 150", "uniform"]))
def test_a_wide_table_keeps_the_columns_that_plainly_show_groups(noise):
    assert adjusted_rand_score(CLASSES, oas.groups(fit(beside(noise), 100)).labels) > 0.9


@pytest.mark.parametrize("select", slow_but_for(False, [False, True]))
def test_c3_a_wide_cloud_is_one_group(select):
    idata = fit(factors(np.random.default_rng(0), 60), select=select)
    assert len(oas.groups(idata)) == 1
    assert oas.summary(idata)["density_agreement"].max() > 0.8
    assert idata.posterior["y_sigma"].dims[2:] == ("y_cluster", "y_numeric")
    assert idata.posterior["y_psi0"].dims[2:] == ("y_numeric",)
    if select:
        assert idata.posterior["y_relevant"].mean(DRAWS).max() < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("law", ["normal", "uniform", "exponential", "standard_cauchy"])
@pytest.mark.parametrize("n", [40, 300, 3000])
def test_columns_with_one_hump_seldom_seem_to_show_groups(law, n):
    values = getattr(np.random.default_rng(0), law)(size=(n, 400))
    assert len(shapes_of(values).with_groups) <= 2


@pytest.mark.slow
def test_gaps_are_filled_from_a_wide_tables_correlations():
    rng = np.random.default_rng(0)
    whole = pd.DataFrame(factors(rng, 80, 3, 400))
    is_gap = rng.random(whole.shape) < 0.1
    errors = (oas.impute(fit(whole.mask(is_gap), 50)) - whole).to_numpy()[is_gap]
    assert np.sqrt(np.mean(errors**2)) < 1.15


def test_outliers_hide_no_columns_groups_and_uneven_noise_adds_no_directions():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(factors(rng, 80, 3)).add_prefix("n")
    table["a"] = rng.normal(7 * (CLASSES == 0)) + 1000 * (np.arange(300) < 3)
    model = model_of("dp", oas.TableKernel({"a": "real"}), table)
    assert model.coords["y_direction"] == ("a", "direction 0", "direction 1", "direction 2")


@pytest.mark.slow
def test_selection_takes_a_wide_table_whose_columns_all_follow_from_one():
    a = np.random.default_rng(0).normal(size=60)
    idata = fit(pd.DataFrame({f"x{i}": a * (i + 1) + i for i in range(42)}), 5, select=True)
    assert (flat(idata, "y_relevant").sum(axis=1) == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("columns", [2, 45])
def test_an_idle_outlier_draws_no_gap_to_a_vast_value(columns):
    rng = np.random.default_rng(0)
    table = three_groups(rng).join(pd.DataFrame(rng.normal(size=(300, columns))).add_prefix("n"))
    table.loc[0, ["a", "n0"]] = np.nan, 15
    drawn = pd.concat(oas.impute(fit(table, 500, select=True), draws=100, random_seed=1)).loc[0]
    assert drawn["a"].between(-8, 12).mean() > 0.9


@pytest.mark.slow
def test_nor_does_a_row_that_breaks_a_close_correlation():
    rng = np.random.default_rng(0)
    left = rng.normal(size=300)
    table = three_groups(rng).assign(left=left, right=rng.normal(left, 0.2))
    table.loc[0, ["a", "left", "right"]] = np.nan, -1.5, 1.5
    drawn = pd.concat(oas.impute(fit(table, 500, select=True), draws=100, random_seed=1)).loc[0]
    assert drawn["a"].between(-8, 12).mean() > 0.9


@pytest.mark.slow
def test_a_number_that_a_category_shifts_can_be_relevant_in_a_wide_table():
    rng, side = np.random.default_rng(0), np.arange(300) % 2
    table = pd.DataFrame(3 * factors(rng, 60)).add_prefix("n")
    table = table.assign(a=rng.normal(1.2 * side), b=rng.normal(1.2 * side), side=side == 1)
    chances = fit(table, select=True).posterior["y_relevant"].mean(DRAWS)
    assert chances.sel(y_column=["a", "b", "side"]).min() > 0.8


@pytest.mark.slow
def test_the_imputer_goes_without_effects_where_the_table_is_too_wide_for_them():
    whole = pd.DataFrame(factors(np.random.default_rng(0), 101, n=100)).add_prefix("n")
    table = whole.assign(n0=whole["n0"][10:], side=list("pq") * 50)
    with pytest.raises(ValueError, match=r"101 numeric columns.*effects=True. Leave that out"):
        model_of("dp", oas.TableKernel(effects=True), table)
    filled = MixtureImputer(random_state=0).set_output(transform="pandas").fit_transform(table)
    assert np.sqrt(np.mean((filled["n0"] - whole["n0"])[:10] ** 2)) < 2


def test_a_diagonal_covariance_stays():
    model = model_of("dp", oas.TableKernel(covariance="diagonal"), beside("three of 150"))
    assert "y_sigma" in model.named_vars
    assert "y_loadings" not in model.named_vars


def everything(numbers):
    """With labels, dummies, a spike, a total and gaps."""
    rng, side = np.random.default_rng(0), np.arange(150) % 2
    whole = pd.DataFrame(factors(rng, numbers, n=150)).add_prefix("n")
    whole = whole.assign(a=rng.normal(8 * side), b=rng.normal(8 * side))
    whole = whole.assign(
        total=whole["n0"] + whole["n1"], size=np.exp(whole["n2"] + rng.random(150))
    )
    whole = whole.assign(hours=np.where(rng.random(150) < 0.3, 40, rng.normal(35, 5, 150)))
    whole = whole.assign(town=rng.choice(list("pq"), 150))
    whole = whole.join(pd.get_dummies(rng.choice(list("klm"), 150), dtype=float))
    return whole, whole.mask(rng.random(whole.shape) < 0.04), side


@pytest.mark.slow
@pytest.mark.parametrize("effects", [False, True])
@pytest.mark.parametrize(("numbers", "select"), [(4, True), (42, False), (42, True)])
def test_every_result_answers_for_every_column(numbers, select, effects, tmp_path):
    whole, table, side = everything(numbers)
    model = model_of("dp", oas.TableKernel(select=select, effects=effects), table)
    idata = sample(cloudpickle.loads(cloudpickle.dumps(model)), 30, 60, chains=2)
    assert np.isfinite(model.compile_logp(mode="FAST_COMPILE")(model.initial_point(1)))
    with model:
        assert pm.sample_prior_predictive(2, random_seed=1).prior["y_mu"].notnull().any()
        again = pm.sample_posterior_predictive(idata, progressbar=False, random_seed=1)
    drawn = again.posterior_predictive["y"].sel(y_column="a").mean(DRAWS)
    assert np.corrcoef(drawn, side)[0, 1] > 0.9
    idata.to_netcdf(tmp_path / "fit.nc")
    idata = az.from_netcdf(tmp_path / "fit.nc")

    found = oas.groups(idata, 2)
    assert adjusted_rand_score(side, found.labels) > 0.9
    means = found.posterior["mean"].mean(DRAWS)
    np.testing.assert_allclose(means.sel(column="a"), [0, 8], atol=0.5)
    np.testing.assert_allclose(means.sel(column="total"), whole["total"].mean(), atol=1)
    if select:
        chances = idata.posterior["y_relevant"].mean(DRAWS).to_series()
        assert list(chances.index) == list(table)
        assert list(chances.index[chances > 0.5]) == ["a", "b"]
    summary = oas.cluster_summary(idata, partition=found)
    assert np.isfinite(summary[["mu[n3]", "mu[size]", "p[town=p]"]].to_numpy()).all()
    assert not summary.columns.str.contains("direction").any()
    drawn_tables = oas.impute(idata, draws=1, random_seed=1)
    for filled in (oas.impute(idata), oas.impute(idata, table), *drawn_tables):
        np.testing.assert_allclose(filled["total"], filled["n0"] + filled["n1"], atol=1e-6)
        assert np.abs(filled["a"] - whole["a"]).mean() < 0.1
    medians = oas.quantile(idata, 0.5, column="b", given={"a": [0, 8]}).mean(DRAWS)
    np.testing.assert_allclose(medians, [0, 8], atol=1)
    below = oas.cdf(idata, {"total": [whole["total"].median()]}).mean()
    assert below == pytest.approx(0.5, abs=0.1)
    assert np.isfinite(oas.compute_log_likelihood(idata).log_likelihood["y"]).all()
    np.testing.assert_allclose(oas.classify(idata, table[:5], partition=found).sum("cluster"), 1)
    assert oas.predict(idata, 2).shape == (2, 30, 2, table.shape[1])
    diagnostics = oas.summary(idata)
    assert diagnostics["density_agreement"].notna().any()
    assert not diagnostics.index.str.contains("direction|loadings|idle").any()
    assert oas.codebook(idata).equals(oas.codebook(table, oas.TableKernel(effects=effects)))
    oas.plot_density(idata, columns=["a", "n3"])
    for plot in (oas.plot_profiles, oas.plot_clusters, oas.plot_hierarchy):
        plot(idata, partition=found)
    oas.plot_components(idata, columns="a")
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("select", [False, True])
def test_the_density_of_a_new_row_is_that_of_the_predicted_ones(select):
    """With so few rows, a new cluster has a good share of both."""
    table = pd.DataFrame(factors(np.random.default_rng(0), 3 if select else 45, n=12)).add_prefix(
        "n"
    )
    idata = sample(model_of("dp", oas.TableKernel(select=select), table), 3000)
    drawn = oas.predict(idata, 4, random_seed=1).sel(y_column="n1")[0]
    below = oas.cdf(idata, {"n1": [-3, 0.5]})[0].values
    assert_means(np.mean(drawn.values[:, :, None] < [-3, 0.5], axis=1) - below, 0)


@pytest.mark.slow
@pytest.mark.parametrize("select", [False, True])
def test_a_chain_resumes_exactly_and_threads_change_nothing(select, monkeypatch):
    model = model_of("dp", oas.TableKernel(select=select), beside("three of 150").iloc[:, :45])
    step = oas.OrderedAllocationSampler(model=model, rng=1)
    point = step.step(model.initial_point(1))[0]
    step.stop_tuning()
    state = step.sampling_state
    first = step.step(point)[0]
    step.sampling_state = state
    np.testing.assert_equal(step.step(point)[0], first)

    monkeypatch.setattr(schedules, "LARGE", 1)
    labels = []
    for count in (1, 2):
        monkeypatch.setattr(threads, "thread_count", lambda n, count=count: count)
        chain, moves = chain_of(model)
        sweep(Schedule(chain, moves), 20)
        labels.append(chain.labels.copy())
    np.testing.assert_array_equal(*labels)


@pytest.mark.slow
@pytest.mark.parametrize("columns", [8, 45])
def test_selection_follows_new_data(columns):
    table = beside("C1").iloc[:, :columns].to_numpy()
    with pm.Model() as model:
        oas.Mixture("y", kernel=oas.TableKernel(select=True), observed=pm.Data("x", table))
        pm.set_data({"x": 100 * table + 5})
    assert_finds(sample(model, 100, 100), CLASSES, 3)


@pytest.mark.parametrize("column", [pd.Series(np.arange(30.0) ** 0.5), pd.Series(list("pq") * 15)])
def test_a_lone_column_is_always_relevant(column):
    idata = sample(model_of("dp", oas.TableKernel(select=True), column), 10, 10)
    assert flat(idata, "y_relevant").all()


def test_selection_refuses_what_it_cannot_do():
    with pytest.raises(TypeError, match="`select` must be True or False"):
        oas.TableKernel(select=["a"])
    with pytest.raises(ValueError, match=r"`select=True`.*diagonal.*Leave out"):
        oas.TableKernel(select=True, covariance="diagonal")
    model = model_of("dp", oas.TableKernel(select=True), beside("C2"))
    with pytest.raises(ValueError, match=r"relevant_parts.*initvals"):
        sample(model, 2, 2, initvals={"y_relevant_parts": np.zeros(23, "int8")})


def test_a_trace_that_cannot_fit_in_memory_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(room, "_physical_memory", lambda: 2**20)
    with pytest.raises(ValueError, match=r"2,000 draws need .* GiB.*y_cov.*Lower `draws`"):
        sample(model_of("dp", oas.TableKernel(), three_groups(np.random.default_rng(0))), chains=2)


@pytest.mark.slow
def test_thousands_of_ratings_fit():
    rng = np.random.default_rng(0)
    chances = rng.beta(5, 5, (3, 1500))
    table = pd.DataFrame(rng.binomial(2, chances[CLASSES[:90]])).add_prefix("locus")
    idata = fit(table, 20, kinds="category")
    assert adjusted_rand_score(CLASSES[:90], oas.groups(idata).labels) == 1


@pytest.mark.slow
def test_a_sum_of_many_categories_is_sampled():
    items = pd.DataFrame(np.random.default_rng(0).integers(2, size=(300, 36))).add_prefix("q")
    table = items.assign(total=items.sum(axis=1))
    assert oas.codebook(table)["follows"].notna()["total"]
    first = fit(table, 20).posterior["y_mu"].isel(y_cluster=0)
    assert 15 < first.median() < 21
