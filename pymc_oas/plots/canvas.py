"""What the plots share. Matplotlib is imported on first use, as it is slow to load."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_oas.analysis.trace import Trace
from pymc_oas.inputs.data import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ESTIMATE, SECOND, DATA = "#0b5fa5", "#d55e00", "0.85"


def _get_axes(ax: "Axes | None", size: tuple[float, float] = (6.4, 4.0)) -> "Axes":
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
) -> tuple[Trace, "Axes"]:
    """The mixture to plot, and where."""
    return Trace(idata, var_name, model), _get_axes(ax, **options)


def colours(count: int) -> Array:
    """A colour for each cluster, as RGBA."""
    from matplotlib import colormaps

    j = np.arange(count) % 20
    return colormaps["tab20"](2 * j % 20 + j // 10)  # the strong ones first


def choose_columns(trace: Trace, columns: Any, most: int) -> list[int]:
    """The positions of the columns that the user named, or of the first few."""
    labels = trace.labels_of(trace.column_dims[0]).tolist() if trace.column_dims else [trace.name]
    if columns is None:
        return list(range(min(most, len(labels))))
    columns = [columns] if np.ndim(columns) == 0 else list(columns)
    known = {**{c: c for c in range(len(labels))}, **{name: c for c, name in enumerate(labels)}}
    chosen = [known.get(column, -1) for column in columns]
    if not 0 < len(set(chosen)) == len(chosen) <= most or min(chosen) < 0:
        raise ValueError(f"`columns` must be at most {most} of {labels}, not {columns}.")
    return chosen


def column_name(trace: Trace, column: int) -> str:
    """An axis label."""
    if not trace.column_dims:
        return trace.name
    label = trace.labels_of(trace.column_dims[0])[column]
    return str(label) if isinstance(label, str) else f"{trace.name}[{label}]"


def grid_over(values: Array, size: int, margin: float) -> Array:
    """Evenly spaced points over the values, and a share of their range beyond."""
    reach = margin * (np.ptp(values) or max(abs(values[0]), 1.0))
    return np.linspace(values.min() - reach, values.max() + reach, size)


def draw_histogram(ax: "Axes", values: Array, discrete: bool, label: str) -> None:
    """The data, scaled as a density."""
    bins: Any = int(np.clip(3.5 * np.sqrt(len(values)), 5, 100))
    if discrete:
        width = 1 + int(np.ptp(values)) // 100
        bins = np.arange(values.min(), values.max() + width + 1, width) - 0.5
    ax.hist(values, bins, density=True, color=DATA, label=label)
