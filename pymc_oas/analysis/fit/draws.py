"""One mixture's draws, read from a trace that may have been thinned, masked or joined."""

import copy
import functools
from collections.abc import Sequence
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_oas import _compat
from pymc_oas._types import Array, Tensor, Trace
from pymc_oas.model.chains import in_order_of_appearance
from pymc_oas.model.declaration import declarations_in
from pymc_oas.model.records import Records
from pymc_oas.tables.labels import index_of_format_2, positions_of, storable
from pymc_oas.tables.units import UNIT, Units

ONLY_DRAWS = "Select, mask and join traces only along chain and draw."
FIRST_WITH_MODEL = 3  # the first format in which a trace records its own model

# The variables in which a masked draw shows, each with its number of dims.
_NDIMS = {"n_clusters": 2, "deviance": 2, "allocation": 3, "weights": 3}


def evenly_spaced(count: int, most: int) -> Array:
    """Return at most `most` of the positions from 0 to `count` - 1, evenly spaced."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def midpoints(count: int, parts: int) -> Array:
    """Return the middle position of each of so many equal parts of `range(count)`.

    Positions repeat if there are more parts than positions.
    """
    return ((np.arange(parts) + 0.5) * count / parts).astype(int)


def posterior_of(idata: Trace) -> xr.Dataset:
    """Return the trace's posterior group, which must have at least one draw."""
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
    """Return the positions of a mixture's draws that are not masked, or None if none is masked.

    `where`, or a join of unequal chains, masks a draw by making it NaN.
    """
    masked = np.zeros((posterior.sizes["chain"], posterior.sizes["draw"]), bool)
    for role, ndim in _NDIMS.items():
        if (values := posterior.get(f"{name}_{role}")) is None:
            continue
        if values.ndim != ndim or not {"chain", "draw"} <= set(values.dims):
            raise ValueError(
                f"{values.name!r} has the dims {values.dims}, which are not those that pm.sample "
                f"gave it. {ONLY_DRAWS}"
            )
        if values.dtype.kind == "f":
            draws = values.transpose("chain", "draw", ...).values
            masked |= np.isnan(draws).reshape(*masked.shape, -1).all(axis=2)
    if masked.all():
        raise ValueError(f"Every draw of {name!r} is masked. Choose a condition that some meet.")
    return np.flatnonzero(~masked) if masked.any() else None


def without_masked(posterior: xr.Dataset, names: list[str]) -> xr.Dataset:
    """Return the posterior, or if these mixtures have masked draws, the others as one chain."""
    for name in names:
        kept = _unmasked(posterior, name)
        if kept is None:
            continue
        chain, draw = np.divmod(kept, posterior.sizes["draw"])
        posterior = posterior.isel(
            chain=xr.DataArray(chain, dims="kept"), draw=xr.DataArray(draw, dims="kept")
        )
        posterior = posterior.drop_vars(["chain", "draw"], errors="ignore")
        posterior = posterior.rename(kept="draw").expand_dims("chain")
    return posterior


def _refuse_other_readings(constants: xr.Dataset) -> None:
    """Refuse joined fits that read the data in different ways, as their draws do not compare."""
    for name, record in constants.items():
        mixture = str(name).removesuffix("_reading")
        is_a_reading = mixture != name and f"{mixture}_format" in constants
        if is_a_reading and len(np.unique(record.values)) > 1:
            raise ValueError(
                f"`idata` joins fits of {mixture!r} that read the data in different ways, as with "
                "other `kinds`, so their draws are on different scales. Join fits of one model."
            )


def _data_of(idata: Trace) -> dict[str, Array]:
    """Return the arrays of the trace's `constant_data` and `observed_data`, by name."""
    constants = _compat.get_group(idata, "constant_data") or xr.Dataset()
    observed = _compat.get_group(idata, "observed_data") or xr.Dataset()
    _refuse_other_readings(constants)
    data: dict[str, Array] = {}
    for group in (constants, observed):
        # `xarray.concat` repeats them along the dim that it joins.
        once = group.isel(chain=0, draw=0, missing_dims="ignore")
        data |= {str(name): variable.values for name, variable in once.items()}
    return data


