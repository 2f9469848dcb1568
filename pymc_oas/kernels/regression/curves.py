"""Classes of curves: each unit has its own coefficients, and the mixture is on those."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt

from pymc_oas._types import Array, Tensor, Values
from pymc_oas.engine import interfaces
from pymc_oas.inputs.hyperpriors import Hyperprior
from pymc_oas.inputs.parameters import POSITIVE, REAL
from pymc_oas.kernels.engine_rows import EngineRows
from pymc_oas.kernels.laws import Cells, Laws
from pymc_oas.kernels.normal.bound import scale_logp
from pymc_oas.kernels.normal.column_laws import StudentColumn
from pymc_oas.kernels.regression.lines import LineLaws, WithDesign
from pymc_oas.kernels.table.numbers import FullNumbers
from pymc_oas.kernels.units import filtering
from pymc_oas.kernels.units.filtering import Readings
from pymc_oas.kernels.units.levels import Coefficients
from pymc_oas.tables.schema import Schema
from pymc_oas.tables.units import Units

_RIDGE = 0.1  # in rows, for the coefficients that a chain starts from


@dataclass(frozen=True)
class ResidualSpread(Hyperprior):
    """The prior of `within`, the rows' spread about their unit's line.

    Its square is InverseGamma(a0, b0).
    """

    @property
    def needs(self) -> tuple[str, ...]:
        return "a0", "b0"

    def draw(self, values: Values, rng: np.random.Generator) -> float:
        return float(np.sqrt(values["b0"] / rng.gamma(values["a0"])))

    def start(self, values: Values) -> Tensor:
        return pt.sqrt(values["b0"] / values["a0"])

    def logp(self, value: Tensor, values: Values) -> Tensor:
        return pt.switch(value > 0, scale_logp(abs(value), values["a0"], values["b0"]), -np.inf)


@dataclass
class _CurveLaws(LineLaws):
    """The laws of a row whose unit's coefficients are unknown, and so add to its variance."""

    covariance: Array = field(kw_only=True)  # of those coefficients, for each law

    def column(self, c: int, points: Cells) -> StudentColumn:
        X = self._covariates(points)
        # The variance between units is x' covariance x, here for all laws and points at once.
        products = (X[:, :, None] * X[:, None]).reshape(len(X), -1)
        between = self.covariance.reshape(len(self.beta), -1) @ products.T
        spread = np.sqrt(np.maximum(between, 0) + self.sigma[:, None] ** 2)
        return StudentColumn(self.beta @ X.T, spread, None)

    def draws(self, points: Cells, law: Array, point: Array, rng: np.random.Generator) -> Array:
        X = self._covariates(points)[point]
        coefficients = self.beta[law] + filtering.normal_offsets(self.covariance[law], rng)
        means = (coefficients * X).sum(axis=1)
        return np.asarray(rng.normal(means, self.sigma[law]))[:, None]


def reduced(design: Array, response: Array, units: Units) -> tuple[Readings, float, int]:
    """Rotate each unit's rows so that at most p of them bear on its p coefficients.

    Return those rows as readings. The rest are pure noise, and their sum of squares and their
    number come second and third. Rows with no response are left out.
    """
    p = design.shape[1]
    seen = units.order[~np.isnan(response[units.order])]
    rows = np.column_stack([design[seen], response[seen]])
    sizes = np.bincount(units.codes[seen], minlength=len(units))
    first_rows = np.cumsum(sizes) - sizes

    starts = np.append(0, np.cumsum(np.minimum(sizes, p)))
    rotated = np.empty((starts[-1], p + 1))
    squares = 0.0
    for size in np.unique(sizes[sizes > 0]):  # units of one size are factored together
        which = np.flatnonzero(sizes == size)
        own_rows = rows[first_rows[which, None] + np.arange(size)]
        factors = np.asarray(np.linalg.qr(own_rows, mode="r"))
        rotated[starts[which, None] + np.arange(min(size, p))] = factors[:, :p]
        squares += float(np.sum(factors[:, p:] ** 2))

    responses = rotated[:, p:]
    readings = Readings(starts, lower=responses, upper=responses, design=rotated[:, :p])
    return readings, squares, len(rows) - len(rotated)


def products_by_unit(design: Array, response: Array, units: Units) -> tuple[Array, Array]:
    """Return each unit's Z'Z and Z'y, for the design Z, over the rows that have a response y."""
    has_response = ~np.isnan(response)
    seen = design * has_response[:, None]
    products = np.stack([units.sums(seen * column[:, None]) for column in seen.T], axis=1)
    pulls = units.sums(seen * np.nan_to_num(response)[:, None])
    return products, pulls


