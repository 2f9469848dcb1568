"""The codebook: seeing how a table is read, editing that, and saving it."""

import io
import warnings

import arviz as az
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr
from harness import codebook_of, model_of, sample

import pymc_oas as oas
from pymc_oas.model.declaration import declarations_in

pytestmark = pytest.mark.filterwarnings("ignore:The column .* far from the rest")


def survey():
    rng, n = np.random.default_rng(0), 300
    shop = rng.integers(12, size=n)
    table = pd.DataFrame(
        {
            "name": [f"person {i}" for i in range(n)],
            "hours": np.where(rng.random(n) < 0.4, 40, rng.normal(38, 9, n).round()),
            "age": np.where(rng.random(n) < 0.05, -999, rng.normal(45, 11, n).round()),
            "lead": np.exp(rng.normal(size=n)) * 1.0,
            "wage ($)": rng.normal(50, 5, n),
            "tips": rng.gamma(4, 2, n),
            "region": rng.integers(1, 8, n),
            "shop": [f"shop {x}" for x in shop],
            "city": np.array(list("xyz"))[shop % 3],
        }
    )
    table["lead"] = table["lead"].where(table["lead"] > 0.6, 0)
    table["pay"] = table["wage ($)"] + table["tips"]
    table["rate"] = table["tips"] / table["wage ($)"]
    table = table.join(pd.get_dummies(rng.choice(list("pqr"), n), dtype=float))
    return table.mask(rng.random(table.shape) < 0.05)


TABLE = survey()
BOOK = oas.codebook(TABLE)


def through_csv(book):
    return pd.read_csv(io.StringIO(book.to_csv()), index_col=0)


def edited(*cells, book=BOOK):
    book = book.astype(object)
    for name, field, value in cells:
        book.at[name, field] = value
    return book


def declare(book, table=TABLE, **options):
    return model_of("dp", oas.TableKernel(codebook=book, **options), table)


def columns_of(model):
    return {x.name: x for x in declarations_in(model)[0].kernel.schema.columns}


def test_what_it_shows():
    assert BOOK.index.tolist() == TABLE.columns.tolist()
    assert BOOK.columns.tolist() == [
        "kind",
        "resolution",
        "lower",
        "upper",
        "spikes",
        "follows",
        "why",
    ]
    assert BOOK["kind"][["name", "hours", "lead", "shop"]].tolist() == [
        "ignore",
        "real",
        "positive",
        "category",
    ]
    assert BOOK["spikes"].dropna().to_dict() == {"hours": "40", "age": "-999 (missing)"}
    assert 0.6 <= BOOK["lower"]["lead"] < TABLE["lead"][TABLE["lead"] > 0].min()
    assert BOOK["follows"].dropna().to_dict() == {
        "city": "shop",
        "pay": "`wage ($)` + tips",
        "rate": "tips / `wage ($)`",
        **dict.fromkeys("pqr", "one_of(p, q, r)"),
    }
    assert BOOK["why"].str.fullmatch(r"[A-Z0-9].*\.").all()
    assert BOOK.index[BOOK["why"].str.contains("close call.*codes")].tolist() == ["region"]
    pd.testing.assert_frame_equal(through_csv(BOOK), BOOK, check_dtype=False)


def test_it_warns_of_nothing_that_it_shows():
    with warnings.catch_warnings(action="error"):
        oas.codebook(TABLE)
        declare(BOOK)
        assert (oas.codebook(TABLE[["name"]])["kind"] == "ignore").all()


@pytest.mark.filterwarnings("ignore:These columns")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"effects": True},
        {
            "kinds": {"region": "category"},
            "resolution": {"tips": 0.5},
            "bounds": {"lead": (0.6, 99)},
        },
    ],
    ids=["plain", "effects", "arguments"],
)
def test_an_unedited_one_gives_the_same_draws(options, tmp_path):
    kernel = oas.TableKernel(**options)
    book = oas.codebook(TABLE, kernel)
    guessed = sample(model_of("dp", kernel, TABLE), 10, 10)
    saved = through_csv(book).iloc[::-1].assign(notes="of the user's own")
    read = sample(declare(saved, effects="effects" in options), 10, 10)
    for name, draws in guessed.posterior.items():
        xr.testing.assert_equal(read.posterior[name], draws)
    read.to_netcdf(tmp_path / "fit.nc")
    for idata in (guessed, az.from_netcdf(tmp_path / "fit.nc")):
        pd.testing.assert_frame_equal(oas.codebook(idata), book)


