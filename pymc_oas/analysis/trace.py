"""Reading one mixture's draws from a trace, and its hyperparameters from the model."""

import copy
import functools
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pandas.api.types import is_list_like
from pytensor.graph.basic import Constant

from pymc_oas import _compat
from pymc_oas.graph.values import Evaluator, evaluate, is_random
from pymc_oas.inputs.data import Array
from pymc_oas.inputs.labels import original_labels
from pymc_oas.inputs.parameters import Values
from pymc_oas.kernels.base import Kernel
from pymc_oas.kernels.table.kernel import TableKernel
from pymc_oas.model.chains import in_order_of_appearance
from pymc_oas.model.declaration import Site, declarations_in
from pymc_oas.model.mixture import TRACE_FORMAT, Mixture

_ONLY_DRAWS = "Select, mask and join traces only along chain and draw."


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


def _unmasked(posterior: xr.Dataset, name: str) -> Array | None:
    """Which draws are left, if `where` or a join of unequal chains has made some NaN."""
    masked = np.zeros((posterior.sizes["chain"], posterior.sizes["draw"]), bool)
    for role, ndim in {"n_clusters": 2, "deviance": 2, "allocation": 3, "weights": 3}.items():
        if (values := posterior.get(f"{name}_{role}")) is None:
            continue
        if values.ndim != ndim or not {"chain", "draw"} <= set(values.dims):
            raise ValueError(
                f"{values.name!r} has the dims {values.dims}, which are not those that pm.sample "
                f"gave it. {_ONLY_DRAWS}"
            )
        if values.dtype.kind == "f":
            draws = values.transpose("chain", "draw", ...).values
            masked |= np.isnan(draws).reshape(*masked.shape, -1).all(axis=2)
    if masked.all():
        raise ValueError(f"Every draw of {name!r} is masked. Choose a condition that some meet.")
    return np.flatnonzero(~masked) if masked.any() else None


def without_masked(posterior: xr.Dataset, names: list[str]) -> xr.Dataset:
    """The posterior, or if some draws are masked, the others as one chain."""
    for name in names:
        if (kept := _unmasked(posterior, name)) is not None:
            at = (xr.DataArray(i, dims="kept") for i in np.divmod(kept, posterior.sizes["draw"]))
            posterior = posterior.isel(dict(zip(("chain", "draw"), at, strict=True)))
            posterior = posterior.drop_vars(["chain", "draw"], errors="ignore")
            posterior = posterior.rename(kept="draw").expand_dims("chain")
    return posterior


def _labels(model: pm.Model, dim: str) -> Array:
    if model.coords[dim] is not None:
        return np.asarray(model.coords[dim])
    return np.arange(evaluate(model.dim_lengths[dim]))


