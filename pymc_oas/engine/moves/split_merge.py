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
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import compiled, inline, reordering, vectorised
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix
from pymc_oas.engine.state import Chain

# A split that has put next to none of its first rows on one side seldom ends as more than a few
# outliers, which the allocation serves. So most are given up, and a merge allows for that.
_FIRST_ROWS = 14
_NEXT_TO_NONE = 2
_SURVIVAL = 0.1

_REMEMBERED = 256  # the most clusters whose marginal likelihoods are kept, alone and in pairs
_MAX_LOG_ODDS = 20.0  # by which a row's affinities may favour either half
_SMALLEST_PRODUCT = 1e-150  # two of these can still be multiplied without underflow
_ROUGH_MARGIN = 0.01  # more than the error of `rough_log`


class SplitMerge(Pairing):
    """Attempt some splits and merges. The statistics must be current, and stay so.

    `careful` takes smaller batches, tries more merges and gives splits up, for many columns.
    `eagerness` favours splits by so much for each row of the smaller half. It is for the start
    alone: unless it is 0, the move does not keep the posterior.
    """

    first_batch: int  # its number of rows
    growth: float  # of each batch over the one before
    first_rows: int  # after so many, a split may be given up. With 0, none is
    eagerness: float
    eager_rows: int  # the most rows that count toward it
    halves: Matrix  # their statistics
    merged: Matrix  # the statistics of two clusters together
    marginals: Matrix  # of each cluster and of each two together, or NaN where not yet known
    # For each row of a batch.
    first_affinity: Floats
    chance: Floats  # of joining the first half
    level: Floats  # a uniform variate

    def __init__(
        self, chain: Chain, attempts: int, careful: bool = False, eagerness: float = 0
    ) -> None:
        super().__init__(chain, attempts)
        self.set(run=split_and_merge, attempt=attempt)
        if careful:
            self.merge_odds = 3  # most merges are refused before any row is read, so are cheap
            self.first_batch = 1
            self.growth = 1.4
            self.first_rows = _FIRST_ROWS
        else:
            self.first_batch = 4
            self.growth = 2.0
            self.first_rows = 0
        self.eagerness = eagerness
        self.eager_rows = chain.kernel.numbers_of_a_cluster()
        self.halves = reserve((2, chain.kernel.statistics_size))
        self.merged = reserve((1, chain.kernel.statistics_size))
        remembered = min(chain.slots, _REMEMBERED)
        self.marginals = reserve((remembered, remembered))
        self.first_affinity = np.empty(chain.block_rows)
        self.chance = np.empty(chain.block_rows)
        self.level = np.empty(chain.block_rows)


@reordering
def _chance_of(sides: Labels, chance_of_first: Floats) -> float:
    """Return the probability that some rows take these sides, which may underflow."""
    product = 1.0
    for b in range(len(sides)):
        product *= abs(sides[b] - chance_of_first[b])  # p for side 0, and 1 - p for side 1
    return product


@compiled
def _log_chance_of(sides: Labels, chance_of_first: Floats) -> float:
    """Return the log of `_chance_of`, by a slower way that cannot underflow."""
    total = 0.0
    for b in range(len(sides)):
        total += math.log(abs(sides[b] - chance_of_first[b]))
    return total


@vectorised
def _weigh_sides(move: SplitMerge, size: int) -> Floats:
    """Return the chance that each row of the block joins the first half, kept clear of 0 and 1."""
    chain = move.chain
    halves = move.halves
    block = move.block
    # A few rows more fill the last vector, which is quicker than doing the rest one by one.
    next_multiple_of_4 = (size + 3) & -4
    size = min(next_multiple_of_4, chain.block_rows)
    first = move.first_affinity[:size]
    chance = move.chance[:size]  # it holds the second half's affinities at first
    chain.kernel.log_affinity(halves[0], block, first)
    chain.kernel.log_affinity(halves[1], block, chance)
    ratio_of_counts = halves[1, 0] / halves[0, 0]
    for b in range(len(chance)):
        log_odds = min(max(chance[b] - first[b], -_MAX_LOG_ODDS), _MAX_LOG_ODDS)
        chance[b] = 1 / (1 + ratio_of_counts * rough_exp(log_odds))
    return chance