@dataclass(frozen=True, eq=False)
class Curves(WithDesign[Coefficients]):
    """`RegressionKernel`, bound to units.

    Its own atoms are of `root` times the coefficients, for which the covariates are orthonormal.
    The trace has them for the user's covariates.
    """

    root: Array = field(default_factory=lambda: np.eye(1))

    tag = "RegressionKernel, with units"
    ranges: ClassVar = {"mu0": REAL, "a0": POSITIVE, "b0": POSITIVE}

    @property
    def title(self) -> str:
        return "RegressionKernel"

    @property
    def has_levels(self) -> bool:
        return True

    @functools.cached_property
    def coefficients(self) -> FullNumbers:
        """The block of the units' own coefficients."""
        return FullNumbers(Schema.unnamed((len(self.names),)), self.learned, "covariate")

    @functools.cached_property
    def _inverse_root(self) -> Array:
        return np.linalg.inv(self.root)

    def orthonormal(self, X: Array) -> Array:
        """Return covariates in the form that the kernel's own coefficients go with."""
        return np.asarray(X.reshape(len(X), -1) @ self._inverse_root)

    # The atoms.

    @property
    def atom_dims(self) -> Mapping[str, tuple[str, ...]]:
        return {"beta": ("covariate",), "cov": ("covariate", "covariate_bis")}

    @property
    def coords(self) -> Mapping[str, Array]:
        return dict.fromkeys(self.atom_dims["cov"], super().coords["covariate"])

    @property
    def nuisances(self) -> tuple[str, ...]:
        return ("psi0",)

    @property
    def shared_keys(self) -> tuple[str, ...]:
        return ("within",)

    @property
    def shows_its_own_atoms(self) -> bool:
        return False

    def shown(self, atoms: Values, values: Values) -> Values:
        inverse = self._inverse_root
        return {"beta": atoms["beta"] @ inverse.T, "cov": inverse @ atoms["cov"] @ inverse.T}

    def own(self, parts: Values) -> Values:
        return {"beta": parts["beta"] @ self.root.T, "cov": self.root @ parts["cov"] @ self.root.T}

    def in_user_units(self, atoms: Values) -> Values:
        return self.shown(atoms, atoms)

    def atom_logp(self, values: Values, atoms: Values) -> Tensor:
        # With p covariates, the mean brings one power of the determinant, and the covariance p + 1.
        log_determinant = np.linalg.slogdet(self.root)[1]
        log_jacobian = (len(self.names) + 2) * log_determinant
        own = {"mu": atoms["beta"], "cov": atoms["cov"]}
        return self.coefficients.atom_logp(values, own) + log_jacobian

    # The rows.

    def row_logp(self, values: Values, rows: Tensor, atoms: Values) -> Tensor:
        return self.any_row_logp(values, rows, atoms)

    def laws(self, atoms: Values) -> Laws:
        shown = self.shown(atoms, atoms)
        return _CurveLaws(shown["beta"], atoms["within"], covariance=shown["cov"])

    def _new_cluster(self, values: Values) -> Values:
        """Return atoms that stand for a new cluster, one for each set of hyperparameters."""
        mean, covariance = self.coefficients.new_cluster(values)
        return {"beta": mean, "cov": covariance, "within": values["within"]}

    def base_laws(self, values: Values) -> Laws:
        return self.laws(self._new_cluster(values))

    def draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        n = len(atoms["beta"])
        points = Cells(np.full((n, 1), np.nan), {"X": self.design(values, n)})
        each = np.arange(n)  # pairs atom i with row i
        return self.laws(atoms).draws(points, each, each, rng)

    # Whole units.

    def _readings(self, points: Cells, units: Units) -> Readings:
        """Return each row as an exact reading of its unit's coefficients, sorted by unit."""
        rows = points.values[units.order]
        design = self.orthonormal(points.covariates["X"])[units.order]
        return Readings(units.starts, rows, rows, design)

    def unit_log_density(self, atoms: Values, points: Cells, units: Units) -> Array:
        readings = self._readings(points, units)
        return filtering.log_densities(readings, atoms["beta"], atoms["cov"], atoms["within"] ** 2)

    def new_unit_log_density(self, values: Values, points: Cells, units: Units) -> Array:
        return self.unit_log_density(self._new_cluster(values), points, units)

    def unit_atoms(
        self, atoms: Values, points: Cells, units: Units, rng: np.random.Generator
    ) -> Values:
        readings = self._readings(points, units)
        noise = atoms["within"] ** 2
        coefficients = filtering.draw_vectors(readings, atoms["beta"], atoms["cov"], noise, rng)
        return {"beta": coefficients, "cov": np.zeros(atoms["cov"].shape)}

    # The compiled form.

    def build(self) -> Coefficients:
        return Coefficients(self.coefficients.build())

    def configure(self, native: Coefficients, values: Values) -> None:
        self.check(values)
        self.coefficients.configure(native.inner, values)  # type: ignore[arg-type]
        native.within.configure(np.reshape(values["within"], (1, 1)) ** 2)
        native.within.degrees = 2 * values["a0"]
        native.within.prior_scales[:] = 2 * values["b0"]

    def read_learned(self, native: Coefficients) -> Values:
        of_base = self.coefficients.read_learned(native.inner)  # type: ignore[arg-type]
        return {**of_base, "within": np.sqrt(native.within.read()[0, 0])}

    def engine_units(
        self, native: interfaces.Kernel, values: Values, rows: Array, units: Units
    ) -> EngineRows:
        assert isinstance(native, Coefficients)
        design = self.orthonormal(self.design(values, len(rows)))
        response = rows[:, 0]

        # Each unit starts from its own ridge regression, shrunk toward the base's mean.
        mean = np.broadcast_to(values["mu0"], len(self.names))
        products, pulls = products_by_unit(design, response - design @ mean, units)
        offsets = np.linalg.solve(products + _RIDGE * np.eye(len(mean)), pulls[:, :, None])
        start = mean + offsets[:, :, 0]

        readings, squares, free_rows = reduced(design, response, units)
        return native.hold(readings, squares, free_rows, start)
