"""The block that says which parts of a table are relevant, and so which of its columns."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_oas._types import Array, Values
from pymc_oas.engine import interfaces
from pymc_oas.engine.state import Chain
from pymc_oas.inputs.hyperpriors import Computed
from pymc_oas.kernels.hyperparameters import Hyperparameters
from pymc_oas.kernels.table.arrangement import Arrangement
from pymc_oas.kernels.table.block import Around, Block, OwnRows
from pymc_oas.kernels.table.followers.free import FreeColumns
from pymc_oas.kernels.table.selection.starts import search_subsets, selecting_in
from pymc_oas.kernels.table.selection.subsets import RELEVANT, Subset, SubsetPrior


@dataclass(frozen=True, eq=False, kw_only=True)
class Selection(Around):
    """A block around a whole table, whose numbers and labels are of the kinds that select."""

    table: Block
    free: FreeColumns
    # Each part's place in a wide row of the free columns, or None if it is never relevant.
    parts: Sequence[int | None]

    @property
    def inner(self) -> Block:
        return self.table

    @functools.cached_property
    def _arranged(self) -> Arrangement:
        return Arrangement(self.free.core_schema)

    @property
    def _numeric(self) -> int:
        """How many of the parts are numbers."""
        return len(self.parts) - len(self._arranged.labelled)

    @property
    def coords(self) -> Mapping[str, Array]:
        columns = self._arranged.wide.kept
        names = []
        for number, c in enumerate(self.parts):
            if c is None:
                first_latent = self.parts.index(None)
                names.append(f"direction {number - first_latent}")
            elif c >= len(self.free.places):
                names.append(f"spikes of {columns[c].name}")
            else:
                names.append(str(columns[c].name))
        return {**self.table.coords, "part": np.array(names)}

    @functools.cached_property
    def _owners(self) -> Array:
        """Two rows, of parts and of the columns that they stand for.

        A column with spikes has two parts. A label that a category fixes has that category's. A
        number that follows from others has none, as it tells nothing beyond them.
        """
        free = self.free
        columns_at = {c: [c] for c in range(len(self.schema.kept))}  # by place in a widened row
        for c, (place, _) in free.recoded.items():
            columns_at.setdefault(place, []).append(c)
        # A hidden label has the place of the column whose spikes it tells.
        of_hidden = [free.places[c] for c in self._arranged.spikes.at]
        places = [*free.places, *of_hidden]

        pairs = []
        for number, in_wide_row in enumerate(self.parts):
            if in_wide_row is not None:
                pairs += [(number, c) for c in columns_at[places[in_wide_row]]]
        return np.transpose(pairs)

    def _by_column(self, values: Values) -> Array:
        """Return whether each of the table's columns has a part that is relevant."""
        parts, columns = self._owners
        counts = np.bincount(columns, values[RELEVANT][parts], minlength=len(self.schema.kept))
        return (counts > 0).reshape(self.schema.row_shape)

    def settle(self, hyper: Hyperparameters, own_rows: OwnRows) -> None:
        columns = len(self.schema.kept)
        shape = (len(self.parts),)
        prior = SubsetPrior(self._numeric, columns, dims=("part",), shape=shape, dtype="int8")
        hyper.learn(RELEVANT, prior)
        super().settle(hyper, own_rows)
        by_column = Computed(
            self._by_column,
            (RELEVANT,),
            dims=self.column_dims,
            shape=self.schema.row_shape,
            dtype="int8",
        )
        hyper.learn("relevant", by_column)

    def build(self) -> interfaces.Kernel:
        native = super().build()
        subset = Subset(len(self.parts), len(self.schema.kept))
        for each in selecting_in(native):
            each.subset = subset
        return native

    def configure(self, native: interfaces.Kernel, values: Values) -> None:
        relevant = values[RELEVANT]
        if not (np.isin(relevant, (0, 1)).all() and relevant.any()):
            raise ValueError(f"`{RELEVANT}` needs a 0 or a 1 for each, and a 1. Change `initvals`.")
        selecting_in(native)[0].subset.configure(relevant)
        super().configure(native, values)

    def read_learned(self, native: interfaces.Kernel) -> Values:
        own = {RELEVANT: selecting_in(native)[0].subset.relevant}
        return {**own, **super().read_learned(native), "relevant": self._by_column(own)}

    @property
    def tries_several_starts(self) -> bool:
        return True

    def improve_start(self, chain: Chain, values: Values, settle: Callable[[], None]) -> None:
        # Under effects, the last cell has what the labels leave of a number.
        cells = [None if c is None else self.engine_cells(c)[-1] for c in self.parts]
        search_subsets(chain, self, values, cells, self._numeric, settle)
