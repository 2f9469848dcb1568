"""The dependent slice-efficient sampler of Kalli, Griffin and Walker (2011)."""

import math

from pymc_oas.engine.blocks import draw_from_base, evaluate, gather, tile_at
from pymc_oas.engine.draws import uniform
from pymc_oas.engine.interfaces import MAX_STICKS
from pymc_oas.engine.labels import copy_clusters
from pymc_oas.engine.native import compiled
from pymc_oas.engine.special import copy, exp
from pymc_oas.engine.state import Chain
from pymc_oas.engine.sticks import (
    TOO_MANY_STICKS,
    extend,
    log_tail,
    log_weight,
    read_weights,
    slot_of,
)
from pymc_oas.engine.structs import Labels

# What `chain.row_values` holds for each row: its log slice variable, its log likelihood in its own
# cluster, the likelihood summed so far relative to that, and the index it has chosen so far.
_LEVEL, _OWN, _TOTAL, _CHOSEN = range(4)


@compiled
def _offer(chain: Chain, index: float, rows: Labels) -> None:
    """Offer one component to the rows whose slice it reaches, as in reservoir sampling."""
    values, slot = chain.row_values, slot_of(chain.clusters, index)
    atom = chain.atoms[slot if slot >= 0 else chain.max_clusters]
    if slot < 0:
        draw_from_base(chain, atom)
    for start in range(0, len(rows), chain.block_rows):
        batch = rows[start : start + chain.block_rows]
        log_likelihood = chain.work.total[: len(batch)]
        chain.kernel.log_likelihood(atom, gather(chain, batch), log_likelihood)
        for b in range(len(batch)):
            i = batch[b]
            mass = exp(min(log_likelihood[b] - values[_OWN, i], 600.0))
            values[_TOTAL, i] += mass
            if uniform(chain.rng) * values[_TOTAL, i] < mass:
                values[_CHOSEN, i] = index
                if slot < 0:
                    copy(atom, chain.row_atoms[i])


@compiled
def _regroup(chain: Chain) -> None:
    """Form clusters from the chosen indexes, unless there are too many."""
    proposal = chain.proposal
    proposal.k, proposal.m = 0, chain.clusters.m
    for i in range(chain.n):
        index = chain.row_values[_CHOSEN, i]
        j = slot_of(proposal, index)
        if j < 0:
            j = proposal.k
            if j == chain.max_clusters:
                chain.refused += 1
                return
            proposal.k, proposal.index[j], proposal.counts[j] = j + 1, index, 0
            old = slot_of(chain.clusters, index)
            copy(chain.atoms[old] if old >= 0 else chain.row_atoms[i], chain.spare_atoms[j])
        proposal.counts[j] += 1
        chain.sides[i] = j
    for i in range(chain.n):
        chain.labels[i] = chain.sides[i]
    for j in range(proposal.k):
        copy(chain.spare_atoms[j], chain.atoms[j])
    copy_clusters(proposal, chain.clusters)
    read_weights(chain.sticks, chain.clusters)


@compiled
def allocate_by_slices(chain: Chain) -> None:
    """Draw u_i below each row's weight, then the row among the components heavier than u_i."""
    clusters, sticks, values, lowest = chain.clusters, chain.sticks, chain.row_values, 0.0
    for start in range(0, chain.n, chain.block_rows):
        block, size = tile_at(chain, start)
        evaluate(chain.work, chain.atoms[: clusters.k], block, size)
        for i in range(start, start + size):
            j, chain.order[i] = chain.labels[i], i
            values[_LEVEL, i] = clusters.log_weights[j] + math.log(uniform(chain.rng))
            values[_OWN, i] = chain.work.log_likelihood[j, i - start]
            values[_TOTAL, i], values[_CHOSEN, i] = 0.0, clusters.index[j]
            lowest = min(lowest, values[_LEVEL, i])
    if sticks.equal and log_weight(sticks, MAX_STICKS) > lowest:
        raise ValueError(TOO_MANY_STICKS)

    # A row drops out once the whole tail is lighter than its slice.
    index, active = 0, chain.n
    while active > 0 and index < clusters.m:
        if not sticks.equal and index == sticks.size:
            extend(sticks, chain.rng, clusters.m)
        weight, tail = log_weight(sticks, index), log_tail(sticks, index + 1)
        reached, kept = 0, 0
        for r in range(active):
            i = chain.order[r]
            chain.sides[reached], chain.order[kept] = i, i
            reached += values[_LEVEL, i] < weight
            kept += values[_LEVEL, i] < (weight if sticks.equal else tail)
        if reached:
            _offer(chain, index, chain.sides[:reached])
        index, active = index + 1, kept
    _regroup(chain)
