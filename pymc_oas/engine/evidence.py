"""Rough measures of how much posterior mass lies about a chain's state, for choosing a start.

Both follow Chib (1995): the evidence is the likelihood of some atoms, times their prior density
over their posterior one. Here the posterior is that given the chain's partition, so the result
counts only the partitions nearby, of which overlapping clusters have many.
"""

import math

import numpy as np

from pymc_oas.engine import schedules
from pymc_oas.engine.blocks import Workspace, evaluate, tile_at, weigh_afresh
from pymc_oas.engine.moves.atoms import Summarise
from pymc_oas.engine.numerics.special import log
from pymc_oas.engine.runner import Schedule, measure_deviance, sweep
from pymc_oas.engine.runtime.native import address_of, entry
from pymc_oas.engine.runtime.structs import Floats
from pymc_oas.engine.state import Chain

_MOST_MEASURES = 12  # in a run, since each takes several passes over the rows


@entry
def _log_prior_over_posterior(chain: Chain, work: Workspace) -> float:
    """Return the log of the atoms' prior density over their posterior one, given the partition.

    By Bayes' rule, that is the marginal probability of the partition and the rows, over their
    probability given the atoms and the weights. The weights are the clusters' shares of the rows.
    The statistics must be current.
    """
    clusters = chain.clusters
    total = chain.prior.log_evidence(chain.rng, clusters)
    for j in range(clusters.k):
        total += chain.kernel.log_marginal(chain.statistics[j])
        total -= clusters.counts[j] * math.log(clusters.counts[j] / chain.n)
    for start in range(0, chain.n, chain.block_rows):
        block, size = tile_at(chain, start)
        evaluate(work, chain.atoms[: clusters.k], block, size)
        for b in range(size):
            total -= work.log_likelihood[chain.labels[start + b], b]
    return total


@entry
def _log_likelihood_as_drawn(chain: Chain, work: Workspace, log_shares: Floats) -> float:
    """Return the log likelihood of the rows, with their gaps as drawn and these log weights.

    It leaves out any factor that is common to all clusters.
    """
    total = 0.0
    for start in range(0, chain.n, chain.block_rows):
        block, size = tile_at(chain, start)
        evaluate(work, chain.atoms[: len(log_shares)], block, size)
        weigh_afresh(work, log_shares, size)
        for b in range(size):
            total += work.shift[b] + log(work.total[b])
    return total


def log_evidence(chain: Chain) -> float:
    """Return the log mass about a conjugate chain's state, given the draws of its unknown cells.

    The statistics are left current.
    """
    sweep(Schedule(chain, [Summarise(chain)]), 1)
    work = Workspace(chain)
    log_shares = np.log(chain.clusters.counts[: chain.clusters.k] / chain.n)
    log_likelihood = _log_likelihood_as_drawn(chain, work, log_shares)
    return log_likelihood + _log_prior_over_posterior(chain, work)


def log_mass_of_run(chain: Chain, sweeps: int) -> float:
    """Sweep a conjugate chain, and return the mean log mass about its states in the second half.

    Gaps are integrated out of the likelihood, so runs that fill them differently can be compared.
    """
    moves = Schedule(chain, schedules.auto(chain, chain.clusters.k, tuning=True))
    summarise = Schedule(chain, [Summarise(chain)])
    work = Workspace(chain)
    measures = min(math.ceil(sweeps / 2), _MOST_MEASURES)
    sweeps_between = max(sweeps // 2 // measures, 1)
    sweep(moves, sweeps - measures * sweeps_between)
    total = 0.0
    for _ in range(measures):
        sweep(moves, sweeps_between)
        sweep(summarise, 1)
        total += _log_prior_over_posterior(chain, work) - measure_deviance(moves) / 2
    return total / measures


def compile_for_runs() -> None:
    """Compile what `log_mass_of_run` needs beside the moves, so that worker processes need not."""
    for function in (_log_prior_over_posterior, measure_deviance, sweep):
        address_of(function)
