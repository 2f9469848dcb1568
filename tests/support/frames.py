"""Seeded tables with awkward names, dtypes, indexes and gaps."""

import datetime as dt
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
from dateutil import tz

N = 24
# pandas 2 cannot use the zone files of a recent dateutil.
ZONE = str if pd.__version__.startswith("2.") else tz.gettz
TEXT_NAMES = ["a", "", " b ", "cost_$_per_$", "_grp", "0", "1", "é", "x=y", "index", "$", "y"]
OTHER_NAMES = [0, 1, 2, 2020, 2021, -1, 2.5, ("a", 1), ("b", "c"), pd.Timestamp("2020-01-01")]
WORDS = np.array(["$", "$$", "_low", "Straße", "", "a b"], object)


def _decimals(rng):
    return [decimal.Decimal(int(x)).scaleb(-2) for x in rng.integers(8000, 10_000, N)]


def _choice(rng, labels):
    return [labels[i] for i in np.arange(N)[rng.permutation(N)] % len(labels)]


# Values, their kind, and their dtypes in pandas, Polars and Arrow.
COLUMNS = [
    (
        lambda rng: rng.normal(size=N).tolist(),
        "real",
        ["float64", "float32", "Float64", "Float32", "double[pyarrow]", object, "Sparse[float]"],
        [pl.Float64, pl.Float32],
        [pa.float64(), pa.float32()],
    ),
    (
        lambda rng: rng.integers(140, 256, N).tolist(),
        "real",
        ["UInt8", "Int16", "UInt32", "Int64", "uint8[pyarrow]", "float64", object],
        [pl.UInt8, pl.Int16, pl.UInt64],
        [pa.uint8(), pa.int32()],
    ),
    (
        lambda rng: (2**62 + rng.integers(2**40, size=N)).tolist(),
        "real",
        ["Int64"],
        [pl.Int64],
        [pa.int64()],
    ),
    (
        lambda rng: rng.poisson(2, N).tolist(),
        "count",
        ["Int8", "float64"],
        [pl.UInt32],
        [pa.int8()],
    ),
    (
        _decimals,
        "positive",
        [object, pd.ArrowDtype(pa.decimal128(4, 2))],
        [pl.Decimal(4, 2)],
        [pa.decimal128(4, 2)],
    ),
    (
        lambda rng: _choice(rng, WORDS),
        "category",
        [
            object,
            "string",
            None,
            "category",
            pd.CategoricalDtype([*WORDS[::-1], "z"], True),
            pd.ArrowDtype(pa.string()),
        ],
        [pl.String, pl.Categorical, pl.Enum([*WORDS[::-1], "z"])],
        [pa.string(), pa.large_string(), pa.dictionary(pa.int8(), pa.string())],
    ),
    (
        lambda rng: _choice(rng, [True, False]),
        "category",
        [object, "boolean", "bool[pyarrow]"],
        [pl.Boolean],
        [pa.bool_()],
    ),
    (
        lambda rng: _choice(rng, [3, 7, 9]),
        "category",
        ["Int8", "float64", "category"],
        [pl.Int8],
        [pa.uint16()],
    ),
    (
        lambda rng: _choice(rng, [0.1, 0.25]),
        "category",
        ["float32", "Float64"],
        [pl.Float32],
        [pa.float64()],
    ),
    (lambda rng: _choice(rng, [1, "1x", (2, 3)]), "category", [object], [], []),
    (lambda rng: _choice(rng, pd.interval_range(0, 3)), "category", ["category"], [], []),
    (
        lambda rng: _choice(rng, [dt.date(2020, 1, 5), dt.date(2021, 3, 1)]),
        "category",
        [object, "datetime64[ns]"],
        [pl.Date],
        [pa.date32()],
    ),
    (
        lambda rng: [f"N{i}" for i in range(N)],
        "ignore",
        [None, "string"],
        [pl.String],
        [pa.string()],
    ),
    (
        lambda rng: [dt.datetime(2020, 1, 1 + i, tzinfo=dt.UTC) for i in range(N)],
        "ignore",
        ["datetime64[us, UTC]", pd.DatetimeTZDtype("ns", ZONE("Asia/Tokyo"))],
        [pl.Datetime("ms", "Europe/Paris")],
        [pa.timestamp("us", "UTC")],
    ),
    (
        lambda rng: [dt.timedelta(i, 5) for i in range(N)],
        "ignore",
        ["timedelta64[ns]", object],
        [pl.Duration("us")],
        [pa.duration("ms")],
    ),
    (
        lambda rng: [[i, 2] for i in range(N)],
        "ignore",
        [object],
        [pl.List(pl.Int8)],
        [pa.list_(pa.int64())],
    ),
    (
        lambda rng: [{"$": i} for i in range(N)],
        "ignore",
        [object],
        [pl.Struct({"$": pl.Int64})],
        [pa.struct({"$": pa.int8()})],
    ),
]

