"""What a trace keeps of a mixture's model, in `constant_data`.

docs/methods/formats.md has the format.
"""

import contextlib
import zlib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_oas._types import Array, Values
from pymc_oas.graph.values import evaluate
from pymc_oas.inputs.parameters import Family
from pymc_oas.kernels.base import Bound
from pymc_oas.kernels.compiled import CompiledKernel
from pymc_oas.model.declaration import Declaration, Site
from pymc_oas.model.simulation import simulate_counts
from pymc_oas.priors.base import Prior
from pymc_oas.tables import saving
from pymc_oas.tables.labels import is_default
from pymc_oas.tables.plain import from_json, to_json
from pymc_oas.tables.schema import Schema
from pymc_oas.tables.units import Units

FORMAT = 4
ROLES = ("format", "reading", "index", "table", "model", "units", "unit_labels")
# The first format that had each kind of record.
_FORMAT_WITH_TEXTS = 2
_FORMAT_WITH_MODEL = 3
_FORMAT_WITH_UNITS = 4
# A prior whose arguments are not all numbers is recorded as tallies of draws from it.
_PRIOR_DRAWS = 10_000
_HYPERPARAMETER_DRAWS = 500  # each is slow, so it serves several of those draws
_LARGEST_K = 200  # all larger values share one tally


@dataclass(frozen=True)
class Description:
    """What the result functions need of a model."""

    kernel: Bound
    fixed: Values  # the inputs of the kernel that are the same in every draw
    varying: dict[str, str | None]  # the others, each with the trace's variable for it
    latent: bool
    dims: dict[str, tuple[str, ...]]  # of the mixture's variable and of its atoms, by their names
    coords: dict[str, Array]
    data_columns: dict[str, list[Hashable]]  # as a declaration has them


def describe(site: Site, recorded: Values) -> Description:
    """Describe a model's mixture. `recorded` has a trace's data, which win over the model's."""
    names = [site.name, *(site.names[atom] for atom in site.kernel.atom_dims)]
    dims = {name: tuple(site.model.named_vars_to_dims[name]) for name in names}
    coords = {dim: site.labels_of(dim) for own in dims.values() for dim in own}
    varying = {key: site.declaration.sources.get(key) for key in site.random_inputs}
    varying |= {key: site.names[key] for key in site.kernel.learned}
    fixed = site.fixed_inputs(recorded)
    data_columns = site.declaration.data_columns
    return Description(site.kernel, fixed, varying, site.latent, dims, coords, data_columns)


def digest(rows: Array) -> int:
    """Return a checksum, by which to tell whether a trace still has the rows that were sampled."""
    # Equal values must have equal bytes. So all NaNs become one, and adding 0 turns -0 into 0.
    canonical = np.where(np.isnan(rows), np.nan, rows.astype(float) + 0.0)
    return zlib.crc32(canonical.tobytes())


def texts_of(mixture: Declaration) -> dict[str, str]:
    """Return the records of the user's table, as JSON by role.

    They are made when the mixture is declared, so that no error in them can lose draws.
    """
    kernel = mixture.kernel
    frame = mixture.frame
    texts = {}
    if isinstance(kernel, CompiledKernel):
        texts["reading"] = to_json(kernel.record())
    if frame is not None and mixture.rows is not None and frame.source is None:
        index = frame.cells.index
        if not is_default(index) or index.name is not None:
            texts["index"] = to_json(index)
        if kernel.is_conjugate:
            texts["table"] = to_json(saving.record(kernel.schema, frame, mixture.rows))
    if mixture.units is not None:
        texts["unit_labels"] = to_json({"labels": mixture.units.labels, "name": mixture.units.name})
    return texts


def _as_call(value: object) -> object:
    """Return a prior as its class and arguments. Raise a TypeError unless those are all numbers."""
    if isinstance(value, Family) and type(value).__module__.startswith("pymc_oas."):
        arguments = {name: _as_call(x) for name, x in value.arguments.items()}
        if value.learns:
            arguments["learn"] = True
        return {"class": value.title, "arguments": arguments}
    if value is None or isinstance(value, int | float | np.number | np.ndarray):
        return value
    raise TypeError


def _from_call(value: object, base: type[Family] = Family) -> Any:
    """Rebuild what `_as_call` recorded. Return None if no subclass of `base` has its name."""
    if not isinstance(value, dict):
        return value
    if base.__name__ == value["class"] and base.__module__.startswith("pymc_oas."):
        return base(**{name: _from_call(x) for name, x in value["arguments"].items()})
    for subclass in base.__subclasses__():
        if rebuilt := _from_call(value, subclass):
            return rebuilt
    return None


def _tally(draws: Array) -> list[int]:
    """Return how often each count was drawn. Those above `_LARGEST_K` share the last entry."""
    return np.bincount(np.minimum(draws, _LARGEST_K + 1).astype(int)).tolist()


