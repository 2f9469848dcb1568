"""One mixture's draws, with the model that gives them meaning."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_oas._types import Array, Values
from pymc_oas.analysis.fit import from_model
from pymc_oas.analysis.fit.draws import ONLY_DRAWS, Draws
from pymc_oas.graph.values import evaluate
from pymc_oas.kernels.base import Bound
from pymc_oas.model.declaration import ROWS, Declaration
from pymc_oas.model.records import Description, digest
from pymc_oas.tables import saving
from pymc_oas.tables.frames import Frame, read_frame
from pymc_oas.tables.schema import Schema
from pymc_oas.tables.typical import typical_rows


def _is_cut(found: Array, labels: Array) -> bool:
    """Whether some labels have been dropped or reordered. Renaming them does no harm."""
    index = pd.Index(found)
    whole = pd.Index(labels)
    if len(index) != len(whole) or index.equals(whole):
        return len(index) != len(whole)
    return list(index) != list(whole) and set(index) == set(whole)  # a date's unit may differ


class Fit(Draws):
    """The model is the trace's own where it has one. It is read when something first needs it."""

    @functools.cached_property
    def _model(self) -> tuple[Description, Declaration | None]:
        """With the declaration, if one at hand has the very table that was sampled."""
        mixture = from_model.declaration_of(self)
        if (description := self.records.description()) is None:
            description, mixture = from_model.describe_from_model(self)
        elif mixture and all(self.records.text(role) == x for role, x in mixture.texts.items()):
            # It has the labels themselves, where a trace may have only their text.
            description = replace(description, kernel=mixture.kernel)
        else:
            mixture = None
        self._check_dims(description)
        return description, mixture

    def _check_dims(self, description: Description) -> None:
        """A trace is read by position, so it must have every row and column."""
        posterior = self.posterior
        for name, dims in description.dims.items():
            if name in posterior and posterior[name].ndim != len(dims) + 2:
                raise ValueError(f"{name!r} must have the dims {dims}. {ONLY_DRAWS}")
        for dim, labels in description.coords.items():
            is_checked = dim in posterior.dims and dim != f"{self.name}_cluster"
            if is_checked and _is_cut(posterior[dim].values, labels):
                raise ValueError(
                    f"Along {dim!r}, the trace does not match the model: it has been cut or "
                    f"reordered, or `model` is not the one that was sampled. {ONLY_DRAWS}"
                )

    @property
    def description(self) -> Description:
        """Of the model."""
        return self._model[0]

    @property
    def kernel(self) -> Bound:
        """Bound to the data."""
        return self.description.kernel

    @property
    def latent(self) -> bool:
        """Whether the rows were drawn, and not observed."""
        return self.description.latent

    @property
    def n(self) -> int:
        """The number of rows."""
        if self.units is not None:
            return len(self.units)
        return len(self.description.coords[self.description.dims[self.name][0]])

    @property
    def column_coords(self) -> dict[str, Array]:
        """The dim of the data's columns with its labels, unless they are a vector."""
        return {dim: self.description.coords[dim] for dim in self.description.dims[self.name][1:]}

    @functools.cached_property
    def schema(self) -> Schema:
        """The kernel's. Columns also go by their coords, or by the names that `pm.Data` dropped.

        A nameless vector goes by the mixture's name.
        """
        schema = self.kernel.schema
        labels = next(
            iter(self.column_coords.values()), np.array([] if schema.named else [self.name])
        )
        if labels.tolist() != schema.labels.tolist():
            return replace(schema, aliases=tuple(labels.tolist()))
        of_data = self.description.data_columns.get(ROWS, ())
        return replace(schema, aliases=tuple(of_data) if len(of_data) == len(schema.kept) else ())

    def read(self, argument: str, data: Any) -> tuple[Frame, Array]:
        """New rows: as they came, and as the model would hold them."""
        frame = self.schema.frame(argument, data)
        return frame, self.kernel.read_rows(self.schema, frame)

    @property
    def rows(self) -> Array:
        """The data as a matrix. A unit has its rows' mean, or their commonest label."""
        return self.all_rows if self.units is None else self._typical_rows

    @functools.cached_property
    def _typical_rows(self) -> Array:
        assert self.units is not None
        return typical_rows(self.schema, self.all_rows, self.units)

    @functools.cached_property
    def all_rows(self) -> Array:
        """The table's rows. For a latent mixture, each one's posterior median."""
        if self.latent:
            rows = np.quantile(self.flat(self.name), 0.5, axis=0, method="nearest")
        elif self.name in self.data:
            rows = self.data[self.name]
        else:
            rows = evaluate(from_model.site_of(self).rows)
        model = self.records["model"] if self.records.format >= 3 else None
        if model and not self.latent and digest(rows) != model["rows"]:
            raise ValueError(
                f"The observed rows of {self.name!r} are not those that were sampled: the trace's "
                f"`observed_data` has been cut or written over. {ONLY_DRAWS}"
            )
        return np.asarray(rows, float).reshape(len(rows), -1)

    def table(self) -> Frame:
        """The observed table, in the user's own type."""
        if self.units is not None:
            return self.by_row().table()
        mixture = self._model[1]
        saved = self.records["table"] if self.records.format >= 3 else None
        if (
            mixture
            and mixture.frame
            and mixture.frame.source is None
            and mixture.has_rows(self.rows)
        ):
            return mixture.frame
        if saved is None:
            return read_frame(
                "observed",
                self.data.get(self.name, self.rows.reshape(self.n, *self.schema.row_shape)),
            )
        return saving.restore(saved, self.schema, self.rows)

    def slots_of(self, role: str) -> Array:
        """Return a variable as draw by slot, after a check that no slot was cut or moved."""
        room = len(self.description.coords[f"{self.name}_cluster"])
        return self.by_slot(role, self.description.dims.get(f"{self.name}_{role}", ()), room)

    def weights(self) -> tuple[Array, Array]:
        """The weights by slot, with NaN in the spare ones, and the leftover mass."""
        weights = self.slots_of("weights")
        leftover = 1 - np.nansum(weights, axis=1)
        return weights, np.where(leftover > 1e-14, leftover, 0.0)  # the rest is rounding

    def numbers_in_a_draw(self) -> float:
        """About how many its atoms hold."""
        return float((self.thinned(1).weights()[0] >= 0).sum(axis=1).mean() * self.kernel.atom_size)

    def atoms(self, where: Array) -> Array:
        """The flat atoms at these positions in a draw by slot array."""
        return self.kernel.join(self.kernel.own(_PartsAt(self, where)))

    def hyperparameters(self) -> tuple[Values, dict[str, Array]]:
        """The kernel's: those that are fixed, and those with a first axis of draws."""
        sources = self.description.varying
        varying = {}
        if not all(x in self.posterior for x in sources.values()) and from_model.declaration_of(
            self
        ):
            varying = from_model.random_inputs_of(self)
        varying |= {key: self.flat(x or key) for key, x in sources.items() if key not in varying}
        return self.description.fixed, varying

    def runs(self) -> Iterator[tuple[slice, Values]]:
        """The kernel's hyperparameters, each set with the draws that it holds for."""
        fixed, varying = self.hyperparameters()
        if not varying:
            yield slice(0, len(self)), fixed
        for t in range(len(self) if varying else 0):
            yield slice(t, t + 1), {**fixed, **{k: v[t] for k, v in varying.items()}}

    def some_values(self) -> Values:
        """The kernel's hyperparameters and covariates in the first draw."""
        return next(self.thinned(1).runs())[1]


class _PartsAt(Mapping[str, Array]):
    """Some atoms' parts in the trace. Each is read only if it is asked for, as some are large."""

    def __init__(self, fit: Fit, where: Array) -> None:
        self._fit = fit
        self._where = where

    def __getitem__(self, name: str) -> Array:
        return np.asarray(self._fit.slots_of(name)[self._where])

    def __iter__(self) -> Iterator[str]:
        return iter(self._fit.kernel.atom_dims)

    def __len__(self) -> int:
        return len(self._fit.kernel.atom_dims)
