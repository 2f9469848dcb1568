"""The compiled latent classes of units, each of which has its own chances of each label.

A unit's chances in a column are Dirichlet, about its cluster's and with a precision that all share.
They are integrated out, which makes its rows a Polya urn: a row either repeats an earlier label of
the unit, or is a *fresh* draw from the cluster's chances. Given how many of each label were fresh,
those chances are conjugate again (Teh, Jordan, Beal and Blei, 2006).

To the engine a unit is its counts of fresh labels, which are gaps, and then its number.
"""

import math

import numpy as np

from pymc_oas._types import Array
from pymc_oas.engine.numerics.draws import Random, uniform
from pymc_oas.engine.numerics.slicing import LogNormal, begin, log_density_of, rejects
from pymc_oas.engine.numerics.special import fill, log, log_gamma_lanes, log_lanes, log_rising
from pymc_oas.engine.runtime.lanes import (
    LANES,
    Lanes,
    if_above,
    load,
    padded,
    splat,
    store,
    zero_but_at,
)
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import compiled, entry, inline, vectorised
from pymc_oas.engine.runtime.structs import Floats, Ints, Labels, Matrix
from pymc_oas.kernels.categorical.native import Classes, draw_alpha, log_marginal_of_terms, refresh
from pymc_oas.kernels.engine_rows import EngineRows

_SHORT = 12  # factors, whose product cannot leave the range of a float
_TINY = 1e-290  # stands for a prior count of 0, whose logarithm would be infinite
_LEAST_PRODUCT = 1e-150  # of chances. A smaller one goes into a logarithm, before it can underflow
_PRECISION_WIDTH = 4.0  # of the slice sampler's first interval for a log precision
_WORK_PER_LABEL = 30  # in the units of `work_of`


class UnitClasses(Classes):
    """The compiled kernel of units with their own chances of each label.

    The statistics are the count of units, and then the fresh labels of each level.
    """

    precisions: Floats  # by column. One that is constant within units has no use for its own
    varying: Ints  # the other columns
    precision_prior: LogNormal
    seen: Matrix  # unit by level: how many of its rows have it
    sizes: Matrix  # unit by column: how many have any
    # Scratch.
    chances: Matrix  # by slot: each level's times its precision, and then the precisions
    tally: Floats  # of the units, by their size in one column

    def __init__(self, sizes: Ints, shape: Floats, varying: list[int]) -> None:
        super().__init__(sizes, shape)
        self.set(precisions=np.ones(len(sizes)), varying=np.array(varying, np.int64))
        self.precision_prior = LogNormal()
        # A digest has the counts of each level, and then those of each column.
        self.total_places = 1 + len(shape) + np.arange(len(sizes))
        self.make_conjugate(len(shape) + 1, scanned_columns=len(shape) + 1, holds_gaps=True)
        self.set(log_likelihood=_log_likelihood, accumulate=_accumulate, log_affinity=_log_affinity)
        self.set(log_marginal=_log_marginal, log_predictive=_log_predictive)
        if varying:
            self.set(learns_from_rows=True, learn_from_rows=_learn_precisions)
        self._on_demand = {"learn": _learn, "log_observed": _log_observed, "complete": _complete}
        self.offer(digest=_digest, redigest=_redigest, weigh_row=_weigh_row, draw_gaps=_draw_gaps)

    def hold(self, seen: Array) -> EngineRows:
        """Take each unit's count of each level, and return the units as a chain has them."""
        self.seen = np.ascontiguousarray(seen, float)
        self.sizes = np.ascontiguousarray(np.add.reduceat(self.seen, self.starts[:-1], axis=1))
        self.tally = np.zeros(int(self.sizes.max()) + 1)
        self.work_per_unit = _WORK_PER_LABEL * self.sizes.sum(axis=1).mean()
        fresh = EngineRows.latent(np.minimum(self.seen, 1))  # at the start, only each level's first
        return fresh.beside(EngineRows.numbering(len(seen)))

    def make_room(self, slots: int) -> None:
        levels = len(self.shape)
        columns = len(self.alpha)
        self.counts = reserve((1 + levels + columns, padded(slots)))
        self.chances = reserve((levels + columns, padded(slots)))

    def shares_parameters(self) -> bool:
        return True


