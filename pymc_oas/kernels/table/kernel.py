"""One kernel for a table of numbers, labels and gaps."""

import copy
import functools
from typing import Any

import numpy as np

from pymc_oas._types import Array
from pymc_oas.inputs.hyperpriors import LogNormalAbove
from pymc_oas.inputs.parameters import warn
from pymc_oas.kernels.base import Kernel
from pymc_oas.kernels.hyperparameters import Hyperparameters
from pymc_oas.kernels.normal.defaults import settle_matrix
from pymc_oas.kernels.table.bound import Mixed
from pymc_oas.tables import reading
from pymc_oas.tables.frames import Frame
from pymc_oas.tables.schema import Schema, is_mapping

MOST_COLUMNS, MOST_LEVELS = 500, 1000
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
        log(1 + x)), "category" or "ignore". The others are guessed.
    resolution : dict, optional
        Maps a column to the width that its values are rounded to, or to 0 if they are exact. The
        others are guessed.
    covariance : {"auto", "full", "diagonal"}, default "auto"
        "auto" is "full" for up to 40 numeric columns.

    Examples
    --------
    >>> with pm.Model():
    ...     kernel = oas.TableKernel({"species": "ignore"})
    ...     oas.Mixture("y", kernel=kernel, observed=oas.datasets.penguins())
    ...     idata = pm.sample()
    """

    def __init__(
        self, kinds: Any = None, *, resolution: Any = None, covariance: str = "auto"
    ) -> None:
        if covariance not in ("auto", "full", "diagonal"):
            raise ValueError(
                f'`covariance` must be "auto", "full" or "diagonal", not {covariance!r}.'
            )
        if not (kinds is None or is_mapping(kinds) or isinstance(kinds, str)):
            raise TypeError(
                f'`kinds` must map columns to kinds, as in {{"age": "count"}}, not {kinds!r}.'
            )
        super().__init__(
            kinds=copy.copy(kinds),
            resolution=copy.copy(resolution),
            covariance=covariance,
            learn=True,
        )

    def read(self, frame: Frame) -> Schema:
        kinds = self.arguments["kinds"]
        ignored = list(dict(kinds).values()).count("ignore") if is_mapping(kinds) else 0
        _check_limit(len(frame.names) - ignored, MOST_COLUMNS, "columns")
        schema = reading.guessed(frame, kinds, self.arguments["resolution"])
        _check_limit(sum(len(x.levels) for x in schema.kept), MOST_LEVELS, "categories in all")
        if not schema.kept:
            raise ValueError('`kinds` says "ignore" for every column. Keep at least one.')
        return schema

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

    def bind(self, schema: Schema, hyper: Hyperparameters, n: int, frame: Frame | None) -> Mixed:
        assert hyper.observed is not None
        pairs = zip(schema.kept, hyper.observed.values.T, strict=True)
        counts = [
            np.bincount(codes[codes >= 0].astype(int), minlength=len(column.levels)) + 0.5
            for column, codes in pairs
            if column.levels
        ]
        d, covariance = len(schema.kept) - len(counts), self.arguments["covariance"]
        if covariance == "auto" or not d:
            covariance = "full" if 1 < d <= MOST_CORRELATED else "diagonal"
        _check_limit(d * (covariance == "full"), 100, 'numeric columns with covariance="full"')
        frequencies = [share for count in counts for share in (count / count.sum()).tolist()]
        bound, hyper.follows_data = Mixed(schema, hyper.learned, covariance, frequencies), True
        if d:
            settle_matrix(hyper, d, bound.normals.scale_dims, functools.partial(_variates, bound))
        if counts:
            hyper.learn(
                "alpha", LogNormalAbove(2.0, 2.0, dims=("categorical",), shape=(len(counts),))
            )
        return bound

    def __repr__(self) -> str:
        return super().__repr__().replace(", learn=True", "")


def _variates(bound: Mixed, rows: Array) -> Array:
    return bound.normals.variates(rows[:, bound.numeric])


def _check_limit(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise ValueError(
            f"`observed` has {count:,} {what}, and TableKernel's limit is {limit:,}. Drop or pool "
            "some, or reduce them to principal components."
        )
