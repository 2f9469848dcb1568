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

# that the posterior is tempered to
_FEWEST_ROWS = 2.0
_MOST_ROWS = 200.0
_LARGEST_SHARE = 0.55
_LARGEST_CHANCE = 0.98


class Peel(Pairing):
    """Some attempts. The statistics must be current, and stay so."""

    least_rows: int  # of a twin. Smaller clusters come and go by `BirthDeath`
    by_cluster: Labels  # the rows
    ends: Ints  # of each cluster among those
    pairs: int  # of twins
    larger: Labels
    smaller: Labels
    halves: Matrix  # statistics
    whole: Matrix
    tempered: Floats
    union: Floats
    atom: Floats
    fit: Floats  # for each row of a block
    chance: Floats
    level: Floats

    def __init__(self, chain: Chain, attempts: int) -> None:
        super().__init__(chain, attempts)
        size = chain.kernel.statistics_size
        rows = chain.block_rows
        self.set(run=peel, least_rows=max(1, int(chain.n**0.5 / 2)))
        self.set(by_cluster=np.empty(chain.n, np.int32), ends=np.empty(chain.slots, np.int64))
        pairs = min(chain.slots, chain.n // self.least_rows) ** 2
        self.set(larger=reserve(pairs, np.int32), smaller=reserve(pairs, np.int32))
        self.set(halves=np.zeros((2, size)), whole=np.zeros((1, size)))
        self.set(
            tempered=np.zeros(size), union=np.zeros(size), atom=np.zeros(chain.kernel.atom_size)
        )
        self.set(**{name: np.empty(rows) for name in ("fit", "chance", "level")})


@vectorised
def _are_twins(move: Peel, first: Floats, second: Floats) -> bool:
    """Whether one cluster would do better than these two, with their rows allocated as they are."""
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
    """Each pair, with the larger first. If they are equal in size, it is listed both ways."""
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
    """If cluster j gives way to `halves`, which are twins."""
    halves = move.halves
    statistics = move.chain.statistics
    count = 1 + (halves[0, 0] == halves[1, 0])
    for pair in range(move.pairs):
        count += move.larger[pair] != j and move.smaller[pair] != j
    for side in range(2):
        for other in range(move.chain.clusters.k):
            if other != j and _are_twins(move, halves[side], statistics[other]):
                count += 1 + (halves[side, 0] == statistics[other, 0])
    return count


@compiled
def _sort_rows(move: Peel) -> None:
    labels = move.chain.labels
    ends = move.ends
    total = 0
    for j in range(move.chain.clusters.k):
        ends[j], total = total, total + move.chain.clusters.counts[j]
    for i in range(len(labels)):
        move.by_cluster[ends[labels[i]]] = i
        ends[labels[i]] += 1


@vectorised
def _collect(move: Peel, first: int, second: int) -> Labels:
    counts = move.chain.clusters.counts
    size = 0
    for side in range(1 + (first != second)):
        j = second if side else first
        source = move.by_cluster[move.ends[j] - counts[j] :]
        target = move.rows[size:]
        for r in range(counts[j]):
            target[r] = source[r]
        size += counts[j]
    return move.rows[:size]


@compiled
def _temper(move: Peel) -> None:
    whole = move.whole[0]
    rows = np.floor(_FEWEST_ROWS * (_MOST_ROWS / _FEWEST_ROWS) ** uniform(move.chain.rng))
    for s in range(len(whole)):
        move.tempered[s] = whole[s] * (rows / whole[0])
    move.tempered[0] = rows


@reordering
def _sums(sides: Labels, fit: Floats, chance: Floats) -> tuple[float, float, float]:
    """The log likelihood of all rows and of those that leave, and the log chance of the sides."""
    everyone = 0.0
    leavers = 0.0
    product = 1.0
    for b in range(len(sides)):
        everyone += fit[b]
        leavers += fit[b] if sides[b] else 0.0
        product *= chance[b] if sides[b] else 1 - chance[b]
    if product > 1e-200:
        return everyone, leavers, log(product)
    log_chance = 0.0
    for b in range(len(sides)):
        log_chance += log(chance[b] if sides[b] else 1 - chance[b])
    return everyone, leavers, log_chance


@vectorised
def _log_ratio(move: Peel, rows: Labels, share: float, second: int) -> float:
    """Split over merged, but for the prior and the choice of clusters.

    If `second` is not a cluster, this draws the sides. Else `halves` holds their statistics.
    """
    chain = move.chain
    kernel = move.chain.kernel
    whole = move.whole[0]
    halves = move.halves
    everyone = 0.0
    total = 0.0
    for start in range(0, len(rows), chain.block_rows):
        batch = rows[start : start + chain.block_rows]
        fit = move.fit[: len(batch)]
        chance = move.chance[: len(batch)]
        sides = move.sides[start : start + len(batch)]
        level = move.level[: len(batch)]
        gather(chain, batch, move.block)
        kernel.log_likelihood(move.atom, move.block, fit)
        kernel.log_affinity(whole, move.block, chance)
        for b in range(len(chance)):
            odds = rough_exp(min(max(fit[b] - chance[b], -40.0), 40.0))
            chance[b] = min(share * odds, _LARGEST_CHANCE)
        if second < 0:
            fill_uniform(chain.rng, level)
            for b in range(len(level)):
                sides[b] = level[b] < chance[b]
            kernel.accumulate(move.block, sides, halves)
        else:
            for b in range(len(batch)):
                sides[b] = chain.labels[batch[b]] == second
        sums = _sums(sides, fit, chance)
        everyone = everyone + sums[0]
        total = total + sums[1] - sums[2]
    # The smaller half's marginal likelihood cancels with that in the posterior of its atom.
    total += kernel.log_marginal(halves[0]) - kernel.log_marginal(whole)
    total -= everyone * move.tempered[0] / whole[0] - kernel.log_marginal(move.tempered)
    stay = halves[0, 0]
    leave = halves[1, 0]
    total += (leave + 1) * math.log(share) + stay * math.log1p(-share)
    total -= log_beta_moment(1.0, 1.0, leave, stay)
    return total + math.log(math.log(_LARGEST_SHARE / _least_share(move)))


@inline
def _least_share(move: Peel) -> float:
    return move.least_rows / move.whole[0, 0] / 4


@compiled
def _try_split(move: Peel) -> bool:
    """Of the cluster of a random row."""
    chain = move.chain
    halves = move.halves
    j = chain.labels[integer(chain.rng, chain.n)]
    if chain.clusters.counts[j] < 2 * move.least_rows:
        return False
    copy(chain.statistics[j], move.whole[0])
    _temper(move)
    chain.kernel.draw_atom(chain.rng, move.tempered, move.atom)
    share = _least_share(move) * (_LARGEST_SHARE / _least_share(move)) ** uniform(chain.rng)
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
    margin = log_ratio - math.log(uniform(chain.rng))
    accept = margin > 0 and margin > math.log(_count_twins_after(move, j))
    return accept and commit(move, j, j, rows, halves, chain.statistics)


@compiled
def _log_evidence_gain(move: Peel) -> float:
    prior = move.chain.prior
    rng = move.chain.rng
    before = prior.log_evidence(rng, move.chain.clusters)
    return prior.log_evidence(rng, move.proposal) - before


@compiled
def _try_merge(move: Peel) -> bool:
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
    share = math.exp(log_beta(chain.rng, halves[1, 0] + 1, halves[0, 0] + 1)[0])
    if not _least_share(move) < share < _LARGEST_SHARE:
        return False
    _temper(move)
    chain.kernel.draw_atom(chain.rng, halves[1], move.atom)
    rows = _collect(move, first, second)
    log_ratio = _log_ratio(move, rows, share, second) - lay_out_merge(move, first, second)
    log_ratio -= _log_evidence_gain(move) + math.log(move.pairs * len(rows) / chain.n)
    accept = math.log(uniform(chain.rng)) < -log_ratio
    return accept and commit(move, first, second, rows, move.whole, chain.statistics)


@compiled
def peel(move: Peel) -> None:
    """Lifted, as the other splits and merges are."""
    splitting = uniform(move.chain.rng) < 0.5
    _list_twins(move)
    _sort_rows(move)
    for _ in range(move.attempts):
        if _try_split(move) if splitting else _try_merge(move):
            _list_twins(move)
            _sort_rows(move)
        else:
            splitting = not splitting
