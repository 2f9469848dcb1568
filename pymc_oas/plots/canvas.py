"""What the plots share. Matplotlib is imported on first use, as it is slow to load."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.grouping import Grouping

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

ESTIMATE = "#0b5fa5"
SECOND = "#d55e00"
DATA = "0.85"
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
MOST_NAMED = 16  # clusters in a legend, or with an outline
_MARKERS = "os^DvP<"


def _get_axes(ax: "Axes | None", size: tuple[float, float] = (7.0, 4.2)) -> "Axes":
    """The user's axes, or those of a new figure."""
    from matplotlib import pyplot as plt
    from matplotlib.axes import Axes

    if ax is None:
        ax = plt.subplots(figsize=size, layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    elif not isinstance(ax, Axes):
        raise TypeError(f"`ax` must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def set_up(
    idata: Any, ax: "Axes | None", var_name: str | None, model: Any, **options: Any
) -> tuple[Fit, "Axes"]:
    """The mixture to plot, and where."""
    return Fit(idata, var_name, model), _get_axes(ax, **options)


def styles(count: int) -> list[tuple[str, str]]:
    """A colour and a marker for each cluster. No pair comes twice among the first 70."""
    return [(_COLOURS[j % len(_COLOURS)], _MARKERS[j % len(_MARKERS)]) for j in range(count)]


def legend_beside(ax: "Axes", handles: "Sequence[Artist] | None" = None, left: float = 1.0) -> None:
    """A legend outside the axes, where it covers nothing."""
    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    columns = 1 + (len(handles) - 1) // 20
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (left, 1), "ncols": columns}
    legend = ax.legend(
        handles,
        ["label"] * len(handles),  # Matplotlib would drop one that starts with "_"
        frameon=False,
        fontsize="small" if columns == 1 else "x-small",
        columnspacing=0.5,
        handletextpad=0.3,
        **place,
    )
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), **AS_TEXT)


def cluster_label(grouping: Grouping, c: int) -> str:
    """For a legend."""
    prefix = "cluster " if len(grouping.names) <= 20 else ""
    return f"{prefix}{grouping.names[c]} (n = {grouping.sizes[c]:,})"


def largest(grouping: Grouping) -> list[int]:
    """The clusters that there is room to name."""
    return sorted(np.argsort(-grouping.sizes, kind="stable")[:MOST_NAMED].tolist())


def choose_columns(fit: Fit, columns: Any, most: int) -> list[int]:
    """The positions of the columns that the user named."""
    chosen = fit.schema.find("columns", columns)
    if not 0 < len(chosen) <= most:
        raise ValueError(
            f"`columns` must be from 1 to {most} of {fit.schema.titles}, not {columns}."
        )
    return chosen
