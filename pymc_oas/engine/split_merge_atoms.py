"""Split-merge moves that carry the atoms along, for a kernel that is not conjugate.

In unconstrained coordinates, an atom x splits into x - w u and x + (1 - w) u, for a random share w
and a random gap u. The map has Jacobian 1, and a merge inverts it. Each row then picks a half in
proportion to its share times the likelihood. Weights are integrated out, and must be drawn after.
"""

import math

from pymc_oas.engine.blocks import gather
from pymc_oas.engine.draws import log_beta, normal, uniform
from pymc_oas.engine.metropolis import locate
from pymc_oas.engine.native import compiled
from pymc_oas.engine.pairing import (
    choose_clusters,
    collect_rows,
    commit,
    lay_out_merge,
    lay_out_split,
    log_choice_ratio,
)
from pymc_oas.engine.special import HALF_LOG_TWO_PI, INF, copy, exp, log, log_beta_moment
from pymc_oas.engine.state import Chain
from pymc_oas.engine.structs import Floats, Labels, Matrix


@compiled
def _log_gain(
    chain: Chain, rows: Labels, whole: Floats, halves: Matrix, share: float, splitting: bool
) -> float:
    """The likelihood ratio over the chance of the allocation, but for its factors of `share`.

    A split also draws the allocation, into `chain.sides`.
    """
    block, values, size = gather(chain, rows), chain.row_values, len(rows)
    merged, left, right = values[0][:size], values[1][:size], values[2][:size]
    chain.kernel.log_likelihood(whole, block, merged)
    chain.kernel.log_likelihood(halves[0], block, left)
    chain.kernel.log_likelihood(halves[1], block, right)
    gain = left[0] - merged[0] + right[1] - merged[1]  # the anchors have no choice
    chain.sides[0], chain.sides[1] = 0, 1
    for r in range(2, size):
        top = max(left[r], right[r])
        second = share * exp(right[r] - top)
        both = (1 - share) * exp(left[r] - top) + second
        gain += top + log(both) - merged[r]
        if splitting:
            chain.sides[r] = uniform(chain.rng) * both < second
    return gain


@compiled
def _log_density_of_gap(chain: Chain, spread: float, low: Floats, high: Floats) -> float:
    density = 0.0
    for c in range(chain.kernel.free_size):
        scale = spread * chain.tuner.scales[c]
        density -= ((high[c] - low[c]) / scale) ** 2 / 2 + math.log(scale) + HALF_LOG_TWO_PI
    return density


@compiled
def _log_ratio(
    chain: Chain, whole: Floats, halves: Matrix, left: int, right: int, spread: float
) -> float:
    """The terms of the ratio that come from the base density, and from drawing w and u.

    A split draws w uniformly, and a merge from Beta(right, left). The powers of w in that density
    cancel those in the chance of the allocation.
    """
    last = chain.kernel.free_size
    base = halves[0, last] + halves[1, last] - whole[last]
    if not abs(base) < INF:
        return math.nan
    base -= _log_density_of_gap(chain, spread, halves[0], halves[1])
    return base - log_beta_moment(1.0, 1.0, right - 1, left - 1)


@compiled
def _try_split(chain: Chain, j: int, spread: float, evidence: float) -> float:
    proposal, spare = chain.proposal, chain.max_clusters + 1
    halves, origin = chain.atoms[spare : spare + 2], chain.spare_atoms[:2]
    locate(chain, chain.atoms[j : j + 1])
    share = uniform(chain.rng)
    for c in range(chain.kernel.free_size):
        gap = spread * chain.tuner.scales[c] * normal(chain.rng)
        chain.steps[0, c], chain.steps[1, c] = -share * gap, (1 - share) * gap
    copy(chain.atoms[j], origin[0])
    copy(chain.atoms[j], origin[1])
    chain.kernel.displace(origin, chain.steps[:2], halves, chain.free_moved)
    rows = collect_rows(chain, j, j)
    log_ratio = _log_gain(chain, rows, chain.atoms[j], halves, share, True)
    right = 0
    for r in range(len(rows)):
        right += chain.sides[r]
    left, log_index = len(rows) - right, lay_out_split(chain, j, right)
    if log_index == INF:
        return evidence
    proposed = chain.prior.log_evidence(chain.rng, proposal)
    log_ratio += proposed - evidence - log_index
    log_ratio += _log_ratio(chain, chain.free[0], chain.free_moved, left, right, spread)
    log_ratio += log_choice_ratio(chain.clusters, left, right)
    accept = math.log(uniform(chain.rng)) < log_ratio
    return proposed if accept and commit(chain, j, j, rows) else evidence


@compiled
def _try_merge(chain: Chain, first: int, second: int, spread: float, evidence: float) -> float:
    left, right = chain.clusters.counts[first], chain.clusters.counts[second]
    spare = chain.max_clusters + 1
    halves, whole = chain.atoms[spare + 1 : spare + 3], chain.atoms[spare : spare + 1]
    copy(chain.atoms[first], halves[0])
    copy(chain.atoms[second], halves[1])
    locate(chain, halves)
    share = math.exp(log_beta(chain.rng, right, left)[0])
    for c in range(chain.kernel.free_size):
        chain.steps[0, c] = share * (chain.free[1, c] - chain.free[0, c])
    chain.kernel.displace(halves[:1], chain.steps[:1], whole, chain.free_moved)
    log_index = lay_out_merge(chain, first, second)
    proposed = chain.prior.log_evidence(chain.rng, chain.proposal)
    rows = collect_rows(chain, first, second)
    log_ratio = evidence - proposed - log_index
    log_ratio += _log_gain(chain, rows, whole[0], halves, share, False)
    log_ratio += _log_ratio(chain, chain.free_moved[0], chain.free, left, right, spread)
    log_ratio += log_choice_ratio(chain.proposal, left, right)
    accept = math.log(uniform(chain.rng)) < -log_ratio
    return proposed if accept and commit(chain, first, second, rows) else evidence


@compiled
def split_merge_with_atoms(chain: Chain) -> None:
    """Make `chain.split_merges` attempts."""
    evidence = chain.prior.log_evidence(chain.rng, chain.clusters)
    splitting = uniform(chain.rng) < 0.5
    for _ in range(chain.split_merges):
        first, second = choose_clusters(chain, splitting)
        k, spread = chain.clusters.k, math.exp(-2.5 * uniform(chain.rng))
        if first != second:
            evidence = _try_merge(chain, first, second, spread, evidence)
        elif first >= 0:
            evidence = _try_split(chain, first, spread, evidence)
        splitting ^= k == chain.clusters.k
