"""The rows, by cluster."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm

from pymc_oas._types import Array, Trace
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.grouping import Grouping
from pymc_oas.analysis.groups.groups import grouping_of
from pymc_oas.analysis.groups.importance import best_pair
from pymc_oas.kernels.regression.curves import Curves
from pymc_oas.plots.axis import Axis
from pymc_oas.plots.canvas import (
    AS_TEXT,
    Columns,
    PartitionLike,
    choose_columns,
    cluster_label,
    get_axes,
    largest,
    legend_beside,
    styles,
)
from pymc_oas.plots.curves import draw_curves, horizontal_covariate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PAIRED = 6  # columns, whose pairs fill a page
_MOST_ROWS = 20_000  # that are drawn; more would only hide each other
_UNCERTAIN = 0.75  # a row with a lower certainty is drawn as a cross
_FEWEST_OUTLINED = 4.5  # rows, on average
_RADIUS = 2.146  # of the ellipse that holds 90% of a normal law
_ELLIPSE_POINTS = 90
_MANY_CLUSTERS = 10  # which crowd the small axes of the pairs, with their names or their legend


def _first_covariate(fit: Fit) -> tuple[str, Array] | None:
    """Return the name and the values of the first covariate that varies, if any does."""
    values = fit.some_values()
    for name, key in fit.kernel.covariates(values, fit.n).items():
        matrix = values[key].reshape(len(values[key]), -1)
        if fit.units is not None:
            matrix = fit.units.means(matrix)
        for c, column in enumerate(matrix.T):
            if np.ptp(column.astype(float)) > 0:
                label = fit.kernel.covariate_names(values[key])[c]
                is_nameless = label == c
                return (name if is_nameless else str(label)), column
    return None


def _ellipse(points: Array, weights: Array) -> Array:
    """Return points along the ellipse about some weighted ones, and last of all its centre."""
    centre = np.average(points, axis=0, weights=weights)
    variances, directions = np.linalg.eigh(np.cov(points.T, aweights=weights))
    radii = _RADIUS * np.sqrt(np.maximum(variances, 0))
    angles = np.linspace(0, 2 * np.pi, _ELLIPSE_POINTS)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    return centre + np.vstack([(circle * radii) @ directions.T, [0, 0]])


class _Painter:
    """What draws the rows of a partition, in the same way on any axes."""

    def __init__(self, grouping: Grouping) -> None:
        self.grouping = grouping
        self.certainty = grouping.certainty
        self.styles = styles(len(grouping))
        n = len(grouping.labels)
        self.is_shown = np.random.default_rng(0).permutation(n) < _MOST_ROWS
        self.size = float(np.clip(8000 / n, 3, 24))  # of a marker: smaller if they are many

    def scatter(self, ax: "Axes", x: Array, y: Array, shrink: float = 1.0) -> None:
        """Draw the rows at these places. An uncertain row is a cross, which shows at any size."""
        size = self.size * shrink
        is_sure = self.certainty >= _UNCERTAIN
        for c, (colour, marker) in enumerate(self.styles):
            own = self.is_shown & (self.grouping.labels == c)
            sure = own & is_sure
            unsure = own & ~is_sure
            ax.scatter(x[sure], y[sure], size, colour, marker=marker, linewidths=0, zorder=2)
            ax.scatter(
                x[unsure],
                y[unsure],
                1.4 * size,
                colour,
                marker="x",
                linewidths=size**0.5 / 5,
                alpha=0.7,
            )

    def outline(self, ax: "Axes", x: Array, y: Array, named: bool = True) -> None:
        """Draw an ellipse about each large cluster's rows, and if `named` its name inside."""
        # On a log axis, an ellipse is fitted to the logarithms.
        is_log = np.array([ax.get_xscale() == "log", ax.get_yscale() == "log"])
        points = np.column_stack([x, y])
        points[:, is_log] = np.log(points[:, is_log])
        is_complete = ~np.isnan(points).any(axis=1)
        points = points[is_complete]
        row_weights = self.grouping.row_weights[:, is_complete]

        xlim = ax.get_xlim()
        ylim = ax.get_ylim()
        for c in largest(self.grouping):
            if row_weights[c].sum() >= _FEWEST_OUTLINED:
                curve = _ellipse(points, row_weights[c])
                curve[:, is_log] = np.exp(curve[:, is_log])
                colour, _ = self.styles[c]
                ax.plot(*curve[:-1].T, color=colour, linewidth=1.1, zorder=3)
                if named:
                    self._write_name(ax, c, centre=curve[-1])
        ax.set(xlim=xlim, ylim=ylim)  # the rows set the limits, and the ellipses do not

    def _write_name(self, ax: "Axes", c: int, centre: Array) -> None:
        """Write a cluster's name in a box of its colour."""
        x, y = centre
        colour, _ = self.styles[c]
        box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": colour, "alpha": 0.9}
        name = self.grouping.names[c]
        ax.text(x, y, name, ha="center", va="center", size="small", bbox=box, zorder=4, **AS_TEXT)

    def legend(self, ax: "Axes", left: float = 1.0) -> None:
        """Put the clusters' legend beside the axes, from a share `left` of their width."""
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


