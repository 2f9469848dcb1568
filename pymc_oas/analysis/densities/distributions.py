"""The distribution function and quantiles of one column, alone or given others."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy import special

from pymc_oas._types import Array, Values
from pymc_oas.analysis.densities.density import (
    check_conditions,
    check_possible,
    only,
    point_labels,
    read_given,
)
from pymc_oas.analysis.densities.points import ExactPoints, exact_points
from pymc_oas.analysis.fit.components import log_of
from pymc_oas.analysis.fit.covariates import read_covariates
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.engine.numerics.log_sums import shares_of_sums
from pymc_oas.engine.numerics.mixtures import Mixtures, Terms
from pymc_oas.engine.numerics.tails import are_usual_dfs
from pymc_oas.kernels.laws import ColumnLaws
from pymc_oas.kernels.normal.laws import FOR_COLUMN, StudentColumn
from pymc_oas.tables.columns import Column
from pymc_oas.tables.frames import read_vector

_TOLERANCE = 1e-10  # of a quantile's level, on the normal scale
_LEAST_WEIGHT = 1e-4  # of a component, below which a rough law will do


class _ColumnMixtures:
    """One column's law in each of some draws, given the other cells of each point of a page."""

    def __init__(
        self, sizes: Array, weights: Array, occupied: ColumnLaws, leftover: Array, new: ColumnLaws
    ) -> None:
        self._sizes = sizes
        self._starts = np.cumsum(sizes) - sizes
        self._weights = weights
        self._occupied = occupied
        self._leftover = leftover
        self._new = new

    def _sum(self, occupied: Array, new: Array) -> Array:
        return np.add.reduceat(self._weights * occupied, self._starts) + self._leftover * new

    def cdf(self, values: Array) -> Array:
        """Draw by point."""
        each = np.repeat(values, self._sizes, axis=0) if values.ndim == 2 else values
        return np.clip(self._sum(self._occupied.cdf(each), self._new.cdf(values)), 0, 1)

    def quantile(self, level: float, column: Column) -> Array:
        """By false position on the normal scale, between the components' own quantiles."""
        occupied, new = self._occupied.bracket(level), self._new.bracket(level)

        def extreme(choose: np.ufunc, side: int, none: float) -> Array:
            of_occupied = choose.reduceat(
                np.where(self._weights > 1e-14, occupied[side], none), self._starts
            )
            return choose(of_occupied, np.where(self._leftover > 1e-14, new[side], none))

        def excess(values: Array) -> Array:
            return np.clip(special.ndtri(self.cdf(values)), -9, 9) - special.ndtri(level)

        low, high = extreme(np.minimum, 0, np.inf), extreme(np.maximum, 1, -np.inf)
        below, above, discrete = excess(low), excess(high), column.scale.count
        high, was_low = np.where(below >= -_TOLERANCE, low, high), np.zeros(low.shape, bool)
        for jump in column.jumps:  # on which no search would end exactly
            at, before = (
                excess(np.full(low.shape, x)) for x in (jump, np.nextafter(jump, -np.inf))
            )
            is_there = (before < -_TOLERANCE) & (at >= -_TOLERANCE)
            rises, falls = (
                (at < -_TOLERANCE) & (low < jump),
                (before >= -_TOLERANCE) & (high >= jump),
            )
            low, below = np.where(is_there | rises, jump, low), np.where(rises, at, below)
            high, above = np.where(is_there | falls, jump, high), np.where(falls, before, above)
        trial = np.clip(
            self._sum(self._occupied.quantile(level), self._new.quantile(level)), low, high
        )
        for step in range(400):
            is_open = high - low > (1 if discrete else 1e-14 * np.abs(high))
            if not is_open.any():
                break
            trial = np.clip(np.round(trial), low + 1, high - 1) if discrete else trial
            found = excess(trial := np.where(is_open, trial, high))
            is_low = is_open & (found < -_TOLERANCE)
            # An end that stays twice counts for less, or it would hold the other back.
            damping = np.where((is_low == was_low) & (step > 0), 0.5, 1.0)
            below, above = (
                np.where(is_low, found, below * damping),
                np.where(is_low, above * damping, found),
            )
            low = np.where(is_low | (is_open & (found < _TOLERANCE) & (not discrete)), trial, low)
            high, was_low = np.where(is_low, high, trial), is_low
            share = 0.5 if step % 8 == 7 else -below / np.maximum(above - below, 1e-300)
            trial = low + (high - low) * np.clip(share, 0, 1)
        return high


