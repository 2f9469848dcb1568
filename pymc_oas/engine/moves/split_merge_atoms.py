"""Split-merge moves that carry the atoms along, for a kernel that is not conjugate.

In unconstrained coordinates, an atom x splits into x - w u and x + (1 - w) u, for a random share w
and a random gap u. The map has Jacobian 1, and a merge inverts it. Each row then picks a half in
proportion to its share times the likelihood. Weights are integrated out, and must be drawn after.
"""

import math

import numpy as np

from pymc_oas.engine.blocks import gather
from pymc_oas.engine.moves.metropolis import Displacement, displace
from pymc_oas.engine.moves.pairing import (
    Pairing,
    collect_rows,
    commit,
    lay_out_merge,
    lay_out_split,
    log_choice_ratio,
    make_attempts,
)
from pymc_oas.engine.numerics.draws import log_beta, normal, uniform
from pymc_oas.engine.numerics.special import HALF_LOG_TWO_PI, INF, copy, exp, log, log_beta_moment
from pymc_oas.engine.runtime.native import compiled, vectorised
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix
from pymc_oas.engine.state import Chain

# A gap has the tuned scales of a cluster of one row, times a random `spread`. The logarithm of that
# is uniform from this value to 0.
_LEAST_LOG_SPREAD = -2.5


class SplitMergeWithAtoms(Pairing):
    """Attempt some splits and merges. The weights must be drawn afterwards."""

    old_atoms: Matrix  # the two to merge, or the one to split, twice
    current: Displacement
    proposed: Displacement
    # Each row's log likelihood under the whole's atom, and under those of the halves.
    merged_fit: Floats
    left_fit: Floats
    right_fit: Floats

    def __init__(self, chain: Chain, attempts: int) -> None:
        super().__init__(chain, attempts)
        self.set(run=make_attempts, attempt=attempt)
        self.old_atoms = np.zeros((2, chain.kernel.atom_size))
        self.current = Displacement(chain.kernel, 2)
        self.proposed = Displacement(chain.kernel, 2)
        self.merged_fit = np.empty(chain.n)
        self.left_fit = np.empty(chain.n)
        self.right_fit = np.empty(chain.n)


@vectorised
def _log_gain(
    move: SplitMergeWithAtoms,
    rows: Labels,
    whole: Floats,
    halves: Matrix,
    share: float,
    splitting: bool,
) -> float:
    """Return the log likelihood ratio of a split, over the chance of its allocation.

    That leaves out the chance's factors of `share`. `whole` and `halves` are atoms. If `splitting`,
    this also draws the allocation, into `move.sides`.
    """
    chain = move.chain
    block = move.block
    size = len(rows)
    gather(chain, rows, block)
    merged = move.merged_fit[:size]
    left = move.left_fit[:size]
    right = move.right_fit[:size]
    chain.kernel.log_likelihood(whole, block, merged)
    chain.kernel.log_likelihood(halves[0], block, left)
    chain.kernel.log_likelihood(halves[1], block, right)
    gain = left[0] - merged[0] + right[1] - merged[1]  # the anchors have no choice
    move.sides[0] = 0
    move.sides[1] = 1
    for r in range(2, size):
        top = max(left[r], right[r])
        right_mass = share * exp(right[r] - top)
        both = (1 - share) * exp(left[r] - top) + right_mass
        gain += top + log(both) - merged[r]
        if splitting:
            move.sides[r] = uniform(chain.rng) * both < right_mass
    return gain


@compiled
def _log_density_of_gap(chain: Chain, spread: float, low: Floats, high: Floats) -> float:
    """Return the log density with which a split draws the gap between two atoms' coordinates."""
    density = 0.0
    for c in range(chain.kernel.free_size):
        scale = spread * chain.tuner.scales[c]
        z = (high[c] - low[c]) / scale
        density -= z**2 / 2 + math.log(scale) + HALF_LOG_TWO_PI
    return density