@compiled
def _log_rising_lanes(x: Lanes, steps: float) -> Lanes:
    """Return log Gamma(x + steps) / Gamma(x), for a whole number of steps."""
    x = if_above(x, _TINY, x, _TINY)
    if steps > _SHORT:
        return log_gamma_lanes(x + steps) - log_gamma_lanes(x)
    product = x
    for step in range(1, int(steps)):
        product *= x + float(step)
    return log_lanes(product)


@inline
def _fresh(kernel: UnitClasses, block: Matrix) -> Matrix:
    """Return a block's counts of fresh labels, as level by unit."""
    return block[kernel.first_column : kernel.first_column + len(kernel.shape)]


@vectorised
def _weigh_by_logs(kernel: UnitClasses, block: Matrix, out: Floats) -> None:
    """Sum each unit's entries of `logs`, once for each fresh label."""
    if not kernel.adds:
        fill(out, 0.0)
    fresh = _fresh(kernel, block)
    for v in range(len(fresh)):
        counts = fresh[v]
        log_chance = kernel.logs[v]
        for b in range(len(out)):
            out[b] += counts[b] * log_chance


@compiled
def _log_likelihood(kernel: UnitClasses, atom: Floats, block: Matrix, out: Floats) -> None:
    """Write each row's log density under the atom."""
    for v in range(len(kernel.shape)):
        kernel.logs[v] = log(atom[kernel.first_entry + v])
    _weigh_by_logs(kernel, block, out)


@compiled
def _accumulate(kernel: UnitClasses, block: Matrix, labels: Labels, statistics: Matrix) -> None:
    """Add each row of the block to the statistics that its label picks."""
    fresh = _fresh(kernel, block)
    for b in range(len(labels)):
        own = statistics[labels[b]][kernel.first_statistic :]
        own[0] += 1
        for v in range(len(fresh)):
            own[1 + v] += fresh[v, b]


@inline
def _column_total(kernel: UnitClasses, counts: Floats, c: int) -> float:
    """Return the sum of some counts by level, over the levels of column c."""
    total = 0.0
    for v in range(kernel.starts[c], kernel.starts[c + 1]):
        total += counts[v]
    return total


@compiled
def _log_marginal(kernel: UnitClasses, statistics: Floats) -> float:
    """Return the log marginal likelihood of the rows that the statistics sum up."""
    counts = statistics[kernel.first_statistic + 1 :]
    size = len(kernel.shape)
    for v in range(size):
        kernel.terms[v] = counts[v]
    for c in range(len(kernel.alpha)):
        kernel.terms[size + c] = _column_total(kernel, counts, c)
    return log_marginal_of_terms(kernel)


@compiled
def _log_affinity(kernel: UnitClasses, statistics: Floats, block: Matrix, out: Floats) -> None:
    """Write each unit's log predictive chance, as if its fresh labels were independent."""
    counts = statistics[kernel.first_statistic + 1 :]
    for c in range(len(kernel.alpha)):
        total = kernel.totals[c] + _column_total(kernel, counts, c)
        for v in range(kernel.starts[c], kernel.starts[c + 1]):
            kernel.logs[v] = log((kernel.prior_counts[v] + counts[v]) / total)
    _weigh_by_logs(kernel, block, out)


