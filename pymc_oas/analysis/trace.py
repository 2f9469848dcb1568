"""Reading one mixture's draws from a trace, and its hyperparameters from the model."""

import copy
import functools
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Constant

from pymc_oas import _compat
from pymc_oas.graph.values import Evaluator, evaluate
from pymc_oas.inputs.data import Array
from pymc_oas.inputs.parameters import Values
from pymc_oas.kernels.base import Kernel
from pymc_oas.model.declaration import Site, declarations_in


def posterior_of(idata: Any) -> xr.Dataset:
    """The posterior group."""
    posterior = _compat.get_group(idata, "posterior")
    if posterior is None:
        raise ValueError("`idata` has no posterior group. Pass what pm.sample() returns.")
    if not (posterior.sizes.get("chain") and posterior.sizes.get("draw")):
        raise ValueError(
            "The posterior of `idata` needs the dims chain and draw, with a draw at least. "
            "Select with a list or a slice, as in `.sel(chain=[0])`."
        )
    return posterior


def mixture_names(posterior: xr.Dataset, model: pm.Model | None) -> list[str]:
    """The model's mixtures, or else those that the trace shows."""
    names = [] if model is None else [mixture.name for mixture in declarations_in(model)]
    recorded = (
        str(name).removesuffix(suffix)
        for name in posterior
        for suffix in ("_allocation", "_n_clusters")
        if str(name).endswith(suffix)
    )
    return names or list(dict.fromkeys(recorded))