def _plot_pairs(painter: _Painter, axes: list[Axis], grid: Any) -> Array:
    """Draw each pair of columns in the lower triangle of a square of Axes, and return the square.

    `grid` is the user's, or None for a new figure.
    """
    from matplotlib import pyplot as plt

    size = len(axes) - 1
    clusters = len(painter.grouping)
    legend_fits_corner = clusters < _MANY_CLUSTERS
    if grid is None:
        margin = 0.6 if legend_fits_corner else 2.6
        figure = plt.figure(figsize=(2.4 * size + margin, 2.2 * size + 0.4), layout="constrained")
        grid = figure.subplots(size, size, sharex="col", sharey="row")
    elif np.shape(grid) != (size, size):
        raise TypeError(
            f"For {len(axes)} `columns`, `ax` must be a {size} by {size} array of Axes."
        )
    rng = np.random.default_rng(0)
    positions = [axis.positions(rng) for axis in axes]
    for (row, column), ax in np.ndenumerate(np.asarray(grid)):
        if column > row:
            ax.set_axis_off()
            continue
        across, up = axes[column], axes[row + 1]
        x, y = positions[column], positions[row + 1]
        across.label(ax, "x")
        up.label(ax, "y")
        painter.scatter(ax, x, y, shrink=0.5)
        if not (across.levels or up.levels):
            painter.outline(ax, x, y, named=clusters <= _MANY_CLUSTERS)
        ax.spines[["top", "right"]].set_visible(False)
        ax.label_outer()
    painter.legend(grid[0][-1], left=0 if legend_fits_corner else 1)
    return grid


def _plot_two_columns(ax: "Axes", painter: _Painter, across: Axis, up: Axis) -> None:
    """Draw one column against another, with outlines if both are numeric."""
    rng = np.random.default_rng(0)
    x = across.positions(rng)
    y = up.positions(rng)
    across.label(ax, "x")
    up.label(ax, "y")
    painter.scatter(ax, x, y)
    if not (across.levels or up.levels):
        painter.outline(ax, x, y)


def _plot_one_column(ax: "Axes", painter: _Painter, fit: Fit, axis: Axis) -> None:
    """Draw a column against the first covariate, or else each row's certainty against it."""
    positions = axis.positions(np.random.default_rng(0))
    covariate = _first_covariate(fit)
    if covariate is None:
        axis.label(ax, "x")
        ax.set(ylim=(0, 1.04), ylabel="certainty of the cluster")
        painter.scatter(ax, positions, painter.certainty)
    else:
        name, values = covariate
        ax.set_xlabel(name, **AS_TEXT)
        axis.label(ax, "y")
        painter.scatter(ax, values, positions)


def plot_clusters(
    idata: Trace,
    *,
    partition: PartitionLike | None = None,
    columns: Columns | None = None,
    ax: "Axes | Array | None" = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> "Axes | Array":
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
        The trace that `pm.sample` returned.
    partition : Groups or array-like, optional
        The groups, or a label for each row. By default `oas.partition(idata)`.
    columns : names or positions, optional
        The columns to show. By default the two that separate the clusters best. From three to six
        give every pair.
    ax : matplotlib Axes, optional
        Where to draw. For the pairs of c columns, a c - 1 by c - 1 array of Axes. By default a new
        figure.
    var_name : str, optional
        The name of the mixture. By default the only one.
    model : pm.Model, optional
        The model that was sampled. By default the one in context. Only a `CustomKernel` needs it,
        or a trace in format 1 or 2.

    Returns
    -------
    matplotlib Axes, or an array of them for the pairs
        The axes that were drawn on.

    Examples
    --------
    >>> with pm.Model():
    ...     y = oas.Mixture("y", observed=oas.datasets.faithful())
    ...     idata = pm.sample(random_seed=1)
    >>> ax = oas.plot_clusters(idata, columns=["eruptions", "waiting"])
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('eruptions', 'waiting')
    """
    fit = Fit(idata, var_name, model)
    if isinstance(fit.kernel, Curves):
        covariate_place = horizontal_covariate(fit, columns)
        ax = get_axes(ax)
        draw_curves(ax, grouping_of(fit, partition), covariate_place)
        return ax

    # Bad columns are refused before the groups are found, which can be slow.
    chosen = None if columns is None else choose_columns(fit, columns, _MOST_PAIRED)
    grouping = grouping_of(fit, partition)
    if chosen is None:
        chosen = best_pair(fit, grouping.row_weights, grouping.best_first)
    painter = _Painter(grouping)
    axes = [Axis(fit, c) for c in chosen]
    if len(axes) > 2:
        return _plot_pairs(painter, axes, ax)
    ax = get_axes(ax)
    if len(axes) == 2:
        _plot_two_columns(ax, painter, axes[0], axes[1])
    else:
        _plot_one_column(ax, painter, fit, axes[0])
    painter.legend(ax)
    return ax
