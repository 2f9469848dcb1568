"""Completing rows, each from all the rows of its unit.

Under each posterior draw, a unit gets a cluster, and then an atom of its own that is drawn given
its rows. Under that atom its rows are independent, and are completed as any others are.
"""

from collections.abc import Iterator

import numpy as np

from pymc_oas._types import Array, Values
from pymc_oas.analysis.densities.density import check_possible
from pymc_oas.analysis.densities.gap_means import Means
from pymc_oas.analysis.densities.unit_points import UnitPoints, pages_of
from pymc_oas.analysis.fit.components import Components
from pymc_oas.analysis.fit.draws import evenly_spaced, midpoints
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.fit.new_units import constant_columns
from pymc_oas.kernels.compiled import CompiledKernel
from pymc_oas.kernels.laws import Cells, Laws
from pymc_oas.progress import progress
from pymc_oas.tables.completing import deduction, reconcile
from pymc_oas.tables.units import Units

_PAIRS = 400_000  # of a draw and a row, for a mean. That sets the number of draws,
_FEWEST_DRAWS = 32  # unless it would be too few
_MOST_DRAWS = 1000  # or more than a mean needs
_NUMBERS_AT_ONCE = 2**21  # the rows of a batch, times the numbers in an atom


class _Batch:
    """Some units, each repeated under several draws. A law is one unit's own under one draw."""

    def __init__(self, cells: Cells, units: Units, which: slice, draws: slice) -> None:
        self.draws = draws
        rows, own = units.select(which)
        count = draws.stop - draws.start
        codes = own.codes + len(own) * np.arange(count)[:, None]  # draw by row: its law
        self.units = Units.of_codes(codes.ravel())
        self.cells = cells[np.tile(rows, count)]
        has_gaps = np.isnan(cells.values[rows]).any(axis=1)
        self.rows = rows[has_gaps]  # to complete
        # There is a pair of a law and a point for each draw and each of those rows.
        self.law = codes[:, has_gaps].ravel()
        self.point = np.tile(np.arange(len(self.rows)), count)


class UnitGaps:
    """Rows to complete, as the model holds them. `are_fitted` if they are the observed ones."""

    def __init__(
        self, fit: Fit, rows: Array, covariates: Values, units: Units, are_fitted: bool
    ) -> None:
        assert isinstance(fit.kernel, CompiledKernel)
        self._fit = fit
        self._kernel = fit.kernel
        self._are_fitted = are_fitted
        self._all_units = units
        self._constant = constant_columns(fit)
        deduced = deduction(fit.schema, units.with_constants(rows, self._constant))
        self._rows = deduced.rows
        self._is_open = deduced.is_open(fit.schema)
        # Only the units that have gaps are worked on. `_places` are those of their rows.
        self._chosen = np.flatnonzero(units.sums(np.isnan(self._rows).sum(axis=1)))
        self._places, self._units = units.select(self._chosen)
        self._cells = Cells(self._rows, covariates, recorded=True)[self._places]

    def _slots(self, some: Fit, rng: np.random.Generator, progressbar: bool) -> Array:
        """Return each unit's cluster in each draw. A new unit picks among the occupied ones."""
        if self._are_fitted:
            return some["allocation"][:, self._chosen].astype(int)
        points = UnitPoints(some, self._cells.values, self._cells.covariates, self._units)
        parts = points.parts
        slots = np.empty((len(some), len(self._units)), int)
        is_possible = np.zeros(len(self._units), bool)
        for draws, where in points.visit("Imputation", progressbar):
            own = parts.of(draws)
            logs = points.log_densities(own) + parts.log_weights[own, None]
            is_possible[where] |= np.isfinite(logs).any(axis=0)
            # With Gumbel noise, a component is a draw's largest in proportion to its term.
            noisy = logs + rng.gumbel(size=logs.shape)
            by_draw = np.split(noisy, np.cumsum(parts.sizes[draws])[:-1])
            slots[draws, where] = [of_draw.argmax(axis=0) for of_draw in by_draw]
        by_row = np.zeros(len(self._rows))  # so that the error names rows, and not units
        by_row[self._places] = np.where(is_possible, 0.0, -np.inf)[self._units.codes]
        check_possible("new", by_row[None])
        return slots

    def _batches(
        self, positions: Array, rng: np.random.Generator, progressbar: bool
    ) -> Iterator[tuple[_Batch, Laws]]:
        """Yield all units under the draws at these positions, with their own laws."""
        some = self._fit.taking(positions)
        parts = Components(some)
        components = self._slots(some, rng, progressbar) + parts.starts[:-1, None]
        most_rows = max(_NUMBERS_AT_ONCE // parts.numbers_each, 1)
        with progress("Imputation", components.size, progressbar) as advance:
            for which in pages_of(self._units, most_rows):
                step = max(most_rows // self._units.sizes[which].sum(), 1)
                for first in range(0, len(some), step):
                    draws = slice(first, min(first + step, len(some)))
                    batch = _Batch(self._cells, self._units, which, draws)
                    atoms = parts.named(components[draws, which].ravel())
                    own = self._kernel.unit_atoms(atoms, batch.cells, batch.units, rng)
                    yield batch, self._kernel.laws({**atoms, **own})
                    advance(len(batch.units))

    def _completed(self, found: Array, rng: np.random.Generator | None = None) -> Array:
        """Return all rows, with their gaps taken from these and made to keep every relation."""
        rows = self._rows.copy()
        units = self._all_units
        with_gaps = rows[self._places]
        rows[self._places] = np.where(np.isnan(with_gaps), found, with_gaps)
        # In a column that no unit changes, all of a unit's rows take its first row's value.
        first_of_unit = rows[units.first_rows[units.codes]]
        rows[:, self._constant] = first_of_unit[:, self._constant]
        return reconcile(self._fit.schema, rows, self._is_open, rng)

    def with_means(self, progressbar: bool) -> Array:
        """Return the rows, with each gap's posterior mean or its likeliest label."""
        if not len(self._chosen):
            return self._rows
        cost = self._kernel.terms(self._cells.values).sum()
        count = int(np.clip(_PAIRS / cost, _FEWEST_DRAWS, _MOST_DRAWS))
        # A short trace's draws are used again, since each use draws the units' atoms afresh.
        positions = np.resize(evenly_spaced(len(self._fit), count), count)
        means = Means(len(self._cells))
        for batch, laws in self._batches(positions, np.random.default_rng(0), progressbar):
            weights = np.full(len(batch.law), 1 / len(positions))
            cells = self._cells[batch.rows]
            sums = means.sums_of(laws, cells, batch.law, batch.point, weights)
            means.add(sums, batch.rows)
        return self._completed(means.rows(self._fit.schema)[0])

    def with_draws(self, count: int, rng: np.random.Generator, progressbar: bool) -> list[Array]:
        """Return so many copies of the rows, each completed at random."""
        found = np.full((count, *self._cells.values.shape), np.nan)
        if len(self._chosen):
            positions = midpoints(len(self._fit), count)
            for batch, laws in self._batches(positions, rng, progressbar):
                drawn = laws.draws(self._cells[batch.rows], batch.law, batch.point, rng)
                found[batch.draws, batch.rows] = drawn.reshape(-1, len(batch.rows), found.shape[2])
        return [self._completed(rows, rng) for rows in found]
