"""A kernel as the user declares it, and as it is once bound to a schema."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from pymc.logprob.transforms import Transform

from pymc_oas._types import Array, Numeric, TableLike, Tensor, Values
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
        """Return the schema by which the observed table becomes the model's numbers."""

    def read_observed(self, frame: Frame) -> Schema:
        """Return the schema of an observed table, one of whose columns may label the units."""
        return read_beside_units(frame, self.read)

    def read_quietly(self, frame: Frame) -> Schema:
        """Return what `read_observed` does, with no warning of what the codebook itself shows."""
        return self.read_observed(frame)

    def read_latent(self, row_shape: tuple[int, ...]) -> Schema:
        """Return the schema of a mixture that has no data, and rows of this shape."""
        return Schema.unnamed(row_shape)

    def check_changed(self, schema: Schema, frame: Frame) -> None:
        """Refuse rows from `pm.set_data` that this schema would misread."""

    @abstractmethod
    def bind(self, schema: Schema, hyper: Hyperparameters, n: int, frame: Frame | None) -> "Bound":
        """Return the kernel for this schema and n rows, and settle its hyperparameters in `hyper`.

        `frame` is the observed table, or None for a latent mixture.
        """

    def _require_row_ndim(self, row_shape: tuple[int, ...], ndim: int) -> None:
        """Refuse rows that are not scalars if `ndim` is 0, or not vectors if it is 1."""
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
    positive_atoms: ClassVar[tuple[str, ...]] = ("sigma",)  # the parts that must be positive

    # The atoms.

    @property
    @abstractmethod
    def atom_dims(self) -> Mapping[str, tuple[str, ...]]:
        """The dims of each part of an atom in the trace. "column" is the data's second dim."""

    @property
    def summary_dims(self) -> Mapping[str, tuple[str, ...]]:
        """The dims of each part of an atom that `in_user_units` gives."""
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
        """The dims of anything that has an entry for each column."""
        return () if self.schema.is_vector else ("column",)

    @functools.cached_property
    def atom_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each part of an atom."""
        sizes = {dim: len(labels) for dim, labels in self.coords.items()}
        sizes["column"] = len(self.schema.kept)
        return {name: tuple(sizes[dim] for dim in dims) for name, dims in self.atom_dims.items()}

    @functools.cached_property
    def atom_columns(self) -> dict[str, slice]:
        """The slice of a flat atom that holds each part."""
        columns = {}
        start = 0
        for name, shape in self.atom_shapes.items():
            stop = start + math.prod(shape)
            columns[name] = slice(start, stop)
            start = stop
        return columns

    @property
    def atom_size(self) -> int:
        """The length of a flat atom."""
        return max(columns.stop for columns in self.atom_columns.values())

    def split(self, flat: Numeric) -> Values:
        """Return the engine's flat atoms, one per row, as named parts. Other methods take these."""
        return {
            name: flat[:, columns].reshape((flat.shape[0], *self.atom_shapes[name]))
            for name, columns in self.atom_columns.items()
        }

    def join(self, atoms: Values) -> Array:
        """Return named parts as flat atoms, one per row. It undoes `split`, for arrays only."""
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
        """Return whether `initvals` has left atoms that the compiled form can start from."""
        positive = [atoms[name] for name in self.positive_atoms if name in atoms]
        finite = all(np.isfinite(part).all() for part in atoms.values())
        return finite and all((part > 0).all() for part in positive)

    def in_user_units(self, atoms: Values) -> Values:
        """Return the atoms as a summary shows them, in the units of the user's data."""
        return atoms

    def profile(self, atoms: Values) -> Profile | None:
        """Return the atoms column by column, or None if the kernel is not a table's."""
        return None

    def as_centres(self, rows: Array) -> Values:
        """Return, for each row, the centre of an atom that had only that row, in the user's units.

        It has NaN for a gap. It is empty for a kernel whose centres are not means of the rows.
        """
        return {}

    # The rows and their covariates.

    @property
    def is_discrete(self) -> bool:
        """Whether the model may hold complete rows as integers."""
        return all(column.levels or column.kind == "integer" for column in self.schema.kept)

    def check_rows(self, argument: str, rows: Array) -> Array:
        """Return rows that are encoded already, or refuse them if the kernel cannot take them."""
        return self.schema.check(argument, rows)

    def read_rows(self, schema: Schema, frame: Frame) -> Array:
        """Return a table's rows, encoded and checked. `schema` is ours, perhaps with aliases."""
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
        """Return the key of each input with a value for each of n rows, by the user's name."""
        return {key: key for key in self.likelihood_keys}

    def covariate_names(self, like: Array) -> Sequence[Hashable]:
        """Return the names of a covariate's columns. `like` has its observed rows."""
        return range(like[0].size)

    def read_covariate(
        self, data: TableLike, like: Array, beside: Frame | None, **options: bool
    ) -> Array:
        """Return new rows of a covariate, in the form of its observed rows, `like`.

        `beside` is the table, if any, whose rows these go with. `options` go to `Schema.encode`.
        """
        names = list(self.covariate_names(like))
        is_named = names != list(range(len(names)))
        schema = Schema(tuple(map(Column, names)), is_vector=like.ndim == 1, named=is_named)
        frame = schema.frame("covariates", data).refuse_gaps()
        if beside:
            frame = frame.beside(beside)
        rows = schema.encode(frame, absent=False, **options)
        return rows.reshape(len(rows), *like.shape[1:])

    def terms(self, rows: Array) -> Array:
        """Return, for each row, how many terms its law takes to sum its gaps out."""
        return np.ones(len(rows))

    def notes(self) -> list[str]:
        """Return the messages to log when sampling starts."""
        return []

    # The symbolic densities.

    @abstractmethod
    def atom_logp(self, values: Values, atoms: Values) -> Tensor:
        """Return the log density of each atom under the base."""

    @abstractmethod
    def row_logp(self, values: Values, rows: Tensor, atoms: Values) -> Tensor:
        """Return the log density of each row, given one atom per row. The rows are complete."""

    def transform(self) -> Transform | None:
        """Return the transform that makes a latent row unconstrained, if it needs one."""
        return None

    # Draws.

    @abstractmethod
    def draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        """Draw one row from each atom, and return them as a matrix."""

    def draw_atoms(self, values: Values, count: int, seed: int | np.integer) -> Array:
        """Draw `count` flat atoms from the base, and return them one per row."""
        native = self.build()
        self.configure(native, values)
        return draw_base_atoms(native, Random().seed(int(seed)), count)

    # The compiled form.

    @abstractmethod
    def build(self) -> Native:
        """Return a new compiled form of the kernel, which has no hyperparameters yet."""

    @abstractmethod
    def configure(self, native: Native, values: Values) -> None:
        """Give the compiled form these hyperparameters."""

    def read_learned(self, native: Native) -> Values:
        """Return the compiled form's current hyperparameters: at least those that are learned."""
        return {}

    @property
    def tries_several_starts(self) -> bool:
        """Whether `improve_start` tries several starts, in place of the sampler's short ones."""
        return False

    def improve_start(self, chain: Chain, values: Values, settle: Callable[[], None]) -> None:
        """Look for a better state to start from. `settle` searches for clusters."""
        settle()

    def engine_rows(self, native: Native, values: Values, rows: Array) -> Array:
        """Return the numbers that the compiled form needs of each row."""
        return rows


Bound = BoundKernel[Any]
