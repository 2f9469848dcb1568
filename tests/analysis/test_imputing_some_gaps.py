"""`impute(where=)` leaves the gaps that do not apply."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from harness import model_of, sample

import pymc_oas as oas

RNG = np.random.default_rng(0)
WHOLE = pd.DataFrame(
    {
        "moved_at": pd.array(RNG.integers(20, 60, 80), "Int64"),
        "rent": RNG.normal(900, 100, 80),
        "town": pd.Categorical(RNG.choice(["north", "south"], 80)),
    },
    index=RNG.permutation(80) + 5,
)
TABLE = WHOLE.mask(RNG.random(WHOLE.shape) < 0.3)
WHERE = pd.DataFrame(RNG.random(WHOLE.shape) < 0.5, WHOLE.index, WHOLE.columns)


@pytest.fixture(scope="module")
def idata():
    return sample(model_of(None, oas.TableKernel(), TABLE), 30, 30)


@pytest.mark.parametrize("new", [None, TABLE], ids=["fitted", "new"])
@pytest.mark.parametrize("where", [WHERE, WHERE.iloc[::-1, ::-1], WHERE.to_numpy()])
def test_only_the_chosen_gaps_are_filled(idata, new, where):
    stays_empty = TABLE.isna() & ~WHERE
    expected = oas.impute(idata, new).mask(stays_empty)
    pd.testing.assert_frame_equal(oas.impute(idata, new, where=where), expected)
    (drawn,) = oas.impute(idata, new, draws=1, where=where)
    pd.testing.assert_frame_equal(drawn.isna(), stays_empty)


def test_another_library_keeps_its_nulls(idata):
    filled = oas.impute(idata, pl.from_pandas(TABLE), where=pl.from_pandas(WHERE))
    assert filled.null_count().row(0) == tuple((TABLE.isna() & ~WHERE).sum())


@pytest.mark.parametrize(
    ("where", "message"),
    [
        (WHERE.to_numpy()[1:], "`where` has 79 rows, but needs 80"),
        (WHERE[1:], "row labels of `where`"),
        (WHERE[["rent"]], "`where` lacks the column 'moved_at'"),
        (TABLE, "not all True or False in the column 'moved_at'"),
    ],
)
def test_a_mask_that_does_not_fit(idata, where, message):
    with pytest.raises(ValueError, match=message):
        oas.impute(idata, where=where)
