"""Sequentially allocated split-merge moves for a conjugate kernel (Dahl and Newcomb, 2022).

Atoms and weights are integrated out, so both must be drawn afterwards. Rows are allocated in
batches that grow with the number already placed, which lets the predictive densities vectorise.
"""

import math

import numpy as np

from pymc_oas.engine.blocks import gather
from pymc_oas.engine.draws import fill_uniform, uniform
from pymc_oas.engine.native import compiled, reordering
from pymc_oas.engine.pairing import (
    choose_clusters,
    collect_rows,
    commit,
    lay_out_merge,
    lay_out_split,
    log_choice_ratio,
)
from pymc_oas.engine.special import INF, fill, log, rough_exp, rough_log
from pymc_oas.engine.state import Chain
from pymc_oas.engine.structs import Floats, Labels, Matrix


@reordering
def _chance_of(sides: Labels, chance_of_first: Floats) -> float:
    product = 1.0
    for b in range(len(sides)):
        product *= abs(sides[b] - chance_of_first[b])
    return product


@compiled
def _log_chance_of(sides: Labels, chance_of_first: Floats) -> float:
    total = 0.0
    for b in range(len(sides)):
        total += math.log(abs(sides[b] - chance_of_first[b]))
    return total


@compiled
def _weigh_sides(chain: Chain, halves: Matrix, block: Matrix, size: int) -> Floats:
    """Each row's chance of joining the first half, kept clear of 0 and 1."""
    # A few rows more fill the last vector, which is quicker than doing the rest one by one.
    size = min((size + 3) & -4, chain.block_rows)
    first, chance = chain.work.shift[:size], chain.work.total[:size]
    chain.kernel.log_affinity(halves[0], block, first)
    chain.kernel.log_affinity(halves[1], block, chance)
    ratio = halves[1, 0] / halves[0, 0]
    for b in range(len(chance)):
        chance[b] = 1 / (1 + ratio * rough_exp(min(max(chance[b] - first[b], -20.0), 20.0)))
    return chance


@compiled
def _allocate(chain: Chain, rows: Labels, halves: Matrix, second: int, give_up: float) -> float:
    """Share the rows between two halves, and return the log probability of the result.

    If `second` is a cluster, its rows are known to form the second half, and the scan stops once
    the probability falls below `give_up`.
    """
    sides, labels = chain.sides, chain.labels
    fill(halves[0], 0.0)
    fill(halves[1], 0.0)
    sides[0], sides[1] = 0, 1
    chain.kernel.accumulate(gather(chain, rows[:2]), sides[:2], halves)
    placed, size, log_probability, product = 2, 4, 0.0, 1.0
    while placed < len(rows):
        size = min(size, chain.block_rows, len(rows) - placed)
        batch, chosen = rows[placed : placed + size], sides[placed : placed + size]
        block = gather(chain, batch)
        chance = _weigh_sides(chain, halves, block, size)
        if second < 0:
            level = chain.work.threshold[:size]
            fill_uniform(chain.rng, level)
            for b in range(len(level)):
                chosen[b] = level[b] >= chance[b]
        else:
            for b in range(len(batch)):
                chosen[b] = labels[np.uint32(batch[b])] == second
        # Products spare most of the logarithms.
        factor = _chance_of(chosen, chance)
        if factor > 1e-150:
            product *= factor
        else:
            log_probability += _log_chance_of(chosen, chance)
        if product < 1e-150:
            log_probability, product = log_probability + log(product), 1.0
        if second >= 0 and not log_probability + rough_log(product) + 0.01 > give_up:
            return -INF
        chain.kernel.accumulate(block, chosen, halves)
        placed, size = placed + size, 2 * size
    return log_probability + log(product)


@compiled
def _try_split(chain: Chain, j: int, evidence: float) -> float:
    """Attempt a split, and return the evidence of the state that results."""
    kernel, proposal = chain.kernel, chain.proposal
    halves = chain.statistics[chain.max_clusters + 1 : chain.max_clusters + 3]
    rows = collect_rows(chain, j, j)
    log_allocation = _allocate(chain, rows, halves, -1, -INF)
    log_index = lay_out_split(chain, j, int(halves[1, 0]))
    if log_index == INF:
        return evidence
    proposed = chain.prior.log_evidence(chain.rng, proposal)
    log_ratio = proposed - evidence - log_index - log_allocation
    log_ratio += log_choice_ratio(chain.clusters, halves[0, 0], halves[1, 0])
    log_ratio += kernel.log_marginal(halves[0]) + kernel.log_marginal(halves[1])
    log_ratio -= kernel.log_marginal(chain.statistics[j])
    accept = log(uniform(chain.rng)) < log_ratio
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
    log_ratio += log_choice_ratio(chain.proposal, left[0], right[0])
    log_ratio += kernel.log_marginal(left) + kernel.log_marginal(right)
    log_ratio -= kernel.log_marginal(merged)
    # The chance of the reverse allocation must exceed this. Usually it is above 1: no scan needed.
    needed = log(uniform(chain.rng)) + log_ratio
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
    splitting = uniform(chain.rng) < 0.5
    for _ in range(chain.split_merges):
        first, second = choose_clusters(chain, splitting)
        k = chain.clusters.k
        if first != second:
            evidence = _try_merge(chain, first, second, evidence)
        elif first >= 0:
            evidence = _try_split(chain, first, evidence)
        splitting ^= k == chain.clusters.k