@compiled
def _log_predictive(kernel: UnitClasses, statistics: Floats, block: Matrix, out: Floats) -> None:
    """Write each row's log predictive density, given the rows that the statistics sum up."""
    counts = statistics[kernel.first_statistic + 1 :]
    fresh = _fresh(kernel, block)
    if not kernel.adds:
        fill(out, 0.0)
    for c in range(len(kernel.alpha)):
        total = kernel.totals[c] + _column_total(kernel, counts, c)
        for b in range(len(out)):
            drawn = 0.0
            product = 1.0
            for v in range(kernel.starts[c], kernel.starts[c + 1]):
                for step in range(int(fresh[v, b])):
                    product *= (kernel.prior_counts[v] + counts[v] + step) / (total + drawn)
                    drawn += 1
                    if product < _LEAST_PRODUCT:
                        out[b] += log(product)
                        product = 1.0
            out[b] += log(product)


# The collapsed scan, and the update of alpha, which shares its digests.


@compiled
def _digest(kernel: UnitClasses, statistics: Floats, j: int) -> None:
    """Make a slot's digest afresh from its statistics, for the collapsed scan."""
    counts = statistics[kernel.first_statistic + 1 :]
    for v in range(len(kernel.shape)):
        kernel.counts[1 + v, j] = counts[v]
    for c in range(len(kernel.alpha)):
        kernel.counts[kernel.total_places[c], j] = _column_total(kernel, counts, c)


@compiled
def _redigest(kernel: UnitClasses, row: Floats, j: int, sign: float) -> bool:
    """Add a row to a slot's digest, or take it out if `sign` is -1.

    Return False if that lost so many digits that the digest must be made afresh.
    """
    fresh = row[kernel.first_column :]
    for v in range(len(kernel.shape)):
        kernel.counts[1 + v, j] += sign * fresh[v]
    for c in range(len(kernel.alpha)):
        kernel.counts[kernel.total_places[c], j] += sign * _column_total(kernel, fresh, c)
    return True


@compiled
def _weigh_row(kernel: UnitClasses, known: Floats, own: int, out: Floats) -> bool:
    """Add to each slot's entry of `out` the row's log density given the other rows there.

    Return False if the entry of its `own` slot has lost too many digits.
    """
    fresh = known[kernel.first_column :]
    for at in range(0, len(out), LANES):
        member = zero_but_at(splat(1.0), own - at)  # 1 in the lane of the unit's own slot
        total = load(out, at)
        for v in range(len(kernel.shape)):
            if fresh[v] > 0:
                others = load(kernel.counts[1 + v], at) - fresh[v] * member
                total += _log_rising_lanes(others + kernel.prior_counts[v], fresh[v])
        for c in range(len(kernel.alpha)):
            drawn = _column_total(kernel, fresh, c)
            if drawn > 0:
                others = load(kernel.counts[kernel.total_places[c]], at) - drawn * member
                total -= _log_rising_lanes(others + kernel.totals[c], drawn)
        store(out, at, total)
    return True


@compiled
def _draw_gaps(kernel: UnitClasses, rng: Random, known: Floats, j: int, row: Floats) -> None:
    """Do nothing, since the scan takes a unit's gaps as they were drawn."""


@compiled
def _learn(kernel: UnitClasses, rng: Random, statistics: Matrix, scratch: Matrix) -> None:
    """Update the learned hyperparameters, with the atoms integrated out."""
    for j in range(len(statistics)):
        _digest(kernel, statistics[j], j)
    for c in range(len(kernel.alpha)):
        draw_alpha(kernel, rng, len(statistics), c)
    refresh(kernel)


# The functions that look at the labels of the units' rows.


@compiled
def _weigh_seen(
    starts: Ints, seen: Floats, prior_counts: Matrix, precisions: Matrix, at: int
) -> Lanes:
    """Return the log chance of a unit's labels under eight laws, from law `at` on.

    `seen` has the unit's count of each level, and `starts` the first level of each column.
    `prior_counts` is level by law, and `precisions` is column by law.
    """
    total = splat(0.0)
    for c in range(len(precisions)):
        size = 0.0
        for v in range(starts[c], starts[c + 1]):
            if seen[v] > 0:
                total += _log_rising_lanes(load(prior_counts[v], at), seen[v])
                size += seen[v]
        if size > 0:
            total -= _log_rising_lanes(load(precisions[c], at), size)
    return total


