"""Densities of one or two columns on a grid, for plots."""

import functools
from collections.abc import Mapping

import numpy as np

from pymc_oas._types import Array, TableLike
from pymc_oas.analysis.densities.density import check_conditions, check_possible, log_density_at
from pymc_oas.analysis.densities.points import GraphPoints, Points, points_at
from pymc_oas.analysis.densities.prediction import draw_new_rows
from pymc_oas.analysis.fit.components import Components
from pymc_oas.analysis.fit.covariates import count_rows, observed_covariates, read_covariates
from pymc_oas.analysis.fit.draws import evenly_spaced
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.matching import Matching

_DRAWS = 1000  # enough for the eye
_COSTLY_DRAWS = 200  # where each has a long sum to take, over covariates or absent labels
_QUICK_TERMS = 20  # a sum over absent labels is not long up to so many terms
_COVARIATE_ROWS = 50  # of the observed ones, over which a density is averaged
_BASE_ATOMS = 256  # stand for a new cluster of a `CustomKernel`, at each of those rows

# Where a density is estimated from simulated rows.
_MOST_SIMULATED = 100_000  # rows in all, and also numbers in the atoms of one draw's rows
_FEWEST_SIMULATED = 10  # rows in each draw
_BANDWIDTH = 1.2  # of the smoothing, in steps of the grid


def rows_at(fit: Fit, columns: Mapping[int, Array]) -> Array:
    """Return rows with these values in the columns at these positions, and gaps in all others."""
    count = len(next(iter(columns.values())))
    rows = np.full((count, len(fit.schema.titles)), np.nan)
    for c, values in columns.items():
        rows[:, c] = values
    return rows


def _bin_edges(ticks: Array) -> Array:
    """Return the edges of a bin around each of some increasing values."""
    lower_edges = ticks - np.gradient(ticks) / 2
    last_edge = ticks[-1] + (ticks[-1] - ticks[-2]) / 2
    return np.append(lower_edges, last_edge)


def _smoothed(samples: Array, grid: Array, weights: Array | None = None) -> Array:
    """Return the smoothed histogram of some samples, as a density at rows that make up a grid."""
    from scipy.ndimage import gaussian_filter

    edges = []
    positions = []  # of each row of the grid, along each axis
    for values in grid.T:
        ticks, position = np.unique(values, return_inverse=True)
        edges.append(_bin_edges(ticks))
        positions.append(position)
    counts, _ = np.histogramdd(samples, edges, weights=weights)
    volumes = functools.reduce(np.multiply.outer, map(np.diff, edges))
    densities = gaussian_filter(counts / len(samples) / volumes, _BANDWIDTH)
    return densities[tuple(positions)]


