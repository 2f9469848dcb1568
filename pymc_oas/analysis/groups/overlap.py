"""For each draw, the Bhattacharyya coefficient between every two of its components."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from pymc_oas._types import Array
from pymc_oas.analysis.densities.points import affordable_draws, points_at
from pymc_oas.analysis.fit.components import log_of
from pymc_oas.analysis.fit.covariates import observed_covariates
from pymc_oas.analysis.fit.draws import evenly_spaced
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.reference import Reference

_MOST_ROWS = 5000
_FEWEST_DRAWS, _MOST_DRAWS = 24, 200
_CLOSED_FORMS = ({"p"}, {"mu", "cov"}, {"mu", "sigma"}, {"mu", "cov", "p"}, {"mu", "sigma", "p"})


def draws_to_use(fit: Fit) -> int:
    """Fewer where rows have many intervals and there are many clusters."""
    try:
        rows = fit.rows[evenly_spaced(fit.n, _MOST_ROWS)]
    except (TypeError, ValueError):  # the trace lacks its model, or some rows
        return _MOST_DRAWS
    return int(np.clip(affordable_draws(fit, rows), _FEWEST_DRAWS, _MOST_DRAWS))


def coefficients(reference: Reference, progressbar: bool) -> Iterator[Array]:
    """Without the model or some of the rows, the atoms must be normal or categorical."""
    try:
        len(reference.fit.rows)
    except (TypeError, ValueError):
        if reference.fit.model is None and (atoms := _closed_form_atoms(reference.fit)):
            return _from_atoms(atoms, [len(table) for table in reference.overlaps])
        raise
    return _from_rows(reference, progressbar)


def _from_rows(reference: Reference, progressbar: bool) -> Iterator[Array]:
    """The rows stand in for the integral of the root of two densities, so any kernel will do."""
    fit, labels = reference.fit, reference.labels
    # A small cluster keeps all its rows, and those of a large one count for more.
    quota = np.minimum(reference.sizes, max(_MOST_ROWS // len(reference.sizes), 50))
    members = (np.flatnonzero(labels == c) for c in range(len(quota)))
    rows = np.concatenate(
        [x[evenly_spaced(len(x), q)] for x, q in zip(members, quota, strict=True)]
    )
    stands_for = (reference.sizes / quota)[labels[rows]]
    points = points_at(fit, fit.rows[rows], observed_covariates(fit, rows), recorded=True)
    parts, grams = points.parts, [np.zeros((len(table),) * 2) for table in reference.overlaps]
    for draws, where in points.visit("Joining", progressbar):
        logs = points.log_densities(parts.of(draws))
        each = np.split(logs, np.cumsum(parts.sizes[draws])[:-1])
        for gram, table, own in zip(grams[draws], reference.overlaps[draws], each, strict=True):
            own = np.nan_to_num(own + log_of(table.sum(axis=1, keepdims=True)), neginf=-1e300)
            roots = np.sqrt(special.softmax(own, axis=0) * stands_for[where])
            gram += roots @ roots.T
    for gram in grams:
        norms = np.sqrt(np.diag(gram) + 1e-150)
        yield gram / norms / norms[:, None]


def _closed_form_atoms(fit: Fit) -> dict[str, Array]:
    """The atoms by draw and slot, each with an axis for the columns. Empty if they are others."""
    names = {
        str(name).removeprefix(f"{fit.name}_")
        for name, values in fit.posterior.items()
        if f"{fit.name}_cluster" in values.dims
    }
    if (names := names - {"weights"}) not in _CLOSED_FORMS:
        return {}
    atoms = {name: fit.by_slot(name) for name in names}
    atoms |= {name: x.reshape(*x.shape[:2], -1) for name, x in atoms.items() if name != "cov"}
    if "p" in atoms and not np.allclose(sums := atoms["p"][:, 0].sum(axis=1), sums[0].round()):
        return {}
    return atoms


def _from_atoms(atoms: dict[str, Array], counts: list[int]) -> Iterator[Array]:
    for draw, k in enumerate(counts):
        own, log_total = {name: x[draw, :k] for name, x in atoms.items()}, np.zeros((k, k))
        if "cov" in own:
            gap, cov = own["mu"][:, None] - own["mu"], (own["cov"][:, None] + own["cov"]) / 2
            log_det = np.linalg.slogdet(cov)[1]
            log_total -= (gap * np.linalg.solve(cov, gap[..., None])[..., 0]).sum(axis=2) / 8
            log_total += (np.diag(log_det)[:, None] + np.diag(log_det)) / 4 - log_det / 2
        if "sigma" in own:
            gap, sigma = own["mu"][:, None] - own["mu"], own["sigma"]
            spread = sigma[:, None] ** 2 + sigma**2
            logs = np.log(2 * sigma[:, None] * sigma / spread) / 2 - gap**2 / spread / 4
            log_total += logs.sum(axis=2)
        if "p" in own:  # the columns lie end to end, and each adds up to 1
            mean = own["p"].mean(axis=0)
            columns = np.floor(np.cumsum(mean) - mean / 2)
            for column in np.unique(columns[mean > 1e-9]):
                roots = np.sqrt(own["p"][:, columns == column])
                log_total += log_of(roots @ roots.T)
        yield np.exp(log_total)
