"""The block of numeric columns of which some are idle."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy import stats

from pymc_oas._types import Array, Tensor, Values
from pymc_oas.graph.ops import call
from pymc_oas.kernels.engine_rows import CellBounds
from pymc_oas.kernels.hyperparameters import Hyperparameters
from pymc_oas.kernels.normal.defaults import centre_and_spread, learning_scales, settle_precision
from pymc_oas.kernels.normal.hyperpriors import (
    LAM0_PRIOR,
    OF_NU0,
    OF_RHO,
    TYPICAL_SHARE,
    degrees_of_freedom,
)
from pymc_oas.kernels.normal.laws import Elliptical
from pymc_oas.kernels.normal.wishart_learning import LearningNormals
from pymc_oas.kernels.table.block import OwnRows, Then
from pymc_oas.kernels.table.numbers import FullNumbers, stretches_of
from pymc_oas.kernels.table.selection import fees, hyperparameters, priors
from pymc_oas.kernels.table.selection.normals import SelectedNormals, follow_subset
from pymc_oas.kernels.table.selection.outliers import with_outliers_confined
from pymc_oas.kernels.table.selection.subsets import RELEVANT
from pymc_oas.tables.schema import Schema

_OF_BASE = (RELEVANT, "mu0", "lam0", "nu0", "psi0")  # what an atom's density depends on


def _part(columns: int) -> LearningNormals:
    """Return a plain compiled kernel of so many columns, with its hyperpriors."""
    part = LearningNormals(columns)
    part.lam0_prior.set(**LAM0_PRIOR.fields())
    part.nu0_prior.set(**degrees_of_freedom(columns, OF_NU0).fields())
    part.rho_prior.set(**degrees_of_freedom(columns, OF_RHO).fields())
    return part


def _log_base(values: Values) -> Array:
    """Return each atom's log density, which is that of its relevant columns."""
    used = priors.relevant_numbers(values)
    logs = np.zeros(len(values["mu"]))
    if not used.any():
        return logs
    psi0 = values["psi0"][np.ix_(used, used)]
    for j in range(len(logs)):
        cov = values["cov"][j][np.ix_(used, used)]
        offsets = (values["mu"][j] - values["mu0"])[None, used]
        logs[j] = stats.invwishart.logpdf(cov, float(values["nu0"]), psi0)
        logs[j] += priors.log_normal(offsets, cov / values["lam0"])
    return logs


@dataclass(frozen=True, eq=False)
class SelectedNumbers(FullNumbers):
    """Numbers of which some are idle. An atom has a mean and a covariance for all of them."""

    candidates: int = 0  # only the first so many columns may be relevant

    def settle(self, hyper: Hyperparameters, own_rows: OwnRows) -> None:
        d = len(self.scales)
        dims = self.scale_dims
        settle_precision(hyper)
        hyper.learn("nu0", priors.Degrees(OF_NU0))
        hyper.learn("psi0_df", priors.Degrees(OF_RHO))
        hyper.learn("psi0", priors.RelevantScale(dims=dims, shape=(d, d)))
        hyper.learn("idle_cov", priors.IdleCovariance(dims=dims, shape=(d, d)))
        hyper.learn("idle_slopes", priors.IdleSlopes(dims=dims, shape=(d, d)))
        hyper.learn("idle_mu", priors.IdleMean(dims=dims[:1], shape=(d,)))

        hyper.scale(Then(own_rows, self._of_base), "mu0", "variance", "floor")
        of_selection = functools.partial(fees.of_numbers, self.schema, self.candidates)
        names = ("idle_scale", "numeric_fees", "size_fees", "fee_rows")
        hyper.scale(Then(own_rows, of_selection), *names)

    def _of_base(self, rows: Array) -> dict[str, Array]:
        """Return what the clusters' base takes from the rows."""
        variates = self.variates(rows)
        scales = learning_scales(variates, self.smoothing, is_full=True)
        centre, _ = centre_and_spread(variates)
        return scales | {"mu0": centre}

    def check(self, values: Values) -> None:
        if RELEVANT not in values:
            return
        used = priors.relevant_numbers(values)
        if used[self.candidates :].any():
            raise ValueError("A direction cannot be relevant. Change `initvals`.")
        if used.any():
            own = {"psi0": values["psi0"][np.ix_(used, used)], "mu0": values["mu0"][used]}
            of_relevant = FullNumbers(self.schema.select(np.flatnonzero(used).tolist()))
            of_relevant.check({**values, **own})

    def atom_logp(self, values: Values, atoms: Values) -> Tensor:
        inputs = {key: values[key] for key in _OF_BASE}
        inputs |= {name: atoms[name] for name in self.atom_dims}
        return call(_log_base, inputs, pt.dvector)

    def new_cluster(self, values: Values) -> tuple[Array, Array]:
        n_relevant = values[RELEVANT][:, : len(self.scales)].sum(axis=1)
        slopes = values["idle_slopes"]
        shape = slopes.swapaxes(1, 2) @ values["psi0"] @ slopes
        stretches = stretches_of(values["lam0"], values["nu0"] - n_relevant + 1)
        return values["idle_mu"], shape * stretches[:, None, None] + values["idle_cov"]

    def base_laws(self, values: Values) -> Elliptical:
        return Elliptical(self.scales, *self.new_cluster(values))

    def confined(
        self, schema: Schema, rows: Array, columns: Sequence[int], bounds: CellBounds | None
    ) -> CellBounds | None:
        return with_outliers_confined(schema, rows, columns, bounds)

    def bounds(self, rows: Array) -> CellBounds | None:
        return self.confined(self.schema, rows, range(self.candidates), super().bounds(rows))

    def build(self) -> SelectedNormals:  # type: ignore[override]
        parts = [_part(columns) for columns in range(self.candidates + 1)]
        native = SelectedNormals(parts, self.candidates, len(self.scales))
        native.offer(learn=hyperparameters.update_all)
        return native

    def configure(self, native: SelectedNormals, values: Values) -> None:  # type: ignore[override]
        self.check(values)
        d = len(self.scales)
        native.set(lam0=values["lam0"], nu0=values["nu0"], rho=values["psi0_df"])
        native.mu0[:] = values["mu0"]
        native.psi0[:, :d] = np.diag(values["variance"])
        native.scale[:, :d] = values["psi0"]
        native.typical[:] = TYPICAL_SHARE * values["variance"]
        native.floor[:] = values["floor"]

        native.idle_mean[:] = values["idle_mu"]
        native.idle_slopes[:, :d] = values["idle_slopes"]
        native.idle_cov[:, :d] = values["idle_cov"]
        rows = fees.IDLE_ROWS
        native.idle_prior.configure(values["mu0"], rows, rows + d, values["idle_scale"])

        native.fees[:] = values["numeric_fees"]
        native.size_fees[:] = values["size_fees"]
        native.fee_rows = values["fee_rows"]
        follow_subset(native)

    def read_learned(self, native: SelectedNormals) -> Values:  # type: ignore[override]
        d = len(self.scales)
        relevant = native.subset.relevant[:d]
        both_are_relevant = relevant * relevant[:, None]
        return {
            "lam0": native.lam0,
            "nu0": native.nu0,
            "psi0_df": native.rho,
            "psi0": np.where(both_are_relevant, native.scale[:, :d], 0.0),
            "idle_cov": native.idle_cov[:, :d],
            "idle_slopes": native.idle_slopes[:, :d],
            "idle_mu": native.idle_mean,
        }
