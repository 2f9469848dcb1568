"""One mixture's draws, read from a trace that may have been thinned, masked or joined."""

import copy
import functools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_oas import _compat
from pymc_oas._types import Array
from pymc_oas.model.chains import in_order_of_appearance
from pymc_oas.model.declaration import declarations_in
from pymc_oas.model.records import Records
from pymc_oas.tables.labels import index_of_format_2, positions_of, storable
from pymc_oas.tables.units import UNIT, Units

ONLY_DRAWS = "Select, mask and join traces only along chain and draw."


def evenly_spaced(count: int, most: int) -> Array:
    """At most this many of the positions 0 to count - 1."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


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
                f"gave it. {ONLY_DRAWS}"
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


def _refuse_other_readings(constants: xr.Dataset) -> None:
    """Draws mean nothing under a reading that they were not sampled with."""
    for name, record in constants.items():
        mixture = str(name).removesuffix("_reading")
        is_a_reading = mixture != name and f"{mixture}_format" in constants
        if is_a_reading and len(np.unique(record.values)) > 1:
            raise ValueError(
                f"`idata` joins fits of {mixture!r} that read the data in different ways, as with "
                "other `kinds`, so their draws are on different scales. Join fits of one model."
            )


def _data_of(idata: Any) -> dict[str, Array]:
    constants = _compat.get_group(idata, "constant_data") or xr.Dataset()
    observed = _compat.get_group(idata, "observed_data") or xr.Dataset()
    _refuse_other_readings(constants)
    # `xarray.concat` repeats them along the dim that it joins.
    once = (group.isel(chain=0, draw=0, missing_dims="ignore") for group in (constants, observed))
    return {str(name): x.values for group in once for name, x in group.items()}


def mixture_names(idata: Any, model: pm.Model | None) -> list[str]:
    """Those that the trace records, or else the model's, or else those that its names show."""
    marks = {k: x for k, x in _data_of(idata).items() if k.endswith("_format") and x.size == 1}
    recorded = [
        name.removesuffix("_format") for name, x in marks.items() if x.dtype.kind == "i" and x >= 3
    ]
    shown = (
        str(name).removesuffix(suffix)
        for name in posterior_of(idata)
        for suffix in ("_allocation", "_n_clusters")
        if str(name).endswith(suffix)
    )
    declared = [] if model is None else [mixture.name for mixture in declarations_in(model)]
    return recorded or declared or list(dict.fromkeys(shown))


def with_unit_coordinate(values: xr.DataArray, units: Units) -> xr.DataArray:
    """Return an array whose first dim is some rows, with each one's unit beside it."""
    if UNIT in values.coords or UNIT in values.dims:  # the rows' own labels have it
        return values
    return values.assign_coords({UNIT: (values.dims[0], storable(units.labels)[units.codes])})


