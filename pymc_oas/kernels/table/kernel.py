"""One kernel for a table of numbers, labels and gaps."""

import copy
import functools
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_oas._types import Array
from pymc_oas.inputs.hyperpriors import LogNormalAbove
from pymc_oas.inputs.parameters import real_number, warn
from pymc_oas.kernels.base import Kernel
from pymc_oas.kernels.hyperparameters import Hyperparameters
from pymc_oas.kernels.normal.defaults import settle_matrix
from pymc_oas.kernels.table.bound import Mixed
from pymc_oas.kernels.table.effects.bound import WithEffects
from pymc_oas.kernels.table.related import Related
from pymc_oas.tables.frames import Frame
from pymc_oas.tables.guesses.relations import warn_of_relations
from pymc_oas.tables.guesses.schema import check_limit, guess_schema
from pymc_oas.tables.schema import Schema, is_mapping

MOST_CORRELATED = 40  # beyond this, a trace of full covariances would take many gigabytes


class TableKernel(Kernel):
    """For a table as it comes: numbers, labels and gaps. It learns all its hyperparameters.

    Within a cluster, the numeric columns are jointly normal, each on its own scale, and the
    categorical ones are independent. The atoms are ``mu`` and ``cov`` (or ``sigma``) on those
    scales, and ``p``. Sampling logs how each column was read.

    Parameters
    ----------
    kinds : dict, optional
        Maps a column to "real", "positive" (on the log scale), "count" (whole, on the scale of
        log(1 + x)), "ordinal", "category" or "ignore". The others are guessed, and only they get
        guessed bounds or spikes, or are found to follow from other columns.
    resolution : dict, optional
        Maps a column to the width that its values are rounded to, or to 0 if they are exact. The
        others are guessed.
    covariance : {"auto", "full", "diagonal"}, default "auto"
        "auto" is "full" for up to 40 numeric columns.
    bounds : dict, optional
        Maps a column to ``(lower, upper)``, with None for an open end. A value at a bound stands
        for all beyond it, as at a detection limit or a top code. Nothing drawn or imputed
        passes it.
    smoothing : float, optional
        The least spread that the base expects of a cluster in any direction, as a share of the
        columns' standard deviations. By default 0.2, but less where the rows lie in tight clusters
        or near a relation.
    effects : bool, default False
        If true, each label also shifts the numbers within a cluster, by amounts that all clusters
        share. They are in the trace as ``effects``. Use it for imputation. Clusters then show only
        what the labels leave unexplained.

    Examples
    --------
    >>> with pm.Model():
    ...     kernel = oas.TableKernel({"species": "ignore"})
    ...     oas.Mixture("y", kernel=kernel, observed=oas.datasets.penguins())
    ...     idata = pm.sample()
    """

    def __init__(
        self,
        kinds: Any = None,
        *,
        resolution: Any = None,
        covariance: str = "auto",
        bounds: Any = None,
        smoothing: float | None = None,
        effects: bool = False,
    ) -> None:
        if covariance not in ("auto", "full", "diagonal"):
            raise ValueError(
                f'`covariance` must be "auto", "full" or "diagonal", not {covariance!r}.'
            )
        if not (kinds is None or is_mapping(kinds) or isinstance(kinds, str)):
            raise TypeError(
                f'`kinds` must map columns to kinds, as in {{"age": "count"}}, not {kinds!r}.'
            )
        if not (bounds is None or is_mapping(bounds)):
            raise TypeError(
                f'`bounds` must map columns to pairs, as in {{"age": (0, None)}}, not {bounds!r}.'
            )
        if smoothing is not None and not 0 <= real_number("smoothing", smoothing) <= 1:
            raise ValueError(
                f"`smoothing` must lie between 0 and 1, such as 0.1, not {smoothing!r}."
            )
        if not isinstance(effects, bool | np.bool_):
            raise TypeError(f"`effects` must be True or False, not {effects!r}.")
        given = {
            "kinds": kinds,
            "resolution": resolution,
            "covariance": covariance,
            "bounds": bounds,
        }
        super().__init__(
            **{k: copy.copy(x) for k, x in given.items()},
            smoothing=smoothing,
            effects=bool(effects),
            learn=True,
        )
        self._smoothing = smoothing

    def read(self, frame: Frame) -> Schema:
        given = {name: self.arguments[name] for name in ("kinds", "resolution", "bounds")}
        return guess_schema(frame, **given)

    def read_latent(self, row_shape: tuple[int, ...]) -> Schema:
        raise ValueError(
            "TableKernel, the default `kernel`, needs `observed` data. For a latent mixture, "
            "pass a kernel such as NormalKernel(mu0=0, b0=1)."
        )

    def check_changed(self, schema: Schema, frame: Frame) -> None:
        again = (
            "Call oas.Mixture with the new data in a new model, or give `kinds` and `resolution`."
        )
        for c, (old, new) in enumerate(zip(schema.kept, self.read(frame).kept, strict=True)):
            change = (
                f"The column {old.name!r} was read as {old} when the mixture was declared, and "
                "`pm.set_data` has since given it values that"
            )
            if new.resolution != old.resolution and not old.scale.is_on_grid(frame.numbers(c)):
                raise ValueError(f"{change} are not rounded so. {again}")
            if old.scale.log and not old.scale.reads_zeros_in(frame.numbers(c)):
                raise ValueError(f"{change} lie otherwise near zero. {again}")
            if (new.kind, new.resolution) != (old.kind, old.resolution):
                warn(f"{change} would be read as {new}. The first reading stays. {again}")

    def bind(
        self, schema: Schema, hyper: Hyperparameters, n: int, frame: Frame | None
    ) -> Mixed | Related:
        assert hyper.observed is not None
        d, covariance = sum(x.kind != "category" for x in schema.kept), self.arguments["covariance"]
        if covariance == "auto" or not d:
            covariance = "full" if 1 < d <= MOST_CORRELATED else "diagonal"
        check_limit(d * (covariance == "full"), 100, 'numeric columns with covariance="full"')
        rows, hyper.follows_data = hyper.observed.values, True
        bound: Mixed | Related = Mixed(schema, hyper.learned, covariance).fitted_to(
            schema.deduce(rows)
        )
        settings = schema, hyper.learned, covariance, bound.frequencies
        if schema.relations:
            bound = Related(*settings).fitted_to(rows)
        plain = bound.core if isinstance(bound, Related) else bound
        if self.arguments["effects"] and plain.numeric and plain.labelled:
            check_limit(len(plain.numeric), 100, "numeric columns with effects=True")
            bound = (
                replace(bound, has_effects=True)
                if isinstance(bound, Related)
                else WithEffects(*settings)
            )
        core, prefix = (bound.core, "free_") if isinstance(bound, Related) else (bound, "")
        if (
            core.numeric
            and covariance == "full"
            and (self.arguments["kinds"] is not None or hyper.observed.source is not None)
        ):
            remedy = "Drop that column, or leave it out of `kinds` and pass a table, not pm.Data."
            warn_of_relations(_variates(bound, rows), core.normals.schema.titles, remedy)
        if core.numeric:
            dims, variates = (
                [prefix + dim for dim in core.normals.scale_dims],
                functools.partial(_variates, bound),
            )
            settle_matrix(hyper, len(core.numeric), dims, variates, self._smoothing)
        if core.labelled:
            shape = (len(core.labelled),)
            hyper.learn(
                "alpha", LogNormalAbove(2.0, 2.0, dims=(prefix + "categorical",), shape=shape)
            )
        if isinstance(core, WithEffects):
            core.learn_effects(hyper, prefix)
        return bound

    def __repr__(self) -> str:
        return super().__repr__().replace(", learn=True", "")


def _variates(bound: Mixed | Related, rows: Array) -> Array:
    return (
        bound.core.variates(bound.free_rows(rows))
        if isinstance(bound, Related)
        else bound.variates(rows)
    )
