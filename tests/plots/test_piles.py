"""Spikes and bounds in plots of a density, against rows that `predict` draws."""

import functools
import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from harness import sample
from scipy import integrate

import pymc_oas as oas

ROWS = 600
PILES = {"hours": 40.0, "score": 100.0, "length": 6.0}
NEW_ROWS = 40_000
# Four standard errors of a share of the new rows, and the rounding of the printed one.
SHARE_ERROR = 4 * 0.5 / np.sqrt(NEW_ROWS) + 0.0005


@functools.cache
def fitted():
    """Hours have a spike, scores a cut-off tail, and lengths both a spike and rounding."""
    rng = np.random.default_rng(0)
    is_staff = rng.random(ROWS) < 0.5
    works_full_time = rng.random(ROWS) < np.where(is_staff, 0.6, 0.1)
    is_standard = rng.random(ROWS) < 0.3
    table = pd.DataFrame(
        {
            "role": np.where(is_staff, "staff", "casual"),
            "hours": np.where(works_full_time, 40, rng.normal(30 + 12 * is_staff, 5)),
            "score": np.minimum(rng.normal(70 + 25 * is_staff, 10), 100),
            "length": np.where(is_standard, 6, rng.normal(5, 1, ROWS).round(1)),
        }
    )
    with pm.Model() as model:
        oas.Mixture("y", observed=table)
    idata = sample(model, 100, 200)
    size = NEW_ROWS // idata.posterior["y_n_clusters"].size
    drawn = oas.predict(idata, size, random_seed=0).values.reshape(-1, table.shape[1])
    new = pd.DataFrame(drawn, columns=table.columns).astype(dict.fromkeys(PILES, float))
    return table, idata, new


def printed_shares(ax):
    (text,) = ax.texts
    return [float(number) / 100 for number in re.findall(r"([\d.]+)%", text.get_text())]


@pytest.mark.parametrize("column", PILES)
def test_a_pile_is_marked_with_its_probability_and_left_out_of_the_histogram(column):
    table, idata, new = fitted()
    share = np.mean(new[column] == PILES[column])
    in_data = np.mean(table[column] == PILES[column])
    for plot in (oas.plot_components, oas.plot_density):
        ax = plot(idata, columns=column)
        assert ax.texts[0].get_text().endswith(f"at {PILES[column]:g} (data: {in_data:.1%})")
        assert printed_shares(ax)[0] == pytest.approx(share, abs=SHARE_ERROR)
    x, y = ax.lines[0].get_data()
    assert integrate.trapezoid(y, x) == pytest.approx(1 - share, abs=0.02)
    area = sum(bar.get_width() * bar.get_height() for bar in ax.containers[0])
    assert area == pytest.approx(1 - in_data)


def test_several_curves_give_the_range_of_a_piles_probability():
    _, idata, new = fitted()
    by_role = (new["hours"] == 40).groupby(new["role"]).mean()
    ax = oas.plot_density(idata, columns="hours", given="role")
    assert printed_shares(ax) == pytest.approx(sorted(by_role), abs=np.sqrt(2) * SHARE_ERROR)


def test_contours_enclose_shares_of_the_rows_that_are_at_no_pile():
    _, idata, new = fitted()
    others = new.query("hours != 40 and score != 100")[["hours", "score"]].to_numpy()
    ax = oas.plot_density(idata, columns=["hours", "score"])
    assert {text.get_text() for text in ax.texts} >= {"50%", "80%", "95%"}
    height = ax.collections[-1].levels[-1]  # of the innermost contour
    some = pd.DataFrame(others[:: len(others) // 2000], columns=["hours", "score"])
    densities = oas.density(idata, some).mean(["chain", "draw"]).values
    off_piles = len(others) / len(new)
    assert np.mean(densities / off_piles > height) == pytest.approx(0.5, abs=4 * 0.5 / 2000**0.5)
