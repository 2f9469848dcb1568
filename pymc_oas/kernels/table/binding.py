"""From a table's schema to its bound kernel, with a prior for each hyperparameter."""

import functools
from dataclasses import dataclass, replace

from pymc_oas._types import Array
from pymc_oas.inputs.hyperpriors import Hyperprior, LogNormalAbove
from pymc_oas.kernels.hyperparameters import Hyperparameters
from pymc_oas.kernels.normal.defaults import settle_matrix
from pymc_oas.kernels.table.bound import Mixed
from pymc_oas.kernels.table.effects.bound import EFFECT_DIMS, WithEffects
from pymc_oas.kernels.table.followers.bound import Related
from pymc_oas.kernels.table.followers.hyperparameters import ShownHyperprior
from pymc_oas.tables.codebook.schema import check_limit
from pymc_oas.tables.guesses.relations.search import warn_of_relations
from pymc_oas.tables.schema import Schema

_MOST_CORRELATED = 40  # by default. Beyond it, a trace of full covariances takes many gigabytes
_MOST_IF_ASKED = 100  # numeric columns, with a full covariance or with effects
_ALPHA_MEDIAN, _ALPHA_SPREAD = 2.0, 2.0
_ALPHA_DIMS = ("categorical",)


@dataclass(frozen=True)
class Settings:
    """What `TableKernel`'s arguments say of the model."""

    covariance: str
    smoothing: float | None
    effects: bool
    named_kinds: frozenset[int]  # the kept columns in `kinds`
    warns_of_relations: bool  # whether the user may have kept one from being found


def most_correlated(covariance: str) -> int:
    """Return up to how many numeric columns this argument makes the covariance full."""
    return {"auto": _MOST_CORRELATED, "full": _MOST_IF_ASKED, "diagonal": 0}[covariance]


def _covariance_for(numeric: int, asked: str) -> str:
    if asked == "auto" or not numeric:
        return "full" if 1 < numeric <= _MOST_CORRELATED else "diagonal"
    if asked == "full":
        check_limit(numeric, _MOST_IF_ASKED, 'numeric columns with covariance="full"')
    return asked


def _unfitted(schema: Schema, settings: Settings) -> Mixed | Related:
    """Return the kernel without effects, and without what it takes from the rows."""
    kinds = [column.kind for column in schema.kept]
    numeric = sum(kind != "category" for kind in kinds)
    covariance = _covariance_for(numeric, settings.covariance)
    # Unless `kinds` says otherwise, a program may expect a rating among the categories.
    rated = tuple(
        c for c, x in enumerate(kinds) if x == "ordinal" and c not in settings.named_kinds
    )
    if not (schema.followers or rated):
        return Mixed(schema, {}, covariance)
    is_lone = numeric - len(rated) == 1 and settings.covariance == "auto"
    return Related(
        schema, {}, covariance, rated=rated, shows_sigma=is_lone and covariance == "full"
    )


def _with_effects(bound: Mixed | Related) -> Mixed | Related:
    """Return the kernel with effects, if it has both numbers and labels."""
    core = bound.core if isinstance(bound, Related) else bound
    rated = bound.rated if isinstance(bound, Related) else ()
    # Where only ratings are left of the labels, the trace still has their effects, as zeros.
    has_labels = bool(core.labelled) or 0 < len(rated) < len(core.numeric)
    if not (core.numeric and has_labels):
        return bound
    check_limit(len(core.numeric), _MOST_IF_ASKED, "numeric columns with effects=True")
    if isinstance(bound, Related):
        return replace(bound, has_effects=True)
    return WithEffects(bound.schema, {}, bound.covariance, bound.frequencies)


def _laws_of_labels(core: Mixed) -> dict[str, Hyperprior]:
    if not core.labelled:
        return {}
    shape = (len(core.labelled),)
    alpha = LogNormalAbove(_ALPHA_MEDIAN, _ALPHA_SPREAD, dims=_ALPHA_DIMS, shape=shape)
    return {"alpha": alpha, **(core.effect_laws() if isinstance(core, WithEffects) else {})}


def _as_shown(bound: Related, laws: dict[str, Hyperprior]) -> dict[str, Hyperprior]:
    """Return those priors, for the entries that the trace has."""
    dims: dict[str, tuple[str, ...]] = {"alpha": _ALPHA_DIMS} if bound.view.listed else {}
    dims |= EFFECT_DIMS if bound.has_effects else {}
    return {
        name: ShownHyperprior(
            name,
            laws.get(name),
            bound.view,
            dims=tuple(bound.dim_prefix + dim for dim in own),
            shape=bound.view.shape(name),
        )
        for name, own in dims.items()
    }


def _variates(bound: Mixed | Related, rows: Array) -> Array:
    if isinstance(bound, Related):
        return bound.core.variates(bound.free.core_rows(rows))
    return bound.variates(rows)


def bind_table(schema: Schema, hyper: Hyperparameters, settings: Settings) -> Mixed | Related:
    """Return the kernel for the observed rows, and settle all its hyperparameters in `hyper`."""
    assert hyper.observed is not None
    rows = hyper.observed.values
    hyper.follows_data = True
    bound = _unfitted(schema, settings).fitted_to(rows)
    if settings.effects:
        bound = _with_effects(bound)
    core = bound.core if isinstance(bound, Related) else bound
    if core.numeric and core.covariance == "full" and settings.warns_of_relations:
        remedy = (
            "Any column on the log scale counts by its logarithm there. Drop that column, or let "
            "it follow from the others, as in oas.codebook(table)."
        )
        warn_of_relations(_variates(bound, rows), core.normals.schema.titles, remedy)
    if core.numeric:
        prefix = bound.dim_prefix if isinstance(bound, Related) else ""
        dims = [prefix + dim for dim in core.normals.scale_dims]
        variates = functools.partial(_variates, bound)
        settle_matrix(hyper, len(core.numeric), dims, variates, settings.smoothing)
    laws = _laws_of_labels(core)
    for name, law in (_as_shown(bound, laws) if isinstance(bound, Related) else laws).items():
        hyper.learn(name, law)
    return replace(bound, learned=hyper.learned)
