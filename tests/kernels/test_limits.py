"""Bounds, spikes and ordinal columns, with gaps, against enumeration on six rows."""

import functools
from dataclasses import replace

import exact
import integrated as by_hand
import numpy as np
import pandas as pd
import pytest
from checks import assert_batches, assert_means, assert_partitions
from harness import METHODS, chain_of, model_of, run, sample, slow_but_for
from scipy import special

import pymc_oas as oas
from pymc_oas.engine import schedules, state

DP, NAN, INF = exact.pitman_yor(0, 1), np.nan, np.inf
PARTNER = np.array([0.3, -0.8, 1.1, 0.2, 1.9, NAN])
SMOOTHING = 0.2


def block(u, x, centres):
    """The log marginal likelihood of a variate and `PARTNER`, and the log weight of the draws."""
    (y, first), seen = by_hand.unknown_cells(u, PARTNER, PARTNER), [centres, PARTNER[:5]]
    lam0, nu0 = by_hand.lognormal(u, 0.1), 2 + by_hand.lognormal(u, 3)
    _, scale, second = by_hand.wishart_scale(u, *seen, SMOOTHING)
    means = [v.mean() for v in seen]
    return by_hand.bivariate(x, y, means, lam0, nu0, [nu0 * s for s in scale]), first + second


def bounded(u):
    lower, upper = (
        np.array([-INF, -INF, NAN, 0.4, 1.5, 0.9]),
        np.array([-1, -1, NAN, 0.4, INF, 0.9]),
    )
    x, weight = by_hand.unknown_cells(u, lower, upper)
    marginal, more = block(u, x, np.array([-1, -1, 0.4, 1.5, 0.9]))
    return DP, marginal, weight + more, {"gap": np.clip(x[2], -1, 1.5)}


def spiked(u):
    values = np.array([NAN, NAN, NAN, -0.6, 1.5, 0.9])
    x, weight = by_hand.unknown_cells(u, values, values)
    (marginal, more), alpha = block(u, x, values[3:]), by_hand.lognormal(u, 2, 2)
    # Whether the gap is the spike is drawn too, at even odds.
    is_spike, prior_counts = u() < 0.5, [alpha * 3.5 / 6, alpha * 2.5 / 6]
    other, same = (by_hand.classes(np.array([1, 1, own, 0, 0, 0]), prior_counts) for own in (0, 1))
    labels = lambda rows: np.where(is_spike, same(rows), other(rows))  # noqa: E731
    return (
        DP,
        by_hand.product(marginal, labels),
        weight + more,
        {"gap": np.where(is_spike, 0.25, x[2])},
    )


def ordinal(u):
    codes, levels = np.array([0, 0, -1, 1, 2, 1]), np.append(0, np.cumsum([2.5, 2.5, 1.5]) / 6.5)
    levels[-1] = 1
    lower, upper = (np.where(codes < 0, NAN, special.ndtri(levels[codes + i])) for i in (0, 1))
    x, weight = by_hand.unknown_cells(u, lower, upper)
    marginal, more = block(u, x, special.ndtri((levels[1:] + levels[:-1]) / 2)[codes[codes >= 0]])
    drawn = np.searchsorted(special.ndtri(levels[1:3]), x[2])
    return DP, marginal, weight + more, {f"level {v}": 1.0 * (drawn == v) for v in range(3)}


GRADES = pd.Categorical(
    ["poor", "poor", None, "fair", "good", "fair"], ["poor", "fair", "good"], True
)
CASES = {
    bounded: ([-1, -1, NAN, 0.4, 1.5, 0.9], {"kinds": "real", "bounds": {"x": (-1, 1.5)}}),
    spiked: ([0.25, 0.25, NAN, -0.6, 1.5, 0.9], {"kinds": {"y": "real"}}),
    ordinal: (GRADES, {"kinds": {"x": "ordinal", "y": "real"}}),
}
expected_of = functools.cache(by_hand.integrate)


class SixRows(oas.TableKernel):
    """Six rows are too few for a spike to be guessed."""

    def read(self, frame):
        schema = oas.TableKernel("real", resolution=0).read(frame)
        return replace(
            schema, columns=(replace(schema.columns[0], spikes=(0.25,)), schema.columns[1])
        )


def declared(case):
    column, options = CASES[case]
    kind = SixRows if case is spiked else oas.TableKernel
    kernel = kind(**options, resolution=0, smoothing=SMOOTHING)
    return model_of("dp", kernel, pd.DataFrame({"x": column, "y": PARTNER}))


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_the_partitions(case, monkeypatch):
    monkeypatch.setattr(state, "BLOCK_ROWS", 4)
    model = declared(case)
    for method in METHODS[:3]:
        assert_partitions(run(*chain_of(model, method=method), 40_000)[0], expected_of(case)[0])
    monkeypatch.setattr(schedules, "LARGE", 1)
    monkeypatch.setattr(schedules, "MANY", 1)
    assert_partitions(run(*chain_of(model), 30_000)[0], expected_of(case)[0])


@pytest.mark.parametrize("case", slow_but_for(bounded, CASES), ids=lambda case: case.__name__)
def test_the_imputations(case):
    idata, expected = (
        sample(declared(case), 10_000),
        np.transpose(list(expected_of(case)[1].values())),
    )
    drawn = np.array([table["x"][2] for table in oas.impute(idata, draws=1000, random_seed=1)])
    if case is ordinal:
        assert_means(drawn[:, None] == np.array(GRADES.categories), *expected)
        assert oas.impute(idata)["x"][2] == GRADES.categories[expected[0].argmax()]
        return
    assert_means(drawn, *expected)
    batches = (idata.isel(draw=slice(t, t + 200)) for t in range(0, 10_000, 200))
    assert_batches(np.array([[oas.impute(part)["x"][2]] for part in batches]), *expected)
