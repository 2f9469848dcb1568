"""The update of the atoms under a kernel that is not conjugate.

Atoms are independent given the partition, so every cluster gets a Metropolis proposal at once, for
one evaluation of the likelihood. Steps shrink as the root of a cluster's size, and vary at random
over a wide range, since clusters differ in spread.
"""

import math

from pymc_oas.engine.blocks import draw_from_base, tile_at
from pymc_oas.engine.draws import normal, uniform
from pymc_oas.engine.native import compiled
from pymc_oas.engine.special import INF, copy, fill
from pymc_oas.engine.state import Chain
from pymc_oas.engine.structs import Floats, Matrix

_TARGET_ALONE, _TARGET_JOINT = 0.44, 0.3  # acceptance rates


@compiled
def _fit(chain: Chain, atoms: Matrix, out: Floats) -> None:
    """Each cluster's log likelihood under its entry of `atoms`."""
    per_row, labels = chain.row_values[0], chain.labels
    chain.kernel.log_likelihood_each(atoms, labels, tile_at(chain, 0)[0], per_row)
    fill(out[: chain.clusters.k], 0.0)
    for i in range(len(labels)):
        out[labels[i]] += per_row[i]


@compiled
def locate(chain: Chain, atoms: Matrix) -> None:
    """Fill `chain.free` with the coordinates and log base density of these atoms."""
    for j in range(len(atoms)):
        fill(chain.steps[j], 0.0)
    chain.kernel.displace(atoms, chain.steps[: len(atoms)], chain.spare_atoms, chain.free)


@compiled
def _propose_from_base(chain: Chain) -> None:
    """An independent proposal. It suits small clusters, and escapes a likelihood of zero."""
    fit, proposed_fit = chain.slot_values[0], chain.slot_values[1]
    for j in range(chain.clusters.k):
        draw_from_base(chain, chain.spare_atoms[j])
    _fit(chain, chain.spare_atoms, proposed_fit)
    for j in range(chain.clusters.k):
        if fit[j] == -INF or math.log(uniform(chain.rng)) < proposed_fit[j] - fit[j]:
            copy(chain.spare_atoms[j], chain.atoms[j])
            fit[j] = proposed_fit[j]


@compiled
def _try_steps(chain: Chain) -> Floats:
    """Propose `chain.steps`, and return each cluster's probability of acceptance."""
    k, last = chain.clusters.k, chain.kernel.free_size
    fit, proposed_fit, chance = chain.slot_values[0], chain.slot_values[1], chain.slot_values[2]
    chain.kernel.displace(chain.atoms[:k], chain.steps[:k], chain.spare_atoms, chain.free_moved)
    _fit(chain, chain.spare_atoms, proposed_fit)
    for j in range(k):
        base, proposed_base = chain.free[j, last], chain.free_moved[j, last]
        gain = proposed_fit[j] + proposed_base - fit[j] - base
        # An atom that has rounded onto the edge of its support has no usable density.
        usable = abs(base) < INF and abs(proposed_base) < INF and gain == gain
        chance[j] = math.exp(min(gain, 0.0)) if usable else 0.0
        if uniform(chain.rng) < chance[j]:
            copy(chain.spare_atoms[j], chain.atoms[j])
            fit[j], chain.free[j, last] = proposed_fit[j], proposed_base
    return chance[:k]


@compiled
def _step_size(chain: Chain, j: int) -> float:
    return math.exp(2.4 * uniform(chain.rng) - 1.2) / math.sqrt(chain.clusters.counts[j])


@compiled
def _step_along(chain: Chain, coordinate: int, rate: float) -> None:
    """Move one coordinate of every atom."""
    counts, scales = chain.clusters.counts, chain.tuner.scales
    for j in range(chain.clusters.k):
        fill(chain.steps[j], 0.0)
        chain.steps[j, coordinate] = scales[coordinate] * _step_size(chain, j) * normal(chain.rng)
    chance, surplus = _try_steps(chain), 0.0
    for j in range(len(chance)):
        surplus += (chance[j] - _TARGET_ALONE) * counts[j] / chain.n
    scales[coordinate] *= math.exp(rate * surplus)


@compiled
def _step_jointly(chain: Chain, rate: float) -> None:
    """Move all coordinates, along directions learnt much as in Vihola (2012)."""
    size, shape, scales = chain.kernel.free_size, chain.tuner.shape, chain.tuner.scales
    noise = chain.free  # the coordinates are not needed here, only the last column
    for j in range(chain.clusters.k):
        length = _step_size(chain, j) / math.sqrt(size)
        for c in range(size):
            noise[j, c] = normal(chain.rng)
        for r in range(size):
            step = 0.0
            for c in range(size):
                step += shape[r, c] * noise[j, c]
            chain.steps[j, r] = scales[r] * length * step
    chance = _try_steps(chain)
    for j in range(len(chance) if rate > 0 else 0):
        # Stretch the direction of a step that went well, and shrink that of one that did not.
        stretch = rate * (chance[j] - _TARGET_JOINT) * chain.clusters.counts[j] / chain.n
        norm = 0.0
        for c in range(size):
            norm += noise[j, c] * noise[j, c]
        for r in range(size):
            along = 0.0
            for c in range(size):
                along += shape[r, c] * noise[j, c]
            for c in range(size):
                shape[r, c] += stretch * along * noise[j, c] / norm


@compiled
def move_atoms(chain: Chain) -> None:
    """Update every occupied atom, and adapt the step sizes while tuning."""
    tuner, size = chain.tuner, chain.kernel.free_size
    tuner.updates += tuner.tuning
    rate = 1 / math.sqrt(1 + tuner.updates / 20) if tuner.tuning else 0.0
    _fit(chain, chain.atoms, chain.slot_values[0])
    _propose_from_base(chain)
    locate(chain, chain.atoms[: chain.clusters.k])
    for coordinate in range(size):
        _step_along(chain, coordinate, rate)
    if size > 1:
        _step_jointly(chain, rate)
