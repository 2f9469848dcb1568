"""Weighted sums of a kernel's densities at whole units."""

from collections.abc import Iterator

import numpy as np

from pymc_oas._types import Array, Values
from pymc_oas.analysis.densities.points import PAIRS_AT_ONCE, GraphPoints, Points, points_at
from pymc_oas.analysis.fit.covariates import observed_covariates
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.kernels.compiled import Compiled
from pymc_oas.tables.units import Units

_ROWS_IN_A_PAGE = 4096  # or those of one unit, if it has more


def pages_of(units: Units, rows: int) -> Iterator[slice]:
    """Yield runs of units that have about so many rows."""
    page_of = units.starts[:-1] // rows  # a unit goes where its first row would
    firsts = np.flatnonzero(np.diff(page_of, prepend=-1))
    for first, end in zip(firsts, [*firsts[1:], len(units)], strict=True):
        yield slice(int(first), int(end))


class UnitPoints(Points):
    """Points of which each is all the recorded rows of one unit."""

    kernel: Compiled

    def __init__(self, fit: Fit, rows: Array, covariates: Values, units: Units) -> None:
        super().__init__(fit, rows, covariates, recorded=True)
        self.units = units

    def __len__(self) -> int:
        return len(self.units)

    def _turn_pages(self) -> Iterator[tuple[slice, slice]]:
        self._fixed, self._varying = self.fit.hyperparameters()
        for where in pages_of(self.units, _ROWS_IN_A_PAGE):
            rows, self._page_units = self.units.select(where)
            self._page = self.cells[rows]
            pairs_each = max(len(rows), self.parts.numbers_each)  # of a component
            for draws in self.parts.runs(PAIRS_AT_ONCE // pairs_each):
                self._draws = draws
                yield draws, where

    def log_densities(self, which: Array | slice) -> Array:
        return self.kernel.unit_log_density(self.parts.named(which), self._page, self._page_units)

    def log_new(self, spare: int = 0) -> Array:
        return self.kernel.new_unit_log_density(self._base_values(), self._page, self._page_units)


def recorded_points(fit: Fit, rows: Array, covariates: Values, units: Units | None) -> Points:
    """Return a point for each of some recorded rows, or for each of their units."""
    if units is None:
        return points_at(fit, rows, covariates, recorded=True)
    return UnitPoints(fit, rows, covariates, units)


def fitted_points(fit: Fit, which: Array) -> Points:
    """Return a point for each of the fitted rows at these positions, or units if there are any."""
    if fit.units is None:
        rows = which
        units = None
    else:
        rows, units = fit.units.select(which)
    return recorded_points(fit, fit.all_rows[rows], observed_covariates(fit, rows), units)


def observed_points(fit: Fit) -> Points:
    """Return a point for every fitted row or unit. A random covariate is then each draw's own."""
    points = recorded_points(fit, fit.all_rows, observed_covariates(fit), fit.units)
    if isinstance(points, GraphPoints):
        points.is_observed = True
    return points
