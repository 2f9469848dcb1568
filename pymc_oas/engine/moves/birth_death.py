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


class BirthDeath(Move):
    """Some attempts, for a conjugate kernel. The weights must be drawn afterwards."""

    attempts: int
    chance: float  # of making any, since the first costs as much as several more
    least_share: float
    largest_share: float
    log_shares: Floats
    log_density: Floats  # of each row
    over_prior: Floats  # its density over its prior predictive density
    claims: Floats  # the cluster in question's density over the mixture's
    atom: Matrix
    founder: Labels
    founder_label: Labels
    founder_statistics: Matrix
    moved: Labels
    targets: Labels
    block: Matrix
    work: Workspace
    proposal: Clusters

    def __init__(
        self, chain: Chain, attempts: int, chance: float = 1.0, largest_share: float = 0.1
    ) -> None:
        super().__init__(chain=chain, run=births_and_deaths, attempts=attempts, chance=chance)
        n = chain.n
        kernel = chain.kernel
        self.set(least_share=min(1 / n, 0.01), largest_share=largest_share)
        self.set(log_shares=np.empty(chain.slots))
        self.set(**{name: np.empty(n) for name in ("log_density", "over_prior", "claims")})
        self.set(moved=np.empty(n, np.int32), targets=np.empty(n, np.int32))
        self.set(founder=np.zeros(1, np.int32), founder_label=np.zeros(1, np.int32))
        self.founder_statistics = np.zeros((1, kernel.statistics_size))
        self.set(atom=np.zeros((1, kernel.atom_size)), block=empty_block(chain))
        self.set(work=Workspace(chain), proposal=Clusters(chain.slots))


@vectorised
def _start(move: BirthDeath) -> None:
    """Draw the shares, and find each row's density."""
    chain = move.chain
    work = move.work
    k = move.chain.clusters.k
    total = -INF
    for j in range(k):
        move.log_shares[j] = log_gamma(chain.rng, chain.clusters.counts[j])
        total = log_add(total, move.log_shares[j])
    for j in range(k):
        move.log_shares[j] -= total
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
    """The log of the product of some rows' changes, and their part in an atom's chance."""
    product = 1.0
    chance = 0.0
    extreme = 0
    for b in range(len(claims)):
        change = kept + gained * claims[b]
        product = product * change
        chance = chance + claims[b] * over_prior[b]
        extreme += (change * _LEAST_REST > kept) | (change < kept * _LEAST_REST)
    if extreme or 1e-100 < product < 1e100:
        return math.nan if extreme else log(product), chance
    total = 0.0
    for b in range(len(claims)):
        total += log(kept + gained * claims[b])
    return total, chance


