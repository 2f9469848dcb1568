"""What turns the density of a row's free columns into that of all its cells.

It comes from the relations that leave no gap open, and is the same under every atom.
"""

import numpy as np

from pymc_oas._types import Array
from pymc_oas.kernels.table.followers.free import FreeColumns
from pymc_oas.kernels.table.followers.weights import Follower, weigh
from pymc_oas.tables.columns import Column
from pymc_oas.tables.completing import NO_COLUMN, Deduction
from pymc_oas.tables.relations import Relation, Term

_HALF_A_CELL = 0.6  # with room for a curved term
_LEAST_SLOPE = 1e-300  # so that its logarithm is finite


def _log_given_sources(
    free: FreeColumns, relation: Relation, rows: Array, misses: Array, recorded: bool
) -> Array:
    """Return the log density of the follower in rows that have all of the relation's columns.

    `misses` are equally likely amounts by which it differs from what its sources give.
    """
    total = relation.parts(rows, free.columns)[:, 1:].sum(axis=1, keepdims=True)
    possible = relation.follow(total + misses, free.columns)
    follower = Follower(free, relation.follower)
    evidence = follower.evidence(possible, rows[:, relation.follower], recorded, smoothed=False)
    log_density, _ = weigh([evidence], np.arange(len(rows)))
    return log_density


def _cell_widths(column: Column, values: Array) -> Array:
    """Return the range of the numbers that round to each value. It is 0 if there is no grid."""
    if not column.levels:
        return np.full(len(values), column.step)
    widths = np.empty(len(column.levels))
    widths[np.argsort(column.numbers)] = np.gradient(np.sort(column.numbers))
    return np.asarray(widths[values.astype(int)])


def _log_for_deduced(
    free: FreeColumns, relation: Relation, term: Term, rows: Array, recorded: bool
) -> Array:
    """Return the log factor from the result for a deduced source to that for its follower.

    The source's result is a density, or else a probability, and so is the follower's. A density
    takes the Jacobian. A probability is passed on to the one value that it gives the follower, or
    is spread over the range of the follower's values that round to that source.
    """
    column = free.columns[term.column]
    values = rows[:, term.column]
    followers = rows[:, relation.follower]
    slope = np.maximum(term.slope(values, column), _LEAST_SLOPE)
    follower_slope = relation.terms[0].slope(followers, free.columns[relation.follower])
    log_spread = np.log(follower_slope) - np.log(slope)
    log_passed_on = _log_given_sources(free, relation, rows, np.zeros(1), recorded)
    widths = _cell_widths(column, values)

    if column.levels or column.scale.count:
        log_spread -= np.log(widths)
        if Follower(free, relation.follower).has_probabilities:
            # Where several of the source's values round to one follower, they all count.
            return np.asarray(log_passed_on + np.maximum(log_spread, 0))
        is_passed_on = np.isin(followers, free.jumps_of(relation.follower))
    else:
        is_passed_on = np.isin(values, column.jumps)
    # A source that could not go as far as it had to leaves the relation broken.
    excess = np.abs(relation.excess(rows, free.columns))
    is_broken = excess > relation.slack + _HALF_A_CELL * slope * widths
    return np.where(is_passed_on | is_broken, log_passed_on, log_spread)


def _is_impossible(column: Column, values: Array, recorded: bool) -> Array:
    """Return which of these values a numeric column never takes."""
    _, _, log_factor = column.scale.cells(values, recorded)
    return np.asarray((log_factor == -np.inf) & ~np.isin(values, column.spikes))


def log_factors(free: FreeColumns, deduced: Deduction, recorded: bool) -> Array:
    """Return each row's log factor, from all relations whose columns it has or that gave one."""
    schema = free.schema
    rows = deduced.rows
    total = np.zeros(len(rows))
    # `filled` has, for each row, the column that the relation gave.
    for relation, filled in zip(schema.relations, deduced.filled.T, strict=True):
        is_complete = ~np.isnan(relation.parts(rows, schema.kept)).any(axis=1)
        had_all = is_complete & (filled == NO_COLUMN)
        if had_all.any():
            misses = np.array(relation.misses or [0.0])
            total[had_all] += _log_given_sources(free, relation, rows[had_all], misses, recorded)

        for term in relation.terms[1:]:
            lacked_it = is_complete & (filled == term.column)
            if lacked_it.any():
                total[lacked_it] += _log_for_deduced(
                    free, relation, term, rows[lacked_it], recorded
                )

        follower = schema.kept[relation.follower]
        if not follower.levels:
            is_impossible = _is_impossible(follower, rows[:, relation.follower], recorded)
            was_given = filled != relation.follower
            total[is_impossible & was_given] = -np.inf
    return total
