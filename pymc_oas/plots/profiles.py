"""Each cluster across the columns."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm

from pymc_oas._types import Array
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.reference import Reference
from pymc_oas.analysis.groups.separation import best_first
from pymc_oas.plots.axis import Axis
from pymc_oas.plots.canvas import AS_TEXT, DATA, choose_columns, set_up, styles

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_COLUMNS, _MOST_CLUSTERS = 20, 12
_PAD = 0.06  # on each side of a cell


def _short(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"


def _draw_numbers(ax: "Axes", axis: Axis, values: Array, x: int, y: int, colour: str) -> None:
    """The middle 50% and 90% of a cluster's values, on the range of the whole column."""
    marks = np.quantile(values, [0.05, 0.25, 0.5, 0.75, 0.95])
    places = np.append(np.quantile(axis.seen, [0.005, 0.995]), marks)
    if axis.log:
        places = np.log(np.maximum(places, axis.seen[axis.seen > 0].min() / 3))
    shares = np.clip((places[2:] - places[0]) / (places[1] - places[0] or 1), 0, 1)
    at, level = x - 0.5 + _PAD + (1 - 2 * _PAD) * shares, y + 0.17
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


def _draw_labels(ax: "Axes", axis: Axis, codes: Array, x: int, y: int, colour: str) -> None:
    """The shares of the categories in their order, with the commonest in colour and named."""
    shares = np.bincount(codes.astype(int)) / len(codes)
    widths, top = (1 - 2 * _PAD) * shares, int(shares.argmax())
    lefts = x - 0.5 + _PAD + np.cumsum(widths) - widths
    colours = [colour if v == top else DATA for v in np.flatnonzero(shares)]
    ax.barh(y + 0.17, widths[shares > 0], 0.22, lefts[shares > 0], color=colours, edgecolor="white")
    name = str(axis.levels[top])
    name = name if len(name) <= 12 else name[:11] + "…"
    ax.text(x, y, f"{name} {shares[top]:.0%}", ha="center", va="bottom", size="small", **AS_TEXT)


def plot_profiles(
    idata: Any,
    *,
    partition: Any = None,
    columns: Any = None,
    ax: "Axes | None" = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> "Axes":
    """Plot each cluster across the columns, with those that separate the clusters best on top.

    A numeric cell shows the median of the cluster's rows, and their middle 50% and 90%, on the
    range of the whole column. A categorical one shows the shares, and names the commonest. Of more
    than 12 clusters, the largest are shown.

    Parameters
    ----------
    idata : InferenceData or DataTree
    partition : array-like, optional
        A label for each row. By default ``oas.partition(idata)``.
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
    reference = Reference(fit, partition)
    if columns is None:
        chosen = best_first(fit, reference.labels)[:_MOST_COLUMNS]
    else:
        chosen = choose_columns(fit, columns, 1000)
    clusters = np.sort(np.argsort(-reference.sizes, kind="stable")[:_MOST_CLUSTERS]).tolist()
    size = 2 + 1.25 * max(len(clusters), 2), 1 + 0.45 * len(chosen)
    ax, axes = set_up(idata, ax, var_name, model, size=size)[1], [Axis(fit, c) for c in chosen]
    palette = styles(len(reference.names))
    for (y, axis), (x, c) in itertools.product(enumerate(axes), enumerate(clusters)):
        values = axis.values[(reference.labels == c) & ~np.isnan(axis.values)]
        if len(values):
            (_draw_labels if axis.levels else _draw_numbers)(ax, axis, values, x, y, palette[c][0])
    ax.set_xticks(
        range(len(clusters)),
        [f"{reference.names[c]}\nn = {reference.sizes[c]:,}" for c in clusters],
    )
    ax.set_yticks(range(len(axes)), [axis.name + " (log)" * axis.log for axis in axes], **AS_TEXT)
    some = f", the {len(clusters)} largest of {len(reference.names)}" * (
        len(clusters) < len(palette)
    )
    ax.set(xlim=(-0.5, len(clusters) - 0.5), ylim=(len(axes) - 0.5, -0.5), xlabel="cluster" + some)
    ax.xaxis.set(ticks_position="top", label_position="top")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    return ax
