"""What a model remembers of a mixture, and how to find it again.

The record hangs on the variables' operations, so it survives copying and pickling the model.
"""

import functools
from collections.abc import Hashable
from dataclasses import dataclass, field, replace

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

ROWS = "observed rows"  # their key in `Declaration.data_columns`, where no input can have it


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
        """Return the name of the variable or the record with this role, such as "y_weights"."""
        return f"{self.name}_{role}"

    @functools.cached_property
    def gaps(self) -> int:
        """How many cells are missing."""
        return 0 if self.rows is None else int(np.isnan(self.rows).sum())

    @property
    def dtype(self) -> str:
        """The dtype of the model's variable for the rows."""
        return "int64" if self.kernel.is_discrete and not self.gaps else "float64"

    @property
    def is_incomplete(self) -> bool:
        """Whether the rows may have gaps or intervals."""
        if not isinstance(self.kernel, CompiledKernel):
            return False
        return bool(self.gaps or self.kernel.has_intervals)

    def count_members(self, n: int) -> int:
        """Return how many members the prior shares among clusters: n rows, or else their units."""
        return n if self.units is None else len(self.units)

    def by_member(self, allocation: Tensor) -> Tensor:
        """Return the cluster of each member, which is a row or a unit, from that of each row."""
        return allocation if self.units is None else allocation[self.units.first_rows]

    def by_row(self, labels: Array) -> Array:
        """Return a value for each row, from one for each member. It undoes `by_member`."""
        return labels if self.units is None else labels[self.units.codes]

    def has_rows(self, rows: Array) -> bool:
        """Return whether these are the rows that the mixture was declared with."""
        if self.rows is None:
            return False
        return np.array_equal(rows.reshape(len(rows), -1), self.rows, equal_nan=True)

    def check_rows(self, rows: Array) -> Array:
        """Return the rows as a matrix, checked in case `pm.set_data` has changed them."""
        if self.rows is not None and self.has_rows(rows):
            return self.rows
        if self.units is not None and len(rows) != len(self.units.codes):
            raise ValueError(
                f"`observed` now has {len(rows):,} rows, but `units` has "
                f"{len(self.units.codes):,}. Call oas.Mixture with the new data in a new model."
            )
        frame = read_frame("observed", rows)
        if not self.is_incomplete:
            frame = frame.refuse_gaps(NO_GAPS_IN_DATA)
        rows = self.kernel.check_rows("observed", frame.matrix())
        if self.frame is not None and self.frame.source is not None:
            changed = replace(frame, source=self.frame.source, units=self.units)
            self.declared.check_changed(self.kernel.schema, changed)
        return rows

    def notes(self) -> list[str]:
        """Return the lines to log when sampling starts."""
        notes = []
        if self.units is not None:
            fewest, most = self.units.sizes.min(), self.units.sizes.max()
            each = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
            notes.append(f"{len(self.units):,} units, of {each} rows each.")
        notes += self.kernel.notes()
        if self.rows is not None and self.gaps:
            notes.append(
                f"{self.gaps:,} of {self.rows.size:,} cells are missing, and are integrated out."
            )
        return notes


def declaration_of(variable: object) -> Declaration | None:
    """Return the mixture that a random variable belongs to, if any."""
    node = getattr(variable, "owner", None)
    op = getattr(node, "op", None)
    return op.owner if isinstance(op, Declared) else None


def is_internal(variable: Tensor) -> bool:
    """Return whether only this package's steps can sample a variable."""
    declaration = declaration_of(variable)
    return declaration is not None and variable.name != declaration.name


