"""How far the chains agree on the partition and on the density. A single chain is cut in two."""

import itertools
from collections.abc import Sequence

import numpy as np

from pymc_oas._types import Array
from pymc_oas.analysis.densities.completions import observed_completions
from pymc_oas.analysis.densities.density import log_density_at
from pymc_oas.analysis.densities.points import exact_points, points_at
from pymc_oas.analysis.fit.covariates import observed_covariates
from pymc_oas.analysis.fit.draws import evenly_spaced
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.similarity import co_clustering
from pymc_oas.tables.completing import deduce

LEAST_AGREEMENT = 0.8  # below this, the user is told that the chains disagree
TRUSTED = 0.85  # from this up, the user is told that a result still holds

_ROWS = 300  # at most, on which the chains are compared
_DRAWS = 1000  # of each chain, to compare partitions
_TABLES = 6  # that each chain completes, to compare imputations
_FEWEST_COMPLETIONS = 100  # of rows, by each chain. With few rows that takes more tables

# Densities cost more, so they are compared on fewer rows and draws where need be.
_NUMBERS = 200_000  # the rows, times the numbers in a draw's atoms
_FEWEST_ROWS = 60
_MOST_COLUMNS = 40
_DENSITY_DRAWS = 250  # of each chain. That is divided by the terms of a row's density,
_MOST_THINNING = 5  # but by no more than this


def by_chain(fit: Fit, values: Array) -> list[Array]:
    """Return each chain's part of an array whose first axis is the draws.

    A single chain is cut in two. Masked draws blur the borders a little.
    """
    parts = np.array_split(values, _count_chains(fit))
    return [part for part in parts if len(part)]


def _count_chains(fit: Fit) -> int:
    """Return the number of chains to compare, where a single one counts as two."""
    return max(fit.shape[0], 2)


def least_overlap(estimates: Sequence[Array]) -> float:
    """Return the overlap of the two estimates that differ most, or NaN if there is only one.

    The overlap is the sum of the smaller entries over the sum of the larger.
    """
    overlaps = []
    for one, other in itertools.combinations(estimates, 2):
        smaller = np.minimum(one, other).sum()
        larger = np.maximum(one, other).sum()
        overlaps.append(float(smaller / larger) if larger else 1.0)
    return min(overlaps, default=np.nan)


def _allocations(fit: Fit) -> list[Array]:
    """Return each chain's labels for some rows, as draw by row.

    The rows are picked at random, since they often come in an order with a period.
    """
    allocation = fit.thinned(_DRAWS * fit.shape[0])["allocation"]
    rows = np.random.default_rng(0).permutation(allocation.shape[1])[:_ROWS]
    return by_chain(fit, allocation[:, rows])


def _overlap_of_pairs(allocations: Sequence[Array]) -> float:
    """Return the least overlap of these allocations' probabilities that two rows are together."""
    pairs = np.triu_indices(allocations[0].shape[1], 1)
    return least_overlap([co_clustering(part)[pairs] for part in allocations])


def partition_agreement(fit: Fit) -> float:
    """Return the overlap of the chains' probabilities that two rows are together."""
    return _overlap_of_pairs(_allocations(fit))


def agreement_within_chains(fit: Fit) -> float:
    """Return how far a chain's first and last thirds agree on the partition, on average."""
    overlaps = []
    for allocation in _allocations(fit):
        first, _, last = np.array_split(allocation, 3)
        overlaps.append(_overlap_of_pairs([first, last]))
    return float(np.mean(overlaps))


def _distances_of_imputations(fit: Fit, rows: Array, which: Array, count: int) -> Array:
    """Complete `count` tables, and return how far apart they lie, as table by table by gap.

    `rows` are the ones to complete, and `which` are their places in the data.
    """
    some = fit.thinned(count)
    points = exact_points("", some, rows, observed_covariates(fit, which), recorded=True)
    tables = observed_completions(points, which, count, np.random.default_rng(0), progressbar=False)
    is_gap = np.isnan(rows)
    drawn = np.array([table[is_gap] for table in tables])
    distances = np.abs(drawn[:, None] - drawn)
    # Two labels are either the same or not, whatever their codes.
    is_category = np.array([column.kind == "category" for column in fit.schema.kept])
    _, column_of_gap = np.nonzero(is_gap)
    return np.where(is_category[column_of_gap], distances > 0, distances)


def imputation_agreement(fit: Fit) -> float:
    """Return how far apart a gap's draws lie within a chain, over how far between chains.

    It is a mean over the gaps, and NaN if the table has none.
    """
    fit = fit.by_row()
    rows = deduce(fit.schema, fit.rows)
    with_gaps = np.flatnonzero(np.isnan(rows).any(axis=1))
    which = with_gaps[evenly_spaced(len(with_gaps), _ROWS)]
    if not len(which):
        return np.nan
    tables = max(_TABLES, _FEWEST_COMPLETIONS // len(which))
    count = _count_chains(fit) * tables
    distances = _distances_of_imputations(fit, rows[which], which, count)

    chain = np.arange(count) // tables
    is_same_chain = chain[:, None] == chain
    within = distances[is_same_chain & ~np.eye(count, dtype=bool)].mean(axis=0)
    between = distances[~is_same_chain].mean(axis=0)
    varies = between > 0
    if not varies.any():
        return 1.0
    ratios = within[varies] / between[varies]
    return float(min(ratios.mean(), 1))


def _in_few_columns(fit: Fit, rows: Array) -> Array:
    """Return these rows, with only some of a wide table's columns. All would be too noisy."""
    values = fit.rows[rows]
    if fit.kernel.is_conjugate:
        width = values.shape[1]
        is_kept = np.isin(np.arange(width), evenly_spaced(width, _MOST_COLUMNS))
        values = np.where(is_kept, values, np.nan)
    return np.asarray(values)


def density_agreement(fit: Fit) -> float:
    """Return how far the two chains that differ most agree on the density, from 0 to 1.

    It is 1 less the mean of |f - g| / (f + g) over the rows, which estimates 1 less their total
    variation distance. f and g are geometric means over the draws, as a plain mean is too noisy in
    many columns.
    """
    fit = fit.by_row()
    affordable_rows = int(np.clip(_NUMBERS / fit.numbers_in_a_draw(), _FEWEST_ROWS, _ROWS))
    rows = evenly_spaced(fit.n, affordable_rows)
    thinning = min(fit.kernel.terms(fit.rows[rows]).mean(), _MOST_THINNING)
    fit = fit.thinned(int(_DENSITY_DRAWS / thinning) * fit.shape[0])

    points = points_at(fit, _in_few_columns(fit, rows), observed_covariates(fit, rows))
    points.is_careful = False  # all chains err alike
    mean_logs = [part.mean(axis=0) for part in by_chain(fit, log_density_at(fit, points))]
    distances = [
        np.tanh(np.abs(log_f - log_g) / 2).mean()  # which is |f - g| / (f + g)
        for log_f, log_g in itertools.combinations(mean_logs, 2)
    ]
    return float(1 - max(distances, default=np.nan))