def _prior_record(site: Site, n: int) -> object:
    """Return the prior as a call, or else as tallies of k and m for n rows, or else None."""
    with contextlib.suppress(TypeError):
        return _as_call(site.prior)
    largest = min(n, _LARGEST_K)
    rng = np.random.default_rng(0)
    try:
        k, m = simulate_counts(
            site.prior, site.prior_inputs, n, _PRIOR_DRAWS, largest, rng, _HYPERPARAMETER_DRAWS
        )
    except Exception:  # a flat hyperprior has no draws, and the user's function may raise anything
        return None
    return {"k": _tally(k), "m": _tally(m), "largest": _LARGEST_K}


def _model_record(site: Site, model: Description, rows: Array | None) -> dict[str, object]:
    """Return the record from which `Records.description` rebuilds the model."""
    covariates = site.kernel.likelihood_keys  # which have records of their own
    fixed = {key: None if key in covariates else np.asarray(x) for key, x in model.fixed.items()}
    coords = {dim: len(x) if is_default(pd.Index(x)) else x for dim, x in model.coords.items()}
    members = site.declaration.count_members(int(evaluate(site.n)))
    return {
        "fixed": fixed,
        "varying": model.varying,
        "dims": {name: list(dims) for name, dims in model.dims.items()},
        "coords": coords,
        "data_columns": model.data_columns,
        "rows": None if rows is None else digest(rows),
        "prior": _prior_record(site, members),
    }


def records_of(site: Site) -> dict[str, Array]:
    """Return all the records of a mixture, by the names that they have in the trace."""
    mixture = site.declaration
    kernel = site.kernel
    found: dict[str, object] = {"format": FORMAT, **mixture.texts}
    if mixture.units is not None:
        found["units"] = mixture.units.codes
    rows = None if site.latent else evaluate(site.rows)
    if isinstance(kernel, CompiledKernel):
        if rows is not None and not mixture.has_rows(rows):
            # The rows have been replaced since the texts were made.
            for_these_rows = replace(kernel, schema=kernel.schema.capped_for(rows))
            found["reading"] = to_json(for_these_rows.record())
            found.pop("table", None)
        model = describe(site, {})
        for key in kernel.likelihood_keys:
            found[f"input_{key}"] = model.fixed[key]
        found["model"] = to_json(_model_record(site, model, rows))
    return {mixture[role]: np.array(value) for role, value in found.items()}


class Records:
    """The records of one mixture, from a trace's `constant_data`."""

    def __init__(self, name: str, recorded: Values) -> None:
        self._name = name
        self._recorded = recorded
        self.format = int(np.ravel(recorded.get(f"{name}_format", 1))[0])
        if self.format > FORMAT:
            raise ValueError(f"`idata` has format {self.format}, of a later pymc-oas. Upgrade it.")

    def text(self, role: str) -> str | None:
        """Return a record as the JSON that was written, or None if the trace lacks it."""
        if self.format < _FORMAT_WITH_TEXTS:
            return None
        found = self._recorded.get(f"{self._name}_{role}")
        return None if found is None else str(found.item())

    def __getitem__(self, role: str) -> Any:
        """Return a record decoded, or None if the trace lacks it."""
        text = self.text(role)
        return None if text is None else from_json(text)

    def description(self) -> Description | None:
        """Return the recorded model. There is none for a `CustomKernel`, or in an early format."""
        model = self["model"] if self.format >= _FORMAT_WITH_MODEL else None
        if model is None:
            return None
        reading = self["reading"]
        schema = Schema.from_record(reading, self["index"])
        coords = {}
        for dim, labels in model["coords"].items():
            coords[dim] = np.arange(labels) if isinstance(labels, int) else labels
        return Description(
            kernel=CompiledKernel.from_record(reading, schema),
            fixed=self._with_covariates(model["fixed"]),
            varying=model["varying"],
            latent=model["rows"] is None,
            dims={name: tuple(dims) for name, dims in model["dims"].items()},
            coords=coords,
            data_columns=model.get("data_columns", {}),
        )

    def _with_covariates(self, fixed: Mapping[str, Array | None]) -> Values:
        """Return the fixed inputs, with each None replaced by the covariate that it stands for."""
        return {
            key: self._recorded[f"{self._name}_input_{key}"] if value is None else value
            for key, value in fixed.items()
        }

    def units(self) -> Units | None:
        """Return the units of the rows, if the mixture had any."""
        record = self["unit_labels"] if self.format >= _FORMAT_WITH_UNITS else None
        if record is None:
            return None
        codes = self._recorded[f"{self._name}_units"].astype(np.int32)
        return Units(codes, record["labels"], record["name"])

    def prior(self) -> Prior | dict[str, Any] | None:
        """Return the prior, or else tallies of k and m from it, up to some largest value."""
        if self.format < _FORMAT_WITH_MODEL:
            return None
        model = self["model"] or {}
        record = model.get("prior")
        if record and "class" in record:
            return _from_call(record)
        return record