def test_each_guess_can_be_overruled_by_itself():
    book = edited(
        ("hours", "spikes", None),
        ("region", "kind", "category"),
        ("tips", "upper", 80),
        ("rate", "follows", ""),
        ("age", "spikes", [-999, 45]),
        ("shop", "kind", "ignore"),
        ("city", "follows", np.nan),
    )
    model = declare(book)
    columns = columns_of(model)
    assert not columns["hours"].spikes and columns["hours"].resolution == 1
    assert columns["region"].levels == tuple(range(1, 8))
    assert columns["tips"].scale.upper.value == 80
    assert (columns["age"].spikes, columns["age"].codes) == ((-999, 45), ())
    assert "rate" in model.coords["y_free_numeric"] and "pay" not in model.coords["y_free_numeric"]
    assert "city" in model.coords["y_free_categorical"]


def test_it_guesses_nothing():
    plain = BOOK.assign(resolution=None, lower=None, upper=None, spikes=None, follows=None)
    with pytest.warns(UserWarning, match=r"= .*merge all clusters"):
        model = declare(plain.assign(kind=BOOK["kind"].replace({"positive": "real"})))
    assert not any(x.jumps or x.resolution for x in columns_of(model).values())
    assert not declarations_in(model)[0].kernel.schema.followers


def test_the_kernel_keeps_its_own_copy():
    book = BOOK.copy()
    kernel = oas.TableKernel(codebook=book)
    book["kind"] = "ignore"
    pd.testing.assert_frame_equal(oas.codebook(TABLE, kernel), BOOK)


@pytest.mark.parametrize(
    "text",
    [
        "(a + 2 * b) / 4",
        "0.25*a + b/2",
        "b / 2 - -a / 4 + 0",
        "`a` * 0.25 + 0.5 * `b`",
    ],
)
def test_ways_to_write_a_sum(text):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=["a", "b"])
    book = codebook_of(a="real", b="real", x={"kind": "real", "follows": text})
    model = declare(book, table.assign(x=table["a"] / 4 + table["b"] / 2))
    assert declarations_in(model)[0].kernel.schema.relations[0].error < 1e-15


@pytest.mark.parametrize(
    "text", ["3 * a / b ** 2", "3 * a * b^-2", "exp(log(a) - 2*log(b) + log(3))"]
)
def test_ways_to_write_a_product(text):
    table = pd.DataFrame(np.random.default_rng(0).lognormal(size=(30, 2)), columns=["a", "b"])
    book = codebook_of(a="positive", b="positive", x={"kind": "positive", "follows": text})
    model = declare(book, table.assign(x=3 * table["a"] / table["b"] ** 2))
    assert declarations_in(model)[0].kernel.schema.relations[0].error < 1e-14


def test_its_text_is_never_run(tmp_path):
    target = tmp_path / "touched"
    with pytest.raises(ValueError, match="no formula"):
        declare(edited(("pay", "follows", f"open({str(target)!r}, 'w').write('x')")))
    assert not target.exists()


@pytest.mark.parametrize(
    "names",
    [[0, 1, 2], ["01", "02", "03"], ["a b", "if", "x`y"], [("a", 1), ("a", 2), ("b", 1)]],
    ids=str,
)
def test_any_names_survive_a_file(names):
    rows = np.random.default_rng(0).normal(size=(40, 2))
    table = pd.DataFrame(
        np.column_stack([rows, rows.sum(axis=1)]), columns=pd.Index(names, tupleize_cols=False)
    )
    book = oas.codebook(table)
    assert book["follows"].notna().tolist() == [False, False, True]
    pd.testing.assert_frame_equal(
        oas.codebook(table, oas.TableKernel(codebook=through_csv(book))), book
    )


def test_dates_and_other_libraries():
    days = pd.Timestamp("2021-01-01") + pd.to_timedelta(np.arange(60) * 7 % 60, "D")
    table = pd.DataFrame({"day": days, "x": np.random.default_rng(0).normal(size=60)})
    kernel = oas.TableKernel({"day": "real"}, bounds={"day": ("2020-12-01", None)})
    book = oas.codebook(pl.from_pandas(table), kernel)
    assert book["lower"]["day"].startswith("2020-12-01")
    pd.testing.assert_frame_equal(
        oas.codebook(table, oas.TableKernel(codebook=through_csv(book))), book
    )
    assert oas.codebook(table[["x"]], oas.NormalKernel(resolution=0.1))["resolution"].item() == 0.1


