"""Answers through columns that follow from others: totals, dummies, fixed labels and ratings."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from harness import chain_of, flat, model_of, run, sample, slow_but_for
from sklearn.metrics import adjusted_rand_score

import pymc_oas as oas

pytestmark = pytest.mark.filterwarnings("ignore:The column .* far from the rest")
GROUP = np.arange(300) % 3
DRAWS = ["chain", "draw"]


def fit(table, draws=150, **options):
    return sample(model_of("dp", oas.TableKernel(**options), table), draws, draws)


def three_groups(rng):
    return pd.DataFrame(rng.normal(size=(300, 3)) + 4 * np.eye(3)[GROUP], columns=list("abc"))


def hidden(rng, table, share=0.15):
    return table.mask(rng.random(table.shape) < share)


def drawn(idata, table=None, count=20):
    return pd.concat(oas.impute(idata, table, draws=count, random_seed=1))


def predicted(idata, size=20):
    rows = oas.predict(idata, size, random_seed=1)
    names = rows["y_column"].values
    return pd.DataFrame(rows.values.reshape(-1, len(names)), columns=names).infer_objects()


def binomial_error(share, rows):
    """Four standard errors."""
    return 4 * np.sqrt(share * (1 - share) / rows)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


# Sums.


@pytest.mark.parametrize("effects", [False, True])
@pytest.mark.parametrize("score", slow_but_for("total", ["total", "mean", "count"]))
def test_items_with_their_score(rng, score, effects):
    items = pd.DataFrame(rng.integers(1, 6, (300, 5)), columns=list("abcde"))
    items = (items > 2).astype(int) if score == "count" else items
    divisor = 5 if score == "mean" else 1
    table = hidden(rng, items.assign(score=items.sum(axis=1) / divisor))
    idata = fit(table, 60, effects=effects)
    assert len(oas.groups(idata)) == 1
    for found in (oas.impute(idata), drawn(idata, count=2), predicted(idata)):
        np.testing.assert_allclose(found[items.columns].sum(axis=1), found["score"] * divisor)
    if score == "count":
        chances = idata.posterior["y_p"].sel(y_level=[f"score={x}" for x in range(6)])
        np.testing.assert_allclose(chances[:, :, 0].sum("y_level"), 1)


SCORES = {
    "sum": lambda items: items.sum(axis=1),
    "mean": lambda items: items.mean(axis=1).round(2),
    "reversed": lambda items: items.assign(a=6 - items["a"]).sum(axis=1),
}


@pytest.mark.slow
@pytest.mark.parametrize("score", SCORES)
def test_a_score_of_the_answered_items_tells_nothing_of_the_others(rng, score):
    items = hidden(rng, pd.DataFrame(rng.integers(1, 6, (300, 5)), columns=list("abcde")), 0.1)
    table = items.assign(score=SCORES[score](items))
    with pytest.warns(UserWarning, match=r"\['score'\] came from the answered.*skipna"):
        idata = fit(table, 60)
    assert oas.codebook(idata)["follows"]["score"].startswith("of_answers(")
    filled = pd.concat(x[items.isna()] for x in oas.impute(idata, draws=20, random_seed=1))
    shares = filled[items.columns].stack().value_counts(normalize=True)
    assert shares.values == pytest.approx([0.2] * 5, abs=0.04)
    whole = SCORES[score](items.dropna())
    assert oas.quantile(idata, 0.5, column="score").mean() == pytest.approx(whole.median(), rel=0.1)


def test_a_follower_of_single_precision_has_its_spike(rng):
    wage = np.where(rng.random(300) < 0.2, 3, rng.lognormal(1.5, 0.5, 300))
    idata = fit(pd.DataFrame({"wage": wage, "log": np.log(wage).astype(np.float32)}))
    share = oas.density(idata, {"log": [np.log(3)]}).mean()
    assert share == pytest.approx(np.mean(wage == 3), abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"effects": True}, {"covariance": "diagonal"}], ids=str)
def test_a_total_with_a_spiked_part(rng, options):
    bonus = rng.normal(30, 3, 400) * (rng.random(400) > 0.6)
    table = pd.DataFrame({"wage": rng.normal(50, 5, 400), "bonus": bonus})
    table["pay"] = table.sum(axis=1)
    idata = fit(table, **options)
    below = oas.cdf(idata, {"pay": [65]})
    assert below.mean() == pytest.approx(np.mean(bonus == 0), abs=0.02)
    # The particles must not widen the interval.
    assert below.std() == pytest.approx(np.sqrt(0.6 * 0.4 / 400), rel=0.25)
    assert oas.quantile(idata, 0.8, column="pay").mean() == pytest.approx(80, abs=1.5)
    filled = drawn(idata, pd.DataFrame({"wage": np.nan, "bonus": np.nan, "pay": [48.0, 82] * 20}))
    np.testing.assert_allclose(filled["wage"] + filled["bonus"], filled["pay"])
    shares = (filled["bonus"] == 0).groupby(filled["pay"]).mean()
    assert shares[48] > 0.97 and shares[82] < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["sum", "product", "items"])
def test_a_follower_tells_of_parts_that_are_missing_because_of_it(rng, shape):
    z = rng.normal(size=(600, 2))
    parts = {"sum": z, "product": np.exp(z / 2), "items": np.digitize(z, [-1, -0.3, 0.3, 1]) * 1.0}
    table = pd.DataFrame(parts[shape], columns=["a", "b"])
    table["c"] = table.prod(axis=1) if shape == "product" else table.sum(axis=1)
    limit = {"sum": 1, "product": 1.6, "items": 5.5}[shape]
    is_above = table["c"] > limit
    idata = fit(table.mask(np.outer(is_above, [True, True, False])), 300)
    above = 1 - oas.cdf(idata, {"c": [limit]}).mean()
    assert above == pytest.approx(is_above.mean(), abs=binomial_error(is_above.mean(), 600) / 2)


def test_a_total_alone_classifies_a_row(rng):
    parts = pd.DataFrame(
        np.exp(0.2 * rng.normal(size=(300, 2)) + GROUP[:, None]), columns=["a", "b"]
    )
    table = parts.assign(total=parts.sum(axis=1))
    idata = fit(table)
    found = oas.classify(idata, table[["total"]]).idxmax("cluster")
    assert adjusted_rand_score(GROUP, found) > 0.97


@pytest.mark.parametrize("mean", [8, 30])
def test_a_relation_is_missed_as_often_as_in_the_data(rng, mean):
    due = rng.poisson(mean, 600) + 1
    table = hidden(rng, pd.DataFrame({"due": due, "paid": due - (rng.random(600) < 0.1)}), 0.2)
    share = (table["due"] - table["paid"]).mean()
    idata = fit(table)
    for name in table:
        filled = drawn(idata, table[table[name].isna()])
        assert set(filled["due"] - filled["paid"]) == {0, 1}
        assert (filled["due"] - filled["paid"]).mean() == pytest.approx(share, abs=0.04)
    chances = oas.density(idata, {"due": mean, "paid": mean + np.arange(-2, 2)}, given="due")
    assert chances.mean(DRAWS).values == pytest.approx([0, share, 1 - share, 0], abs=0.01)


@pytest.mark.parametrize("curve", [np.square, np.sqrt, np.log, lambda x: x**3])
def test_a_curve_over_a_short_range_is_no_line(rng, curve):
    age = rng.integers(30, 42, 300)
    whole = pd.DataFrame({"age": age, "curve": curve(age), "x": rng.normal(size=300)})
    filled = oas.impute(fit(whole.assign(curve=whole["curve"].mask(rng.random(300) < 0.2)), 5))
    np.testing.assert_allclose(filled["curve"], whole["curve"], rtol=1e-9)


def test_a_curve_of_another_shape_is_not_computed_as_a_line(rng):
    age = rng.integers(30, 42, 300)
    table = pd.DataFrame({"age": age, "curve": 50 * age + np.round(9 * np.sin(age))})
    assert oas.codebook(table)["follows"].isna()["curve"]


def test_a_factor_of_zero_makes_a_product_zero(rng):
    hours = rng.lognormal(3.5, 0.2, 400) * (rng.random(400) > 0.15)
    whole = pd.DataFrame({"hours": hours, "wage": rng.lognormal(3, 0.3, 400)})
    whole["pay"] = whole["hours"] * whole["wage"]
    table = hidden(rng, whole, 0.25)
    book = oas.codebook(table)
    book.loc["pay", "follows"] = "hours * wage"
    idata = fit(table, codebook=book)
    for found in (oas.impute(idata), drawn(idata, count=3), predicted(idata)):
        np.testing.assert_allclose(found["hours"] * found["wage"], found["pay"], rtol=1e-6)
        assert found["wage"].min() > 1
    share = np.mean(hours == 0)
    assert oas.density(idata, {"pay": [0]}).mean() == pytest.approx(share, abs=0.02)


def test_a_total_tells_of_a_part_that_is_a_code_for_a_gap(rng):
    table = pd.DataFrame(rng.normal([50, 30], 10, (300, 2)), columns=["a", "b"])
    table = table.assign(total=table.sum(axis=1), x=table["a"] + rng.normal(size=300))
    table.loc[:20, "a"] = -999
    new = pd.DataFrame({"a": -999, "b": 30.0, "total": [100.0, 60], "x": np.nan})
    assert oas.impute(fit(table), new)["x"].values == pytest.approx([70, 30], abs=2)


@pytest.mark.parametrize("oddity", ["an outlier", "a spike of its own"])
def test_the_sampler_keeps_the_totals_of_an_odd_table(rng, oddity):
    table = pd.DataFrame(rng.normal([50, 30], 10, (300, 2)), columns=["a", "b"])
    if oddity == "an outlier":
        table.loc[299, "a"] = 1e5
    else:
        table.loc[::3, "b"] = 100 - table["a"]
    table["total"] = table.sum(axis=1).round(9)
    table.loc[:99, ["a", "b"]] = np.nan
    book = oas.codebook(table).assign(kind="real", follows=[None, None, "a + b"])
    chain, moves = chain_of(model_of("dp", oas.TableKernel(codebook=book), table))
    run(chain, moves, 1)
    assert np.median(np.abs(chain.rows[:100].sum(axis=1) - table["total"][:100])) < 1.5


def test_a_dummy_that_a_sum_gives_tells_of_its_category(rng):
    table = pd.get_dummies(rng.choice(list("pqr"), 300), dtype=float)
    table["a"], table["x"] = rng.normal(50, 10, 300), 10 * table["p"] + rng.normal(size=300)
    table["total"] = table["a"] + 20 * table["p"]
    given = {"a": 50.0, "total": [50.0, 70]}
    medians = oas.quantile(fit(table), 0.5, column="x", given=given).mean(DRAWS)
    assert medians.values == pytest.approx([0, 10], abs=0.4)


# Labels.


@pytest.mark.parametrize("drop_first", [False, True])
def test_dummies_are_one_category(rng, drop_first):
    dummies = pd.get_dummies(rng.choice(list("pqrs"), 300), drop_first=drop_first)
    table = three_groups(rng).join(dummies)
    idata = fit(table)
    assert adjusted_rand_score(GROUP, oas.groups(idata).labels) > 0.95
    blank = table.assign(**dict.fromkeys(dummies))
    fewest = 0 if drop_first else 1
    for found in (oas.impute(idata, blank), drawn(idata, blank, 2), predicted(idata)):
        assert found[dummies.columns].sum(axis=1).between(fewest, 1).all()
    shares = predicted(idata, 100)[dummies.columns].mean()
    assert shares.values == pytest.approx(dummies.mean().values, abs=0.02)
    assert idata.posterior["y_categorical"].values.tolist() == dummies.columns.tolist()
    assert f"p[{dummies.columns[0]}=True]" in oas.cluster_summary(idata)


def test_the_dropped_level_keeps_its_share_where_cells_are_hidden(rng):
    """It is known only in rows that have every dummy, and the others in many more."""
    level = rng.choice(6, 1500, p=[0.4] + [0.12] * 5)
    dummies = pd.get_dummies(level, prefix="is", drop_first=True, dtype=float)
    idata = fit(hidden(rng, dummies, 0.3))
    none = oas.density(idata, dummies[:1] * 0).mean()
    assert none == pytest.approx(np.mean(level == 0), abs=binomial_error(0.4, 1500))


@pytest.mark.parametrize("effects", [False, True])
def test_a_shop_and_its_city_count_once(rng, effects):
    shop = rng.integers(12, size=300)
    whole = three_groups(rng).assign(shop=shop.astype(str), city=np.array(list("xyz"))[shop % 3])
    whole["shop"] = "shop " + whole["shop"]
    table = whole.mask(rng.random(whole.shape) < [0, 0, 0, 0.2, 0.2])
    idata = fit(table, effects=effects)
    assert adjusted_rand_score(GROUP, oas.groups(idata).labels) > 0.95
    for found in (oas.impute(idata), drawn(idata, count=3), predicted(idata)):
        assert len(pd.concat([found, whole])[["shop", "city"]].drop_duplicates()) == 12
    elsewhere = whole[:1].assign(city="x" if whole["city"][0] != "x" else "y")
    assert 0 < oas.density(idata, elsewhere).mean() < 1e-4 * oas.density(idata, whole[:1]).mean()


@pytest.mark.parametrize("form", ["name", "dummies", "city"])
def test_a_label_has_the_effects_of_the_category_that_it_tells_of(rng, form):
    code = rng.integers(4 if form == "city" else 3 if form == "dummies" else 2, size=300)
    is_high = code % 2 == 1
    table = pd.DataFrame({"x": 6 * is_high + rng.normal(size=300)})
    if form == "dummies":
        table = table.join(pd.get_dummies(code, prefix="is")).rename(columns={"is_1": "told"})
    else:
        table = table.assign(code=code, told=is_high)
    idata = fit(table, effects=True)
    medians = oas.quantile(idata, 0.5, column="x", given={"told": [False, True]}).mean(DRAWS)
    assert medians.values == pytest.approx([0, 6], abs=0.35)


def test_the_effects_of_dummies_add_up_to_their_categorys(rng):
    level = rng.integers(3, size=300)
    dummies = pd.get_dummies(level, prefix="is", drop_first=True)
    table = dummies.assign(x=np.array([0, 1, 3])[level] + 0.5 * rng.normal(size=300))
    effects = fit(table, effects=True).posterior["y_effects"].mean(DRAWS).to_pandas()["x"]
    contrasts = [effects[f"{name}=True"] - effects[f"{name}=False"] for name in dummies]
    assert contrasts == pytest.approx([1, 3], abs=0.3)


# Ratings.


def rating_items(rng, rows=400):
    factors = rng.normal(size=(rows, 4)).repeat(4, axis=1)
    ratings = np.digitize(factors + 0.7 * rng.normal(size=(rows, 16)), [-1.5, -0.5, 0.5, 1.5]) + 1.0
    return pd.DataFrame(ratings).add_prefix("q")


def test_imputed_ratings_keep_their_correlations(rng):
    whole = rating_items(rng)
    idata = fit(hidden(rng, whole, 0.3), 300, effects=True)
    pooled = np.mean([x.corr() for x in oas.impute(idata, draws=10, random_seed=1)], axis=0)
    is_of_a_factor = np.triu(np.kron(np.eye(4), np.ones((4, 4))), 1) > 0
    truth = whole.corr().to_numpy()[is_of_a_factor].mean()
    assert pooled[is_of_a_factor].mean() == pytest.approx(truth, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("others", [[], ["x"], ["x", "z", "kind"]], ids=str)
def test_ratings_in_order_keep_the_variables_and_labels_of_categories(rng, others):
    items = rating_items(rng, 150).iloc[:, :3]
    more = {
        "x": rng.normal(size=150),
        "z": rng.normal(size=150),
        "kind": rng.choice(["u", "v"], 150),
    }
    table = items.assign(**{name: more[name] for name in others})
    as_categories = fit(table, 5, effects=True, kinds=dict.fromkeys(items, "category")).posterior
    model = model_of("dp", oas.TableKernel(effects=True), table)
    idata = sample(model, 50, 50)
    assert (oas.codebook(idata)["kind"][items.columns] == "ordinal").all()
    for name, earlier in as_categories.items():
        assert set(earlier.dims) <= set(idata.posterior[name].dims)
        for dim in set(earlier.dims) - {"y_cluster"}:
            assert set(earlier[dim].values) <= set(idata.posterior[dim].values)

    chances = idata.posterior["y_p"].sel(y_level=[f"q0={x}" for x in range(1, 6)])
    overall = (chances * idata.posterior["y_weights"]).sum("y_cluster").mean(DRAWS)
    observed = table["q0"].value_counts(normalize=True).sort_index()
    assert overall.values == pytest.approx(observed.values, abs=0.04)
    assert {"p[q0=1]", "mu[q0]"} <= set(oas.cluster_summary(idata))
    assert np.isfinite(oas.summary(idata)["mean"]).all()
    point = {rv.name: flat(idata, rv.name)[-1] for rv in model.free_RVs}
    assert np.isfinite(model.compile_logp(mode="FAST_COMPILE")(point))
    assert np.isfinite(pm.draw(model["y"], random_seed=1, mode="FAST_COMPILE")).all()
