"""Each class's mean curve, over its units' own lines."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_oas._types import Array
from pymc_oas.analysis.fit.covariates import observed_covariates
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.grouping import Grouping
from pymc_oas.analysis.groups.pooling import Pool
from pymc_oas.plots.axis import Axis
from pymc_oas.plots.canvas import AS_TEXT, cluster_label, largest, legend_beside, styles
from pymc_oas.tables.columns import Column
from pymc_oas.tables.schema import Schema

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAND = 0.025, 0.975
_MOST_UNITS = 400
_POINTS = 200
_DRAWS = 1000
_ROUGHNESS = 0.02  # of its variance, below which a covariate is a function of the horizontal one


def horizontal_covariate(fit: Fit, columns: Any) -> int:
    """Return the column of X that the user named, or else the first that units change."""
    assert fit.units is not None
    X = observed_covariates(fit)["X"]
    if columns is None:
        return int(np.argmax(fit.units.vary(X).any(axis=0) + 0.5 * (np.ptp(X, axis=0) > 0)))
    chosen = Schema(tuple(map(Column, fit.kernel.covariate_names(X)))).find("columns", columns)
    if len(chosen) != 1:
        raise ValueError(f"`columns` must be one column of `X`, such as the time, not {columns}.")
    return chosen[0]


def _design_along(X: Array, c: int, grid: Array) -> Array:
    """Return the covariates at these values of one of them.

    Those that are functions of it, as its square is, follow it. Any other takes its regression on
    those, so that a label such as the treatment is averaged over.
    """
    # Rows with one value come in a random order, so that they show how a covariate varies there.
    X = X[np.lexsort([np.random.default_rng(0).random(len(X)), X[:, c]])]
    are_tied = np.diff(X[:, c]) == 0
    steps = np.diff(X, axis=0)[are_tied if are_tied.mean() > 0.5 else slice(None)]
    follows = np.mean(steps**2, axis=0) <= _ROUGHNESS * X.var(axis=0)
    follows[c] = True
    basis = np.column_stack([np.ones(len(X)), X[:, follows]])
    at_grid = np.column_stack([np.interp(grid, X[:, c], column) for column in basis.T])
    return np.asarray(at_grid @ np.linalg.lstsq(basis, X)[0])


def _draw_units(ax: "Axes", grouping: Grouping, x: Array, y: Array) -> None:
    from matplotlib.collections import LineCollection

    units = grouping.fit.units
    palette = styles(len(grouping))
    assert units is not None
    shown = np.random.default_rng(0).permutation(len(units))[:_MOST_UNITS]
    lines = []
    for unit in shown:
        rows = units.order[units.starts[unit] : units.starts[unit + 1]]
        rows = rows[np.argsort(x[rows], kind="stable")]
        lines.append(np.column_stack([x[rows], y[rows]])[~np.isnan(y[rows])])
    colours = [palette[label][0] for label in grouping.labels[shown]]
    alpha = float(np.clip(4 / np.sqrt(len(shown)), 0.15, 0.5))
    ax.add_collection(LineCollection(lines, colors=colours, linewidths=0.7, alpha=alpha))
    for line, colour in zip(lines, colours, strict=True):
        if len(line) == 1:
            ax.plot(*line.T, ".", color=colour, markersize=3, alpha=alpha)


def draw_curves(ax: "Axes", grouping: Grouping, c: int) -> None:
    """Draw the response against a column of X. A curve spans the values that its units have."""
    fit = grouping.fit
    X = observed_covariates(fit)["X"]
    response = Axis(fit.by_row(), 0, log=False)
    _draw_units(ax, grouping, X[:, c], response.values)
    coefficients = Pool(grouping.matching.thinned(_DRAWS)).atoms()["beta"]
    labels = fit.for_each_row(grouping.labels)
    palette = styles(len(grouping))
    for group in largest(grouping):
        own = X[labels == group, c]
        grid = np.unique(np.quantile(own, np.linspace(0, 1, _POINTS), method="nearest"))
        curves = coefficients[:, group] @ _design_along(X, c, grid).T
        colour = palette[group][0]
        ax.fill_between(grid, *np.quantile(curves, _BAND, axis=0), color=colour, alpha=0.3, lw=0)
        label = cluster_label(grouping, group)
        ax.plot(grid, curves.mean(axis=0), color=colour, linewidth=2.5, label=label, zorder=3)
    name = fit.kernel.covariate_names(X)[c]
    ax.set_xlabel(f"X[{c}]" if name == c else str(name), **AS_TEXT)
    response.label(ax, "y")
    ax.autoscale_view()
    legend_beside(ax)
