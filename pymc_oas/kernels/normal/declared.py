"""Normal components, for one column or several."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal

import numpy as np

from pymc_oas._types import Parameter
from pymc_oas.kernels.base import Kernel
from pymc_oas.kernels.hyperparameters import Hyperparameters
from pymc_oas.kernels.normal import defaults
from pymc_oas.kernels.normal.bound import Diagonal, Full, Univariate
from pymc_oas.tables import reading
from pymc_oas.tables.frames import Frame
from pymc_oas.tables.guesses.relations.search import warn_of_relations
from pymc_oas.tables.guesses.repeats import warn_of_repeats
from pymc_oas.tables.schema import Schema

_MOST_SPREADS = 1e6  # between mu0 and the data. Squares of that keep four digits of a variance
_ROUNDING = 1e-14  # a column whose spread is a smaller share of its mean is constant


def _check_reach(schema: Schema, hyper: Hyperparameters) -> None:
    """Refuse a fixed mu0 so far from the data that rounding would swamp their spread.

    Sums of squares are taken about mu0, and a small lam0 then takes most of them away again.
    """
    d = len(schema.kept)
    mu0 = hyper.inputs.get("mu0")
    if hyper.observed is None or not isinstance(mu0, np.ndarray) or mu0.size not in (1, d):
        return
    lam0 = hyper.inputs.get("lam0")
    has_tiny_lam0 = isinstance(lam0, np.ndarray) and lam0 < _MOST_SPREADS**-2
    if d == 1 and not has_tiny_lam0:
        return  # what the base adds to the one variance is then far above what is lost
    centre = np.nanmean(hyper.observed.values, axis=0)
    spread = np.nanstd(hyper.observed.values, axis=0)
    is_far = np.abs(centre - mu0) > _MOST_SPREADS * spread
    varies = spread > _ROUNDING * np.abs(centre)
    if np.any(is_far & varies):
        raise ValueError(
            "`mu0` lies over a million standard deviations from the data, so rounding error would "
            "swamp the clusters' spread. Centre the data, or move `mu0` toward them, or omit it."
        )


class _Normal(Kernel):
    """What the two normal kernels share: how they read their data."""

    _row_ndim: ClassVar[int]  # 0 if a row is one number, and 1 if it is a vector

    def read(self, frame: Frame) -> Schema:
        has_columns = self._row_ndim > 0
        if not has_columns:
            reading.refuse_several(frame, "For several columns, use MvNormalKernel.")
        resolution = self.arguments["resolution"]
        schema = reading.numbers(frame, resolution, as_table=has_columns)
        if resolution is None:
            defaults.warn_of_ties(schema, frame.matrix())
        if has_columns and self.arguments["covariance"] == "full":
            warn_of_relations(
                frame.matrix(),
                frame.names,
                "Drop that column, or use TableKernel, which sets it apart.",
            )
            if frame.units is None:
                warn_of_repeats(schema.measured(frame.matrix()), {})
        return schema

    def read_latent(self, row_shape: tuple[int, ...]) -> Schema:
        self._require_row_ndim(row_shape, self._row_ndim)
        schema = super().read_latent(row_shape)
        if any(reading.read_widths(self.arguments["resolution"], schema.titles)):
            raise ValueError("`resolution` describes observed data. Omit it for a latent mixture.")
        return schema


class NormalKernel(_Normal):
    """Normal components, with the conjugate normal-inverse-gamma base.

    sigma^2 ~ InverseGamma(a0, b0) and mu ~ Normal(mu0, sigma / sqrt(lam0)). The atoms are `mu`
    and `sigma`. Each hyperparameter is a number or a PyMC variable.

    Parameters
    ----------
    mu0 : float or variable, optional
        The centre about which the clusters' means lie. By default the mean of the data.
    lam0 : float or variable, optional
        How many rows `mu0` is worth. The smaller it is, the farther from `mu0` a cluster's mean may
        lie. By default 0.05.
    a0 : float or variable, optional
        The shape of the prior on a cluster's variance. The larger it is, the more alike the
        clusters' variances are. By default 1.5.
    b0 : float or variable, optional
        The scale of the prior on a cluster's variance, whose mean is b0 / (a0 - 1). By default 0.05
        times the variance of the data.
    learn : bool, default False
        If true, those of `lam0`, `a0` and `b0` that are left out get weak priors, and are sampled.
    resolution : float, optional
        For rounded or binned data: each value stands for the interval of this width around it.

    Examples
    --------
    >>> with pm.Model():
    ...     y = oas.Mixture("y", kernel=oas.NormalKernel(), observed=oas.datasets.galaxy())
    ...     idata = pm.sample(random_seed=1)
    >>> idata.posterior["y_sigma"].dims
    ('chain', 'draw', 'y_cluster')
    """

    ranges: ClassVar = Univariate.ranges
    _row_ndim = 0

    def __init__(
        self,
        mu0: Parameter | None = None,
        lam0: Parameter | None = None,
        a0: Parameter | None = None,
        b0: Parameter | None = None,
        *,
        learn: bool = False,
        resolution: float | None = None,
    ) -> None:
        super().__init__(mu0=mu0, lam0=lam0, a0=a0, b0=b0, learn=learn, resolution=resolution)
        self._accept_given(mu0=0, lam0=0, a0=0, b0=0)

    def bind(
        self, schema: Schema, hyper: Hyperparameters, n: int, frame: Frame | None
    ) -> Univariate:
        _check_reach(schema, hyper)
        defaults.settle_precision(hyper)
        defaults.settle_variance(hyper, "mu0")
        return Univariate(schema, hyper.learned)


class MvNormalKernel(_Normal):
    """Multivariate normal components with a conjugate base, for data with d columns.

    With a full covariance, cov ~ InverseWishart(nu0, psi0) and mu ~ Normal(mu0, cov / lam0). The
    atoms are `mu` and `cov`. With a diagonal one, each column has its own
    sigma^2 ~ InverseGamma(nu0 / 2, psi0 / 2), and the atoms are `mu` and `sigma`. Each
    hyperparameter is numeric or a PyMC variable.

    Parameters
    ----------
    mu0 : scalar or vector, optional
        The centre about which the clusters' means lie. By default the column means.
    lam0 : scalar, optional
        How many rows `mu0` is worth. The smaller it is, the farther from `mu0` a cluster's mean may
        lie. By default 0.05.
    nu0 : scalar, optional
        The degrees of freedom. The more there are, the more alike the clusters' covariances are.
        With a full covariance it must be above d - 1, and is d + 2 by default. With a diagonal one
        it is 3 by default.
    psi0 : scalar, vector or matrix, optional
        The scale of the prior on a cluster's covariance. A scalar or a vector gives its diagonal.
        By default each column's variance times 0.3 with a full covariance, or 0.1 with a diagonal
        one. At the default `nu0` it is a cluster's expected covariance.
    covariance : {"full", "diagonal"}, default "full"
        Whether the columns may be correlated within a cluster. "diagonal" costs d rather than d^2
        per row, and suits hundreds of columns.
    learn : bool, default False
        If true, those of `lam0`, `nu0` and `psi0` that are left out get weak priors, and are
        sampled. This is much better than the fixed defaults with many or strongly correlated
        columns.
    resolution : float, or one per column as a sequence or a dict, optional
        For rounded or binned data: each value stands for the interval of this width around it.

    Examples
    --------
    >>> with pm.Model():
    ...     kernel = oas.MvNormalKernel(learn=True)
    ...     y = oas.Mixture("y", kernel=kernel, observed=oas.datasets.faithful())
    ...     idata = pm.sample(random_seed=1)
    >>> idata.posterior["y_cov"].dims
    ('chain', 'draw', 'y_cluster', 'y_column', 'y_column_bis')
    >>> idata.posterior["y_psi0"].shape[2:]
    (2, 2)
    """

    ranges: ClassVar = Full.ranges
    _row_ndim = 1

    def __init__(
        self,
        mu0: Parameter | None = None,
        lam0: Parameter | None = None,
        nu0: Parameter | None = None,
        psi0: Parameter | None = None,
        covariance: Literal["full", "diagonal"] = "full",
        *,
        learn: bool = False,
        resolution: float | Sequence[float | None] | Mapping[Any, float] | None = None,
    ) -> None:
        super().__init__(
            mu0=mu0,
            lam0=lam0,
            nu0=nu0,
            psi0=psi0,
            covariance=covariance,
            learn=learn,
            resolution=resolution,
        )
        if covariance not in ("full", "diagonal"):
            raise ValueError(f'`covariance` must be "full" or "diagonal", not {covariance!r}.')
        psi0_ndim = 2 if covariance == "full" else 1
        self._accept_given(mu0=1, lam0=0, nu0=0, psi0=psi0_ndim)

    def bind(
        self, schema: Schema, hyper: Hyperparameters, n: int, frame: Frame | None
    ) -> Full | Diagonal:
        bound: Full | Diagonal
        if self.arguments["covariance"] == "full":
            bound = Full(schema, hyper.learned)
        else:
            bound = Diagonal(schema, hyper.learned)
        _check_reach(schema, hyper)
        defaults.settle_matrix(hyper, len(schema.kept), bound.scale_dims, bound.variates)
        return bound
