"""Each cluster across the columns."""

from typing import TYPE_CHECKING

import numpy as np
import pymc as pm

from pymc_oas._types import Array, Trace
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.glance import caption
from pymc_oas.analysis.groups.grouping import Grouping
from pymc_oas.analysis.groups.groups import grouping_of
from pymc_oas.plots.axis import Axis
from pymc_oas.plots.canvas import (
    ANY_NUMBER_OF_COLUMNS,
    AS_TEXT,
    DATA,
    Columns,
    PartitionLike,
    choose_columns,
    colours_for,
    get_axes,
    largest,
)
from pymc_oas.plots.series import keeping_series

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# So many fit on a page.
_MOST_COLUMNS = 20
_MOST_CLUSTERS = 12

# A cell is 1 wide and 1 high, about its centre (x, y). Its text stands above that.
_PAD = 0.06  # on each side of a cell
_CELL_WIDTH = 1 - 2 * _PAD
_BAR_DROP = 0.17  # how far below the centre its bar lies
_TEXT_REACH = 0.3  # how far from the centre its text may move, and stay inside

_MARKED = (0.05, 0.25, 0.5, 0.75, 0.95)  # the quantiles of a group's values that a cell shows
_RANGE = (0.005, 0.995)  # and those of the whole column that it spans, which no outlier stretches


def _short(value: float) -> str:
    """Return a number as text: whole if it is in the hundreds to millions, else to three digits."""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"


def _shares_of_range(axis: Axis, values: Array) -> Array:
    """Return how far along the whole column's range these values lie, from 0 to 1."""
    places = np.append(np.quantile(axis.seen, _RANGE), values)
    if axis.log:
        places = np.log(np.maximum(places, axis.place_of_zero))
    low, high = places[:2]
    extent = (high - low) or 1
    return np.clip((places[2:] - low) / extent, 0, 1)


def _draw_numbers(ax: "Axes", axis: Axis, weights: Array, x: int, y: int, colour: str) -> None:
    """Draw the median and the middle 50% and 90% of a group's values, in the cell at (x, y).

    `weights` says how much each seen value counts in the group.
    """
    marks = np.quantile(axis.seen, _MARKED, method="inverted_cdf", weights=weights)
    left = x - 0.5 + _PAD
    right = x + 0.5 - _PAD
    lowest, lower, median, upper, highest = left + _CELL_WIDTH * _shares_of_range(axis, marks)
    level = y + _BAR_DROP
    ax.plot([left, right], [level, level], color=DATA, linewidth=1)
    ax.plot([lowest, highest], [level, level], color=colour, linewidth=1.5, solid_capstyle="butt")
    ax.plot([lower, upper], [level, level], color=colour, linewidth=6, solid_capstyle="butt")
    ax.plot(median, level, "o", markersize=4, color=colour, markerfacecolor="white")
    text_x = np.clip(median, x - _TEXT_REACH, x + _TEXT_REACH)
    ax.text(text_x, y, _short(marks[_MARKED.index(0.5)]), ha="center", va="bottom", size="small")


def _draw_labels(ax: "Axes", axis: Axis, weights: Array, x: int, y: int, colour: str) -> None:
    """Draw a group's shares of the labels, in their order, in the cell at (x, y).

    A rating is shaded from low to high. Of other labels, the one that the text names is coloured.
    """
    from matplotlib.colors import to_rgba

    codes = axis.grid().astype(int)  # under `CategoricalKernel`, a column need not use every code
    labels = [axis.levels[code] for code in codes]
    shares = np.bincount(axis.seen.astype(int), weights, len(axis.levels))[codes] / weights.sum()
    text, named = caption(labels, shares)
    if named is None:
        colours = [to_rgba(colour, shade) for shade in np.linspace(0.12, 1, len(labels))]
    else:
        colours = [to_rgba(colour if at == named else DATA) for at in range(len(labels))]
    widths = _CELL_WIDTH * shares
    lefts = x - 0.5 + _PAD + np.cumsum(widths) - widths
    ax.barh(y + _BAR_DROP, widths, 0.22, lefts, color=colours, edgecolor="white")
    ax.text(x, y, text, ha="center", va="bottom", size="small", **AS_TEXT)


