"""What a trace keeps of a mixture's model, in `constant_data`. docs/results.md has the format."""

import contextlib
import zlib
from collections.abc import Hashable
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
# of a prior that only draws can describe
_LARGEST_K = 200
_PRIOR_DRAWS = 10_000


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
    """A model's mixture. `recorded` has a trace's data, which win over the model's."""
    names = [site.name, *(site.names[atom] for atom in site.kernel.atom_dims)]
    dims = {name: tuple(site.model.named_vars_to_dims[name]) for name in names}
    coords = {dim: site.labels_of(dim) for own in dims.values() for dim in own}
    varying = {key: site.declaration.sources.get(key) for key in site.random_inputs}
    varying |= {key: site.names[key] for key in site.kernel.learned}
    fixed = site.fixed_inputs(recorded)
    data_columns = site.declaration.data_columns
    return Description(site.kernel, fixed, varying, site.latent, dims, coords, data_columns)


def digest(rows: Array) -> int:
    """To tell whether a trace still has the rows that were sampled."""
    return zlib.crc32(np.where(np.isnan(rows), np.nan, rows.astype(float) + 0.0).tobytes())


def texts_of(mixture: Declaration) -> dict[str, str]:
    """The records of the user's table. They are made at once, so that no error can lose draws."""
    kernel = mixture.kernel
    frame = mixture.frame
    texts = {}
    if isinstance(kernel, CompiledKernel):
        texts["reading"] = to_json(kernel.record())
    if frame is not None and mixture.rows is not None and frame.source is None:
        if not is_default(index := frame.cells.index) or index.name is not None:
            texts["index"] = to_json(index)
        if kernel.is_conjugate:
            texts["table"] = to_json(saving.record(kernel.schema, frame, mixture.rows))
    if mixture.units is not None:
        texts["unit_labels"] = to_json({"labels": mixture.units.labels, "name": mixture.units.name})
    return texts


def _as_call(value: object) -> object:
    """A prior as its class and arguments. It raises a TypeError unless they are all numbers."""
    if isinstance(value, Family) and type(value).__module__.startswith("pymc_oas."):
        arguments = {name: _as_call(x) for name, x in value.arguments.items()}
        return {
            "class": value.title,
            "arguments": arguments | ({"learn": True} if value.learns else {}),
        }
    if value is None or isinstance(value, int | float | np.number | np.ndarray):
        return value
    raise TypeError


def _from_call(value: Any, base: type[Family] = Family) -> Any:
    if not isinstance(value, dict):
        return value
    if base.__name__ == value["class"] and base.__module__.startswith("pymc_oas."):
        return base(**{name: _from_call(x) for name, x in value["arguments"].items()})
    return next(filter(None, (_from_call(value, kind) for kind in base.__subclasses__())), None)


def _prior_record(site: Site, n: int) -> object:
    with contextlib.suppress(TypeError):
        return _as_call(site.prior)
    largest = min(n, _LARGEST_K)
    rng = np.random.default_rng(0)
    try:
        drawn = simulate_counts(site.prior, site.prior_inputs, n, _PRIOR_DRAWS, largest, rng, 500)
    except Exception:  # a flat hyperprior has no draws, and the user's function may raise anything
        return None
    k, m = (np.bincount(np.minimum(x, _LARGEST_K + 1).astype(int)).tolist() for x in drawn)
    return {"k": k, "m": m, "largest": _LARGEST_K}


def records_of(site: Site) -> dict[str, Array]:
    """By the names that they have in the trace."""
    mixture = site.declaration
    kernel = site.kernel
    found: dict[str, object] = {"format": FORMAT, **mixture.texts}
    if mixture.units is not None:
        found["units"] = mixture.units.codes
    rows = None if site.latent else evaluate(site.rows)
    if isinstance(kernel, CompiledKernel):
        if rows is not None and not mixture.has_rows(rows):
            found["reading"] = to_json(
                replace(kernel, schema=kernel.schema.capped_for(rows)).record()
            )
            found.pop("table", None)
        model = describe(site, {})
        covariates = kernel.likelihood_keys
        found |= {f"input_{key}": model.fixed[key] for key in covariates}
        found["model"] = to_json(
            {
                "fixed": {
                    k: None if k in covariates else np.asarray(x) for k, x in model.fixed.items()
                },
                "varying": model.varying,
                "dims": {name: list(dims) for name, dims in model.dims.items()},
                "coords": {
                    k: len(x) if is_default(pd.Index(x)) else x for k, x in model.coords.items()
                },
                "data_columns": model.data_columns,
                "rows": None if rows is None else digest(rows),
                "prior": _prior_record(site, mixture.count_members(int(evaluate(site.n)))),
            }
        )
    return {mixture[role]: np.array(value) for role, value in found.items()}


class Records:
    """Those of one mixture, from a trace's `constant_data`."""

    def __init__(self, name: str, recorded: Values) -> None:
        self._name = name
        self._recorded = recorded
        self.format = int(np.ravel(recorded.get(f"{name}_format", 1))[0])
        if self.format > FORMAT:
            raise ValueError(f"`idata` has format {self.format}, of a later pymc-oas. Upgrade it.")

    def text(self, role: str) -> str | None:
        """A record as it was written."""
        found = self._recorded.get(f"{self._name}_{role}") if self.format > 1 else None
        return None if found is None else str(found.item())

    def __getitem__(self, role: str) -> Any:
        return None if (text := self.text(role)) is None else from_json(text)

    def description(self) -> Description | None:
        """None for a `CustomKernel`, or an earlier format."""
        if self.format < 3 or (model := self["model"]) is None:
            return None
        reading = self["reading"]
        dims = {name: tuple(x) for name, x in model["dims"].items()}
        coords = {
            dim: np.arange(x) if isinstance(x, int) else x for dim, x in model["coords"].items()
        }
        kernel = CompiledKernel.from_record(reading, Schema.from_record(reading, self["index"]))
        fixed = {
            key: self._recorded[f"{self._name}_input_{key}"] if x is None else x
            for key, x in model["fixed"].items()
        }
        is_latent = model["rows"] is None
        data_columns = model.get("data_columns", {})
        return Description(kernel, fixed, model["varying"], is_latent, dims, coords, data_columns)

    def units(self) -> Units | None:
        """Those of the rows, if the mixture had any."""
        if self.format < 4 or (record := self["unit_labels"]) is None:
            return None
        codes = self._recorded[f"{self._name}_units"].astype(np.int32)
        return Units(codes, record["labels"], record["name"])

    def prior(self) -> Prior | dict[str, Any] | None:
        """The prior, or else tallies of k and m from it, up to some largest value."""
        record = (self["model"] or {}).get("prior") if self.format >= 3 else None
        return _from_call(record) if record and "class" in record else record
