"""Neal's (2000) Algorithm 8. The weights are integrated out, and must be drawn afterwards."""

import math

import numpy as np

from pymc_oas.engine.blocks import Workspace, draw_from_base, evaluate, tile_at
from pymc_oas.engine.labels import Labeller, relabel, vacant_slot, vacate
from pymc_oas.engine.numerics.draws import choose
from pymc_oas.engine.numerics.special import copy
from pymc_oas.engine.runtime.native import compiled, inline
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix
from pymc_oas.engine.state import Chain, Move

AUXILIARY_ATOMS = 2


class MarginalAllocation(Move):
    """Update each row from the urn scheme."""

    work: Workspace
    labeller: Labeller
    options: Floats
    auxiliary: Matrix  # atoms: the first of each row in a block, then the second
    which: Labels  # each row's place in `auxiliary`
    auxiliary_fit: Matrix  # each row's log likelihood under its auxiliary atoms

    def __init__(self, chain: Chain) -> None:
        super().__init__(chain=chain, run=allocate_marginally)
        rows = chain.block_rows
        self.work = Workspace(chain)
        self.labeller = Labeller(chain)
        self.options = np.empty(chain.slots + AUXILIARY_ATOMS)
        self.auxiliary = np.empty((AUXILIARY_ATOMS * rows, chain.kernel.atom_size))
        self.which = np.empty(rows, np.int32)
        self.auxiliary_fit = np.empty((AUXILIARY_ATOMS, rows))


@compiled
def _draw_auxiliary_atoms(move: MarginalAllocation, block: Matrix, size: int) -> None:
    """Give every row of a block its own auxiliary atoms, and its likelihood under them."""
    for a in range(AUXILIARY_ATOMS):
        for b in range(size):
            draw_from_base(move.chain, move.auxiliary[a * size + b])
            move.which[b] = a * size + b
        out = move.auxiliary_fit[a][:size]
        move.chain.kernel.log_likelihood_each(move.auxiliary, move.which[:size], block, out)


@inline
def _choose(move: MarginalAllocation, b: int, own: int, log_stay: float, log_new: float) -> int:
    """Draw a slot for row b of the block and return it, or k + a for its auxiliary atom a.

    `log_stay` is the urn's log weight for its own slot, and `log_new` for each auxiliary atom.
    """
    chain = move.chain
    clusters = chain.clusters
    log_likelihood = move.work.log_likelihood
    options = move.options
    k = clusters.k
    for j in range(k):
        options[j] = clusters.log_weights[j] + log_likelihood[j, b]
    options[own] = log_stay + log_likelihood[own, b]
    # A lone row's own atom stands in for one of the auxiliary ones.
    offered = AUXILIARY_ATOMS - 1 if clusters.counts[own] == 1 else AUXILIARY_ATOMS
    for a in range(offered):
        options[k + a] = log_new + move.auxiliary_fit[a, b]
    return choose(chain.rng, options[: k + offered])


@inline
def _open(move: MarginalAllocation, atom: Floats, block: Matrix, size: int) -> int:
    """Give an auxiliary atom a slot, weigh the block under it, and return the slot."""
    chain = move.chain
    j = vacant_slot(chain.clusters)
    chain.clusters.index[j] = 0.0
    copy(atom, chain.atoms[j])
    chain.kernel.log_likelihood(atom, block, move.work.log_likelihood[j][:size])
    return j


@compiled
def allocate_marginally(move: MarginalAllocation) -> None:
    """Let each row pick a cluster by the urn scheme, or open one with an auxiliary atom."""
    chain = move.chain
    clusters = chain.clusters
    counts = clusters.counts
    log_weights = clusters.log_weights  # the urn's, for as long as this move runs
    occupied = clusters.k  # from here on, `clusters.k` also counts slots that fall vacant
    discount, log_opening = chain.prior.urn(clusters, occupied)
    for j in range(occupied):
        log_weights[j] = math.log(counts[j] - discount)

    for start in range(0, chain.n, chain.block_rows):
        block, size = tile_at(chain, start)
        evaluate(move.work, chain.atoms[: clusters.k], block, size)
        _draw_auxiliary_atoms(move, block, size)
        for b in range(size):
            own = chain.labels[start + b]
            k = clusters.k
            is_alone = counts[own] == 1

            # Find the urn's weights without this row, and let it choose.
            if not is_alone:
                log_new = log_opening
            elif occupied > 1:
                log_new = chain.prior.urn(clusters, occupied - 1)[1]
            else:
                log_new = 0.0
            log_new -= math.log(AUXILIARY_ATOMS)
            log_stay = log_new if is_alone else math.log(counts[own] - 1 - discount)
            choice = _choose(move, b, own, log_stay, log_new)
            if choice < 0 or choice == own:
                continue
            opens = choice >= k
            if opens and not is_alone and occupied == chain.max_clusters:
                chain.refused += 1
                continue

            # Move it.
            counts[own] -= 1
            log_weights[own] = log_stay
            if is_alone:
                vacate(clusters, own)
                occupied -= 1
            if opens:
                occupied += 1
            if is_alone or opens:
                log_opening = chain.prior.urn(clusters, occupied)[1]
            if opens:
                atom = move.auxiliary[(choice - k) * size + b]
                choice = _open(move, atom, block, size)
            chain.labels[start + b] = choice
            counts[choice] += 1
            log_weights[choice] = math.log(counts[choice] - discount)
    relabel(move.labeller)
