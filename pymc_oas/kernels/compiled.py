"""What the conjugate kernels share: gaps, exact margins, and a record to rebuild them from."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from pymc_oas._types import Array, Tensor, Values
from pymc_oas.engine import interfaces
from pymc_oas.engine.numerics.slicing import LogNormal
from pymc_oas.engine.ties import Ties
from pymc_oas.graph.ops import call
from pymc_oas.inputs.hyperpriors import LogNormalAbove
from pymc_oas.kernels.base import BoundKernel, Native
from pymc_oas.kernels.engine_rows import EngineRows
from pymc_oas.kernels.laws import Cells, Laws
from pymc_oas.kernels.units.pooled import Pooled, log_marginals
from pymc_oas.tables.schema import Schema
from pymc_oas.tables.units import Units

_FAMILIES: dict[str, type["Compiled"]] = {}


@dataclass(frozen=True, eq=False)
class CompiledKernel(BoundKernel[Native]):
    """A trace records a subclass's `tag` and its own fields, so neither may change later.

    Results need no more than those, the schema and the hyperparameters' values.
    """

    tag: ClassVar[str]
    is_conjugate = True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "tag" in vars(cls):
            _FAMILIES[cls.tag] = cls

    @property
    def title(self) -> str:
        return self.tag

    def record(self) -> dict[str, object]:
        """For JSON."""
        own = {x.name: getattr(self, x.name) for x in fields(self)[2:]}
        return {"kernel": self.tag, **own, **self.schema.record()}

    @classmethod
    def from_record(cls, record: dict[str, Any], schema: Schema) -> "Compiled":
        """A kernel that gives results, but learns nothing."""
        family = _FAMILIES[record["kernel"]]
        return family(
            schema, **{x.name: record[x.name] for x in fields(family) if x.name in record}
        )

    def _hand_hyperpriors(self, native: Native, **targets: LogNormal) -> None:
        """Tell the compiled form the log-normal priors of those of these that are learned."""
        for name, target in targets.items():
            if isinstance(law := self.learned.get(name), LogNormalAbove):
                target.set(**law.fields())
        native.learns = bool(self.learned)

    @property
    def has_intervals(self) -> bool:
        """Whether a cell may stand for more than its value, which `row_logp` does not know."""
        return False

    def any_row_logp(self, values: Values, rows: Tensor, atoms: Values) -> Tensor:
        """`row_logp`, with gaps and intervals."""
        # No gradient is needed: the atoms never move by one, and nothing else here is random.
        inputs = {("atom", name): part for name, part in atoms.items()} | {("rows", ""): rows}
        inputs |= {("shared", key): values[key] for key in self.shared_keys}
        inputs |= {("covariate", key): values[key] for key in self.likelihood_keys}
        return call(self._logp_by_laws, inputs, pt.dvector)

    def _logp_by_laws(self, inputs: Mapping[tuple[str, str], Array]) -> Array:
        atoms, shared, covariates = (
            {k: v for (kind, k), v in inputs.items() if kind == wanted}
            for wanted in ("atom", "shared", "covariate")
        )
        rows = inputs["rows", ""]
        flat = self.join(atoms)
        points = Cells(rows.reshape(len(rows), -1), covariates, True)
        result = np.empty(len(rows))
        _, first, labels = np.unique(flat, axis=0, return_index=True, return_inverse=True)
        for j, i in enumerate(first):
            laws = self.laws(
                {**self.split(flat[i : i + 1]), **{k: x[None] for k, x in shared.items()}}
            )
            result[labels == j] = laws.log_density(points[labels == j])[0]
        return result

    def bounds(self, rows: Array) -> tuple[Array, Array, float] | None:
        """Bounds on the first of `engine_rows`, if they are not exact, and the log Jacobian."""
        return None

    def engine_cells_of(self, native: interfaces.Kernel, values: Values, rows: Array) -> EngineRows:
        """Return `engine_rows` with their `bounds`."""
        return EngineRows.of(self.engine_rows(native, values, rows), self.bounds(rows))  # type: ignore[arg-type]

    def ties(self, values: Values, rows: Array, is_gap: Array) -> tuple[Ties, Array] | None:
        """Return the conditions that gaps must meet, if any, and engine rows that meet them.

        `is_gap` is of `engine_rows`.
        """
        return None

    def particles_for(self, c: int, rows: Array) -> int:
        """Return how many values stand for one column's law given each of these rows, at most."""
        return 1

    def refit_factors(self, values: Values, rows: Array, labels: Array) -> Array | None:
        """Where the base follows the data closely: how each row's density would change without it.

        Logarithms, cluster by row, with a last one for a new cluster.
        """
        return None

    @abstractmethod
    def laws(self, atoms: Values) -> Laws:
        """The law of a row under each atom."""

    @abstractmethod
    def base_laws(self, values: Values) -> Laws:
        """That of a row in a new cluster. Each hyperparameter has a first axis, of one per law."""

    # Units of several rows. Unless the kernel `has_levels`, those are independent given the atom.

    @property
    def has_levels(self) -> bool:
        """Whether it was bound to units, and gives each of them latent numbers of its own."""
        return False

    def engine_units(
        self, native: interfaces.Kernel, values: Values, rows: Array, units: Units
    ) -> EngineRows:
        """Hand the compiled form the rows, and return the units as a chain has them."""
        assert isinstance(native, Pooled)
        return native.hold(self.engine_cells_of(native.inner, values, rows), units)

    def unit_log_density(self, atoms: Values, points: Cells, units: Units) -> Array:
        """Return that of all the recorded rows of each unit, as atom by unit."""
        return units.sums(self.laws(atoms).log_density(points).T).T

    def new_unit_log_density(self, values: Values, points: Cells, units: Units) -> Array:
        """Return the same in a new cluster. Each hyperparameter has a first axis, of one per law.

        A row with gaps is taken as if it had a new cluster to itself.
        """
        is_complete: Array = np.isnan(points.values).sum(axis=1) == 0
        is_joint = is_complete & (units.sums(is_complete) > 1)[units.codes]
        alone = self.base_laws(values).log_density(points)
        total = units.sums(np.where(is_joint, 0.0, alone).T).T
        if not is_joint.any():
            return total
        which, codes = np.unique(units.codes[is_joint], return_inverse=True)
        joint = points[is_joint]
        native = Pooled(self.build())
        for law, of_law in enumerate(total):
            own = {key: x[law] for key, x in values.items()} | dict(joint.covariates)
            self.configure(native.inner, own)  # type: ignore[arg-type]
            if law == 0:
                self.engine_units(native, own, joint.values, Units.of_codes(codes))
            of_law[which] += log_marginals(native)
        return total

    def unit_atoms(
        self, atoms: Values, points: Cells, units: Units, rng: np.random.Generator
    ) -> Values:
        """Draw the parts of an atom for each unit, under which its rows are independent.

        `atoms` has each unit's cluster's. Any part that is not returned is the cluster's own.
        """
        return {}

    def _check_by_column(self, values: Values, *names: str) -> None:
        for name in names:
            if np.shape(values.get(name, 1)) not in ((), self.schema.row_shape):
                raise ValueError(
                    f"`{name}` must be a scalar, or have one value for each of the "
                    f"{len(self.schema.kept)} column(s)."
                )


Compiled = CompiledKernel[Any]
