"""Allocation with the atoms and the row's gaps integrated out. The atoms must be drawn afterwards.

In many columns an atom fits the rows that it was drawn for far better than any other, and so holds
them. So does a gap that was filled to suit one cluster. Here a row weighs each cluster by the
predictive density of its known cells, given the other rows there. A move redraws its gaps.
"""

import math

import numpy as np

from pymc_oas.engine.blocks import empty_block, gather, tile_at
from pymc_oas.engine.labels import Labeller, relabel, vacant_slot, vacate
from pymc_oas.engine.numerics.draws import integer, uniform
from pymc_oas.engine.numerics.special import INF, copy, exp_lanes, fill, log_add
from pymc_oas.engine.runtime.lanes import LANES, load, padded, store
from pymc_oas.engine.runtime.native import compiled, inline
from pymc_oas.engine.runtime.structs import Floats, Ints, Labels, Matrix
from pymc_oas.engine.state import Chain, Move


class CollapsedAllocation(Move):
    """Update a share of the rows, from a random one on. The statistics must be current.

    The slot after the last holds the digest of an empty cluster.
    """

    visits: int  # how many rows an update takes
    order: Ints  # rows with the same gaps come together, so that branches are foreseen
    known: Floats  # the current row, with NaN in its gaps
    options: Floats  # its weight for each slot, and then for a new cluster
    # One row at a time, to sum up a cluster afresh.
    member: Labels
    member_label: Labels
    member_block: Matrix
    labeller: Labeller

    def __init__(self, chain: Chain, share: float = 1.0) -> None:
        super().__init__(chain=chain, run=allocate_collapsed)
        chain.kernel.require("digest", "redigest", "weigh_row", "draw_gaps")
        chain.kernel.make_room(chain.slots)
        self.visits = math.ceil(share * chain.n)
        if chain.has_gaps and not chain.kernel.holds_gaps:
            is_gap = np.isinf(chain.lower) & np.isinf(chain.upper)
            by_column = is_gap[:, : chain.kernel.scanned_columns].T
            self.order = np.lexsort(by_column[::-1])  # which sorts by its last key first
        else:
            self.order = np.arange(chain.n)
        self.known = np.zeros(chain.rows.shape[1])
        self.options = np.zeros(padded(chain.slots))
        self.member = np.zeros(1, np.int32)
        self.member_label = np.zeros(1, np.int32)
        self.member_block = empty_block(chain, 1)
        self.labeller = Labeller(chain)


@inline
def _read(move: CollapsedAllocation, i: int) -> None:
    """Copy row i into `known`, with NaN in the gaps that the scan integrates out."""
    chain = move.chain
    known = move.known
    copy(chain.rows[i], known)
    if chain.has_gaps and not chain.kernel.holds_gaps:
        lower, upper = chain.lower[i], chain.upper[i]
        for c in range(chain.kernel.scanned_columns):
            is_gap = (lower[c] == -INF) & (upper[c] == INF)  # `and` would be a branch
            known[c] = np.nan if is_gap else known[c]


@compiled
def _digest_afresh(move: CollapsedAllocation, j: int) -> None:
    """Compute slot j's statistics and digest from its rows."""
    chain = move.chain
    fill(chain.statistics[j], 0.0)
    if chain.clusters.counts[j] != 0:
        for i in range(chain.n):
            if chain.labels[i] == j:
                move.member[0] = i
                move.member_label[0] = j
                gather(chain, move.member, move.member_block)
                chain.kernel.accumulate(move.member_block, move.member_label, chain.statistics)
    chain.kernel.digest(chain.statistics[j], j)


@inline
def _weigh(move: CollapsedAllocation, own: int, options: Floats) -> bool:
    """Fill `options` with the current row's log weights, and return whether they are precise.

    `own` is the slot whose digest includes the row, or -1 for none.
    """
    clusters = move.chain.clusters
    k = clusters.k
    copy(clusters.log_weights[:k], options)
    options[k] = clusters.log_leftover
    if own >= 0 and clusters.counts[own] == 1:
        # A lone row returns its weight to the leftover, and keeps it if it stays alone.
        options[k] = log_add(clusters.log_leftover, clusters.log_weights[own])
    return move.chain.kernel.weigh_row(move.known, own, options)


