"""What to tell a user whose chains disagree: what still holds, and what would help."""

import contextlib
from collections.abc import Callable

from pymc_oas.analysis.diagnostics.agreement import (
    LEAST_AGREEMENT,
    TRUSTED,
    agreement_within_chains,
    density_agreement,
    imputation_agreement,
    partition_agreement,
)
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.search import Search
from pymc_oas.engine.schedules import WIDEST_NARROW_ATOM
from pymc_oas.inputs.parameters import warn

OPENING = "The chains disagree"  # how the warning begins, by which it can be filtered
_FEWEST_DRAWS = 100  # in a chain, to tell disagreement from noise
# Chains are held where they are if each strays from itself by less than this share of what
# parts them. If they moved freely, the share would be above 1.
_HELD = 0.4


def _coarser(search: Search, count: int) -> list[str]:
    """Return a phrase for the most groups below this count that the chains agree on, if any."""
    for fewer in search.tree.coarser_counts(count):
        agreement = search.agreement(fewer)
        if agreement >= TRUSTED:
            return [f"the groups of n_clusters={fewer} ({agreement:.2f})"]
    return []


def _what_holds(fit: Fit, search: Callable[[], Search], count: int) -> str:
    """Return sentences on which other results the chains agree on, and which they do not."""
    sound: list[str] = []
    unsound: list[str] = []
    measures = {"the density": density_agreement, "imputations": imputation_agreement}
    for name, measure in measures.items():
        with contextlib.suppress(TypeError, ValueError):  # the trace lacks its model, or some rows
            agreement = measure(fit)
            if agreement >= TRUSTED:
                sound.append(f"{name} ({agreement:.2f})")
            elif agreement >= 0:  # it is NaN where nothing is missing
                unsound.append(f"{name} ({agreement:.2f})")
    with contextlib.suppress(TypeError, ValueError):
        sound += _coarser(search(), count)
    text = ""
    if sound:
        text += f"You can still trust {', and '.join(sound)}. "
    if unsound:
        text += f"They also differ on {', and '.join(unsound)}. "
    return text


def _are_still_moving(fit: Fit) -> bool:
    """Return whether each chain differs from its own past nearly as much as from the others."""
    within = 1 - agreement_within_chains(fit)
    between = 1 - partition_agreement(fit)
    return within >= _HELD * between


def _has_short_starts(fit: Fit) -> bool:
    """Return whether the chains of such a model try more starts when they have more tuning."""
    is_alone = all(str(name).startswith(f"{fit.name}_") for name in fit.posterior.data_vars)
    kernel = fit.kernel
    is_wide = kernel.is_conjugate and kernel.atom_size > WIDEST_NARROW_ATOM
    return is_alone and is_wide and not kernel.tries_several_starts


def _remedy(fit: Fit) -> str:
    """Return advice that suits this fit. Each piece has a test in which it ends the warning."""
    are_moving = _are_still_moving(fit)
    if are_moving:
        remedy = "The chains are still moving, so raise `sweeps`, in pm.sample(oas={...})."
    else:
        remedy = "Each chain keeps to a partition of its own, so more draws are unlikely to help."
    with contextlib.suppress(TypeError, ValueError):  # the trace lacks its model
        if not are_moving and _has_short_starts(fit):
            remedy += " Raise `tune`, so that each tries more starts."
        if fit.kernel.title == "TableKernel" and fit.units is None:
            remedy += " If several rows are of one person or thing, pass `units`."
    return remedy


def do_chains_disagree(fit: Fit, agreement: float) -> bool:
    """Return whether this agreement is low, in chains that are long enough to tell."""
    chains, draws = fit.shape
    can_tell = chains > 1 and draws >= _FEWEST_DRAWS
    return can_tell and round(agreement, 2) < LEAST_AGREEMENT  # as the message would show it


def warn_of_disagreement(
    fit: Fit, agreement: float, search: Callable[[], Search], count: int
) -> None:
    """Warn if the chains' `agreement` on a partition into `count` clusters or groups is low.

    `search` gives the fit's search for groups. That is costly, so it is called only for a warning.
    """
    if do_chains_disagree(fit, agreement):
        warn(
            f"{OPENING} on the partition of {fit.name!r}: their agreement is {agreement:.2f} out "
            f"of 1, so another run may give another answer. {_what_holds(fit, search, count)}"
            + _remedy(fit)
        )
