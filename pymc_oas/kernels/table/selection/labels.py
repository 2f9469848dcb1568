"""The block of categories of which some are idle."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from pymc_oas._types import Array, Tensor, Values
from pymc_oas.graph.ops import call
from pymc_oas.kernels.categorical.bound import Chances
from pymc_oas.kernels.categorical.native import Classes
from pymc_oas.kernels.hyperparameters import Hyperparameters
from pymc_oas.kernels.table.arrangement import level_slices
from pymc_oas.kernels.table.block import OwnRows, Then
from pymc_oas.kernels.table.labels import Labels
from pymc_oas.kernels.table.selection import fees, priors
from pymc_oas.kernels.table.selection.classes import SelectedClasses, follow_subset
from pymc_oas.kernels.table.selection.subsets import RELEVANT


@dataclass(frozen=True, eq=False)
class SelectedLabels(Labels):
    """Categories of which some are idle. In every atom, an idle one's chances are `idle_p`."""

    first_part: int = 0  # the place of the first category among the parts

    @property
    def coords(self) -> Mapping[str, Array]:
        # Where some labels follow from others, the trace's "level" has theirs too.
        return {**super().coords, "idle_level": super().coords["level"]}

    def settle(self, hyper: Hyperparameters, own_rows: OwnRows) -> None:
        super().settle(hyper, own_rows)
        frequencies = tuple(self.frequencies)
        sizes = tuple(self._sizes.tolist())
        law = priors.IdleChances(frequencies, sizes, dims=("idle_level",), shape=(sum(sizes),))
        hyper.learn("idle_p", law)
        of_selection = functools.partial(fees.of_labels, self.schema, self._shape)
        hyper.scale(Then(own_rows, of_selection), "label_fees")

    def _log_base(self, values: Values) -> Array:
        """Return each atom's log density, which is that of its relevant categories."""
        logs = np.zeros(len(values["p"]))
        for c, levels in enumerate(level_slices(self.schema.kept)):
            if values[RELEVANT][self.first_part + c]:
                counts = values["alpha"][c] * self._shape[levels]
                logs += priors.log_dirichlet(values["p"][:, levels], counts)
        return logs

    def atom_logp(self, values: Values, atoms: Values) -> Tensor:
        inputs = {RELEVANT: values[RELEVANT], "alpha": values["alpha"], "p": atoms["p"]}
        return call(self._log_base, inputs, pt.dvector)

    def base_laws(self, values: Values) -> Chances:
        is_idle = values["idle_p"] > 0
        return self.laws({"p": np.where(is_idle, values["idle_p"], self._shape)})

    def refit_factors(self, values: Values, rows: Array, labels: Array) -> Array | None:
        # An idle category's chances are learned, and owe next to nothing to the frequencies.
        is_relevant = values[RELEVANT][self.first_part :] > 0
        return super().refit_factors(values, np.where(is_relevant, rows, np.nan), labels)

    def build(self) -> SelectedClasses:
        native = SelectedClasses(self._sizes, self._shape, self.first_part)
        self._hand_hyperpriors(native, alpha=native.alpha_prior)
        return native

    def configure(self, native: Classes, values: Values) -> None:
        assert isinstance(native, SelectedClasses)
        self.check(values)
        native.alpha[:] = values["alpha"]
        native.fees[:] = values["label_fees"]
        native.idle_chances[:] = values["idle_p"]
        follow_subset(native)

    def read_learned(self, native: Classes) -> Values:
        assert isinstance(native, SelectedClasses)
        return {"alpha": native.alpha, "idle_p": native.idle_chances}
