"""What the plots share. Matplotlib is imported on first use, as it is slow to load."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from pymc_oas._types import ColumnKey, LabelsLike
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.grouping import Grouping
from pymc_oas.analysis.groups.groups import Groups

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# What a user may pass as `columns`, and as `partition`.
Columns: TypeAlias = ColumnKey | Sequence[ColumnKey]
PartitionLike: TypeAlias = Groups | LabelsLike

ESTIMATE = "#0b5fa5"  # the colour of what the model says
SECOND = "#d55e00"  # of anything shown beside that
DATA = "0.85"  # and of the data behind it
# For the user's names and labels, in which Matplotlib would take "$" for mathematics.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
_COLOURS = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#882255",
    "#b8860b",
    "#332288",
    "#cc3377",
    "#555555",
    "#2a9bb5",
    "#667711",
)
_MARKERS = "os^DvP<"

_MOST_NAMED = 16  # clusters in a legend, or with an outline
_LEGEND_ROWS = 20  # in one column of a legend
ANY_NUMBER_OF_COLUMNS = 1000  # the limit for a plot that grows with its columns


def get_axes(ax: object, size: tuple[float, float] = (7.0, 4.2)) -> "Axes":
    """Return the user's axes, or for None those of a new figure of this size, in inches."""
    from matplotlib import pyplot as plt
    from matplotlib.axes import Axes

    if ax is None:
        _, new = plt.subplots(figsize=size, layout="constrained")
        new.spines[["top", "right"]].set_visible(False)
        return new
    if not isinstance(ax, Axes):
        raise TypeError(f"`ax` must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def styles(count: int) -> list[tuple[str, str]]:
    """Return a colour and a marker for each cluster. No pair comes twice among the first 70."""
    return [(_COLOURS[j % len(_COLOURS)], _MARKERS[j % len(_MARKERS)]) for j in range(count)]


def colours_for(count: int) -> list[str]:
    """Return a colour for each cluster, as `styles` gives it."""
    return [colour for colour, _ in styles(count)]


def legend_beside(ax: "Axes", handles: "Sequence[Artist] | None" = None, left: float = 1.0) -> None:
    """Put a legend outside the axes, where it covers nothing.

    `left` is the place of its left edge, as a share of the axes' width.
    """
    if handles is None:
        handles, _ = ax.get_legend_handles_labels()
    columns = math.ceil(len(handles) / _LEGEND_ROWS)
    legend = ax.legend(
        handles,
        ["label"] * len(handles),  # Matplotlib would drop a real one that starts with "_"
        frameon=False,
        fontsize="small" if columns == 1 else "x-small",
        columnspacing=0.5,
        handletextpad=0.3,
        loc="upper left",
        bbox_to_anchor=(left, 1),
        ncols=columns,
    )
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), **AS_TEXT)


def cluster_label(grouping: Grouping, c: int) -> str:
    """Return a cluster's name and size, for a legend. It is shorter if there are many."""
    prefix = f"{grouping.noun} " if len(grouping.names) <= _LEGEND_ROWS else ""
    return f"{prefix}{grouping.names[c]} (n = {grouping.sizes[c]:,})"


def largest(grouping: Grouping, most: int = _MOST_NAMED) -> list[int]:
    """Return the largest clusters, in their own order: by default, all that can be named."""
    by_size = np.argsort(-grouping.sizes, kind="stable")
    return sorted(by_size[:most].tolist())


def choose_columns(fit: Fit, columns: Columns, most: int) -> list[int]:
    """Return the positions of the columns that the user named, and refuse more than `most`."""
    chosen = fit.schema.find("columns", columns)
    if not 0 < len(chosen) <= most:
        raise ValueError(
            f"`columns` must be from 1 to {most} of {fit.schema.titles}, not {columns}."
        )
    return chosen
