"""Tables that were once misread, or given back wrong."""

import decimal
import enum
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pymc as pm
import pytest
from harness import flat, model_of, sample
from matplotlib import pyplot as plt
from matplotlib.text import Text

import pymc_oas as oas

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {"a": RNG.normal(5, 1, 60), "b": RNG.normal(100.5, 0.05, 60), "c": ["u", "v"] * 30}
)
HOLED = TABLE.mask(np.arange(60)[:, None] == [3, 4, 5])


def fit(table, kernel=None, draws=40):
    return sample(model_of("dp", kernel or oas.TableKernel(), table), draws, draws)


@pytest.fixture(scope="module")
def idata():
    return fit(TABLE)


def test_a_lazy_query_runs_once():
    runs = []
    shuffle = lambda x: (runs.append(1), x.sample(fraction=1, shuffle=True, seed=len(runs)))[1]  # noqa: E731
    found = fit(pl.from_pandas(HOLED).lazy().map_batches(shuffle), draws=5)
    filled, rows = oas.impute(found), found.observed_data["y"].values
    assert len(runs) == 1
    np.testing.assert_array_equal(np.where(np.isnan(rows[:, 0]), np.nan, filled["a"]), rows[:, 0])


@pytest.mark.parametrize("as_data", [False, True])
def test_the_reading_of_the_trace_wins_over_that_of_the_model(as_data):
    def declare(values, kinds=None):
        with pm.Model() as model:
            observed = pm.Data("rows", values) if as_data else values
            oas.Mixture("y", kernel=oas.TableKernel(kinds), observed=observed)
        return model

    y = np.random.default_rng(0).lognormal(5, 1, 200)
    found = sample(declare(y), 50, 50)
    expected = oas.quantile(found, 0.5)
    assert expected.mean() == pytest.approx(np.median(y), rel=0.2)
    for other in (declare(np.linspace(0, 1, 200)), declare(y, "real")):
        np.testing.assert_array_equal(oas.quantile(found, 0.5, model=other), expected)
        with pytest.raises(ValueError, match=r"otherwise than the trace.*oas.predict"):
            pm.sample_posterior_predictive(found, other, progressbar=False)


def test_new_values_that_the_guesses_do_not_fit():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        oas.Mixture("y", observed=pm.Data("rows", rng.normal(0, 3, 99).round()))
    pm.set_data({"rows": rng.normal(50, 3, 99).round()}, model=model)
    assert oas.quantile(sample(model, 20, 20), 0.5).mean() == pytest.approx(50, abs=2)
    pm.set_data({"rows": 0.3 * (np.arange(99) % 2) + rng.normal(0, 0.01, 99)}, model=model)
    with pytest.raises(ValueError, match=r"nearest 1.*set_data.*not rounded so.*`resolution`"):
        sample(model)
    pm.set_data({"rows": 10 * rng.normal(0, 3, 99).round()}, model=model)
    with pytest.warns(UserWarning, match="would be read as real, to the nearest 10"):
        sample(model, 2, 0)


def test_means_on_the_log_scale_follow_new_values():
    y = np.random.default_rng(0).lognormal(0, 1, 99)
    with pm.Model() as model:
        oas.Mixture("y", observed=pm.Data("rows", y))
    pm.set_data({"rows": 1000 * y}, model=model)
    table = oas.cluster_summary(sample(model, 50, 50), partition=np.zeros(99))
    assert table["mu[0]"].item() == pytest.approx(1000 * y.mean(), rel=0.2)


def test_covariates_go_by_row_label():
    table = TABLE.rename(index="row {}".format)
    X, backward = table[["b"]].assign(one=1), table[["b"]].assign(one=1)[::-1]
    first, second = (fit(table["a"], oas.RegressionKernel(x), 5) for x in (X, backward))
    np.testing.assert_array_equal(flat(first, "y_beta"), flat(second, "y_beta"))
    np.testing.assert_array_equal(
        *(oas.density(first, table["a"], covariates=x) for x in (X, backward))
    )
    with pytest.warns(UserWarning, match="`exposure` has the row labels.*by position"):
        model_of("dp", oas.PoissonKernel(exposure=TABLE["b"]), TABLE["a"].round()[::-1])


@pytest.mark.parametrize("in_data", [["exposure"], ["counts"], ["exposure", "counts"]])
def test_exposures_in_another_order_are_refused_beside_pm_data(in_data):
    counts = TABLE[["a", "b"]].round().astype(int)

    def declare(order):
        tables = {"exposure": TABLE[order], "counts": counts}
        with pm.Model() as model:
            tables |= {name: pm.Data(name, tables[name]) for name in in_data}
            kernel = oas.PoissonKernel(exposure=tables["exposure"])
            oas.Mixture("y", kernel=kernel, observed=tables["counts"])
        return model

    assert "y" in declare(["a", "b"]).named_vars
    with pytest.raises(ValueError, match=r"`exposure` has the columns \['b', 'a'\].*same order"):
        declare(["b", "a"])


