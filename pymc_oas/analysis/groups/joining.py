"""Sets of pieces, as they are joined one pair at a time."""

from dataclasses import dataclass

import numpy as np

from pymc_oas._types import Array
from pymc_oas.analysis.groups.pieces import Pieces


@dataclass(frozen=True)
class Join:
    """Two sets become one. Each goes by one of its pieces, and the first gives its name."""

    first: int
    second: int


class Sets:
    """The present sets of pieces. Every array has them in the order of their names."""

    def __init__(self, pieces: Pieces) -> None:
        self.pieces = pieces
        self.joins: list[Join] = []
        self._set_of = np.arange(len(pieces))

    def __len__(self) -> int:
        return len(self.pieces) - len(self.joins)

    @property
    def names(self) -> Array:
        """The name of each set, which is the number of one of its pieces."""
        return np.unique(self._set_of)

    @property
    def members(self) -> Array:
        """Set by piece: whether the piece is in the set."""
        return np.asarray(self._set_of == self.names[:, None])

    @property
    def sizes_by_draw(self) -> Array:
        """The number of rows in each set, as draw by set."""
        return np.asarray(self.pieces.sizes @ self.members.T)

    @property
    def sizes(self) -> Array:
        """The posterior mean of each set's number of rows."""
        return np.asarray(self.sizes_by_draw.mean(axis=0))

    @property
    def masses(self) -> Array:
        """Set by sampled row: how many of the table's rows each adds to the set."""
        return np.asarray(self.members @ self.pieces.memberships * self.pieces.sample.counts)

    def total(self, by_pair: Array) -> Array:
        """Return the sums, set by set, of a matrix that is piece by piece."""
        members = self.members
        return np.asarray(members @ by_pair @ members.T)

    def per_smaller(self, by_pair: Array, power: float = 1.0) -> Array:
        """Return `total` over a power of the smaller set's size, with -inf on the diagonal."""
        sizes = self.sizes
        ratios = self.total(by_pair) / np.minimum.outer(sizes, sizes) ** power
        np.fill_diagonal(ratios, -np.inf)
        return np.asarray(ratios)

    def join(self, one: int, other: int) -> None:
        """Join the sets at these positions, under the name of the larger."""
        sizes = self.sizes
        names = self.names
        if sizes[other] > sizes[one]:
            one, other = other, one
        self.joins.append(Join(int(names[one]), int(names[other])))
        self._set_of[self._set_of == names[other]] = names[one]


def largest_at(matrix: Array) -> tuple[int, int]:
    """Return the row and the column of a matrix's largest entry."""
    row, column = divmod(int(matrix.argmax()), matrix.shape[1])
    return row, column
