"""From a table's schema to its bound kernel, with a prior for each hyperparameter."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_oas._types import Array
from pymc_oas.kernels.hyperparameters import Hyperparameters
from pymc_oas.kernels.table.directions.choosing import choose_directions
from pymc_oas.kernels.table.table import Table
from pymc_oas.tables.codebook.schema import MOST_LINKED_LEVELS, check_limit
from pymc_oas.tables.guesses.relations.search import warn_of_relations
from pymc_oas.tables.schema import Schema
from pymc_oas.tables.unit_labels import refuse_lone_rows
from pymc_oas.tables.units import Units

_MOST_CORRELATED = 40  # by default. Beyond it, a trace of full covariances takes many gigabytes
_MOST_IF_ASKED = 100  # numeric columns, with a full covariance or with effects


@dataclass(frozen=True)
class Settings:
    """What `TableKernel`'s arguments say of the model."""

    covariance: str
    smoothing: float | None
    effects: bool
    insists_on_effects: bool  # if not, a table that is too large for them goes without
    select: bool
    named_kinds: frozenset[int]  # the kept columns in `kinds`
    warns_of_relations: bool  # whether the user may have kept one from being found

    @property
    def fewest_correlated(self) -> int:
        """From how many numeric columns they are modelled jointly. Selection always needs that."""
        return 1 if self.select else 2


def most_correlated(covariance: str) -> int:
    """Return up to how many numeric columns this argument makes the covariance full."""
    return {"auto": _MOST_CORRELATED, "full": _MOST_IF_ASKED, "diagonal": 0}[covariance]


def _covariance_for(numeric: int, settings: Settings) -> str:
    """Return the form in which the trace has the clusters' spreads."""
    asked = settings.covariance
    if asked == "auto" or not numeric:
        return "full" if settings.fewest_correlated <= numeric <= _MOST_CORRELATED else "diagonal"
    if asked == "full":
        check_limit(numeric, _MOST_IF_ASKED, 'numeric columns with covariance="full"')
    return asked


def _unfitted(schema: Schema, settings: Settings, has_units: bool) -> Table:
    """Return the kernel without effects, and without what it takes from the rows."""
    kinds = [column.kind for column in schema.kept]
    numeric = sum(kind != "category" for kind in kinds)
    covariance = _covariance_for(numeric, settings)
    # Unless `kinds` says otherwise, a program may expect a rating among the categories.
    rated: tuple[int, ...] = ()
    if not has_units:
        ordinal = [c for c, kind in enumerate(kinds) if kind == "ordinal"]
        rated = tuple(c for c in ordinal if c not in settings.named_kinds)
    # It may likewise expect `sigma`, if only ratings have made the covariance full.
    has_one_number = numeric - len(rated) == 1
    return Table(
        schema,
        covariance=covariance,
        smoothing=settings.smoothing,
        rated=rated,
        selects=settings.select,
        shows_sigma=has_one_number and settings.covariance == "auto" and covariance == "full",
    )


def obstacle_to_effects(table: Table) -> str | None:
    """Return what is too large for effects, if anything is."""
    levels = sum(len(x.levels) for x in table.schema.kept if x.kind == "category")
    if len(table.core.numeric) > _MOST_IF_ASKED:
        return f"{len(table.core.numeric):,} numeric columns, and the limit is {_MOST_IF_ASKED}"
    if levels > MOST_LINKED_LEVELS:
        return f"{levels:,} categories in all, and the limit is {MOST_LINKED_LEVELS:,}"
    return None


def _with_effects(table: Table, insists: bool) -> Table:
    """Return the kernel with effects, if it has both numbers and labels."""
    core = table.core
    # Where only ratings are left of the labels, the trace still has their effects, as zeros.
    has_labels = bool(core.labelled) or 0 < len(table.rated) < len(core.numeric)
    if not (core.numeric and has_labels):
        return table
    obstacle = obstacle_to_effects(table)
    if obstacle and insists:
        raise ValueError(
            f"`observed` has {obstacle} with effects=True. Leave that out, or drop some columns."
        )
    return replace(table, has_effects=not obstacle)


def _with_directions(table: Table, rows: Array) -> Table:
    """Return a wide table's kernel with its directions, if it has any."""
    codes = table.wide_rows(rows)[:, table.core.labelled]
    own, latent = choose_directions(table.standardised_numbers(rows), codes, table.selects)
    return replace(table, own_columns=tuple(own), latent=latent)


def _with_units(table: Table, rows: Array, units: Units, settings: Settings) -> Table:
    """Return the kernel in which each unit has its own levels."""
    refuse_lone_rows(units, "TableKernel")
    if settings.effects:
        raise ValueError(
            "`effects=True` cannot go with `units`. Leave it out. To let a label that changes "
            'within units shift the numbers, give it the kind "ordinal".'
        )
    if settings.select:
        raise ValueError(
            "`select=True` cannot go with `units`. Leave it out, or select among the columns of a "
            "table that has one row for each unit."
        )
    most = most_correlated("auto" if settings.covariance == "auto" else "full")
    check_limit(len(table.core.numeric), most, "numeric columns with `units`")
    levels = sum(len(column.levels) for column in table.core.labels.kept)
    check_limit(levels, MOST_LINKED_LEVELS, "categories in all with `units`")
    constant = units.constant_columns(table.wide_rows(rows))
    return replace(table, has_units=True, constant=tuple(constant))


def _warn_of_relations(table: Table, rows: Array) -> None:
    """Warn of any numeric column that the others give, though it was not read so."""
    remedy = (
        "Any column on the log scale counts by its logarithm there. Drop that column, or let "
        "it follow from the others, as in oas.codebook(table)."
    )
    variates = table.core.variates(table.core_rows(rows))
    warn_of_relations(variates, table.core.numbers.titles, remedy)


def bind_table(schema: Schema, hyper: Hyperparameters, settings: Settings) -> Table:
    """Return the kernel for the observed rows, and settle all its hyperparameters in `hyper`."""
    assert hyper.observed is not None
    rows = hyper.observed.values
    hyper.follows_data = True
    table = _unfitted(schema, settings, has_units=hyper.units is not None).fitted_to(rows)
    if hyper.units is not None:
        table = _with_units(table, rows, hyper.units, settings)
    numeric = len(table.core.numeric)
    is_wide = table.covariance == "diagonal" and numeric >= settings.fewest_correlated
    if settings.covariance == "auto" and is_wide and not table.has_units:
        table = _with_directions(table, rows)
    if settings.effects:
        table = _with_effects(table, settings.insists_on_effects)
    if table.core.numeric and table.covariance == "full" and settings.warns_of_relations:
        _warn_of_relations(table, rows)
    table.settle(hyper, np.asarray)
    return replace(table, learned=hyper.learned)
