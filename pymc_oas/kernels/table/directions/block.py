"""The block of a wide table's numbers."""

import copy
import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pymc_oas._types import Array, Numeric, Tensor, Values
from pymc_oas.engine import interfaces
from pymc_oas.inputs.hyperpriors import Computed
from pymc_oas.kernels.engine_rows import CellBounds
from pymc_oas.kernels.hyperparameters import Hyperparameters
from pymc_oas.kernels.normal.defaults import centre_and_spread
from pymc_oas.kernels.table.block import OwnRows, Then
from pymc_oas.kernels.table.directions import priors
from pymc_oas.kernels.table.directions.laws import Bounds, MeasuredLaws, draw_offsets
from pymc_oas.kernels.table.directions.native import Measured
from pymc_oas.kernels.table.directions.start import FirstFit, first_fit, latent_scores
from pymc_oas.kernels.table.numbers import DiagonalNumbers, FullNumbers, Numbers
from pymc_oas.kernels.table.standardised import standardised
from pymc_oas.tables.columns import Column
from pymc_oas.tables.scales import by_column
from pymc_oas.tables.schema import Schema

DIM = "direction"
_OWN_SMOOTHING = 0.1  # the default `smoothing` of a direction that is one of the table's columns
# The trace keeps these names for the columns, so the directions' own get a prefix.
_RENAMED = {name: f"{DIM}_{name}" for name in ("mu", "cov", "psi0")}


def schema_of_directions(numbers: Schema, own: list[int], latent: int) -> Schema:
    """Return a schema with the own columns, and then a real column for each latent direction."""
    of_latent = (Column(f"{DIM} {number}") for number in range(latent))
    return Schema((*(numbers.kept[c] for c in own), *of_latent))


def default_smoothing(own: int, latent: int) -> Array:
    """Return each direction's `smoothing`, for so many own columns and latent directions.

    A latent one has no ties to smooth, and its clusters may be thin.
    """
    return np.append(np.full(own, _OWN_SMOOTHING), np.zeros(latent))


def _as_inner(values: Values) -> Values:
    """Return the values with the directions' own under the names that the inner block reads."""
    of_directions = {name: values[key] for name, key in _RENAMED.items() if key in values}
    return {**values, **of_directions}


def _as_outer(values: Values) -> Values:
    """Return the inner block's values under the names that the trace has for them."""
    return {_RENAMED.get(name, name): value for name, value in values.items()}


def _variances(loadings: Numeric, covariance: Numeric, noise: Numeric) -> Tensor:
    """Return each column's variance, if the directions have this covariance."""
    across = loadings @ covariance
    if isinstance(across, np.ndarray):  # the same sum, in a third of the time
        return np.einsum("...cd,...cd->...c", across, loadings) + noise**2
    return (across * loadings).sum(axis=-1) + noise**2


