"""A table's kernel, bound: the product of a normal block and latent classes."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_oas._types import Array, Tensor, Values
from pymc_oas.engine import interfaces
from pymc_oas.kernels.categorical.bound import Categories
from pymc_oas.kernels.compiled import Compiled, CompiledKernel
from pymc_oas.kernels.laws import Independent, Laws
from pymc_oas.kernels.normal.bound import Diagonal, Full, Normals
from pymc_oas.kernels.table.native import Product


@dataclass(frozen=True, eq=False)
class _Labels(Categories):
    """A column's probabilities are Dirichlet(alpha times its own frequencies).

    So alpha grows for a column that tells nothing, until every cluster has those frequencies.
    """

    frequencies: Sequence[float] = ()

    @property
    def atom_dims(self) -> Mapping[str, tuple[str, ...]]:
        return {"p": ("level",)}

    @property
    def coords(self) -> Mapping[str, Array]:
        levels = [f"{column.name}={x}" for column in self.schema.kept for x in column.levels]
        return {"level": np.array(levels), "categorical": self.schema.labels}

    @functools.cached_property
    def _shape(self) -> Array:
        return np.array(self.frequencies)


@dataclass(frozen=True, eq=False)
class Mixed(CompiledKernel[interfaces.Kernel]):
    """`TableKernel`, bound."""

    covariance: str = "full"
    frequencies: list[float] = field(default_factory=list)  # of each level of each category

    tag = "TableKernel"

    @functools.cached_property
    def numeric(self) -> list[int]:
        """The positions of the normal block's columns."""
        return [c for c, column in enumerate(self.schema.kept) if not column.levels]

    @functools.cached_property
    def normals(self) -> Normals[Any]:
        """The normal block."""
        family = Full if self.covariance == "full" else Diagonal
        return family(self.schema.select(self.numeric), self.learned, "numeric")

    @functools.cached_property
    def _parts(self) -> list[tuple[list[int], Compiled]]:
        labelled = [c for c, column in enumerate(self.schema.kept) if column.levels]
        labels = _Labels(self.schema.select(labelled), self.learned, self.frequencies)
        parts: list[tuple[list[int], Compiled]] = [(self.numeric, self.normals), (labelled, labels)]
        return [part for part in parts if part[0]]

    @property
    def atom_dims(self) -> Mapping[str, tuple[str, ...]]:
        return {name: dims for _, part in self._parts for name, dims in part.atom_dims.items()}

    @property
    def coords(self) -> Mapping[str, Array]:
        return {dim: labels for _, part in self._parts for dim, labels in part.coords.items()}

    @property
    def is_discrete(self) -> bool:
        return False

    @property
    def has_intervals(self) -> bool:
        return True

    def notes(self) -> list[str]:
        by_reading: dict[str, list[str]] = {}
        for column in self.schema.columns:
            by_reading.setdefault(str(column), []).append(str(column.name))
        lines = [f"\n  {', '.join(names)}: {reading}" for reading, names in by_reading.items()]
        if self.covariance == "diagonal" and len(self.numeric) > 1:
            lines.append("\n  The covariance is diagonal.")
        return ["the columns are read as follows. `kinds` changes that." + "".join(lines)]

    def _natives(self, native: interfaces.Kernel) -> Iterator[tuple[Compiled, interfaces.Kernel]]:
        natives = [native.normals, native.classes] if isinstance(native, Product) else [native]
        return zip((part for _, part in self._parts), natives, strict=True)

    def _assemble(self, pieces: Sequence[Array]) -> Array:
        """The parts' columns, in the schema's order."""
        order = np.argsort([c for positions, _ in self._parts for c in positions])
        return np.column_stack(pieces).astype(float)[:, order]

    def in_user_units(self, atoms: Values) -> Values:
        return {**atoms, **(self.normals.in_user_units(atoms) if self.numeric else {})}

    def atom_logp(self, values: Values, atoms: Values) -> Tensor:
        return sum(part.atom_logp(values, atoms) for _, part in self._parts)

    def row_logp(self, values: Values, rows: Tensor, atoms: Values) -> Tensor:
        return self.any_row_logp(values, rows, atoms)

    def draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        return self._assemble([part.draw_rows(values, atoms, rng) for _, part in self._parts])

    def build(self) -> interfaces.Kernel:
        natives = [part.build() for _, part in self._parts]
        return Product(*natives) if len(natives) > 1 else natives[0]

    def configure(self, native: interfaces.Kernel, values: Values) -> None:
        for part, own in self._natives(native):
            part.configure(own, values)

    def read_learned(self, native: interfaces.Kernel) -> Values:
        return {
            k: x for part, own in self._natives(native) for k, x in part.read_learned(own).items()
        }

    def engine_rows(self, native: interfaces.Kernel, values: Values, rows: Array) -> Array:
        return np.column_stack([x.engine_rows(None, values, rows[:, at]) for at, x in self._parts])

    def from_engine(self, native: interfaces.Kernel, values: Values, numbers: Array) -> Array:
        pairs = zip(self._parts, np.split(numbers, [len(self._parts[0][0])], axis=1), strict=False)
        return self._assemble([part.from_engine(None, values, x) for (_, part), x in pairs])

    def bounds(self, rows: Array) -> tuple[Array, Array, float] | None:
        return self.normals.bounds(rows[:, self.numeric])

    def laws(self, atoms: Values) -> Laws:
        return Independent([(at, part.laws(atoms)) for at, part in self._parts])

    def base_laws(self, values: Values) -> Laws:
        return Independent([(at, part.base_laws(values)) for at, part in self._parts])
