"""Sums of conditional means, over pairs of a law and a row."""

import numpy as np
from scipy import sparse

from pymc_oas._types import Array
from pymc_oas.kernels.laws import Cells, Laws
from pymc_oas.tables.schema import Schema


class Means:
    """Weighted sums of each column's conditional mean, for some rows, by stretch of the draws."""

    def __init__(self, count: int, stretches: int = 1) -> None:
        self.shape, self.sums = (stretches, count), list[Array]()

    def sums_of(
        self,
        laws: Laws,
        cells: Cells,
        law: Array,
        point: Array,
        weights: Array,
        stretch: Array | int = 0,
    ) -> list[Array]:
        """Over pairs of a law and a point of `cells`."""
        places = stretch * len(cells) + point, np.arange(len(law))
        shares = sparse.csr_array((weights, places), (self.shape[0] * len(cells), len(law)))
        sums = (shares @ means for means in laws.means(cells, law, point))
        return [x.reshape(self.shape[0], len(cells), *x.shape[1:]) for x in sums]

    def add(self, sums: list[Array], where: Array | slice) -> None:
        """Add those of some of the rows."""
        self.sums = self.sums or [np.zeros((*self.shape, *x.shape[2:])) for x in sums]
        for total, part in zip(self.sums, sums, strict=True):
            total[:, where] += part

    def rows(self, schema: Schema) -> Array:
        """By stretch, with the code of the likeliest category over them all."""
        totals = [x.sum(axis=0) for x in self.sums]
        columns = [x.sum(axis=0).argmax(axis=1) if x.ndim == 3 else x for x in self.sums]
        for recoding in schema.recodings:  # each label's likeliest need not go with the others'
            level = recoding.level_chances(totals).argmax(axis=1)
            for c, codes in zip(recoding.members, recoding.member_codes, strict=True):
                columns[c] = codes[level]
        return np.stack([np.broadcast_to(x, self.shape) for x in columns], axis=2)
