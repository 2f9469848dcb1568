"""Rows whose followers tell of several gaps, against enumeration on six rows."""

import functools

import exact
import integrated as by_hand
import numpy as np
import pandas as pd
import pytest
from checks import assert_means, assert_partitions
from harness import METHODS, chain_of, codebook_of, model_of, run, sample, slow_but_for
from scipy import special

import pymc_oas as oas
from pymc_oas.engine import schedules, state

DP, NAN = exact.pitman_yor(0, 1), np.nan
X = np.array([-1.2, 0.9, NAN, -0.7, NAN, 0.5])
Y = np.array([-0.3, 0.8, NAN, -1.1, NAN, 1.0])
TOTAL = np.array([-1.5, 1.7, 2.6, -1.8, -0.4, 1.5])


def a_total(u):
    """Two rows have only the total of two numbers."""
    x, weight = by_hand.unknown_cells(u, X, X)
    y = [total - part for total, part in zip(TOTAL, x, strict=True)]
    seen = [column[~np.isnan(column)] for column in (X, Y)]
    lam0, nu0 = by_hand.lognormal(u, 0.1), 2 + by_hand.lognormal(u, 3)
    _, scale, more = by_hand.wishart_scale(u, *seen)
    centres = [column.mean() for column in seen]
    block = by_hand.bivariate(x, y, centres, lam0, nu0, [nu0 * entry for entry in scale])
    return DP, block, weight + more, {"x": np.tanh(x[2])}


SIZE = np.array([-1.2, 0.9, 1.1, -0.7, 1.4, -1.0])
SHOP = np.array([0, 1, -1, 2, 1, -1])
CITY = np.array([0, 0, 0, 1, 0, 0])  # which shops 0 and 1 share


def a_city(u):
    """Two rows have only the city of their shop, which has effects on a number."""
    frequencies = np.ones(3) / 3
    for _ in range(200):
        shared = 2 * np.append(frequencies[:2], 0) / frequencies[:2].sum()
        frequencies = (np.bincount(SHOP[SHOP >= 0]) + shared + 0.5) / 7.5
    prior_counts = frequencies[:, None] * by_hand.lognormal(u, 2, 2)
    spread = by_hand.lognormal(u, 0.2, 1.25) * SIZE.std()
    raw = np.array([spread * special.ndtri(u()) for _ in frequencies])
    effects = raw - frequencies @ raw
    first, second = (u() < 0.5).astype(int), (u() < 0.5).astype(int)
    shops = [0, 1, first, 2, 1, second]
    residuals = [size - np.choose(shop, effects) for size, shop in zip(SIZE, shops, strict=True)]
    each = [
        by_hand.classes(np.array([0, 1, one, 2, 1, other]), prior_counts)
        for one in (0, 1)
        for other in (0, 1)
    ]
    lam0, a0 = by_hand.lognormal(u, 0.1), (1 + by_hand.lognormal(u, 2)) / 2
    normal = by_hand.normal(
        residuals, SIZE.mean(), lam0, a0, a0 * by_hand.independent_scale(u, SIZE)
    )

    def labels(rows):
        return np.choose(2 * first + second, [own(rows) for own in each])

    return DP, by_hand.product(normal, labels), 0, {"shop": first}


BONUS = np.array([1.3, 0, NAN, 2.4, NAN, 0.6])
GRADE = np.array([1, 2, NAN, 1, NAN, 2])
PAY = np.array([2.3, 2, 3.1, 3.4, 2, 2.6])


def a_spike_and_a_label(u):
    """A row's pay is at a spike, and so has no bonus. Another's may come from either grade."""
    grade = (u() < 0.5).astype(int)
    seen = np.array([1.3, 2.4, 0.6])
    bonus = [1.3, None, PAY[2] - 1 - grade, 2.4, None, 0.6]
    lam0, a0 = by_hand.lognormal(u, 0.1), (1 + by_hand.lognormal(u, 2)) / 2
    normal = by_hand.normal(bonus, seen.mean(), lam0, a0, a0 * by_hand.independent_scale(u, seen))
    of_grades = np.array([[0.5], [0.5]]) * by_hand.lognormal(u, 2, 2)
    grades = [by_hand.classes(np.array([0, 1, own, 0, 1, 1]), of_grades) for own in (0, 1)]
    of_spike = np.array([[3.5], [1.5]]) / 5 * by_hand.lognormal(u, 2, 2)
    spikes = by_hand.classes(np.array([0, 1, 0, 0, 1, 0]), of_spike)

    def log_marginal(rows):
        paid = [i for i in rows if bonus[i] is not None]
        return normal(paid) + spikes(rows) + np.choose(grade, [own(rows) for own in grades])

    return DP, log_marginal, 0, {"grade": grade + 1}


def labels(codes):
    return pd.Categorical.from_codes(codes, range(codes.max() + 1))


CASES = {
    a_total: (
        {"x": X, "y": Y, "total": TOTAL},
        codebook_of(x="real", y="real", total={"kind": "real", "follows": "x + y"}),
    ),
    a_city: (
        {"size": SIZE, "shop": labels(SHOP), "city": labels(CITY)},
        codebook_of(size="real", shop="category", city={"kind": "category", "follows": "shop"}),
    ),
    a_spike_and_a_label: (
        {"bonus": BONUS, "grade": GRADE, "pay": PAY},
        codebook_of(
            bonus={"kind": "real", "spikes": 0},
            grade="category",
            pay={"kind": "real", "spikes": 2, "follows": "bonus + grade"},
        ),
    ),
}
EACH_CASE = pytest.mark.parametrize("case", slow_but_for(a_city, CASES), ids=lambda x: x.__name__)
expected_of = functools.cache(by_hand.integrate)


def declared(case):
    columns, book = CASES[case]
    covariance = "full" if case is a_total else "diagonal"
    kernel = oas.TableKernel(
        codebook=book, covariance=covariance, smoothing=0, effects=case is a_city
    )
    return model_of("dp", kernel, pd.DataFrame(columns))


@pytest.mark.slow
@EACH_CASE
def test_the_partitions(case, monkeypatch):
    monkeypatch.setattr(state, "BLOCK_ROWS", 1 if case is a_total else 4)
    model = declared(case)
    for method in METHODS[:3]:
        assert_partitions(run(*chain_of(model, method=method), 100_000)[0], expected_of(case)[0])
    monkeypatch.setattr(schedules, "LARGE", 1)
    monkeypatch.setattr(schedules, "MANY", 1)
    assert_partitions(run(*chain_of(model), 60_000)[0], expected_of(case)[0])


@EACH_CASE
def test_the_imputations(case):
    idata = sample(declared(case), 10_000)
    drawn = pd.concat(oas.impute(idata, draws=1000, random_seed=1)).loc[2]
    for name, expected in expected_of(case)[1].items():
        values = drawn[name].astype(float)
        assert_means(np.tanh(values) if name == "x" else values, *expected)
