"""The birth or death of a whole small cluster, with the allocation summed out.

Moved a row at a time, a cluster of s rows lives for about s sweeps. Here it is judged by what it
does to the mixture's density f, in one pass over the rows.

The move draws shares q ~ Dirichlet(counts) of its own, so that it serves any prior with an EPPF.
The target is then the EPPF over the product of Gamma(count), times the product of 1 / q_j, times
each row's q g(y | x). A birth draws a share w, and an atom given a random row. Each row moves to it
in proportion to w g. A death sends its rows to the others in proportion to q g. The first factor of
the target, which is 1 for DirichletProcess(1), has a second test once the rows are drawn.
"""

import math

import numpy as np

from pymc_oas.engine.blocks import (
    Workspace,
    empty_block,
    evaluate,
    gather,
    pick_cluster,
    tile_at,
    weigh_afresh,
)
from pymc_oas.engine.interfaces import Clusters
from pymc_oas.engine.labels import copy_clusters
from pymc_oas.engine.numerics.draws import integer, log_gamma, uniform
from pymc_oas.engine.numerics.special import INF, copy, exp, fill, log, log_add
from pymc_oas.engine.runtime.native import compiled, reordering, vectorised
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix
from pymc_oas.engine.state import Chain, Move

# No row may owe all but this much of its density to the cluster, as a death would then lose digits.
_LEAST_REST = 1e-6
# A newborn cluster's share is at least that of one row, or this if there are few rows.
_LEAST_SHARE_AMONG_FEW = 0.01
# Outside this range a running product may have overflowed or underflowed on its way.
_SMALLEST_PRODUCT = 1e-100
_LARGEST_PRODUCT = 1e100


class BirthDeath(Move):
    """Attempt some births and deaths, for a conjugate kernel. The weights must be drawn after."""

    attempts: int
    chance: float  # of making any, since the first costs as much as several more
    least_share: float  # of a cluster that is born or dies
    largest_share: float
    log_shares: Floats  # log q
    log_density: Floats  # log f, at each row
    over_prior: Floats  # each row's density over its prior predictive density
    claims: Floats  # each row's g / f, for the cluster that would be born or die
    atom: Matrix  # holds one while two trade slots
    founder: Labels  # the one row that a newborn's atom is drawn for
    founder_label: Labels
    founder_statistics: Matrix
    moved: Labels  # the rows that the proposal moves
    targets: Labels  # the cluster that each of them moves to
    block: Matrix
    work: Workspace
    proposal: Clusters

    def __init__(
        self, chain: Chain, attempts: int, chance: float = 1.0, largest_share: float = 0.1
    ) -> None:
        super().__init__(chain=chain, run=births_and_deaths, attempts=attempts, chance=chance)
        self.least_share = min(1 / chain.n, _LEAST_SHARE_AMONG_FEW)
        self.largest_share = largest_share
        self.log_shares = np.empty(chain.slots)
        self.log_density = np.empty(chain.n)
        self.over_prior = np.empty(chain.n)
        self.claims = np.empty(chain.n)
        self.atom = np.zeros((1, chain.kernel.atom_size))
        self.founder = np.zeros(1, np.int32)
        self.founder_label = np.zeros(1, np.int32)
        self.founder_statistics = np.zeros((1, chain.kernel.statistics_size))
        self.moved = np.empty(chain.n, np.int32)
        self.targets = np.empty(chain.n, np.int32)
        self.block = empty_block(chain)
        self.work = Workspace(chain)
        self.proposal = Clusters(chain.slots)


@vectorised
def _start(move: BirthDeath) -> None:
    """Draw the shares, and find each row's density."""
    chain = move.chain
    work = move.work
    k = chain.clusters.k
    log_total = -INF
    for j in range(k):
        move.log_shares[j] = log_gamma(chain.rng, chain.clusters.counts[j])
        log_total = log_add(log_total, move.log_shares[j])
    for j in range(k):
        move.log_shares[j] -= log_total

    for start in range(0, chain.n, chain.block_rows):
        block, size = tile_at(chain, start)
        evaluate(work, chain.atoms[:k], block, size)
        weigh_afresh(work, move.log_shares[:k], size)
        log_prior = chain.log_prior_predictive[start : start + size]
        if chain.varies:
            chain.kernel.log_predictive(chain.no_statistics, block, log_prior)
        log_density = move.log_density[start:]
        over_prior = move.over_prior[start:]
        shift = work.shift
        mass = work.total
        for b in range(len(log_prior)):
            log_density[b] = shift[b] + log(mass[b])
        for b in range(len(log_prior)):
            over_prior[b] = exp(log_density[b] - log_prior[b])


