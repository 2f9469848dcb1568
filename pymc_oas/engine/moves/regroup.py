"""Merging two clusters and splitting a third, in one step.

Once all of a fixed m components are occupied, no split can be accepted until a merge has been. So
a chain that has two clusters in one class, and one across two, would stay so. This move keeps k.

The merged cluster takes the first one's slot, and the third one's new half takes the second's, each
with that slot's index. The reverse is then the same move, on the three slots in reverse order.
Atoms and weights are integrated out, so both must be drawn afterwards.
"""

import numpy as np

from pymc_oas.engine.labels import copy_clusters
from pymc_oas.engine.moves.pairing import collect_rows
from pymc_oas.engine.moves.split_merge import SplitMerge, allocate_halves, join_statistics
from pymc_oas.engine.numerics.draws import integer, uniform
from pymc_oas.engine.numerics.special import INF, copy, log
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import compiled, inline
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix
from pymc_oas.engine.state import Chain

FEWEST_CLUSTERS = 3


class Regroup(SplitMerge):
    """Attempt some regroupings, if k is the fixed m.

    The statistics must be current, and stay so.
    """

    # The proposed split. Weighing the merge writes over the scratch that it came from.
    new_halves: Matrix  # statistics
    new_rows: Labels  # those of its second half

    def __init__(self, chain: Chain, attempts: int, careful: bool = False) -> None:
        super().__init__(chain, attempts, careful)
        self.set(run=regroup)
        self.new_halves = reserve(self.halves.shape)
        self.new_rows = np.empty(chain.n, np.int32)


@inline
def _choose_three(move: Regroup) -> tuple[int, int, int]:
    """Return three different slots. Every ordered choice is equally likely."""
    rng = move.chain.rng
    k = move.chain.clusters.k
    first = integer(rng, k)
    second = first
    while second == first:
        second = integer(rng, k)
    third = first
    while third == first or third == second:  # noqa: SIM109
        third = integer(rng, k)
    return first, second, third


@compiled
def _propose_split(move: Regroup, j: int) -> float:
    """Split a cluster into `new_halves`, and return the log probability of that split.

    Minus infinity means that it was given up.
    """
    rows = collect_rows(move, j, j)
    log_probability = allocate_halves(move, rows, -1, -INF)
    if log_probability == -INF:
        return -INF
    copy(move.halves[0], move.new_halves[0])
    copy(move.halves[1], move.new_halves[1])
    count = 0
    for place in range(len(rows)):
        if move.sides[place]:
            move.new_rows[count] = rows[place]
            count += 1
    return log_probability


@inline
def _log_anchor_ratio(left: float, right: float) -> float:
    """Return the log chance of two anchors in a merge of such halves, over that in their split."""
    whole = left + right
    return log(whole * (whole - 1) / (left * right))


@compiled
def _log_gain_of_halves(move: Regroup, left: Floats, right: Floats, whole: Floats) -> float:
    """Return what two halves gain over their whole, in marginal likelihood and in anchors."""
    kernel = move.chain.kernel
    gain = kernel.log_marginal(left) + kernel.log_marginal(right) - kernel.log_marginal(whole)
    return gain + _log_anchor_ratio(left[0], right[0])


@compiled
def _log_prior_ratio(move: Regroup, first: int, second: int, third: int) -> float:
    """Lay the new counts out in `proposal`, and return its log prior over that of the chain."""
    chain = move.chain
    proposal = move.proposal
    copy_clusters(chain.clusters, proposal)
    proposal.counts[first] += proposal.counts[second]
    proposal.counts[third] = int(move.new_halves[0, 0])
    proposal.counts[second] = int(move.new_halves[1, 0])
    before = chain.prior.log_evidence(chain.rng, chain.clusters)
    return chain.prior.log_evidence(chain.rng, proposal) - before


@compiled
def _adopt(move: Regroup, first: int, second: int, third: int) -> None:
    """Make the proposal the chain's state. `merged` must hold the first two clusters."""
    chain = move.chain
    for i in range(chain.n):
        if chain.labels[i] == second:
            chain.labels[i] = first
    for i in move.new_rows[: move.proposal.counts[second]]:
        chain.labels[i] = second
    copy(move.merged[0], chain.statistics[first])
    copy(move.new_halves[0], chain.statistics[third])
    copy(move.new_halves[1], chain.statistics[second])
    copy_clusters(move.proposal, chain.clusters)


@compiled
def _attempt(move: Regroup) -> None:
    """Propose to merge two random clusters and to split a third, and adopt that if it passes."""
    chain = move.chain
    statistics = chain.statistics
    first, second, third = _choose_three(move)
    if chain.clusters.counts[third] < 2:
        return
    log_split = _propose_split(move, third)
    if log_split == -INF:
        return
    merged = join_statistics(move, first, second)
    log_ratio = _log_prior_ratio(move, first, second, third) - log_split
    new_halves = move.new_halves
    log_ratio += _log_gain_of_halves(move, new_halves[0], new_halves[1], statistics[third])
    log_ratio -= _log_gain_of_halves(move, statistics[first], statistics[second], merged)
    # The chance of the split that undoes the merge must exceed this. Mostly no chance can.
    needed = log(uniform(chain.rng)) - log_ratio
    if not needed < 0:
        return
    rows = collect_rows(move, first, second)
    if not allocate_halves(move, rows, second, needed) > needed:
        return
    if chain.prior.confirm(chain.rng, chain.clusters, move.proposal):
        _adopt(move, first, second, third)


@compiled
def regroup(move: Regroup) -> None:
    """Attempt to merge two clusters and split a third, if every component is occupied."""
    clusters = move.chain.clusters
    if clusters.k == clusters.m and clusters.k >= FEWEST_CLUSTERS:
        for _ in range(move.attempts):
            _attempt(move)
