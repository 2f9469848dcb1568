"""Columns as they really are: identifiers, totals, bounds, spikes, ratings and repeats."""

import logging
import warnings

import arviz as az
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pytest
from harness import flat, model_of, sample
from matplotlib import pyplot as plt
from scipy import integrate

import pymc_oas as oas
from pymc_oas.tables.completing import reconcile
from pymc_oas.tables.frames import read_frame

GROUP = np.arange(300) % 3


def fit(table, kernel=None, draws=150):
    return sample(model_of("dp", kernel or oas.TableKernel(), table), draws, draws)


def schema_of(table, **options):
    return oas.TableKernel(**options).read(read_frame("observed", table))


def relations_of(table, **options):
    follows = oas.codebook(table, oas.TableKernel(**options))["follows"].dropna()
    return [f"{name} = {text}" for name, text in follows.items()]


def purity(labels, classes):
    """The smaller of the shares of rows in their cluster's commonest class, and the reverse."""
    table = pd.crosstab(np.asarray(labels), np.asarray(classes)).to_numpy()
    return min(table.max(axis=0).sum(), table.max(axis=1).sum()) / table.sum()


def three_groups(rng):
    return pd.DataFrame(rng.normal(size=(300, 3)) + 3 * np.eye(3)[GROUP], columns=list("abc"))


def drawn_into_gaps(idata, table):
    return pd.concat([x[table.isna()] for x in oas.impute(idata, draws=20, random_seed=1)])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


# What is no measurement.


def test_all_that_is_set_aside_is_in_one_warning_and_comes_back(rng):
    extra = {
        "name": [f"N{i}" for i in range(300)],
        "note": [f"seen at nest {i % 170}" if i % 9 else None for i in range(300)],
        "row": np.arange(300),
        "shuffled": rng.permutation(300) + 1,
        "patient_id": rng.integers(10_000, 99_999, 300),
        "day": pd.date_range("2020", periods=300),
        "text day": ["2020-01-05", "2020-02-07"] * 150,
        "number day": 20200101 + np.arange(300) % 20,
        "wide": pd.Categorical(np.arange(300) % 250),
        "lists": [[1]] * 300,
    }
    table = three_groups(rng).mask(np.eye(300, 3) > 0).assign(**extra)
    with pytest.warns(UserWarning, match="left out.*kinds") as caught:
        idata = fit(table, draws=5)
    assert len(caught) == 1 and all(repr(name) in str(caught[0].message) for name in extra)
    assert idata.posterior["y_numeric"].values.tolist() == ["a", "b", "c"]
    filled = oas.impute(idata)
    assert filled[list("abc")].notna().all().all()
    pd.testing.assert_frame_equal(filled[list(extra)], table[list(extra)])
    with warnings.catch_warnings(action="error"):
        schema_of(table, kinds=dict.fromkeys(extra, "ignore"))


def test_every_refusal_is_in_one_error(rng):
    table = three_groups(rng)
    table = table.assign(a=table["a"].map("{:.2f} kg".format), b=np.nan, c=np.inf, d=1.0 * GROUP)
    with pytest.raises(
        ValueError, match=r"(?s)3 columns.*'a'.*as text.*\['b'\].*infinite.*\['c'\]"
    ):
        schema_of(table)
    with pytest.raises(ValueError, match=r"No column.*'id'.*`kinds`"):
        schema_of(
            pd.DataFrame(
                {"id": [f"N{i}" for i in range(30)], "day": pd.date_range("2020", periods=30)}
            )
        )


DAYS = pd.Series(pd.Timestamp("2021-03-01") + pd.to_timedelta(np.arange(60) * 7 % 60, "D"))
TIMES = {
    "naive": DAYS,
    "zoned": (DAYS + pd.to_timedelta(np.arange(60), "min")).dt.tz_localize("Asia/Tokyo"),
    "date": DAYS.dt.date,
    "period": DAYS.dt.to_period("D"),
    "duration": DAYS - DAYS.min() + pd.to_timedelta(np.arange(60), "s"),
}