class Draws:
    """The chains lie end to end. Masked draws are left out, and come back as NaN in `by_draw`.

    If the mixture has units, a *row* here is a unit, as it is to the engine. `by_row` gives the
    view in which it is a row of the table.
    """

    def __init__(self, idata: Any, var_name: Any, model: pm.Model | None) -> None:
        if not (model is None or isinstance(model, _compat.ANY_MODEL)):
            raise TypeError(f"`model` must be a pm.Model, not {model!r}.")
        self.posterior, self.data = posterior_of(idata), _data_of(idata)
        self.model = pm.Model.get_context(error_if_none=False) if model is None else model
        names = mixture_names(idata, self.model)
        name = getattr(var_name, "name", var_name)
        if not names:
            raise ValueError("Found no mixture. Pass the trace of a model that has oas.Mixture.")
        if name not in names and (name is not None or len(names) > 1):
            raise ValueError(f"`var_name` must be one of the mixtures {names}, not {name!r}.")
        self.name: str = name or names[0]
        self._kept, self.records = (
            _unmasked(self.posterior, self.name),
            Records(self.name, self.data),
        )

    @functools.cached_property
    def units(self) -> Units | None:
        """Those of the table's rows, from the trace or else from the model."""
        if self.records.format >= 3:
            return self.records.units()
        mixtures = [] if self.model is None else declarations_in(self.model)
        return next((x.units for x in mixtures if x.name == self.name), None)

    def by_row(self) -> Self:
        """Return the same mixture, seen as one of the table's rows."""
        other = copy.copy(self)
        other.units = None
        return other

    @property
    def noun(self) -> str:
        """What to call a row in a message."""
        return "row" if self.units is None else "unit"

    @property
    def shape(self) -> tuple[int, int]:
        """Chains and draws."""
        return self.posterior.sizes["chain"], self.posterior.sizes["draw"]

    def __len__(self) -> int:
        return self.shape[0] * self.shape[1] if self._kept is None else len(self._kept)

    def _every(self, most: int) -> slice:
        return slice(None, None, -(-len(self) // most))

    def positions_when_thinned(self, most: int) -> Array:
        """Those of the draws that `thinned` keeps."""
        positions = np.arange(len(self))
        by_chain = positions.reshape(self.shape) if self._kept is None else positions[None]
        return by_chain[:, self._every(most)].ravel()

    def thinned(self, most: int) -> Self:
        """The same mixture, with about this many draws at most."""
        other = copy.copy(self)
        every = self._every(most)
        if self._kept is None:
            other.posterior = self.posterior.isel(draw=every)
        else:
            other._kept = self._kept[every]
        return other

    def taking(self, positions: Array) -> Self:
        """The same mixture, with only the draws at these positions."""
        other = copy.copy(self)
        other._kept = positions if self._kept is None else self._kept[positions]
        return other

    def variable(self, name: str) -> xr.DataArray:
        """A variable of the posterior, with chain and draw first."""
        if name not in self.posterior:
            raise ValueError(
                f"The trace lacks {name!r}, which this needs. Sample again, with that variable "
                "among `var_names` or with no `var_names`."
                + " Or pass `model=`."
                * ("_hyper_" in name)
            )
        return self.posterior[name].transpose("chain", "draw", ...)

    def flat(self, name: str, dims: Sequence[str] = ()) -> Array:
        values = self.variable(name).transpose("chain", "draw", *dims, ...).values
        values = values.reshape(self.shape[0] * self.shape[1], *values.shape[2:])
        return values if self._kept is None else values[self._kept]

    def __getitem__(self, role: str) -> Array:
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
        if self.units is not None and count != len(self.units.codes):
            raise ValueError(
                f"The trace has {count:,} rows of {self.name!r}, but its units have "
                f"{len(self.units.codes):,}. {ONLY_DRAWS}"
            )

    def whole(self, role: str) -> Array:
        """A variable of counts or labels, which a mask turns to floats."""
        values = self.flat(name := f"{self.name}_{role}")
        if values.dtype.kind == "f" and np.array_equal(values, np.round(values)):
            values = values.astype(np.int32)
        if values.dtype.kind == "f" or values.size == 0 or values.min() < 0:
            raise ValueError(f"{name!r} must be full of whole numbers from 0 up. {ONLY_DRAWS}")
        return values

    def by_slot(self, role: str, declared: Sequence[str] = (), room: int = 0) -> Array:
        """A variable that must have just the occupied slots, of the `room` that it was given."""
        name = f"{self.name}_{role}"
        dim = f"{self.name}_cluster"
        if dim not in self.variable(name).dims:
            raise ValueError(f"{name!r} has lost the dim {dim!r}. {ONLY_DRAWS}")
        is_declared = set(declared) <= set(self.variable(name).dims) and dim in declared
        values = self.flat(name, declared if is_declared else [dim])
        slots = np.arange(values.shape[1])
        is_there = ~np.isnan(values.reshape(*values.shape[:2], -1)[:, :, 0])
        if f"{self.name}_n_clusters" in self.posterior:
            k = self["n_clusters"]
        elif f"{self.name}_allocation" in self.posterior:
            k = self.whole("allocation").max(axis=1).astype(int) + 1
        else:  # a draw that fills the slots may then have lost some
            k = is_there.sum(axis=1)
            k += (k == len(slots)) & (len(slots) < room)
        is_whole = k.max() <= len(slots) and np.array_equal(is_there, slots < k[:, None])
        if not (is_whole and np.array_equal(self.posterior[dim], slots)):
            raise ValueError(
                f"{name!r} does not hold every cluster of each draw in its place, so {dim!r} has "
                f"been cut, masked or reordered. {ONLY_DRAWS}"
            )
        return values

    def by_draw(self, values: Array, dims: tuple[str, ...], **coords: Array) -> xr.DataArray:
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
        if self.units is not None:
            dim = f"{self.name}_{UNIT}"
            return xr.DataArray(storable(self.units.labels), dims=dim, name=dim)
        allocation = self.variable(f"{self.name}_allocation")
        return allocation[allocation.dims[2]]

    @property
    def row_labels(self) -> pd.Index:
        """Those that the rows came with, which netCDF may not hold as they are."""
        if self.units is not None:
            return self.units.labels
        stored = pd.Index(self.row_index.values)
        index = self.records["index"]
        index = index_of_format_2(index) if isinstance(index, dict) else index
        positions = None if index is None else positions_of(stored, index)
        index = stored if positions is None else index[positions]
        return pd.Index(index.tolist()) if isinstance(index, pd.CategoricalIndex) else index

    def for_each_row(self, values: Array) -> Array:
        """Return an array whose first axis is the units with an entry for each of their rows."""
        return values if self.units is None else values[self.units.codes]

    def label_rows(self, values: Array, name: str) -> xr.DataArray:
        """A value for each of the table's rows, under the labels that they came with."""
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
        names = [f"level_{i}" if x in (None, name) else x for i, x in enumerate(index.names)]
        coords = xr.Coordinates.from_pandas_multiindex(index.set_names(names), stored.name)
        return xr.DataArray(values, coords, [stored.name], name)
