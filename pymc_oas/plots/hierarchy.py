"""The tree whose cuts are the groups."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pymc as pm

from pymc_oas._types import Array, Trace
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.grouping import Grouping
from pymc_oas.analysis.groups.groups import tree_of
from pymc_oas.analysis.groups.pieces import Pieces
from pymc_oas.analysis.groups.tree import Tree
from pymc_oas.plots.canvas import AS_TEXT, PartitionLike, colours_for, get_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BARS = 0.2  # the share of the width that the bars of the pieces' sizes take
_MIXED = "0.45"  # the colour of a branch with several groups
_FEW_LEAVES = 20  # more need a smaller font
_MOST_TICKS = 25


class _Tip(NamedTuple):
    """The end of a branch, as far as it has been drawn."""

    x: float
    y: float
    colour: str


def _places(tree: Tree) -> Array:
    """Return each piece's place from the top, such that no branches cross."""
    members = {piece: [piece] for piece in range(len(tree.sizes))}
    for join in tree.joins:
        members[join.first] += members.pop(join.second)
    (in_order,) = members.values()
    return np.argsort(in_order)


def _group_of_each_piece(pieces: Pieces, grouping: Grouping) -> Array:
    """Return the group that holds most of each piece."""
    if grouping.pattern.memberships is pieces.memberships:  # the groups are a cut of this tree
        return grouping.pattern.group_of
    labels = grouping.labels[pieces.sample.positions]
    masses = pieces.memberships * pieces.sample.counts
    return np.array([np.bincount(labels, own).argmax() for own in masses])


def _draw_branches(ax: "Axes", tree: Tree, places: Array, colours: list[str]) -> None:
    """Draw the tree from its leaves to its root, so that a vertical line at x crosses x branches.

    `places` and `colours` are those of the pieces.
    """
    leaves = len(places)
    tips = {
        piece: _Tip(leaves + 0.5, float(places[piece]), colours[piece]) for piece in range(leaves)
    }
    for done, join in enumerate(tree.joins):
        branches = leaves - done
        first = tips[join.first]
        second = tips.pop(join.second)
        x = branches - 0.5
        middle = (first.y + second.y) / 2
        style = ":" if branches > tree.distinct else "-"
        for tip in (first, second):
            ax.plot([tip.x, x], [tip.y, tip.y], color=tip.colour, linewidth=1.2)
            ax.plot([x, x], [tip.y, middle], style, color=tip.colour, linewidth=1.2)
        colour = first.colour if first.colour == second.colour else _MIXED
        tips[join.first] = _Tip(x, middle, colour)
    (root,) = tips.values()
    ax.plot([root.x, 0.5], [root.y, root.y], color=root.colour, linewidth=1.2)


def _draw_sizes(ax: "Axes", tree: Tree, places: Array, colours: list[str], font: str) -> None:
    """Draw each piece's size to the left of its leaf, as a bar and as a number."""
    lengths = 0.95 * _BARS * tree.sizes / tree.sizes.max()  # in shares of the width
    ax.barh(places, lengths, 0.75, color=colours, transform=ax.get_yaxis_transform())
    ax.set_yticks(places, [f"{size:,.0f}" for size in tree.sizes], size=font)


def _name_groups(ax: "Axes", grouping: Grouping, group_of: Array, places: Array, font: str) -> None:
    """Write each group's name and size to the right of the axes, level with its pieces."""
    palette = colours_for(len(grouping))
    for group in np.unique(group_of):
        ax.text(
            1.01,
            places[group_of == group].mean(),
            f"group {grouping.names[group]} (n = {grouping.sizes[group]:,})",
            transform=ax.get_yaxis_transform(),
            color=palette[group],
            size=font,
            va="center",
            **AS_TEXT,
        )


def plot_hierarchy(
    idata: Trace,
    *,
    partition: PartitionLike | None = None,
    ax: "Axes | None" = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> "Axes":
    """Plot the tree that `groups` cuts, with the number of groups along the bottom.

    Its leaves are the places where the draws keep putting a component, with their mean sizes. The
    branches above a number are the groups that `oas.groups(idata, number)` gives, and the dashed
    line is at the automatic number. A dotted join is of branches that the draws cannot tell apart.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The trace that `pm.sample` returned.
    partition : Groups or array-like, optional
        The groups to colour the leaves by. Of labels, each leaf takes its commonest. By default
        `oas.groups(idata)`.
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
    >>> found = oas.groups(idata)
    >>> ax = oas.plot_hierarchy(idata, partition=found)
    >>> ax.get_xlabel()
    'number of groups'
    """
    search, grouping = tree_of(Fit(idata, var_name, model), partition)
    tree = search.tree
    leaves = len(search.pieces)
    height = float(np.clip(1.3 + 0.17 * leaves, 3, 24))
    ax = get_axes(ax, size=(8, height))

    places = _places(tree)
    palette = colours_for(len(grouping))
    group_of = _group_of_each_piece(search.pieces, grouping)
    colours = [palette[group] for group in group_of]
    font = "small" if leaves <= _FEW_LEAVES else "x-small"
    _draw_branches(ax, tree, places, colours)
    ax.axvline(tree.automatic, color="black", linestyle="--", linewidth=0.8)
    _draw_sizes(ax, tree, places, colours, font)
    _name_groups(ax, grouping, group_of, places, font)

    step = 1 + leaves // _MOST_TICKS
    ax.set_xticks(np.union1d(np.arange(1, leaves + 1, step), tree.automatic))
    ax.tick_params(axis="y", length=0)
    ax.set(xlim=(0.5 + leaves / (1 - _BARS), 0.5), ylim=(leaves - 0.4, -0.6))
    ax.set(xlabel="number of groups", ylabel="rows in each piece")
    return ax
