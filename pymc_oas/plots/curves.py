"""Each class's mean curve, over its units' own lines."""

from typing import TYPE_CHECKING

import numpy as np

from pymc_oas._types import Array
from pymc_oas.analysis.fit.covariates import observed_covariates
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.grouping import Grouping
from pymc_oas.analysis.groups.pooling import Pool
from pymc_oas.plots.axis import Axis
from pymc_oas.plots.canvas import (
    AS_TEXT,
    Columns,
    cluster_label,
    colours_for,
    largest,
    legend_beside,
)
from pymc_oas.tables.columns import Column
from pymc_oas.tables.schema import Schema

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAND = 0.025, 0.975  # the quantiles that bound a curve's 95% band
_MOST_UNITS = 400  # that get a line; more would hide each other
_POINTS = 200  # along a curve
_DRAWS = 1000  # enough for the eye
_ROUGHNESS = 0.02  # of its variance, below which a covariate is a function of the horizontal one


def horizontal_covariate(fit: Fit, columns: Columns | None) -> int:
    """Return the column of X that the user named, or else the first that units change."""
    assert fit.units is not None
    X = observed_covariates(fit)["X"]
    if columns is None:
        varies = fit.units.vary(X).any(axis=0)
        if not varies.any():  # then take the first that differs between units
            varies = np.ptp(X, axis=0) > 0
        return int(np.argmax(varies))
    schema = Schema(tuple(Column(name) for name in fit.kernel.covariate_names(X)))
    chosen = schema.find("columns", columns)
    if len(chosen) != 1:
        raise ValueError(f"`columns` must be one column of `X`, such as the time, not {columns}.")
    return chosen[0]


def _design_along(X: Array, c: int, grid: Array) -> Array:
    """Return a row of covariates for each value in `grid` of covariate c.

    Those that are functions of it, as its square is, follow it. Any other takes its regression on
    those, so that a label such as the treatment is averaged over.
    """
    # Rows with one value come in a random order, so that they show how a covariate varies there.
    tie_breaker = np.random.default_rng(0).random(len(X))
    X = X[np.lexsort([tie_breaker, X[:, c]])]
    steps = np.diff(X, axis=0)
    are_tied = steps[:, c] == 0
    if are_tied.mean() > 0.5:  # a function of covariate c does not move at all between these
        steps = steps[are_tied]
    follows = np.mean(steps**2, axis=0) <= _ROUGHNESS * X.var(axis=0)
    follows[c] = True
    basis = np.column_stack([np.ones(len(X)), X[:, follows]])
    at_grid = np.column_stack([np.interp(grid, X[:, c], column) for column in basis.T])
    coefficients = np.linalg.lstsq(basis, X)[0]
    return np.asarray(at_grid @ coefficients)


def _draw_units(ax: "Axes", grouping: Grouping, x: Array, y: Array) -> None:
    """Draw a faint line through each unit's rows, in its group's colour. x and y are by row."""
    from matplotlib.collections import LineCollection

    units = grouping.fit.units
    assert units is not None
    shown = np.random.default_rng(0).permutation(len(units))[:_MOST_UNITS]
    lines = []
    for unit in shown:
        rows = units.order[units.starts[unit] : units.starts[unit + 1]]
        rows = rows[np.argsort(x[rows], kind="stable")]
        rows = rows[~np.isnan(y[rows])]
        lines.append(np.column_stack([x[rows], y[rows]]))
    palette = colours_for(len(grouping))
    colours = [palette[label] for label in grouping.labels[shown]]
    alpha = float(np.clip(4 / np.sqrt(len(shown)), 0.15, 0.5))  # fainter if they are many
    ax.add_collection(LineCollection(lines, colors=colours, linewidths=0.7, alpha=alpha))
    for line, colour in zip(lines, colours, strict=True):
        if len(line) == 1:  # which would not show as a line
            ax.plot(*line.T, ".", color=colour, markersize=3, alpha=alpha)


def draw_curves(ax: "Axes", grouping: Grouping, c: int) -> None:
    """Draw the response against a column of X. A curve spans the values that its units have."""
    fit = grouping.fit
    X = observed_covariates(fit)["X"]
    response = Axis(fit.by_row(), 0, log=False)
    _draw_units(ax, grouping, X[:, c], response.values)
    coefficients = Pool(grouping.matching.thinned(_DRAWS)).atoms()["beta"]
    labels = fit.for_each_row(grouping.labels)
    palette = colours_for(len(grouping))
    for group in largest(grouping):
        own = X[labels == group, c]
        grid = np.unique(np.quantile(own, np.linspace(0, 1, _POINTS), method="nearest"))
        curves = coefficients[:, group] @ _design_along(X, c, grid).T  # draw by point
        colour = palette[group]
        lower, upper = np.quantile(curves, _BAND, axis=0)
        ax.fill_between(grid, lower, upper, color=colour, alpha=0.3, lw=0)
        label = cluster_label(grouping, group)
        ax.plot(grid, curves.mean(axis=0), color=colour, linewidth=2.5, label=label, zorder=3)
    name = fit.kernel.covariate_names(X)[c]
    ax.set_xlabel(f"X[{c}]" if name == c else str(name), **AS_TEXT)
    response.label(ax, "y")
    ax.autoscale_view()
    legend_beside(ax)
