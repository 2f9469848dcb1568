"""The predictive density of two numeric columns, as contours that enclose stated probabilities."""

from typing import TYPE_CHECKING

import numpy as np

from pymc_oas._types import Array
from pymc_oas.analysis.densities.curves import Curves, rows_at
from pymc_oas.plots.axis import Axis
from pymc_oas.plots.canvas import ESTIMATE
from pymc_oas.plots.piles import mass_off_piles

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CONTOUR_MASSES = (0.99, 0.95, 0.8, 0.5)  # the probabilities that the contours enclose
_CONTOUR_POINTS = 70  # along each axis
_CONTOUR_DRAWS = 200  # fewer than for a curve, as there are many more points
_CONTOUR_MARGIN = 0.15  # how far the grid goes past the data, as a share of their range

_AREA_OF_ALL_DOTS = 3000  # in square points
_LEAST_DOT_AREA = 1
_LARGEST_DOT_AREA = 12
_DOT_GREY = "0.62"


def _contour_levels(values: Array, axes: list[Axis], grids: list[Array]) -> dict[float, str]:
    """Return the heights of a density whose contours enclose the stated masses, with their labels.

    `values` are on the product of the two grids. A mass that the grids do not hold is left out.
    """
    widths = [
        np.gradient(np.log10(grid) if axis.log else grid)
        for axis, grid in zip(axes, grids, strict=True)
    ]
    masses = values * np.outer(*widths)
    highest_first = np.argsort(-values, axis=None)
    heights = values.ravel()[highest_first]
    enclosed = np.cumsum(masses.ravel()[highest_first])
    levels = {}
    for mass in _CONTOUR_MASSES:
        if mass < enclosed[-1]:
            levels[heights[enclosed.searchsorted(mass)]] = f"{mass:.0%}"
    return levels


def _mean_density(curves: Curves, axes: list[Axis], grids: list[Array]) -> Array:
    """Return the mean density on the product of the two grids, per unit of the axes as drawn."""
    across, up = axes
    x_mesh, y_mesh = np.meshgrid(*grids, indexing="ij")
    x = x_mesh.ravel()
    y = y_mesh.ravel()
    rows = rows_at(curves.fit, {across.column: x, up.column: y})
    mean = curves.density(rows, _CONTOUR_DRAWS).mean(axis=0)
    stretched = mean * across.stretch(x) * up.stretch(y)
    return stretched.reshape(x_mesh.shape)


def _draw_rows(ax: "Axes", axes: list[Axis], n: int) -> None:
    """Draw the `n` fitted rows as dots, which are smaller if they are many."""
    across, up = axes
    rng = np.random.default_rng(0)
    area = np.clip(_AREA_OF_ALL_DOTS / n, _LEAST_DOT_AREA, _LARGEST_DOT_AREA)
    ax.scatter(across.positions(rng), up.positions(rng), area, _DOT_GREY, linewidths=0, zorder=0)


def draw_contours(ax: "Axes", curves: Curves, axes: list[Axis], with_data: bool) -> None:
    """Draw the contours of the mean density of two numeric columns, over the rows."""
    across, up = axes
    grids = [axis.grid(_CONTOUR_POINTS, margin=_CONTOUR_MARGIN) for axis in axes]
    values = _mean_density(curves, axes, grids)
    across.label(ax, "x")
    up.label(ax, "y")
    if with_data:
        _draw_rows(ax, axes, curves.fit.n)
    if min(values.shape) < 2:  # a column with one value has no contours
        return
    values /= mass_off_piles(curves, across, up)  # the contours are of the other rows
    levels = _contour_levels(values, axes, grids)
    if levels:
        lines = ax.contour(*grids, values.T, sorted(levels), colors=ESTIMATE, linewidths=1.1)
        ax.clabel(lines, fmt=levels, fontsize="x-small")