@pytest.mark.parametrize(
    ("name", "convert"),
    [(name, pd.DataFrame) for name in TIMES]
    + [
        (name, convert)
        for name in ("zoned", "date", "duration")
        for convert in (pl.from_pandas, pa.table)
    ],
)
def test_a_date_or_a_duration_as_a_number(name, convert, rng, tmp_path):
    times = TIMES[name]
    table = pd.DataFrame(
        {"when": times.mask(times.index == 5), "x": times.rank() + rng.normal(0, 3, 60)}
    )
    fit(convert(table), oas.TableKernel({"when": "real"}), 40).to_netcdf(tmp_path / "fit.nc")
    idata = az.from_netcdf(tmp_path / "fit.nc")
    filled = oas.impute(idata)
    assert convert is pd.DataFrame or filled.schema == convert(table).schema
    found = (
        filled["when"]
        if convert is pd.DataFrame
        else pd.Series(
            filled["when"].to_list() if convert is pl.from_pandas else filled["when"].to_pylist()
        )
    )
    assert convert is not pd.DataFrame or found.dtype == times.dtype
    assert (found.drop(5) == times.drop(5)).all()
    low, high = times.sort_values().iloc[[25, 45]]
    assert low < found[5] < high
    if convert is pd.DataFrame:
        assert oas.cdf(idata, {"when": [low]}).mean() == pytest.approx(25 / 60, abs=0.15)
        assert (
            low
            < pd.Series(oas.quantile(idata, 0.6, column="when").values[0])
            .astype(times.dtype)
            .sort_values()
            .iloc[20]
            < high
        )
        assert oas.plot_density(idata).has_data() and oas.plot_profiles(idata).has_data()
        plt.close("all")


# Relations.


def test_relations_are_found_in_their_usual_forms(rng):
    table = (
        three_groups(rng)
        .abs()
        .add(1)
        .round(2)
        .assign(grade=rng.integers(1, 6, 300), kind=np.array(list("uvw"))[GROUP])
    )
    a, b, c = (table[name] for name in "abc")
    cases = {
        "x = a + b + c": a + b + c,
        "x = (a + b + c) / 3": ((a + b + c) / 3).round(1),
        "x = 1.8 * a + 32": 1.8 * a + 32,
        "x = 100 - a - b": 100 - a - b,
        "x = a + grade": a + table["grade"],
        "x = log(a)": np.log(a).astype(np.float32),
        "x = a ** 2": a**2,
        "x = a / b ** 2": a / b**2,
        "x = kind": 7 - GROUP,
    }
    for text, column in cases.items():
        whole = table.assign(x=column)
        assert (
            relations_of(whole)
            == relations_of(whole.mask(rng.random(whole.shape) < 0.15))
            == [text]
        )
    assert relations_of(table.assign(x=a + b + c).iloc[:, ::-1]) == ["x = c + b + a"]
    assert relations_of(table.assign(x=(a + b).mask(a.index < 3, 0.0))) == ["x = a + b"]
    assert not relations_of(table.assign(x=a + b + rng.normal(0, 0.05, 300)))
    assert not relations_of(pd.DataFrame(rng.normal(size=(40, 30)).round(1)))


def test_a_logarithm_is_found_beside_a_slip_or_uneven_digits(rng):
    x = rng.lognormal(-6, 2, 200)
    shown = np.where(x < 1e-4, [float(f"{v:.3g}") for v in x], x.round(9))
    for column in (shown, np.append(-1e-3, x[1:])):
        schema = schema_of(pd.DataFrame({"x": column, "log": np.log10(x)}))
        assert [relation.follower for relation in schema.relations] == [1]


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_a_total_changes_nothing(rng, caplog, covariance):
    table, kernel = three_groups(rng), oas.TableKernel(covariance=covariance)
    with caplog.at_level(logging.INFO, "pymc"):
        plain, totalled = fit(table, kernel), fit(table.assign(total=table.sum(axis=1)), kernel)
    assert "total = a + b + c" in caplog.text
    assert purity(oas.partition(totalled), GROUP) > 0.95
    # The start depends on every column, so the two agree in law and not draw by draw.
    assert abs(oas.similarity(plain) - oas.similarity(totalled)).mean() < 0.02
    mu = flat(totalled, "y_mu")[:, 0]
    np.testing.assert_allclose(mu[:, 3], mu[:, :3].sum(axis=1), atol=1e-9)


