"""The tree whose cuts are the groups."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm

from pymc_oas._types import Array
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.grouping import Grouping
from pymc_oas.analysis.groups.groups import tree_of
from pymc_oas.analysis.groups.pieces import Pieces
from pymc_oas.analysis.groups.tree import Tree
from pymc_oas.plots.canvas import AS_TEXT, set_up, styles

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BARS = 0.2  # their share of the width
_MIXED = "0.45"  # the colour of a branch with several groups


def _places(tree: Tree) -> Array:
    """Return each piece's place from the top, such that no branches cross."""
    members = {piece: [piece] for piece in range(len(tree.sizes))}
    for join in tree.joins:
        members[join.first] += members.pop(join.second)
    (in_order,) = members.values()
    return np.argsort(in_order)


def _group_of_each_piece(pieces: Pieces, grouping: Grouping) -> Array:
    if grouping.pattern.memberships is pieces.memberships:  # the groups are a cut of this tree
        return grouping.pattern.group_of
    labels = grouping.labels[pieces.sample.positions]
    masses = pieces.memberships * pieces.sample.counts
    return np.array([np.bincount(labels, own).argmax() for own in masses])


def _draw_branches(ax: "Axes", tree: Tree, places: Array, colours: list[str]) -> None:
    """Draw them so that a vertical line at x crosses x branches."""
    count = len(places)
    tips = {piece: (count + 0.5, float(places[piece]), colours[piece]) for piece in range(count)}
    for join in tree.joins:
        x = count - 0.5
        first, second = tips[join.first], tips.pop(join.second)
        middle = (first[1] + second[1]) / 2
        style = ":" if count > tree.distinct else "-"
        for start, y, colour in (first, second):
            ax.plot([start, x], [y, y], color=colour, linewidth=1.2)
            ax.plot([x, x], [y, middle], style, color=colour, linewidth=1.2)
        tips[join.first] = x, middle, first[2] if first[2] == second[2] else _MIXED
        count -= 1
    ((start, y, colour),) = tips.values()
    ax.plot([start, 0.5], [y, y], color=colour, linewidth=1.2)


def plot_hierarchy(
    idata: Any,
    *,
    partition: Any = None,
    ax: "Axes | None" = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> "Axes":
    """Plot the tree that `groups` cuts, with the number of groups along the bottom.

    Its leaves are the places where the draws keep putting a component, with their mean sizes. The
    branches above a number are the groups that ``oas.groups(idata, number)`` gives, and the dashed
    line is at the automatic number. A dotted join is of branches that the draws cannot tell apart.

    Parameters
    ----------
    idata : InferenceData or DataTree
    partition : Groups or array-like, optional
        The groups to colour the leaves by. Of labels, each leaf takes its commonest. By default
        ``oas.groups(idata)``.
    ax : matplotlib Axes, optional
    var_name, model
        As in `density`.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> found = oas.groups(idata)
    >>> oas.plot_hierarchy(idata, partition=found)
    >>> two = found.cut(2)
    """
    search, grouping = tree_of(Fit(idata, var_name, model), partition)
    tree = search.tree
    leaves = len(search.pieces)
    height = float(np.clip(1.3 + 0.17 * leaves, 3, 24))
    ax = set_up(idata, ax, var_name, model, size=(8, height))[1]
    places = _places(tree)
    palette = styles(len(grouping))
    group_of = _group_of_each_piece(search.pieces, grouping)
    colours = [palette[group][0] for group in group_of]
    _draw_branches(ax, tree, places, colours)
    ax.axvline(tree.automatic, color="black", linestyle="--", linewidth=0.8)

    in_shares = ax.get_yaxis_transform()
    lengths = 0.95 * _BARS * tree.sizes / tree.sizes.max()
    ax.barh(places, lengths, 0.75, color=colours, transform=in_shares)
    font = "small" if leaves <= 20 else "x-small"
    ax.set_yticks(places, [f"{size:,.0f}" for size in tree.sizes], size=font)
    for group in np.unique(group_of):
        text = f"group {grouping.names[group]} (n = {grouping.sizes[group]:,})"
        style = {"color": palette[group][0], "size": font, "va": "center", **AS_TEXT}
        ax.text(1.01, places[group_of == group].mean(), text, transform=in_shares, **style)
    step = 1 + leaves // 25
    ax.set_xticks(np.union1d(np.arange(1, leaves + 1, step), tree.automatic))
    ax.tick_params(axis="y", length=0)
    ax.set(xlim=(0.5 + leaves / (1 - _BARS), 0.5), ylim=(leaves - 0.4, -0.6))
    ax.set(xlabel="number of groups", ylabel="rows in each piece")
    return ax
