"""What the kernels do for the collapsed scan."""

import numpy as np
import pandas as pd
import pytest
from harness import chain_of, model_of
from scipy import special, stats

import pymc_oas as oas
from pymc_oas.engine.blocks import prepare_rows
from pymc_oas.engine.moves.atoms import DrawAtoms, Summarise
from pymc_oas.engine.moves.collapsed import CollapsedAllocation
from pymc_oas.engine.runner import Schedule, measure_deviance, sweep
from pymc_oas.engine.runtime.native import entry
from pymc_oas.engine.runtime.structs import Floats
from pymc_oas.engine.state import Chain
from pymc_oas.model import chains

RNG = np.random.default_rng(0)
K, D = 19, 11  # both span several sets of lanes
LABELS = np.arange(90) % K
ROWS = RNG.normal(size=(90, D)) + RNG.normal(size=(90, 1))
HOLES = np.where(RNG.random(ROWS.shape) < np.linspace(0, 1, 90)[:, None], np.nan, ROWS)
LAM0, NU0, PSI0 = 0.3, D + 2.5, 1.7


@entry
def weigh_after_a_move(chain: Chain, known: Floats, i: int, target: int, out: Floats) -> bool:
    for j in range(chain.clusters.k):
        chain.kernel.digest(chain.statistics[j], j)
    chain.kernel.redigest(chain.rows[i], chain.labels[i], -1.0)
    chain.kernel.redigest(chain.rows[i], target, 1.0)
    return chain.kernel.weigh_row(known, target, out)


def at_labels(kernel, data):
    chain = chain_of(model_of("dp", kernel, data))[0]
    chains.set_labels(chain, LABELS)
    CollapsedAllocation(chain)
    prepare_rows(chain)
    sweep(schedule := Schedule(chain, [Summarise(chain), DrawAtoms(chain)]), 1)
    return chain, schedule


def student(others, row, nu0):
    n, seen = len(others), ~np.isnan(row)
    mean = others.sum(axis=0) / (LAM0 + n)
    scale = PSI0 * np.eye(len(row)) + others.T @ others - (LAM0 + n) * np.outer(mean, mean)
    df = nu0 + n - len(row) + 1
    shape = scale[np.ix_(seen, seen)] * (LAM0 + n + 1) / (LAM0 + n) / df
    return stats.multivariate_t(mean[seen], shape, df).logpdf(row[seen]) if seen.any() else 0.0


def assert_weights(chain, data, log_density):
    for i in range(0, 90, 7):
        out = np.zeros(24)
        assert weigh_after_a_move(chain, data[i], i, (3 * i + 1) % K, out)
        others = (chain.rows[(j == LABELS) & (np.arange(90) != i)] for j in range(K))
        expected = [log_density(rows, data[i]) for rows in others]
        np.testing.assert_allclose(np.diff(out[:K]), np.diff(expected), atol=1e-9)


def test_a_full_covariance():
    chain, schedule = at_labels(oas.MvNormalKernel(0, LAM0, NU0, PSI0), HOLES)
    assert_weights(chain, HOLES, lambda others, row: student(others, row, NU0))
    total, shares = 0.0, np.bincount(LABELS) / 90
    for row in HOLES[~np.isnan(HOLES).all(axis=1)]:
        seen = ~np.isnan(row)
        laws = (
            stats.multivariate_normal(x[:D][seen], x[D:].reshape(D, D)[np.ix_(seen, seen)])
            for x in chain.atoms[:K]
        )
        total += special.logsumexp([law.logpdf(row[seen]) for law in laws], b=shares)
    assert measure_deviance(schedule) == pytest.approx(-2 * total, rel=1e-10)


def test_a_diagonal_covariance():
    chain = at_labels(oas.MvNormalKernel(0, LAM0, NU0, PSI0, "diagonal"), HOLES)[0]
    assert_weights(
        chain, HOLES, lambda x, row: sum(student(x[:, [c]], row[[c]], NU0) for c in range(D))
    )


@pytest.mark.parametrize("alpha", [1e-60, 0.6, 1e12])
def test_categories(alpha):
    codes = np.where(np.isnan(HOLES), np.nan, ROWS > 0)
    chain = at_labels(oas.CategoricalKernel(alpha), pd.DataFrame(codes))[0]

    def log_density(others, row):
        chances = ((others == row).sum(axis=0) + alpha) / (len(others) + 2 * alpha)
        return np.log(chances[~np.isnan(row)]).sum()

    assert_weights(chain, codes, log_density)


def test_a_row_that_is_all_of_its_clusters_spread_is_not_trusted():
    chain = at_labels(oas.MvNormalKernel(0, LAM0, NU0, PSI0), 1e4 * ROWS)[0]
    assert not weigh_after_a_move(chain, chain.rows[0], 0, 1, np.zeros(24))
