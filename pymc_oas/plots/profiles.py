"""Each cluster across the columns."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm

from pymc_oas._types import Array
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.glance import caption
from pymc_oas.analysis.groups.groups import grouping_of
from pymc_oas.plots.axis import Axis
from pymc_oas.plots.canvas import AS_TEXT, DATA, choose_columns, set_up, styles
from pymc_oas.plots.series import keeping_series

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_COLUMNS = 20
_MOST_CLUSTERS = 12
_PAD = 0.06  # on each side of a cell
_CELL_WIDTH = 1 - 2 * _PAD


def _short(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"


def _draw_numbers(ax: "Axes", axis: Axis, weights: Array, x: int, y: int, colour: str) -> None:
    """The middle 50% and 90% of a group's values, on the range of the whole column."""
    levels = [0.05, 0.25, 0.5, 0.75, 0.95]
    marks = np.quantile(axis.seen, levels, method="inverted_cdf", weights=weights)
    places = np.append(np.quantile(axis.seen, [0.005, 0.995]), marks)
    if axis.log:
        places = np.log(np.maximum(places, axis.seen[axis.seen > 0].min() / 3))
    shares = np.clip((places[2:] - places[0]) / (places[1] - places[0] or 1), 0, 1)
    at = x - 0.5 + _PAD + _CELL_WIDTH * shares
    level = y + 0.17
    ax.plot([x - 0.5 + _PAD, x + 0.5 - _PAD], [level] * 2, color=DATA, linewidth=1)
    for ends, width in (([0, 4], 1.5), ([1, 3], 6)):
        ax.plot(at[ends], [level] * 2, color=colour, linewidth=width, solid_capstyle="butt")
    ax.plot(at[2], level, "o", markersize=4, color=colour, markerfacecolor="white")
    ax.text(
        np.clip(at[2], x - 0.3, x + 0.3),
        y,
        _short(marks[2]),
        ha="center",
        va="bottom",
        size="small",
    )


def _draw_labels(ax: "Axes", axis: Axis, weights: Array, x: int, y: int, colour: str) -> None:
    """The shares of the labels in their order. A rating is shaded from low to high."""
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
    ax.barh(y + 0.17, widths, 0.22, lefts, color=colours, edgecolor="white")
    ax.text(x, y, text, ha="center", va="bottom", size="small", **AS_TEXT)


def plot_profiles(
    idata: Any,
    *,
    partition: Any = None,
    columns: Any = None,
    ax: "Axes | None" = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> "Axes":
    """Plot each group across the columns, with those that tell the groups apart best on top.

    Each row counts in a group by its probability of being there. A numeric cell shows the median,
    and the middle 50% and 90%, on the range of the whole column. A categorical one shows the shares
    and names the commonest, or for a rating gives the mean. A series of columns, such as ``day0``
    to ``day7``, keeps its order. Of more than 12 groups, the largest are shown.

    Parameters
    ----------
    idata : InferenceData or DataTree
    partition : Groups or array-like, optional
        The groups, or a label for each row. By default ``oas.partition(idata)``.
    columns : names or positions, optional
        Shown in this order. By default the best 20.
    ax : matplotlib Axes, optional
    var_name, model
        As in `density`.

    Returns
    -------
    matplotlib Axes
    """
    fit = Fit(idata, var_name, model)
    grouping = grouping_of(fit, partition)
    if columns is None:
        chosen = keeping_series(grouping.best_first[:_MOST_COLUMNS], fit.schema.titles)
    else:
        chosen = choose_columns(fit, columns, 1000)
    clusters = np.sort(np.argsort(-grouping.sizes, kind="stable")[:_MOST_CLUSTERS]).tolist()
    size = 2 + 1.25 * max(len(clusters), 2), 1 + 0.45 * len(chosen)
    ax = set_up(idata, ax, var_name, model, size=size)[1]
    axes = [Axis(fit, c) for c in chosen]
    palette = styles(len(grouping.names))
    row_weights = grouping.row_weights
    for (y, axis), (x, c) in itertools.product(enumerate(axes), enumerate(clusters)):
        is_seen = ~np.isnan(axis.values)
        weights = row_weights[c, is_seen]
        if np.any(grouping.labels[is_seen] == c) and weights.any():
            draw = _draw_labels if axis.levels else _draw_numbers
            draw(ax, axis, weights, x, y, palette[c][0])
    ax.set_xticks(
        range(len(clusters)),
        [f"{grouping.names[c]}\nn = {grouping.sizes[c]:,}" for c in clusters],
        **AS_TEXT,
    )
    ax.set_yticks(range(len(axes)), [axis.name + " (log)" * axis.log for axis in axes], **AS_TEXT)
    some = f", the {len(clusters)} largest of {len(grouping.names)}" * (
        len(clusters) < len(palette)
    )
    ax.set(xlim=(-0.5, len(clusters) - 0.5), ylim=(len(axes) - 0.5, -0.5), xlabel="cluster" + some)
    ax.xaxis.set(ticks_position="top", label_position="top")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    return ax
