"""A chain's rows, with the bounds of their unknown cells."""

from dataclasses import dataclass

import numpy as np

from pymc_oas._types import Array

CellBounds = tuple[Array, Array, float]  # lower, upper, and the log Jacobian


def fill_at_random(rows: Array) -> Array:
    """Return a copy with each gap filled by another value of its column, the same every time."""
    filled = np.array(rows, dtype=float)
    rng = np.random.default_rng(0)
    for column in filled.reshape(len(filled), -1).T:
        gaps = np.isnan(column)
        if gaps.all():
            column[gaps] = 0.0
        elif gaps.any():
            column[gaps] = rng.choice(column[~gaps], gaps.sum())
    return filled


@dataclass(frozen=True)
class EngineRows:
    """Rows as a chain takes them. A cell is exact if its bounds agree, and a gap if it has none."""

    numbers: Array  # to start from. Those of gaps may be NaN
    lower: Array
    upper: Array
    log_jacobian: float = 0.0  # from the user's units to these

    @classmethod
    def of(cls, numbers: Array, bounds: CellBounds | None = None) -> "EngineRows":
        """Return cells that are exact or NaN, but for any bounds on the first few."""
        is_gap = np.isnan(numbers)
        lower = np.where(is_gap, -np.inf, numbers)
        upper = np.where(is_gap, np.inf, numbers)
        if bounds is None:
            return cls(numbers, lower, upper)
        first_lower, first_upper, log_jacobian = bounds
        width = first_lower.shape[1]
        lower[:, :width] = first_lower
        upper[:, :width] = first_upper
        return cls(numbers, lower, upper, log_jacobian)

    @classmethod
    def latent(cls, start: Array) -> "EngineRows":
        """Return gaps that start at these values."""
        return cls(start, np.full(start.shape, -np.inf), np.full(start.shape, np.inf))

    @classmethod
    def numbering(cls, count: int) -> "EngineRows":
        """Return one exact cell in each row, which has the row's number."""
        return cls.of(np.arange(count, dtype=float)[:, None])

    @property
    def is_gap(self) -> Array:
        """A mask of the cells that have no bound."""
        return np.asarray(np.isinf(self.lower) & np.isinf(self.upper))

    @property
    def is_interval(self) -> Array:
        """A mask of the cells that are neither exact nor gaps."""
        return np.asarray((self.lower < self.upper) & ~self.is_gap)

    def part(self, rows: Array | slice, columns: list[int] | slice = slice(None)) -> "EngineRows":
        """Return a contiguous copy of some cells. It keeps the whole Jacobian."""

        def take(cells: Array) -> Array:
            return np.array(cells[rows][:, columns], float, order="C")

        return EngineRows(take(self.numbers), take(self.lower), take(self.upper), self.log_jacobian)

    def beside(self, other: "EngineRows") -> "EngineRows":
        """Return these cells, followed in each row by the other's."""
        return EngineRows(
            np.hstack([self.numbers, other.numbers]),
            np.hstack([self.lower, other.lower]),
            np.hstack([self.upper, other.upper]),
            self.log_jacobian + other.log_jacobian,
        )

    def filled(self, earlier: Array | None = None) -> Array:
        """Return complete rows. The unknown cells keep any `earlier` values that they had."""
        if earlier is None or earlier.shape != self.numbers.shape:
            return fill_at_random(self.numbers)
        is_unknown = (self.lower < self.upper) | np.isnan(self.numbers)
        return np.where(is_unknown, earlier, self.numbers)