@vectorised
def _weigh(move: BirthDeath, atom: Floats, kept: float, gained: float) -> tuple[float, float]:
    """The log likelihood ratio if f becomes kept f + gained g, or NaN if that is too extreme.

    Also the log density with which a birth proposes the atom, over that of the base.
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
        sums = _sums(claims, move.over_prior[start:], kept, gained)
        gain = gain + sums[0]
        chance = chance + sums[1]
    return gain, math.log(chance / chain.n)


@compiled
def _can_die(move: BirthDeath, j: int, kept: float) -> bool:
    return move.least_share < kept * math.exp(move.log_shares[j]) < move.largest_share


@compiled
def _count_mortal(move: BirthDeath, kept: float) -> int:
    count = 0
    for j in range(move.chain.clusters.k):
        count += _can_die(move, j, kept)
    return count


@compiled
def _log_birth_ratio(move: BirthDeath, share: float, mortal: int, log_chance: float) -> float:
    """All but the likelihood. `mortal` clusters could be chosen to die once it is born."""
    return (
        math.log(math.log(move.largest_share / move.least_share) / (1 - share) / mortal)
        - log_chance
    )


@compiled
def _log_prior(chain: Chain, clusters: Clusters) -> float:
    total = chain.prior.log_evidence(chain.rng, clusters)
    for j in range(clusters.k):
        total -= math.lgamma(clusters.counts[j])
    return total


@vectorised
def _confirm(move: BirthDeath, count: int, kept: float, gained: float) -> bool:
    """The second test. If it passes, move the rows, and bring their densities up to date."""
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
    chain = move.chain
    proposal = move.proposal
    rng = move.chain.rng
    k = move.chain.clusters.k
    share = move.least_share * (move.largest_share / move.least_share) ** uniform(rng)
    move.founder[0] = integer(rng, chain.n)
    gather(chain, move.founder, move.block)
    fill(move.founder_statistics[0], 0.0)
    chain.kernel.accumulate(move.block, move.founder_label, move.founder_statistics)
    chain.kernel.draw_atom(rng, move.founder_statistics[0], chain.atoms[k])
    gain, log_chance = _weigh(move, chain.atoms[k], 1 - share, share)
    gain += _log_birth_ratio(move, share, 1 + _count_mortal(move, 1 - share), log_chance)
    if not math.log(uniform(rng)) < gain:
        return False
    copy_clusters(chain.clusters, proposal)
    count = 0
    claims = move.claims
    odds = share / (1 - share)
    for i in range(len(claims)):
        if uniform(rng) * (1 + odds * claims[i]) > 1:
            move.moved[count] = i
            move.targets[count] = k
            count = count + 1
            proposal.counts[chain.labels[i]] -= 1
    proposal.k = k + 1
    proposal.counts[k] = count
    proposal.index[k] = 0.0
    move.log_shares[k] = math.log(share)
    return _confirm(move, count, 1 - share, share)


@vectorised
def _try_death(move: BirthDeath) -> bool:
    chain = move.chain
    proposal = move.proposal
    work = move.work
    rng = move.chain.rng
    mortal = _count_mortal(move, 1.0)
    j = -1
    last = chain.clusters.k - 1
    if mortal == 0:
        return False
    skip = integer(rng, mortal)
    while skip >= 0:
        j += 1
        skip -= _can_die(move, j, 1.0)
    share = math.exp(move.log_shares[j])
    kept = 1 / (1 - share)
    gained = -share / (1 - share)
    gain, log_chance = _weigh(move, chain.atoms[j], kept, gained)
    if not math.log(uniform(rng)) < gain - _log_birth_ratio(move, share, mortal, log_chance):
        return False
    _make_last(move, j)
    copy_clusters(chain.clusters, proposal)
    proposal.k = last
    count = 0
    for i in range(chain.n):
        if chain.labels[i] == last:
            move.moved[count] = i
            count = count + 1
    for start in range(0, count, chain.block_rows):
        rows = move.moved[start : min(start + chain.block_rows, count)]
        gather(chain, rows, move.block)
        evaluate(work, chain.atoms[:last], move.block, len(rows))
        weigh_afresh(work, move.log_shares[:last], len(rows))
        for b in range(len(rows)):
            move.targets[start + b] = pick_cluster(work, rng, last, b, 0)
            proposal.counts[move.targets[start + b]] += 1
    return _confirm(move, count, kept, gained)


@vectorised
def _make_last(move: BirthDeath, j: int) -> None:
    """Let a cluster trade slots with the last."""
    chain = move.chain
    last = move.chain.clusters.k - 1
    labels = chain.labels
    counts = chain.clusters.counts
    log_shares = move.log_shares
    for i in range(len(labels)):
        labels[i] = last if labels[i] == j else j if labels[i] == last else labels[i]
    counts[j], counts[last] = counts[last], counts[j]
    log_shares[j], log_shares[last] = log_shares[last], log_shares[j]
    copy(chain.atoms[j], move.atom[0])
    copy(chain.atoms[last], chain.atoms[j])
    copy(move.atom[0], chain.atoms[last])


@compiled
def births_and_deaths(move: BirthDeath) -> None:
    """Lifted, as the splits and merges are."""
    if uniform(move.chain.rng) > move.chance:
        return
    _start(move)
    giving_birth = uniform(move.chain.rng) < 0.5
    for _ in range(move.attempts):
        giving_birth ^= not (_try_birth(move) if giving_birth else _try_death(move))
