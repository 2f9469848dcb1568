"""Sequentially allocated split-merge moves for a conjugate kernel (Dahl and Newcomb, 2022).

Atoms and weights are integrated out, so both must be drawn afterwards. Rows are allocated in
batches that grow with the number already placed, which lets the predictive densities vectorise.
"""

import math

import numpy as np

from pymc_oas.engine.blocks import gather
from pymc_oas.engine.moves.pairing import (
    Pairing,
    collect_rows,
    commit,
    lay_out_merge,
    lay_out_split,
    log_choice_ratio,
    make_attempts,
)
from pymc_oas.engine.numerics.draws import fill_uniform, uniform
from pymc_oas.engine.numerics.special import INF, fill, log, rough_exp, rough_log
from pymc_oas.engine.runtime.native import compiled, reordering
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix
from pymc_oas.engine.state import Chain


class SplitMerge(Pairing):
    """Some attempts. The statistics must be current, and stay so.

    `careful` takes smaller batches, which pays when there are many columns.
    """

    first_batch: int
    growth: float
    halves: Matrix  # statistics
    merged: Matrix
    first_affinity: Floats  # for each row of a batch
    chance: Floats
    level: Floats

    def __init__(self, chain: Chain, attempts: int, careful: bool = False) -> None:
        super().__init__(chain, attempts)
        self.set(run=make_attempts, attempt=attempt)
        self.set(first_batch=1 if careful else 4, growth=1.4 if careful else 2.0)
        size, rows = chain.kernel.statistics_size, chain.block_rows
        self.set(halves=np.zeros((2, size)), merged=np.zeros((1, size)))
        self.set(**{name: np.empty(rows) for name in ("first_affinity", "chance", "level")})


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
def _weigh_sides(move: SplitMerge, size: int) -> Floats:
    """Each row's chance of joining the first half, kept clear of 0 and 1."""
    chain = move.chain
    halves, block = move.halves, move.block
    # A few rows more fill the last vector, which is quicker than doing the rest one by one.
    size = min((size + 3) & -4, chain.block_rows)
    first, chance = move.first_affinity[:size], move.chance[:size]
    chain.kernel.log_affinity(halves[0], block, first)
    chain.kernel.log_affinity(halves[1], block, chance)
    ratio = halves[1, 0] / halves[0, 0]
    for b in range(len(chance)):
        chance[b] = 1 / (1 + ratio * rough_exp(min(max(chance[b] - first[b], -20.0), 20.0)))
    return chance


@compiled
def _allocate(move: SplitMerge, rows: Labels, second: int, give_up: float) -> float:
    """Share the rows between two halves, and return the log probability of the result.

    If `second` is a cluster, its rows are known to form the second half, and the scan stops once
    the probability falls below `give_up`.
    """
    chain = move.chain
    sides, labels, halves, block = move.sides, chain.labels, move.halves, move.block
    fill(halves[0], 0.0)
    fill(halves[1], 0.0)
    sides[0], sides[1] = 0, 1
    gather(chain, rows[:2], block)
    chain.kernel.accumulate(block, sides[:2], halves)
    placed, size, log_probability, product = 2, move.first_batch, 0.0, 1.0
    while placed < len(rows):
        size = min(size, chain.block_rows, len(rows) - placed)
        batch, chosen = rows[placed : placed + size], sides[placed : placed + size]
        gather(chain, batch, block)
        chance = _weigh_sides(move, size)
        if second < 0:
            level = move.level[:size]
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
        placed, size = placed + size, math.ceil(move.growth * size)
    return log_probability + log(product)


@compiled
def _try_split(move: SplitMerge, j: int, evidence: float) -> float:
    """Attempt a split, and return the evidence of the state that results."""
    chain = move.chain
    kernel, proposal = chain.kernel, move.proposal
    halves = move.halves
    rows = collect_rows(move, j, j)
    log_allocation = _allocate(move, rows, -1, -INF)
    log_index = lay_out_split(move, j, int(halves[1, 0]))
    if log_index == INF:
        return evidence
    proposed = chain.prior.log_evidence(chain.rng, proposal)
    log_ratio = proposed - evidence - log_index - log_allocation
    log_ratio += log_choice_ratio(chain.clusters, halves[0, 0], halves[1, 0])
    log_ratio += kernel.log_marginal(halves[0]) + kernel.log_marginal(halves[1])
    log_ratio -= kernel.log_marginal(chain.statistics[j])
    accept = log(uniform(chain.rng)) < log_ratio
    return proposed if accept and commit(move, j, j, rows, halves, chain.statistics) else evidence


@compiled
def _try_merge(move: SplitMerge, first: int, second: int, evidence: float) -> float:
    """Attempt a merge, and return the evidence of the state that results."""
    chain = move.chain
    kernel, statistics = chain.kernel, chain.statistics
    left, right, merged = statistics[first], statistics[second], move.merged[0]
    for s in range(len(merged)):
        merged[s] = left[s] + right[s]
    log_index = lay_out_merge(move, first, second)
    proposed = chain.prior.log_evidence(chain.rng, move.proposal)
    log_ratio = evidence - proposed - log_index
    log_ratio += log_choice_ratio(move.proposal, left[0], right[0])
    log_ratio += kernel.log_marginal(left) + kernel.log_marginal(right)
    log_ratio -= kernel.log_marginal(merged)
    # The chance of the reverse allocation must exceed this. Usually it is above 1: no scan needed.
    needed = log(uniform(chain.rng)) + log_ratio
    if not needed < 0:
        return evidence
    rows = collect_rows(move, first, second)
    if not _allocate(move, rows, second, needed) > needed:
        return evidence
    return proposed if commit(move, first, second, rows, move.merged, statistics) else evidence


@compiled
def attempt(move: SplitMerge, first: int, second: int, evidence: float) -> float:
    if first != second:
        return _try_merge(move, first, second, evidence)
    return _try_split(move, first, evidence) if first >= 0 else evidence
