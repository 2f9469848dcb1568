"""Moves with many rows, where nothing can be enumerated.

A draw from the prior, with data drawn given it, is an exact posterior draw. So a move must change
no statistic of it on average.
"""

import numpy as np
import pytest
from checks import assert_means
from harness import chain_of, model_of, slow_but_for

import pymc_oas as oas
from pymc_oas.engine import schedules
from pymc_oas.engine.blocks import prepare_rows
from pymc_oas.engine.forward import draw_partition
from pymc_oas.engine.moves import pairing
from pymc_oas.engine.runner import Schedule, draw

N = 1200


def statistics(chain, deviance):
    shares = chain.clusters.counts[: chain.clusters.k] / N
    weight = np.exp(chain.clusters.log_weights[0])
    return [len(shares), (shares > 0.05).sum(), shares @ shares, weight, deviance]


CASES = ["py auto", "mfm-poisson auto", "geometric-ab auto", "esb auto", "probit auto"]
CASES += ["dp ordered", "esb ordered", "dp marginal", "dp slice", "dp large"]
CASES += ["ngg auto", "pym-wide auto", "pym-wide ordered"]


@pytest.mark.parametrize("case", slow_but_for("dp large", CASES))
def test_a_sweep_keeps_the_joint_law(case, monkeypatch):
    prior, method = case.split()
    if method == "large":
        monkeypatch.setattr(schedules, "LARGE", 1)
        monkeypatch.setattr(schedules, "MANY", 1)
        monkeypatch.setattr(pairing, "CACHED_ROWS", 1)
    model = model_of(prior, oas.NormalKernel(0, 0.5, 6, 5), np.linspace(-3, 3, N))
    chain, moves = chain_of(model, method="auto" if method == "large" else method)
    schedule, rng, changes = Schedule(chain, moves), np.random.default_rng(0), []
    for _ in range(3000):
        assert draw_partition(chain.prior, chain.rng, chain.clusters, chain.labels, np.empty(N))
        sigma = np.sqrt(5 / rng.gamma(6, size=chain.clusters.k))
        chain.atoms[: len(sigma)] = np.column_stack([rng.normal(0, sigma / np.sqrt(0.5)), sigma])
        chain.rows[:, 0] = rng.normal(*chain.atoms[chain.labels].T)
        prepare_rows(chain)
        before = statistics(chain, draw(schedule, 0, np.nan)[2])
        changes.append(np.subtract(statistics(chain, draw(schedule, 3, np.nan)[2]), before))
    assert np.mean(np.array(changes)[:, 0] != 0) > 0.2
    assert_means(changes, 0)
