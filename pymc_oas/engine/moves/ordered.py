"""The ordered allocation update: De Blasi and Gil-Leyva, Sections 3.1 and 3.3.

Clusters are numbered as they first appear, here from 0. Each d_i in turn is drawn from its
admissible moves: the labels d that keep that order. With k_(-i) clusters among the other rows,

    P(d_i = d | rest)  is proportional to  g(y_i | x_d) p_d                         if d < k_(-i),
                                           g(y_i | x_d) (1 - p_0 - ... - p_(d-1))   if d = k_(-i).

The atom x_d and the weight p_d of an unoccupied component come from the prior, when first needed.
"""

import numpy as np

from pymc_oas.engine.blocks import Workspace, draw_from_base, empty_block, evaluate, gather
from pymc_oas.engine.labels import Labeller, relabel, relabel_along, vacant_slot
from pymc_oas.engine.numerics.draws import choose, shuffle
from pymc_oas.engine.numerics.special import log_add
from pymc_oas.engine.runtime.native import compiled, entry, inline
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix
from pymc_oas.engine.state import Chain, Move


class OrderedAllocation(Move):
    """Draw each d_i in turn, after permuting the data if `shuffle` is true."""

    shuffle: bool
    order: Labels  # of the rows
    k: int  # occupied clusters, whereas `clusters.k` counts the weights drawn so far
    atoms_drawn: int
    log_leftover: Floats  # entry d is what the first d weights leave
    options: Floats
    block: Matrix
    work: Workspace
    labeller: Labeller

    def __init__(self, chain: Chain, shuffle: bool = True) -> None:
        super().__init__(chain=chain, run=allocate_in_order, shuffle=shuffle)
        self.order = np.empty(chain.n, np.int32)
        self.log_leftover = np.empty(chain.slots)
        self.options = np.empty(chain.slots)
        self.block = empty_block(chain)
        self.work = Workspace(chain)
        self.labeller = Labeller(chain)


@entry
def admissible(
    labels: Labels, order: Labels, position: int, appeared: int, k: int
) -> tuple[int, int]:
    """Return the ends of the labels low <= d < high that one row may take, and keep the order.

    The row is at `position` in `order`, and `appeared` of the k clusters appear before it.
    """
    own = labels[order[position]]
    if own == appeared and own < k - 1:
        # The row opens its cluster. It may leave only if another opens it before the next opens.
        for later in range(position + 1, len(order)):
            if labels[order[later]] == own:
                break
            if labels[order[later]] > own:
                return own, own + 1
    return 0, appeared + 1


@inline
def _permute_data(move: OrderedAllocation) -> None:
    """Put the rows in a new order, and number the clusters along it (Section 3.3).

    Weights and atoms follow their clusters. Their joint law is symmetric, so that equals the
    paper's drawing them anew.
    """
    chain = move.chain
    clusters = chain.clusters
    order = move.order
    for i in range(chain.n):
        order[i] = i
    if move.shuffle:
        shuffle(chain.rng, order)
    relabel_along(move.labeller, order)
    move.k = move.atoms_drawn = clusters.k
    move.log_leftover[clusters.k] = clusters.log_leftover
    for d in range(clusters.k - 1, -1, -1):
        move.log_leftover[d] = log_add(move.log_leftover[d + 1], clusters.log_weights[d])


@inline
def _draw_next_atom(move: OrderedAllocation, size: int) -> None:
    """Draw one more atom from the base, and weigh the `size` rows of the block under it."""
    chain = move.chain
    d = move.atoms_drawn
    draw_from_base(chain, chain.atoms[d])
    chain.kernel.log_likelihood(chain.atoms[d], move.block, move.work.log_likelihood[d][:size])
    move.atoms_drawn = d + 1


@inline
def _draw_next_weight(move: OrderedAllocation) -> None:
    chain = move.chain
    clusters = chain.clusters
    chain.prior.draw_next(chain.rng, clusters, vacant_slot(clusters))
    move.log_leftover[clusters.k] = clusters.log_leftover


@inline
def _draw_label(move: OrderedAllocation, i: int, b: int, labels_allowed: int) -> None:
    """Draw d_i, for row b of the block, by the law at the top of this file."""
    chain = move.chain
    clusters = chain.clusters
    own = chain.labels[i]
    others = move.k - 1 if clusters.counts[own] == 1 else move.k  # k_(-i)
    for d in range(labels_allowed):
        log_weight = clusters.log_weights[d] if d < others else move.log_leftover[others]
        move.options[d] = log_weight + move.work.log_likelihood[d, b]
    d = choose(chain.rng, move.options[:labels_allowed])
    if d == chain.max_clusters:
        chain.refused += 1
    elif d >= 0:
        if d == clusters.k:
            _draw_next_weight(move)
        clusters.counts[own] -= 1
        clusters.counts[d] += 1
        chain.labels[i] = d
        move.k = max(others, d + 1)


@compiled
def allocate_in_order(move: OrderedAllocation) -> None:
    """Let each row pick among the clusters that keep the order of appearance."""
    chain = move.chain
    appeared = 0
    _permute_data(move)
    for start in range(0, chain.n, chain.block_rows):
        rows = move.order[start : start + chain.block_rows]
        gather(chain, rows, move.block)
        evaluate(move.work, chain.atoms[: move.atoms_drawn], move.block, len(rows))
        for b in range(len(rows)):
            low, high = admissible(chain.labels, move.order, start + b, appeared, move.k)
            if high - low > 1:
                if high > move.atoms_drawn:
                    _draw_next_atom(move, len(rows))
                _draw_label(move, rows[b], b, high)
            appeared = max(appeared, chain.labels[rows[b]] + 1)
    relabel(move.labeller)