class _MixturesOfVariates:
    """A compiled stand-in for `_ColumnMixtures`.

    It serves where each occupied cluster has a normal law on the column's scale, and a new one has
    Student's t law.
    """

    def __init__(
        self,
        sizes: Array,
        weights: Array,
        occupied: StudentColumn,
        leftover: Array,
        new: StudentColumn,
    ) -> None:
        assert new.df is not None
        normals = Terms(weights, occupied.location, occupied.spread)
        students = Terms(leftover, new.location, new.spread)
        self._mixtures = Mixtures(sizes, normals, students, np.broadcast_to(new.df, leftover.shape))
        self._scale = occupied.scale

    def cdf(self, values: Array) -> Array:
        """Return the chance of at most each point's value, as draw by point."""
        return np.where(np.isnan(values), np.nan, self._mixtures.cdf(self._scale.edge(values)))

    def quantile(self, level: float, column: Column) -> Array:
        """Return the quantiles, as draw by point."""
        return self._scale.value(self._mixtures.quantile(level), recorded=False)


def _mixtures_at(
    points: ExactPoints, draws: slice, column: int, argument: str
) -> _ColumnMixtures | _MixturesOfVariates:
    """Return a column's law in some draws, given the other cells of each point of this page."""
    parts = points.parts
    sizes = parts.sizes[draws]
    logs, log_new = points.log_terms(draws)
    opens = log_of(parts.leftover[draws, None]) + log_new
    log_total, weights, leftover = shares_of_sums(logs, sizes, opens)
    check_possible(argument, log_total)
    page = replace(points.page, needed=weights > _LEAST_WEIGHT)
    occupied = points.laws(parts.of(draws)).column(column, page)
    page = replace(points.page, needed=leftover > _LEAST_WEIGHT)
    new = points.new_laws(one_each=True).column(column, page)
    if (
        isinstance(occupied, StudentColumn)
        and isinstance(new, StudentColumn)
        and occupied.df is None
        and new.df is not None
        and are_usual_dfs(new.df)
    ):
        return _MixturesOfVariates(sizes, weights, occupied, leftover, new)
    return _ColumnMixtures(sizes, weights, occupied, leftover, new)


def _conditions(call: str, fit: Fit, target: int, rows: Array, covariates: Values) -> ExactPoints:
    """Return the rows to condition one column on."""
    points = exact_points(call, fit, rows, covariates)
    nodes = np.mean(points.kernel.terms(rows) * np.where(points.intervals, FOR_COLUMN / 4, 1))
    points.nodes_each = max(nodes, points.kernel.particles_for(target, rows) / 4)
    return points


def _check_numeric(fit: Fit, c: int) -> None:
    if (column := fit.schema.kept[c]).kind == "category":
        lacks = "the model ignores their order" if column.is_ordered else "its values have no order"
        raise ValueError(
            f"The column {fit.schema.titles[c]!r} is read as categorical, so {lacks}. For their "
            'probabilities, use oas.density. To give them one, sample with its kind as "ordinal" '
            "in TableKernel."
        )


