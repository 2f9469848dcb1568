"""A kernel as the user declares it, and as it is once bound to a schema."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from pymc.logprob.transforms import Transform

from pymc_oas._types import Array, Tensor, Values
from pymc_oas.engine import interfaces
from pymc_oas.engine.evaluation import draw_base_atoms
from pymc_oas.engine.numerics.draws import Random
from pymc_oas.engine.state import Chain
from pymc_oas.inputs.hyperpriors import Hyperprior
from pymc_oas.inputs.parameters import Family, Ranged
from pymc_oas.kernels.hyperparameters import Hyperparameters
from pymc_oas.kernels.profiles import Profile
from pymc_oas.tables.columns import Column
from pymc_oas.tables.frames import Frame
from pymc_oas.tables.schema import Schema
from pymc_oas.tables.unit_labels import read_beside_units

Native = TypeVar("Native", bound=interfaces.Kernel)


class Kernel(Family, ABC):
    """The user's arguments, checked. One kernel may serve many mixtures."""

    @abstractmethod
    def read(self, frame: Frame) -> Schema:
        """How to read the observed table."""

    def read_observed(self, frame: Frame) -> Schema:
        """The same, where one of its columns may have the labels of the units."""
        return read_beside_units(frame, self.read)

    def read_quietly(self, frame: Frame) -> Schema:
        """The same, with no warning of what the codebook itself shows."""
        return self.read_observed(frame)

    def read_latent(self, row_shape: tuple[int, ...]) -> Schema:
        """The same for a mixture with no data."""
        return Schema.unnamed(row_shape)

    def check_changed(self, schema: Schema, frame: Frame) -> None:
        """Refuse rows from `pm.set_data` that this schema would misread."""

    @abstractmethod
    def bind(self, schema: Schema, hyper: Hyperparameters, n: int, frame: Frame | None) -> "Bound":
        """Settle the hyperparameters that were left out, for n rows."""

    def _require_row_ndim(self, row_shape: tuple[int, ...], ndim: int) -> None:
        if len(row_shape) != ndim:
            wanted = "(n, columns)" if ndim else "(n,)"
            raise ValueError(f"{self.title} needs `shape` or `dims` of the form {wanted}.")


