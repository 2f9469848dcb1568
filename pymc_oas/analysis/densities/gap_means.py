"""Sums of conditional means, over pairs of a law and a row."""

import numpy as np
from scipy import sparse

from pymc_oas._types import Array
from pymc_oas.kernels.laws import Cells, Laws
from pymc_oas.tables.schema import Schema


class Means:
    """Weighted sums of each column's conditional mean for `count` rows, by stretch of the draws.

    A column's sums are stretch by row. Those of a category have a last axis for its labels.
    """

    def __init__(self, count: int, stretches: int = 1) -> None:
        self.shape = stretches, count
        self.sums: list[Array] = []  # one for each column, once something has been added

    def sums_of(
        self,
        laws: Laws,
        cells: Cells,
        law: Array,
        point: Array,
        weights: Array,
        stretch: Array | int = 0,
    ) -> list[Array]:
        """Return each column's sums for the points of `cells`, over pairs of a law and a point.

        `law`, which must be sorted, `point`, `weights` and `stretch` have an entry for each pair.
        """
        stretches, _ = self.shape
        places = stretch * len(cells) + point, np.arange(len(law))
        shares = sparse.csr_array((weights, places), (stretches * len(cells), len(law)))
        sums = [shares @ means for means in laws.means(cells, law, point)]
        return [x.reshape(stretches, len(cells), *x.shape[1:]) for x in sums]

    def add(self, sums: list[Array], where: Array | slice) -> None:
        """Add what `sums_of` gave to the sums of the rows at `where`."""
        if not self.sums:
            self.sums = [np.zeros((*self.shape, *x.shape[2:])) for x in sums]
        for total, part in zip(self.sums, sums, strict=True):
            total[:, where] += part

    def rows(self, schema: Schema) -> Array:
        """Return the means as stretch by row by column.

        A category has the code of its likeliest label over all the stretches.
        """
        totals = [x.sum(axis=0) for x in self.sums]
        columns = []
        for sums, total in zip(self.sums, totals, strict=True):
            is_category = sums.ndim == 3
            columns.append(total.argmax(axis=1) if is_category else sums)
        for recoding in schema.recodings:  # each label's likeliest need not go with the others'
            level = recoding.level_chances(totals).argmax(axis=1)
            for c, codes in zip(recoding.members, recoding.member_codes, strict=True):
                columns[c] = codes[level]
        return np.stack([np.broadcast_to(x, self.shape) for x in columns], axis=2)