def _draw_cells(ax: "Axes", grouping: Grouping, clusters: list[int], axes: list[Axis]) -> None:
    """Draw a cell for each column and cluster, unless the cluster has only gaps there."""
    palette = colours_for(len(grouping))
    row_weights = grouping.row_weights
    for y, axis in enumerate(axes):
        is_seen = ~np.isnan(axis.values)
        draw = _draw_labels if axis.levels else _draw_numbers
        for x, c in enumerate(clusters):
            weights = row_weights[c, is_seen]
            if np.any(grouping.labels[is_seen] == c) and weights.any():
                draw(ax, axis, weights, x, y, palette[c])


def _name_cells(ax: "Axes", grouping: Grouping, clusters: list[int], axes: list[Axis]) -> None:
    """Lay out a table, with the clusters along the top and the columns down the side."""
    headings = [f"{grouping.names[c]}\nn = {grouping.sizes[c]:,}" for c in clusters]
    ax.set_xticks(range(len(clusters)), headings, **AS_TEXT)
    names = [f"{axis.name} (log)" if axis.log else axis.name for axis in axes]
    ax.set_yticks(range(len(axes)), names, **AS_TEXT)
    xlabel = grouping.noun
    if len(clusters) < len(grouping):
        xlabel += f", the {len(clusters)} largest of {len(grouping)}"
    ax.set(xlim=(-0.5, len(clusters) - 0.5), ylim=(len(axes) - 0.5, -0.5), xlabel=xlabel)
    ax.xaxis.set(ticks_position="top", label_position="top")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)


def plot_profiles(
    idata: Trace,
    *,
    partition: PartitionLike | None = None,
    columns: Columns | None = None,
    ax: "Axes | None" = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> "Axes":
    """Plot each group across the columns, with those that tell the groups apart best on top.

    Each row counts in a group by its probability of being there. A numeric cell shows the median,
    and the middle 50% and 90%, on the range of the whole column. A categorical one shows the shares
    and names the commonest, or for a rating gives the mean. A series of columns, such as `day0`
    to `day7`, keeps its order. Of more than 12 groups, the largest are shown.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The trace that `pm.sample` returned.
    partition : Groups or array-like, optional
        The groups, or a label for each row. By default `oas.partition(idata)`.
    columns : names or positions, optional
        The columns to show, in this order. By default the 20 that tell the groups apart best.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure.
    var_name : str, optional
        The name of the mixture. By default the only one.
    model : pm.Model, optional
        The model that was sampled. By default the one in context. Only a `CustomKernel` needs it,
        or a trace in format 1 or 2.

    Returns
    -------
    matplotlib Axes
        The axes that were drawn on.

    Examples
    --------
    >>> with pm.Model():
    ...     y = oas.Mixture("y", observed=oas.datasets.faithful())
    ...     idata = pm.sample(random_seed=1)
    >>> ax = oas.plot_profiles(idata, columns=["waiting", "eruptions"])
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['waiting', 'eruptions']
    """
    fit = Fit(idata, var_name, model)
    grouping = grouping_of(fit, partition)
    if columns is None:
        chosen = keeping_series(grouping.best_first[:_MOST_COLUMNS], fit.schema.titles)
    else:
        chosen = choose_columns(fit, columns, ANY_NUMBER_OF_COLUMNS)
    clusters = largest(grouping, _MOST_CLUSTERS)
    width = 2 + 1.25 * max(len(clusters), 2)
    height = 1 + 0.45 * len(chosen)
    ax = get_axes(ax, size=(width, height))
    axes = [Axis(fit, c) for c in chosen]
    _draw_cells(ax, grouping, clusters, axes)
    _name_cells(ax, grouping, clusters, axes)
    return ax