def _recorded_names(idata: Trace) -> list[str]:
    """Return the names of the mixtures whose model the trace records."""
    names = []
    for name, value in _data_of(idata).items():
        is_a_format = name.endswith("_format") and value.size == 1 and value.dtype.kind == "i"
        if is_a_format and value >= FIRST_WITH_MODEL:
            names.append(name.removesuffix("_format"))
    return names


def _apparent_names(posterior: xr.Dataset) -> list[str]:
    """Return the names of the mixtures, as far as the names of the variables show them."""
    names = []
    for variable in map(str, posterior):
        for suffix in ("_allocation", "_n_clusters"):
            if variable.endswith(suffix):
                names.append(variable.removesuffix(suffix))
    return list(dict.fromkeys(names))


def mixture_names(idata: Trace, model: pm.Model | None) -> list[str]:
    """Return the mixtures' names: from the records, else the model, else the variables' names."""
    recorded = _recorded_names(idata)
    declared = [] if model is None else [mixture.name for mixture in declarations_in(model)]
    return recorded or declared or _apparent_names(posterior_of(idata))


def with_unit_coordinate(values: xr.DataArray, units: Units) -> xr.DataArray:
    """Return an array whose first dim is some rows, with each one's unit beside it."""
    if UNIT in values.coords or UNIT in values.dims:  # the rows' own labels have it
        return values
    unit_of_row = storable(units.labels)[units.codes]
    return values.assign_coords({UNIT: (values.dims[0], unit_of_row)})


