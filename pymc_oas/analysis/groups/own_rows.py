"""What the labelled rows themselves say of each group."""

import numpy as np

from pymc_oas._types import Array
from pymc_oas.analysis.groups.grouping import Grouping
from pymc_oas.analysis.groups.responsibilities import obstacle_to_weighing
from pymc_oas.tables.completing import deduce

_MOST_WEIGHTS = 10_000_000  # the bootstrap's draws times the rows. That sets the draws,
_FEWEST_DRAWS = 200  # unless they would be too few
_MOST_DRAWS = 1000  # or more than an interval needs


def _known_rows(grouping: Grouping) -> Array:
    """Return the rows, with what a relation implies, and with gaps for codes such as -999."""
    schema = grouping.fit.schema
    rows = deduce(schema, grouping.fit.rows).copy()
    for c, column in enumerate(schema.kept):
        rows[column.is_code(rows[:, c]), c] = np.nan
    return rows


def examples(grouping: Grouping) -> Array:
    """Return a row for each group, which has a gap only where all of the group's rows have."""
    if obstacle_to_weighing(grouping.fit):  # the rows have been taken out of the trace
        return np.zeros((len(grouping), len(grouping.fit.schema.kept)))
    rows = _known_rows(grouping)
    return np.array([np.fmax.reduce(rows[grouping.labels == g]) for g in range(len(grouping))])


def with_blanks(grouping: Grouping, atoms: dict[str, Array]) -> dict[str, Array]:
    """Return the groups' atoms, with NaN for a column that none of a group's rows has."""
    centres = grouping.fit.kernel.as_centres(examples(grouping))
    is_blank = {name: np.isnan(centre) for name, centre in centres.items()}
    if "mu" in is_blank:
        lacks_column = is_blank["mu"]
        is_blank["sigma"] = lacks_column
        if "cov" in atoms:
            is_blank["cov"] = lacks_column[:, None] | lacks_column[:, :, None]
    return {name: np.where(is_blank.get(name, False), np.nan, x) for name, x in atoms.items()}


def _mean(weights: Array, values: Array) -> Array:
    """Return the mean of the values that are there, under each row of weights."""
    flat = values.reshape(len(values), -1)
    with np.errstate(invalid="ignore"):  # a column may have none
        means = (weights @ np.nan_to_num(flat)) / (weights @ ~np.isnan(flat))
    return np.asarray(means.reshape(len(weights), *values.shape[1:]))


def _centred(values: Array) -> Array:
    """Return the values less their plain mean, so that a variance of them loses no digits."""
    return np.asarray(values - _mean(np.ones((1, len(values))), values))


def _covariance(weights: Array, values: Array) -> Array:
    """Return the covariance under each row of weights, each entry from the rows that have both."""
    offsets = _centred(values)
    products = np.stack([_mean(weights, offsets * x[:, None]) for x in offsets.T], axis=1)
    means = _mean(weights, offsets)
    return np.asarray(products - means[:, None] * means[:, :, None])


def _describe(grouping: Grouping, rows: Array, weights: Array) -> dict[str, Array]:
    """Return the atom of one group's rows, under each row of weights."""
    kernel = grouping.fit.kernel
    centres = kernel.as_centres(rows)
    atoms = {name: _mean(weights, values) for name, values in centres.items()}
    if "cov" in kernel.atom_dims:
        atoms["cov"] = _covariance(weights, centres["mu"])
    if "sigma" in kernel.atom_dims:
        offsets = _centred(centres["mu"])
        variance = _mean(weights, offsets**2) - _mean(weights, offsets) ** 2
        atoms["sigma"] = np.sqrt(np.maximum(variance, 0))
    return atoms


def bootstrapped(grouping: Grouping) -> tuple[Array, dict[str, Array]]:
    """Return the groups' weights and atoms from their own rows, by the Bayesian bootstrap.

    Each is draw by group first. The kernel must have `as_centres`.
    """
    rows = _known_rows(grouping)
    rng = np.random.default_rng(0)
    draws = int(np.clip(_MOST_WEIGHTS // len(rows), _FEWEST_DRAWS, _MOST_DRAWS))
    totals = []
    atoms = []
    for g, size in enumerate(grouping.sizes):
        weights = rng.standard_exponential((draws, size))
        totals.append(weights.sum(axis=1))
        atoms.append(_describe(grouping, rows[grouping.labels == g], weights))
    shares = np.transpose(totals / np.sum(totals, axis=0))
    stacked = {name: np.stack([atom[name] for atom in atoms], axis=1) for name in atoms[0]}
    return shares, stacked
