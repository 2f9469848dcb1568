"""Units whose rows are independent given the cluster, against the 203 partitions of six units."""

import functools

import exact
import numpy as np
import pymc as pm
import pytest
from checks import assert_means, assert_partitions
from families import CONJUGATE, WISHART
from harness import (
    EACH_PRIOR,
    METHODS,
    chain_of,
    eppf_of,
    flat,
    model_of,
    run,
    sample,
    slow_but_for,
    steps_of,
    walk,
)
from scipy import special, stats

import pymc_oas as oas
from pymc_oas.engine import schedules, state
from pymc_oas.engine.runtime.native import entry
from pymc_oas.engine.runtime.structs import Floats
from pymc_oas.kernels.units import walk as walking

NAN = np.nan
UNITS = np.array([0, 1, 0, 2, 3, 1, 4, 5, 3, 3, 5])  # of one to three rows, out of order
FIRST = np.unique(UNITS, return_index=True)[1]
Y = np.array([-1.9, -1.2, -0.8, 0.1, 0.4, 0.2, 2.2, 2.9, 1.1, -0.3, 1.2])
PAIRS = np.column_stack([Y, [0.3, -0.8, 0.6, 1.1, 0.2, NAN, 1.9, 0.4, 0.9, 0.1, 1.3]])
COUNTS = np.array([0, 1, 2, 3, 4, NAN, 9, 14, 6, 3, 8])
EXPOSURE = np.linspace(0.7, 1.5, len(Y))
CODES = np.array([0, 0, 1, 0, 2, NAN, 2, 1, 2, 1, 1])


def of_units(marginal):
    return functools.cache(lambda units: marginal(tuple(np.flatnonzero(np.isin(UNITS, units)))))


def full_with_a_gap(rows):
    if 5 not in rows:
        return exact.wishart_marginal(PAIRS, *WISHART)(rows)
    angles, widths = np.polynomial.legendre.leggauss(60)
    values, widths = np.tan(angles * np.pi / 2), widths * np.pi / 2
    tables = (np.nan_to_num(PAIRS, nan=x) for x in values)
    return widths * (1 + values**2) @ [exact.wishart_marginal(x, *WISHART)(rows) for x in tables]


def rounded(rows):
    mu0, lam0, a0, b0 = exact.HYPER
    levels = (np.arange(400) + 0.5) / 400
    sigma = np.sqrt(stats.invgamma.ppf(levels, a0, scale=b0))[:, None]
    mu = mu0 + sigma / np.sqrt(lam0) * special.ndtri(levels)
    y = np.round(Y[list(rows)] / 1.5)[:, None, None] * 1.5
    chances = special.ndtr((y + 0.75 - mu) / sigma) - special.ndtr((y - 0.75 - mu) / sigma)
    return chances.prod(axis=0).mean()


def poisson(rows):
    rows = [row for row in rows if not np.isnan(COUNTS[row])]
    y, exposure = COUNTS[rows], EXPOSURE[rows]
    log = special.gammaln(1.5 + y.sum()) - special.gammaln(1.5) - special.gammaln(y + 1).sum()
    log += 1.5 * np.log(0.4) - (1.5 + y.sum()) * np.log(0.4 + exposure.sum())
    return np.exp(log + y @ np.log(exposure))


def categorical(rows):
    counts = np.sum(CODES[list(rows), None] == np.arange(3), axis=0)
    return special.poch(0.6, counts).prod() / special.poch(1.8, counts.sum())


CASES = {
    "normal": (lambda: oas.NormalKernel(*exact.HYPER), Y, exact.normal_marginal(Y)),
    "full": (lambda: oas.MvNormalKernel(*WISHART), PAIRS, full_with_a_gap),
    "rounded": (
        lambda: oas.NormalKernel(*exact.HYPER, resolution=1.5),
        np.round(Y / 1.5) * 1.5,
        rounded,
    ),
    "poisson": (lambda: oas.PoissonKernel(1.5, 0.4, exposure=EXPOSURE), COUNTS, poisson),
    "categorical": (lambda: oas.CategoricalKernel(0.6), CODES, categorical),
}


def declared(case, prior="dp"):
    kernel, y, _ = CASES[case]
    return model_of(prior, kernel(), y, units=UNITS)