class Draws:
    """One mixture's draws, with the chains laid end to end.

    Masked draws are left out, and come back as NaN in `by_draw`. A *role* is what follows the
    mixture's name in the name of one of its variables, such as "weights".

    If the mixture has units, a *row* here is a unit, as it is to the engine. `by_row` gives the
    view in which it is a row of the table.
    """

    def __init__(self, idata: Trace, var_name: str | Tensor | None, model: pm.Model | None) -> None:
        if not (model is None or isinstance(model, _compat.ANY_MODEL)):
            raise TypeError(f"`model` must be a pm.Model, not {model!r}.")
        self.posterior = posterior_of(idata)
        self.data = _data_of(idata)
        self.model = pm.Model.get_context(error_if_none=False) if model is None else model
        names = mixture_names(idata, self.model)
        name = getattr(var_name, "name", var_name)  # the model's variable will do for its name
        if not names:
            raise ValueError("Found no mixture. Pass the trace of a model that has oas.Mixture.")
        means_the_only_one = name is None and len(names) == 1
        if name not in names and not means_the_only_one:
            raise ValueError(f"`var_name` must be one of the mixtures {names}, not {name!r}.")
        self.name: str = name or names[0]
        self._kept = _unmasked(self.posterior, self.name)  # the draws in use, or None for all
        self.records = Records(self.name, self.data)

    @functools.cached_property
    def units(self) -> Units | None:
        """The units of the table's rows, if any, from the trace or else from the model."""
        if self.records.format >= FIRST_WITH_MODEL:
            return self.records.units()
        mixtures = [] if self.model is None else declarations_in(self.model)
        return next((x.units for x in mixtures if x.name == self.name), None)

    def by_row(self) -> Self:
        """Return the same mixture, in which a row is one of the table's and not a unit."""
        other = copy.copy(self)
        other.units = None
        return other

    @property
    def noun(self) -> str:
        """What to call a row in a message."""
        return "row" if self.units is None else "unit"

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of chains and of draws in each, with the masked ones."""
        return self.posterior.sizes["chain"], self.posterior.sizes["draw"]

    def __len__(self) -> int:
        return self.shape[0] * self.shape[1] if self._kept is None else len(self._kept)

    def _every(self, most: int) -> slice:
        """Return the slice with the least step that leaves about `most` draws or fewer."""
        step = -(-len(self) // most)  # rounded up
        return slice(None, None, step)

    def positions_when_thinned(self, most: int) -> Array:
        """Return the positions of the draws that `thinned` keeps."""
        positions = np.arange(len(self))
        by_chain = positions.reshape(self.shape) if self._kept is None else positions[None]
        return by_chain[:, self._every(most)].ravel()

    def thinned(self, most: int) -> Self:
        """Return the same mixture, with about this many draws at most."""
        other = copy.copy(self)
        every = self._every(most)
        if self._kept is None:
            other.posterior = self.posterior.isel(draw=every)
        else:
            other._kept = self._kept[every]
        return other

    def taking(self, positions: Array) -> Self:
        """Return the same mixture, with only the draws at these positions."""
        other = copy.copy(self)
        other._kept = positions if self._kept is None else self._kept[positions]
        return other

    def has(self, role: str) -> bool:
        """Return whether the posterior has this variable of the mixture."""
        return f"{self.name}_{role}" in self.posterior

    def variable(self, name: str) -> xr.DataArray:
        """Return a variable of the posterior, with chain and draw first."""
        if name not in self.posterior:
            message = (
                f"The trace lacks {name!r}, which this needs. Sample again, with that variable "
                "among `var_names` or with no `var_names`."
            )
            if "_hyper_" in name:  # the model can compute it from the other variables
                message += " Or pass `model=`."
            raise ValueError(message)
        return self.posterior[name].transpose("chain", "draw", ...)

    def flat(self, name: str, dims: Sequence[str] = ()) -> Array:
        """Return a variable's values, with one axis for the draws in use and then these dims."""
        values = self.variable(name).transpose("chain", "draw", *dims, ...).values
        values = values.reshape(self.shape[0] * self.shape[1], *values.shape[2:])
        return values if self._kept is None else values[self._kept]

    def __getitem__(self, role: str) -> Array:
        """Return one of the mixture's variables, with the draws along its first axis."""
        name = f"{self.name}_{role}"
        if role not in ("allocation", "n_clusters"):
            return self.flat(name)
        values = self.whole(role)
        if role == "allocation" and self.units is not None:
            self._check_all_rows(values.shape[1])
            return np.take(values, self.units.first_rows, axis=1)
        if role == "allocation" and values.max() >= values.shape[1]:
            # Some rows were selected. Compiled code counts on fewer labels than rows.
            return np.array([in_order_of_appearance(labels) for labels in values], values.dtype)
        return values

    def _check_all_rows(self, count: int) -> None:
        """Refuse a trace whose `count` rows are not all the rows of the units."""
        if self.units is not None and count != len(self.units.codes):
            raise ValueError(
                f"The trace has {count:,} rows of {self.name!r}, but its units have "
                f"{len(self.units.codes):,}. {ONLY_DRAWS}"
            )

    def whole(self, role: str) -> Array:
        """Return a variable of counts or labels as integers, though a mask has made it floats."""
        name = f"{self.name}_{role}"
        values = self.flat(name)
        if values.dtype.kind == "f" and np.array_equal(values, np.round(values)):
            values = values.astype(np.int32)
        if values.dtype.kind == "f" or values.size == 0 or values.min() < 0:
            raise ValueError(f"{name!r} must be full of whole numbers from 0 up. {ONLY_DRAWS}")
        return values

    def _count_clusters(self, is_filled: Array, room: int) -> Array:
        """Return how many clusters each draw should have. `is_filled` is draw by slot."""
        if self.has("n_clusters"):
            return self["n_clusters"]
        if self.has("allocation"):
            return np.asarray(self.whole("allocation").max(axis=1).astype(int) + 1)
        k = np.asarray(is_filled.sum(axis=1))
        slots = is_filled.shape[1]
        if slots < room:  # some were cut off, so a draw that fills the rest may have lost clusters
            k[k == slots] += 1
        return k

    def by_slot(self, role: str, declared: Sequence[str] = (), room: int = 0) -> Array:
        """Return a variable as draw by slot, after a check that just the occupied slots are filled.

        `declared` are the dims that the model gave it, and `room` is the model's number of slots.
        """
        name = f"{self.name}_{role}"
        dim = f"{self.name}_cluster"
        dims = self.variable(name).dims
        if dim not in dims:
            raise ValueError(f"{name!r} has lost the dim {dim!r}. {ONLY_DRAWS}")
        is_as_declared = set(declared) <= set(dims) and dim in declared
        values = self.flat(name, declared if is_as_declared else [dim])

        slots = np.arange(values.shape[1])
        first_entries = values.reshape(*values.shape[:2], -1)[:, :, 0]
        is_filled = ~np.isnan(first_entries)
        k = self._count_clusters(is_filled, room)
        is_whole = k.max() <= len(slots) and np.array_equal(is_filled, slots < k[:, None])
        if not (is_whole and np.array_equal(self.posterior[dim], slots)):
            raise ValueError(
                f"{name!r} does not hold every cluster of each draw in its place, so {dim!r} has "
                f"been cut, masked or reordered. {ONLY_DRAWS}"
            )
        return values

    def by_draw(self, values: Array, dims: tuple[str, ...], **coords: Array) -> xr.DataArray:
        """Return an array whose first axis is the draws, labelled by chain, draw and `dims`."""
        coords |= {dim: self.posterior[dim].values for dim in ("chain", "draw")}
        if self._kept is not None:
            kind = float if values.dtype.kind in "iuf" else object
            spread = np.full((self.shape[0] * self.shape[1], *values.shape[1:]), np.nan, kind)
            spread[self._kept] = values
            values = spread
        values = values.reshape(*self.shape, *values.shape[1:])
        return xr.DataArray(values, coords, ("chain", "draw", *dims), self.name)

    @property
    def row_index(self) -> xr.DataArray:
        """The dim of the rows, with its labels."""
        if self.units is not None:
            dim = f"{self.name}_{UNIT}"
            return xr.DataArray(storable(self.units.labels), dims=dim, name=dim)
        allocation = self.variable(f"{self.name}_allocation")
        return allocation[allocation.dims[2]]

    @property
    def row_labels(self) -> pd.Index:
        """The labels that the rows came with, which netCDF may not hold as they are."""
        if self.units is not None:
            return self.units.labels
        stored = pd.Index(self.row_index.values)
        recorded = self.records["index"]
        if isinstance(recorded, dict):
            recorded = index_of_format_2(recorded)
        positions = None if recorded is None else positions_of(stored, recorded)
        index = stored if positions is None else recorded[positions]
        if isinstance(index, pd.CategoricalIndex):
            return pd.Index(index.tolist())
        return index

    def for_each_row(self, values: Array) -> Array:
        """Return an entry for each of the table's rows, given one for each unit, if any."""
        return values if self.units is None else values[self.units.codes]

    def label_rows(self, values: Array, name: str) -> xr.DataArray:
        """Return a value for each of the table's rows, under the labels that they came with.

        If the mixture has units, `values` has one for each unit.
        """
        if self.units is not None:
            self._check_all_rows(len(self.by_row().row_index))
            labelled = self.by_row().label_rows(self.for_each_row(values), name)
            return with_unit_coordinate(labelled, self.units)
        stored = self.row_index
        index = self.row_labels
        if not isinstance(index, pd.MultiIndex):
            is_plain = index.dtype.kind in "iuf" or index.inferred_type == "string"
            labels = stored.values if is_plain else index.rename(stored.name)
            return xr.DataArray(values, {stored.name: labels}, [stored.name], name)
        # xarray needs a name for each level, and one that is not the array's own.
        names = [f"level_{i}" if x in (None, name) else x for i, x in enumerate(index.names)]
        coords = xr.Coordinates.from_pandas_multiindex(index.set_names(names), stored.name)
        return xr.DataArray(values, coords, [stored.name], name)
