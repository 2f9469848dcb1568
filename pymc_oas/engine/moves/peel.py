"""Splits and merges of large clusters that overlap, for a conjugate kernel.

With many rows a group is often shared by near twins, which sequential allocation seldom finds or
undoes. A split here peels a twin off: it draws a share w, and an atom from the cluster's posterior
tempered to a few rows. Each row then leaves with probability w g(y | atom) over the cluster's own
predictive density. So the rows that leave follow g, and the rest make up for them. A merge draws w
and the atom from their posteriors given the smaller cluster.

Atoms and weights are integrated out, so both must be drawn afterwards.
"""

import math

import numpy as np

from pymc_oas.engine.blocks import gather
from pymc_oas.engine.moves.pairing import Pairing, commit, lay_out_merge, lay_out_split
from pymc_oas.engine.numerics.draws import fill_uniform, integer, log_beta, uniform
from pymc_oas.engine.numerics.special import INF, copy, fill, log, log_beta_moment, rough_exp
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import compiled, inline, reordering, vectorised
from pymc_oas.engine.runtime.structs import Floats, Ints, Labels, Matrix
from pymc_oas.engine.state import Chain

# The posterior is tempered to a number of rows between these, whose logarithm is uniform.
_FEWEST_ROWS = 2.0
_MOST_ROWS = 200.0
_LARGEST_SHARE = 0.55  # little over a half, since the twin that leaves is the smaller
_SHARE_MARGIN = 4  # the least share is so many times below that of the smallest twin
_LARGEST_CHANCE = 0.98  # that a row leaves, so that any row may stay
_MAX_LOG_ODDS = 40.0  # of the atom against the cluster, either way, so that any row may leave
_SMALLEST_PRODUCT = 1e-200  # below it, a product of chances may have underflowed