@functools.cache
def law_of(case, prior="dp"):
    return exact.posterior(eppf_of(prior), of_units(CASES[case][2]))


@pytest.mark.parametrize("case", slow_but_for({"normal", "poisson"}, CASES))
def test_each_kernel(case, monkeypatch):
    monkeypatch.setattr(state, "BLOCK_ROWS", 4)
    for method in METHODS[:4]:
        assert_partitions(run(*chain_of(declared(case), method=method), 60_000)[0], law_of(case))
    monkeypatch.setattr(schedules, "LARGE", 1)
    monkeypatch.setattr(schedules, "MANY", 1)
    assert_partitions(run(*chain_of(declared(case)), 40_000)[0], law_of(case))


@pytest.mark.parametrize("prior", EACH_PRIOR)
def test_each_prior(prior):
    labels = run(*chain_of(declared("normal", prior)), 40_000)[0]
    assert_partitions(labels, law_of("normal", prior))


@pytest.mark.parametrize("case", slow_but_for("normal", ["normal", "rounded"]))
def test_the_separate_steps(case):
    model = declared(case)
    allocation = walk(model, steps_of(model, "separate"), 12_000)["allocation"]
    assert np.array_equal(allocation, allocation[:, FIRST][:, UNITS])
    assert_partitions(allocation[:, FIRST], law_of(case))


@pytest.mark.parametrize(
    "name", slow_but_for("normal", [x for x in CONJUGATE if x != "regression"])
)
def test_one_row_to_each_unit_gives_the_posterior_of_the_rows(name):
    kernel, y, marginal = CONJUGATE[name]
    labels = run(*chain_of(model_of("dp", kernel(), y, units=list("fedcba"))), 40_000)[0]
    assert_partitions(labels, exact.posterior(eppf_of("dp"), marginal()))


@pytest.mark.slow
@pytest.mark.parametrize("learn", [False, True])
def test_a_hyperparameter_that_moves(learn):
    """By NUTS, or by the kernel's own update."""
    with pm.Model() as model:
        lam0 = None if learn else pm.LogNormal("y_lam0", np.log(0.1), 1.5)
        kernel = oas.NormalKernel(0, lam0, 2, 0.7, learn=learn)
        oas.Mixture("y", kernel=kernel, observed=Y, units=UNITS)

    def weights(lam0):
        return exact.joint(eppf_of("dp"), of_units(exact.normal_marginal(Y, 0, lam0, 2, 0.7)))

    _, widths, each = exact.over(stats.lognorm(1.5, scale=0.1), weights)
    law = widths @ each
    allocation = flat(sample(model, 8000), "y_allocation")
    assert_partitions(allocation[:, FIRST], law / law.sum())


@entry
def next_rows(going: walking.Walk, units: Floats) -> bool:
    return walking.next_rows(going, units)


def test_a_walk_meets_each_row_of_its_units_once():
    sizes = np.array([3, 0, 600, 1, 256, 7])
    going = walking.Walk()
    going.starts = np.append(0, np.cumsum(sizes))
    units, met = np.array([5.0, 2, 1, 4, 0]), []
    while next_rows(going, units):
        met += zip(going.places[: going.size], going.rows[: going.size], strict=True)
    rows = (range(going.starts[int(x)], going.starts[int(x) + 1]) for x in units)
    assert met == [(place, row) for place, own in enumerate(rows) for row in own]


@pytest.mark.parametrize("case", slow_but_for("normal", ["normal", "poisson", "categorical"]))
def test_leaving_out_a_unit(case):
    """The mean of 1 over a unit's likelihood is 1 over its density given the other units."""
    idata = oas.compute_log_likelihood(sample(declared(case), 6000))
    marginal, expected = of_units(CASES[case][2]), []
    for unit in range(6):
        others = np.delete(np.arange(6), unit)
        rest = exact.joint(eppf_of("dp"), lambda x, o=others: marginal(tuple(o[list(x)])), 5)
        expected.append(rest.sum() / exact.joint(eppf_of("dp"), marginal).sum())
    assert idata.log_likelihood["y"].dims == ("chain", "draw", "y_unit")
    assert_means(np.exp(-idata.log_likelihood["y"].values[0]), expected)