@pytest.mark.parametrize(
    "names", [[0, 1, 2], [2, 0, 1], [1, 2, "c"], [2020, 2021, 2022], [("x", 1), ("x", 2), ("z", 1)]]
)
def test_a_name_wins_over_a_position(names):
    (a, b, c), table = names, TABLE.set_axis(pd.Index(names), axis=1)
    found, new = fit(table), HOLED.set_axis(pd.Index(names), axis=1)[4:5]
    for order in ([1, 0, 2], [1, 2, 0], [1]):
        assert oas.impute(found, new.iloc[:, order])[b].item() == pytest.approx(100.5, abs=0.1)
    assert oas.quantile(found, 0.5, column=a).mean() == pytest.approx(5, abs=0.5)
    assert oas.quantile(found, 0.5, column=b, given={a: [5]}).mean() == pytest.approx(
        100.5, abs=0.1
    )
    assert oas.cdf(found, {a: 5, c: "u"}, given=c).mean() == pytest.approx(0.5, abs=0.2)
    assert len(oas.plot_density(found, columns=b, given=c).get_legend().get_texts()) == 2
    assert str(b) in oas.plot_clusters(found, columns=[a, b]).get_ylabel()
    plt.close("all")


def test_columns_go_by_the_coords_of_the_model():
    with pm.Model(coords={"what": ["a", "b"]}) as model:
        oas.Mixture("y", observed=TABLE[["a", "b"]].to_numpy(), dims=("row", "what"))
    found = sample(model, 5, 5)
    np.testing.assert_array_equal(
        oas.density(found, TABLE[["b", "a"]]), oas.density(found, TABLE[["a", "b"]].values)
    )


@pytest.mark.parametrize("dtype", ["masked", "UInt8", "UInt32"])
def test_draws_stay_within_the_dtype(dtype):
    values = np.ma.masked_less(np.random.default_rng(0).integers(110, 256, 99).astype("u1"), 140)
    data = values if dtype == "masked" else pd.Series(values.tolist(), dtype=dtype)
    drawn = oas.impute(fit(data, oas.NormalKernel(250, 1e3, 50, 5e4)), draws=20, random_seed=1)
    assert drawn[0].dtype == data.dtype and np.min(drawn) > 80
    assert np.max(drawn) > 255 if dtype == "UInt32" else np.max(drawn) == 255


READERS = {
    "polars": lambda text: pl.read_csv(io.StringIO(text)),
    "arrow": lambda text: pyarrow.csv.read_csv(io.BytesIO(text.encode())),
    "nullable": lambda text: pd.read_csv(io.StringIO(text), dtype_backend="numpy_nullable"),
    "pyarrow": lambda text: pd.read_csv(io.StringIO(text), dtype_backend="pyarrow"),
    "numpy": lambda text: pd.read_csv(io.StringIO(text)),
}


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("rows", ["5.1,,v", "5.1,,", "5.1,,v\n5.2,100,u"])
def test_a_type_that_a_reader_guessed_gives_way(idata, reader, rows):
    new = READERS[reader](f"a,b,c\n{rows}\n")
    filled = oas.impute(idata, new)
    assert type(filled) is type(new)
    filled = filled if isinstance(filled, pd.DataFrame) else filled.to_pandas()
    assert filled["b"].dtype.kind == "f" and filled["b"][0] == pytest.approx(100.5, abs=0.1)
    assert filled["c"][0] in ("u", "v")


def test_nan_is_a_gap_beside_null():
    a, b = HOLED["a"].to_numpy(), HOLED["b"].to_numpy()
    table = HOLED.assign(
        a=pd.arrays.ArrowExtensionArray(pa.array(a)),
        b=pd.arrays.FloatingArray(b.copy(), np.zeros(60, bool)),
    )
    filled = oas.impute(fit(table, draws=5))
    assert np.isfinite(filled[["a", "b"]].to_numpy(float)).all() and filled.dtypes.equals(
        table.dtypes
    )


@pytest.mark.parametrize(
    "twins",
    [("caf\u00e9", "cafe\u0301"), ("A1", "\uff21\uff11"), ("yes", "yes."), ("no", "n\u200bo")],
)
def test_labels_that_look_alike(twins):
    with pytest.warns(UserWarning, match="differ only in"):
        model_of("dp", oas.TableKernel(), TABLE.assign(c=list(twins) * 30))


