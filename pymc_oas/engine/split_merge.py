"""Sequentially allocated split-merge moves for a conjugate kernel (Dahl and Newcomb, 2022).

Atoms and weights are integrated out, so both must be drawn afterwards. Rows are allocated in
batches that grow with the number already placed, which lets the predictive densities vectorise.
"""

import math

from pymc_oas.engine.blocks import gather
from pymc_oas.engine.draws import uniform
from pymc_oas.engine.native import compiled
from pymc_oas.engine.pairing import (
    choose_clusters,
    collect_rows,
    commit,
    lay_out_merge,
    lay_out_split,
    log_choice_ratio,
)
from pymc_oas.engine.special import INF, exp, fill
from pymc_oas.engine.state import Chain
from pymc_oas.engine.structs import Labels, Matrix


@compiled
def _allocate(chain: Chain, rows: Labels, halves: Matrix, second: int, give_up: float) -> float:
    """Share the rows between two halves, and return the log probability of the result.

    If `second` is a cluster, its rows are known to form the second half, and the scan stops once
    the probability falls below `give_up`.
    """
    kernel, sides, work = chain.kernel, chain.sides, chain.work
    fill(halves[0], 0.0)
    fill(halves[1], 0.0)
    sides[0], sides[1] = 0, 1
    placed, log_probability = 0, 0.0
    while placed < len(rows) and log_probability > give_up:
        size = min(max(placed, 2), chain.block_rows, len(rows) - placed)
        batch, chosen = rows[placed : placed + size], sides[placed : placed + size]
        block = gather(chain, batch)
        if placed >= 2:
            left, odds = work.shift[:size], work.total[:size]
            kernel.log_predictive(halves[0], block, left)
            kernel.log_predictive(halves[1], block, odds)
            ratio, probability = halves[1, 0] / halves[0, 0], 1.0
            for b in range(len(odds)):
                odds[b] = 1 / (1 + ratio * exp(min(max(odds[b] - left[b], -40.0), 20.0)))
            for b in range(len(odds)):
                if second < 0:
                    side = uniform(chain.rng) >= odds[b]
                else:
                    side = chain.labels[batch[b]] == second
                chosen[b] = side
                probability *= abs(side - odds[b])
                if probability < 1e-200:
                    log_probability, probability = log_probability + math.log(probability), 1.0
            log_probability += math.log(probability)
        kernel.accumulate(block, chosen, halves)
        placed += size
    return log_probability


@compiled
def _try_split(chain: Chain, j: int, evidence: float) -> float:
    """Attempt a split, and return the evidence of the state that results."""
    kernel, proposal, k = chain.kernel, chain.proposal, chain.clusters.k
    log_index = lay_out_split(chain)
    if log_index == INF:
        return evidence
    halves = chain.statistics[chain.max_clusters + 1 : chain.max_clusters + 3]
    rows = collect_rows(chain, j, j)
    log_allocation = _allocate(chain, rows, halves, -1, -INF)
    proposal.counts[j], proposal.counts[k] = halves[0, 0], halves[1, 0]
    proposed = chain.prior.log_evidence(chain.rng, proposal)
    log_ratio = proposed - evidence - log_index - log_allocation
    log_ratio += log_choice_ratio(k, halves[0, 0], halves[1, 0])
    log_ratio += kernel.log_marginal(halves[0]) + kernel.log_marginal(halves[1])
    log_ratio -= kernel.log_marginal(chain.statistics[j])
    accept = math.log(uniform(chain.rng)) < log_ratio
    return proposed if accept and commit(chain, j, j, rows) else evidence


@compiled
def _try_merge(chain: Chain, first: int, second: int, evidence: float) -> float:
    """Attempt a merge, and return the evidence of the state that results."""
    kernel, statistics, spare = chain.kernel, chain.statistics, chain.max_clusters + 1
    left, right, merged = statistics[first], statistics[second], statistics[spare - 1]
    for s in range(len(merged)):
        merged[s] = left[s] + right[s]
    log_index = lay_out_merge(chain, first, second)
    proposed = chain.prior.log_evidence(chain.rng, chain.proposal)
    log_ratio = evidence - proposed - log_index
    log_ratio += log_choice_ratio(chain.proposal.k, left[0], right[0])
    log_ratio += kernel.log_marginal(left) + kernel.log_marginal(right)
    log_ratio -= kernel.log_marginal(merged)
    # The chance of the reverse allocation must exceed this. Usually it is above 1: no scan needed.
    needed = math.log(uniform(chain.rng)) + log_ratio
    if not needed < 0:
        return evidence
    rows = collect_rows(chain, first, second)
    if not _allocate(chain, rows, statistics[spare : spare + 2], second, needed) > needed:
        return evidence
    for s in range(len(merged)):
        statistics[spare, s] = merged[s]
    return proposed if commit(chain, first, second, rows) else evidence


@compiled
def split_merge(chain: Chain) -> None:
    """Make `chain.split_merges` attempts. The statistics must be current, and stay so."""
    evidence = chain.prior.log_evidence(chain.rng, chain.clusters)
    for _ in range(chain.split_merges):
        first, second = choose_clusters(chain)
        if first != second:
            evidence = _try_merge(chain, first, second, evidence)
        elif first >= 0:
            evidence = _try_split(chain, first, evidence)