def test_a_part_that_gives_way_to_its_total_stays_within_its_bound(rng):
    parts = pd.DataFrame(rng.lognormal(1, 1.2, (300, 2)).round().clip(1), columns=["a", "b"])
    schema = schema_of(parts.assign(total=parts.sum(axis=1)))
    assert schema.kept[0].scale.count and schema.kept[0].scale.lower.value == 1
    rows = reconcile(schema, np.array([[1.0, 9, 3]]), np.array([[True, True, False]]))
    assert rows.min() >= 1 and rows[0, :2].sum() == 3


def test_a_near_total_keeps_the_groups(rng):
    table = three_groups(rng)
    assert (
        purity(
            oas.partition(fit(table.assign(x=table.sum(axis=1) + rng.normal(0, 0.02, 300)))), GROUP
        )
        > 0.95
    )


@pytest.mark.slow
def test_results_keep_to_a_relation(rng, tmp_path):
    parts = np.exp(three_groups(rng) / 2).mul(10).round().assign(grade=rng.integers(1, 6, 300))
    whole = parts.assign(
        total=parts.sum(axis=1),
        log_a=np.log(parts["a"]),
        kind=GROUP,
        name=np.array(list("wvu"))[GROUP],
    )
    table = whole.mask(rng.random(whole.shape) < 0.2)
    model = model_of("dp", oas.TableKernel(), table)
    sample(model, 60, 60).to_netcdf(tmp_path / "fit.nc")
    idata = az.from_netcdf(tmp_path / "fit.nc")
    predicted = pd.DataFrame(
        oas.predict(idata, 5, random_seed=1).values.reshape(-1, 8), columns=whole.columns
    )
    tables = [
        oas.impute(idata),
        oas.impute(idata, table[:40]),
        *oas.impute(idata, draws=2, random_seed=1),
    ]
    for found in (
        *tables,
        *oas.impute(idata, table[:40], draws=1, random_seed=1),
        predicted.infer_objects(),
    ):
        np.testing.assert_allclose(found[parts.columns].sum(axis=1), found["total"], 1e-9)
        np.testing.assert_allclose(np.log(found["a"]), found["log_a"], 1e-9)
        assert (found["name"] == np.array(list("wvu"))[found["kind"].astype(int)]).all()
    is_deduced = table["b"].isna() & table.drop(columns="b").notna().all(axis=1)
    np.testing.assert_allclose(tables[0]["b"][is_deduced], whole["b"][is_deduced])
    assert oas.quantile(idata, 0.5, column="total").mean() == pytest.approx(
        whole["total"].median(), rel=0.1
    )
    assert np.isfinite(oas.compute_log_likelihood(idata).log_likelihood["y"]).all()
    assert purity(oas.classify(idata, whole).idxmax("cluster"), GROUP) > 0.8
    assert {"mu[total]", "p[name=u]"} <= set(oas.cluster_summary(idata))
    point = {rv.name: flat(idata, rv.name)[-1] for rv in model.free_RVs}
    assert np.isfinite(model.compile_logp(mode="FAST_COMPILE")(point))
    drawn = pm.draw(model["y"], random_seed=1, mode="FAST_COMPILE")
    assert drawn.shape == whole.shape


def test_two_missing_parts_share_what_the_total_leaves(rng):
    parts = pd.DataFrame(rng.normal(size=(400, 2)) * [1, 3], columns=["a", "b"])
    idata = fit(parts.assign(total=parts.sum(axis=1)), oas.TableKernel(smoothing=0), 100)
    new = pd.DataFrame({"a": np.nan, "b": np.nan, "total": [5.0] * 200})
    assert oas.impute(idata, new[:1]).iloc[0, :2].tolist() == pytest.approx([0.5, 4.5], abs=0.3)
    drawn = pd.concat(oas.impute(idata, new, draws=5, random_seed=1))["a"]
    assert (drawn.mean(), drawn.std()) == pytest.approx((0.5, np.sqrt(0.9)), abs=0.3)


@pytest.mark.parametrize(
    "kernel", [lambda: oas.MvNormalKernel(learn=True), lambda: oas.TableKernel("real")]
)
def test_a_relation_that_is_kept_draws_a_warning(rng, kernel):
    table = three_groups(rng)
    with pytest.warns(UserWarning, match=r"total = a \+ b \+ c.*merge.*Drop"):
        model = model_of("dp", kernel(), table.assign(total=table.sum(axis=1)))
    assert model["y_psi0"].type.shape == (4, 4)


