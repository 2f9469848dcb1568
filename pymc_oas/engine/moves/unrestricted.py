"""Allocation without the order constraint: each row is treated as the last.

By exchangeability a row may join any cluster that others occupy, with weight p_j g(y | x_j), or
open one with the leftover mass. A conjugate kernel integrates the new atom out. Any other keeps
one candidate atom, which a birth uses up and a death replaces (Favaro and Teh, 2013).

Births and deaths are rare, so a block of rows is weighed at once and patched when one happens.
"""

import math

import numpy as np

from pymc_oas.engine.blocks import (
    Workspace,
    draw_from_base,
    empty_block,
    evaluate,
    gather,
    tile_at,
    weigh,
)
from pymc_oas.engine.labels import Labeller, relabel, vacant_slot, vacate
from pymc_oas.engine.numerics.draws import choose, integer, uniform
from pymc_oas.engine.numerics.special import INF, copy, exp, fill, log_add
from pymc_oas.engine.runtime.native import compiled, inline, vectorised
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix
from pymc_oas.engine.state import Chain, Move

# A row's total starts near 1. Patches that take it out of this range would cost it precision.
_TRUSTED = 1e3
# The least log leftover that a row's shift allows for, so that `opening` cannot overflow.
_LEAST_LOG_LEFTOVER = -30.0
_NEW = -2  # the choice of a new cluster


class UnrestrictedAllocation(Move):
    """Update a share of the rows: some blocks in a row, from a random one."""

    blocks: int  # how many an update takes
    work: Workspace
    labeller: Labeller
    options: Floats
    opening_fit: Floats  # each row's log likelihood in a new cluster
    opening: Floats  # its likelihood there, on the scale of `work.mass`
    candidate: Floats  # the atom of the next cluster, if the kernel is not conjugate
    founder: Labels  # the row that opens a cluster, if the kernel is conjugate
    founder_label: Labels
    founder_block: Matrix

    def __init__(self, chain: Chain, share: float = 1.0) -> None:
        super().__init__(chain=chain, run=allocate_unrestricted)
        self.blocks = math.ceil(share * chain.n / chain.block_rows)
        self.work = Workspace(chain)
        self.labeller = Labeller(chain)
        self.options = np.empty(chain.slots)
        self.opening_fit = np.empty(chain.block_rows)
        self.opening = np.empty(chain.block_rows)
        self.candidate = np.empty(chain.kernel.atom_size)
        self.founder = np.empty(1, np.int32)
        self.founder_label = np.empty(1, np.int32)
        self.founder_block = empty_block(chain)


@inline
def _log_opening(move: UnrestrictedAllocation, start: int, size: int) -> Floats:
    """Return each row's log likelihood in a new cluster, for the block at `start`.

    If the kernel is not conjugate, the caller must fill the result in from the candidate.
    """
    chain = move.chain
    fit = move.opening_fit[:size]
    if chain.varies:
        chain.kernel.log_predictive(chain.no_statistics, tile_at(chain, start)[0], fit)
    elif chain.kernel.conjugate:
        return chain.log_prior_predictive[start : start + size]
    return fit


@vectorised
def _weigh_opening(move: UnrestrictedAllocation, log_opening: Floats) -> None:
    """Fill `opening` from its logs, on the scale of the block's masses."""
    opening = move.opening
    shift = move.work.shift
    for b in range(len(log_opening)):
        opening[b] = exp(log_opening[b] - shift[b])


@compiled
def _choose_in_logs(move: UnrestrictedAllocation, own: int, b: int, log_opening: float) -> int:
    """Draw a slot for row b of the block and return it, or return `_NEW`.

    This is the slow and careful way, for a row that is alone or whose total is not trusted.
    """
    chain = move.chain
    clusters = chain.clusters
    log_likelihood = move.work.log_likelihood
    k = clusters.k
    options = move.options
    for j in range(k):
        options[j] = clusters.log_weights[j] + log_likelihood[j, b]
    if clusters.counts[own] == 1:
        # Its weight belongs to the leftover. If it opens a cluster, the one it has will do.
        fit_alone = log_opening if chain.kernel.conjugate else log_likelihood[own, b]
        options[own] = log_add(clusters.log_leftover, clusters.log_weights[own]) + fit_alone
        options[k] = -INF
    else:
        options[k] = clusters.log_leftover + log_opening
    choice = choose(chain.rng, options[: k + 1])
    if choice < 0:  # no option has any weight
        return own
    return _NEW if choice == k else choice


