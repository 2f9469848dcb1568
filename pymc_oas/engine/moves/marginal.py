"""Neal's (2000) Algorithm 8. The weights are integrated out, and must be drawn afterwards."""

import math

import numpy as np

from pymc_oas.engine.blocks import Workspace, draw_from_base, evaluate, tile_at
from pymc_oas.engine.labels import Labeller, relabel, vacant_slot, vacate
from pymc_oas.engine.numerics.draws import choose
from pymc_oas.engine.numerics.special import copy
from pymc_oas.engine.runtime.native import compiled
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix
from pymc_oas.engine.state import Chain, Move

AUXILIARY_ATOMS = 2


class MarginalAllocation(Move):
    """Update each row from the urn scheme."""

    work: Workspace
    labeller: Labeller
    options: Floats
    auxiliary: Matrix  # atoms: the first of each row in a block, then the second
    which: Labels
    auxiliary_fit: Matrix  # each row's log likelihood under them

    def __init__(self, chain: Chain) -> None:
        super().__init__(chain=chain, run=allocate_marginally, work=Workspace(chain))
        rows = chain.block_rows
        self.set(labeller=Labeller(chain), options=np.empty(chain.slots + AUXILIARY_ATOMS))
        self.auxiliary = np.empty((AUXILIARY_ATOMS * rows, chain.kernel.atom_size))
        self.set(which=np.empty(rows, np.int32), auxiliary_fit=np.empty((AUXILIARY_ATOMS, rows)))


@compiled
def _draw_auxiliary_atoms(move: MarginalAllocation, block: Matrix, size: int) -> None:
    """Give every row of a block its own auxiliary atoms, and its likelihood under them."""
    for a in range(AUXILIARY_ATOMS):
        for b in range(size):
            draw_from_base(move.chain, move.auxiliary[a * size + b])
            move.which[b] = a * size + b
        out = move.auxiliary_fit[a][:size]
        move.chain.kernel.log_likelihood_each(move.auxiliary, move.which[:size], block, out)


@compiled
def allocate_marginally(move: MarginalAllocation) -> None:
    chain = move.chain
    work = move.work
    options = move.options
    clusters = chain.clusters
    counts = clusters.counts
    log_weights = clusters.log_weights
    occupied = clusters.k
    discount, log_opening = chain.prior.urn(clusters, occupied)
    for j in range(occupied):
        log_weights[j] = math.log(counts[j] - discount)
    for start in range(0, chain.n, chain.block_rows):
        block, size = tile_at(chain, start)
        evaluate(work, chain.atoms[: clusters.k], block, size)
        _draw_auxiliary_atoms(move, block, size)
        for b in range(size):
            own = chain.labels[start + b]
            k = clusters.k
            alone = counts[own] == 1
            log_new = log_opening
            for j in range(k):
                options[j] = log_weights[j] + work.log_likelihood[j, b]
            if alone:
                # Its own atom stands in for the first auxiliary one.
                log_new = chain.prior.urn(clusters, occupied - 1)[1] if occupied > 1 else 0.0
            log_new -= math.log(AUXILIARY_ATOMS)
            log_without = log_new if alone else math.log(counts[own] - 1 - discount)
            options[own] = log_without + work.log_likelihood[own, b]
            for a in range(AUXILIARY_ATOMS - alone):
                options[k + a] = log_new + move.auxiliary_fit[a, b]
            choice = choose(chain.rng, options[: k + AUXILIARY_ATOMS - alone])
            if choice < 0 or choice == own:
                continue
            if choice >= k and not alone and occupied == chain.max_clusters:
                chain.refused += 1
                continue
            counts[own] = counts[own] - 1
            log_weights[own] = log_without
            if alone:
                vacate(clusters, own)
            occupied += (choice >= k) - alone
            if alone or choice >= k:
                log_opening = chain.prior.urn(clusters, occupied)[1]
            if choice >= k:
                atom = move.auxiliary[(choice - k) * size + b]
                choice = vacant_slot(clusters)
                clusters.index[choice] = 0.0
                copy(atom, chain.atoms[choice])
                chain.kernel.log_likelihood(atom, block, work.log_likelihood[choice][:size])
            chain.labels[start + b] = choice
            counts[choice] += 1
            log_weights[choice] = math.log(counts[choice] - discount)
    relabel(move.labeller)