FAULTS = {
    ("hours", "kind", "reel"): "Is it 'real'",
    ("shop", "kind", "real"): "does not fit.*real numbers",
    ("tips", "kind", "count"): "fractional",
    ("name", "kind", "category"): "limit is 200",
    ("city", "kind", "ordinal"): "no order",
    ("tips", "resolution", "0,1"): "decimal comma",
    ("pay", "follows", "`wage ($)` + tips + 1"): "off by 1 in most rows",
    ("pay", "follows", "`wage ($)` + tip"): "Is it 'tips'",
    ("pay", "follows", "name"): "kind of 'name' is .ignore",
    ("region", "spikes", "7 (missing"): "no list of numbers",
    ("tips", "resolution", -1): "no width",
    ("tips", "lower", "low"): "no value",
    ("tips", "lower", 5): "beyond its bound of 5.*Clip",
    ("region", "lower", 9): "not below `upper`",
    ("shop", "upper", 3): "holds no numbers",
    ("hours", "spikes", "forty"): "no list of numbers",
    ("hours", "spikes", "40.5"): "no row has",
    ("pay", "follows", "wage + tips"): "'wage' is no column.*backticks",
    ("pay", "follows", "tips +"): "no formula",
    ("pay", "follows", "tips / 0"): "no formula",
    ("pay", "follows", "(" * 500): "no formula",
    ("pay", "follows", "2 * tips"): "does not hold, as in row",
    ("pay", "follows", "pay + tips"): "the column itself",
    ("pay", "follows", "shop + tips"): "'shop' has labels",
    ("age", "follows", "hours"): "codes for a missing",
    ("shop", "follows", "city"): "follow each other",
    ("p", "follows", "city"): "differ in this column",
    ("p", "follows", "one_of(p, q)"): "that of 'q' differs",
    ("p", "follows", "one_of(q, r)"): "the column itself",
}


@pytest.mark.parametrize("cell", FAULTS, ids=lambda cell: "-".join(map(str, cell))[:40])
def test_a_cell_at_fault_is_named(cell):
    name = "(shop|city)" if cell[:2] == ("shop", "follows") else cell[0]
    with pytest.raises(ValueError, match=rf"codebook.loc\['{name}', '{cell[1]}'\].*{FAULTS[cell]}"):
        declare(edited(cell))


def test_one_error_lists_every_fault():
    cells = [("hours", "kind", "reel"), ("lead", "resolution", "fine"), ("tips", "lower", 5)]
    cells += [("tips", "upper", 6), ("pay", "follows", "tips")]
    book = edited(*cells).rename({"age": "years"})
    with pytest.raises(ValueError, match="7 things in `codebook`") as caught:
        declare(book)
    assert all(f"[{name!r}, {field!r}]" in str(caught.value) for name, field, _ in cells)
    assert "a row 'years'" in str(caught.value) and "no row for the column 'age'" in str(
        caught.value
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: oas.TableKernel(codebook="book.csv"), "must be a DataFrame.*read_csv"),
        (lambda: oas.TableKernel(codebook=BOOK.drop(columns="upper")), "each of the columns"),
        (lambda: oas.TableKernel({"age": "real"}, codebook=BOOK), "all that `kinds` could"),
        (lambda: oas.TableKernel(codebook=BOOK.assign(uper=9)), "'uper'.*meant 'upper'"),
        (lambda: oas.TableKernel(BOOK), "as `codebook=`"),
        (lambda: declare(edited(("age", "kind", "ordinal"))), "'spikes'.*only a numeric kind"),
        (lambda: declare(BOOK.reset_index()), "index_col=0"),
        (lambda: declare(BOOK.assign(kind="ignore", why="")), '`codebook` says "ignore" for every'),
        (lambda: declare(pd.concat([BOOK, BOOK[1:2]])), "several rows for 'hours'"),
        (lambda: oas.codebook(TABLE, oas.TableKernel), "`kernel` must be a kernel"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_data_variable_takes_only_numbers():
    rows = np.random.default_rng(0).integers(3, size=(30, 2))
    book = oas.codebook(rows)
    with pm.Model(), pytest.raises(ValueError, match=r"\[0, 'kind'\].*pm.Data"):
        oas.Mixture("y", kernel=oas.TableKernel(codebook=book), observed=pm.Data("rows", rows))
