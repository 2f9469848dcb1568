"""Normal components, bound to columns that each have their own `Scale`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from scipy import special

from pymc_oas import _compat
from pymc_oas._types import Array, Tensor, Values
from pymc_oas.engine.numerics.special import HALF_LOG_TWO_PI
from pymc_oas.inputs.parameters import POSITIVE, REAL
from pymc_oas.kernels.base import Native
from pymc_oas.kernels.compiled import CompiledKernel
from pymc_oas.kernels.laws import Laws
from pymc_oas.kernels.normal.hyperpriors import A0_PRIOR, MEAN_SHARE, TYPICAL_SHARE
from pymc_oas.kernels.normal.independent import IndependentNormals
from pymc_oas.kernels.normal.inverse_gamma import InverseGammas
from pymc_oas.kernels.normal.laws import Elliptical, independent_columns
from pymc_oas.kernels.normal.wishart_learning import LearningNormals
from pymc_oas.tables.columns import Column
from pymc_oas.tables.scales import Scale, by_column

_GRID = special.ndtri((np.arange(100) + 0.5) / 100)  # stands in for a standard normal law
_GRID /= _GRID.std()
_MOST_LOG_VARIANCE = 50  # that counts in the moments of a log-normal column, so they stay finite
_JITTER = 1e-13  # on a diagonal, for prior draws so extreme that rounding has made them singular


def normal_logp(value: Tensor, mu: Tensor, sigma: Tensor) -> Tensor:
    """Return the symbolic normal log density."""
    return -0.5 * ((value - mu) / sigma) ** 2 - pt.log(sigma) - HALF_LOG_TWO_PI


def scale_logp(sigma: Tensor, a0: Tensor, b0: Tensor) -> Tensor:
    """Return the symbolic log density of sigma, when sigma^2 is InverseGamma(a0, b0)."""
    logp = a0 * pt.log(b0) - pt.gammaln(a0) - (2 * a0 + 1) * pt.log(sigma) - b0 / sigma**2
    return logp + math.log(2)


def hand_scales(native: InverseGammas, values: Values) -> None:
    """Give the compiled form the prior of its independent scales."""
    native.learns_scale = True
    native.floor[:] = values["floor"]
    native.mean_scale[:] = MEAN_SHARE * values["variance"]


def _is_positive_definite(matrix: Array) -> bool:
    """Return whether a matrix is symmetric and positive definite, whatever its columns' units."""
    spread = np.sqrt(np.maximum(np.diag(matrix), 0))
    if not (np.isfinite(matrix).all() and spread.all()):
        return False
    scaled = matrix / spread / spread[:, None]
    return bool(np.allclose(scaled, scaled.T) and np.linalg.eigvalsh(scaled)[0] > 0)


def as_square(label: str, value: Array, size: int) -> Array:
    """Return a scalar, a diagonal or a matrix as a positive definite matrix, or refuse it.

    `label` is what an error calls it.
    """
    if value.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"{label} has shape {value.shape}, but there are {size} columns. "
            "Give a scalar, one value per column, or a square matrix."
        )
    matrix = value if value.ndim == 2 else np.eye(size) * value
    if not _is_positive_definite(matrix):
        raise ValueError(f"{label} must be positive, or a symmetric positive definite matrix.")
    return matrix


