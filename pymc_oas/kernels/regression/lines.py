"""Linear regressions as components, with a normal-inverse-gamma base."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from scipy import special

from pymc_oas import _compat
from pymc_oas._types import Array, Tensor, Values
from pymc_oas.engine.numerics.special import HALF_LOG_TWO_PI
from pymc_oas.inputs.parameters import POSITIVE, REAL, Range
from pymc_oas.kernels.base import Native
from pymc_oas.kernels.compiled import CompiledKernel
from pymc_oas.kernels.laws import Cells, Laws
from pymc_oas.kernels.normal.bound import hand_scales, normal_logp, scale_logp
from pymc_oas.kernels.normal.column_laws import StudentColumn
from pymc_oas.kernels.regression.native import Regressions
from pymc_oas.tables.labels import name_rows, storable

NO_GAPS = "Drop those rows, or model X and y jointly with TableKernel and use `given`."


@dataclass
class LineLaws(Laws):
    """The laws of a response that is normal about a line.

    With a `df` they are Student t, and wider by each point's leverage under `root`.
    """

    beta: Array  # law by covariate
    sigma: Array
    df: Array | None = None
    root: Array | None = None  # for each law, a root of the precision of beta where sigma is 1

    @staticmethod
    def _covariates(points: Cells) -> Array:
        """Return X at these points, as point by covariate."""
        return points.covariates["X"].reshape(len(points), -1)

    def column(self, c: int, points: Cells) -> StudentColumn:
        X = self._covariates(points)
        spread = self.sigma[:, None]
        if self.root is None or self.df is None:
            return StudentColumn(self.beta @ X.T, spread, None)
        leverage = ((X @ np.linalg.inv(self.root)) ** 2).sum(axis=2)
        return StudentColumn(self.beta @ X.T, spread * np.sqrt(1 + leverage), self.df[:, None])

    def log_density(self, points: Cells) -> Array:
        law = self.column(0, points)
        y = points.values[:, 0]
        squares = ((y - law.location) / law.spread) ** 2
        if law.df is None:
            total = -squares / 2 - HALF_LOG_TWO_PI
        else:
            total = -special.betaln(law.df / 2, 0.5) - np.log(law.df) / 2
            total = total - (law.df + 1) / 2 * np.log1p(squares / law.df)
        return np.where(np.isnan(y), 0.0, total - np.log(law.spread))

    def means(self, points: Cells, law: Array, point: Array) -> list[Array]:
        X = self._covariates(points)
        return [(self.beta[law] * X[point]).sum(axis=1)]

    def draws(self, points: Cells, law: Array, point: Array, rng: np.random.Generator) -> Array:
        each = self.column(0, points)
        noise = rng.standard_normal(len(law)) if self.df is None else rng.standard_t(self.df[law])
        spread = np.broadcast_to(each.spread, each.location.shape)
        return (each.location[law, point] + spread[law, point] * noise)[:, None]


@dataclass(frozen=True, eq=False)
class WithDesign(CompiledKernel[Native]):
    """A kernel whose covariates are the columns of X."""

    names: tuple[Hashable, ...] = ()  # of the columns of X

    @property
    def coords(self) -> Mapping[str, Array]:
        return {"covariate": storable(self.names)}

    @property
    def likelihood_keys(self) -> tuple[str, ...]:
        return ("X",)

    def covariate_names(self, like: Array) -> Sequence[Hashable]:
        return self.names

    def check_beta0(self, shape: tuple[int, ...]) -> None:
        """Refuse a `beta0` of this shape, unless it is a scalar or has a value per covariate."""
        p = len(self.names)
        if shape not in ((), (p,)):
            raise ValueError(f"`beta0` must be a scalar or have one value for each of {p} columns.")

    def design(self, values: Values, n: int) -> Array:
        """Return X for n rows. It is checked again, since `pm.set_data` may have changed it."""
        return checked_design(values["X"], n, len(self.names))


def checked_design(given: Array, n: int, p: int) -> Array:
    """Return X as floats, if it is complete and has n rows and p columns."""
    X = np.asarray(given, float)
    if X.shape != (n, p):
        raise ValueError(
            f"`X` has shape {X.shape}, but needs {(n, p)}: a row for each observation, and a "
            "column for each coefficient."
        )
    is_bad = ~np.isfinite(X)
    if is_bad.any():
        raise ValueError(f"`X` has missing or infinite values in {name_rows(is_bad)}. {NO_GAPS}")
    return X


class Lines(WithDesign[Regressions]):
    """`RegressionKernel`, bound. The precision of beta is lam0 root' root / sigma^2."""

    tag = "RegressionKernel"
    ranges: ClassVar = {
        "beta0": REAL,
        "root": Range("the root of a positive definite `lam0`", REAL.contains),
        "a0": POSITIVE,
        "b0": POSITIVE,
    }

    @property
    def atom_dims(self) -> Mapping[str, tuple[str, ...]]:
        return {"beta": ("covariate",), "sigma": ()}

    def check(self, values: Values) -> None:
        super().check(values)
        self.check_beta0(np.shape(values.get("beta0", 0)))

    def atom_logp(self, values: Values, atoms: Values) -> Tensor:
        root = pt.sqrt(values["lam0"]) * values["root"]
        white = (atoms["beta"] - values["beta0"]) @ root.T
        logp = normal_logp(white, 0, atoms["sigma"][:, None]).sum(-1)
        # The next two terms are the log Jacobian of `white`.
        logp += pt.log(pt.abs(_compat.linalg.det(values["root"])))
        logp += len(self.names) / 2 * pt.log(values["lam0"])
        logp += scale_logp(atoms["sigma"], values["a0"], values["b0"])
        return self._within_range(logp, values)

    def row_logp(self, values: Values, rows: Tensor, atoms: Values) -> Tensor:
        return normal_logp(rows, (values["X"] * atoms["beta"]).sum(-1), atoms["sigma"])

    def draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        X = self.design(values, len(atoms["beta"]))
        return rng.normal((X * atoms["beta"]).sum(-1), atoms["sigma"])[:, None]

    def build(self) -> Regressions:
        native = Regressions(len(self.names))
        self._hand_hyperpriors(native, lam0=native.lam0_prior, a0=native.a0_prior)
        return native

    def configure(self, native: Regressions, values: Values) -> None:
        self.check(values)
        root = np.array(values["root"], order="C")
        native.beta0[:] = values["beta0"]
        native.set(root=root, inverse_root=np.linalg.inv(root))
        native.lam0 = values["lam0"]
        native.a0 = values["a0"]
        native.b0[:] = values["b0"]
        if "b0" in self.learned:
            hand_scales(native, values)

    def read_learned(self, native: Regressions) -> Values:
        return {"lam0": native.lam0, "a0": native.a0, "b0": native.b0[0]}

    def engine_rows(self, native: Regressions, values: Values, rows: Array) -> Array:
        X = self.design(values, len(rows))
        return np.column_stack([X @ native.inverse_root, rows[:, 0] - X @ native.beta0])

    def laws(self, atoms: Values) -> Laws:
        return LineLaws(atoms["beta"], atoms["sigma"])

    def base_laws(self, values: Values) -> Laws:
        a0 = values["a0"]
        root = np.sqrt(values["lam0"])[:, None, None] * values["root"]
        beta0 = np.broadcast_to(values["beta0"].reshape(len(a0), -1), root.shape[:2])
        return LineLaws(beta0, sigma=np.sqrt(values["b0"] / a0), df=2 * a0, root=root)
