"""How the clusters join into groups."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm

from pymc_oas._types import Array
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.grouping import Grouping
from pymc_oas.analysis.groups.hierarchy import CUT, Join
from pymc_oas.plots.canvas import set_up, styles

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NEAREST = 0.18  # as -log(overlap), whose axis is logarithmic
_BARS = 0.2  # their share of the width


def _leaves(joins: list[Join]) -> list[int]:
    members = {c: [c] for c in range(len(joins) + 1)}
    for join in joins:
        members[join.first] += members.pop(join.second)
    return next(iter(members.values()))


def _draw_tree(ax: "Axes", joins: list[Join], places: Array, colours: list[str]) -> float:
    """A tiny group from beyond the cut joins at it, by a dotted line. Return the reach."""
    cut, ends = -np.log(CUT), {c: (_NEAREST, float(y)) for c, y in enumerate(places)}
    for join in joins:
        (x, y), (other_x, other_y) = ends[join.first], ends.pop(join.second)
        apart = max(-np.log(join.overlap), 1.1 * _NEAREST)
        at = max(min(apart, 0.93 * cut) if join.is_made else max(apart, 1.05 * cut), x, other_x)
        colour = colours[join.first] if join.is_made else "0.45"
        ax.plot([x, at], [y, y], color=colour, linewidth=1.2)
        style = ":" if join.is_made and apart > cut else "-"
        ax.plot([other_x, at, at], [other_y, other_y, y], style, color=colour, linewidth=1.2)
        ends[join.first] = at, y if style == ":" else (y + other_y) / 2
    return max(2 * cut, *(1.15 * x for x, _ in ends.values()))


def plot_hierarchy(
    idata: Any,
    *,
    partition: Any = None,
    ax: "Axes | None" = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> "Axes":
    """Plot how the clusters join into groups, with their sizes and the automatic cut.

    The colours are the groups of ``oas.partition(idata, n_clusters="auto")``. Clusters that join
    left of the dashed line overlap. A dotted line attaches one that is too small to be a group.

    Parameters
    ----------
    idata : InferenceData or DataTree
    partition : array-like, optional
        A label for each row. By default ``oas.partition(idata)``.
    ax : matplotlib Axes, optional
    var_name, model
        As in `density`.

    Returns
    -------
    matplotlib Axes
    """
    grouping = Grouping(Fit(idata, var_name, model), partition, progressbar=True)
    clusters, joins, labels = grouping.clusters, grouping.joins(), grouping.labels(None)
    k, sizes, totals = len(clusters.sizes), clusters.sizes, np.bincount(labels)
    ax = set_up(idata, ax, var_name, model, size=(8, float(np.clip(1.3 + 0.17 * k, 3, 24))))[1]
    groups, palette = np.zeros(k, int), styles(len(totals))
    groups[clusters.labels] = labels
    places, colours = np.argsort(_leaves(joins)), [palette[group][0] for group in groups]
    reach = _draw_tree(ax, joins, places, colours)
    ax.axvline(-np.log(CUT), color="black", linestyle="--", linewidth=0.8)
    left = _NEAREST * (_NEAREST / reach) ** (_BARS / (1 - _BARS))
    ax.set(xscale="log", xlim=(left, reach), ylim=(k - 0.4, -0.6))
    lengths, in_shares = 0.95 * _BARS * sizes / sizes.max(), ax.get_yaxis_transform()
    ax.barh(places, lengths, 0.75, color=colours, transform=in_shares)
    font = "small" if k <= 20 else "x-small"
    names = [f"{name} (n = {size:,})" for name, size in zip(clusters.names, sizes, strict=True)]
    ax.set_yticks(places, names, size=font)
    for group, total in enumerate(totals):
        y, text = places[groups == group].mean(), f"group {group} (n = {total:,})"
        ax.text(1.01, y, text, color=palette[group][0], size=font, va="center", transform=in_shares)
    ticks = {x: f"{x:g}" for x in (0.8, CUT, 0.1, 1e-3, 1e-10, 1e-40) if -np.log(x) < reach}
    ax.set_xticks(-np.log(list(ticks)), list(ticks.values()))
    ax.tick_params(which="minor", bottom=False, labelbottom=False)
    ax.tick_params(axis="y", length=0)
    ax.set(xlabel="overlap at which they join", ylabel="cluster")
    return ax