@compiled
def _log_ratio(
    chain: Chain, whole: Floats, halves: Matrix, left: int, right: int, spread: float
) -> float:
    """Return the terms of a split's log ratio from the base density, and from drawing w and u.

    `whole` and `halves` are as in `Displacement.free`, and `left` and `right` are the halves'
    counts. A split draws w uniformly, and a merge from Beta(right, left). The powers of w in that
    density cancel those in the chance of the allocation.
    """
    last = chain.kernel.free_size  # the column of the log density under the base
    base = halves[0, last] + halves[1, last] - whole[last]
    if not abs(base) < INF:
        return math.nan  # which fails the test in either direction
    base -= _log_density_of_gap(chain, spread, halves[0], halves[1])
    return base - log_beta_moment(1.0, 1.0, right - 1, left - 1)


@compiled
def _try_split(move: SplitMergeWithAtoms, j: int, spread: float, evidence: float) -> float:
    """Attempt a split, and return the evidence of the state that results."""
    chain = move.chain
    proposal = move.proposal
    halves = move.proposed.moved
    origin = move.old_atoms

    # Push two copies of the atom apart.
    displace(chain.kernel, chain.atoms[j : j + 1], move.current)
    share = uniform(chain.rng)
    for c in range(chain.kernel.free_size):
        gap = spread * chain.tuner.scales[c] * normal(chain.rng)
        move.proposed.steps[0, c] = -share * gap
        move.proposed.steps[1, c] = (1 - share) * gap
    copy(chain.atoms[j], origin[0])
    copy(chain.atoms[j], origin[1])
    displace(chain.kernel, origin, move.proposed)

    # Share the rows between them.
    rows = collect_rows(move, j, j)
    log_ratio = _log_gain(move, rows, chain.atoms[j], halves, share, True)
    right = 0
    for r in range(len(rows)):
        right += move.sides[r]
    left = len(rows) - right
    log_index = lay_out_split(move, j, right)
    if log_index == INF:
        return evidence

    proposed = chain.prior.log_evidence(chain.rng, proposal)
    log_ratio += proposed - evidence - log_index
    log_ratio += _log_ratio(chain, move.current.free[0], move.proposed.free, left, right, spread)
    log_ratio += log_choice_ratio(move, left, right, False)
    accept = math.log(uniform(chain.rng)) < log_ratio
    if accept and commit(move, j, j, rows, halves, chain.atoms):
        return proposed
    return evidence


@compiled
def _try_merge(
    move: SplitMergeWithAtoms, first: int, second: int, spread: float, evidence: float
) -> float:
    """Attempt a merge, and return the evidence of the state that results."""
    chain = move.chain
    left, right = chain.clusters.counts[first], chain.clusters.counts[second]
    halves = move.old_atoms
    whole = move.proposed.moved

    # Move the first atom a share of the way to the second.
    copy(chain.atoms[first], halves[0])
    copy(chain.atoms[second], halves[1])
    displace(chain.kernel, halves, move.current)
    log_share = log_beta(chain.rng, right, left)[0]
    share = math.exp(log_share)
    for c in range(chain.kernel.free_size):
        gap = move.current.free[1, c] - move.current.free[0, c]
        move.proposed.steps[0, c] = share * gap
    displace(chain.kernel, halves[:1], move.proposed)

    log_index = lay_out_merge(move, first, second)
    proposed = chain.prior.log_evidence(chain.rng, move.proposal)
    rows = collect_rows(move, first, second)
    log_ratio = evidence - proposed - log_index
    log_ratio += _log_gain(move, rows, whole[0], halves, share, False)
    log_ratio += _log_ratio(chain, move.proposed.free[0], move.current.free, left, right, spread)
    log_ratio += log_choice_ratio(move, left, right, True)
    accept = math.log(uniform(chain.rng)) < -log_ratio
    if accept and commit(move, first, second, rows, whole, chain.atoms):
        return proposed
    return evidence


@compiled
def attempt(move: SplitMergeWithAtoms, first: int, second: int, evidence: float) -> float:
    """Attempt to merge two clusters, or to split one given twice. Return the evidence after it."""
    spread = math.exp(_LEAST_LOG_SPREAD * uniform(move.chain.rng))
    if first != second:
        return _try_merge(move, first, second, spread, evidence)
    if first >= 0:
        return _try_split(move, first, spread, evidence)
    return evidence