@reordering
def _sums(claims: Floats, over_prior: Floats, kept: float, gained: float) -> tuple[float, float]:
    """Return one block's part of the two sums that `_weigh` needs.

    The first is the log of the factor by which its rows' densities change, or NaN if one changes
    too much. The second is the sum of g over the prior predictive density.
    """
    product = 1.0
    chance = 0.0
    extreme = 0
    for b in range(len(claims)):
        change = kept + gained * claims[b]
        product = product * change
        chance = chance + claims[b] * over_prior[b]
        # Counted without a branch, so that the loop vectorises.
        extreme += (change * _LEAST_REST > kept) | (change < kept * _LEAST_REST)
    if extreme:
        return math.nan, chance
    if _SMALLEST_PRODUCT < product < _LARGEST_PRODUCT:
        return log(product), chance
    total = 0.0
    for b in range(len(claims)):
        total += log(kept + gained * claims[b])
    return total, chance


@vectorised
def _weigh(move: BirthDeath, atom: Floats, kept: float, gained: float) -> tuple[float, float]:
    """Fill `claims` for an atom, and return what the first test needs to know of the rows.

    That is the log likelihood ratio if f becomes kept f + gained g, or NaN if that is too extreme,
    and the log density with which a birth proposes the atom, over that of the base.
    """
    chain = move.chain
    gain = 0.0
    chance = 0.0
    for start in range(0, chain.n, chain.block_rows):
        block, size = tile_at(chain, start)
        claims = move.claims[start : start + size]
        log_density = move.log_density[start:]
        chain.kernel.log_likelihood(atom, block, claims)
        for b in range(len(claims)):
            claims[b] = exp(claims[b] - log_density[b])
        block_gain, block_chance = _sums(claims, move.over_prior[start:], kept, gained)
        gain += block_gain
        chance += block_chance
    return gain, math.log(chance / chain.n)


@compiled
def _can_die(move: BirthDeath, j: int, kept: float) -> bool:
    """Return whether cluster j's share, times `kept`, is one that a birth could have drawn."""
    return move.least_share < kept * math.exp(move.log_shares[j]) < move.largest_share


@compiled
def _count_mortal(move: BirthDeath, kept: float) -> int:
    """Return how many clusters could die, if every share were multiplied by `kept`."""
    count = 0
    for j in range(move.chain.clusters.k):
        if _can_die(move, j, kept):
            count += 1
    return count


@compiled
def _log_birth_ratio(move: BirthDeath, share: float, mortal: int, log_chance: float) -> float:
    """Return the log ratio of a birth's first test, without the likelihood.

    `mortal` clusters could be chosen to die once it is born. `log_chance` is that of its atom.
    """
    span = math.log(move.largest_share / move.least_share)  # over which log w is uniform
    return math.log(span / (1 - share) / mortal) - log_chance


@compiled
def _log_prior(chain: Chain, clusters: Clusters) -> float:
    """Return the log of the target's first factor: the EPPF over the product of Gamma(count)."""
    total = chain.prior.log_evidence(chain.rng, clusters)
    for j in range(clusters.k):
        total -= math.lgamma(clusters.counts[j])
    return total


@vectorised
def _confirm(move: BirthDeath, count: int, kept: float, gained: float) -> bool:
    """Return whether the proposal passes the second test, and adopt it if it does.

    The first `count` rows of `moved` then go to their `targets`, and f becomes kept f + gained g.
    """
    chain = move.chain
    proposal = move.proposal
    for j in range(proposal.k):
        if proposal.counts[j] == 0:
            return False
    gain = _log_prior(chain, proposal) - _log_prior(chain, chain.clusters)
    if not math.log(uniform(chain.rng)) < gain:
        return False
    if proposal.k > chain.max_clusters:
        chain.refused += 1
        return False

    for r in range(count):
        chain.labels[move.moved[r]] = move.targets[r]
    claims = move.claims
    log_density = move.log_density
    over_prior = move.over_prior
    for i in range(len(claims)):
        change = kept + gained * claims[i]
        log_density[i] += log(change)
        over_prior[i] *= change
    for j in range(chain.clusters.k):
        move.log_shares[j] += math.log(kept)
    copy_clusters(proposal, chain.clusters)
    return True


