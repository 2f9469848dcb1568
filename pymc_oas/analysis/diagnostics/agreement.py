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

LEAST_AGREEMENT = 0.8
TRUSTED = 0.85
# for each chain
_ROWS = 300
_DRAWS = 1000
_NUMBERS = 200_000  # rows times those in a draw's atoms, for the density
_COLUMNS = 40  # likewise, at most
_TABLES = 6  # for each chain


def by_chain(fit: Fit, values: Array) -> list[Array]:
    """Split an array whose first axis is the draws. Masked draws blur the borders a little."""
    return [part for part in np.array_split(values, max(fit.shape[0], 2)) if len(part)]


def least_overlap(estimates: Sequence[Array]) -> float:
    """For the two that differ most, the sum of the smaller entries over that of the larger."""
    pairs = itertools.combinations(estimates, 2)
    overlaps = [(np.minimum(a, b).sum(), np.maximum(a, b).sum()) for a, b in pairs]
    return min((float(low / high) if high else 1.0 for low, high in overlaps), default=np.nan)


def _allocations(fit: Fit) -> list[Array]:
    """By chain, of rows picked at random, since they often come in an order with a period."""
    allocation = fit.thinned(_DRAWS * fit.shape[0])["allocation"]
    rows = np.random.default_rng(0).permutation(allocation.shape[1])[:_ROWS]
    return by_chain(fit, allocation[:, rows])


def _overlap_of_pairs(allocations: Sequence[Array]) -> float:
    pairs = np.triu_indices(allocations[0].shape[1], 1)
    return least_overlap([co_clustering(part)[pairs] for part in allocations])


def partition_agreement(fit: Fit) -> float:
    """The overlap of the chains' probabilities that two rows are together."""
    return _overlap_of_pairs(_allocations(fit))


def agreement_within_chains(fit: Fit) -> float:
    """The same between the first and the last third of a chain, on average."""
    thirds = (np.array_split(allocation, 3)[::2] for allocation in _allocations(fit))
    return float(np.mean([_overlap_of_pairs(pair) for pair in thirds]))


def imputation_agreement(fit: Fit) -> float:
    """How far apart a gap's draws lie within a chain, over how far between chains. NaN if none."""
    fit = fit.by_row()
    rows = deduce(fit.schema, fit.rows)
    which = np.flatnonzero(np.isnan(rows).any(axis=1))
    if not len(which := which[evenly_spaced(len(which), _ROWS)]):
        return np.nan
    count = max(fit.shape[0], 2) * _TABLES
    gaps = np.isnan(rows[which])
    points = exact_points(
        "", fit.thinned(count), rows[which], observed_covariates(fit, which), True
    )
    rng = np.random.default_rng(0)
    columns = np.nonzero(gaps)[1]
    drawn = np.array([x[gaps] for x in observed_completions(points, which, count, rng, False)])
    is_label = np.array([column.kind == "category" for column in fit.schema.kept])[columns]
    apart = np.abs(drawn[:, None] - drawn)
    apart = np.where(is_label, apart > 0, apart)
    chain = np.arange(count) // _TABLES
    within = (chain[:, None] == chain) & ~np.eye(count, dtype=bool)
    between = chain[:, None] != chain
    typical = apart[between].mean(axis=0)
    ratios = apart[within].mean(axis=0)[typical > 0] / typical[typical > 0]
    return float(min(ratios.mean(), 1)) if len(ratios) else 1.0


def _in_few_columns(fit: Fit, rows: Array) -> Array:
    """Return these rows, with only some of a wide table's columns. All would be too noisy."""
    values = fit.rows[rows]
    if fit.kernel.is_conjugate:
        is_kept = np.isin(np.arange(values.shape[1]), evenly_spaced(values.shape[1], _COLUMNS))
        values = np.where(is_kept, values, np.nan)
    return np.asarray(values)


def density_agreement(fit: Fit) -> float:
    """1 less the mean of |f - g| / (f + g) over the rows, for the two chains that differ most.

    That estimates 1 less their total variation distance. f and g are geometric means over the
    draws, as a plain mean is too noisy in many columns.
    """
    fit = fit.by_row()
    rows = evenly_spaced(fit.n, int(np.clip(_NUMBERS / fit.numbers_in_a_draw(), _ROWS // 5, _ROWS)))
    terms = min(fit.kernel.terms(fit.rows[rows]).mean(), 5)
    fit = fit.thinned(int(_DRAWS / 4 / terms) * fit.shape[0])
    points = points_at(fit, _in_few_columns(fit, rows), observed_covariates(fit, rows))
    points.is_careful = False  # all chains err alike
    logs = [part.mean(axis=0) for part in by_chain(fit, log_density_at(fit, points))]
    gaps = (np.tanh(np.abs(a - b) / 2).mean() for a, b in itertools.combinations(logs, 2))
    return float(1 - max(gaps, default=np.nan))
