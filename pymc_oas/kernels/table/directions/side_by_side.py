"""A row's density under every law of the directions at once.

Each row with gaps needs a factor of its own under each law. So the laws lie side by side in lanes:
law j is lane j % LANES of group j // LANES. A precision is L D L', and its triangle holds L, with
1 / D on the diagonal.
"""

import numpy as np

from pymc_oas.engine.numerics.special import fill, log_lanes
from pymc_oas.engine.runtime.lanes import LANES, if_above, load, padded, splat, store
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import compiled, inline
from pymc_oas.engine.runtime.structs import Floats, Matrix, Struct
from pymc_oas.kernels.table.directions.measures import (
    Measures,
    hold,
    law_precision,
    outer_information,
)

_LEAST_PIVOT = 1e-15  # of its diagonal entry, where rounding has lost it


class AllLaws(Struct):
    """The laws of the directions, in lanes. Each matrix has a row for each group of them."""

    measures: Measures
    count: int  # of laws
    precisions: Matrix
    pulls: Matrix
    constants: Floats
    # The posterior's factors: for complete rows, and then for the last pattern of gaps.
    factors: Matrix
    half_log_determinants: Matrix
    factored_for: Floats  # the pattern that each of those two kinds is for, or -1
    scaled: Floats  # one row of L D
    solved: Floats  # the inverse of L times the posterior's pull
    log_densities: Floats  # the result, by law

    def __init__(self, measures: Measures, count: int) -> None:
        size = len(measures.centre)
        groups = padded(count) // LANES
        triangle = size * (size + 1) // 2 * LANES
        measures.make_room(count)
        super().__init__(measures=measures)
        self.precisions = reserve((groups, triangle))
        self.pulls = reserve((groups, size * LANES))
        self.constants = np.zeros(padded(count))

        self.factors = reserve((2 * groups, triangle))
        self.half_log_determinants = np.zeros((2 * groups, LANES))
        self.factored_for = np.zeros(2)

        self.scaled = np.zeros(size * LANES)
        self.solved = np.zeros(size * LANES)
        self.log_densities = np.zeros(padded(count))


@inline
def _row_at(a: int) -> int:
    """Return where row a of a triangle begins."""
    return a * (a + 1) // 2 * LANES


@compiled
def hold_all(laws: AllLaws, atoms: Matrix) -> None:
    """Make these flat atoms the laws, here and in the measures."""
    work = laws.measures
    size = len(work.centre)
    laws.count = len(atoms)
    fill(laws.factored_for, -1.0)
    for j in range(len(atoms)):
        hold(work, j, atoms[j], atoms[j][size:])
        group = j // LANES
        lane = j % LANES
        precision = law_precision(work, j)
        laws.constants[j] = work.law_constants[j]
        for a in range(size):
            laws.pulls[group, a * LANES + lane] = work.law_pulls[j, a]
            for b in range(a + 1):
                laws.precisions[group, _row_at(a) + b * LANES + lane] = precision[a, b]


@compiled
def _factorise(laws: AllLaws, group: int, slot: int) -> None:
    """Write to a slot the factors of this row's posterior precision, under one group of laws."""
    work = laws.measures
    scaled = laws.scaled
    prior = laws.precisions[group]
    factor = laws.factors[slot]
    information = outer_information(work)
    log_determinant = splat(0.0)
    for a in range(len(information)):
        row = _row_at(a)
        diagonal = load(prior, row + a * LANES) + (information[a, a] + work.own_information[a])
        pivot = diagonal
        for b in range(a):
            earlier = _row_at(b)
            value = load(prior, row + b * LANES) + information[a, b]
            for at in range(0, b * LANES, LANES):
                value -= load(scaled, at) * load(factor, earlier + at)
            ratio = value * load(factor, earlier + b * LANES)
            store(scaled, b * LANES, value)
            store(factor, row + b * LANES, ratio)
            pivot -= value * ratio
        least = _LEAST_PIVOT * diagonal
        pivot = if_above(pivot, least, pivot, least)
        store(factor, row + a * LANES, 1 / pivot)
        log_determinant += log_lanes(pivot)
    store(laws.half_log_determinants[slot], 0, 0.5 * log_determinant)


@compiled
def weigh_all(laws: AllLaws) -> Floats:
    """Return the log density of the known cells under each law, after `take_row`."""
    work = laws.measures
    solved = laws.solved
    kind = 1 if work.pattern else 0  # of factors: for a row with gaps, or for a complete one
    is_stale = laws.factored_for[kind] != work.pattern
    laws.factored_for[kind] = work.pattern
    for group in range((laws.count + LANES - 1) // LANES):
        slot = 2 * group + kind
        if is_stale:
            _factorise(laws, group, slot)
        factor = laws.factors[slot]
        explained = splat(0.0)
        for a in range(len(work.centre)):
            row = _row_at(a)
            value = load(laws.pulls[group], a * LANES) + work.pull[a]
            for at in range(0, a * LANES, LANES):
                value -= load(factor, row + at) * load(solved, at)
            store(solved, a * LANES, value)
            explained += value * value * load(factor, row + a * LANES)
        total = load(laws.constants, group * LANES) - load(laws.half_log_determinants[slot], 0)
        store(laws.log_densities, group * LANES, total + (work.log_at_zero + 0.5 * explained))
    return laws.log_densities[: laws.count]