def declarations_in(model: pm.Model) -> list[Declaration]:
    """Return every mixture of a model, once each."""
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
            self._check_intact(name)
        self.variable = model[self.name]
        self.latent = self.variable not in model.observed_RVs
        self.rows = self.variable if self.latent else model.rvs_to_values[self.variable]
        of_weights = self._inputs("weights")
        self.n = of_weights.n
        self.slots = of_weights.slots
        self.prior_inputs = of_weights.hyper
        first_atom = next(iter(self.kernel.atom_dims))
        self.kernel_inputs = self._inputs(first_atom).hyper
        if not self.latent:
            self._check_observed(self._inputs("allocation").data)

    def _check_intact(self, name: str) -> None:
        """Refuse a variable of the mixture that has been fixed, removed or transformed."""
        model = self.model
        variable = model.named_vars.get(name)
        is_part = name != self.name  # the rows alone may be observed or transformed
        is_observed_part = is_part and variable in model.observed_RVs
        if declaration_of(variable) is not self.declaration or is_observed_part:
            raise ValueError(
                f"The mixture's variable {name!r} has been fixed or removed. A mixture can "
                "only be sampled whole: apply pm.do and pm.observe to its hyperparameters, "
                "and do not prune the model."
            )
        if is_part and model.rvs_to_transforms.get(variable) is not None:
            raise ValueError(
                f"The mixture's variable {name!r} has been given a transform, which its "
                "sampler cannot use. Leave it out of `change_value_transforms`."
            )

    def _check_observed(self, declared: Tensor | None) -> None:
        """Refuse rows from `pm.observe` that do not suit the mixture as it was `declared`.

        `pm.observe` replaces the rows, but not the sizes and defaults that came from them.
        """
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
        """Return the inputs that one of the mixture's variables has in this model."""
        node = self.model[self.names[role]].owner
        return node.op.named(node.inputs)

    def value_vars(self, *roles: str) -> list[Tensor]:
        """Return the value variable of each of these roles that the mixture has."""
        names = (self.names[role] for role in roles if role in self.names)
        return [self.model.rvs_to_values[self.model[name]] for name in names]

    def labels_of(self, dim: str) -> Array:
        """Return the labels along one of the model's dims, or positions if it has none."""
        labels = self.model.coords[dim]
        if labels is None:
            return np.arange(evaluate(self.model.dim_lengths[dim]))
        return storable(labels)

    @property
    def random_inputs(self) -> dict[str, Tensor]:
        """The kernel's inputs that another step moves."""
        free = set(self.model.free_RVs)
        moved = {}
        for key, tensor in self.kernel_inputs.items():
            if key not in self.kernel.learned and free.intersection(random_inputs([tensor])):
                moved[key] = tensor
        return moved

    def evaluator(
        self, tensors: Values, recorded: Values, *drawn: Tensor
    ) -> tuple[Evaluator, Values]:
        """Return a function that computes some tensors, and the values of the data that it takes.

        Its other inputs are among the variables in `drawn`, whose values the caller supplies.

        A value that a trace has `recorded` wins, since `pm.set_data` may have changed the model's.
        """
        model = self.model
        known = [*model.data_vars, *model.observed_RVs]
        evaluator = Evaluator(tensors, [*known, *drawn])
        data = {}
        for name in evaluator.input_names:
            variable = model[name]
            if variable in known:
                in_model = evaluate(model.rvs_to_values.get(variable, variable))
                value = recorded.get(name, in_model)
                # A trace may have given a scalar an axis.
                data[name] = value if variable.ndim else np.reshape(value, ())
        return evaluator, data

    def fixed_inputs(self, recorded: Values) -> Values:
        """Return the values of the kernel's inputs that are the same in every draw."""
        varying = self.kernel.learned.keys() | self.random_inputs.keys()
        fixed = {key: tensor for key, tensor in self.kernel_inputs.items() if key not in varying}
        evaluator, data = self.evaluator(fixed, recorded)
        return evaluator(data)

    def check_is_self_contained(self) -> None:
        """Refuse a model with a term that the moves would not know of."""
        model = self.model
        random = set(model.basic_RVs)
        internal = {model[name] for name in self.names.values()}

        def expand(variable: Tensor) -> list[Tensor] | None:
            return None if variable.owner is None or variable in random else variable.owner.inputs

        for term in (*model.basic_RVs, *model.potentials):
            if declaration_of(term) is self.declaration or term.owner is None:
                continue
            used = internal.intersection(walk(term.owner.inputs, expand))
            if used:
                raise ValueError(
                    f"{term.name!r} depends on {next(iter(used)).name!r}, which the mixture's "
                    f"sampler would ignore. Build on the latent mixture {self.name!r} itself, or "
                    "move the term into the likelihood of a CustomKernel."
                )