class Curves:
    """A fit's densities on a grid.

    They are given the row `condition` of other columns, if there is one. They are also given one
    row of `covariates`, or else averaged over the observed ones.
    """

    def __init__(
        self, fit: Fit, covariates: TableLike | None, condition: Array | None = None
    ) -> None:
        self.fit = fit
        self._condition = condition
        if covariates is None:
            some_rows = evenly_spaced(fit.by_row().n, _COVARIATE_ROWS)
            self._covariates = observed_covariates(fit, some_rows)
        else:
            self._covariates = read_covariates(fit, covariates, 1)
        self._count = count_rows(self._covariates)
        known = np.full(len(fit.schema.kept), np.nan) if condition is None else condition
        terms = fit.kernel.terms(known[None])[0]
        is_quick = self._count == 1 and terms <= _QUICK_TERMS
        self.most_draws = _DRAWS if is_quick else _COSTLY_DRAWS

    def _points(self, fit: Fit, rows: Array) -> Points:
        """Return a point for every row with every row of the covariates, which vary fastest."""
        tiled = {key: np.concatenate([x] * len(rows)) for key, x in self._covariates.items()}
        rows = np.repeat(rows, self._count, axis=0)
        points = points_at(fit, rows, tiled)
        if isinstance(points, GraphPoints) and self._count > 1:
            points.most_base_atoms = _BASE_ATOMS
        return points

    def _mean_density(self, fit: Fit, rows: Array) -> Array:
        """Return the density as draw by row, averaged over the covariates."""
        values = np.exp(log_density_at(fit, self._points(fit, rows)))
        return values.reshape(len(fit), len(rows), -1).mean(axis=2)

    def _needs_simulation(self, rows: Array) -> bool:
        """Return whether the density at these rows can only be estimated from simulated ones."""
        kernel = self.fit.kernel
        is_direct = not np.isnan(rows).any() and self._count == 1 and not kernel.is_discrete
        return not (kernel.is_conjugate or rows.shape[1] == 1 or is_direct)

    def _simulated_density(self, fit: Fit, rows: Array) -> Array:
        """Return the density at each row, estimated from predictive rows of all the draws."""
        by_atoms = _MOST_SIMULATED // fit.kernel.atom_size
        size = int(np.clip(by_atoms, _FEWEST_SIMULATED, _MOST_SIMULATED // len(fit)))
        covariates = {
            key: np.resize(values, (size, *values.shape[1:]))
            for key, values in self._covariates.items()
        }
        drawn = draw_new_rows(fit, size, covariates, np.random.default_rng(0))
        shown = ~np.isnan(rows[0])
        return _smoothed(drawn.reshape(-1, len(shown))[:, shown], rows[:, shown])

    def _conditional_density(self, fit: Fit, rows: Array, condition: Array) -> Array:
        """Return the density given the condition as draw by row, averaged over the covariates."""
        check_conditions(fit, "given", condition[None])
        joint_rows = np.where(np.isnan(rows), condition, rows)
        all_rows = np.vstack([joint_rows, condition])
        logs = log_density_at(fit, self._points(fit, all_rows))
        logs = logs.reshape(len(fit), len(all_rows), -1)  # draw by row by row of the covariates
        log_joint = logs[:, :-1]
        log_margin = logs[:, -1:]
        check_possible("given", log_margin[:, :, 0])
        return np.exp(log_joint - log_margin).mean(axis=2)

    def density(self, rows: Array, draws: int = _DRAWS) -> Array:
        """Return the density as draw by row, under about so many draws at most.

        A margin of a `CustomKernel` is estimated, and comes as a single draw.
        """
        fit = self.fit.thinned(min(draws, self.most_draws))
        if self._needs_simulation(rows):
            return self._simulated_density(fit, rows)[None]
        if self._condition is None:
            return self._mean_density(fit, rows)
        return self._conditional_density(fit, rows, self._condition)

    def by_slot(self, rows: Array, draws: int) -> Array:
        """Return each slot's share of the data times its density, as slot by row.

        It is a mean over about so many draws.
        """
        fit = self.fit.thinned(draws)
        sizes_by_draw = [np.bincount(labels) for labels in fit["allocation"]]
        sizes = np.concatenate(sizes_by_draw)
        slot_of = np.concatenate([np.arange(len(own)) for own in sizes_by_draw])
        is_in_slot = slot_of[:, None] == np.arange(slot_of.max() + 1)
        return self._weighted(fit, rows, is_in_slot * sizes[:, None])

    def by_group(self, rows: Array, matching: Matching) -> Array:
        """Return each group's share of the data times its density, as group by row.

        A group has the components that are matched to it.
        """
        sizes = np.concatenate([np.bincount(labels) for labels in matching.fit["allocation"]])
        return self._weighted(matching.fit, rows, matching.shares.toarray() * sizes[:, None])

    def _weighted(self, fit: Fit, rows: Array, counts: Array) -> Array:
        """Return weighted sums of the components' densities, as curve by row.

        `counts` is component by curve: how many of the component's rows count toward the curve.
        """
        if self._needs_simulation(rows):
            return self._replicated(fit, rows, counts)
        points = self._points(fit, rows)
        total = np.zeros((counts.shape[1], len(points)))
        for draws, where in points.visit("Components"):
            own = points.parts.of(draws)
            total[:, where] += counts[own].T @ np.exp(points.log_densities(own))
        over_covariates = total.reshape(len(total), len(rows), -1).mean(axis=2)
        return over_covariates / len(fit) / fit.n

    def _replicated(self, fit: Fit, rows: Array, counts: Array) -> Array:
        """Return an estimate of `_weighted`, from a replicate of the data in each draw."""
        parts = Components(fit)
        rng = np.random.default_rng(0)
        shown = ~np.isnan(rows[0])
        component_of = fit["allocation"] + parts.starts[:-1, None]  # draw by observed row
        replicates = []
        for draws, values in fit.runs():
            for components in component_of[draws]:
                drawn = fit.kernel.draw_rows(values, parts.named(components), rng)
                replicates.append(drawn[:, shown])
        samples = np.concatenate(replicates)
        source = component_of.ravel()  # each sample's component
        shares = counts / np.bincount(source)[:, None]
        return np.array([_smoothed(samples, rows[:, shown], own[source]) for own in shares.T])
