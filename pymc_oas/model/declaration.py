"""What a model remembers of a mixture, and how to find it again.

The record hangs on the variables' operations, so it survives copying and pickling the model.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import walk

from pymc_oas.graph.ops import Declared
from pymc_oas.graph.values import evaluate
from pymc_oas.kernels.base import Kernel
from pymc_oas.model.given import Given
from pymc_oas.priors.base import Prior


@dataclass(eq=False)
class Declaration:
    """One call of `Mixture`."""

    name: str
    prior: Prior
    kernel: Kernel
    roles: list[str] = field(default_factory=list)  # the suffixes of the variables it added
    records: dict[str, Any] = field(
        default_factory=dict
    )  # for the trace's constant data, by suffix

    def __getitem__(self, role: str) -> str:
        return f"{self.name}_{role}"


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
        self.declaration, self.model = declaration, model
        self.name, self.prior, self.kernel = declaration.name, declaration.prior, declaration.kernel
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
        atoms = self._inputs(next(iter(self.kernel._atom_dims)))
        self.n, self.slots = weights.n, weights.slots
        self.prior_inputs = weights.hyper
        self.kernel_inputs = atoms.hyper
        if not self.latent:
            self._check_observed(self._inputs("allocation").data)

    def _check_observed(self, declared: Any) -> None:
        """`pm.observe` replaces the rows, but not the sizes and defaults that came from them."""
        if declared is self.rows:
            return
        rows, n = evaluate(self.rows), int(evaluate(self.n))
        if declared is not None and np.array_equal(rows, evaluate(declared), equal_nan=True):
            return
        if len(rows) != n:
            cause = f"has {len(rows)} rows, but the mixture was declared with {n}"
        elif self.kernel._follows_data:
            cause = "is not what the kernel's default hyperparameters were scaled to"
        elif not np.array_equal(self.kernel._decode(self.kernel._check_rows(rows)), rows):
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

    def value_vars(self, *roles: str) -> list[Any]:
        """The value variables of those of these roles that exist."""
        names = (self.names[role] for role in roles if role in self.names)
        return [self.model.rvs_to_values[self.model[name]] for name in names]

    def check_is_self_contained(self) -> None:
        """Refuse a model with a term that the moves would not know of."""
        model, random = self.model, set(self.model.basic_RVs)
        internal = {model[name] for name in self.names.values()}

        def expand(variable: Any) -> Any:
            return None if variable.owner is None or variable in random else variable.owner.inputs

        for term in (*model.basic_RVs, *model.potentials):
            if declaration_of(term) is not self.declaration and term.owner is not None:
                for used in internal.intersection(walk(term.owner.inputs, expand)):
                    raise ValueError(
                        f"{term.name!r} depends on {used.name!r}, which the mixture's sampler "
                        f"would ignore. Build on the latent mixture {self.name!r} itself, or move "
                        "the term into the likelihood of a CustomKernel."
                    )