@pytest.mark.filterwarnings("error")
def test_names_and_labels_stay_text_in_plots():
    labels = ["$", "$$", "$20k to $50k"]
    table = TABLE.assign(_grp=labels * 20).rename(columns={"a": "cost_$_per_$"})
    found = fit(table, draws=10)
    line = fit(TABLE["b"], oas.RegressionKernel(table[["cost_$_per_$"]]), 5)
    plots = [
        oas.plot_profiles(found, partition=np.arange(60) % 3),
        oas.plot_density(found),
        oas.plot_density(found, columns=["_grp", "c"]),
        oas.plot_components(found, columns="_grp"),
        oas.plot_clusters(found, columns=["cost_$_per_$", "_grp", "b"])[0, 0],
        oas.plot_clusters(line),
        by_group := oas.plot_density(found, given="_grp"),
    ]
    for ax in plots:
        ax.figure.canvas.draw()
        shown = [x for x in ax.figure.findobj(Text) if "$" in x.get_text() and x.get_visible()]
        assert shown and not any(x.get_parse_math() for x in shown)
    assert [x.get_text() for x in by_group.get_legend().get_texts()] == [
        f"_grp = {x}" for x in labels
    ]
    plt.close("all")


@pytest.mark.parametrize("convert", [lambda x: x, pl.from_pandas, pa.Table.from_pandas])
def test_decimals_are_numbers(convert):
    prices = HOLED["a"].map(lambda x: None if x != x else decimal.Decimal(f"{x:.2f}"))
    filled = oas.impute(fit(convert(HOLED.assign(a=prices))))
    value = (filled if isinstance(filled, pd.DataFrame) else filled.to_pandas())["a"][3]
    assert value.as_tuple().exponent == -2 and 4 < value < 6


def test_other_forms_of_new_rows(idata):
    expected = oas.impute(idata, HOLED[4:5])["b"].item()
    row = HOLED.iloc[4]
    assert oas.impute(idata, row.to_dict())["b"].item() == expected
    assert oas.impute(idata, row)["b"] == oas.impute(idata, row.tolist())[1] == expected
    assert oas.impute(idata, HOLED[4:5].to_xarray())["b"].item() == expected
    batch = pa.RecordBatch.from_pandas(HOLED[4:5])
    assert isinstance(filled := oas.impute(idata, batch), pa.RecordBatch)
    assert filled["b"][0].as_py() == expected
    assert oas.impute(idata, HOLED[4:5].astype({"b": "Sparse[float]"}))["b"].item() == expected


def test_labels_of_any_type_keep_it_beside_the_model():
    Colour = enum.Enum("Colour", "red blue")
    table = HOLED.assign(c=HOLED["c"].map({"u": Colour.red, "v": Colour.blue}))
    model = model_of("dp", oas.TableKernel(), table)
    found = sample(model, 5, 5)
    assert set(oas.impute(found, model=model)["c"]) == set(Colour)
    assert set(oas.impute(found)["c"]) == {"Colour.red", "Colour.blue"}
    np.testing.assert_array_equal(oas.density(found, table), oas.density(found, table, model=model))


@pytest.mark.parametrize("kernel", [lambda: oas.TableKernel("count"), oas.PoissonKernel])
def test_imputed_counts_can_be_classified(kernel):
    table = pd.DataFrame(np.random.default_rng(0).poisson(3, (40, 2))).mask(np.eye(40, 2) > 0)
    filled = oas.impute(found := fit(table, kernel(), 10))
    assert filled.iloc[0, 0] % 1
    np.testing.assert_array_equal(oas.classify(found, filled), oas.classify(found, filled.round()))


@pytest.mark.parametrize("kernel", [oas.TableKernel, oas.MvNormalKernel])
def test_rows_that_end_in_a_comma(kernel):
    table = pd.read_csv(io.StringIO("a,b,c\n1.5,2.2,3.1,\n2.5,1.2,7.1,\n0.5,0.1,4.4,\n"))
    with pytest.raises(ValueError, match=r"\['c'\].*end in a comma.*index_col=False"):
        model_of("dp", kernel(), table)


def test_messages_name_the_cause():
    found = fit(TABLE, oas.TableKernel({"b": "positive", "a": "positive"}), 5)
    with pytest.raises(ValueError, match=r"`given` has 0 .*'b'.*no zeros"):
        oas.quantile(found, 0.5, given={"b": [0.0]})
    with pytest.raises(ValueError, match=r"`at` has -1 .*'b'.*never negative"):
        oas.density(found, {"a": 5, "b": -1}, given="b")
    with pytest.raises(ValueError, match=r"numbers as text, such as '\d+\.\d-'.*minus sign"):
        model_of(
            "dp",
            oas.TableKernel(),
            TABLE.assign(a=[f"{x:.1f}" + "-" * (x > 4) for x in TABLE["a"]]),
        )
