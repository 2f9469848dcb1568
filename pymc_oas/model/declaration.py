"""What a model remembers of a mixture, and how to find it again.

The record hangs on the variables' operations, so it survives copying and pickling the model.
"""

import functools
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import walk

from pymc_oas._types import Array, Tensor, Values
from pymc_oas.graph.ops import Declared
from pymc_oas.graph.values import Evaluator, evaluate, random_inputs
from pymc_oas.kernels.base import Bound, Kernel
from pymc_oas.kernels.compiled import CompiledKernel
from pymc_oas.model.given import Given
from pymc_oas.priors.base import Prior
from pymc_oas.tables.frames import NO_GAPS_IN_DATA, Frame, read_frame
from pymc_oas.tables.labels import storable
from pymc_oas.tables.units import Units

ROWS = "observed rows"


@dataclass(eq=False)
class Declaration:
    """One call of `Mixture`."""

    name: str
    prior: Prior
    declared: Kernel
    kernel: Bound
    inputs: Values  # of the kernel: covariates, and the hyperparameters that are not learned
    follows_data: bool  # whether any of those came from the observed rows
    frame: Frame | None
    rows: Array | None
    units: Units | None = None
    roles: list[str] = field(default_factory=list)  # the suffixes of the variables it added
    sources: dict[str, str] = field(default_factory=dict)  # the variable behind each random input
    texts: dict[str, str] = field(default_factory=dict)  # the records that nothing can change
    # The columns of each `pm.Data` that had names: by the kernel's key, and by ROWS for the rows.
    data_columns: dict[str, list[Hashable]] = field(default_factory=dict)

    def __getitem__(self, role: str) -> str:
        return f"{self.name}_{role}"

    @functools.cached_property
    def gaps(self) -> int:
        """How many cells are missing."""
        return 0 if self.rows is None else int(np.isnan(self.rows).sum())

    @property
    def dtype(self) -> str:
        """Of the model's variable."""
        return "int64" if self.kernel.is_discrete and not self.gaps else "float64"

    @property
    def is_incomplete(self) -> bool:
        """Whether the rows may have gaps or intervals."""
        return isinstance(self.kernel, CompiledKernel) and bool(
            self.gaps or self.kernel.has_intervals
        )

    def count_members(self, n: int) -> int:
        """Return how many things the prior shares out: n rows, or else their units."""
        return n if self.units is None else len(self.units)

    def by_member(self, allocation: Tensor) -> Tensor:
        """Return the cluster of each of those, from that of each row."""
        return allocation if self.units is None else allocation[self.units.first_rows]

    def by_row(self, labels: Array) -> Array:
        """The inverse of `by_member`."""
        return labels if self.units is None else labels[self.units.codes]

    def has_rows(self, rows: Array) -> bool:
        """Whether these are the ones that it was declared with."""
        return self.rows is not None and np.array_equal(
            rows.reshape(len(rows), -1), self.rows, equal_nan=True
        )

    def check_rows(self, rows: Array) -> Array:
        """The variable's value as a matrix, checked in case `pm.set_data` has changed it."""
        if self.rows is not None and self.has_rows(rows):
            return self.rows
        if self.units is not None and len(rows) != len(self.units.codes):
            raise ValueError(
                f"`observed` now has {len(rows):,} rows, but `units` has "
                f"{len(self.units.codes):,}. Call oas.Mixture with the new data in a new model."
            )
        frame = read_frame("observed", rows)
        frame = frame if self.is_incomplete else frame.refuse_gaps(NO_GAPS_IN_DATA)
        rows = self.kernel.check_rows("observed", frame.matrix())
        if self.frame is not None and self.frame.source is not None:
            self.declared.check_changed(
                self.kernel.schema, replace(frame, source=self.frame.source, units=self.units)
            )
        return rows

    def notes(self) -> list[str]:
        """What to log when sampling starts."""
        size = 0 if self.rows is None else self.rows.size
        missing = f"{self.gaps:,} of {size:,} cells are missing, and are integrated out."
        notes = self.kernel.notes()
        if (units := self.units) is not None:
            fewest = units.sizes.min()
            most = units.sizes.max()
            each = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
            notes.insert(0, f"{len(units):,} units, of {each} rows each.")
        return [*notes, missing] if self.gaps else notes


def declaration_of(variable: Any) -> Declaration | None:
    """The mixture that a random variable belongs to."""
    op = getattr(getattr(variable, "owner", None), "op", None)
    return op.owner if isinstance(op, Declared) else None


def is_internal(variable: Any) -> bool:
    """Whether only this package's steps can sample a variable."""
    declaration = declaration_of(variable)
    return declaration is not None and variable.name != declaration.name


def declarations_in(model: pm.Model) -> list[Declaration]:
    """Every mixture of a model."""
    found = (declaration_of(rv) for rv in model.basic_RVs)
    return list(dict.fromkeys(declaration for declaration in found if declaration is not None))


