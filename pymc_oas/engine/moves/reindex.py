"""Updates of the occupied indexes with the sticks integrated out.

Given the sticks, a large cluster can never trade places with one of another size, since each stick
is fitted to its cluster. Without them it can.
"""

import math

from pymc_oas.engine.interfaces import Clusters
from pymc_oas.engine.labels import copy_clusters
from pymc_oas.engine.moves.indexes import swap_indexes
from pymc_oas.engine.numerics.draws import failures, integer, uniform
from pymc_oas.engine.numerics.special import INF
from pymc_oas.engine.runtime.native import compiled
from pymc_oas.engine.state import Chain, Move
from pymc_oas.engine.sticks import exceeds_store, slot_of

_LOG_FURTHER = -0.5  # the log chance that a step goes one index further. Most are short


class Reindex(Move):
    """Metropolis moves of the indexes. The weights must be drawn afterwards."""

    attempts: int
    proposal: Clusters

    def __init__(self, chain: Chain, attempts: int) -> None:
        super().__init__(chain=chain, run=reindex, attempts=attempts)
        self.proposal = Clusters(chain.slots)


@compiled
def _propose(move: Reindex) -> bool:
    """Move one cluster by a symmetric step. Return whether the result is a valid layout."""
    chain = move.chain
    proposal = move.proposal
    rng = chain.rng
    j = integer(rng, proposal.k)
    distance = 1 + failures(rng, _LOG_FURTHER)
    step = distance if uniform(rng) < 0.5 else -distance
    origin = proposal.index[j]
    target = origin + step
    if uniform(rng) < 0.5:
        # Alone, trading places with whichever cluster is there.
        other = slot_of(proposal, target)
        if other >= 0:
            swap_indexes(proposal, j, other)
        proposal.index[j] = target
        return target >= 0
    # With all later clusters, which opens or closes a gap before it.
    valid = target >= 0
    for other in range(proposal.k):
        if proposal.index[other] >= origin:
            proposal.index[other] += target - origin
        elif proposal.index[other] >= target:
            valid = False
    return valid


@compiled
def reindex(move: Reindex) -> None:
    """Attempt to change the clusters' indexes, with the sticks integrated out."""
    chain = move.chain
    clusters = chain.clusters
    proposal = move.proposal
    prior = chain.prior
    rng = chain.rng
    evidence = prior.log_evidence(rng, clusters)
    for _ in range(move.attempts):
        copy_clusters(clusters, proposal)
        valid = _propose(move) and not exceeds_store(chain.sticks, proposal)
        proposed = prior.log_evidence(rng, proposal) if valid else -INF
        if math.log(uniform(rng)) < proposed - evidence and prior.confirm(rng, clusters, proposal):
            copy_clusters(proposal, clusters)
            evidence = proposed
