"""The rows, by cluster."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm

from pymc_oas._types import Array
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.grouping import Grouping
from pymc_oas.analysis.groups.groups import grouping_of
from pymc_oas.analysis.groups.importance import best_pair
from pymc_oas.kernels.regression.curves import Curves
from pymc_oas.plots.axis import Axis
from pymc_oas.plots.canvas import (
    AS_TEXT,
    choose_columns,
    cluster_label,
    largest,
    legend_beside,
    set_up,
    styles,
)
from pymc_oas.plots.curves import draw_curves, horizontal_covariate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PAIRED = 6
_MOST_ROWS = 20_000
_UNCERTAIN = 0.75
_FEWEST_OUTLINED = 4.5  # rows, on average
_RADIUS = 2.146  # of the ellipse that holds 90% of a normal law


def _first_covariate(fit: Fit) -> tuple[str, Array] | None:
    """The name and values of the first covariate that varies."""
    values = fit.some_values()
    for name, key in fit.kernel.covariates(values, fit.n).items():
        by_row = values[key].reshape(len(values[key]), -1)
        for c, column in enumerate((by_row if fit.units is None else fit.units.means(by_row)).T):
            if np.ptp(column.astype(float)) > 0:
                label = fit.kernel.covariate_names(values[key])[c]
                return (name if label == c else str(label)), column
    return None


class _Painter:
    """Draws the rows of a partition."""

    def __init__(self, grouping: Grouping) -> None:
        self.grouping = grouping
        self.certainty = grouping.certainty
        self.styles = styles(len(grouping.names))
        n = len(grouping.labels)
        self.shown = np.random.default_rng(0).permutation(n) < _MOST_ROWS
        self.size = float(np.clip(8000 / n, 3, 24))

    def scatter(self, ax: "Axes", x: Array, y: Array, shrink: float = 1.0) -> None:
        """An uncertain row is a cross, which shows at any size."""
        size = self.size * shrink
        is_sure = self.certainty >= _UNCERTAIN
        for c, (colour, marker) in enumerate(self.styles):
            own = self.shown & (self.grouping.labels == c)
            ax.scatter(
                x[own & is_sure],
                y[own & is_sure],
                size,
                colour,
                marker=marker,
                linewidths=0,
                zorder=2,
            )
            ax.scatter(
                x[own & ~is_sure],
                y[own & ~is_sure],
                1.4 * size,
                colour,
                marker="x",
                linewidths=size**0.5 / 5,
                alpha=0.7,
            )

    def outline(self, ax: "Axes", x: Array, y: Array, named: bool = True) -> None:
        """An ellipse about each cluster's rows, with its number."""
        logs = np.array([ax.get_xscale() == "log", ax.get_yscale() == "log"])
        points = np.column_stack([x, y])
        angles = np.linspace(0, 2 * np.pi, 90)
        points[:, logs] = np.log(points[:, logs])
        limits = ax.get_xlim(), ax.get_ylim()
        is_complete = ~np.isnan(points).any(axis=1)
        points = points[is_complete]
        row_weights = self.grouping.row_weights[:, is_complete]
        for c in largest(self.grouping):
            colour = self.styles[c][0]
            weights = row_weights[c]
            if weights.sum() >= _FEWEST_OUTLINED:
                centre = np.average(points, axis=0, weights=weights)
                variances, directions = np.linalg.eigh(np.cov(points.T, aweights=weights))
                radii = _RADIUS * np.sqrt(np.maximum(variances, 0))
                circle = np.column_stack([np.cos(angles), np.sin(angles)])
                curve = centre + np.vstack([circle * radii @ directions.T, [0, 0]])
                curve[:, logs] = np.exp(curve[:, logs])
                ax.plot(*curve[:-1].T, color=colour, linewidth=1.1, zorder=3)
                if named:
                    box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": colour, "alpha": 0.9}
                    ax.text(
                        *curve[-1],
                        self.grouping.names[c],
                        ha="center",
                        va="center",
                        size="small",
                        bbox=box,
                        zorder=4,
                        **AS_TEXT,
                    )  # type: ignore[call-arg]
        ax.set(xlim=limits[0], ylim=limits[1])

    def legend(self, ax: "Axes", left: float = 1.0) -> None:
        """Beside the axes."""
        from matplotlib.lines import Line2D

        named = largest(self.grouping)
        entries = [(cluster_label(self.grouping, c), *self.styles[c]) for c in named]
        if others := len(self.styles) - len(named):
            entries.append((f"and {others} smaller", "none", "o"))
        if np.any(self.certainty < _UNCERTAIN):
            entries.append((f"under {_UNCERTAIN:.0%} sure", "0.3", "x"))
        handles = [
            Line2D([], [], color=colour, marker=marker, ms=5, ls="", label=label)
            for label, colour, marker in entries
        ]
        legend_beside(ax, handles, left)


