"""The update of the atoms under a kernel that is not conjugate.

Atoms are independent given the partition, so every cluster gets a Metropolis proposal at once, for
one evaluation of the likelihood. Steps shrink as the root of a cluster's size, and vary at random
over a wide range, since clusters differ in spread.
"""

import math

import numpy as np

from pymc_oas.engine.blocks import draw_from_base, tile_at
from pymc_oas.engine.interfaces import Kernel
from pymc_oas.engine.numerics.draws import normal, uniform
from pymc_oas.engine.numerics.special import INF, copy, fill
from pymc_oas.engine.runtime.native import compiled, inline, vectorised
from pymc_oas.engine.runtime.structs import Floats, Matrix, Struct
from pymc_oas.engine.state import Chain, Move

# acceptance rates
_TARGET_ALONE = 0.44
_TARGET_JOINT = 0.3


class Displacement(Struct):
    """The arguments and results of `Kernel.displace`, for some atoms."""

    steps: Matrix
    moved: Matrix
    free: Matrix  # the moved atoms' coordinates and, last, their log density under the base

    def __init__(self, kernel: Kernel, count: int) -> None:
        super().__init__(steps=np.zeros((count, kernel.free_size)))
        self.moved = np.zeros((count, kernel.atom_size))
        self.free = np.zeros((count, kernel.free_size + 1))


@inline
def displace(kernel: Kernel, atoms: Matrix, by: Displacement) -> None:
    """Take the steps from these atoms. With steps of 0, this just finds their coordinates."""
    kernel.displace(atoms, by.steps[: len(atoms)], by.moved, by.free)


class MoveAtoms(Move):
    """Update every occupied atom, and adapt the step sizes while tuning."""

    current: Displacement
    proposed: Displacement
    fit: Floats  # each cluster's log likelihood
    proposed_fit: Floats
    row_fit: Floats
    chance: Floats  # of acceptance
    noise: Matrix

    def __init__(self, chain: Chain) -> None:
        super().__init__(chain=chain, run=move_atoms, row_fit=np.empty(chain.n))
        kernel = chain.kernel
        slots = chain.slots
        self.set(current=Displacement(kernel, slots), proposed=Displacement(kernel, slots))
        self.set(**{name: np.empty(slots) for name in ("fit", "proposed_fit", "chance")})
        self.noise = np.zeros((slots, kernel.free_size))


@vectorised
def _fit(move: MoveAtoms, atoms: Matrix, out: Floats) -> None:
    """Each cluster's log likelihood under its entry of `atoms`."""
    chain = move.chain
    per_row = move.row_fit
    labels = chain.labels
    chain.kernel.log_likelihood_each(atoms, labels, tile_at(chain, 0)[0], per_row)
    fill(out[: chain.clusters.k], 0.0)
    for i in range(len(labels)):
        out[labels[i]] += per_row[i]


@compiled
def _propose_from_base(move: MoveAtoms) -> None:
    """An independent proposal. It suits small clusters, and escapes a likelihood of zero."""
    chain = move.chain
    fit = move.fit
    proposed_fit = move.proposed_fit
    for j in range(chain.clusters.k):
        draw_from_base(chain, move.proposed.moved[j])
    _fit(move, move.proposed.moved, proposed_fit)
    for j in range(chain.clusters.k):
        if fit[j] == -INF or math.log(uniform(chain.rng)) < proposed_fit[j] - fit[j]:
            copy(move.proposed.moved[j], chain.atoms[j])
            fit[j] = proposed_fit[j]


@compiled
def _try_steps(move: MoveAtoms) -> Floats:
    """Propose the steps, and return each cluster's probability of acceptance."""
    chain = move.chain
    k = chain.clusters.k
    last = chain.kernel.free_size
    fit = move.fit
    proposed_fit = move.proposed_fit
    chance = move.chance
    displace(chain.kernel, chain.atoms[:k], move.proposed)
    _fit(move, move.proposed.moved, proposed_fit)
    for j in range(k):
        base = move.current.free[j, last]
        proposed_base = move.proposed.free[j, last]
        gain = proposed_fit[j] + proposed_base - fit[j] - base
        # An atom that has rounded onto the edge of its support has no usable density.
        usable = abs(base) < INF and abs(proposed_base) < INF and gain == gain
        chance[j] = math.exp(min(gain, 0.0)) if usable else 0.0
        if uniform(chain.rng) < chance[j]:
            copy(move.proposed.moved[j], chain.atoms[j])
            fit[j] = proposed_fit[j]
            move.current.free[j, last] = proposed_base
    return chance[:k]


@compiled
def _step_size(chain: Chain, j: int) -> float:
    return math.exp(2.4 * uniform(chain.rng) - 1.2) / math.sqrt(chain.clusters.counts[j])


@compiled
def _step_along(move: MoveAtoms, coordinate: int, rate: float) -> None:
    """Move one coordinate of every atom."""
    chain = move.chain
    counts = chain.clusters.counts
    scales = chain.tuner.scales
    for j in range(chain.clusters.k):
        fill(move.proposed.steps[j], 0.0)
        move.proposed.steps[j, coordinate] = (
            scales[coordinate] * _step_size(chain, j) * normal(chain.rng)
        )
    chance = _try_steps(move)
    surplus = 0.0
    for j in range(len(chance)):
        surplus += (chance[j] - _TARGET_ALONE) * counts[j] / chain.n
    scales[coordinate] *= math.exp(rate * surplus)


@compiled
def _step_jointly(move: MoveAtoms, rate: float) -> None:
    """Move all coordinates, along directions learnt much as in Vihola (2012)."""
    chain = move.chain
    size = chain.kernel.free_size
    shape = chain.tuner.shape
    scales = chain.tuner.scales
    noise = move.noise
    for j in range(chain.clusters.k):
        length = _step_size(chain, j) / math.sqrt(size)
        for c in range(size):
            noise[j, c] = normal(chain.rng)
        for r in range(size):
            step = 0.0
            for c in range(size):
                step += shape[r, c] * noise[j, c]
            move.proposed.steps[j, r] = scales[r] * length * step
    chance = _try_steps(move)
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
def move_atoms(move: MoveAtoms) -> None:
    chain = move.chain
    tuner = chain.tuner
    size = chain.kernel.free_size
    tuner.updates += tuner.tuning
    rate = 1 / math.sqrt(1 + tuner.updates / 20) if tuner.tuning else 0.0
    _fit(move, chain.atoms, move.fit)
    _propose_from_base(move)
    displace(chain.kernel, chain.atoms[: chain.clusters.k], move.current)
    for coordinate in range(size):
        _step_along(move, coordinate, rate)
    if size > 1:
        _step_jointly(move, rate)
