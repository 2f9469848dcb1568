"""The labels' hyperparameters, as the trace shows them and as the core has them.

`alpha`, `effects` and `effect_scale` have entries for every column of labels that is no mere copy.
Those that the core does not sample are computed:

- A dummy has its category's `alpha` and scale, and effects that add up to its category's.
- A label that another fixes has that one's `alpha`, and no effects.
- A rating that is read in order has `lam0`, which is to a mean what `alpha` is to the chances. It
  has no effects, since the covariance carries those.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pymc_oas._types import Array, Numeric, Tensor, Values
from pymc_oas.inputs.hyperpriors import Hyperprior
from pymc_oas.kernels.table.followers.shown import Shown

OF_LABELS = ("alpha", "effect_scale", "effects")


@dataclass(frozen=True, eq=False)
class LabelHyperparameters:
    """The maps between the labels' hyperparameters in the trace and those of the core.

    Every map is linear, and suits arrays and tensors with any first axes.
    """

    shown: Shown
    core_frequencies: Array

    @functools.cached_property
    def listed(self) -> list[int]:
        """The whole's labelled columns that have entries."""
        return [c for c in self.shown.whole.labelled if not self.shown.free.is_copy(c)]

    @functools.cached_property
    def listed_levels(self) -> Array:
        """The places of their levels in the whole's `p`."""
        return np.concatenate([np.empty(0, int), *(self.shown.levels[c] for c in self.listed)])

    def _core_column(self, c: int) -> int:
        """Return the core's column whose hyperparameters stand for a listed one's."""
        free = self.shown.free
        if c in free.relation_of:
            return free.places.index(free.roots[c][0])
        return self.shown.in_core[c]

    @functools.cached_property
    def _is_of(self) -> Array:
        """Listed column by the core's labelled column: 1 where the second stands for the first."""
        own = np.array([self._core_column(c) for c in self.listed], int)
        return (own[:, None] == np.array(self.shown.core.labelled, int)).astype(float)

    @functools.cached_property
    def _acts_as(self) -> Array:
        """`_is_of`, with zeros for columns that have no effects.

        Only the core's own columns have any, and the dummies.
        """
        dummies = {c for columns, _ in self.shown.dummies for c in columns}
        followers = self.shown.free.schema.followers
        has_effects = [c in dummies or c not in followers for c in self.listed]
        return np.asarray(self._is_of * np.array(has_effects)[:, None])

    @functools.cached_property
    def _first_of(self) -> Array:
        """The core's labelled column by listed column: 1 for the first that acts as it."""
        if not self.listed:
            return self._acts_as.T  # which is empty, and has no `argmax`
        first = self._acts_as.argmax(axis=0)
        return np.asarray(np.eye(len(self.listed))[first])

    @functools.cached_property
    def _effect_maps(self) -> tuple[Array, Array]:
        """The matrix that gives the listed levels' effects from the core's, and the reverse one."""
        shown = self.shown
        to_core = shown.gather_chances.T.copy()
        to_trace = to_core.T.copy()
        for dummies, levels in shown.dummies:
            unset, is_set = np.transpose([shown.levels[c] for c in dummies])
            frequencies = self.core_frequencies[levels[: len(dummies)]]

            # A dummy's contrast is its level's effect, less that of none being set. Its two labels
            # share that contrast so that they average 0.
            contrasts = np.eye(len(dummies), len(levels))
            contrasts[:, len(dummies) :] = -1
            to_trace[np.ix_(is_set, levels)] = (1 - frequencies[:, None]) * contrasts
            to_trace[np.ix_(unset, levels)] = -frequencies[:, None] * contrasts

            # A level's effect is its dummy's contrast, less the mean of all contrasts.
            centred = np.eye(len(levels), len(dummies)) - frequencies
            to_core[np.ix_(levels, is_set)] = centred
            to_core[np.ix_(levels, unset)] = -centred
        return to_trace[self.listed_levels], to_core[:, self.listed_levels]

    def shape(self, name: str) -> tuple[int, ...]:
        """Return the shape that the trace has for one of the labels' hyperparameters."""
        if name == "alpha":
            return (len(self.listed),)
        numeric = len(self.shown.core.numeric)
        if name == "effects":
            return len(self.listed_levels), numeric
        return len(self.listed), numeric

    def show(self, name: str, values: Values) -> Numeric:
        """Return one of the labels' hyperparameters as the trace has it, from the core's values."""
        if name not in values:  # the core has no labels
            found = np.zeros(self.shape(name))
        elif name == "alpha":
            found = values[name] @ self._is_of.T
        elif name == "effects":
            to_trace, _ = self._effect_maps
            found = to_trace @ values[name]
        else:
            found = self._acts_as @ values[name]
        if name == "alpha" and self.takes_lam0:
            is_of_a_number = 1 - self._is_of.sum(axis=1)
            found = found + values["lam0"] * is_of_a_number
        return found

    @functools.cached_property
    def takes_lam0(self) -> bool:
        """Whether some entry of `alpha` is `lam0`, since a number stands for its column."""
        return not self._is_of.sum(axis=1).all()

    def of_core(self, values: Values) -> Values:
        """Return the values with the labels' own as the core has them."""
        found = {name: x for name, x in values.items() if name not in OF_LABELS}
        if not self.shown.core.labelled:
            return found
        if "alpha" in values:
            found["alpha"] = values["alpha"] @ self._first_of.T
        if "effect_scale" in values:
            found["effect_scale"] = self._first_of @ values["effect_scale"]
        if "effects" in values:
            _, to_core = self._effect_maps
            found["effects"] = to_core @ values["effects"]
        return found


@dataclass(frozen=True)
class ShownHyperprior(Hyperprior):
    """The prior of one of the labels' hyperparameters, in the trace's form.

    `law` is its prior in the core, or None if the core has no labels.
    """

    name: str
    law: Hyperprior | None
    view: LabelHyperparameters

    @property
    def needs(self) -> tuple[str, ...]:
        of_law = () if self.law is None else self.law.needs
        if self.name == "alpha" and self.view.takes_lam0:
            return (*of_law, "lam0")
        return of_law

    def draw(self, values: Values, rng: np.random.Generator) -> Array:
        core = self.view.of_core(values)
        own = {} if self.law is None else {self.name: self.law.draw(core, rng)}
        return self.view.show(self.name, {**core, **own})

    def start(self, values: Values) -> Tensor:
        core = self.view.of_core(values)
        own = {} if self.law is None else {self.name: self.law.start(core)}
        return self.view.show(self.name, {**core, **own})

    def logp(self, value: Tensor, values: Values) -> Tensor:
        if self.law is None:
            return 0 * value.sum()
        core = self.view.of_core({**values, self.name: value})
        return self.law.logp(core[self.name], core)


def core_laws(learned: Mapping[str, Hyperprior]) -> dict[str, Hyperprior]:
    """Return the priors of the core's own hyperparameters, from those of the trace's."""
    laws = {name: x.law if isinstance(x, ShownHyperprior) else x for name, x in learned.items()}
    return {name: law for name, law in laws.items() if law is not None}