@vectorised
def allocate_halves(move: SplitMerge, rows: Labels, second: int, give_up: float) -> float:
    """Share the rows between two halves, and return the log probability of the result.

    If `second` is -1, the sides are drawn. If it is a cluster, its rows are known to form the
    second half, and the scan stops once the log probability falls below `give_up`. A scan that
    stops returns minus infinity.
    """
    chain = move.chain
    sides = move.sides
    labels = chain.labels
    halves = move.halves
    block = move.block
    is_drawing = second < 0

    # Each anchor starts a half.
    fill(halves[0], 0.0)
    fill(halves[1], 0.0)
    sides[0] = 0
    sides[1] = 1
    gather(chain, rows[:2], block)
    chain.kernel.accumulate(block, sides[:2], halves)

    # The probability so far is exp(log_probability) * product. That spares most logarithms.
    log_probability = 0.0
    product = 1.0
    placed = 2
    size = move.first_batch
    while placed < len(rows):
        size = min(size, chain.block_rows, len(rows) - placed)
        end = placed + size
        batch = rows[placed:end]
        chosen = sides[placed:end]
        gather(chain, batch, block)
        chance = _weigh_sides(move, size)
        if is_drawing:
            level = move.level[:size]
            fill_uniform(chain.rng, level)
            for b in range(len(level)):
                chosen[b] = level[b] >= chance[b]
        else:
            for b in range(len(batch)):
                chosen[b] = labels[batch[b]] == second

        factor = _chance_of(chosen, chance)
        if factor > _SMALLEST_PRODUCT:
            product *= factor
        else:
            log_probability += _log_chance_of(chosen, chance)
        if product < _SMALLEST_PRODUCT:
            log_probability += log(product)
            product = 1.0
        if not is_drawing:
            upper_bound = log_probability + rough_log(product) + _ROUGH_MARGIN
            if not upper_bound > give_up:
                return -INF

        chain.kernel.accumulate(block, chosen, halves)
        passes_first_rows = placed < move.first_rows <= end < len(rows)
        if passes_first_rows and min(halves[0, 0], halves[1, 0]) <= _NEXT_TO_NONE:
            if is_drawing and uniform(chain.rng) > _SURVIVAL:
                return -INF
            product *= _SURVIVAL
        placed = end
        size = math.ceil(move.growth * size)
    return log_probability + log(product)


@vectorised
def join_statistics(move: SplitMerge, first: int, second: int) -> Floats:
    """Return the statistics of two clusters together, which it leaves in `merged`."""
    left = move.chain.statistics[first]
    right = move.chain.statistics[second]
    merged = move.merged[0]
    for s in range(len(merged)):
        merged[s] = left[s] + right[s]
    return merged


@inline
def _log_marginal_of(move: SplitMerge, first: int, second: int) -> float:
    """Return the log marginal likelihood of two clusters together, or of one given twice."""
    is_kept = max(first, second) < len(move.marginals)
    found = move.marginals[first, second] if is_kept else math.nan
    if math.isnan(found):
        if first == second:
            statistics = move.chain.statistics[first]
        else:
            statistics = join_statistics(move, first, second)
        found = move.chain.kernel.log_marginal(statistics)
        if is_kept:
            move.marginals[first, second] = move.marginals[second, first] = found
    return found


@compiled
def _forget(move: SplitMerge, j: int) -> None:
    """Mark every marginal likelihood that involves slot j as not yet known."""
    if j < len(move.marginals):
        for other in range(min(move.chain.clusters.k, len(move.marginals))):
            move.marginals[j, other] = move.marginals[other, j] = math.nan


@compiled
def _try_split(move: SplitMerge, j: int, evidence: float) -> float:
    """Attempt a split, and return the evidence of the state that results."""
    chain = move.chain
    kernel = chain.kernel
    proposal = move.proposal
    halves = move.halves
    rows = collect_rows(move, j, j)
    log_allocation = allocate_halves(move, rows, -1, -INF)
    if log_allocation == -INF:
        return evidence
    log_index = lay_out_split(move, j, int(halves[1, 0]))
    if log_index == INF:
        return evidence
    proposed = chain.prior.log_evidence(chain.rng, proposal)
    log_ratio = proposed - evidence - log_index - log_allocation
    log_ratio += log_choice_ratio(move, halves[0, 0], halves[1, 0], False)
    log_ratio += kernel.log_marginal(halves[0]) + kernel.log_marginal(halves[1])
    log_ratio -= _log_marginal_of(move, j, j)
    log_ratio += move.eagerness * min(halves[0, 0], halves[1, 0], move.eager_rows)
    accept = log(uniform(chain.rng)) < log_ratio
    if accept and commit(move, j, j, rows, halves, chain.statistics):
        return proposed
    return evidence


@compiled
def _try_merge(move: SplitMerge, first: int, second: int, evidence: float) -> float:
    """Attempt a merge, and return the evidence of the state that results."""
    chain = move.chain
    statistics = chain.statistics
    log_index = lay_out_merge(move, first, second)
    proposed = chain.prior.log_evidence(chain.rng, move.proposal)
    log_ratio = evidence - proposed - log_index
    log_ratio += log_choice_ratio(move, statistics[first, 0], statistics[second, 0], True)
    log_ratio += _log_marginal_of(move, first, first) + _log_marginal_of(move, second, second)
    log_ratio -= _log_marginal_of(move, first, second)
    # The chance of the reverse allocation must exceed this. Usually it is above 1: no scan needed.
    needed = log(uniform(chain.rng)) + log_ratio
    if not needed < 0:
        return evidence
    rows = collect_rows(move, first, second)
    if not allocate_halves(move, rows, second, needed) > needed:
        return evidence
    join_statistics(move, first, second)
    if commit(move, first, second, rows, move.merged, statistics):
        return proposed
    return evidence


@compiled
def attempt(move: SplitMerge, first: int, second: int, evidence: float) -> float:
    """Attempt to merge two clusters, or to split one given twice. Return the evidence after it."""
    k = move.chain.clusters.k
    if first != second:
        evidence = _try_merge(move, first, second, evidence)
    elif first >= 0:
        evidence = _try_split(move, first, evidence)
    if k != move.chain.clusters.k:
        for changed in (first, second, k):
            _forget(move, changed)
    return evidence


@compiled
def split_and_merge(move: SplitMerge) -> None:
    """Forget the marginal likelihoods, which other moves have changed, and make the attempts."""
    for j in range(move.chain.clusters.k):
        _forget(move, j)
    make_attempts(move)