def _whitened(factor: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Return the vectors' squared Mahalanobis lengths, and half of each log determinant.

    `factor` has the lower Cholesky factors of the covariances.
    """
    white = _compat.linalg.solve_triangular(factor, vectors, lower=True, b_ndim=1)
    distance = (white**2).sum(-1)
    half_log_determinant = pt.log(pt.diagonal(factor, axis1=-2, axis2=-1)).sum(-1)
    return distance, half_log_determinant


def _is_log_normal(scale: Scale) -> bool:
    """Return whether a scale is a logarithm with no ends, whose moments have closed forms."""
    return scale.log and not scale.ends


def _moments(column: Column, mu: Array, variance: Array) -> tuple[Array, Array, Array]:
    """Return the mean of a column's value, its slope against the variate, and its variance.

    `mu` and `variance` are the normal variate's, for each atom. An ordinal label counts as its
    position, unless it is a number.
    """
    scale = column.scale
    mean = scale.mean(mu, variance)
    if scale.is_linear:
        return mean, np.ones(len(mu)), variance
    if _is_log_normal(scale):
        slope = mean + 1 if scale.count else mean  # a count's variate is the log of one more
        return mean, slope, slope**2 * np.expm1(np.minimum(variance, _MOST_LOG_VARIANCE))
    sigma = np.sqrt(variance)
    variates = mu[:, None] + sigma[:, None] * _GRID
    values = np.minimum(scale.value(variates, recorded=False), scale.cap)
    if column.levels:
        numbers = np.array(column.numbers or range(len(column.levels)))
        mean = mean @ numbers
        values = numbers[values.astype(int)]
    slope = values @ _GRID / len(_GRID) / sigma
    return mean, slope, values.var(axis=1)


def _covariance_of_values(
    scales: Sequence[Scale], cov: Array, slope: Array, variance: Array
) -> Array:
    """Return the covariance of the columns' values under each atom, from that of their variates.

    `slope` and `variance` are the values' own, as atom by column. The result is exact for two
    log-normal columns, and otherwise takes each value as linear in its variate.
    """
    is_log_normal = np.array([_is_log_normal(scale) for scale in scales])
    both = is_log_normal[:, None] & is_log_normal
    cov = np.where(both, np.expm1(np.minimum(cov, _MOST_LOG_VARIANCE) * both), cov)
    cov = cov * slope[:, None] * slope[:, :, None]
    return np.where(np.eye(len(scales), dtype=bool), variance[:, None], cov)


def in_units_of(columns: Sequence[Column], atoms: Values) -> Values:
    """Return `mu`, with `cov` or `sigma`, of the columns' values. `atoms` has the variates'."""
    scales = [column.scale for column in columns]
    is_full = "cov" in atoms
    if all(scale.is_linear for scale in scales):
        spread_name = "cov" if is_full else "sigma"
        return {"mu": atoms["mu"], spread_name: atoms[spread_name]}
    of_variates = np.diagonal(atoms["cov"], 0, 1, 2) if is_full else atoms["sigma"] ** 2
    triples = zip(columns, atoms["mu"].T, of_variates.T, strict=True)
    mu, slope, variance = np.stack([_moments(*each) for each in triples], axis=2)
    if is_full:
        return {"mu": mu, "cov": _covariance_of_values(scales, atoms["cov"], slope, variance)}
    return {"mu": mu, "sigma": np.sqrt(variance)}


@dataclass(frozen=True, eq=False)
class Normals(CompiledKernel[Native]):
    """Base of the bound normal kernels. In a table's kernel, its columns have their own `dim`."""

    dim: str = "column"

    ranges: ClassVar = {"mu0": REAL, "lam0": POSITIVE, "nu0": POSITIVE, "psi0": REAL}

    @property
    def scale_dims(self) -> tuple[str, ...]:
        """The dims of an atom's spread, and of psi0."""
        return () if self.schema.is_vector else (self.dim,)

    @property
    def coords(self) -> Mapping[str, Array]:
        return {dim: self.schema.labels for dim in self.scale_dims if dim != "column"}

    @property
    def scales(self) -> list[Scale]:
        """The scale on which each column is normal."""
        return [column.scale for column in self.schema.kept]

    @property
    def has_intervals(self) -> bool:
        return any(scale.has_intervals for scale in self.scales)

    def variates(self, rows: Array) -> Array:
        """Return the rows on their normal scales."""
        return by_column("centre", self.scales, rows)

    def engine_rows(self, native: Native, values: Values, rows: Array) -> Array:
        return self.variates(rows)

    def bounds(self, rows: Array) -> tuple[Array, Array, float] | None:
        if not self.has_intervals:
            return None
        lower, upper, _ = by_column("cells", self.scales, rows, True)
        log_jacobian = np.nansum(by_column("log_slope", self.scales, rows))
        return lower, upper, log_jacobian

    def as_centres(self, rows: Array) -> Values:
        pairs = zip(self.schema.kept, rows.T, strict=True)
        numbers = [x.as_numbers(values) if x.numbers else values for x, values in pairs]
        return {"mu": np.column_stack(numbers).reshape(len(rows), *self.schema.row_shape)}

    def in_user_units(self, atoms: Values) -> Values:
        return in_units_of(self.schema.kept, atoms)


class Diagonal(Normals[IndependentNormals]):
    """Normal components whose columns are independent."""

    tag = "MvNormalKernel(covariance='diagonal')"

    @property
    def atom_dims(self) -> Mapping[str, tuple[str, ...]]:
        return {"mu": self.scale_dims, "sigma": self.scale_dims}

    def _base(self, values: Values) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return mu0, lam0, and the inverse gamma's a0 and b0."""
        return values["mu0"], values["lam0"], values["nu0"] / 2, values["psi0"] / 2

    def _total(self, logp: Tensor) -> Tensor:
        """Sum a log density over the columns, if it has an axis for them."""
        return logp if self.schema.is_vector else logp.sum(-1)

    def check(self, values: Values) -> None:
        super().check(values)
        self._check_by_column(values, "mu0", "psi0")
        if np.any(values.get("psi0", 1) <= 0):
            raise ValueError("`psi0` must be positive.")

    def atom_logp(self, values: Values, atoms: Values) -> Tensor:
        mu0, lam0, a0, b0 = self._base(values)
        of_mu = normal_logp(atoms["mu"], mu0, atoms["sigma"] / pt.sqrt(lam0))
        of_sigma = scale_logp(atoms["sigma"], a0, b0)
        return self._within_range(self._total(of_mu + of_sigma), values, b0 > 0)

    def row_logp(self, values: Values, rows: Tensor, atoms: Values) -> Tensor:
        return self._total(normal_logp(rows, atoms["mu"], atoms["sigma"]))

    def draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        variates = np.asarray(rng.normal(atoms["mu"], atoms["sigma"]))
        return by_column("value", self.scales, variates.reshape(len(variates), -1))

    def build(self) -> IndependentNormals:
        native = IndependentNormals(len(self.scales))
        self._hand_hyperpriors(native, lam0=native.lam0_prior)
        if "a0" in self.learned or "nu0" in self.learned:  # a0 is half of nu0
            native.a0_prior.set(**A0_PRIOR.fields())
        return native

    def configure(self, native: IndependentNormals, values: Values) -> None:
        self.check(values)
        if "b0" in self.learned or "psi0" in self.learned:
            hand_scales(native, values)
        native.configure(*self._base(values))

    def read_learned(self, native: IndependentNormals) -> Values:
        return {"lam0": native.lam0, "nu0": 2 * native.a0, "psi0": 2 * native.b0}

    def laws(self, atoms: Values) -> Laws:
        d = len(self.scales)
        mu = atoms["mu"].reshape(-1, d)
        sigma = atoms["sigma"].reshape(-1, d)
        return independent_columns(self.scales, mu, sigma**2)

    def base_laws(self, values: Values) -> Laws:
        mu0, lam0, a0, b0 = self._base(values)
        count = len(a0)
        shape = count, len(self.scales)
        mu0 = np.broadcast_to(mu0.reshape(count, -1), shape)
        b0 = np.broadcast_to(b0.reshape(count, -1), shape)
        squared_scales = b0 * ((1 + 1 / lam0) / a0)[:, None]
        return independent_columns(self.scales, mu0, squared_scales, df=2 * a0)


class Univariate(Diagonal):
    """Normal components of one column, with the inverse gamma's own parameters."""

    tag = "NormalKernel"
    ranges: ClassVar = {"mu0": REAL, "lam0": POSITIVE, "a0": POSITIVE, "b0": POSITIVE}

    def _base(self, values: Values) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return values["mu0"], values["lam0"], values["a0"], values["b0"]

    def read_learned(self, native: IndependentNormals) -> Values:
        return {"lam0": native.lam0, "a0": native.a0, "b0": native.b0[0]}


class Full(Normals[LearningNormals]):
    """Normal components whose columns are correlated."""

    tag = "MvNormalKernel"

    @property
    def scale_dims(self) -> tuple[str, ...]:
        return self.dim, f"{self.dim}_bis"

    @property
    def atom_dims(self) -> Mapping[str, tuple[str, ...]]:
        return {"mu": (self.dim,), "cov": self.scale_dims}

    def check(self, values: Values) -> None:
        super().check(values)
        self._check_by_column(values, "mu0")
        d = len(self.scales)
        if values.get("nu0", d) <= d - 1:
            raise ValueError(f"`nu0` must be above {d - 1}, the number of columns less one.")
        if "psi0" in values:
            as_square("`psi0`", values["psi0"], d)

    def atom_logp(self, values: Values, atoms: Values) -> Tensor:
        mu0, lam0, nu0, psi0 = (values[name] for name in self.ranges)
        d = len(self.scales)
        root = _compat.linalg.cholesky(psi0) if psi0.ndim == 2 else np.eye(d) * pt.sqrt(psi0)
        factor = _compat.linalg.cholesky(atoms["cov"])
        distance, half_log_determinant = _whitened(factor, atoms["mu"] - mu0)
        # The normal law of mu, less its determinant.
        logp = d / 2 * pt.log(lam0) - d * HALF_LOG_TWO_PI - lam0 * distance / 2
        # The inverse Wishart law of cov, with that determinant.
        logp += nu0 * pt.log(pt.diagonal(root)).sum() - (nu0 + d + 2) * half_log_determinant
        root_lengths, _ = _whitened(factor[:, None], root.T[None])
        logp -= root_lengths.sum(-1) / 2  # the sum is the trace of psi0 over cov
        logp -= nu0 * d / 2 * math.log(2) + d * (d - 1) / 4 * math.log(math.pi)
        logp -= pt.gammaln((nu0 - np.arange(d)) / 2).sum()
        return self._within_range(logp, values, nu0 > d - 1, pt.diagonal(root) > 0)

    def row_logp(self, values: Values, rows: Tensor, atoms: Values) -> Tensor:
        factor = _compat.linalg.cholesky(atoms["cov"])
        distance, half_log_determinant = _whitened(factor, rows - atoms["mu"])
        return -distance / 2 - half_log_determinant - len(self.scales) * HALF_LOG_TWO_PI

    def draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        factor = np.linalg.cholesky(atoms["cov"] * (1 + _JITTER * np.eye(len(self.scales))))
        noise = np.einsum("nij,nj->ni", factor, rng.standard_normal(atoms["mu"].shape))
        return by_column("value", self.scales, atoms["mu"] + noise)

    def build(self) -> LearningNormals:
        native = LearningNormals(len(self.scales))
        self._hand_hyperpriors(
            native, lam0=native.lam0_prior, nu0=native.nu0_prior, psi0_df=native.rho_prior
        )
        return native

    def configure(self, native: LearningNormals, values: Values) -> None:
        self.check(values)
        mu0, lam0, nu0, psi0 = (values[name] for name in self.ranges)
        if "psi0_df" in self.learned:
            native.rho = values["psi0_df"]
            native.floor[:] = values["floor"]
            native.typical[:] = TYPICAL_SHARE * values["variance"]
        native.configure(mu0, lam0, nu0, as_square("`psi0`", psi0, len(self.scales)))

    def read_learned(self, native: LearningNormals) -> Values:
        psi0 = native.psi0[:, : len(native.psi0)]  # without its padding
        return {"lam0": native.lam0, "nu0": native.nu0, "psi0_df": native.rho, "psi0": psi0}

    def laws(self, atoms: Values) -> Laws:
        return Elliptical(self.scales, atoms["mu"], atoms["cov"])

    def base_laws(self, values: Values) -> Laws:
        mu0, lam0, nu0, psi0 = (values[name] for name in self.ranges)
        count = len(nu0)
        d = len(self.scales)
        mu0 = np.broadcast_to(mu0.reshape(count, -1), (count, d))
        if psi0.ndim != 3:  # each law has a scalar or a diagonal
            psi0 = np.eye(d) * psi0.reshape(count, -1, 1)
        df = nu0 - d + 1
        shape = psi0 * ((1 + 1 / lam0) / df)[:, None, None]
        return Elliptical(self.scales, mu0, shape, df)
