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
from pymc_oas.kernels.engine_rows import CellBounds, EngineRows
from pymc_oas.kernels.laws import Cells, Laws
from pymc_oas.kernels.units.pooled import Pooled, log_marginals
from pymc_oas.tables.schema import Schema
from pymc_oas.tables.units import Units

_FAMILIES: dict[str, type["Compiled"]] = {}  # by their tags


def _of_kind(inputs: Mapping[tuple[str, str], Array], wanted: str) -> dict[str, Array]:
    """Return the inputs of one kind by name, from those that are keyed by kind and name."""
    return {name: value for (kind, name), value in inputs.items() if kind == wanted}


@dataclass(frozen=True, eq=False)
class CompiledKernel(BoundKernel[Native]):
    """A conjugate kernel, which can be rebuilt from a trace.

    A trace records a subclass's `tag` and its own fields, so neither may change later. Results need
    no more than those, the schema and the hyperparameters' values.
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
        """Return the tag, the subclass's own fields and the schema, for the trace's JSON."""
        inherited = len(fields(BoundKernel))
        own = {field.name: getattr(self, field.name) for field in fields(self)[inherited:]}
        return {"kernel": self.tag, **own, **self.schema.record()}

    @classmethod
    def from_record(cls, record: dict[str, Any], schema: Schema) -> "Compiled":
        """Return the kernel that a record describes. It gives results, but learns nothing."""
        family = _FAMILIES[record["kernel"]]
        own = {field.name: record[field.name] for field in fields(family) if field.name in record}
        return family(schema, **own)

    def _hand_hyperpriors(self, native: Native, **targets: LogNormal) -> None:
        """Copy the log-normal prior of each named hyperparameter that is learned to its target."""
        for name, target in targets.items():
            law = self.learned.get(name)
            if isinstance(law, LogNormalAbove):
                target.set(**law.fields())
        native.learns = bool(self.learned)

    @property
    def has_intervals(self) -> bool:
        """Whether a cell may stand for more than its value, which `row_logp` does not know."""
        return False

    def any_row_logp(self, values: Values, rows: Tensor, atoms: Values) -> Tensor:
        """Return the log density of each row under its atom. Rows may have gaps and intervals."""
        # No gradient is needed: the atoms never move by one, and nothing else here is random.
        inputs = {("atom", name): part for name, part in atoms.items()}
        inputs["rows", ""] = rows
        inputs |= {("shared", key): values[key] for key in self.shared_keys}
        inputs |= {("covariate", key): values[key] for key in self.likelihood_keys}
        return call(self._logp_by_laws, inputs, pt.dvector)

    def _logp_by_laws(self, inputs: Mapping[tuple[str, str], Array]) -> Array:
        """Return the value of `any_row_logp`. Rows that have the same atom are weighed together."""
        rows = inputs["rows", ""]
        flat = self.join(_of_kind(inputs, "atom"))
        shared = {key: value[None] for key, value in _of_kind(inputs, "shared").items()}
        points = Cells(rows.reshape(len(rows), -1), _of_kind(inputs, "covariate"), recorded=True)

        result = np.empty(len(rows))
        _, first_rows, labels = np.unique(flat, axis=0, return_index=True, return_inverse=True)
        for label, i in enumerate(first_rows):
            atom = self.split(flat[i : i + 1])
            laws = self.laws({**atom, **shared})
            is_member = labels == label
            result[is_member] = laws.log_density(points[is_member])[0]
        return result

    def bounds(self, rows: Array) -> CellBounds | None:
        """Return lower and upper bounds on the first cells of `engine_rows`, and the log Jacobian.

        A kernel whose cells are exact returns None.
        """
        return None

    def engine_cells_of(self, native: interfaces.Kernel, values: Values, rows: Array) -> EngineRows:
        """Return `engine_rows` with their `bounds`."""
        numbers = self.engine_rows(native, values, rows)  # type: ignore[arg-type]
        return EngineRows.of(numbers, self.bounds(rows))

    def ties(self, values: Values, rows: Array, is_gap: Array) -> tuple[Ties, Array] | None:
        """Return the conditions that gaps must meet, if any, and engine rows that meet them.

        `is_gap` says which cells of `engine_rows` are gaps.
        """
        return None

    def particles_for(self, c: int, rows: Array) -> int:
        """Return how many values stand for one column's law given each of these rows, at most."""
        return 1

    def refit_factors(self, values: Values, rows: Array, labels: Array) -> Array | None:
        """Return the log of the factor by which each row's density changes if the base omits it.

        The result is cluster by row, with a last cluster that is new. It is None unless the base
        follows the data closely.
        """
        return None

    @abstractmethod
    def laws(self, atoms: Values) -> Laws:
        """Return the law of a row under each atom."""

    @abstractmethod
    def base_laws(self, values: Values) -> Laws:
        """Return laws of a row in a new cluster. The values' first axis has an entry per law."""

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
        """Return the joint log density of each unit's recorded rows, as atom by unit."""
        return units.sums(self.laws(atoms).log_density(points).T).T

    def new_unit_log_density(self, values: Values, points: Cells, units: Units) -> Array:
        """Return the joint log density of each unit's rows in a new cluster, as law by unit.

        Each hyperparameter has a first axis, with an entry for each law. A row with gaps is taken
        as if it had a new cluster to itself.
        """
        is_complete: Array = np.isnan(points.values).sum(axis=1) == 0
        has_several_complete = units.sums(is_complete) > 1
        is_joint = is_complete & has_several_complete[units.codes]
        alone = self.base_laws(values).log_density(points)
        total = units.sums(np.where(is_joint, 0.0, alone).T).T
        if not is_joint.any():
            return total

        # The other rows of a unit share their unknown atom, so they need the marginal likelihood.
        joint_units, codes = np.unique(units.codes[is_joint], return_inverse=True)
        joint = points[is_joint]
        native = Pooled(self.build())
        for law in range(len(total)):
            own = {key: value[law] for key, value in values.items()} | dict(joint.covariates)
            self.configure(native.inner, own)  # type: ignore[arg-type]
            if law == 0:  # the rows are handed over once, and serve every law
                self.engine_units(native, own, joint.values, Units.of_codes(codes))
            total[law, joint_units] += log_marginals(native)
        return total

    def unit_atoms(
        self, atoms: Values, points: Cells, units: Units, rng: np.random.Generator
    ) -> Values:
        """Draw the parts of an atom for each unit, under which its rows are independent.

        `atoms` has each unit's cluster's. Any part that is not returned is the cluster's own.
        """
        return {}

    def _check_by_column(self, values: Values, *names: str) -> None:
        """Refuse any of these hyperparameters that is neither a scalar nor one value per column."""
        for name in names:
            if np.shape(values.get(name, 1)) not in ((), self.schema.row_shape):
                raise ValueError(
                    f"`{name}` must be a scalar, or have one value for each of the "
                    f"{len(self.schema.kept)} column(s)."
                )


Compiled = CompiledKernel[Any]
