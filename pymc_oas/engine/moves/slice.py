"""The dependent slice-efficient sampler of Kalli, Griffin and Walker (2011)."""

import math

import numpy as np

from pymc_oas.engine.blocks import Workspace, draw_from_base, empty_block, evaluate, gather, tile_at
from pymc_oas.engine.interfaces import MAX_STICKS, Clusters
from pymc_oas.engine.labels import copy_clusters
from pymc_oas.engine.numerics.draws import uniform
from pymc_oas.engine.numerics.special import copy, exp
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import compiled
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix
from pymc_oas.engine.state import Chain, Move
from pymc_oas.engine.sticks import (
    TOO_MANY_STICKS,
    extend,
    log_tail,
    log_weight,
    read_weights,
    slot_of,
)


class SliceAllocation(Move):
    """Draw u_i below each row's weight, then the row among the components heavier than u_i."""

    # For each row.
    log_level: Floats  # log u_i
    own_fit: Floats  # its log likelihood in its own cluster
    total: Floats  # the likelihood summed so far, relative to that
    chosen: Floats  # the index that it has chosen so far
    chosen_atoms: Matrix  # and the atom there, if that is unoccupied
    new_labels: Labels

    active: Labels  # the rows that some later component may reach
    reached: Labels  # those that the current one does
    offered_atom: Floats
    offered_fit: Floats
    block: Matrix
    work: Workspace
    proposal: Clusters
    proposed_atoms: Matrix

    def __init__(self, chain: Chain) -> None:
        super().__init__(chain=chain, run=allocate_by_slices, work=Workspace(chain))
        n = chain.n
        size = chain.kernel.atom_size
        self.set(**{name: np.empty(n) for name in ("log_level", "own_fit", "total", "chosen")})
        self.set(**{name: np.empty(n, np.int32) for name in ("new_labels", "active", "reached")})
        self.set(chosen_atoms=reserve((n, size)), offered_atom=np.empty(size))
        self.set(offered_fit=np.empty(chain.block_rows), block=empty_block(chain))
        self.set(proposal=Clusters(chain.slots), proposed_atoms=reserve(chain.atoms.shape))


@compiled
def _offer(move: SliceAllocation, index: float, rows: Labels) -> None:
    """Offer one component to the rows whose slice it reaches, as in reservoir sampling."""
    chain = move.chain
    slot = slot_of(chain.clusters, index)
    atom = chain.atoms[slot] if slot >= 0 else move.offered_atom
    if slot < 0:
        draw_from_base(chain, atom)
    for start in range(0, len(rows), chain.block_rows):
        batch = rows[start : start + chain.block_rows]
        log_likelihood = move.offered_fit[: len(batch)]
        gather(chain, batch, move.block)
        chain.kernel.log_likelihood(atom, move.block, log_likelihood)
        for b in range(len(batch)):
            i = batch[b]
            mass = exp(min(log_likelihood[b] - move.own_fit[i], 600.0))
            move.total[i] += mass
            if uniform(chain.rng) * move.total[i] < mass:
                move.chosen[i] = index
                if slot < 0:
                    copy(atom, move.chosen_atoms[i])


@compiled
def _regroup(move: SliceAllocation) -> None:
    """Form clusters from the chosen indexes, unless there are too many."""
    chain = move.chain
    proposal = move.proposal
    proposal.k = 0
    proposal.m = chain.clusters.m
    for i in range(chain.n):
        index = move.chosen[i]
        j = slot_of(proposal, index)
        if j < 0:
            j = proposal.k
            if j == chain.max_clusters:
                chain.refused += 1
                return
            proposal.k = j + 1
            proposal.index[j] = index
            proposal.counts[j] = 0
            old = slot_of(chain.clusters, index)
            copy(chain.atoms[old] if old >= 0 else move.chosen_atoms[i], move.proposed_atoms[j])
        proposal.counts[j] += 1
        move.new_labels[i] = j
    for i in range(chain.n):
        chain.labels[i] = move.new_labels[i]
    for j in range(proposal.k):
        copy(move.proposed_atoms[j], chain.atoms[j])
    copy_clusters(proposal, chain.clusters)
    read_weights(chain.sticks, chain.clusters)


@compiled
def allocate_by_slices(move: SliceAllocation) -> None:
    chain = move.chain
    clusters = chain.clusters
    sticks = chain.sticks
    lowest = 0.0
    for start in range(0, chain.n, chain.block_rows):
        block, size = tile_at(chain, start)
        evaluate(move.work, chain.atoms[: clusters.k], block, size)
        for i in range(start, start + size):
            j = chain.labels[i]
            move.active[i] = i
            move.log_level[i] = clusters.log_weights[j] + math.log(uniform(chain.rng))
            move.own_fit[i] = move.work.log_likelihood[j, i - start]
            move.total[i], move.chosen[i] = 0.0, clusters.index[j]
            lowest = min(lowest, move.log_level[i])
    if sticks.equal and log_weight(sticks, MAX_STICKS) > lowest:
        raise ValueError(TOO_MANY_STICKS)

    # A row drops out once the whole tail is lighter than its slice.
    index = 0
    active = chain.n
    while active > 0 and index < clusters.m:
        if not sticks.equal and index == sticks.size:
            extend(sticks, chain.rng, clusters.m)
        weight = log_weight(sticks, index)
        tail = log_tail(sticks, index + 1)
        reached = 0
        kept = 0
        for r in range(active):
            i = move.active[r]
            move.reached[reached] = i
            move.active[kept] = i
            reached += move.log_level[i] < weight
            kept += move.log_level[i] < (weight if sticks.equal else tail)
        if reached:
            _offer(move, index, move.reached[:reached])
        index = index + 1
        active = kept
    _regroup(move)
