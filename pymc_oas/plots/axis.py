"""One column of the data as the axis of a plot: its name, its scale, its grid and its histogram."""

import math
from typing import TYPE_CHECKING, Literal

import numpy as np

from pymc_oas._types import Array
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.plots.canvas import AS_TEXT, DATA
from pymc_oas.tables.columns import Column
from pymc_oas.tables.guesses.kinds import skewness
from pymc_oas.tables.guesses.rounding import guess_resolution
from pymc_oas.tables.scales import equal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A column gets a log axis by itself if it has more distinct values than this,
_FEW_VALUES = 10
# if its 99th percentile is more than so many times its first,
_WIDE_RATIO = 10
# and if the model takes its logarithm, or else its skewness is above this.
_VERY_SKEWED = 2.0

_MOST_COUNTS = 80  # that get a bar each
_JITTER = 0.6  # the share of the step between rounded values over which ties are spread
_SLACK = 1e-9  # so that the extreme values stay in their bins after a logarithm and its inverse


def _rounding(values: Array) -> float:
    """Return the width that the values seem to be rounded to, or 0."""
    found = guess_resolution(values, "real")
    return found.value if found else 0.0


def _log_edges(values: Array, bins: int, step: float) -> Array:
    """Return the edges of bins that are about even on a log axis.

    `step` is the width that the values are rounded to, or 0.
    """
    edges = np.exp(np.histogram_bin_edges(np.log(values), bins))
    if not step:
        edges[0] *= 1 - _SLACK
        edges[-1] *= 1 + _SLACK
        return edges
    least = values.min()
    whole_steps = np.unique(np.ceil((edges - least) / step))
    edges = least + step * (whole_steps - 0.5)
    lower_edges = np.maximum(edges[:-1], least / 2)  # the first must be positive
    return np.append(lower_edges, values.max() + step / 2)


def _piles(column: Column, values: Array) -> list[float]:
    """Return the spikes, bounds and zeros that several of these values are at."""
    return [jump for jump in sorted(set(column.jumps)) if equal(values, jump).sum() > 1]


class Axis:
    """One column of a fit, to be laid along an axis. `log` is None to choose by the data."""

    def __init__(self, fit: Fit, column: int, log: bool | None = None) -> None:
        self.column = column
        self.levels = fit.schema.kept[column].levels
        self.scale = fit.schema.kept[column].scale
        self.is_discrete = bool(self.levels) or self.scale.count
        self.values = fit.rows[:, column]
        self.seen = self.values[~np.isnan(self.values)]
        # A pile has a probability, where the values around it have a density.
        self.piles = [] if self.is_discrete else _piles(fit.schema.kept[column], self.seen)
        title = fit.schema.titles[column]
        is_position = title == column and not isinstance(title, str)
        self.name = f"{fit.name}[{title}]" if is_position else str(title)
        if log is None:
            log = self._suits_a_log_axis()
        elif log and (self.levels or self.seen.min() < 0 or self.seen.max() == 0):
            raise ValueError(f"`log` needs positive numbers, which {self.name!r} lacks. Omit it.")
        self.log = log

    def _suits_a_log_axis(self) -> bool:
        """Return whether the values are many, not negative, widely spread and skewed."""
        seen = self.seen
        has_a_bar_each = self.is_discrete and seen.max() <= _MOST_COUNTS
        if self.levels or has_a_bar_each:
            return False
        if seen.min() < 0 or len(np.unique(seen)) <= _FEW_VALUES:
            return False
        low, high = np.quantile(self._positive, [0.01, 0.99])
        is_wide = high / low > _WIDE_RATIO
        return bool(is_wide and (self.scale.log or skewness(seen) > _VERY_SKEWED))

    @property
    def _positive(self) -> Array:
        """The values that a log axis can show."""
        return self.seen[self.seen > 0]

    @property
    def place_of_zero(self) -> float:
        """Where a log axis shows a zero: somewhat below the least positive value."""
        return self._positive.min() / 3

    def label(self, ax: "Axes", which: Literal["x", "y"] = "x") -> None:
        """Give the x or the y axis this column's name, its scale, and any categories as ticks."""
        getattr(ax, f"set_{which}label")(self.name, **AS_TEXT)
        if self.log:
            ax.set(**{f"{which}scale": "log"})
        if self.levels:
            codes = self.grid().astype(int)
            names = [str(self.levels[code]) for code in codes]
            getattr(ax, f"{which}axis").set_ticks(codes, names, **AS_TEXT)

    def grid(self, size: int = 250, margin: float = 0.1) -> Array:
        """Return up to `size` points over the values, and a share `margin` of their range beyond.

        Only values that the column could take are among them. Categories give their codes.
        """
        if self.levels:
            return np.flatnonzero([level is not None for level in self.levels]).astype(float)
        values = np.log(self._positive) if self.log else self.seen
        extent = np.ptp(values) or max(abs(values[0]), 1.0)
        reach = margin * extent
        grid = np.linspace(values.min() - reach, values.max() + reach, size)
        if self.log:
            grid = np.exp(grid)
        if self.is_discrete:
            lowest = 1 if self.log else min(self.seen.min(), 0)
            return np.unique(grid[grid >= lowest].round())
        if self.scale.log:
            floor = self.scale.zero if self.scale.has_zeros else 0.0
            return grid[grid > floor]
        return grid

    def stretch(self, grid: Array) -> Array:
        """Return the factors that make a density on this grid one per unit of the axis.

        Then areas are probabilities, on a log axis too.
        """
        return grid * math.log(10) if self.log else np.ones(len(grid))

    def positions(self, rng: np.random.Generator) -> Array:
        """Return each row's place in a scatter plot. Ties are spread, so that all of them show."""
        step = 1.0 if self.is_discrete else _rounding(self.seen)
        spread = self.values + step * _JITTER * rng.uniform(-0.5, 0.5, len(self.values))
        if not self.log:
            return spread
        positive = np.where(spread > 0, spread, self.values)
        return np.where(self.values == 0, self.place_of_zero, positive)

    def draw_data(self, ax: "Axes", label: str) -> None:
        """Draw a histogram on the scale of the density, with no piles, nor zeros on a log axis."""
        values = self._positive if self.log else self.seen
        edges = self._bin_edges(values)
        is_piled = np.zeros(len(values), bool)
        for pile in self.piles:
            is_piled |= equal(values, pile)
        counts, _ = np.histogram(values[~is_piled], edges)
        widths_on_axis = np.diff(np.log10(edges) if self.log else edges)
        heights = counts / widths_on_axis / len(self.seen)
        if zeros := len(self.seen) - len(values):
            label += f", but for {zeros / len(self.seen):.0%} zeros"
        ax.bar(edges[:-1], heights, np.diff(edges), align="edge", color=DATA, label=label)

    def _bin_edges(self, values: Array) -> Array:
        """Return the edges of a histogram's bins. They lie between rounded values."""
        bins = int(np.clip(6 * np.cbrt(len(values)), 5, 100))  # thrice Rice's rule, for fine modes
        step = 1.0 if self.is_discrete else (self.scale.width or _rounding(values))
        if self.log:
            return _log_edges(values, bins, step)
        if not step:
            return np.histogram_bin_edges(values, bins)
        if self.is_discrete:
            bins = max(bins, _MOST_COUNTS)
        possible_values = np.ptp(values) / step + 1
        width = step * math.ceil(possible_values / bins)
        return np.arange(values.min() - step / 2, values.max() + width, width)
