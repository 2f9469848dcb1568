"""One column of the data as the axis of a plot: its name, its scale, its grid and its histogram."""

import math
from typing import TYPE_CHECKING

import numpy as np

from pymc_oas._types import Array
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.plots.canvas import AS_TEXT, DATA
from pymc_oas.tables.guesses.kinds import skewness
from pymc_oas.tables.guesses.rounding import guess_resolution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VERY_SKEWED = 2.0
_MOST_COUNTS = 80  # that get a bar each


def _rounding(values: Array) -> float:
    """Return the width that the values seem to be rounded to, or 0."""
    found = guess_resolution(values, "real")
    return found.value if found else 0.0


class Axis:
    """`log` is None to choose by the data."""

    def __init__(self, fit: Fit, column: int, log: bool | None = None) -> None:
        self.column = column
        self.levels = fit.schema.kept[column].levels
        self.values = fit.rows[:, column]
        self.seen = seen = self.values[~np.isnan(self.values)]
        label = fit.schema.titles[column]
        self.scale = fit.schema.kept[column].scale
        is_position = label == column and not isinstance(label, str)
        self.name = f"{fit.name}[{label}]" if is_position else str(label)
        self.is_discrete = bool(self.levels) or self.scale.count
        if log is None:
            is_few = self.is_discrete and seen.max() <= _MOST_COUNTS
            could = not (self.levels or is_few) and seen.min() >= 0 and len(np.unique(seen)) > 10
            wide = could and np.divide(*np.quantile(seen[seen > 0], [0.99, 0.01])) > 10
            log = bool(wide and (self.scale.log or skewness(seen) > _VERY_SKEWED))
        elif log and (self.levels or seen.min() < 0 or seen.max() == 0):
            raise ValueError(f"`log` needs positive numbers, which {self.name!r} lacks. Omit it.")
        self.log = log

    def label(self, ax: "Axes", which: str = "x") -> None:
        """Set up the x or the y axis."""
        getattr(ax, f"set_{which}label")(self.name, **AS_TEXT)
        if self.log:
            ax.set(**{f"{which}scale": "log"})
        if self.levels:
            used = self.grid().astype(int)
            getattr(ax, f"{which}axis").set_ticks(
                used, [str(self.levels[v]) for v in used], **AS_TEXT
            )

    def grid(self, size: int = 250, margin: float = 0.1) -> Array:
        """Points over the values, and a share of their range beyond."""
        if self.levels:
            return np.flatnonzero([level is not None for level in self.levels]).astype(float)
        values = np.log(self.seen[self.seen > 0]) if self.log else self.seen
        reach = margin * (np.ptp(values) or max(abs(values[0]), 1.0))
        grid = np.linspace(values.min() - reach, values.max() + reach, size)
        grid = np.exp(grid) if self.log else grid
        if self.is_discrete:
            return np.unique(grid[grid >= min(self.seen.min(), 0) + self.log].round())
        return grid[grid > self.scale.zero * self.scale.has_zeros] if self.scale.log else grid

    def stretch(self, grid: Array) -> Array:
        """What makes a density one per unit of the axis, so that areas are probabilities."""
        return grid * math.log(10) if self.log else np.ones(len(grid))

    def positions(self, rng: np.random.Generator) -> Array:
        """Of the rows in a scatter plot. Ties are spread, or they would hide one another."""
        step = 0.6 if self.is_discrete else _rounding(self.seen) * 0.6
        spread = self.values + step * rng.uniform(-0.5, 0.5, len(self.values))
        if not self.log:
            return spread
        least = self.seen[self.seen > 0].min()
        return np.where(self.values == 0, least / 3, np.where(spread > 0, spread, self.values))

    def draw_data(self, ax: "Axes", label: str) -> None:
        """A histogram on the scale of the density. Its edges lie between rounded values."""
        values = self.seen[self.seen > 0] if self.log else self.seen
        count = int(np.clip(6 * np.cbrt(len(values)), 5, 100))
        step = 1.0 if self.is_discrete else self.scale.width or _rounding(values)
        edges = np.histogram_bin_edges(np.log(values) if self.log else values, count)
        edges = np.exp(edges) if self.log else edges
        if self.log and step:
            edges = values.min() + step * (np.unique(np.ceil((edges - values.min()) / step)) - 0.5)
            edges = np.append(np.maximum(edges[:-1], values.min() / 2), values.max() + step / 2)
        elif step:
            width = step * math.ceil(
                (np.ptp(values) / step + 1) / max(count, _MOST_COUNTS * self.is_discrete)
            )
            edges = np.arange(values.min() - step / 2, values.max() + width, width)
        elif self.log:
            edges[[0, -1]] *= 1 - 1e-9, 1 + 1e-9
        heights = np.histogram(values, edges)[0] / np.diff(np.log10(edges) if self.log else edges)
        if zeros := len(self.seen) - len(values):
            label += f", but for {zeros / len(self.seen):.0%} zeros"
        ax.bar(
            edges[:-1],
            heights / len(self.seen),
            np.diff(edges),
            align="edge",
            color=DATA,
            label=label,
        )