@dataclass(frozen=True, eq=False)
class BoundKernel(Ranged, ABC, Generic[Native]):
    """A family of components, for one schema. Its methods take the hyperparameters as `values`.

    Rows are matrices, also where the model's variable is a vector. Only `row_logp` takes them in
    the variable's own shape.
    """

    schema: Schema
    learned: Mapping[str, Hyperprior] = field(default_factory=dict)

    is_conjugate: ClassVar[bool] = False
    positive_atoms: ClassVar[tuple[str, ...]] = ("sigma",)

    # The atoms.

    @property
    @abstractmethod
    def atom_dims(self) -> Mapping[str, tuple[str, ...]]:
        """Of each part of an atom in the trace. "column" is the data's second dim."""

    @property
    def summary_dims(self) -> Mapping[str, tuple[str, ...]]:
        """Of those parts that `in_user_units` gives."""
        return self.atom_dims

    @property
    def nuisances(self) -> tuple[str, ...]:
        """The hyperparameters whose meaning changes between draws, so that none is summarised."""
        return ()

    @property
    def coords(self) -> Mapping[str, Array]:
        """The labels of each dim but "column"."""
        return {}

    @property
    def column_dims(self) -> tuple[str, ...]:
        """Of what has an entry for each column."""
        return () if self.schema.is_vector else ("column",)

    @functools.cached_property
    def atom_shapes(self) -> dict[str, tuple[int, ...]]:
        """Of each part."""
        sizes = {dim: len(x) for dim, x in self.coords.items()} | {"column": len(self.schema.kept)}
        return {name: tuple(sizes[dim] for dim in dims) for name, dims in self.atom_dims.items()}

    @functools.cached_property
    def atom_columns(self) -> dict[str, slice]:
        """Where each part lies in a flat atom."""
        columns = {}
        start = 0
        for name, shape in self.atom_shapes.items():
            columns[name] = slice(start, start := start + math.prod(shape))
        return columns

    @property
    def atom_size(self) -> int:
        """Of a flat atom."""
        return max(columns.stop for columns in self.atom_columns.values())

    def split(self, flat: Array | Tensor) -> Values:
        """Return the engine's flat atoms, one per row, as named parts. Other methods take these."""
        return {
            name: flat[:, columns].reshape((flat.shape[0], *self.atom_shapes[name]))
            for name, columns in self.atom_columns.items()
        }

    def join(self, atoms: Values) -> Array:
        """The inverse of `split`, for arrays."""
        parts = [atoms[name].reshape(len(atoms[name]), -1) for name in self.atom_shapes]
        return np.ascontiguousarray(np.concatenate(parts, axis=1), dtype=float)

    @property
    def shows_its_own_atoms(self) -> bool:
        """Whether the trace has just the parts that `split` gives."""
        return True

    def shown(self, atoms: Values, values: Values) -> Values:
        """Return the trace's parts from the kernel's own, for arrays or for tensors."""
        return {name: atoms[name] for name in self.atom_dims}

    def own(self, parts: Values) -> Values:
        """Return the kernel's own parts from the trace's. It reads only those that it needs."""
        return {name: parts[name] for name in self.atom_dims}

    def are_valid(self, atoms: Values) -> bool:
        """Whether `initvals` has left atoms that the compiled form can start from."""
        positive = [atoms[name] for name in self.positive_atoms if name in atoms]
        finite = all(np.isfinite(part).all() for part in atoms.values())
        return finite and all((part > 0).all() for part in positive)

    def in_user_units(self, atoms: Values) -> Values:
        """The atoms, for a summary."""
        return atoms

    def profile(self, atoms: Values) -> Profile | None:
        """The atoms column by column, if the kernel is a table's."""
        return None

    def as_centres(self, rows: Array) -> Values:
        """For each row, the centre of an atom that had only that row, in the user's units.

        It has NaN for a gap. It is empty for a kernel whose centres are not means of the rows.
        """
        return {}

    # The rows and their covariates.

    @property
    def is_discrete(self) -> bool:
        """Whether the model may hold complete rows as integers."""
        return all(column.levels or column.kind == "integer" for column in self.schema.kept)

    def check_rows(self, argument: str, rows: Array) -> Array:
        """Rows that are encoded already, if the kernel can take them."""
        return self.schema.check(argument, rows)

    def read_rows(self, schema: Schema, frame: Frame) -> Array:
        """Encode a table and check it. The schema is this one, perhaps with aliases."""
        return self.check_rows(frame.argument, schema.encode(frame))

    @property
    def likelihood_keys(self) -> tuple[str, ...]:
        """The inputs that the likelihood uses. The base uses the others."""
        return ()

    @property
    def shared_keys(self) -> tuple[str, ...]:
        """Hyperparameters that the likelihood uses. They go with the atoms, a copy for each."""
        return ()

    def covariates(self, values: Values, n: int) -> dict[str, str]:
        """The key of each input that has a value per row, by the name that users know it by."""
        return {key: key for key in self.likelihood_keys}

    def covariate_names(self, like: Array) -> Sequence[Hashable]:
        """Of a covariate's columns."""
        return range(like[0].size)

    def read_covariate(
        self, data: Any, like: Array, beside: Frame | None, **options: bool
    ) -> Array:
        """New rows of a covariate, in the form of the observed ones."""
        names = list(self.covariate_names(like))
        schema = Schema(tuple(map(Column, names)), like.ndim == 1, names != list(range(len(names))))
        frame = schema.frame("covariates", data).refuse_gaps()
        rows = schema.encode(frame.beside(beside) if beside else frame, absent=False, **options)
        return rows.reshape(len(rows), *like.shape[1:])

    def terms(self, rows: Array) -> Array:
        """How many each row's law takes to sum its gaps out."""
        return np.ones(len(rows))

    def notes(self) -> list[str]:
        """What to log when sampling starts."""
        return []

    # The symbolic densities.

    @abstractmethod
    def atom_logp(self, values: Values, atoms: Values) -> Tensor:
        """Of each atom under the base."""

    @abstractmethod
    def row_logp(self, values: Values, rows: Tensor, atoms: Values) -> Tensor:
        """Of each row, given one atom per row. The rows are complete."""

    def transform(self) -> Transform | None:
        """What makes a latent row unconstrained."""
        return None

    # Draws.

    @abstractmethod
    def draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        """One row for each atom."""

    def draw_atoms(self, values: Values, count: int, seed: int | np.integer) -> Array:
        """Flat atoms from the base."""
        native = self.build()
        self.configure(native, values)
        return draw_base_atoms(native, Random().seed(int(seed)), count)

    # The compiled form.

    @abstractmethod
    def build(self) -> Native:
        """Without its hyperparameters."""

    @abstractmethod
    def configure(self, native: Native, values: Values) -> None:
        """Give it these hyperparameters."""

    def read_learned(self, native: Native) -> Values:
        """The current values of at least those that are learned."""
        return {}

    @property
    def tries_several_starts(self) -> bool:
        """Whether `improve_start` does, and so takes the place of the sampler's short starts."""
        return False

    def improve_start(self, chain: Chain, values: Values, settle: Callable[[], None]) -> None:
        """Look for a better state to start from. `settle` searches for clusters."""
        settle()

    def engine_rows(self, native: Native, values: Values, rows: Array) -> Array:
        """The numbers that it needs of each row."""
        return rows


Bound = BoundKernel[Any]