def cdf(
    idata: Any,
    at: Any,
    *,
    given: Any = None,
    covariates: Any = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """The probability that a new value is at most this, under each posterior draw.

    With `given`, each draw answers by itself, as in `density`.

    Parameters
    ----------
    idata : InferenceData or DataTree
    at : array-like
        As in `density`. It must have just one column that is not in `given`, and that numeric.
    given, covariates, var_name, model, progressbar
        As in `density`.

    Returns
    -------
    DataArray with dims (chain, draw, point)

    Examples
    --------
    >>> oas.cdf(idata, {"body_mass_g": [4000, 4000], "sex": ["female", "male"]}, given="sex")
    """
    fit = Fit(idata, var_name, model)
    frame, rows = fit.read("at", at)
    conditions = read_given(fit, rows, given)
    free = [c for c in np.flatnonzero(~np.isnan(rows).all(axis=0)).tolist() if c not in conditions]
    if len(free) != 1:
        raise ValueError(
            f"`at` must have one column that is not in `given`, but has "
            f"{[fit.schema.titles[c] for c in free]}. Drop the others, or name them in `given`."
        )
    _check_numeric(fit, free[0])
    covariates = read_covariates(fit, covariates, len(rows), frame)
    points = _conditions("oas.cdf", fit, free[0], only(rows, conditions), covariates)
    result = np.empty((len(fit), len(rows)))
    for draws, where in points.visit("Distribution", progressbar):
        mixtures = _mixtures_at(points, draws, free[0], "at")
        result[draws, where] = mixtures.cdf(rows[where, free[0]])
    return fit.by_draw(result, ("point",), **point_labels(fit, frame, rows))


def quantile(
    idata: Any,
    q: Any,
    *,
    column: Any = None,
    given: Any = None,
    covariates: Any = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Quantiles of a new value, under each posterior draw.

    With `given`, each draw answers by itself, as in `density`.

    Parameters
    ----------
    idata : InferenceData or DataTree
    q : float or sequence of floats
        The levels, strictly between 0 and 1.
    column : name or position, optional
        By default the only numeric one that `given` lacks.
    given : table, optional
        The rows to condition on, with any of the other columns.
    covariates, var_name, model, progressbar
        As in `density`.

    Returns
    -------
    DataArray
        Its dims are chain and draw, then ``point`` if there are rows of `given` or `covariates`,
        then ``q`` if that is a sequence.

    Examples
    --------
    >>> oas.quantile(idata, [0.1, 0.5, 0.9], column="y", given={"x": np.linspace(-2, 2, 9)})
    """
    fit, levels = Fit(idata, var_name, model), read_vector("q", q)
    if not np.all((levels > 0) & (levels < 1)):
        raise ValueError(f"`q` must hold levels strictly between 0 and 1, such as 0.5, not {q!r}.")
    if isinstance(given, str) or (
        isinstance(given, list) and all(isinstance(x, str) for x in given)
    ):
        raise TypeError('`given` is a table of the rows to condition on, such as {"x": [0, 1]}.')
    kept, (frame, rows) = (
        fit.schema.kept,
        (None, None) if given is None else fit.read("given", given),
    )
    by_key = read_covariates(fit, covariates, None if rows is None else len(rows), frame)
    if rows is None:
        rows = np.full((max(map(len, by_key.values()), default=1), len(kept)), np.nan)
    is_free = np.isnan(rows).all(axis=0)
    free = [c for c in np.flatnonzero(is_free).tolist() if kept[c].kind != "category"]
    chosen = free if column is None else fit.schema.find("column", column)
    if len(chosen) != 1:
        raise ValueError(
            f"`column` must name one of the numeric columns among {fit.schema.titles}."
        )
    _check_numeric(fit, target := chosen[0])
    others = [c for c in range(len(kept)) if c != target]
    check_conditions(fit, "given", only(rows, others))
    points = _conditions("oas.quantile", fit, target, only(rows, others), by_key)
    values = np.empty((len(fit), len(rows), len(levels)))
    for draws, where in points.visit("Quantiles", progressbar):
        mixtures = _mixtures_at(points, draws, target, "given")
        for i, level in enumerate(levels):
            values[draws, where, i] = mixtures.quantile(level, kept[target])
    values = kept[target].decode(values) if kept[target].levels or kept[target].clock else values
    labels = point_labels(fit, frame, rows, by_value=False)
    result = fit.by_draw(values, ("point", "q"), q=levels, **labels)
    result = result.isel(point=0, drop=True) if given is None and not by_key else result
    return result if np.ndim(q) else result.isel(q=0)
