"""The plain partition: the one clustering of least posterior expected loss."""

import numpy as np

from pymc_oas._types import Array
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.fit.from_model import declaration_of
from pymc_oas.analysis.groups.salso import LOSSES, least_loss
from pymc_oas.model.chains import in_order_of_appearance
from pymc_oas.priors.counts import FixedCount


def check_loss(loss: object) -> None:
    """Refuse a loss that the search does not know."""
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(f"`loss` must be one of {list(LOSSES)}, not {loss!r}.")


def _most_clusters(fit: Fit) -> float:
    """Return m if the prior is known to fix it, and else infinity."""
    prior = fit.records.prior()
    if isinstance(prior, dict):  # tallies of draws from a prior with hyperpriors
        values = np.flatnonzero(prior["m"])
        is_fixed = len(values) == 1 and 0 < values[0] <= prior["largest"]
        return float(values[0]) if is_fixed else np.inf
    if prior is None and (declaration := declaration_of(fit)) is not None:
        prior = declaration.prior
    if prior is None or not isinstance(prior.count, FixedCount):
        return np.inf
    return prior.count.m


def best_partition(fit: Fit, loss: str = "vi", progressbar: bool = True) -> Array:
    """Return the labels of least expected loss, among those with no more clusters than m."""
    labels = least_loss(fit["allocation"], loss, _most_clusters(fit), progressbar)
    return in_order_of_appearance(labels)
