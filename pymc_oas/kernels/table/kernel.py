"""One kernel for a table of numbers, labels and gaps."""

import copy
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pymc_oas.inputs.parameters import real_number, warn
from pymc_oas.kernels.base import Kernel
from pymc_oas.kernels.hyperparameters import Hyperparameters
from pymc_oas.kernels.table.binding import Settings, bind_table, most_correlated
from pymc_oas.kernels.table.table import Table
from pymc_oas.tables.codebook.schema import schema_of_entries, schema_of_sheet
from pymc_oas.tables.codebook.sheet import check_sheet
from pymc_oas.tables.frames import Frame
from pymc_oas.tables.guesses import cautions
from pymc_oas.tables.guesses.entries import guess_entries
from pymc_oas.tables.guesses.stated import read_stated
from pymc_oas.tables.schema import Schema, by_name, is_mapping

# Each of these goes by column. A column's key may be of any type, and None leaves it to be guessed.
_Kinds: TypeAlias = Mapping[Any, str | None] | pd.Series | str
_Widths: TypeAlias = Mapping[Any, float | None] | pd.Series | float
_Bounds: TypeAlias = Mapping[Any, tuple[object, object] | None] | pd.Series

_IN_A_CODEBOOK = ("kinds", "resolution", "bounds")  # the arguments that a codebook replaces


def _check_arguments(
    kinds: object,
    covariance: object,
    bounds: object,
    smoothing: object,
    effects: object,
    select: object,
) -> None:
    """Refuse what is wrong with `TableKernel`'s arguments, whatever the table."""
    if covariance not in ("auto", "full", "diagonal"):
        raise ValueError(f'`covariance` must be "auto", "full" or "diagonal", not {covariance!r}.')
    if isinstance(kinds, pd.DataFrame):
        raise TypeError("The first argument is `kinds`. Pass a codebook as `codebook=`.")
    if not (kinds is None or is_mapping(kinds) or isinstance(kinds, str)):
        raise TypeError(
            f'`kinds` must map columns to kinds, as in {{"age": "count"}}, not {kinds!r}.'
        )
    if not (bounds is None or is_mapping(bounds)):
        raise TypeError(
            f'`bounds` must map columns to pairs, as in {{"age": (0, None)}}, not {bounds!r}.'
        )
    if smoothing is not None and not 0 <= real_number("smoothing", smoothing) <= 1:
        raise ValueError(f"`smoothing` must lie between 0 and 1, such as 0.1, not {smoothing!r}.")
    for name, flag in {"effects": effects, "select": select}.items():
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"`{name}` must be True or False, not {flag!r}.")
    if select and covariance == "diagonal":
        raise ValueError(
            '`select=True` cannot go with covariance="diagonal": idle columns that are '
            "correlated would then pass for groups. Leave out `covariance`."
        )


def _refuse_beside_a_codebook(given: Mapping[str, object]) -> None:
    """Refuse any of these arguments that would say again what a codebook says."""
    for name in _IN_A_CODEBOOK:
        if given[name] is not None:
            raise ValueError(
                f"`codebook` says all that `{name}` could, so give only one. To start from "
                f"both, take oas.codebook(table, oas.TableKernel({name}=...))."
            )


