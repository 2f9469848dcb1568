"""Densities of one or two columns on a grid, for plots."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_oas._types import Array
from pymc_oas.analysis.densities.density import check_conditions, check_possible, log_density_at
from pymc_oas.analysis.densities.points import GraphPoints, Points, points_at
from pymc_oas.analysis.densities.prediction import draw_new_rows
from pymc_oas.analysis.fit.components import Components
from pymc_oas.analysis.fit.covariates import observed_covariates, read_covariates
from pymc_oas.analysis.fit.draws import evenly_spaced
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.matching import Matching

_DRAWS = 1000  # enough for the eye
_COVARIATE_ROWS = 50
_BASE_ATOMS = 256
_QUICK_TERMS = 20  # in a sum over absent labels, for which all those draws are affordable


def rows_at(fit: Fit, columns: Mapping[int, Array]) -> Array:
    """Rows with these values, and gaps in all other columns."""
    rows = np.full((len(next(iter(columns.values()))), len(fit.schema.titles)), np.nan)
    for c, values in columns.items():
        rows[:, c] = values
    return rows


def _smoothed(samples: Array, grid: Array, weights: Array | None = None) -> Array:
    """The density of many draws, at rows that make up a grid."""
    from scipy.ndimage import gaussian_filter

    axes, positions = zip(*(np.unique(x, return_inverse=True) for x in grid.T), strict=True)
    edges = [np.append(x - np.gradient(x) / 2, x[-1] + (x[-1] - x[-2]) / 2) for x in axes]
    counts = np.histogramdd(samples, edges, weights=weights)[0] / len(samples)
    return gaussian_filter(counts / functools.reduce(np.multiply.outer, map(np.diff, edges)), 1.2)[
        positions
    ]


class Curves:
    """Given a row of other columns, and of covariates or else averaged over the observed ones."""

    def __init__(self, fit: Fit, covariates: Any, condition: Array | None = None) -> None:
        self.fit = fit
        self._condition = condition
        if covariates is None:
            self._covariates = observed_covariates(
                fit, evenly_spaced(fit.by_row().n, _COVARIATE_ROWS)
            )
        else:
            self._covariates = read_covariates(fit, covariates, 1)
        self._count = max(map(len, self._covariates.values()), default=1)
        absent = (
            np.full((1, len(fit.schema.kept)), np.nan) if condition is None else condition[None]
        )
        terms = fit.kernel.terms(absent)[0]
        self.most_draws = _DRAWS if self._count == 1 and terms <= _QUICK_TERMS else _DRAWS // 5

    def _points(self, fit: Fit, rows: Array) -> Points:
        """Every row with every row of the covariates, which vary fastest."""
        tiled = {key: np.concatenate([x] * len(rows)) for key, x in self._covariates.items()}
        rows = np.repeat(rows, self._count, axis=0)
        points = points_at(fit, rows, tiled)
        if isinstance(points, GraphPoints) and self._count > 1:
            points.most_base_atoms = _BASE_ATOMS
        return points

    def _mean_density(self, fit: Fit, rows: Array) -> Array:
        values = np.exp(log_density_at(fit, self._points(fit, rows)))
        return values.reshape(len(fit), len(rows), -1).mean(axis=2)

    def _needs_draws(self, rows: Array) -> bool:
        kernel = self.fit.kernel
        is_direct = not np.isnan(rows).any() and self._count == 1 and not kernel.is_discrete
        return not (kernel.is_conjugate or rows.shape[1] == 1 or is_direct)

    def density(self, rows: Array, draws: int = _DRAWS) -> Array:
        """Draw by row. A margin of a `CustomKernel` is estimated, as one draw."""
        fit = self.fit.thinned(min(draws, self.most_draws))
        shown = ~np.isnan(rows[0])
        if self._needs_draws(rows):
            size = int(np.clip(100_000 // fit.kernel.atom_size, 10, 100_000 // len(fit)))
            covariates = {
                k: np.resize(x, (size, *x.shape[1:])) for k, x in self._covariates.items()
            }
            drawn = draw_new_rows(fit, size, covariates, np.random.default_rng(0))
            return _smoothed(drawn.reshape(-1, len(shown))[:, shown], rows[:, shown])[None]
        if self._condition is None:
            return self._mean_density(fit, rows)
        check_conditions(fit, "given", self._condition[None])
        rows = np.vstack([np.where(np.isnan(rows), self._condition, rows), self._condition])
        logs = log_density_at(fit, self._points(fit, rows)).reshape(len(fit), len(rows), -1)
        check_possible("given", logs[:, -1, :1])
        return np.exp(logs[:, :-1] - logs[:, -1:]).mean(axis=2)

    def by_slot(self, rows: Array, draws: int) -> Array:
        """Slot by row: the mean over draws of the slot's share of the rows times its density."""
        fit = self.fit.thinned(draws)
        counts = [np.bincount(labels) for labels in fit["allocation"]]
        slots = np.concatenate([np.arange(len(count)) for count in counts])
        return self._weighted(
            fit,
            rows,
            (slots[:, None] == np.arange(slots.max() + 1)) * np.concatenate(counts)[:, None],
        )

    def by_group(self, rows: Array, matching: Matching) -> Array:
        """The same for groups, each of which has the components that are matched to it."""
        sizes = np.concatenate([np.bincount(labels) for labels in matching.fit["allocation"]])
        return self._weighted(matching.fit, rows, matching.shares.toarray() * sizes[:, None])

    def _weighted(self, fit: Fit, rows: Array, counts: Array) -> Array:
        """`counts` is component by curve."""
        if self._needs_draws(rows):
            return self._replicated(fit, rows, counts)
        points = self._points(fit, rows)
        total = np.zeros((counts.shape[1], len(points)))
        for draws, where in points.visit("Components"):
            own = points.parts.of(draws)
            total[:, where] += counts[own].T @ np.exp(points.log_densities(own))
        return total.reshape(len(total), len(rows), -1).mean(axis=2) / len(fit) / fit.n

    def _replicated(self, fit: Fit, rows: Array, counts: Array) -> Array:
        """The same from a replicate of the data in each draw."""
        kernel = fit.kernel
        parts = Components(fit)
        rng = np.random.default_rng(0)
        shown = ~np.isnan(rows[0])
        own = fit["allocation"] + parts.starts[:-1, None]
        replicates = np.concatenate(
            [
                kernel.draw_rows(values, parts.named(components), rng)[:, shown]
                for draws, values in fit.runs()
                for components in own[draws]
            ]
        )
        shares = counts / np.bincount(own.ravel())[:, None]
        return np.array([_smoothed(replicates, rows[:, shown], x[own.ravel()]) for x in shares.T])