def _plot_pairs(painter: _Painter, axes: list[Axis], grid: Any) -> Any:
    """Each pair of columns, in the lower triangle."""
    from matplotlib import pyplot as plt

    size = len(axes) - 1
    rng = np.random.default_rng(0)
    if grid is None:
        figure = plt.figure(
            figsize=(2.4 * size + (0.6 if len(painter.styles) < 10 else 2.6), 2.2 * size + 0.4),
            layout="constrained",
        )
        grid = figure.subplots(size, size, sharex="col", sharey="row")
    elif np.shape(grid) != (size, size):
        raise TypeError(
            f"For {len(axes)} `columns`, `ax` must be a {size} by {size} array of Axes."
        )
    positions = [axis.positions(rng) for axis in axes]
    for (r, c), ax in np.ndenumerate(np.asarray(grid)):
        if c > r:
            ax.set_axis_off()
            continue
        axes[c].label(ax, "x")
        axes[r + 1].label(ax, "y")
        painter.scatter(ax, positions[c], positions[r + 1], shrink=0.5)
        if not (axes[c].levels or axes[r + 1].levels):
            painter.outline(ax, positions[c], positions[r + 1], named=len(painter.styles) <= 10)
        ax.spines[["top", "right"]].set_visible(False)
        ax.label_outer()
    painter.legend(grid[0][-1], left=0 if len(painter.styles) < 10 else 1)
    return grid


def plot_clusters(
    idata: Any,
    *,
    partition: Any = None,
    columns: Any = None,
    ax: Any = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> Any:
    """Plot the rows by cluster, with an ellipse about each cluster and a cross for a doubtful row.

    A row's certainty is its posterior probability of the group that it is labelled with.
    With one column it is the vertical axis. An ellipse would hold 90% of its cluster's rows if they
    were normal. Rows with a gap in the columns shown are left out. Of more than 16 clusters, only
    the largest are outlined and named.

    With `units`, a point is the mean of a unit's rows. But under `RegressionKernel` each unit is a
    line, and each cluster has its mean curve with a 95% band. `columns` then names the column of
    `X` for the horizontal axis.

    Parameters
    ----------
    idata : InferenceData or DataTree
    partition : Groups or array-like, optional
        The groups, or a label for each row. By default ``oas.partition(idata)``.
    columns : names or positions, optional
        By default the two that separate the clusters best. From three to six give every pair.
    ax : matplotlib Axes, optional
        For the pairs of c columns, a c - 1 by c - 1 array of them.
    var_name, model
        As in `density`.

    Returns
    -------
    matplotlib Axes, or an array of them for the pairs
    """
    fit = Fit(idata, var_name, model)
    if isinstance(fit.kernel, Curves):
        covariate_place = horizontal_covariate(fit, columns)
        ax = set_up(idata, ax, var_name, model)[1]
        draw_curves(ax, grouping_of(fit, partition), covariate_place)
        return ax
    chosen = None if columns is None else choose_columns(fit, columns, _MOST_PAIRED)
    grouping = grouping_of(fit, partition)
    chosen = chosen or best_pair(fit, grouping.row_weights, grouping.best_first)
    painter = _Painter(grouping)
    axes = [Axis(fit, c) for c in chosen]
    if len(axes) > 2:
        return _plot_pairs(painter, axes, ax)
    ax = set_up(idata, ax, var_name, model)[1]
    rng = np.random.default_rng(0)
    positions = [axis.positions(rng) for axis in axes]
    if len(axes) == 2:
        axes[0].label(ax, "x")
        axes[1].label(ax, "y")
    elif covariate := _first_covariate(fit):
        positions.insert(0, covariate[1])
        ax.set_xlabel(covariate[0], **AS_TEXT)
        axes[0].label(ax, "y")
    else:
        positions.append(painter.certainty)
        axes[0].label(ax, "x")
        ax.set(ylim=(0, 1.04), ylabel="certainty of the cluster")
    painter.scatter(ax, positions[0], positions[1])
    if len(axes) == 2 and not any(axis.levels for axis in axes):
        painter.outline(ax, positions[0], positions[1])
    painter.legend(ax)
    return ax
