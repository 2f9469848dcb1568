"""One mixture's draws, with the model that gives them meaning."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_oas._types import Array, TableLike, Values
from pymc_oas.analysis.fit import from_model
from pymc_oas.analysis.fit.draws import FIRST_WITH_MODEL, ONLY_DRAWS, Draws
from pymc_oas.graph.values import evaluate
from pymc_oas.kernels.base import Bound
from pymc_oas.model.declaration import ROWS, Declaration
from pymc_oas.model.records import Description, digest
from pymc_oas.tables import saving
from pymc_oas.tables.frames import Frame, read_frame
from pymc_oas.tables.schema import Schema
from pymc_oas.tables.typical import typical_rows

_LEAST_LEFTOVER = 1e-14  # less than this is the rounding error of the weights' sum


def _is_cut(found: Array, labels: Array) -> bool:
    """Return whether some of `labels` have been dropped or reordered. Renaming does no harm."""
    index = pd.Index(found)
    whole = pd.Index(labels)
    if len(index) != len(whole):
        return True
    if index.equals(whole):
        return False
    return list(index) != list(whole) and set(index) == set(whole)  # a date's unit may differ


class Fit(Draws):
    """One mixture's draws, with a description of its model.

    That comes from the trace's own records where it has them, and is read when first needed.
    """

    @functools.cached_property
    def _model(self) -> tuple[Description, Declaration | None]:
        """The description, and the declaration if one at hand has the very table of the trace."""
        mixture = from_model.declaration_of(self)
        description = self.records.description()
        if description is None:
            description, mixture = from_model.describe_from_model(self)
        elif mixture and self._was_sampled_from(mixture):
            # It has the labels themselves, where a trace may have only their text.
            description = replace(description, kernel=mixture.kernel)
        else:
            mixture = None
        self._check_dims(description)
        return description, mixture

    def _was_sampled_from(self, mixture: Declaration) -> bool:
        """Return whether a declaration would write the records that the trace has."""
        return all(self.records.text(role) == text for role, text in mixture.texts.items())

    def _check_dims(self, description: Description) -> None:
        """Refuse a trace that lacks some rows or columns, since it is read by position."""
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
        """What the results need to know of the model."""
        return self._model[0]

    @property
    def kernel(self) -> Bound:
        """The kernel, bound to the data."""
        return self.description.kernel

    @property
    def latent(self) -> bool:
        """Whether the rows were drawn, and not observed."""
        return self.description.latent

    @property
    def n(self) -> int:
        """The number of rows, or of units if the mixture has those."""
        if self.units is not None:
            return len(self.units)
        row_dim = self.description.dims[self.name][0]
        return len(self.description.coords[row_dim])

    @property
    def column_coords(self) -> dict[str, Array]:
        """The dim of the data's columns, with its labels. It is empty if the data are a vector."""
        column_dims = self.description.dims[self.name][1:]
        return {dim: self.description.coords[dim] for dim in column_dims}

    @functools.cached_property
    def schema(self) -> Schema:
        """The kernel's schema, with other names by which the user may know the columns.

        Those are their coords, or the names that `pm.Data` dropped. A nameless vector goes by the
        mixture's name.
        """
        schema = self.kernel.schema
        if self.column_coords:
            labels = next(iter(self.column_coords.values())).tolist()
        elif schema.named:
            labels = []
        else:
            labels = [self.name]
        if labels != schema.labels.tolist():
            return replace(schema, aliases=tuple(labels))
        of_data = self.description.data_columns.get(ROWS, ())
        names_every_column = len(of_data) == len(schema.kept)
        return replace(schema, aliases=tuple(of_data) if names_every_column else ())

    def read(self, argument: str, data: TableLike) -> tuple[Frame, Array]:
        """Return the new rows in some argument: as they came, and as the model would hold them."""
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
        model = self.records["model"] if self.records.format >= FIRST_WITH_MODEL else None
        if model and not self.latent and digest(rows) != model["rows"]:
            raise ValueError(
                f"The observed rows of {self.name!r} are not those that were sampled: the trace's "
                f"`observed_data` has been cut or written over. {ONLY_DRAWS}"
            )
        return np.asarray(rows, float).reshape(len(rows), -1)

    def table(self) -> Frame:
        """Return the observed table, in the user's own type."""
        if self.units is not None:
            return self.by_row().table()
        _, mixture = self._model
        if mixture and mixture.frame:
            is_fixed = mixture.frame.source is None  # `pm.set_data` cannot have changed it
            if is_fixed and mixture.has_rows(self.rows):
                return mixture.frame
        saved = self.records["table"] if self.records.format >= FIRST_WITH_MODEL else None
        if saved is not None:
            return saving.restore(saved, self.schema, self.rows)
        in_own_shape = self.rows.reshape(self.n, *self.schema.row_shape)
        return read_frame("observed", self.data.get(self.name, in_own_shape))

    def slots_of(self, role: str) -> Array:
        """Return a variable as draw by slot, after a check that no slot was cut or moved."""
        room = len(self.description.coords[f"{self.name}_cluster"])
        declared = self.description.dims.get(f"{self.name}_{role}", ())
        return self.by_slot(role, declared, room)

    def weights(self) -> tuple[Array, Array]:
        """Return the weights as draw by slot, with NaN in spare slots, and the leftover masses."""
        weights = self.slots_of("weights")
        leftover = 1 - np.nansum(weights, axis=1)
        return weights, np.where(leftover > _LEAST_LEFTOVER, leftover, 0.0)

    def numbers_in_a_draw(self) -> float:
        """Return about how many numbers the atoms of one draw hold."""
        weights, _ = self.thinned(1).weights()
        clusters = (weights >= 0).sum(axis=1).mean()
        return float(clusters * self.kernel.atom_size)

    def atoms(self, where: Array) -> Array:
        """Return the flat atoms of the slots that `where`, a draw by slot mask, picks."""
        return self.kernel.join(self.kernel.own(_PartsAt(self, where)))

    def hyperparameters(self) -> tuple[Values, dict[str, Array]]:
        """Return the kernel's fixed hyperparameters, and those that vary, with draws first."""
        sources = self.description.varying
        are_all_in_trace = all(source in self.posterior for source in sources.values())
        varying = {}
        if not are_all_in_trace and from_model.declaration_of(self):
            varying = from_model.random_inputs_of(self)
        for key, source in sources.items():
            if key not in varying:
                varying[key] = self.flat(source or key)
        return self.description.fixed, varying

    def runs(self) -> Iterator[tuple[slice, Values]]:
        """Yield each run of draws that share the kernel's hyperparameters, and their values."""
        fixed, varying = self.hyperparameters()
        if not varying:
            yield slice(0, len(self)), fixed
            return
        for t in range(len(self)):
            of_draw = {key: values[t] for key, values in varying.items()}
            yield slice(t, t + 1), {**fixed, **of_draw}

    def some_values(self) -> Values:
        """Return the kernel's hyperparameters and covariates in the first draw."""
        _, values = next(self.thinned(1).runs())
        return values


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
