"""The start that grows from a subsample."""

import numpy as np
import pandas as pd
import pytest
from harness import chain_of, flat, model_of, sample
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import pymc_oas as oas
from pymc_oas.engine import schedules
from pymc_oas.engine.growth import prune
from pymc_oas.engine.runner import Schedule, measure_deviance, sweep
from pymc_oas.model import chains

RNG = np.random.default_rng(0)
GROUPS = RNG.choice(4, 20_000, p=[0.4, 0.3, 0.2, 0.1])
ROWS = 8.0 * GROUPS + RNG.normal(size=len(GROUPS))


@pytest.mark.parametrize("prior", ["dp", "mfm-poisson", "probit"])
def test_the_first_draw_has_found_the_groups(prior):
    idata = sample(model_of(prior, oas.NormalKernel(), ROWS), 1, 0, chains=2)
    ideal = (
        -2
        * np.log(np.bincount(GROUPS)[GROUPS] / len(ROWS) * stats.norm.pdf(ROWS, 8 * GROUPS)).sum()
    )
    assert np.all(np.abs(flat(idata, "y_deviance") - ideal) < 50)
    assert not np.array_equal(*flat(idata, "y_allocation"))


def test_it_depends_on_the_seed_alone_and_spares_a_chosen_start():
    rows = np.where(np.arange(2000) % 10, ROWS[:2000], np.nan)
    model = model_of(oas.DirichletProcess(learn=True), oas.NormalKernel(learn=True), rows)
    serial, forked = (sample(model, 2, 0, chains=2, cores=cores, mp_ctx="fork") for cores in (1, 2))
    np.testing.assert_array_equal(flat(serial, "y_allocation"), flat(forked, "y_allocation"))
    options = {"initvals": {"y_allocation": np.zeros(2000)}, "oas": {"method": "ordered"}}
    assert np.mean(flat(sample(model, 1, 0, **options), "y_allocation") == 0) > 0.9


def test_pruning_merges_twins_and_spares_real_groups():
    rows = np.random.default_rng(1).normal(size=20_000) + 2.5 * (GROUPS == 1)
    chain = chain_of(model_of("dp", oas.NormalKernel(), rows))[0]
    # As a sweep would draw them, with the first group then shared out at random.
    odds = 0.3 / 0.7 * np.exp(2.5 * rows - 2.5**2 / 2)
    second = np.random.default_rng(2).random(len(rows)) < odds / (1 + odds)
    chains.set_labels(chain, np.where(second, 2, np.arange(len(rows)) % 2))
    sweep(schedule := Schedule(chain, schedules.parameters(chain)), 1)
    before = measure_deviance(schedule)
    prune(chain)
    assert chain.clusters.k == 2 and measure_deviance(schedule) < before + 3 * np.log(len(rows))


def test_the_start_finds_splits_that_gaps_hide():
    """Eight thin groups in eight columns. The moves alone keep several together for long."""
    rng = np.random.default_rng(0)
    groups = np.arange(320) % 8
    roots = rng.normal(size=(8, 8, 3))
    rows = np.einsum("nij,nj->ni", roots[groups], rng.normal(size=(320, 3)))
    rows += 0.2 * rng.normal(size=rows.shape)
    rows[rng.random(rows.shape) < 0.1] = np.nan
    idata = sample(model_of("dp", oas.MvNormalKernel(learn=True), rows), 1, 0, chains=3)
    for labels in flat(idata, "y_allocation"):
        assert pd.crosstab(groups, labels).max().sum() > 0.9 * len(groups)


@pytest.mark.slow
def test_the_start_keeps_groups_that_strong_correlations_hide():
    """They lie seven standard deviations apart, in a direction that no column shows."""
    rng, groups = np.random.default_rng(0), np.arange(400) % 2
    rows = rng.normal(size=(400, 24))
    rows[:, 0] += 7 * groups
    model = model_of("dp", oas.TableKernel(), rows @ rng.normal(size=(24, 24)))
    starts = sample(model, 1, 0, chains=10).posterior["y_allocation"].values[:, 0]
    assert sum(adjusted_rand_score(groups, labels) > 0.9 for labels in starts) >= 7