@vectorised
def _open(move: UnrestrictedAllocation, i: int, block: Matrix, log_opening: Floats) -> int:
    """Open a cluster for row i, add it to the block's masses, and return its slot."""
    chain = move.chain
    clusters = chain.clusters
    kernel = chain.kernel
    work = move.work
    j = vacant_slot(clusters)
    chain.prior.draw_next(chain.rng, clusters, j)
    log_likelihood = work.log_likelihood[j][: len(log_opening)]
    if kernel.conjugate:
        move.founder[0] = i
        move.founder_label[0] = j
        gather(chain, move.founder, move.founder_block)
        fill(chain.statistics[j], 0.0)
        kernel.accumulate(move.founder_block, move.founder_label, chain.statistics)
        kernel.draw_atom(chain.rng, chain.statistics[j], chain.atoms[j])
        kernel.log_likelihood(chain.atoms[j], block, log_likelihood)
    else:
        copy(move.candidate, chain.atoms[j])
        copy(log_opening, log_likelihood)
        draw_from_base(chain, move.candidate)
        kernel.log_likelihood(move.candidate, block, log_opening)
        _weigh_opening(move, log_opening)

    log_weight = clusters.log_weights[j]
    mass = work.mass[j]
    shift = work.shift
    total = work.total
    for b in range(len(log_likelihood)):
        value = exp(log_weight + log_likelihood[b] - shift[b])
        mass[b] = value
        total[b] += value if value < _TRUSTED else math.nan  # NaN sends it to `_choose_in_logs`
    return j


@vectorised
def _close(move: UnrestrictedAllocation, j: int, log_opening: Floats) -> None:
    """Close a cluster that has lost its last row, and take it out of the block's masses."""
    chain = move.chain
    vacate(chain.clusters, j)
    mass = move.work.mass[j]
    total = move.work.total
    for b in range(len(log_opening)):
        total[b] -= mass[b]
        mass[b] = 0.0
    if not chain.kernel.conjugate:  # its atom becomes the candidate
        copy(chain.atoms[j], move.candidate)
        copy(move.work.log_likelihood[j][: len(log_opening)], log_opening)
        _weigh_opening(move, log_opening)


@vectorised
def _allocate_block(move: UnrestrictedAllocation, start: int, occupied: int) -> int:
    """Update one block of rows, and return the new number of occupied clusters."""
    chain = move.chain
    clusters = chain.clusters
    work = move.work
    rng = chain.rng

    # Weigh every row against every cluster, and against a new one.
    block, size = tile_at(chain, start)
    log_opening = _log_opening(move, start, size)
    if not chain.kernel.conjugate:
        draw_from_base(chain, move.candidate)
        chain.kernel.log_likelihood(move.candidate, block, log_opening)
    shift = work.shift
    floor = max(clusters.log_leftover, _LEAST_LOG_LEFTOVER)
    for b in range(len(log_opening)):
        shift[b] = floor + log_opening[b]
    evaluate(work, chain.atoms[: clusters.k], block, size)
    weigh(work, clusters.log_weights[: clusters.k], size)
    _weigh_opening(move, log_opening)

    labels = chain.labels[start : start + size]
    counts = clusters.counts
    mass = work.mass
    total = work.total
    opening = move.opening
    leftover = math.exp(clusters.log_leftover)
    for b in range(len(labels)):
        # Choose. The row's own mass comes first, then the other clusters', then a new one's.
        own = labels[b]
        choice = own
        everything = total[b] + leftover * opening[b]
        if counts[own] == 1 or not 1 / _TRUSTED < everything < INF:
            choice = _choose_in_logs(move, own, b, log_opening[b])
        else:
            threshold = uniform(rng) * everything
            below = mass[own, b]
            if threshold < below:  # most rows stay
                continue
            if threshold >= total[b]:
                choice = _NEW
            else:
                for j in range(clusters.k):  # to the end, which spares a branch
                    is_pending = below <= threshold
                    below += mass[j, b] if j != own else 0.0
                    choice = j if is_pending and threshold < below else choice

        # Move the row, and patch the masses if a cluster opens or closes.
        if choice == _NEW:
            if occupied == chain.max_clusters or clusters.log_leftover == -INF:
                if occupied < clusters.m:  # else the prior itself allows no more
                    chain.refused += 1
                continue
            choice = _open(move, start + b, block, log_opening)
            occupied += 1
            leftover = math.exp(clusters.log_leftover)
        labels[b] = choice
        counts[choice] += 1
        counts[own] -= 1
        if counts[own] == 0:
            _close(move, own, log_opening)
            occupied -= 1
            leftover = math.exp(clusters.log_leftover)
    return occupied


@compiled
def allocate_unrestricted(move: UnrestrictedAllocation) -> None:
    """Let each row of some blocks join any cluster, or open one."""
    chain = move.chain
    blocks = (chain.n + chain.block_rows - 1) // chain.block_rows
    first = integer(chain.rng, blocks)
    occupied = chain.clusters.k
    for step in range(move.blocks):
        number = (first + step) % blocks
        occupied = _allocate_block(move, number * chain.block_rows, occupied)
    relabel(move.labeller)