class Site:
    """A mixture as it stands in one model, which may be a modified copy of the first."""

    def __init__(self, declaration: Declaration, model: pm.Model) -> None:
        model = model.root  # a nested model does not list the variables that it takes from there
        self.declaration = declaration
        self.model = model
        self.name = declaration.name
        self.prior = declaration.prior
        self.kernel = declaration.kernel
        self.names = {role: declaration[role] for role in declaration.roles}
        for name in (*self.names.values(), self.name):
            variable = model.named_vars.get(name)
            observed = name != self.name and variable in model.observed_RVs
            if declaration_of(variable) is not declaration or observed:
                raise ValueError(
                    f"The mixture's variable {name!r} has been fixed or removed. A mixture can "
                    "only be sampled whole: apply pm.do and pm.observe to its hyperparameters, "
                    "and do not prune the model."
                )
            if name != self.name and model.rvs_to_transforms.get(variable) is not None:
                raise ValueError(
                    f"The mixture's variable {name!r} has been given a transform, which its "
                    "sampler cannot use. Leave it out of `change_value_transforms`."
                )
        self.variable = model[self.name]
        self.latent = self.variable not in model.observed_RVs
        self.rows = self.variable if self.latent else model.rvs_to_values[self.variable]
        weights = self._inputs("weights")
        atoms = self._inputs(next(iter(self.kernel.atom_dims)))
        self.n = weights.n
        self.slots = weights.slots
        self.prior_inputs = weights.hyper
        self.kernel_inputs = atoms.hyper
        if not self.latent:
            self._check_observed(self._inputs("allocation").data)

    def _check_observed(self, declared: Tensor | None) -> None:
        """`pm.observe` replaces the rows, but not the sizes and defaults that came from them."""
        if declared is self.rows:
            return
        rows = evaluate(self.rows)
        n = int(evaluate(self.n))
        if declared is not None and np.array_equal(rows, evaluate(declared), equal_nan=True):
            return
        if len(rows) != n:
            cause = f"has {len(rows)} rows, but the mixture was declared with {n}"
        elif self.declaration.follows_data:
            cause = "is not what the kernel's default hyperparameters were scaled to"
        elif not np.array_equal(self.kernel.schema.decode(self.declaration.check_rows(rows)), rows):
            cause = "would be read as positions in the list of categories"
        else:
            return
        raise ValueError(
            f"What pm.observe gave {self.name!r} {cause}. Call oas.Mixture with the new data in "
            "a new model, or declare it with `observed=pm.Data(...)` and call pm.set_data."
        )

    def _inputs(self, role: str) -> Given:
        node = self.model[self.names[role]].owner
        return node.op.named(node.inputs)

    def value_vars(self, *roles: str) -> list[Tensor]:
        """The value variables of those of these roles that exist."""
        names = (self.names[role] for role in roles if role in self.names)
        return [self.model.rvs_to_values[self.model[name]] for name in names]

    def labels_of(self, dim: str) -> Array:
        """Along one of the model's dims."""
        if (labels := self.model.coords[dim]) is None:
            return np.arange(evaluate(self.model.dim_lengths[dim]))
        return storable(labels)

    @property
    def random_inputs(self) -> dict[str, Tensor]:
        """The kernel's inputs that another step moves."""
        free = set(self.model.free_RVs)
        learned = self.kernel.learned
        inputs = self.kernel_inputs.items()
        return {
            k: x for k, x in inputs if k not in learned and free.intersection(random_inputs([x]))
        }

    def evaluator(
        self, tensors: Values, recorded: Values, *drawn: Tensor
    ) -> tuple[Evaluator, Values]:
        """A function for some tensors, and those of its inputs that are data.

        A value that a trace has `recorded` wins, since `pm.set_data` may have changed the model's.
        """
        model = self.model
        known = [*model.data_vars, *model.observed_RVs]
        evaluator = Evaluator(tensors, [*known, *drawn])
        data = {}
        for name in evaluator.input_names:
            if (variable := model[name]) in known:
                now = evaluate(model.rvs_to_values.get(variable, variable))
                data[name] = (
                    recorded.get(name, now)
                    if variable.ndim
                    else np.reshape(recorded.get(name, now), ())
                )
        return evaluator, data

    def fixed_inputs(self, recorded: Values) -> Values:
        """The values of the kernel's inputs that are the same in every draw."""
        others = self.kernel.learned.keys() | self.random_inputs.keys()
        evaluator, data = self.evaluator(
            {k: x for k, x in self.kernel_inputs.items() if k not in others}, recorded
        )
        return evaluator(data)

    def check_is_self_contained(self) -> None:
        """Refuse a model with a term that the moves would not know of."""
        model = self.model
        random = set(self.model.basic_RVs)
        internal = {model[name] for name in self.names.values()}

        def expand(variable: Tensor) -> list[Tensor] | None:
            return None if variable.owner is None or variable in random else variable.owner.inputs

        for term in (*model.basic_RVs, *model.potentials):
            if declaration_of(term) is not self.declaration and term.owner is not None:
                for used in internal.intersection(walk(term.owner.inputs, expand)):
                    raise ValueError(
                        f"{term.name!r} depends on {used.name!r}, which the mixture's sampler "
                        f"would ignore. Build on the latent mixture {self.name!r} itself, or move "
                        "the term into the likelihood of a CustomKernel."
                    )
