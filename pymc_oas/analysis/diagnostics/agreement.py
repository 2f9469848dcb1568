"""How far the chains agree on the partition and on the density. A single chain is cut in two."""

import itertools
from collections.abc import Sequence

import numpy as np

from pymc_oas._types import Array
from pymc_oas.analysis.densities.density import log_density_at
from pymc_oas.analysis.densities.points import points_at
from pymc_oas.analysis.fit.covariates import observed_covariates
from pymc_oas.analysis.fit.draws import evenly_spaced
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.reference import Reference, shares
from pymc_oas.analysis.groups.similarity import co_clustering

LEAST_AGREEMENT = 0.8
_ROWS, _DRAWS = 300, 1000  # for each chain


def by_chain(fit: Fit, values: Array) -> list[Array]:
    """Split an array whose first axis is the draws. Masked draws blur the borders a little."""
    return [part for part in np.array_split(values, max(fit.shape[0], 2)) if len(part)]


def least_overlap(estimates: Sequence[Array]) -> float:
    """For the two that differ most, the sum of the smaller entries over that of the larger."""
    pairs = itertools.combinations(estimates, 2)
    overlaps = [(np.minimum(a, b).sum(), np.maximum(a, b).sum()) for a, b in pairs]
    return min((float(low / high) if high else 1.0 for low, high in overlaps), default=np.nan)


def partition_agreement(fit: Fit) -> float:
    """The overlap of the chains' probabilities that two rows are together."""
    fit = fit.thinned(_DRAWS * fit.shape[0])
    allocation = fit["allocation"]
    # At random, since rows often come in an order with a period.
    allocation = allocation[:, np.random.default_rng(0).permutation(allocation.shape[1])[:_ROWS]]
    pairs = np.triu_indices(allocation.shape[1], 1)
    return least_overlap([co_clustering(part)[pairs] for part in by_chain(fit, allocation)])


def density_agreement(fit: Fit) -> float:
    """1 less the mean of |f - g| / (f + g) over the rows, for the two chains that differ most.

    That estimates 1 less their total variation distance. f and g are geometric means over the
    draws, as a plain mean is too noisy in many columns.
    """
    fit = fit.thinned(_DRAWS // (20 if fit.kernel.shared_keys else 4) * fit.shape[0])
    rows = evenly_spaced(fit.n, _ROWS)
    points = points_at(fit, fit.rows[rows], observed_covariates(fit, rows))
    points.is_careful = False  # all chains err alike
    logs = [part.mean(axis=0) for part in by_chain(fit, log_density_at(fit, points))]
    gaps = (np.tanh(np.abs(a - b) / 2).mean() for a, b in itertools.combinations(logs, 2))
    return float(1 - max(gaps, default=np.nan))


def group_agreement(reference: Reference) -> float:
    """The overlap of the chains' probabilities that a row's component lies in each group."""
    fit, rows = reference.fit, evenly_spaced(len(reference.labels), 10 * _ROWS)
    pairs = zip(fit["allocation"][:, rows], reference.overlaps, strict=True)
    chances = np.array([shares([table])[labels] for labels, table in pairs])
    return least_overlap([part.mean(axis=0) for part in by_chain(fit, chances)])
