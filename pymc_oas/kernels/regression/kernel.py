"""`RegressionKernel`, as the user declares it."""

from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_oas import _compat
from pymc_oas._types import Array, Numeric, Parameter, TableLike
from pymc_oas.graph.values import is_random
from pymc_oas.kernels.base import Kernel
from pymc_oas.kernels.hyperparameters import Data, Hyperparameters
from pymc_oas.kernels.normal.bound import as_square
from pymc_oas.kernels.normal.defaults import centre_and_spread, settle_precision, settle_variance
from pymc_oas.kernels.regression.curve_priors import bind_curves
from pymc_oas.kernels.regression.curves import Curves
from pymc_oas.kernels.regression.lines import NO_GAPS, Lines, checked_design
from pymc_oas.tables import reading
from pymc_oas.tables.frames import Frame, read_frame
from pymc_oas.tables.schema import Schema
from pymc_oas.tables.unit_labels import refuse_lone_rows


def _design_defaults(X: Array) -> dict[str, Array]:
    """Return the defaults that are scaled to the covariates.

    `root` makes a prior that treats the standardised coefficients alike. `intercept` has the
    coefficients of the line that is 1 everywhere, or zeros if X has no intercept.
    """
    centre, spread = centre_and_spread(X)
    constant_columns = np.flatnonzero((np.ptp(X, axis=0) == 0) & (X[0] != 0))
    intercept = np.zeros(X.shape[1])
    if len(constant_columns):
        c = constant_columns[0]
        root = np.diag(spread)
        root[c] = centre
        intercept[c] = 1 / centre[c]
    else:
        root = np.diag(np.hypot(centre, spread))
    return {"root": root, "intercept": intercept}


def _centre(y: Array) -> dict[str, Array]:
    """Return the centre of the response, under the name of the hyperparameter that it sets."""
    centre, _ = centre_and_spread(y[:, 0])
    return {"beta0": centre}


def _root_of(precision: Numeric, p: int) -> Numeric:
    """Return a p by p matrix R such that R'R is the user's `lam0`."""
    if isinstance(precision, np.ndarray):
        return np.linalg.cholesky(as_square("`lam0`", precision, p)).T
    if precision.ndim == 2:
        return _compat.linalg.cholesky(precision).T
    return np.eye(p) * pt.sqrt(precision)


def _as_matrix(X: Frame) -> Data:
    """Return the covariates with a column axis, and likewise any `pm.Data` that they came from."""
    if X.source is not None and X.ndim == 1:
        return Data(X.matrix(), X.source[:, None])
    return Data(X.matrix(), X.source)


def _settle_lines(hyper: Hyperparameters, design: Data) -> None:
    """Settle the hyperparameters of a regression that has no units."""
    given = hyper.inputs
    if "root" in given:  # which then holds all of the user's lam0
        hyper.fix(lam0=1.0)
    settle_precision(hyper)
    hyper.scale(_design_defaults, "root", to=design)
    if "beta0" not in given:  # the default is a flat line through the centre of the response
        hyper.scale(_centre, "beta0")
        hyper.scale(_design_defaults, "intercept", to=design)
        given["beta0"] = given["beta0"] * given.pop("intercept")
    settle_variance(hyper)


class RegressionKernel(Kernel):
    """A mixture of linear regressions: y ~ Normal(X @ beta, sigma) within each cluster.

    sigma^2 ~ InverseGamma(a0, b0), and beta is normal with mean beta0 and precision
    lam0 / sigma^2. The atoms are `beta` and `sigma`. Each hyperparameter is numeric or a PyMC
    variable.

    With `units` in `Mixture`, each unit has its own coefficients. In a cluster they are normal,
    with the mean `beta` and the covariance `cov`. The rows vary about their unit's line by
    `within`, whose square is InverseGamma(a0, b0). The rest is learned, so `lam0` is refused.

    Parameters
    ----------
    X : matrix, DataFrame or `pm.Data`
        The covariates, with one row per observation and no gaps. No intercept is added: include a
        column of ones.
    beta0 : scalar or vector, optional
        The prior mean of the coefficients. By default the mean of y for the intercept, and 0 for
        the rest.
    lam0 : scalar, vector or matrix, optional
        The prior precision of the coefficients, in units of 1 / sigma^2. A scalar or vector gives
        the diagonal. By default 0.05 for the standardised columns.
    a0 : scalar, optional
        The shape of the inverse gamma law of the noise's variance. By default 1.5, or 1 with
        `units`.
    b0 : scalar, optional
        The scale of that law. By default 0.05 times the variance of y, or with `units` an estimate
        of the rows' variance about their unit's line.
    learn : bool, default False
        If true, those of `lam0`, `a0` and `b0` that are left out get weak priors, and are sampled.
        A learned `lam0` is one number, for the standardised columns.

    Examples
    --------
    >>> faithful = oas.datasets.faithful()
    >>> X = faithful[["eruptions"]].assign(intercept=1.0)
    >>> with pm.Model():
    ...     y = oas.Mixture("y", kernel=oas.RegressionKernel(X), observed=faithful["waiting"])
    ...     idata = pm.sample(random_seed=1)
    >>> idata.posterior["y_beta"].dims
    ('chain', 'draw', 'y_cluster', 'y_covariate')
    >>> idata.posterior["y_covariate"].values.tolist()
    ['eruptions', 'intercept']
    """

    ranges: ClassVar = Lines.ranges

    def __init__(
        self,
        X: TableLike,
        beta0: Parameter | None = None,
        lam0: Parameter | None = None,
        a0: Parameter | None = None,
        b0: Parameter | None = None,
        *,
        learn: bool = False,
    ) -> None:
        super().__init__(X=X, beta0=beta0, lam0=lam0, a0=a0, b0=b0, learn=learn)
        if isinstance(X, Variable) and is_random(X):
            raise TypeError(
                "`X` is random. For covariates that the model infers, use CustomKernel."
            )
        self._design = read_frame("X", X).refuse_gaps(NO_GAPS)
        p = self._design.matrix().shape[1]
        self._accept_given(beta0=1, lam0=2, a0=0, b0=0)
        if "lam0" in self.parameters:
            self.parameters["root"] = _root_of(self.parameters.pop("lam0"), p)

    def read(self, frame: Frame) -> Schema:
        reading.refuse_several(frame, "Pass the covariates as `X`.")
        return reading.numbers(frame)

    def bind(
        self, schema: Schema, hyper: Hyperparameters, n: int, frame: Frame | None
    ) -> Lines | Curves:
        self._require_row_ndim(schema.row_shape, 0)
        X = self._design.beside(frame) if frame else self._design
        design = _as_matrix(X)
        names = tuple(X.names) if X.ndim == 2 else (0,)
        checked_design(design.values, n, len(names))
        hyper.inputs["X"] = design.values if design.source is None else design.source
        if hyper.units is not None:
            refuse_lone_rows(hyper.units, self.title)
            return bind_curves(schema, hyper, design.values, names)
        _settle_lines(hyper, design)
        return Lines(schema, hyper.learned, names)