def test_columns_of_one_sort_get_one_scale(rng):
    size = rng.lognormal(1.7, 0.2, 2000)
    table = pd.DataFrame({name: size * rng.lognormal(0, 0.02, 2000) for name in "xyz"})
    table.loc[:3, ["y", "z"]] *= 8  # slips, which make those two skewed
    assert {schema_of(table[[name]]).kept[0].kind for name in "xy"} == {"real", "positive"}
    assert len({column.kind for column in schema_of(table).kept}) == 1


# Bounds and spikes.


def test_draws_stay_within_the_range_of_their_column(rng):
    table = pd.DataFrame(
        {
            "age": rng.integers(0, 90, 300),
            "weight": rng.normal(3, 1.2, 300).clip(0.1) + rng.random(300) / 9,
            "percent": np.minimum(rng.normal(85, 18, 300), 100),
            "share": rng.random(300),
            "rating": rng.integers(1, 8, 300),
        }
    ).mask(rng.random((300, 5)) < 0.25)
    idata = fit(table)
    predicted = pd.DataFrame(
        oas.predict(idata, 20, random_seed=1).values.reshape(-1, 5), columns=table.columns
    )
    for drawn in (drawn_into_gaps(idata, table), predicted):
        assert (drawn.min() >= [0, 0, 0, 0, 1]).all() and (
            drawn.max() <= [np.inf, np.inf, 100, 1, 7]
        ).all()
        assert np.mean(drawn["percent"].dropna() == 100) == pytest.approx(0.2, abs=0.07)
    assert oas.quantile(idata, 0.99, column="percent").values.min() == 100
    beyond = {"age": [-3.0], "weight": -1, "percent": 104, "share": 1.1, "rating": 8}
    assert oas.density(idata, beyond).min() > 0 and oas.classify(
        idata, beyond
    ).sum() == pytest.approx(1)
    assert oas.impute(idata, beyond | {"age": [np.nan]})["rating"].item() == 8


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("as_zero", [False, True])
@pytest.mark.parametrize("stated", [False, True])
def test_a_detection_limit_makes_no_cluster(rng, log, as_zero, stated):
    z = rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 300)
    x = np.exp(z[:, 0]) if log else 10 + 2 * z[:, 0]
    limit = np.quantile(x, 0.3)
    table = pd.DataFrame({"x": np.where(x < limit, 0 if as_zero else limit, x), "y": z[:, 1]})
    idata = fit(table, oas.TableKernel(bounds={"x": (limit, None)} if stated else None), 100)
    assert np.bincount(oas.partition(idata)).max() >= 295  # 90 rows lie at the limit
    assert oas.cdf(idata, {"x": [limit]}).mean() == pytest.approx(0.3, abs=0.05)
    assert oas.predict(idata, 20, random_seed=1).sel(y_column="x").min() == (
        limit if stated else table["x"].min()
    )