class TableKernel(Kernel):
    """The kernel for a table as it comes, with numbers, labels and gaps.

    Within a cluster, the numeric columns are jointly normal, each on its own scale, and the
    categorical ones are independent. The atoms are `mu` and `cov` (or `sigma`) on those scales,
    and `p` for the labels. The kernel learns all its hyperparameters. `oas.codebook` shows how
    each column is read, and why.

    Parameters
    ----------
    kinds : dict or str, optional
        Maps a column to "real", "positive" (on the log scale), "count" (whole, on the scale of
        log(1 + x)), "ordinal", "category" or "ignore". One string gives the kind of every column.
        The kinds of the other columns are guessed. Only those columns get guessed bounds or
        spikes, or are found to follow from other columns.
    resolution : dict or float, optional
        Maps a column to the width that its values are rounded to, or to 0 if they are exact. One
        number gives the width of every numeric column. The other widths are guessed.
    covariance : {"auto", "full", "diagonal"}, default "auto"
        Whether the numeric columns are correlated within a cluster ("full") or not ("diagonal").
        "auto" is "full" for up to 40 numeric columns. Beyond that, the columns keep their main
        correlations through a few directions that all clusters share, and the mixture is on those.
    bounds : dict, optional
        Maps a column to `(lower, upper)`, with None for an open end. A value at a bound stands
        for all beyond it, as at a detection limit or a top code. Nothing drawn or imputed
        passes it.
    smoothing : float, optional
        The least spread that the base expects of a cluster in any direction, as a share of the
        columns' standard deviations. By default 0.2, but less where the rows lie in tight clusters
        or near a relation.
    effects : bool, default False
        If true, each label also shifts the numbers within a cluster, by amounts that all clusters
        share. They are in the trace as `effects`. Use it for imputation. Clusters then show only
        what the labels leave unexplained. Ratings are then guessed to be "ordinal".
    codebook : DataFrame, optional
        A codebook that `oas.codebook` gave, with any edits. The table is read as it says, and
        nothing is guessed. It takes the place of `kinds`, `resolution` and `bounds`.
    select : bool, default False
        If true, each column either follows the clusters or has one law for all, and the posterior
        decides. The trace's `relevant` says which. Use it where most columns may have nothing to
        do with the groups.

    Examples
    --------
    Cluster the penguins by two measures and their island, and leave the species out.

    >>> columns = ["species", "island", "bill_length_mm", "bill_depth_mm"]
    >>> penguins = oas.datasets.penguins()[columns]
    >>> with pm.Model():
    ...     kernel = oas.TableKernel({"species": "ignore"})
    ...     y = oas.Mixture("y", kernel=kernel, observed=penguins)
    ...     idata = pm.sample(random_seed=1)
    >>> idata.posterior["y_mu"].dims
    ('chain', 'draw', 'y_cluster', 'y_numeric')
    >>> idata.posterior["y_numeric"].values.tolist()
    ['bill_length_mm', 'bill_depth_mm']
    """

    _insists_on_effects = True

    def __init__(
        self,
        kinds: _Kinds | None = None,
        *,
        resolution: _Widths | None = None,
        covariance: str = "auto",
        bounds: _Bounds | None = None,
        smoothing: float | None = None,
        effects: bool = False,
        codebook: pd.DataFrame | None = None,
        select: bool = False,
    ) -> None:
        _check_arguments(kinds, covariance, bounds, smoothing, effects, select)
        given = {
            "kinds": kinds,
            "resolution": resolution,
            "covariance": covariance,
            "bounds": bounds,
        }
        self._sheet = None
        if codebook is not None:
            _refuse_beside_a_codebook(given)
            self._sheet = check_sheet(codebook)
        super().__init__(
            **{name: copy.copy(value) for name, value in given.items()},
            smoothing=smoothing,
            effects=bool(effects),
            codebook=self._sheet,
            select=bool(select),
            learn=True,
        )
        self._smoothing = smoothing

    def read_quietly(self, frame: Frame) -> Schema:
        if self._sheet is not None:
            return schema_of_sheet(frame, self._sheet)
        stated = read_stated(frame, *(self.arguments[name] for name in _IN_A_CODEBOOK))
        # Order helps imputation, through the covariance. To groups it adds only time. With units
        # it is also how a numbered visit bears on the other columns.
        wants_order = self.arguments["effects"] or frame.units is not None
        most_numeric = most_correlated(self.arguments["covariance"]) if wants_order else 0
        entries = guess_entries(frame, stated, most_numeric=most_numeric)
        stated_sides = {c: own.bounds.keys() for c, own in enumerate(stated) if own.bounds}
        return schema_of_entries(frame, entries, stated_sides)

    def read(self, frame: Frame) -> Schema:
        schema = self.read_quietly(frame)
        cautions.refuse_nothing_to_fit(schema, "kinds" if self._sheet is None else "codebook")
        rows = schema.encode(frame)
        if self._sheet is None:
            cautions.warn_of_columns_left_out(schema)
            cautions.warn_of_lone_spikes(schema, rows)
            cautions.warn_of_partial_scores(schema)
        if frame.units is None:
            cautions.warn_of_repeated_rows(schema, frame, rows)
        return schema

    def read_observed(self, frame: Frame) -> Schema:
        return self.read(frame)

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

    def bind(self, schema: Schema, hyper: Hyperparameters, n: int, frame: Frame | None) -> Table:
        named = self.arguments["kinds"]
        was_told = named is not None or self._sheet is not None
        is_pm_data = frame is not None and frame.source is not None
        settings = Settings(
            covariance=self.arguments["covariance"],
            smoothing=self._smoothing,
            effects=self.arguments["effects"],
            insists_on_effects=self._insists_on_effects,
            select=self.arguments["select"],
            named_kinds=_named_in(named, schema),
            warns_of_relations=was_told or is_pm_data,
        )
        return bind_table(schema, hyper, settings)

    def __repr__(self) -> str:
        return super().__repr__().replace(", learn=True", "")


class KernelForImputing(TableKernel):
    """The imputer's default kernel. It has effects, unless the table is too large for them."""

    _insists_on_effects = False

    def __init__(self) -> None:
        super().__init__(effects=True)

    def __repr__(self) -> str:
        return "TableKernel(effects=True)"


def _named_in(kinds: _Kinds | None, schema: Schema) -> frozenset[int]:
    """Return the kept columns whose kind the argument `kinds` gives."""
    if kinds is None:
        return frozenset()
    if isinstance(kinds, str):  # one kind for all
        return frozenset(range(len(schema.kept)))
    names = [column.name for column in schema.columns]
    named = {names[c] for c, kind in by_name("kinds", kinds, names).items() if kind is not None}
    return frozenset(c for c, column in enumerate(schema.kept) if column.name in named)
