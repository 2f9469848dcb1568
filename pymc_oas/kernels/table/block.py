"""The one interface of a table's parts."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from pymc_oas._types import Array, Tensor, Values
from pymc_oas.engine import interfaces
from pymc_oas.engine.state import Chain
from pymc_oas.engine.ties import Ties
from pymc_oas.kernels.compiled import CompiledKernel
from pymc_oas.kernels.engine_rows import CellBounds, EngineRows
from pymc_oas.kernels.hyperparameters import Hyperparameters
from pymc_oas.kernels.laws import Cells, Laws
from pymc_oas.kernels.profiles import Profile
from pymc_oas.tables.units import Units

# From the observed rows to a block's own columns. It is called again after `pm.set_data`.
OwnRows = Callable[[Array], Array]
Result = TypeVar("Result")


@dataclass(frozen=True)
class Then(Generic[Result]):
    """One map of the rows after another. Unlike a closure, it can be pickled with a model."""

    first: OwnRows
    second: Callable[[Array], Result]

    def __call__(self, rows: Array) -> Result:
        """Return what the second map makes of the first one's result."""
        return self.second(self.first(rows))


class Block(CompiledKernel[Any]):
    """A kernel on the columns of its `schema`, which can be a part of a larger one."""

    @abstractmethod
    def settle(self, hyper: Hyperparameters, own_rows: OwnRows) -> None:
        """Tell `hyper` which of the block's hyperparameters to learn, fix or scale to the data."""

    def moments(self, atoms: Values) -> Values:
        """Return each column's law under each atom, when nothing else of the row is known.

        It has `mu` with `cov` or `sigma` for the variates, and `p` for the labels.
        """
        return {name: atoms[name] for name in self.atom_dims}

    @property
    def engine_width(self) -> int:
        """How many cells the engine holds for each row."""
        return len(self.schema.kept)

    def engine_cells(self, c: int) -> list[int]:
        """Return the engine's cells that hold a column. The first has its variate, or its code."""
        return [c]

    @property
    def first_level_column(self) -> int:
        """The first of the engine's cells that hold the labels' levels, or else the row's width.

        Only a block with effects has such levels. `effects/state.py` says what they are.
        """
        return self.engine_width

    def row_logp(self, values: Values, rows: Tensor, atoms: Values) -> Tensor:
        return self.any_row_logp(values, rows, atoms)


class Around(Block):
    """A block around another, to which it hands every call that it does not override.

    Most subclasses need only say how their rows and their values look from within.
    """

    @property
    @abstractmethod
    def inner(self) -> Block:
        """The block within."""

    def inner_rows(self, rows: Array) -> Array:
        """Return the rows as the inner block has them."""
        return rows

    def inner_values(self, values: Values) -> Values:
        """Return hyperparameters, or atoms with the shared ones, as the inner block has them."""
        return values

    def settle(self, hyper: Hyperparameters, own_rows: OwnRows) -> None:
        self.inner.settle(hyper, Then(own_rows, self.inner_rows))

    # The atoms.

    @property
    def atom_dims(self) -> Mapping[str, tuple[str, ...]]:
        return self.inner.atom_dims

    @property
    def coords(self) -> Mapping[str, Array]:
        return self.inner.coords

    @property
    def atom_size(self) -> int:
        return self.inner.atom_size

    @property
    def shared_keys(self) -> tuple[str, ...]:
        return self.inner.shared_keys

    def split(self, flat: Array | Tensor) -> Values:
        return self.inner.split(flat)

    def join(self, atoms: Values) -> Array:
        return self.inner.join(atoms)

    @property
    def shows_its_own_atoms(self) -> bool:
        return self.inner.shows_its_own_atoms

    def shown(self, atoms: Values, values: Values) -> Values:
        return self.inner.shown(atoms, self.inner_values(values))

    def own(self, parts: Values) -> Values:
        return self.inner.own(parts)

    def moments(self, atoms: Values) -> Values:
        return self.inner.moments(self.inner_values(atoms))

    def in_user_units(self, atoms: Values) -> Values:
        return self.inner.in_user_units(self.inner_values(atoms))

    def profile(self, atoms: Values) -> Profile | None:
        return self.inner.profile(self.inner_values(atoms))

    def atom_logp(self, values: Values, atoms: Values) -> Tensor:
        return self.inner.atom_logp(self.inner_values(values), atoms)

    # The rows.

    def as_centres(self, rows: Array) -> Values:
        return self.inner.as_centres(self.inner_rows(rows))

    def terms(self, rows: Array) -> Array:
        return self.inner.terms(self.inner_rows(rows))

    def particles_for(self, c: int, rows: Array) -> int:
        return self.inner.particles_for(c, self.inner_rows(rows))

    def draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        return self.inner.draw_rows(self.inner_values(values), self.inner_values(atoms), rng)

    def laws(self, atoms: Values) -> Laws:
        return self.inner.laws(self.inner_values(atoms))

    def base_laws(self, values: Values) -> Laws:
        return self.inner.base_laws(self.inner_values(values))

    def refit_factors(self, values: Values, rows: Array, labels: Array) -> Array | None:
        return self.inner.refit_factors(self.inner_values(values), self.inner_rows(rows), labels)

    # Whole units.

    def _inner_points(self, points: Cells) -> Cells:
        return replace(points, values=self.inner_rows(points.values))

    def unit_log_density(self, atoms: Values, points: Cells, units: Units) -> Array:
        atoms = self.inner_values(atoms)
        return self.inner.unit_log_density(atoms, self._inner_points(points), units)

    def new_unit_log_density(self, values: Values, points: Cells, units: Units) -> Array:
        values = self.inner_values(values)
        return self.inner.new_unit_log_density(values, self._inner_points(points), units)

    def unit_atoms(
        self, atoms: Values, points: Cells, units: Units, rng: np.random.Generator
    ) -> Values:
        atoms = self.inner_values(atoms)
        return self.inner.unit_atoms(atoms, self._inner_points(points), units, rng)

    def engine_units(
        self, native: interfaces.Kernel, values: Values, rows: Array, units: Units
    ) -> EngineRows:
        values = self.inner_values(values)
        return self.inner.engine_units(native, values, self.inner_rows(rows), units)

    # The compiled form.

    def build(self) -> interfaces.Kernel:
        native: interfaces.Kernel = self.inner.build()
        return native

    def configure(self, native: interfaces.Kernel, values: Values) -> None:
        self.inner.configure(native, self.inner_values(values))

    def read_learned(self, native: interfaces.Kernel) -> Values:
        return self.inner.read_learned(native)

    def engine_rows(self, native: interfaces.Kernel, values: Values, rows: Array) -> Array:
        return self.inner.engine_rows(native, self.inner_values(values), self.inner_rows(rows))

    def bounds(self, rows: Array) -> CellBounds | None:
        return self.inner.bounds(self.inner_rows(rows))

    def ties(self, values: Values, rows: Array, is_gap: Array) -> tuple[Ties, Array] | None:
        return self.inner.ties(self.inner_values(values), self.inner_rows(rows), is_gap)

    @property
    def tries_several_starts(self) -> bool:
        return self.inner.tries_several_starts

    def improve_start(self, chain: Chain, values: Values, settle: Callable[[], None]) -> None:
        self.inner.improve_start(chain, self.inner_values(values), settle)

    @property
    def engine_width(self) -> int:
        return self.inner.engine_width

    def engine_cells(self, c: int) -> list[int]:
        return self.inner.engine_cells(c)

    @property
    def first_level_column(self) -> int:
        return self.inner.first_level_column
