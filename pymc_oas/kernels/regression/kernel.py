"""Linear regressions as components, with a normal-inverse-gamma base."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy import special

from pymc_oas import _compat
from pymc_oas._types import Array, Tensor, Values
from pymc_oas.engine.numerics.special import HALF_LOG_TWO_PI
from pymc_oas.graph.values import is_random
from pymc_oas.inputs.parameters import POSITIVE, REAL, Range
from pymc_oas.kernels.base import Kernel
from pymc_oas.kernels.compiled import CompiledKernel
from pymc_oas.kernels.hyperparameters import Data, Hyperparameters
from pymc_oas.kernels.laws import Cells, Laws
from pymc_oas.kernels.normal.bound import as_square, hand_scales, normal_logp, scale_logp
from pymc_oas.kernels.normal.defaults import centre_and_spread, settle_precision, settle_variance
from pymc_oas.kernels.normal.laws import StudentColumn
from pymc_oas.kernels.regression.native import Regressions
from pymc_oas.tables import reading
from pymc_oas.tables.frames import Frame, read_frame
from pymc_oas.tables.labels import name_rows, storable
from pymc_oas.tables.schema import Schema

_NO_GAPS = "Drop those rows, or model X and y jointly with TableKernel and use `given`."


@dataclass
class _Lines(Laws):
    """Normal about a line. With a `df` it is Student t, and wider by the leverage under `root`."""

    beta: Array
    sigma: Array
    df: Array | None = None
    root: Array | None = None

    def column(self, c: int, points: Cells) -> StudentColumn:
        X, spread = points.covariates["X"].reshape(len(points), -1), self.sigma[:, None]
        if self.root is None or self.df is None:
            return StudentColumn(self.beta @ X.T, spread, None)
        leverage = ((X @ np.linalg.inv(self.root)) ** 2).sum(axis=2)
        return StudentColumn(self.beta @ X.T, spread * np.sqrt(1 + leverage), self.df[:, None])

    def log_density(self, points: Cells) -> Array:
        law, y = self.column(0, points), points.values[:, 0]
        squares = ((y - law.location) / law.spread) ** 2
        if law.df is None:
            total = -squares / 2 - HALF_LOG_TWO_PI
        else:
            total = -special.betaln(law.df / 2, 0.5) - np.log(law.df) / 2
            total = total - (law.df + 1) / 2 * np.log1p(squares / law.df)
        return np.where(np.isnan(y), 0.0, total - np.log(law.spread))

    def means(self, points: Cells, law: Array, point: Array) -> list[Array]:
        X = points.covariates["X"].reshape(len(points), -1)
        return [(self.beta[law] * X[point]).sum(axis=1)]

    def draws(self, points: Cells, law: Array, point: Array, rng: np.random.Generator) -> Array:
        each = self.column(0, points)
        noise = rng.standard_normal(len(law)) if self.df is None else rng.standard_t(self.df[law])
        spread = np.broadcast_to(each.spread, each.location.shape)
        return (each.location[law, point] + spread[law, point] * noise)[:, None]


def _design_defaults(X: Array) -> dict[str, Array]:
    """A prior that treats standardised coefficients alike, and which column is the intercept."""
    centre, spread = centre_and_spread(X)
    candidates = np.flatnonzero((np.ptp(X, axis=0) == 0) & (X[0] != 0))
    intercept = np.zeros(X.shape[1])
    if len(candidates):
        root = np.diag(spread)
        root[candidates[0]], intercept[candidates[0]] = centre, 1 / centre[candidates[0]]
    else:
        root = np.diag(np.hypot(centre, spread))
    return {"root": root, "intercept": intercept}


def _centre(y: Array) -> dict[str, Array]:
    return {"beta0": centre_and_spread(y[:, 0])[0]}


@dataclass(frozen=True, eq=False)
class Lines(CompiledKernel[Regressions]):
    """`RegressionKernel`, bound. The precision is lam0 times root' root."""

    names: tuple[Hashable, ...] = ()  # of the columns of X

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

    @property
    def coords(self) -> Mapping[str, Array]:
        return {"covariate": storable(self.names)}

    @property
    def likelihood_keys(self) -> tuple[str, ...]:
        return ("X",)

    def covariate_names(self, like: Array) -> Sequence[Hashable]:
        return self.names

    def check(self, values: Values) -> None:
        super().check(values)
        if np.shape(values.get("beta0", 0)) not in ((), (p := len(self.names),)):
            raise ValueError(f"`beta0` must be a scalar or have one value for each of {p} columns.")

    def design(self, values: Values, n: int) -> Array:
        """X, which `pm.set_data` may have changed."""
        X = np.asarray(values["X"], float)
        if X.shape != (n, len(self.names)):
            raise ValueError(
                f"`X` has shape {X.shape}, but needs {(n, len(self.names))}: a row for each "
                "observation, and a column for each coefficient."
            )
        if (bad := ~np.isfinite(X)).any():
            raise ValueError(f"`X` has missing or infinite values in {name_rows(bad)}. {_NO_GAPS}")
        return X

    def atom_logp(self, values: Values, atoms: Values) -> Tensor:
        root = pt.sqrt(values["lam0"]) * values["root"]
        white = (atoms["beta"] - values["beta0"]) @ root.T
        logp = normal_logp(white, 0, atoms["sigma"][:, None]).sum(-1)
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
        root, native.beta0[:] = np.array(values["root"], order="C"), values["beta0"]
        native.set(root=root, inverse_root=np.linalg.inv(root))
        native.lam0, native.a0, native.b0[:] = values["lam0"], values["a0"], values["b0"]
        if "b0" in self.learned:
            hand_scales(native, values)

    def read_learned(self, native: Regressions) -> Values:
        return {"lam0": native.lam0, "a0": native.a0, "b0": native.b0[0]}

    def engine_rows(self, native: Regressions, values: Values, rows: Array) -> Array:
        X = self.design(values, len(rows))
        return np.column_stack([X @ native.inverse_root, rows[:, 0] - X @ native.beta0])

    def laws(self, atoms: Values) -> Laws:
        return _Lines(atoms["beta"], atoms["sigma"])

    def base_laws(self, values: Values) -> Laws:
        a0, root = values["a0"], np.sqrt(values["lam0"])[:, None, None] * values["root"]
        beta0 = np.broadcast_to(values["beta0"].reshape(len(a0), -1), root.shape[:2])
        return _Lines(beta0, np.sqrt(values["b0"] / a0), 2 * a0, root)