class Trace:
    """One mixture's draws, with the chains end to end. Only `site` and its users need a model."""

    def __init__(self, idata: Any, var_name: Any, model: pm.Model | None) -> None:
        if not (model is None or isinstance(model, pm.Model)):
            raise TypeError(f"`model` must be a pm.Model, not {model!r}.")
        self.idata, self.posterior = idata, posterior_of(idata)
        self.model = pm.Model.get_context(error_if_none=False) if model is None else model
        names = mixture_names(self.posterior, self.model)
        name = getattr(var_name, "name", var_name)
        if not names:
            raise ValueError("Found no mixture. Pass the trace of a model that has oas.Mixture.")
        if name not in names and (name is not None or len(names) > 1):
            raise ValueError(f"`var_name` must be one of the mixtures {names}, not {name!r}.")
        self.name: str = name or names[0]

    @property
    def shape(self) -> tuple[int, int]:
        """Chains and draws."""
        return self.posterior.sizes["chain"], self.posterior.sizes["draw"]

    def __len__(self) -> int:
        return self.shape[0] * self.shape[1]

    def thinned(self, most: int) -> Self:
        """The same mixture, with about this many draws at most."""
        other = copy.copy(self)
        other.posterior = self.posterior.isel(draw=slice(None, None, -(-len(self) // most)))
        return other

    def variable(self, name: str) -> xr.DataArray:
        """A variable of the posterior, with chain and draw first."""
        if name not in self.posterior:
            raise ValueError(
                f"The trace lacks {name!r}, which this needs. Sample again, with that variable "
                "among `var_names` or with no `var_names`."
            )
        return self.posterior[name].transpose("chain", "draw", ...)

    def _flat(self, name: str) -> Array:
        values = self.variable(name).values
        return values.reshape(len(self), *values.shape[2:])

    def __getitem__(self, role: str) -> Array:
        return self._flat(f"{self.name}_{role}")

    def by_draw(self, values: Array, dims: tuple[str, ...], **coords: Any) -> xr.DataArray:
        """Label an array whose first axis is the draws."""
        coords |= {dim: self.posterior[dim].values for dim in ("chain", "draw")}
        values = values.reshape(*self.shape, *values.shape[1:])
        return xr.DataArray(values, coords, ("chain", "draw", *dims), self.name)

    @property
    def row_index(self) -> xr.DataArray:
        """The dim of the rows, with its labels."""
        allocation = self.variable(f"{self.name}_allocation")
        return allocation[allocation.dims[2]]

    def weights(self) -> tuple[Array, Array]:
        """The weights by slot, with NaN in the spare ones, and the leftover mass."""
        weights = self["weights"]
        leftover = 1 - np.nansum(weights, axis=1)
        return weights, np.where(leftover > 1e-14, leftover, 0.0)  # the rest is rounding

    def atoms(self, where: Any) -> Array:
        """The flat atoms at these positions in a draw by slot array."""
        return self.kernel._join({name: self[name][where] for name in self.kernel._atom_dims})

    @functools.cached_property
    def site(self) -> Site:
        """The mixture in the model."""
        for mixture in [] if self.model is None else declarations_in(self.model):
            if mixture.name == self.name:
                return self._checked(Site(mixture, self.model))
        raise TypeError(
            f"This needs the model that declares {self.name!r}, for its prior and kernel. "
            "Pass `model=`, or make the call inside `with model:`."
        )

    def _checked(self, site: Site) -> Site:
        recorded = self._recorded(self.name)
        is_fixed = isinstance(site.rows, Constant) and recorded is not None
        if is_fixed and not np.array_equal(recorded, site.rows.data):  # type: ignore[arg-type]
            raise ValueError(
                f"The model's data for {self.name!r} differ from the trace's. "
                "Pass as `model` the one that was sampled."
            )
        return site

    @property
    def kernel(self) -> Kernel:
        """The kernel, bound to the data."""
        return self.site.kernel

    def _recorded(self, name: str) -> Array | None:
        for group in ("observed_data", "constant_data"):
            dataset = _compat.get_group(self.idata, group)
            if dataset is not None and name in dataset:
                return dataset[name].values
        return None

    def _evaluator(self, tensors: Values) -> tuple[Evaluator, dict[str, Any], dict[str, Array]]:
        """A function for some tensors, its fixed inputs, and those that vary by draw.

        Data come from the trace, since `pm.set_data` may have changed the model's.
        """
        model = self.site.model
        known = [*model.data_vars, *model.observed_RVs]
        recorded = [v for v in model.deterministics if v.name in self.posterior]
        evaluator = Evaluator(tensors, [*known, *recorded, *model.free_RVs])
        fixed, varying = {}, {}
        for name in evaluator.input_names:
            if model[name] not in known:
                varying[name] = self._flat(name)
            elif (value := self._recorded(name)) is not None:
                fixed[name] = value if model[name].ndim else value.reshape(())
            else:
                fixed[name] = evaluate(model.rvs_to_values.get(model[name], model[name]))
        return evaluator, fixed, varying

    def runs(self) -> Iterator[tuple[slice, Values]]:
        """The kernel's hyperparameters, each set with the draws that it holds for."""
        evaluator, fixed, varying = self._evaluator(self.site.kernel_inputs)
        if not varying:
            yield slice(0, len(self)), evaluator(fixed)
            return
        for t in range(len(self)):
            yield slice(t, t + 1), evaluator(fixed | {k: v[t] for k, v in varying.items()})

    @functools.cached_property
    def n(self) -> int:
        """The number of rows."""
        evaluator, fixed, _ = self._evaluator({"n": self.site.n})
        dim = self.site.model.named_vars_to_dims[self.name][0]
        return int(self.posterior.sizes.get(dim) or evaluator(fixed)["n"])

    def rows(self) -> Array:
        """The data as the model holds them. For a latent mixture, each row's posterior median."""
        if self.site.latent:
            return np.quantile(self._flat(self.name), 0.5, axis=0, method="nearest")
        recorded = self._recorded(self.name)
        return evaluate(self.site.rows) if recorded is None else recorded

    def labels_of(self, dim: str) -> Array:
        """The labels along one of the model's dims."""
        model = self.site.model
        if model.coords[dim] is not None:
            return np.asarray(model.coords[dim])
        return np.arange(evaluate(model.dim_lengths[dim]))

    @property
    def column_dims(self) -> tuple[str, ...]:
        """The dim of the data's columns, if they have any."""
        return tuple(self.site.model.named_vars_to_dims[self.name][1:])
