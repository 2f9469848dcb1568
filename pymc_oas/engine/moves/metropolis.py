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

_TARGET_ALONE = 0.44  # the acceptance rate that tuning aims at, for a step of one coordinate
_TARGET_JOINT = 0.3  # the rate that it aims at for a step of all coordinates
_LOG_RANGE = 2.4  # of a step's random factor, so that the longest is 11 times the shortest
_EAGER_UPDATES = 20  # after about so many, tuning slows down as the root of their number


class Displacement(Struct):
    """The arguments and results of `Kernel.displace`, for some atoms."""

    steps: Matrix
    moved: Matrix
    free: Matrix  # the moved atoms' coordinates and, last, their log density under the base

    def __init__(self, kernel: Kernel, count: int) -> None:
        super().__init__()
        self.steps = np.zeros((count, kernel.free_size))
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
    row_fit: Floats  # each row's log likelihood
    chance: Floats  # of acceptance
    noise: Matrix  # the normal variates of each cluster's joint step

    def __init__(self, chain: Chain) -> None:
        super().__init__(chain=chain, run=move_atoms)
        self.current = Displacement(chain.kernel, chain.slots)
        self.proposed = Displacement(chain.kernel, chain.slots)
        self.fit = np.empty(chain.slots)
        self.proposed_fit = np.empty(chain.slots)
        self.row_fit = np.empty(chain.n)
        self.chance = np.empty(chain.slots)
        self.noise = np.zeros((chain.slots, chain.kernel.free_size))


@vectorised
def _fit(move: MoveAtoms, atoms: Matrix, out: Floats) -> None:
    """Fill `out` with each cluster's log likelihood under its entry of `atoms`."""
    chain = move.chain
    per_row = move.row_fit
    labels = chain.labels
    block = tile_at(chain, 0)[0]  # such a kernel has all its rows in one
    chain.kernel.log_likelihood_each(atoms, labels, block, per_row)
    fill(out[: chain.clusters.k], 0.0)
    for i in range(len(labels)):
        out[labels[i]] += per_row[i]


@compiled
def _propose_from_base(move: MoveAtoms) -> None:
    """Offer each cluster an atom from the base.

    That suits small clusters, and escapes a likelihood of zero.
    """
    chain = move.chain
    fit = move.fit
    proposed_fit = move.proposed_fit
    offers = move.proposed.moved
    for j in range(chain.clusters.k):
        draw_from_base(chain, offers[j])
    _fit(move, offers, proposed_fit)
    for j in range(chain.clusters.k):
        if fit[j] == -INF or math.log(uniform(chain.rng)) < proposed_fit[j] - fit[j]:
            copy(offers[j], chain.atoms[j])
            fit[j] = proposed_fit[j]


@compiled
def _try_steps(move: MoveAtoms) -> Floats:
    """Accept or refuse each cluster's proposed step, and return their chances of acceptance."""
    chain = move.chain
    k = chain.clusters.k
    last = chain.kernel.free_size  # the column of the log density under the base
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
        usable = abs(base) < INF and abs(proposed_base) < INF and not math.isnan(gain)
        chance[j] = math.exp(min(gain, 0.0)) if usable else 0.0
        if uniform(chain.rng) < chance[j]:
            copy(move.proposed.moved[j], chain.atoms[j])
            fit[j] = proposed_fit[j]
            move.current.free[j, last] = proposed_base
    return chance[:k]


@compiled
def _step_size(chain: Chain, j: int) -> float:
    """Return a random factor for the length of cluster j's step."""
    log_factor = _LOG_RANGE * uniform(chain.rng) - _LOG_RANGE / 2
    return math.exp(log_factor) / math.sqrt(chain.clusters.counts[j])


@compiled
def _step_along(move: MoveAtoms, coordinate: int, rate: float) -> None:
    """Move one coordinate of every atom, and adapt its scale at this rate."""
    chain = move.chain
    counts = chain.clusters.counts
    scales = chain.tuner.scales
    for j in range(chain.clusters.k):
        fill(move.proposed.steps[j], 0.0)
        length = scales[coordinate] * _step_size(chain, j)
        move.proposed.steps[j, coordinate] = length * normal(chain.rng)
    chance = _try_steps(move)
    surplus = 0.0  # of the acceptance rate over its target, with clusters weighted by size
    for j in range(len(chance)):
        surplus += (chance[j] - _TARGET_ALONE) * counts[j] / chain.n
    scales[coordinate] *= math.exp(rate * surplus)


@inline
def _adapt_shape(move: MoveAtoms, chance: Floats, rate: float) -> None:
    """Stretch the direction of each joint step that went well, and shrink those of the others."""
    chain = move.chain
    size = chain.kernel.free_size
    shape = chain.tuner.shape
    noise = move.noise
    for j in range(len(chance)):
        stretch = rate * (chance[j] - _TARGET_JOINT) * chain.clusters.counts[j] / chain.n
        squared_norm = 0.0
        for c in range(size):
            squared_norm += noise[j, c] * noise[j, c]
        for r in range(size):
            along = 0.0
            for c in range(size):
                along += shape[r, c] * noise[j, c]
            for c in range(size):
                shape[r, c] += stretch * along * noise[j, c] / squared_norm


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
    if rate > 0:
        _adapt_shape(move, chance, rate)


@compiled
def move_atoms(move: MoveAtoms) -> None:
    """Update the occupied atoms of a kernel that is not conjugate, by Metropolis steps."""
    chain = move.chain
    tuner = chain.tuner
    size = chain.kernel.free_size
    rate = 0.0  # of adaptation
    if tuner.tuning:
        tuner.updates += 1
        rate = 1 / math.sqrt(1 + tuner.updates / _EAGER_UPDATES)
    _fit(move, chain.atoms, move.fit)
    _propose_from_base(move)
    displace(chain.kernel, chain.atoms[: chain.clusters.k], move.current)
    for coordinate in range(size):
        _step_along(move, coordinate, rate)
    if size > 1:
        _step_jointly(move, rate)