@compiled
def _log_observed(
    kernel: UnitClasses, atoms: Matrix, block: Matrix, size: int, out: Matrix
) -> None:
    """Write log densities as atom by row, with the cells that are NaN integrated out."""
    levels = len(kernel.shape)
    columns = len(kernel.alpha)
    prior_counts = kernel.chances[:levels]
    precisions = kernel.chances[levels:]
    for c in range(columns):
        for j in range(len(atoms)):
            precisions[c, j] = kernel.precisions[c]
            for v in range(kernel.starts[c], kernel.starts[c + 1]):
                prior_counts[v, j] = kernel.precisions[c] * atoms[j, kernel.first_entry + v]
    for b in range(size):
        unit = int(block[kernel.first_column + levels, b])
        seen = kernel.seen[unit]
        for at in range(0, len(atoms), LANES):
            store(kernel.spare, 0, _weigh_seen(kernel.starts, seen, prior_counts, precisions, at))
            for lane in range(min(LANES, len(atoms) - at)):
                so_far = out[at + lane, b] if kernel.adds else 0.0
                out[at + lane, b] = kernel.spare[lane] + so_far


@entry
def weigh_all(
    starts: Ints, seen: Matrix, prior_counts: Matrix, precisions: Matrix, out: Matrix
) -> None:
    """Write the log chance of each unit's labels, as unit by law. The laws are `padded`."""
    for at in range(0, out.shape[1], LANES):
        for unit in range(len(seen)):
            store(out[unit], at, _weigh_seen(starts, seen[unit], prior_counts, precisions, at))


@compiled
def _complete(
    kernel: UnitClasses,
    rng: Random,
    atoms: Matrix,
    labels: Labels,
    lower: Matrix,
    upper: Matrix,
    rows: Matrix,
) -> None:
    """Draw how many labels were fresh. A unit's first of each level always is."""
    for i in range(len(labels)):
        fresh = rows[i][kernel.first_column :]
        chances = atoms[labels[i]][kernel.first_entry :]
        unit = int(fresh[len(kernel.shape)])
        seen = kernel.seen[unit]
        for c in range(len(kernel.alpha)):
            for v in range(kernel.starts[c], kernel.starts[c + 1]):
                weight = kernel.precisions[c] * chances[v]
                count = min(seen[v], 1.0)
                for earlier in range(1, int(seen[v])):
                    # For speed there is no branch. The chance is weight / (weight + earlier).
                    count += uniform(rng) * (weight + earlier) < weight
                fresh[v] = count


@compiled
def _precision_target(kernel: UnitClasses, fresh: float, u: float) -> float:
    """Return the log density of a column's log precision, given so many fresh labels in all."""
    total = fresh * u + log_density_of(kernel.precision_prior, u)
    for size in range(1, len(kernel.tally)):
        if kernel.tally[size]:
            total -= kernel.tally[size] * log_rising(math.exp(u), size)
    return total


@compiled
def _learn_precisions(kernel: UnitClasses, rng: Random, rows: Matrix) -> None:
    """Update the precision of each column that varies within units, given the fresh labels."""
    for c in kernel.varying:
        fill(kernel.tally, 0.0)
        fresh = 0.0
        for i in range(len(rows)):
            own = rows[i][kernel.first_column :]
            unit = int(own[len(kernel.shape)])
            kernel.tally[int(kernel.sizes[unit, c])] += 1
            fresh += _column_total(kernel, own, c)
        u = math.log(kernel.precisions[c])
        begin(kernel.slicer, rng, u, _PRECISION_WIDTH, _precision_target(kernel, fresh, u))
        while rejects(kernel.slicer, rng, _precision_target(kernel, fresh, kernel.slicer.x)):
            pass
        kernel.precisions[c] = math.exp(kernel.slicer.x)
