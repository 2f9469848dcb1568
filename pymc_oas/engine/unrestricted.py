"""Allocation without the order constraint: each row is treated as the last.

By exchangeability a row may join any cluster that others occupy, with weight p_j g(y | x_j), or
open one with the leftover mass. A conjugate kernel integrates the new atom out. Any other keeps
one candidate atom, which a birth uses up and a death replaces (Favaro and Teh, 2013).

Births and deaths are rare, so a block of rows is weighed at once and patched when one happens.
"""

import math

from pymc_oas.engine.blocks import draw_from_base, evaluate, gather, tile_at, weigh
from pymc_oas.engine.draws import choose, integer, uniform
from pymc_oas.engine.labels import relabel, vacant_slot, vacate
from pymc_oas.engine.native import compiled, inline
from pymc_oas.engine.special import INF, copy, exp, fill, log_add
from pymc_oas.engine.state import Chain
from pymc_oas.engine.structs import Floats, Matrix

# A row's total starts near 1. Patches that take it out of this range would cost it precision.
_TRUSTED = 1e3
_NEW = -2


@inline
def _candidate(chain: Chain) -> Floats:
    return chain.atoms[chain.max_clusters]


@inline
def _log_opening(chain: Chain, start: int, size: int) -> Floats:
    """Each row's log likelihood in a new cluster."""
    if chain.kernel.conjugate:
        return chain.log_prior_predictive[start : start + size]
    return chain.work.log_likelihood[chain.max_clusters][:size]


@compiled
def _weigh_opening(chain: Chain, log_opening: Floats) -> None:
    opening, shift = chain.work.mass[chain.max_clusters], chain.work.shift
    for b in range(len(log_opening)):
        opening[b] = exp(log_opening[b] - shift[b])


@compiled
def _choose_in_logs(chain: Chain, own: int, b: int, log_opening: float) -> int:
    """The careful way to choose: for a row that is alone, or whose total is not trusted."""
    clusters, log_likelihood = chain.clusters, chain.work.log_likelihood
    k, options = clusters.k, chain.slot_values[0]
    for j in range(k):
        options[j] = clusters.log_weights[j] + log_likelihood[j, b]
    if clusters.counts[own] == 1:
        # Its weight belongs to the leftover. If it opens a cluster, the one it has will do.
        alone = log_opening if chain.kernel.conjugate else log_likelihood[own, b]
        options[own] = log_add(clusters.log_leftover, clusters.log_weights[own]) + alone
        options[k] = -INF
    else:
        options[k] = clusters.log_leftover + log_opening
    choice = choose(chain.rng, options[: k + 1])
    return own if choice < 0 else _NEW if choice == k else choice


@compiled
def _open(chain: Chain, i: int, block: Matrix, log_opening: Floats) -> int:
    """Open a cluster for row i, and add it to the block's masses."""
    clusters, kernel, work = chain.clusters, chain.kernel, chain.work
    j = vacant_slot(clusters)
    chain.prior.draw_next(chain.rng, clusters, j)
    log_likelihood = work.log_likelihood[j][: len(log_opening)]
    if kernel.conjugate:
        chain.order[0], chain.sides[0] = i, j
        fill(chain.statistics[j], 0.0)
        kernel.accumulate(gather(chain, chain.order[:1]), chain.sides[:1], chain.statistics)
        kernel.draw_atom(chain.rng, chain.statistics[j], chain.atoms[j])
        kernel.log_likelihood(chain.atoms[j], block, log_likelihood)
    else:
        copy(_candidate(chain), chain.atoms[j])
        copy(log_opening, log_likelihood)
        draw_from_base(chain, _candidate(chain))
        kernel.log_likelihood(_candidate(chain), block, log_opening)
        _weigh_opening(chain, log_opening)
    log_weight, mass, shift, total = clusters.log_weights[j], work.mass[j], work.shift, work.total
    for b in range(len(log_likelihood)):
        value = exp(log_weight + log_likelihood[b] - shift[b])
        mass[b] = value
        total[b] += value if value < _TRUSTED else math.nan
    return j


@compiled
def _close(chain: Chain, j: int, log_opening: Floats) -> None:
    """Close a cluster that has lost its last row, and take it out of the block's masses."""
    vacate(chain.clusters, j)
    mass, total = chain.work.mass[j], chain.work.total
    for b in range(len(log_opening)):
        total[b] -= mass[b]
        mass[b] = 0.0
    if not chain.kernel.conjugate:
        copy(chain.atoms[j], _candidate(chain))
        copy(chain.work.log_likelihood[j][: len(log_opening)], log_opening)
        _weigh_opening(chain, log_opening)


@compiled
def _allocate_block(chain: Chain, start: int, occupied: int) -> int:
    """Update one block of rows, and return the new number of occupied clusters."""
    clusters, work, rng = chain.clusters, chain.work, chain.rng
    block, size = tile_at(chain, start)
    log_opening = _log_opening(chain, start, size)
    if not chain.kernel.conjugate:
        draw_from_base(chain, _candidate(chain))
        chain.kernel.log_likelihood(_candidate(chain), block, log_opening)
    shift, floor = work.shift, max(clusters.log_leftover, -30.0)
    for b in range(len(log_opening)):
        shift[b] = floor + log_opening[b]
    evaluate(work, chain.atoms[: clusters.k], block, size)
    weigh(work, clusters.log_weights[: clusters.k], size)
    _weigh_opening(chain, log_opening)

    labels, counts = chain.labels[start : start + size], clusters.counts
    mass, total, opening = work.mass, work.total, work.mass[chain.max_clusters]
    leftover = math.exp(clusters.log_leftover)
    for b in range(len(labels)):
        own = choice = labels[b]
        everything = total[b] + leftover * opening[b]
        if counts[own] == 1 or not 1 / _TRUSTED < everything < INF:
            choice = _choose_in_logs(chain, own, b, log_opening[b])
        else:
            threshold = uniform(rng) * everything
            below = mass[own, b]
            if threshold < below:  # most rows stay
                continue
            if threshold >= total[b]:
                choice = _NEW
            else:
                for j in range(clusters.k):
                    reached = below <= threshold
                    below += mass[j, b] if j != own else 0.0
                    choice = j if reached and threshold < below else choice
        if choice == _NEW:
            if occupied == chain.max_clusters or clusters.log_leftover == -INF:
                chain.refused += occupied < clusters.m
                continue
            choice = _open(chain, start + b, block, log_opening)
            occupied, leftover = occupied + 1, math.exp(clusters.log_leftover)
        labels[b] = choice
        counts[choice] += 1
        counts[own] -= 1
        if counts[own] == 0:
            _close(chain, own, log_opening)
            occupied, leftover = occupied - 1, math.exp(clusters.log_leftover)
    return occupied


@compiled
def allocate_unrestricted(chain: Chain) -> None:
    """Update the rows of `chain.window` blocks in a row, from a random one."""
    blocks = (chain.n + chain.block_rows - 1) // chain.block_rows
    first, occupied = integer(chain.rng, blocks), chain.clusters.k
    for step in range(chain.window):
        occupied = _allocate_block(chain, (first + step) % blocks * chain.block_rows, occupied)
    relabel(chain)
