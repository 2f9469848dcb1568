"""The dependent slice-efficient sampler of Kalli, Griffin and Walker (2011)."""

import math

import numpy as np

from pymc_oas.engine.blocks import Workspace, draw_from_base, empty_block, evaluate, gather, tile_at
from pymc_oas.engine.interfaces import MAX_STICKS, Clusters
from pymc_oas.engine.labels import copy_clusters
from pymc_oas.engine.numerics.draws import uniform
from pymc_oas.engine.numerics.special import copy, exp
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import compiled, inline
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

_LARGEST_LOG_MASS = 600.0  # so that a row's total cannot overflow


class SliceAllocation(Move):
    """Draw u_i below each row's weight, then the row among the components heavier than u_i."""

    # For each row.
    log_level: Floats  # log u_i
    own_fit: Floats  # its log likelihood in its own cluster
    total: Floats  # the likelihood summed so far, relative to that in its own cluster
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
        super().__init__(chain=chain, run=allocate_by_slices)
        n = chain.n
        atom_size = chain.kernel.atom_size
        self.log_level = np.empty(n)
        self.own_fit = np.empty(n)
        self.total = np.empty(n)
        self.chosen = np.empty(n)
        self.chosen_atoms = reserve((n, atom_size))
        self.new_labels = np.empty(n, np.int32)

        self.active = np.empty(n, np.int32)
        self.reached = np.empty(n, np.int32)
        self.offered_atom = np.empty(atom_size)
        self.offered_fit = np.empty(chain.block_rows)
        self.block = empty_block(chain)
        self.work = Workspace(chain)
        self.proposal = Clusters(chain.slots)
        self.proposed_atoms = reserve(chain.atoms.shape)


@inline
def _draw_levels(move: SliceAllocation) -> float:
    """Draw each row's log u_i, start its search for a component, and return the lowest."""
    chain = move.chain
    clusters = chain.clusters
    lowest = 0.0
    for start in range(0, chain.n, chain.block_rows):
        block, size = tile_at(chain, start)
        evaluate(move.work, chain.atoms[: clusters.k], block, size)
        for i in range(start, start + size):
            j = chain.labels[i]
            move.active[i] = i
            move.log_level[i] = clusters.log_weights[j] + math.log(uniform(chain.rng))
            move.own_fit[i] = move.work.log_likelihood[j, i - start]
            move.total[i] = 0.0
            move.chosen[i] = clusters.index[j]
            lowest = min(lowest, move.log_level[i])
    return lowest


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
            mass = exp(min(log_likelihood[b] - move.own_fit[i], _LARGEST_LOG_MASS))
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
            atom = chain.atoms[old] if old >= 0 else move.chosen_atoms[i]
            copy(atom, move.proposed_atoms[j])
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
    """Offer the components in their order, until none is left that could reach any row."""
    chain = move.chain
    clusters = chain.clusters
    sticks = chain.sticks
    lowest = _draw_levels(move)
    if sticks.equal and log_weight(sticks, MAX_STICKS) > lowest:
        raise ValueError(TOO_MANY_STICKS)

    index = 0
    active = chain.n
    while active > 0 and index < clusters.m:
        if not sticks.equal and index == sticks.size:
            extend(sticks, chain.rng, clusters.m)
        weight = log_weight(sticks, index)
        tail = log_tail(sticks, index + 1)
        # No later weight exceeds this, so a row drops out once its level does.
        ceiling = weight if sticks.equal else tail
        reached = 0
        kept = 0
        for r in range(active):
            # Each row goes on both lists, and stays where it counts. That spares two branches.
            i = move.active[r]
            move.reached[reached] = i
            move.active[kept] = i
            reached += move.log_level[i] < weight
            kept += move.log_level[i] < ceiling
        if reached:
            _offer(move, index, move.reached[:reached])
        index += 1
        active = kept
    _regroup(move)