@dataclass(frozen=True, eq=False, kw_only=True)
class Directions(Numbers):
    """A wide table's numbers, whose atoms are laws of a few directions.

    The trace also shows each column's mean and spread.
    """

    inner: FullNumbers  # the directions' block
    own_columns: list[int]

    variance_key = "column_variance"

    @functools.cached_property
    def _columns(self) -> DiagonalNumbers:
        """The columns as they would be with no directions."""
        return DiagonalNumbers(self.schema)

    @functools.cached_property
    def _bounds(self) -> Bounds:
        return Bounds(self._columns.scales)

    @property
    def _latent(self) -> int:
        """How many of the directions are latent."""
        return len(self.inner.scales) - len(self.own_columns)

    # The hyperparameters.

    def _of_columns(self, rows: Array) -> dict[str, Array]:
        """Return what the priors take from each column."""
        centre, spread = centre_and_spread(self._columns.variates(rows))
        return {"column_mean": centre, "column_variance": spread**2}

    def _first_directions(self, first: FirstFit, rows: Array) -> Array:
        """Return the rows as the inner block has them, to scale its base to."""
        z, _ = standardised(self.schema, rows)
        latent = latent_scores(z, first.loadings, first.noise, self.own_columns)
        return np.hstack([rows[:, self.own_columns], latent - latent.mean(axis=0)])

    def _column_scales(self, values: Values) -> Array:
        """Return psi0 as a diagonal base has it: nu0 times a typical cluster's variances."""
        scale = values[_RENAMED["psi0"]] / values["nu0"]
        if "idle_cov" in values:
            scale = values["idle_slopes"].T @ scale @ values["idle_slopes"] + values["idle_cov"]
        return np.asarray(values["nu0"] * _variances(values["loadings"], scale, values["noise"]))

    def _settle_directions(
        self, hyper: Hyperparameters, own_rows: OwnRows, first: FirstFit
    ) -> None:
        """Settle the inner block's hyperparameters, under the names that the trace has for them."""
        # The copy shares the inputs, but collects the inner block's priors apart.
        of_inner = copy.copy(hyper)
        of_inner.learned = {}
        directions = Then(own_rows, functools.partial(self._first_directions, first))
        self.inner.settle(of_inner, directions)
        hyper.learned |= _as_outer(of_inner.learned)

    def settle(self, hyper: Hyperparameters, own_rows: OwnRows) -> None:
        assert hyper.observed is not None
        own = self.own_columns
        z, _ = standardised(self.schema, own_rows(hyper.observed.values))
        first = first_fit(z, own, self._latent)
        self._settle_directions(hyper, own_rows, first)

        hyper.scale(Then(own_rows, self._of_columns), "column_mean", "column_variance")
        hyper.inputs["loading_spreads"] = first.spreads
        dims = ("numeric", DIM)
        shape = first.loadings.shape
        hyper.learn("noise", priors.Noise(own, first.noise, dims=dims[:1], shape=shape[:1]))
        hyper.learn("offsets", priors.Offsets(own, np.empty(0), dims=dims[:1], shape=shape[:1]))
        hyper.learn("loadings", priors.Loadings(own, first.loadings, dims=dims, shape=shape))

        of_idle = [key for key in ("idle_slopes", "idle_cov") if key in hyper.learned]
        needs = (_RENAMED["psi0"], "nu0", "loadings", "noise", *of_idle)
        hyper.learn("psi0", Computed(self._column_scales, needs, dims=dims[:1], shape=shape[:1]))

    # The atoms.

    @property
    def atom_dims(self) -> Mapping[str, tuple[str, ...]]:
        return {**self._columns.atom_dims, **_as_outer(self.inner.atom_dims)}

    @property
    def coords(self) -> Mapping[str, Array]:
        names = np.array([str(name) for name in self.inner.schema.labels])
        return {**self._columns.coords, **dict.fromkeys(self.inner.scale_dims, names)}

    @property
    def atom_size(self) -> int:
        return self.inner.atom_size

    @property
    def shared_keys(self) -> tuple[str, ...]:
        return "offsets", "loadings", "noise"

    def split(self, flat: Array | Tensor) -> Values:
        return _as_outer(self.inner.split(flat))

    def join(self, atoms: Values) -> Array:
        return self.inner.join(_as_inner(atoms))

    @property
    def shows_its_own_atoms(self) -> bool:
        return False

    def shown(self, atoms: Values, values: Values) -> Values:
        return {**self.moments({**values, **atoms}), **self.own(atoms)}

    def own(self, parts: Values) -> Values:
        return {_RENAMED[name]: parts[_RENAMED[name]] for name in self.inner.atom_dims}

    def moments(self, atoms: Values) -> Values:
        mean = atoms[_RENAMED["mu"]] - self._centre(atoms)
        loadings = atoms["loadings"]
        variances = _variances(loadings, atoms[_RENAMED["cov"]], atoms["noise"])
        return {
            "mu": atoms["offsets"] + (loadings @ mean[:, :, None])[:, :, 0],
            "sigma": variances**0.5,
        }

    def _centre(self, values: Values) -> Numeric:
        """Return the point that the directions are taken about: the own columns' offsets, or 0."""
        own = self.own_columns
        directions = len(self.inner.scales)
        if not own:
            return np.zeros(directions)
        placing = np.eye(len(own), directions)  # pads with zeros, in a way that suits tensors too
        return values["offsets"][..., own] @ placing

    def atom_logp(self, values: Values, atoms: Values) -> Tensor:
        return self.inner.atom_logp(_as_inner(values), _as_inner(atoms))

    # The rows.

    def _laws(self, mean: Array, covariance: Array, shared: Values) -> MeasuredLaws:
        """Return the columns' laws, from normal laws of the directions and each one's loadings."""
        return MeasuredLaws(
            self._bounds,
            self.own_columns,
            mean=mean - self._centre(shared),
            covariance=covariance,
            offsets=shared["offsets"],
            loadings=shared["loadings"],
            noise=shared["noise"],
        )

    def laws(self, atoms: Values) -> MeasuredLaws:
        return self._laws(atoms[_RENAMED["mu"]], atoms[_RENAMED["cov"]], atoms)

    def base_laws(self, values: Values) -> MeasuredLaws:
        mean, covariance = self.inner.new_cluster(_as_inner(values))
        return self._laws(mean, covariance, values)

    def draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        return self.draw_shifted(values, atoms, np.zeros(len(self.schema.kept)), rng)

    def draw_shifted(
        self, values: Values, atoms: Values, shifts: Array, rng: np.random.Generator
    ) -> Array:
        mean_of_x = atoms[_RENAMED["mu"]] - self._centre(atoms)
        x = mean_of_x + draw_offsets(atoms[_RENAMED["cov"]], rng)
        means = atoms["offsets"] + shifts + (atoms["loadings"] @ x[:, :, None])[:, :, 0]
        return by_column("value", self._columns.scales, rng.normal(means, atoms["noise"]))

    def refit_factors(self, values: Values, rows: Array, labels: Array) -> Array | None:
        return self._columns.refit_factors(values, rows, labels)

    # The compiled form.

    def build(self) -> Measured:
        return Measured(self.inner.build(), len(self.schema.kept), self.own_columns)

    def configure(self, native: interfaces.Kernel, values: Values) -> None:
        assert isinstance(native, Measured)
        own = self.own_columns
        without_noise = np.flatnonzero(~(values["noise"] > 0))
        if not np.array_equal(without_noise, own):
            raise ValueError("`noise` must be positive, but 0 for a direction. Change `initvals`.")
        self.inner.configure(native.inner, _as_inner(values))  # type: ignore[arg-type]

        native.measures.centre[:] = self._centre(values)
        native.measures.configure(
            values["offsets"], values["loadings"], values["noise"], values["column_variance"][own]
        )

        fit = native.regressions
        fit.centres[:] = values["column_mean"]
        fit.noise_scales[:] = priors.NOISE_SHARE * values["column_variance"]
        spreads = values["loading_spreads"] / priors.direction_units(values, own)
        fit.prior_precisions[:] = np.append(spreads, priors.OFFSET_SPREAD) ** -2

    def read_learned(self, native: interfaces.Kernel) -> Values:
        assert isinstance(native, Measured)
        work = native.measures
        loadings = work.loadings[:, : len(work.centre)]
        found = {"offsets": work.offsets, "loadings": loadings, "noise": work.noise}
        found |= _as_outer(self.inner.read_learned(native.inner))  # type: ignore[arg-type]
        return found | {"psi0": self._column_scales(found)}

    def engine_rows(self, native: interfaces.Kernel, values: Values, rows: Array) -> Array:
        variates = self._columns.variates(rows)
        offsets = variates - values["offsets"]
        latent = latent_scores(offsets, values["loadings"], values["noise"] ** 2, self.own_columns)
        return np.hstack([variates, latent])

    def bounds(self, rows: Array) -> CellBounds:
        of_columns = self._columns.bounds(rows)
        of_columns = self.inner.confined(self.schema, rows, self.own_columns, of_columns)
        # Without bounds, each number is its own variate.
        lower, upper, log_jacobian = of_columns or (rows, rows, 0.0)
        latent = np.full((len(rows), self._latent), np.nan)
        lower = np.hstack([lower, latent])
        upper = np.hstack([upper, latent])
        lower[np.isnan(lower)] = -np.inf
        upper[np.isnan(upper)] = np.inf
        return lower, upper, log_jacobian

    @property
    def engine_width(self) -> int:
        return len(self.schema.kept) + self._latent
