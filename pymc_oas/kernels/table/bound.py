"""A table's kernel, bound: the product of a normal block and latent classes."""

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from pymc_oas._types import Array, Tensor, Values
from pymc_oas.engine import interfaces
from pymc_oas.kernels.categorical.bound import Categories
from pymc_oas.kernels.compiled import Compiled, CompiledKernel
from pymc_oas.kernels.laws import Independent, Laws
from pymc_oas.kernels.normal.bound import Diagonal, Full, Normals
from pymc_oas.kernels.profiles import Profile
from pymc_oas.kernels.table.native import Product
from pymc_oas.kernels.table.profiles import Margins, profile_of
from pymc_oas.kernels.table.spikes import SpikedLaws, Spikes
from pymc_oas.tables.codebook.recalled import entries_of
from pymc_oas.tables.schema import Schema

PSEUDO_COUNT = 0.5  # for each label, in its column's frequencies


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
    def spikes(self) -> Spikes:
        """Of the columns."""
        return Spikes(self.schema.kept)

    @functools.cached_property
    def wide(self) -> Schema:
        """The kept columns, and then the hidden labels of their spikes."""
        return Schema((*self.schema.kept, *self.spikes.hidden))

    @functools.cached_property
    def numeric(self) -> list[int]:
        """The positions of the normal block's columns."""
        return [c for c, column in enumerate(self.wide.kept) if column.kind != "category"]

    @functools.cached_property
    def labelled(self) -> list[int]:
        """And of the others."""
        return [c for c, column in enumerate(self.wide.kept) if column.kind == "category"]

    @property
    def level_columns(self) -> list[slice]:
        """Where each of those lies in `p`."""
        ends = np.cumsum([0, *(len(self.wide.kept[c].levels) for c in self.labelled)]).tolist()
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    @functools.cached_property
    def normals(self) -> Normals[Any]:
        """The normal block."""
        family = Full if self.covariance == "full" else Diagonal
        return family(self.wide.select(self.numeric), self.learned, "numeric")

    @functools.cached_property
    def labels(self) -> Categories:
        """The latent classes."""
        return _Labels(self.wide.select(self.labelled), self.learned, self.frequencies)

    @functools.cached_property
    def _parts(self) -> list[tuple[list[int], Compiled]]:
        parts: list[tuple[list[int], Compiled]] = [
            (self.numeric, self.normals),
            (self.labelled, self.labels),
        ]
        return [part for part in parts if part[0]]

    def fitted_to(self, rows: Array) -> Self:
        """With the frequencies of these rows' labels."""
        wide, frequencies = self.spikes.spread(rows), []
        for c in self.labelled:
            codes = wide[wide[:, c] >= 0, c].astype(int)
            counts = np.bincount(codes, minlength=len(self.wide.kept[c].levels)) + PSEUDO_COUNT
            frequencies += (counts / counts.sum()).tolist()
        return replace(self, frequencies=frequencies)

    def variates(self, rows: Array) -> Array:
        """The normal block's."""
        return (
            self.normals.variates(self.spikes.spread(rows)[:, self.numeric])
            if self.numeric
            else rows[:, :0]
        )

    def _hidden_chances(self, p: Array) -> list[Array]:
        return [p[:, own] for own in self.level_columns[len(self.labelled) - len(self.spikes.at) :]]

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
        lines += [f"\n  {line}" for line in _notes_of_followers(self.schema)]
        ordered = [x.name for x in self.schema.kept if x.kind == "category" and x.is_ordered]
        if ordered:
            lines.append(
                f'\n  The labels of {ordered} have an order, which the kind "ordinal" would use.'
            )
        if self.covariance == "diagonal" and len(self.numeric) > 1:
            lines.append("\n  The covariance is diagonal.")
        heading = "the columns are read as follows. oas.codebook says why, and can be edited."
        return [heading + "".join(lines)]

    def _natives(self, native: interfaces.Kernel) -> Iterator[tuple[Compiled, interfaces.Kernel]]:
        natives = [native.normals, native.classes] if isinstance(native, Product) else [native]
        return zip((part for _, part in self._parts), natives, strict=True)

    def assemble(self, pieces: Sequence[Array]) -> Array:
        """The parts' columns, in the wide schema's order."""
        order = np.argsort([c for positions, _ in self._parts for c in positions])
        return np.column_stack(pieces).astype(float)[:, order]

    def over_labels(self, atoms: Values) -> Values:
        """The atoms, with the variates' moments taken over whatever the labels add to them."""
        return atoms

    def as_centres(self, rows: Array) -> Values:
        wide = self.spikes.spread(rows)
        wide[:, : rows.shape[1]] = rows  # a spike counts in its column's mean
        centres = (part.as_centres(wide[:, positions]) for positions, part in self._parts)
        return {name: values for own in centres for name, values in own.items()}

    def margins(self, atoms: Values) -> Margins:
        """Return each column's moments, or the chances of its labels."""
        columns = self.schema.kept
        own_labels = zip(self.labelled, self.level_columns, strict=True)
        chances = {c: atoms["p"][:, levels] for c, levels in own_labels if c < len(columns)}
        moments = {}
        variates, values = self.over_labels(atoms), self.in_user_units(atoms)
        for at, c in enumerate(self.numeric):
            if columns[c].levels:  # an ordinal column, whose scale gives each label's chance
                chances[c] = columns[c].scale.mean(variates["mu"][:, at], variance_of(variates, at))
            else:
                moments[c] = values["mu"][:, at], variance_of(values, at)
        return Margins(moments, chances)

    def profile(self, atoms: Values) -> Profile:
        return profile_of(self.schema.kept, self.margins(atoms))

    def in_user_units(self, atoms: Values) -> Values:
        atoms = self.over_labels(atoms)
        found = {**atoms, **(self.normals.in_user_units(atoms) if self.numeric else {})}
        found = {name: np.array(part) for name, part in found.items()}
        for c, chances in zip(
            self.spikes.at, self._hidden_chances(atoms.get("p", np.empty(0))), strict=True
        ):
            at, (other, added, squares) = self.numeric.index(c), self.spikes.shares(c, chances)
            variance = variance_of(found, at)
            mean = other * found["mu"][:, at] + added
            variance = np.maximum(
                other * (variance + found["mu"][:, at] ** 2) + squares - mean**2, 0
            )
            found["mu"][:, at] = mean
            if "cov" in found:
                found["cov"][:, at] *= other[:, None]
                found["cov"][:, :, at] *= other[:, None]
                found["cov"][:, at, at] = variance
            else:
                found["sigma"][:, at] = np.sqrt(variance)
        return found

    def atom_logp(self, values: Values, atoms: Values) -> Tensor:
        return sum(part.atom_logp(values, atoms) for _, part in self._parts)

    def row_logp(self, values: Values, rows: Tensor, atoms: Values) -> Tensor:
        return self.any_row_logp(values, rows, atoms)

    def draw_wide(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        """Return a row for each atom, with the hidden labels of its spikes."""
        return self.assemble([part.draw_rows(values, atoms, rng) for _, part in self._parts])

    def draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        return self.spikes.gather(self.draw_wide(values, atoms, rng), with_codes=True)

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
        wide = self.spikes.spread(rows)
        return np.column_stack([x.engine_rows(None, values, wide[:, at]) for at, x in self._parts])

    def engine_column(self, c: int) -> int:
        """Return where the engine's rows hold a wide column's variate, or its code."""
        return [*self.numeric, *self.labelled].index(c)

    @property
    def first_level_column(self) -> int:
        """Where the engine's rows go on to the levels of their labels, or else end."""
        return len(self.wide.kept)

    def refit_factors(self, values: Values, rows: Array, labels: Array) -> Array | None:
        wide, k = self.spikes.spread(rows), int(labels.max()) + 1
        factors = np.zeros((k + 1, len(rows)))
        for c, column in enumerate(self.wide.kept):
            if column.levels:  # an ordinal column's cuts give every cluster its frequencies
                alpha = values["alpha"][self.labelled.index(c)] if c in self.labelled else np.inf
                factors += _without_own_label(wide[:, c], len(column.levels), labels, alpha)
        return factors if any(column.levels for column in self.wide.kept) else None

    def bounds(self, rows: Array) -> tuple[Array, Array, float] | None:
        return self.normals.bounds(self.spikes.spread(rows)[:, self.numeric])

    def wide_laws(self, atoms: Values) -> Laws:
        """Of a row with the hidden labels of its spikes."""
        return Independent([(at, part.laws(atoms)) for at, part in self._parts])

    def wide_base_laws(self, values: Values) -> Laws:
        """The same in a new cluster."""
        return Independent([(at, part.base_laws(values)) for at, part in self._parts])

    def _with_spikes(self, wide: Laws) -> Laws:
        return SpikedLaws(self.spikes, wide) if self.spikes.at else wide

    def laws(self, atoms: Values) -> Laws:
        return self._with_spikes(self.wide_laws(atoms))

    def base_laws(self, values: Values) -> Laws:
        return self._with_spikes(self.wide_base_laws(values))


def _notes_of_followers(schema: Schema) -> list[str]:
    entries = [entry for entry in entries_of(schema) if entry.kind != "ignore"]
    dummies = [x.followers for x in schema.recodings if x.source is None]
    lines = [f"{entries[own[0]].follows}: these are read as one category." for own in dummies]
    for c in sorted(schema.followers.difference(*dummies)):
        verb = "=" if c in {x.follower for x in schema.relations} else "is fixed by"
        lines.append(
            f"{schema.kept[c].name} {verb} {entries[c].follows}: so it plays no part in the "
            "clustering, and imputations keep to that."
        )
    return lines


def variance_of(atoms: Values, at: int) -> Array:
    """Return each atom's variance in one column of the normal block."""
    return np.asarray(atoms["cov"][:, at, at] if "cov" in atoms else atoms["sigma"][:, at] ** 2)


def _without_own_label(codes: Array, levels: int, labels: Array, alpha: float) -> Array:
    """The log ratio of each row's predictive chance without it in the frequencies, and with it."""
    seen = np.flatnonzero(codes >= 0)
    own, k = codes[seen].astype(int), int(labels.max()) + 1
    table = np.bincount(
        labels[seen].astype(int) * levels + own, minlength=(k + 1) * levels
    ).reshape(k + 1, -1)
    others = (table[:, own] - (np.arange(k + 1)[:, None] == labels[seen])) / alpha
    counts, total = table.sum(axis=0)[own] + PSEUDO_COUNT, len(own) + PSEUDO_COUNT * levels
    ratios = np.zeros((k + 1, len(codes)))
    ratios[:, seen] = np.log((others + (counts - 1) / (total - 1)) / (others + counts / total))
    return ratios
