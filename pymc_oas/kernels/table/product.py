"""The block of numbers and labels that are independent within a cluster."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_oas._types import Array, Tensor, Values
from pymc_oas.engine import interfaces
from pymc_oas.kernels.engine_rows import CellBounds, EngineRows
from pymc_oas.kernels.hyperparameters import Hyperparameters
from pymc_oas.kernels.laws import Cells, Independent, Laws
from pymc_oas.kernels.table.block import Block, OwnRows, Then
from pymc_oas.kernels.table.native import SideBySide
from pymc_oas.tables.units import Units


@dataclass(frozen=True)
class Part:
    """A block, and the places of its columns among the product's."""

    columns: list[int]
    block: Block

    def rows_of(self, rows: Array) -> Array:
        """Return its columns of the product's rows."""
        return rows[:, self.columns]


@dataclass(frozen=True, eq=False)
class Product(Block):
    """A block of numbers and a block of labels, side by side. Either may be absent.

    The numbers come before the labels, in the atoms and in the engine's rows.
    """

    parts: Sequence[Part] = ()

    @functools.cached_property
    def _blocks(self) -> list[Block]:
        return [part.block for part in self.parts]

    def _in_order(self, pieces: Sequence[Array]) -> Array:
        """Return the parts' columns side by side, in the schema's order."""
        order = np.argsort([c for part in self.parts for c in part.columns])
        return np.column_stack(pieces).astype(float)[:, order]

    def settle(self, hyper: Hyperparameters, own_rows: OwnRows) -> None:
        for part in self.parts:
            part.block.settle(hyper, Then(own_rows, part.rows_of))

    # The atoms.

    @property
    def atom_dims(self) -> Mapping[str, tuple[str, ...]]:
        return _merged([block.atom_dims for block in self._blocks])

    @property
    def coords(self) -> Mapping[str, Array]:
        return _merged([block.coords for block in self._blocks])

    @property
    def atom_size(self) -> int:
        return sum(block.atom_size for block in self._blocks)

    @property
    def shared_keys(self) -> tuple[str, ...]:
        return tuple(key for block in self._blocks for key in block.shared_keys)

    def split(self, flat: Array | Tensor) -> Values:
        atoms: dict[str, Array | Tensor] = {}
        start = 0
        for block in self._blocks:
            atoms |= block.split(flat[:, start : start + block.atom_size])
            start += block.atom_size
        return atoms

    def join(self, atoms: Values) -> Array:
        return np.hstack([block.join(atoms) for block in self._blocks])

    @property
    def shows_its_own_atoms(self) -> bool:
        return all(block.shows_its_own_atoms for block in self._blocks)

    def shown(self, atoms: Values, values: Values) -> Values:
        return _merged([block.shown(atoms, values) for block in self._blocks])

    def own(self, parts: Values) -> Values:
        return _merged([block.own(parts) for block in self._blocks])

    def moments(self, atoms: Values) -> Values:
        return _merged([block.moments(atoms) for block in self._blocks])

    def atom_logp(self, values: Values, atoms: Values) -> Tensor:
        return sum(block.atom_logp(values, atoms) for block in self._blocks)

    # The rows.

    def draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        return self._in_order([block.draw_rows(values, atoms, rng) for block in self._blocks])

    def laws(self, atoms: Values) -> Laws:
        return Independent([(part.columns, part.block.laws(atoms)) for part in self.parts])

    def base_laws(self, values: Values) -> Laws:
        return Independent([(part.columns, part.block.base_laws(values)) for part in self.parts])

    def refit_factors(self, values: Values, rows: Array, labels: Array) -> Array | None:
        factors = []
        for part in self.parts:
            own = part.block.refit_factors(values, part.rows_of(rows), labels)
            if own is not None:
                factors.append(own)
        return np.sum(factors, axis=0) if factors else None

    # Whole units.

    def unit_log_density(self, atoms: Values, points: Cells, units: Units) -> Array:
        each = (
            part.block.unit_log_density(atoms, points.columns(part.columns), units)
            for part in self.parts
        )
        return np.asarray(sum(each))

    def new_unit_log_density(self, values: Values, points: Cells, units: Units) -> Array:
        each = (
            part.block.new_unit_log_density(values, points.columns(part.columns), units)
            for part in self.parts
        )
        return np.asarray(sum(each))

    def unit_atoms(
        self, atoms: Values, points: Cells, units: Units, rng: np.random.Generator
    ) -> Values:
        each = [
            part.block.unit_atoms(atoms, points.columns(part.columns), units, rng)
            for part in self.parts
        ]
        return _merged(each)

    def engine_units(
        self, native: interfaces.Kernel, values: Values, rows: Array, units: Units
    ) -> EngineRows:
        each = (
            block.engine_units(own, values, part.rows_of(rows), units)
            for part, (block, own) in zip(self.parts, self._natives(native), strict=True)
        )
        return functools.reduce(EngineRows.beside, each)

    # The compiled form.

    def _natives(self, native: interfaces.Kernel) -> Iterator[tuple[Block, interfaces.Kernel]]:
        """Return each block with its own part of the compiled form."""
        natives = [native.normals, native.classes] if isinstance(native, SideBySide) else [native]
        return zip(self._blocks, natives, strict=True)

    def build(self) -> interfaces.Kernel:
        natives = [block.build() for block in self._blocks]
        native: interfaces.Kernel = SideBySide(*natives) if len(natives) > 1 else natives[0]
        return native

    def configure(self, native: interfaces.Kernel, values: Values) -> None:
        for block, own in self._natives(native):
            block.configure(own, values)

    def read_learned(self, native: interfaces.Kernel) -> Values:
        return _merged([block.read_learned(own) for block, own in self._natives(native)])

    def engine_rows(self, native: interfaces.Kernel, values: Values, rows: Array) -> Array:
        each = [part.block.engine_rows(None, values, part.rows_of(rows)) for part in self.parts]
        return np.hstack(each)

    def bounds(self, rows: Array) -> CellBounds | None:
        first = self.parts[0]  # labels are always exact
        return first.block.bounds(first.rows_of(rows))

    @property
    def engine_width(self) -> int:
        return sum(block.engine_width for block in self._blocks)

    def engine_cells(self, c: int) -> list[int]:
        start = 0
        for part in self.parts:
            if c in part.columns:
                return [start + cell for cell in part.block.engine_cells(part.columns.index(c))]
            start += part.block.engine_width
        raise IndexError(c)


def _merged(mappings: Sequence[Values]) -> Values:
    return {key: value for mapping in mappings for key, value in mapping.items()}
