"""For generated tables: what goes in comes back, and no order of columns or rows matters."""

import json

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from frames import INDEXES, N, assert_completes, columns_of, generate, reversed_columns
from harness import model_of, sample, slow_but_for

import pymc_oas as oas
from pymc_oas.tables import saving
from pymc_oas.tables.frames import read_frame
from pymc_oas.tables.plain import from_json, to_json
from pymc_oas.tables.schema import Schema
from pymc_oas.tables.writing import fill

LIBRARIES = ["pandas", "polars", "arrow"]


def through_json(value):
    text = to_json(value)
    json.loads(text, parse_constant=pytest.fail)
    return from_json(text)


def saved_and_restored(schema, frame, rows):
    again = Schema.from_record(through_json(schema.record()), through_json(schema.index))
    return again, saving.restore(through_json(saving.record(schema, frame, rows)), again, rows)


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("batch", slow_but_for({0, 1}, range(4)))
def test_a_schema_gives_the_table_back(library, batch):
    for seed in range(40 * batch, 40 * batch + 40):
        table, kinds = generate(library, seed)
        frame = read_frame("observed", table)
        schema = oas.TableKernel(kinds).read(frame)
        rows = schema.encode(frame)
        # Far beyond most dtypes.
        drawn = [
            np.nanmax(x) * (1 if c.levels else 1e6)
            for c, x in zip(schema.kept, rows.T, strict=True)
        ]
        complete = np.where(np.isnan(rows), drawn, rows)
        filled, backward = fill(schema, frame, complete), reversed_columns(table)
        assert_completes(filled, table, kinds)

        schema, restored = saved_and_restored(schema, frame, rows)
        assert_completes(again := fill(schema, restored, complete), table, kinds)
        assert columns_of(again) == columns_of(filled), seed
        np.testing.assert_array_equal(schema.encode(new := schema.frame("new", backward)), rows)
        assert columns_of(fill(schema, new, complete)) == columns_of(filled), seed


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("seed", range(3))
def test_a_saved_fit_gives_the_table_back(library, seed, tmp_path):
    table, kinds = generate(library, seed)
    sample(model_of("dp", oas.TableKernel(kinds), table), 5, 5).to_netcdf(tmp_path / "fit.nc")
    idata, backward = az.from_netcdf(tmp_path / "fit.nc"), reversed_columns(table)
    for filled in (oas.impute(idata), *oas.impute(idata, draws=2, random_seed=1)):
        assert_completes(filled, table, kinds)
    assert_completes(filled := oas.impute(idata, backward), backward, kinds)
    assert columns_of(filled) == columns_of(oas.impute(idata, table))
    np.testing.assert_array_equal(oas.density(idata, backward), oas.density(idata, table))


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index.dtype))
def test_labelled_rows_may_come_in_any_order(index, tmp_path):
    groups = np.arange(N) // 2 % 2
    table = pd.DataFrame({"x": 9 * groups + np.arange(N) / 99}, index)
    sample(model_of("dp", oas.NormalKernel(), table), 20, 20).to_netcdf(tmp_path / "fit.nc")
    idata, shuffled = az.from_netcdf(tmp_path / "fit.nc"), table.sample(frac=1, random_state=0)
    labels = oas.partition(idata)
    stored = shuffled.assign(k=labels.to_series())
    assert stored["k"].tolist() == (stored["x"] > 5).tolist()
    in_order = stored.sort_index() if index.dtype.kind == "i" else stored
    for given in (labels, stored["k"], in_order["k"]):
        assert oas.cluster_summary(idata, partition=given)["mu"].round().tolist() == [0, 9]
    assert oas.similarity(idata, rows=stored["k"] == 1).min() > 0.5
    pd.testing.assert_frame_equal(oas.impute(idata), table, check_freq=False)


FRAME = pd.DataFrame(
    {"a": [1.5, None, 2.1, 9.3], "b": [2, 3, 1, 7.0]}, pd.Index(list("wxyz"), name="id")
)
CONTAINERS = {
    "tuple": ((1.5, "a"), (None, "b"), (2.1, None), (9.3, "a")),
    "masked": np.ma.masked_equal(np.array([[141, 3], [0, 9], [200, 0], [255, 4]], np.uint8), 0),
    "text": np.ma.masked_equal(["long", "?", "b", "long"], "?"),
    "records": FRAME.to_records(index=False),
    "dataset": FRAME.to_xarray(),
    "dataarray": xr.DataArray(FRAME.rename_axis(columns="what")),
    "series": FRAME["a"].rename(None),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_other_containers(name):
    data = CONTAINERS[name]
    frame = read_frame("observed", data)
    schema = oas.TableKernel().read(frame)
    rows = schema.encode(frame)
    complete = np.where(np.isnan(rows), np.nanmax(rows, axis=0), rows)
    for each in ((schema, frame), saved_and_restored(schema, frame, rows)):
        filled = fill(*each, complete)
        assert type(filled) is type(data)
        assert getattr(filled, "dtype", None) == getattr(data, "dtype", None)
        again = read_frame("new", filled)
        np.testing.assert_array_equal(schema.encode(again), complete)
        assert again.cells.index.equals(frame.cells.index) and again.dims == frame.dims