class RegressionKernel(Kernel):
    """A mixture of linear regressions: y ~ Normal(X @ beta, sigma) within each cluster.

    sigma^2 ~ InverseGamma(a0, b0), and beta is normal with mean beta0 and precision
    lam0 / sigma^2. The atoms are ``beta`` and ``sigma``. Each hyperparameter is numeric or a PyMC
    variable.

    Parameters
    ----------
    X : matrix, DataFrame or `pm.Data`
        One row per observation. No intercept is added: include a column of ones.
    beta0 : scalar or vector, optional
        By default the mean of y for the intercept, and 0 for the rest.
    lam0 : scalar, vector or matrix, optional
        A scalar or vector gives the diagonal. By default 0.05 for the standardised columns.
    a0 : scalar, optional
        By default 1.5.
    b0 : scalar, optional
        By default 0.05 times the variance of y.
    learn : bool, default False
        If true, those of lam0, a0 and b0 that are left out get weak priors, and are sampled.
        A learned lam0 is one number, for the standardised columns.
    """

    ranges: ClassVar = Lines.ranges

    def __init__(
        self,
        X: Any,
        beta0: Any = None,
        lam0: Any = None,
        a0: Any = None,
        b0: Any = None,
        *,
        learn: bool = False,
    ) -> None:
        super().__init__(X=X, beta0=beta0, lam0=lam0, a0=a0, b0=b0, learn=learn)
        if isinstance(X, Variable) and is_random(X):
            raise TypeError(
                "`X` is random. For covariates that the model infers, use CustomKernel."
            )
        self._design = read_frame("X", X).refuse_gaps(_NO_GAPS)
        p = self._design.matrix().shape[1]
        self._accept_given(beta0=1, lam0=2, a0=0, b0=0)
        precision = self.parameters.pop("lam0", None)
        if isinstance(precision, np.ndarray):
            self.parameters["root"] = np.linalg.cholesky(as_square("`lam0`", precision, p)).T
        elif precision is not None and precision.ndim == 2:
            self.parameters["root"] = _compat.linalg.cholesky(precision).T
        elif precision is not None:
            self.parameters["root"] = np.eye(p) * pt.sqrt(precision)

    def read(self, frame: Frame) -> Schema:
        reading.refuse_several(frame, "Pass the covariates as `X`.")
        return reading.numbers(frame)

    def bind(self, schema: Schema, hyper: Hyperparameters, n: int, frame: Frame | None) -> Lines:
        self._require_row_ndim(schema.row_shape, 0)
        X, given = self._design.beside(frame) if frame else self._design, hyper.inputs
        design = Data(
            X.matrix(), X.source[:, None] if X.source is not None and X.ndim == 1 else X.source
        )
        bound = Lines(schema, hyper.learned, tuple(X.names if X.ndim == 2 else [0]))
        bound.design({"X": design.values}, n)
        given["X"] = design.values if design.source is None else design.source
        if "root" in given:  # which then holds all of the user's lam0
            hyper.fix(lam0=1.0)
        settle_precision(hyper)
        hyper.scale(_design_defaults, "root", to=design)
        if "beta0" not in given:
            hyper.scale(_centre, "beta0")
            hyper.scale(_design_defaults, "intercept", to=design)
            given["beta0"] = given["beta0"] * given.pop("intercept")
        settle_variance(hyper)
        return bound