class Peel(Pairing):
    """Attempt some splits and merges of twins. The statistics must be current, and stay so."""

    least_rows: int  # of a twin. Smaller clusters come and go by `BirthDeath`
    by_cluster: Labels  # all rows, sorted by their cluster
    ends: Ints  # of each cluster among those
    pairs: int  # of twins
    larger: Labels  # the larger cluster of each pair
    smaller: Labels
    # Statistics.
    halves: Matrix  # of the rows that stay, and of those that leave
    whole: Matrix  # of both
    tempered: Floats  # of the whole, scaled down to a few rows
    union: Floats  # of two clusters that might be twins
    atom: Floats  # of the twin that leaves
    # For each row of a block.
    fit: Floats  # its log likelihood under that atom
    chance: Floats  # of leaving
    level: Floats  # a uniform variate

    def __init__(self, chain: Chain, attempts: int) -> None:
        super().__init__(chain, attempts)
        self.set(run=peel)
        self.least_rows = max(1, int(chain.n**0.5 / 2))
        self.by_cluster = np.empty(chain.n, np.int32)
        self.ends = np.empty(chain.slots, np.int64)
        most_twins = min(chain.slots, chain.n // self.least_rows)
        self.larger = reserve(most_twins**2, np.int32)
        self.smaller = reserve(most_twins**2, np.int32)
        size = chain.kernel.statistics_size
        self.halves = np.zeros((2, size))
        self.whole = np.zeros((1, size))
        self.tempered = np.zeros(size)
        self.union = np.zeros(size)
        self.atom = np.zeros(chain.kernel.atom_size)
        self.fit = np.empty(chain.block_rows)
        self.chance = np.empty(chain.block_rows)
        self.level = np.empty(chain.block_rows)


@vectorised
def _are_twins(move: Peel, first: Floats, second: Floats) -> bool:
    """Return whether two clusters are large, and one in their place would do better.

    `first` and `second` are their statistics, with the rows allocated as they are.
    """
    if min(first[0], second[0]) < move.least_rows:
        return False
    kernel = move.chain.kernel
    union = move.union
    for s in range(len(union)):
        union[s] = first[s] + second[s]
    gain = kernel.log_marginal(first) + kernel.log_marginal(second) - kernel.log_marginal(union)
    return gain + log_beta_moment(1.0, 1.0, first[0], second[0]) < 0


@compiled
def _list_twins(move: Peel) -> None:
    """List each pair of twins, with the larger first. Two of equal size are listed both ways."""
    statistics = move.chain.statistics
    move.pairs = 0
    for large in range(move.chain.clusters.k):
        for small in range(move.chain.clusters.k):
            in_order = large != small and statistics[small, 0] <= statistics[large, 0]
            if in_order and _are_twins(move, statistics[large], statistics[small]):
                move.larger[move.pairs] = large
                move.smaller[move.pairs] = small
                move.pairs += 1


@compiled
def _count_twins_after(move: Peel, j: int) -> int:
    """Return how many pairs would be listed if cluster j gave way to `halves`, which are twins."""
    halves = move.halves
    statistics = move.chain.statistics
    count = 2 if halves[0, 0] == halves[1, 0] else 1
    for pair in range(move.pairs):
        if move.larger[pair] != j and move.smaller[pair] != j:
            count += 1
    for side in range(2):
        for other in range(move.chain.clusters.k):
            if other != j and _are_twins(move, halves[side], statistics[other]):
                count += 2 if halves[side, 0] == statistics[other, 0] else 1
    return count


@compiled
def _sort_rows(move: Peel) -> None:
    """Fill `by_cluster` and `ends`, by a counting sort."""
    labels = move.chain.labels
    ends = move.ends
    total = 0
    for j in range(move.chain.clusters.k):
        ends[j] = total  # its start, which the next loop moves on to its end
        total += move.chain.clusters.counts[j]
    for i in range(len(labels)):
        move.by_cluster[ends[labels[i]]] = i
        ends[labels[i]] += 1


@vectorised
def _collect(move: Peel, first: int, second: int) -> Labels:
    """Return the rows of two clusters, or of one that is given twice."""
    counts = move.chain.clusters.counts
    size = 0
    distinct = 1 if first == second else 2
    for side in range(distinct):
        j = first if side == 0 else second
        source = move.by_cluster[move.ends[j] - counts[j] :]
        target = move.rows[size:]
        for r in range(counts[j]):
            target[r] = source[r]
        size += counts[j]
    return move.rows[:size]


@compiled
def _temper(move: Peel) -> None:
    """Scale the whole's statistics down to a random number of rows, into `tempered`."""
    whole = move.whole[0]
    rows = np.floor(_FEWEST_ROWS * (_MOST_ROWS / _FEWEST_ROWS) ** uniform(move.chain.rng))
    for s in range(len(whole)):
        move.tempered[s] = whole[s] * (rows / whole[0])
    move.tempered[0] = rows


@reordering
def _sums(sides: Labels, fit: Floats, chance: Floats) -> tuple[float, float, float]:
    """Return the log likelihood of all rows, that of the leavers, and the sides' log chance."""
    everyone = 0.0
    leavers = 0.0
    product = 1.0
    for b in range(len(sides)):
        everyone += fit[b]
        leavers += fit[b] if sides[b] else 0.0
        product *= chance[b] if sides[b] else 1 - chance[b]
    if product > _SMALLEST_PRODUCT:
        return everyone, leavers, log(product)
    log_chance = 0.0
    for b in range(len(sides)):
        log_chance += log(chance[b] if sides[b] else 1 - chance[b])
    return everyone, leavers, log_chance


@vectorised
def _log_ratio(move: Peel, rows: Labels, share: float, second: int) -> float:
    """Return the log ratio of split over merged, but for the prior and the choice of clusters.

    If `second` is -1, this draws the sides and adds the rows to `halves`. Otherwise it is the
    cluster whose rows have left, and `halves` must hold the statistics already.
    """
    chain = move.chain
    kernel = chain.kernel
    whole = move.whole[0]
    halves = move.halves
    everyone = 0.0  # the log likelihood of all the rows under the atom
    total = 0.0
    for start in range(0, len(rows), chain.block_rows):
        batch = rows[start : start + chain.block_rows]
        fit = move.fit[: len(batch)]
        chance = move.chance[: len(batch)]  # it holds the whole's affinities at first
        sides = move.sides[start : start + len(batch)]
        level = move.level[: len(batch)]
        gather(chain, batch, move.block)
        kernel.log_likelihood(move.atom, move.block, fit)
        kernel.log_affinity(whole, move.block, chance)
        for b in range(len(chance)):
            log_odds = min(max(fit[b] - chance[b], -_MAX_LOG_ODDS), _MAX_LOG_ODDS)
            chance[b] = min(share * rough_exp(log_odds), _LARGEST_CHANCE)
        if second < 0:
            fill_uniform(chain.rng, level)
            for b in range(len(level)):
                sides[b] = level[b] < chance[b]
            kernel.accumulate(move.block, sides, halves)
        else:
            for b in range(len(batch)):
                sides[b] = chain.labels[batch[b]] == second
        fit_of_all, fit_of_leavers, log_chance = _sums(sides, fit, chance)
        everyone += fit_of_all
        total = total + fit_of_leavers - log_chance

    # The smaller half's marginal likelihood cancels with that in the posterior of its atom.
    total += kernel.log_marginal(halves[0]) - kernel.log_marginal(whole)
    # A split draws the atom from the tempered posterior.
    total -= everyone * move.tempered[0] / whole[0] - kernel.log_marginal(move.tempered)
    # A merge draws the share from Beta(leave + 1, stay + 1), and a split draws its log uniformly.
    stay = halves[0, 0]
    leave = halves[1, 0]
    total += (leave + 1) * math.log(share) + stay * math.log1p(-share)
    total -= log_beta_moment(1.0, 1.0, leave, stay)
    span = math.log(_LARGEST_SHARE / _least_share(move))
    return total + math.log(span)


@inline
def _least_share(move: Peel) -> float:
    """Return the least share that a split of `whole` can draw."""
    return move.least_rows / move.whole[0, 0] / _SHARE_MARGIN


@compiled
def _try_split(move: Peel) -> bool:
    """Propose to peel a twin off the cluster of a random row. Return whether it was accepted."""
    chain = move.chain
    halves = move.halves
    j = chain.labels[integer(chain.rng, chain.n)]
    if chain.clusters.counts[j] < 2 * move.least_rows:
        return False
    copy(chain.statistics[j], move.whole[0])
    _temper(move)
    chain.kernel.draw_atom(chain.rng, move.tempered, move.atom)
    least_share = _least_share(move)
    share = least_share * (_LARGEST_SHARE / least_share) ** uniform(chain.rng)

    fill(halves[0], 0.0)
    fill(halves[1], 0.0)
    rows = _collect(move, j, j)
    log_ratio = _log_ratio(move, rows, share, -1)
    if halves[1, 0] > halves[0, 0] or not _are_twins(move, halves[0], halves[1]):
        return False
    log_index = lay_out_split(move, j, int(halves[1, 0]))
    if log_index == INF:
        return False
    log_ratio += _log_evidence_gain(move) - log_index - math.log(len(rows) / chain.n)
    # The reverse merge would choose among all twins. Count those only if it can matter.
    margin = log_ratio - math.log(uniform(chain.rng))
    accept = margin > 0 and margin > math.log(_count_twins_after(move, j))
    return accept and commit(move, j, j, rows, halves, chain.statistics)


@compiled
def _log_evidence_gain(move: Peel) -> float:
    """Return the log prior of the proposal over that of the chain's clusters."""
    prior = move.chain.prior
    rng = move.chain.rng
    before = prior.log_evidence(rng, move.chain.clusters)
    return prior.log_evidence(rng, move.proposal) - before


@compiled
def _try_merge(move: Peel) -> bool:
    """Propose to merge a random pair of twins, and return whether that was accepted."""
    chain = move.chain
    halves = move.halves
    whole = move.whole[0]
    if move.pairs == 0:
        return False
    pair = integer(chain.rng, move.pairs)
    first, second = move.larger[pair], move.smaller[pair]
    copy(chain.statistics[first], halves[0])
    copy(chain.statistics[second], halves[1])
    for s in range(len(whole)):
        whole[s] = halves[0, s] + halves[1, s]
    log_share = log_beta(chain.rng, halves[1, 0] + 1, halves[0, 0] + 1)[0]
    share = math.exp(log_share)
    if not _least_share(move) < share < _LARGEST_SHARE:
        return False
    _temper(move)
    chain.kernel.draw_atom(chain.rng, halves[1], move.atom)

    rows = _collect(move, first, second)
    log_ratio = _log_ratio(move, rows, share, second)
    log_index = lay_out_merge(move, first, second)
    log_ratio -= log_index
    log_ratio -= _log_evidence_gain(move) + math.log(move.pairs * len(rows) / chain.n)
    accept = math.log(uniform(chain.rng)) < -log_ratio
    return accept and commit(move, first, second, rows, move.whole, chain.statistics)


@compiled
def peel(move: Peel) -> None:
    """Go on splitting, or merging, until one attempt is refused, and then turn."""
    splitting = uniform(move.chain.rng) < 0.5
    _list_twins(move)
    _sort_rows(move)
    for _ in range(move.attempts):
        accepted = _try_split(move) if splitting else _try_merge(move)
        if accepted:
            _list_twins(move)
            _sort_rows(move)
        else:
            splitting = not splitting