def test_a_stated_bound_is_firm(rng):
    table = pd.DataFrame({"x": rng.normal(size=99).clip(None, 1), "y": rng.normal(size=99)})
    idata = fit(table, oas.TableKernel(bounds={"x": (None, 1)}), 10)
    assert oas.density(idata, {"x": [1.5]}).max() == 0 and oas.cdf(
        idata, {"x": [1]}
    ).min() == pytest.approx(1)
    with pytest.raises(ValueError, match=r"`new` has 1.5.*'x'.*bound of 1"):
        oas.classify(idata, {"x": [1.5]})
    with pytest.raises(ValueError, match=r"`observed` has.*'x'.*bound of 0.*`bounds`"):
        schema_of(table, bounds={"x": (0, None)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (0, 1)}, "`bounds` must map"),
        ({"bounds": {"z": (0, 1)}}, r"`bounds` names \['z'\]"),
        ({"bounds": {"a": (9, -9)}}, "`bounds` has.*in that order"),
        ({"bounds": {"a": 0}}, "`bounds` has 0"),
        ({"bounds": {"a": ("low", None)}}, "`bounds` has"),
        ({"bounds": {"kind": (0, 1)}}, "'kind' must be numeric.*`bounds`"),
        ({"smoothing": -0.1}, "`smoothing` must lie"),
        ({"smoothing": "much"}, "`smoothing` must be a number"),
        ({"kinds": {"kind": "ordinal"}}, "no order.*ordered=True"),
    ],
)
def test_bad_arguments(rng, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        schema_of(three_groups(rng).assign(kind=list("uvw") * 100), **options)


def test_spikes_keep_their_probability(rng):
    hours = np.where(rng.random(400) < 0.3, 40, rng.normal(38, 8, 400).round())
    spent = rng.lognormal(3, 0.7, 400) * (rng.random(400) < 0.6)
    table = pd.DataFrame({"hours": hours, "spent": spent}).mask(rng.random((400, 2)) < 0.1)
    idata = fit(table)
    assert idata.posterior["y_level"].values.tolist() == [
        "hours=other",
        "hours=40",
        "spent=other",
        "spent=0",
    ]
    predicted, mean = oas.predict(idata, 200, random_seed=1), ["chain", "draw"]
    for name, spike in (("hours", 40), ("spent", 0)):
        chance, drawn = (
            oas.density(idata, {name: [spike]}).mean().item(),
            predicted.sel(y_column=name),
        )
        assert chance == pytest.approx(np.mean(table[name].dropna() == spike), abs=0.02)
        assert np.mean(drawn == spike) == pytest.approx(
            chance, abs=4.5 * np.sqrt(0.25 / drawn.size)
        )
        assert oas.impute(idata)[name][table[name].isna()].mean() == pytest.approx(
            table[name].mean(), rel=0.1
        )
        assert oas.cluster_summary(idata, partition=np.zeros(400))[
            f"mu[{name}]"
        ].item() == pytest.approx(table[name].mean(), rel=0.1)
    grid = np.linspace(30, 50, 4000)
    smooth = integrate.trapezoid(oas.density(idata, {"hours": grid}).mean(mean), grid)
    between = np.diff(oas.cdf(idata, {"hours": [30, 50]}).mean(mean)).item()
    assert smooth + oas.density(idata, {"hours": [40]}).mean() == pytest.approx(between, abs=1e-3)
    assert (oas.quantile(idata, 0.6, column="hours") == 40).all() and (
        oas.quantile(idata, 0.1, column="spent") == 0
    ).all()
    upper = oas.quantile(idata, 0.8, column="spent").values[0, :1]
    assert oas.cdf(idata, {"spent": upper})[0, 0, 0] == pytest.approx(0.8)
    assert all(
        getattr(oas, name)(idata).has_data() for name in oas.__all__ if name.startswith("plot_")
    )
    assert oas.plot_density(idata, columns="hours").has_data()
    plt.close("all")


def test_heaped_ratings(rng):
    group = np.arange(300) % 2
    ratings = np.clip(np.round(4 + 5 * group[:, None] + rng.normal(0, 2.5, (300, 6))), 1, 12)
    ratings = np.where(
        rng.random((300, 6)) < 0.5, np.array([1, 6, 12])[np.digitize(ratings, [3.5, 9.5])], ratings
    )
    assert purity(oas.partition(fit(ratings), n_clusters=2), group) > 0.95


def test_a_code_for_missing_is_named_and_never_imputed(rng):
    table = pd.DataFrame({"x": rng.normal(48, 10, 300).round(), "y": rng.normal(size=300)})
    table = table.assign(x=table["x"].mask(rng.random(300) < 0.06, -999)).mask(
        rng.random((300, 2)) < 0.2
    )
    with pytest.warns(UserWarning, match="'x' has -999.*missing.*na_values"):
        idata = fit(table)
    filled = oas.impute(idata)["x"]
    assert filled[table["x"].isna()].mean() == pytest.approx(48, abs=3)
    assert (filled == -999).sum() == (table["x"] == -999).sum()
    assert drawn_into_gaps(idata, table)["x"].min() >= 0  # a draw may reach the guessed bound


def test_a_named_column_gets_no_guess(rng):
    table = pd.DataFrame(
        {"x": rng.random(200) * (rng.random(200) < 0.5), "y": rng.integers(1, 8, 200)}
    )
    assert all(column.jumps for column in schema_of(table).kept)
    assert not any(column.jumps for column in schema_of(table, kinds="real").kept)


# Ordinal columns.


def test_an_ordinal_column(rng, caplog):
    x = rng.normal(size=300)
    grades = pd.cut(
        x + rng.normal(0, 0.3, 300), [-9, -0.5, 0.5, 9], labels=["poor", "fair", "good"]
    )
    table = pd.DataFrame({"x": x, "grade": grades, "passed": x > 0}).mask(
        np.arange(300)[:, None] < [0, 40, 0]
    )
    with caplog.at_level(logging.INFO, "pymc"):
        plain = fit(table, draws=5)
    assert "['grade'] have an order" in caplog.text
    with pytest.raises(ValueError, match=r'ignores their order.*"ordinal"'):
        oas.cdf(plain, {"grade": ["fair"]})

    idata = fit(table, oas.TableKernel({"grade": "ordinal", "passed": "ordinal"}), 100)
    assert (
        oas.partition(idata).max() == 0
        and np.mean(oas.impute(idata)["grade"][:40] == grades[:40]) > 0.7
    )
    at = {"grade": ["poor", "fair", "good"], "x": 0.4}
    np.testing.assert_allclose(
        oas.density(idata, at, given="x").cumsum("point"), oas.cdf(idata, at, given="x"), atol=1e-6
    )
    assert (
        oas.quantile(idata, 0.5, column="grade", given={"x": [-2, 0, 2]})[0, -1].values.tolist()
        == at["grade"]
    )
    assert set(oas.predict(idata, 9, random_seed=1).sel(y_column="grade").values.ravel()) == set(
        at["grade"]
    )
    assert oas.cluster_summary(idata)["mu[grade]"].item() == pytest.approx(1, abs=0.15)
    assert (
        oas.plot_density(idata, columns="x", given="grade").has_data()
        and oas.plot_profiles(idata).has_data()
    )
    plt.close("all")


# Repeats, and smoothing.


def test_repeats_draw_a_warning(rng):
    person = np.repeat(np.arange(60), 5)
    visits = pd.DataFrame(
        {"height": rng.normal(170, 8, 60)[person], "weight": rng.normal(70, 10, 60)[person]}
    )
    visits = visits.assign(pressure=120 + 30 * (person % 2) + rng.normal(0, 5, 300)).round(1)
    with pytest.warns(UserWarning, match=r"\['height', 'weight'\].*`units=`"):
        schema_of(visits)
    with pytest.warns(UserWarning, match=r"\['height'\]"):
        schema_of(visits.assign(weight=[f"P{i}" for i in person]))
    with pytest.warns(UserWarning, match=r"\['a', 'b', 'c'\].*drop_duplicates"):
        model_of("dp", oas.MvNormalKernel(learn=True), pd.concat([three_groups(rng)[:100]] * 3))
    with pytest.warns(UserWarning, match="repeat"):
        idata = fit(visits, oas.TableKernel(smoothing=0), 100)
    with pytest.warns(UserWarning, match=r"collapsed onto tied values of \['height', 'weight'\]"):
        oas.partition(idata)


@pytest.mark.filterwarnings("error")
def test_ordinary_tables_draw_none():
    for table in (oas.datasets.penguins(), oas.datasets.faithful(), oas.datasets.galaxy()):
        assert not schema_of(table).relations
        oas.partition(fit(table, draws=50))


@pytest.mark.parametrize("smoothing", [0.3, 1])
def test_smoothing_is_the_least_spread_that_the_base_expects(rng, smoothing):
    table = three_groups(rng)
    idata = fit(table, oas.TableKernel(smoothing=smoothing), 50)
    pivots = np.diagonal(
        np.linalg.cholesky(flat(idata, "y_psi0") / flat(idata, "y_nu0")[:, None, None]), 0, 1, 2
    )
    assert (pivots / table.std(ddof=0).values).min() >= smoothing * 0.999


@pytest.mark.parametrize("columns", [1, 2, 6])
def test_tight_clusters_do_not_suffer(rng, columns):
    centres, group = (
        rng.permutation(np.arange(8.0 * columns)).reshape(8, columns),
        np.arange(240) % 8,
    )
    rows, new = (centres[group] + rng.normal(0, 0.01, (240, columns)) for _ in range(2))
    default, none = (fit(rows, oas.TableKernel(smoothing=x), 100) for x in (None, 0))
    assert purity(oas.partition(default), group) == 1
    scores = [
        np.log(oas.density(idata, new).mean(["chain", "draw"])).mean() for idata in (default, none)
    ]
    assert scores[0] > scores[1] - 0.05
