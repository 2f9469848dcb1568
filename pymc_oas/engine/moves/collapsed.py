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

    visits: int
    order: Ints  # rows with the same gaps come together, so that branches are foreseen
    known: Floats
    options: Floats
    member: Labels  # these three, to sum up a cluster afresh
    member_label: Labels
    member_block: Matrix
    labeller: Labeller

    def __init__(self, chain: Chain, share: float = 1.0) -> None:
        super().__init__(chain=chain, run=allocate_collapsed, labeller=Labeller(chain))
        self.visits = math.ceil(share * chain.n)
        chain.kernel.require("digest", "redigest", "weigh_row", "draw_gaps")
        chain.kernel.make_room(chain.slots)
        self.set(known=np.zeros(chain.rows.shape[1]), options=np.zeros(padded(chain.slots)))
        self.set(member=np.zeros(1, np.int32), member_label=np.zeros(1, np.int32))
        self.order = np.arange(chain.n)
        if chain.has_gaps and not chain.kernel.holds_gaps:
            gaps = (np.isinf(chain.lower) & np.isinf(chain.upper))[
                :, : chain.kernel.scanned_columns
            ]
            self.order = np.lexsort(gaps.T[::-1])
        self.member_block = empty_block(chain, 1)


@inline
def _read(move: CollapsedAllocation, i: int) -> None:
    chain = move.chain
    known = move.known
    copy(chain.rows[i], known)
    if chain.has_gaps and not chain.kernel.holds_gaps:
        lower, upper = chain.lower[i], chain.upper[i]
        for c in range(chain.kernel.scanned_columns):
            known[c] = np.nan if (lower[c] == -INF) & (upper[c] == INF) else known[c]


@compiled
def _digest_afresh(move: CollapsedAllocation, j: int) -> None:
    chain = move.chain
    fill(chain.statistics[j], 0.0)
    for i in range(chain.n if chain.clusters.counts[j] else 0):
        if chain.labels[i] == j:
            move.member[0] = i
            move.member_label[0] = j
            gather(chain, move.member, move.member_block)
            chain.kernel.accumulate(move.member_block, move.member_label, chain.statistics)
    chain.kernel.digest(chain.statistics[j], j)


@inline
def _weigh(move: CollapsedAllocation, own: int, options: Floats) -> bool:
    """A lone row returns its weight to the leftover, and keeps it if it stays alone."""
    clusters = move.chain.clusters
    k = move.chain.clusters.k
    copy(clusters.log_weights[:k], options)
    options[k] = clusters.log_leftover
    if own >= 0 and clusters.counts[own] == 1:
        options[k] = log_add(clusters.log_leftover, clusters.log_weights[own])
    return move.chain.kernel.weigh_row(move.known, own, options)


@compiled
def _weigh_as_stranger(move: CollapsedAllocation, i: int, options: Floats) -> None:
    """For a row that makes up nearly all of its cluster's spread in some direction."""
    labels = move.chain.labels
    own = move.chain.labels[i]
    labels[i] = -1
    _digest_afresh(move, own)
    _weigh(move, -1, options)
    labels[i] = own
    _digest_afresh(move, own)


@inline
def _choose(move: CollapsedAllocation, i: int) -> int:
    chain = move.chain
    own = move.chain.labels[i]
    k = move.chain.clusters.k
    options = move.options[: (k + LANES) & -LANES]
    is_alone = chain.clusters.counts[own] == 1
    if not _weigh(move, own, options) and not is_alone:
        _weigh_as_stranger(move, i, options)
    if is_alone:
        options[own] = options[k]
        options[k] = -INF
    top = -INF
    total = 0.0
    for j in range(k + 1):
        top = options[j] if options[j] > top else top
    for at in range(0, k + 1, LANES):
        store(options, at, exp_lanes(load(options, at) - top))
    for j in range(k + 1):
        total += options[j]
    remaining = uniform(chain.rng) * total - options[own]
    if remaining > 0:  # most rows stay
        options[own] = 0.0
        for j in range(k + 1):
            remaining -= options[j]
            if remaining < 0:
                return j
    return own


@compiled
def _transfer(move: CollapsedAllocation, i: int, own: int, target: int) -> None:
    chain = move.chain
    kernel = move.chain.kernel
    row = move.chain.rows[i]
    clusters = chain.clusters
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
    chain = move.chain
    clusters = move.chain.clusters
    occupied = move.chain.clusters.k
    for j in range(occupied):
        chain.kernel.digest(chain.statistics[j], j)
    chain.kernel.digest(chain.no_statistics, occupied)
    first = integer(chain.rng, chain.n)
    for place in range(first, first + move.visits):
        i = move.order[place - chain.n if place >= chain.n else place]
        _read(move, i)
        own = chain.labels[i]
        k = clusters.k
        choice = _choose(move, i)
        if choice == k and occupied == chain.max_clusters:
            chain.refused += 1
        elif choice != own:
            occupied += (choice == k) - (clusters.counts[own] == 1)
            if choice == k:
                choice = vacant_slot(clusters)
                chain.prior.draw_next(chain.rng, clusters, choice)
            if clusters.k > k:
                chain.kernel.digest(chain.no_statistics, clusters.k)
            _transfer(move, i, own, choice)
    relabel(move.labeller)
