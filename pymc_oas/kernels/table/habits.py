"""The block of a table's categories, where each unit has its own chances of each label."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_oas._types import Array, Values
from pymc_oas.engine import interfaces
from pymc_oas.engine.runtime.lanes import padded
from pymc_oas.inputs.hyperpriors import LogNormalAbove
from pymc_oas.kernels.categorical.native import Classes
from pymc_oas.kernels.engine_rows import EngineRows
from pymc_oas.kernels.hyperparameters import Hyperparameters
from pymc_oas.kernels.laws import Cells
from pymc_oas.kernels.table.block import OwnRows
from pymc_oas.kernels.table.labels import Labels
from pymc_oas.kernels.units.classes import UnitClasses, weigh_all
from pymc_oas.tables.units import Units

_DIM = "varying_categorical"
# The log-normal prior of `within_alpha`.
_PRECISION_MEDIAN = 3.0
_PRECISION_SPREAD = 2.0


@dataclass(frozen=True, eq=False)
class LabelsOfUnits(Labels):
    """Categories in which a unit's chances are Dirichlet(`within_alpha` times its cluster's).

    So `within_alpha` is small for a column whose label a unit keeps, and large for one that it
    draws anew.
    """

    constant: Sequence[int] = ()  # the columns in which each unit has one label

    @functools.cached_property
    def _varying(self) -> list[int]:
        """The columns whose label may change within a unit."""
        return [c for c in range(len(self._sizes)) if c not in self.constant]

    @functools.cached_property
    def _starts(self) -> Array:
        """Where each column's levels begin in `p`, and last how many levels there are."""
        return np.append(0, np.cumsum(self._sizes))

    @property
    def coords(self) -> Mapping[str, Array]:
        coords = dict(super().coords)
        if self._varying:
            coords[_DIM] = self.schema.labels[self._varying]
        return coords

    @property
    def shared_keys(self) -> tuple[str, ...]:
        return ("within_alpha",) if self._varying else ()

    def settle(self, hyper: Hyperparameters, own_rows: OwnRows) -> None:
        super().settle(hyper, own_rows)
        if self._varying:
            shape = (len(self._varying),)
            law = LogNormalAbove(_PRECISION_MEDIAN, _PRECISION_SPREAD, dims=(_DIM,), shape=shape)
            hyper.learn("within_alpha", law)

    # Whole units.

    def _counts(self, rows: Array, units: Units) -> Array:
        """Return, as unit by level, how many rows have it. A constant column counts once."""
        once = units.counted_once(rows, list(self.constant))
        row, column = np.nonzero(~np.isnan(once))
        levels = self._starts[-1]
        level = self._starts[column] + once[row, column].astype(int)
        cells = units.codes[row].astype(np.int64) * levels + level
        return np.bincount(cells, minlength=len(units) * levels).reshape(-1, levels).astype(float)

    def _precisions(self, values: Values, count: int) -> Array:
        """Return `within_alpha` as law by column, for `count` laws.

        A constant column counts once, so any precision will do for it.
        """
        precisions = np.ones((count, len(self._sizes)))
        if self._varying:
            precisions[:, self._varying] = values["within_alpha"]
        return precisions

    def _log_chances(self, chances: Array, precisions: Array, seen: Array) -> Array:
        """Return the log probability of each unit's labels, as law by unit.

        `chances` is law by level, `precisions` is law by column, and `seen` is from `_counts`.
        """
        count = len(chances)
        # The compiled code takes whole lanes of laws, so the last law is repeated to fill them.
        laws = np.minimum(np.arange(padded(count)), count - 1)
        prior_counts = chances * precisions.repeat(self._sizes, axis=1)
        prior_counts = np.ascontiguousarray(prior_counts[laws].T)
        precisions = np.ascontiguousarray(precisions[laws].T)
        out = np.empty((len(seen), len(laws)))
        weigh_all(self._starts, seen, prior_counts, precisions, out)
        return out[:, :count].T

    def unit_log_density(self, atoms: Values, points: Cells, units: Units) -> Array:
        precisions = self._precisions(atoms, len(atoms["p"]))
        return self._log_chances(atoms["p"], precisions, self._counts(points.values, units))

    def new_unit_log_density(self, values: Values, points: Cells, units: Units) -> Array:
        """Return the log probability of each unit's labels in a new cluster, as law by unit.

        One Dirichlet law stands for the cluster's and the unit's together. Under it, two rows agree
        as often as under those two.
        """
        alpha = values["alpha"]
        within = self._precisions(values, len(alpha))
        precisions = within * alpha / (1 + within + alpha)
        chances = np.tile(self._shape, (len(alpha), 1))
        return self._log_chances(chances, precisions, self._counts(points.values, units))

    def unit_atoms(
        self, atoms: Values, points: Cells, units: Units, rng: np.random.Generator
    ) -> Values:
        seen = self._counts(points.values, units)
        precisions = self._precisions(atoms, len(units)).repeat(self._sizes, axis=1)
        shapes = precisions * atoms["p"] + seen
        # A gamma variate of a small shape would round to 0, so this is its logarithm.
        logs = np.log(rng.gamma(shapes + 1)) - rng.standard_exponential(shapes.shape) / shapes
        # The largest of these in a column is a draw from the cluster's chances.
        races = np.log(atoms["p"]) + rng.gumbel(size=shapes.shape)

        by_column = zip(
            self._columns_of(logs), self._columns_of(seen), self._columns_of(races), strict=True
        )
        found = []
        for c, (log_gammas, counts, race) in enumerate(by_column):
            if c in self.constant:  # the unit's one label is certain: as seen, or else as drawn
                label = np.where(counts.any(axis=1), counts.argmax(axis=1), race.argmax(axis=1))
                chances = (label[:, None] == np.arange(counts.shape[1])).astype(float)
            else:
                chances = np.exp(log_gammas - log_gammas.max(axis=1, keepdims=True))
            found.append(chances / chances.sum(axis=1, keepdims=True))
        return {"p": np.hstack(found)}

    # The compiled form.

    def build(self) -> UnitClasses:
        native = UnitClasses(self._sizes, self._shape, self._varying)
        self._hand_hyperpriors(
            native, alpha=native.alpha_prior, within_alpha=native.precision_prior
        )
        return native

    def configure(self, native: Classes, values: Values) -> None:
        assert isinstance(native, UnitClasses)
        super().configure(native, values)
        precisions = self._precisions(values, 1)[0]
        if not np.all((precisions > 0) & np.isfinite(precisions)):
            raise ValueError("`within_alpha` must be positive. Change `initvals`.")
        native.precisions[:] = precisions

    def read_learned(self, native: Classes) -> Values:
        assert isinstance(native, UnitClasses)
        return {**super().read_learned(native), "within_alpha": native.precisions[self._varying]}

    def engine_units(
        self, native: interfaces.Kernel, values: Values, rows: Array, units: Units
    ) -> EngineRows:
        assert isinstance(native, UnitClasses)
        return native.hold(self._counts(rows, units))