INDEXES = [
    pd.RangeIndex(N),
    pd.RangeIndex(N, name="row"),
    pd.RangeIndex(100, 100 - 2 * N, -2),
    pd.Index(np.arange(N) * 5 % N),
    pd.Index([f"r{i}" for i in range(N)], name="id"),
    pd.CategoricalIndex([f"r{i}" for i in range(N)]),
    pd.Index([*range(N - 2), "a", 2.5]),
    pd.date_range("2020", periods=N, unit="us"),
    pd.date_range("2020", periods=N, tz=tz.tzutc()),
    pd.date_range("2020", periods=N, tz=tz.tzoffset(None, 3600)),
    pd.date_range("2020-10-25", periods=N, freq="h", tz=ZONE("Europe/Paris")),
    pd.period_range("2020-01", periods=N, freq="M"),
    pd.interval_range(0, N),
    pd.to_timedelta(range(N), "D"),
    pd.MultiIndex.from_product(
        [["a", "b"], pd.date_range("2020", periods=N // 2)], names=["k", None]
    ),
]


def _pick(rng, options):
    return options[rng.integers(len(options))]


def generate(library, seed):
    """A table, and its `kinds`."""
    rng, at = np.random.default_rng(seed), 2 + ["pandas", "polars", "arrow"].index(library)
    choices = [column for column in COLUMNS if column[at]]
    chosen = [COLUMNS[0], *(_pick(rng, choices) for _ in range(rng.integers(1, 6)))]
    pool = TEXT_NAMES if library != "pandas" else [*TEXT_NAMES[:5], *OTHER_NAMES]
    names, columns = [pool[i] for i in rng.permutation(len(pool))[: len(chosen)]], []
    for column in chosen:
        gaps = (rng.random(N) < _pick(rng, [0, 0.2])) | (np.arange(N) == 1) * (not columns)
        values = [None if gap else x for gap, x in zip(gaps, column[0](rng), strict=True)]
        dtype = _pick(rng, column[at])
        if library == "pandas":
            cells = pd.Series(values, dtype=object)
            columns.append(cells.infer_objects() if dtype is None else cells.astype(dtype))
        else:
            columns.append(
                pl.Series(values, dtype=dtype) if library == "polars" else pa.array(values, dtype)
            )
    kinds = {name: column[1] for name, column in zip(names, chosen, strict=True)}
    if library == "pandas":
        table = pd.concat(columns, axis=1).set_axis(pd.Index(names, tupleize_cols=False), axis=1)
        return table.set_axis(_pick(rng, INDEXES)), kinds
    return (pl.DataFrame if library == "polars" else pa.table)(
        dict(zip(names, columns, strict=True))
    ), kinds


def columns_of(table):
    """Each column's dtype and values, by name, with None in the gaps."""
    if isinstance(table, pd.DataFrame):
        return {
            name: (
                x.dtype,
                [None if gap else v for v, gap in zip(x.tolist(), x.isna(), strict=True)],
            )
            for name, x in table.items()
        }
    if isinstance(table, pl.DataFrame):
        return {x.name: (x.dtype, x.to_list()) for x in table}
    return {name: (table[name].type, table[name].to_pylist()) for name in table.column_names}


def reversed_columns(table):
    if isinstance(table, pd.DataFrame):
        return table.iloc[:, ::-1]
    if isinstance(table, pl.DataFrame):
        return pl.DataFrame({x.name: x for x in table.get_columns()[::-1]})
    return table.select(table.column_names[::-1])


def assert_completes(filled, table, kinds):
    """It is the same table in every way, but for having no gap in a column that was modelled."""
    assert type(filled) is type(table)
    if isinstance(table, pd.DataFrame):
        pd.testing.assert_index_equal(filled.index, table.index)
    before, after = columns_of(table), columns_of(filled)
    assert list(before) == list(after)
    for name, (dtype, values) in before.items():
        assert after[name][0] == dtype, name
        for old, new in zip(values, after[name][1], strict=True):
            if old is None and kinds[name] != "ignore":
                assert new is not None and new == new, name
            else:
                assert new == old and isinstance(new, type(old)), (name, old, new)
