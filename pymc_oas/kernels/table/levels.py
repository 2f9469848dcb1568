"""The block of a table's numbers, where each unit has its own levels of them."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pymc_oas._types import Array, Values
from pymc_oas.engine import interfaces
from pymc_oas.inputs.hyperpriors import Computed
from pymc_oas.kernels.engine_rows import EngineRows
from pymc_oas.kernels.hyperparameters import Hyperparameters
from pymc_oas.kernels.laws import Cells, Laws
from pymc_oas.kernels.normal.defaults import centre_and_spread, learning_scales, scale_floors
from pymc_oas.kernels.normal.laws import Elliptical, independent_columns
from pymc_oas.kernels.table.block import Around, OwnRows, Then
from pymc_oas.kernels.table.numbers import DiagonalNumbers, FullNumbers, stretches_of
from pymc_oas.kernels.units import filtering
from pymc_oas.kernels.units.filtering import Readings
from pymc_oas.kernels.units.levels import TableLevels
from pymc_oas.kernels.units.within import WithinPrior, degrees_of
from pymc_oas.tables.scales import by_column
from pymc_oas.tables.units import Units

_DIMS = ("varying", "varying_bis")
# Of the variance that noise gives a unit's mean: the least that the base expects of the levels.
# The data cannot tell less from none, and the chain would wander there slowly.
LEAST_SHARE_OF_NOISE = 0.1
_KNOWN = 1e-9  # the spread that stands for none, as a share of the level


def _spreads(values: Values) -> Array:
    """Return the standard deviation of the noise in each varying column."""
    return np.sqrt(np.diag(values["within_cov"]))


@dataclass(frozen=True, eq=False, kw_only=True)
class NumbersOfUnits(Around):
    """Numbers in which a row is its unit's levels plus noise. The atoms are the levels' laws."""

    levels: FullNumbers | DiagonalNumbers
    constant: list[int]  # the columns that have no noise

    @property
    def inner(self) -> FullNumbers | DiagonalNumbers:
        return self.levels

    @property
    def _is_full(self) -> bool:
        return isinstance(self.levels, FullNumbers)

    @functools.cached_property
    def _varying(self) -> list[int]:
        """The columns whose value may change within a unit."""
        return [c for c in range(len(self.schema.kept)) if c not in self.constant]

    # The hyperparameters.

    def _defaults(self, units: Units, rows: Array) -> dict[str, Array]:
        """Return what the priors take from the units' means, and from the rows about those."""
        variates = self.levels.variates(rows)
        means = units.means(variates)
        counts = units.sums(~np.isnan(variates))

        # The variance of a row about its unit's mean, and what that adds to the mean's variance.
        free_rows = np.maximum(counts - 1, 0).sum(axis=0)
        squares = np.nansum((variates - means[units.codes]) ** 2, axis=0)
        within = squares / np.maximum(free_rows, 1)
        within[self.constant] = 0.0
        seen_counts = np.where(counts > 0, counts, np.nan)
        noise = within * np.nanmean(1 / seen_counts, axis=0)

        of_means = learning_scales(means, self.levels.smoothing, self._is_full)
        # The units' means may hardly differ, as those of the year do.
        is_noise = np.nanvar(means, axis=0) < noise
        floor = np.where(is_noise, 0.0, of_means["floor"])
        _, spread = centre_and_spread(variates)
        least_within = scale_floors(variates, spread**2)
        centre, _ = centre_and_spread(means)
        return {
            "mu0": centre,
            "variance": np.where(is_noise, noise, of_means["variance"]),
            "floor": np.maximum(floor, LEAST_SHARE_OF_NOISE * noise),
            "within_scale": np.maximum(within, least_within)[self._varying],
            "within_floor": least_within[self._varying],
        }

    def settle(self, hyper: Hyperparameters, own_rows: OwnRows) -> None:
        assert hyper.units is not None
        defaults = Then(own_rows, functools.partial(self._defaults, hyper.units))
        of_noise = ("within_scale", "within_floor") if self._varying else ()
        hyper.scale(defaults, "mu0", "variance", "floor", *of_noise)
        self.levels.settle(hyper, own_rows)
        if not self._varying:
            return
        size = len(self._varying)
        if self._is_full:
            hyper.learn("within_cov", WithinPrior(dims=_DIMS, shape=(size, size)))
            spreads = Computed(_spreads, ("within_cov",), dims=_DIMS[:1], shape=(size,))
            hyper.learn("within", spreads)
        else:
            hyper.learn("within", WithinPrior(dims=_DIMS[:1], shape=(size,)))

    @property
    def coords(self) -> Mapping[str, Array]:
        coords = dict(self.levels.coords)
        if self._varying:
            dims = _DIMS if self._is_full else _DIMS[:1]
            coords |= dict.fromkeys(dims, self.schema.labels[self._varying])
        return coords

    @property
    def shared_keys(self) -> tuple[str, ...]:
        if not self._varying:
            return ()
        return ("within_cov",) if self._is_full else ("within",)

    def _varying_noise(self, values: Values) -> Array:
        """Return the covariance of the noise in the varying columns, with any first axes."""
        if self._is_full:
            return np.asarray(values["within_cov"])
        return np.asarray(values["within"][..., None] ** 2 * np.eye(len(self._varying)))

    # The laws of levels and of rows.

    def _covariances(self, atoms: Values) -> tuple[Array, Array]:
        """Return, for each atom, the covariance of a unit's levels and that of a row about them."""
        d = len(self.schema.kept)
        between = atoms["cov"] if self._is_full else atoms["sigma"][:, None] ** 2 * np.eye(d)
        noise = np.zeros(between.shape)
        if self._varying:
            varying = np.array(self._varying)
            noise[:, varying[:, None], varying] = self._varying_noise(atoms)
        return between, noise

    def _row_covariances(self, atoms: Values) -> Array:
        """Return, for each atom, the covariance of a row of a new unit."""
        between, noise = self._covariances(atoms)
        return np.asarray(between + noise)

    def _as_atoms(self, mean: Array, covariance: Array) -> Values:
        """Return normal laws as the parts of atoms: `mu`, with `cov` or `sigma`."""
        if self._is_full:
            return {"mu": mean, "cov": covariance}
        return {"mu": mean, "sigma": np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))}

    def _new_cluster(self, values: Values) -> Values:
        """Return atoms that stand for a new cluster, with what the clusters share."""
        if isinstance(self.levels, FullNumbers):
            return {**values, **self._as_atoms(*self.levels.new_cluster(values))}
        variances = values["psi0"] * stretches_of(values["lam0"], values["nu0"])[:, None]
        return {**values, "mu": values["mu0"], "sigma": np.sqrt(variances)}

    def moments(self, atoms: Values) -> Values:
        return self._as_atoms(atoms["mu"], self._row_covariances(atoms))

    def laws(self, atoms: Values) -> Laws:
        mean = atoms["mu"]
        total = self._row_covariances(atoms)
        # Under a unit's own atom, a constant column has no spread at all.
        least = (_KNOWN * np.where(mean == 0, 1, mean)) ** 2
        diagonal = np.arange(mean.shape[1])
        variances = total[:, diagonal, diagonal]
        variances = np.where(variances > 0, variances, least)
        total[:, diagonal, diagonal] = variances
        if self._is_full:
            return Elliptical(self.levels.scales, mean, total)
        return independent_columns(self.levels.scales, mean, variances)

    def base_laws(self, values: Values) -> Laws:
        return self.laws(self._new_cluster(values))

    def draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        offsets = filtering.normal_offsets(self._row_covariances(atoms), rng)
        return by_column("value", self.levels.scales, atoms["mu"] + offsets)

    # Whole units.

    def _readings(self, points: Cells, units: Units) -> tuple[Readings, Array]:
        """Return the units' rows, and the log factor that turns their density into the values'."""
        rows = units.counted_once(points.values, self.constant)
        lower, upper, factors = by_column("cells", self.levels.scales, rows, True)
        is_gap = np.isinf(lower) & np.isinf(upper)
        lower[is_gap] = np.nan
        readings = Readings(units.starts, lower[units.order], upper[units.order])
        return readings, units.sums(factors.sum(axis=1))

    def unit_log_density(self, atoms: Values, points: Cells, units: Units) -> Array:
        readings, factors = self._readings(points, units)
        densities = filtering.log_densities(readings, atoms["mu"], *self._covariances(atoms))
        return np.asarray(densities + factors)

    def new_unit_log_density(self, values: Values, points: Cells, units: Units) -> Array:
        return self.unit_log_density(self._new_cluster(values), points, units)

    def unit_atoms(
        self, atoms: Values, points: Cells, units: Units, rng: np.random.Generator
    ) -> Values:
        between, noise = self._covariances(atoms)
        readings, _ = self._readings(points, units)
        levels = filtering.draw_vectors(readings, atoms["mu"], between, noise, rng)
        # A constant cell that is seen says no more, so any spread serves that lets it be possible.
        is_seen = np.zeros(levels.shape, bool)
        is_seen[:, self.constant] = ~np.isnan(units.largest(points.values[:, self.constant]))
        covariance = between * np.eye(levels.shape[1]) * is_seen[:, None]
        return self._as_atoms(levels, covariance)

    # The compiled form.

    def build(self) -> TableLevels:
        return TableLevels(self.levels.build(), self._is_full, self._varying)

    def configure(self, native: interfaces.Kernel, values: Values) -> None:
        assert isinstance(native, TableLevels)
        self.levels.configure(native.inner, values)  # type: ignore[arg-type]
        if self._varying:
            within = native.within
            within.configure(self._varying_noise(values))
            within.degrees = degrees_of(len(self._varying), self._is_full)
            within.prior_scales[:] = values["within_scale"]
            within.floors[:] = values["within_floor"]

    def read_learned(self, native: interfaces.Kernel) -> Values:
        assert isinstance(native, TableLevels)
        own = {"within_cov": native.within.read()}
        of_levels = self.levels.read_learned(native.inner)  # type: ignore[arg-type]
        return {**of_levels, **own, "within": _spreads(own)}

    def engine_units(
        self, native: interfaces.Kernel, values: Values, rows: Array, units: Units
    ) -> EngineRows:
        assert isinstance(native, TableLevels)
        once = units.counted_once(rows, self.constant)
        return native.hold(self.levels.engine_cells_of(native.inner, values, once), units)