@compiled
def _weigh_as_stranger(move: CollapsedAllocation, i: int, options: Floats) -> None:
    """Fill `options` for row i, with its cluster summed up afresh without it.

    This is for a row that makes up nearly all of its cluster's spread in some direction.
    """
    labels = move.chain.labels
    own = labels[i]
    labels[i] = -1
    _digest_afresh(move, own)
    _weigh(move, -1, options)
    labels[i] = own
    _digest_afresh(move, own)


@inline
def _choose(move: CollapsedAllocation, i: int) -> int:
    """Draw a slot for row i and return it, or return k for a new cluster."""
    chain = move.chain
    own = chain.labels[i]
    k = chain.clusters.k
    width = (k + LANES) & -LANES  # k + 1, rounded up to whole vectors
    options = move.options[:width]
    is_alone = chain.clusters.counts[own] == 1
    is_precise = _weigh(move, own, options)
    if is_alone:  # for such a row, to stay is to open a cluster
        options[own] = options[k]
        options[k] = -INF
    elif not is_precise:
        _weigh_as_stranger(move, i, options)

    # Turn the logs into weights.
    top = -INF
    for j in range(k + 1):
        top = options[j] if options[j] > top else top
    for at in range(0, k + 1, LANES):
        store(options, at, exp_lanes(load(options, at) - top))
    total = 0.0
    for j in range(k + 1):
        total += options[j]

    # Most rows stay, so try that first.
    remaining = uniform(chain.rng) * total - options[own]
    if remaining > 0:
        options[own] = 0.0
        for j in range(k + 1):
            remaining -= options[j]
            if remaining < 0:
                return j
    return own


@compiled
def _transfer(move: CollapsedAllocation, i: int, own: int, target: int) -> None:
    """Move row i to another slot, draw its gaps there, and bring both digests up to date."""
    chain = move.chain
    kernel = chain.kernel
    clusters = chain.clusters
    row = chain.rows[i]
    chain.labels[i] = target
    clusters.counts[own] -= 1
    clusters.counts[target] += 1
    if clusters.counts[own] == 0:
        vacate(clusters, own)
    if clusters.counts[own] == 0 or not kernel.redigest(row, own, -1.0):
        _digest_afresh(move, own)
    if chain.has_gaps and not kernel.holds_gaps:
        kernel.draw_gaps(chain.rng, move.known, target, row)
        tile = tile_at(chain, i)[0]
        b = i % chain.block_rows
        for c in range(len(row)):
            tile[c, b] = row[c]
    if not kernel.redigest(row, target, 1.0):
        _digest_afresh(move, target)


@compiled
def allocate_collapsed(move: CollapsedAllocation) -> None:
    """Let each visited row pick a cluster, or open one, by its predictive densities."""
    chain = move.chain
    clusters = chain.clusters
    occupied = clusters.k  # from here on, `clusters.k` also counts slots that fall vacant
    for j in range(occupied):
        chain.kernel.digest(chain.statistics[j], j)
    chain.kernel.digest(chain.no_statistics, occupied)

    first = integer(chain.rng, chain.n)
    for place in range(first, first + move.visits):
        wrapped = place - chain.n if place >= chain.n else place
        i = move.order[wrapped]
        _read(move, i)
        own = chain.labels[i]
        k = clusters.k
        choice = _choose(move, i)
        opens = choice == k
        if opens and occupied == chain.max_clusters:
            chain.refused += 1
        elif choice != own:
            if clusters.counts[own] == 1:
                occupied -= 1
            if opens:
                occupied += 1
                choice = vacant_slot(clusters)
                chain.prior.draw_next(chain.rng, clusters, choice)
            if clusters.k > k:  # the new cluster took the slot of the empty digest
                chain.kernel.digest(chain.no_statistics, clusters.k)
            _transfer(move, i, own, choice)
    relabel(move.labeller)