@vectorised
def _try_birth(move: BirthDeath) -> bool:
    """Propose a new cluster in slot k, and return whether it was accepted."""
    chain = move.chain
    proposal = move.proposal
    rng = chain.rng
    k = chain.clusters.k

    # Draw its share, and its atom given one random row.
    share = move.least_share * (move.largest_share / move.least_share) ** uniform(rng)
    kept = 1 - share
    move.founder[0] = integer(rng, chain.n)
    gather(chain, move.founder, move.block)
    fill(move.founder_statistics[0], 0.0)
    chain.kernel.accumulate(move.block, move.founder_label, move.founder_statistics)
    chain.kernel.draw_atom(rng, move.founder_statistics[0], chain.atoms[k])

    gain, log_chance = _weigh(move, chain.atoms[k], kept, share)
    mortal = 1 + _count_mortal(move, kept)
    gain += _log_birth_ratio(move, share, mortal, log_chance)
    if not math.log(uniform(rng)) < gain:
        return False

    # Draw the rows that move to it.
    copy_clusters(chain.clusters, proposal)
    count = 0
    claims = move.claims
    odds = share / kept
    for i in range(len(claims)):
        if uniform(rng) * (1 + odds * claims[i]) > 1:
            move.moved[count] = i
            move.targets[count] = k
            count += 1
            proposal.counts[chain.labels[i]] -= 1
    proposal.k = k + 1
    proposal.counts[k] = count
    proposal.index[k] = 0.0
    move.log_shares[k] = math.log(share)
    return _confirm(move, count, kept, share)


@vectorised
def _try_death(move: BirthDeath) -> bool:
    """Propose to remove a random small cluster, and return whether that was accepted."""
    chain = move.chain
    proposal = move.proposal
    work = move.work
    rng = chain.rng

    # Choose cluster j among those that can die.
    mortal = _count_mortal(move, 1.0)
    if mortal == 0:
        return False
    skip = integer(rng, mortal)
    j = -1
    while skip >= 0:
        j += 1
        if _can_die(move, j, 1.0):
            skip -= 1

    share = math.exp(move.log_shares[j])
    kept = 1 / (1 - share)
    gained = -share / (1 - share)
    gain, log_chance = _weigh(move, chain.atoms[j], kept, gained)
    gain -= _log_birth_ratio(move, share, mortal, log_chance)
    if not math.log(uniform(rng)) < gain:
        return False

    # Find its rows, and draw another cluster for each.
    _make_last(move, j)
    last = chain.clusters.k - 1
    copy_clusters(chain.clusters, proposal)
    proposal.k = last
    count = 0
    for i in range(chain.n):
        if chain.labels[i] == last:
            move.moved[count] = i
            count += 1
    for start in range(0, count, chain.block_rows):
        rows = move.moved[start : min(start + chain.block_rows, count)]
        gather(chain, rows, move.block)
        evaluate(work, chain.atoms[:last], move.block, len(rows))
        weigh_afresh(work, move.log_shares[:last], len(rows))
        for b in range(len(rows)):
            target = pick_cluster(work, rng, last, b, 0)
            move.targets[start + b] = target
            proposal.counts[target] += 1
    return _confirm(move, count, kept, gained)


@vectorised
def _make_last(move: BirthDeath, j: int) -> None:
    """Let a cluster trade slots with the last."""
    chain = move.chain
    last = chain.clusters.k - 1
    labels = chain.labels
    counts = chain.clusters.counts
    log_shares = move.log_shares
    for i in range(len(labels)):
        if labels[i] == j:
            label = last
        elif labels[i] == last:
            label = j
        else:
            label = labels[i]
        labels[i] = label  # every row is written, so that the loop vectorises
    counts[j], counts[last] = counts[last], counts[j]
    log_shares[j], log_shares[last] = log_shares[last], log_shares[j]
    copy(chain.atoms[j], move.atom[0])
    copy(chain.atoms[last], chain.atoms[j])
    copy(move.atom[0], chain.atoms[last])


@compiled
def births_and_deaths(move: BirthDeath) -> None:
    """Go on giving birth, or removing clusters, until one attempt is refused, and then turn."""
    if uniform(move.chain.rng) > move.chance:
        return
    _start(move)
    giving_birth = uniform(move.chain.rng) < 0.5
    for _ in range(move.attempts):
        accepted = _try_birth(move) if giving_birth else _try_death(move)
        if not accepted:
            giving_birth = not giving_birth