def _is_cut(found: Array, labels: Array) -> bool:
    """Whether some labels have been dropped or reordered. Renaming them does no harm."""
    index, whole = pd.Index(found), pd.Index(labels)
    return len(index) != len(whole) or (not index.equals(whole) and set(index) == set(whole))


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
    """One mixture's draws, with the chains end to end. Only `site` and its users need a model.

    Masked draws are left out, and come back as NaN in `by_draw`.
    """

    def __init__(self, idata: Any, var_name: Any, model: pm.Model | None) -> None:
        if not (model is None or isinstance(model, _compat.ANY_MODEL)):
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
        self._kept = _unmasked(self.posterior, self.name)

    @property
    def shape(self) -> tuple[int, int]:
        """Chains and draws."""
        return self.posterior.sizes["chain"], self.posterior.sizes["draw"]

    def __len__(self) -> int:
        return self.shape[0] * self.shape[1] if self._kept is None else len(self._kept)

    def thinned(self, most: int) -> Self:
        """The same mixture, with about this many draws at most."""
        other, every = copy.copy(self), slice(None, None, -(-len(self) // most))
        if self._kept is None:
            other.posterior = self.posterior.isel(draw=every)
        else:
            other._kept = self._kept[every]
        return other

    def variable(self, name: str) -> xr.DataArray:
        """A variable of the posterior, with chain and draw first."""
        if name not in self.posterior:
            raise ValueError(
                f"The trace lacks {name!r}, which this needs. Sample again, with that variable "
                "among `var_names` or with no `var_names`."
            )
        return self.posterior[name].transpose("chain", "draw", ...)

    def _flat(self, name: str, dims: Sequence[str] = ()) -> Array:
        values = self.variable(name).transpose("chain", "draw", *dims, ...).values
        values = values.reshape(self.shape[0] * self.shape[1], *values.shape[2:])
        return values if self._kept is None else values[self._kept]

    def __getitem__(self, role: str) -> Array:
        name = f"{self.name}_{role}"
        if f"{self.name}_cluster" in self.variable(name).dims:
            return self._by_slot(name)
        if role not in ("allocation", "n_clusters"):
            return self._flat(name)
        values = self._whole(role)
        if role == "allocation" and values.max() >= values.shape[1]:
            # Some rows were selected. Compiled code counts on fewer labels than rows.
            return np.array([in_order_of_appearance(labels) for labels in values], values.dtype)
        return values

    def _whole(self, role: str) -> Array:
        """A variable of counts or labels, which a mask turns to floats."""
        values = self._flat(name := f"{self.name}_{role}")
        if values.dtype.kind == "f" and np.array_equal(values, np.round(values)):
            values = values.astype(np.int32)
        if values.dtype.kind == "f" or values.size == 0 or values.min() < 0:
            raise ValueError(f"{name!r} must be full of whole numbers from 0 up. {_ONLY_DRAWS}")
        return values

    def _by_slot(self, name: str) -> Array:
        """A variable with an entry per slot, which must have just the occupied ones."""
        dim = f"{self.name}_cluster"
        declared = () if self.model is None else self.model.named_vars_to_dims.get(name, ())
        is_declared = set(declared) <= set(self.variable(name).dims) and dim in declared
        values = self._flat(name, declared if is_declared else [dim])
        slots = np.arange(values.shape[1])
        is_there = ~np.isnan(values.reshape(*values.shape[:2], -1)[:, :, 0])
        if f"{self.name}_n_clusters" in self.posterior:
            k = self["n_clusters"]
        elif f"{self.name}_allocation" in self.posterior:
            k = self._whole("allocation").max(axis=1).astype(int) + 1
        else:  # a draw that fills the slots may then have lost some
            k = is_there.sum(axis=1)
            k += (k == len(slots)) & (len(slots) < evaluate(self.site.slots))
        is_whole = k.max() <= len(slots) and np.array_equal(is_there, slots < k[:, None])
        if not (is_whole and np.array_equal(self.posterior[dim], slots)):
            raise ValueError(
                f"{name!r} does not hold every cluster of each draw in its place, so {dim!r} has "
                f"been cut, masked or reordered. {_ONLY_DRAWS}"
            )
        return values

    def by_draw(self, values: Array, dims: tuple[str, ...], **coords: Any) -> xr.DataArray:
        """Label an array whose first axis is the draws."""
        coords |= {dim: self.posterior[dim].values for dim in ("chain", "draw")}
        if self._kept is not None:
            kind = float if values.dtype.kind in "iuf" else object
            spread = np.full((self.shape[0] * self.shape[1], *values.shape[1:]), np.nan, kind)
            spread[self._kept], values = values, spread
        values = values.reshape(*self.shape, *values.shape[1:])
        return xr.DataArray(values, coords, ("chain", "draw", *dims), self.name)

    @property
    def row_index(self) -> xr.DataArray:
        """The dim of the rows, with its labels."""
        allocation = self.variable(f"{self.name}_allocation")
        return allocation[allocation.dims[2]]

    def label_rows(self, values: Array, name: str) -> xr.DataArray:
        """A value for each row, under the labels that the rows came with."""
        stored, record = self.row_index, self._record("index")
        index = original_labels(record, stored.values) if record else None
        if not isinstance(index, pd.MultiIndex):
            labels = stored.values if index is None else index.rename(stored.name)
            return xr.DataArray(values, {stored.name: labels}, [stored.name], name)
        names = [f"level_{i}" if x in (None, name) else x for i, x in enumerate(index.names)]
        coords = xr.Coordinates.from_pandas_multiindex(index.set_names(names), stored.name)
        return xr.DataArray(values, coords, [stored.name], name)

    def _record(self, role: str) -> str | None:
        """Some text that the mixture left in the trace."""
        version, text = (self._recorded(f"{self.name}_{x}") for x in ("format", role))
        if version is not None and version.item() > TRACE_FORMAT:
            raise ValueError(
                f"`idata` has format {version.item()}, of a later pymc-oas. Upgrade it."
            )
        return None if text is None else str(text.item())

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
                return self._checked(self._as_recorded(Site(mixture, self.model)))
        raise TypeError(
            f"This needs the model that declares {self.name!r}, for its prior and kernel. "
            "Pass `model=`, or make the call inside `with model:`."
        )

    def _as_recorded(self, site: Site) -> Site:
        """If the table was read otherwise when it was sampled, the mixture with that reading."""
        record, kernel = self._record("reading"), site.kernel
        other = kernel._as_recorded(record) if record and isinstance(kernel, TableKernel) else None
        if other is None or kernel._data is None:
            return site
        dims = site.model.named_vars_to_dims[self.name]
        with pm.Model(model=None, coords={dims[0]: _labels(site.model, dims[0])}) as model:
            Mixture(
                self.name,
                kernel=other,
                observed=kernel._data,
                dims=dims,
                max_clusters=int(evaluate(site.slots)),
            )
        again = Site(declarations_in(model)[0], model)
        again.prior, again.prior_inputs = site.prior, site.prior_inputs
        return again

    def _check_dims(self, site: Site) -> None:
        """With the model, a trace is read by position, so it must have every row and column."""
        model, posterior = site.model, self.posterior
        rows, *columns = model.named_vars_to_dims[self.name]
        for atom in site.kernel._atom_dims:
            dims = model.named_vars_to_dims[site.names[atom]]
            columns += dims[1:]
            if site.names[atom] in posterior and posterior[site.names[atom]].ndim != len(dims) + 2:
                raise ValueError(f"{site.names[atom]!r} must have the dims {dims}. {_ONLY_DRAWS}")
        present = (dim for dim in columns if dim in posterior.dims)
        cut = [dim for dim in present if _is_cut(posterior[dim].values, _labels(model, dim))]
        if rows in posterior.dims and self._lacks_rows(site, rows):
            cut.append(rows)
        if cut:
            raise ValueError(
                f"Along {cut[0]!r}, the trace does not match the model: it has been cut or "
                f"reordered, or `model` is not the one that was sampled. {_ONLY_DRAWS}"
            )

    def _lacks_rows(self, site: Site, dim: str) -> bool:
        found, labels = self.posterior[dim].values, _labels(site.model, dim)
        if len(found) == len(labels) or isinstance(site.n, Constant):
            return _is_cut(found, labels)
        # `pm.set_data` may have changed the model since, so the trace must speak for itself.
        recorded = self._recorded(self.name)
        if recorded is not None and len(recorded) != len(found):
            return True
        if not all(site.names[role] in self.posterior for role in ("allocation", "n_clusters")):
            return False
        some = self.thinned(500)
        allocation = some._whole("allocation")
        return bool(allocation[:, 0].any() or any(allocation.max(axis=1) != some["n_clusters"] - 1))

    def _checked(self, site: Site) -> Site:
        recorded = self._recorded(self.name)
        is_fixed = isinstance(site.rows, Constant) and recorded is not None
        if is_fixed and not np.array_equal(recorded, site.rows.data, equal_nan=True):  # type: ignore[arg-type]
            raise ValueError(
                f"The model's data for {self.name!r} differ from the trace's. "
                "Pass as `model` the one that was sampled, and keep all of the trace's rows."
            )
        self._check_dims(site)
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

    def hyperparameters(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The kernel's: those that are fixed, and those with a first axis of draws."""
        learned = {key: self[key] for key in self.kernel._learned}
        inputs = {k: tensor for k, tensor in self.site.kernel_inputs.items() if k not in learned}
        random = {k: tensor for k, tensor in inputs.items() if is_random(tensor)}
        evaluator, fixed, _ = self._evaluator({k: x for k, x in inputs.items() if k not in random})
        values = evaluator(fixed)
        evaluator, fixed, varying = self._evaluator(random)
        if not varying:
            return values | evaluator(fixed), learned
        each = [evaluator(fixed | {k: v[t] for k, v in varying.items()}) for t in range(len(self))]
        return values, learned | {k: np.array([draw[k] for draw in each]) for k in random}

    def runs(self) -> Iterator[tuple[slice, Values]]:
        """The kernel's hyperparameters, each set with the draws that it holds for."""
        fixed, varying = self.hyperparameters()
        if not varying:
            yield slice(0, len(self)), fixed
        for t in range(len(self) if varying else 0):
            yield slice(t, t + 1), fixed | {k: v[t] for k, v in varying.items()}

    def some_values(self) -> Values:
        """The kernel's hyperparameters and covariates in the first draw."""
        return next(self.thinned(1).runs())[1]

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
        return _labels(self.site.model, dim)

    @property
    def column_dims(self) -> tuple[str, ...]:
        """The dim of the data's columns, if they have any."""
        return tuple(self.site.model.named_vars_to_dims[self.name][1:])

    @property
    def column_names(self) -> list[Any]:
        """The labels of the data's columns. A single one has its Series' name, or the mixture's."""
        if self.column_dims:
            return list(self.labels_of(self.column_dims[0]).tolist())
        return [self.kernel._name or self.name]

    def find_columns(self, argument: str, columns: Any) -> list[int]:
        """The positions of columns that the user gave by name or by position."""
        labels, columns = self.column_names, list(columns) if is_list_like(columns) else [columns]
        known = {**{c: c for c in range(len(labels))}, **{name: c for c, name in enumerate(labels)}}
        found = [known.get(column, -1) for column in columns]
        if len(set(found)) < len(found) or -1 in found:
            raise ValueError(
                f"`{argument}` must name different columns among {labels}, not {columns}."
            )
        return found
