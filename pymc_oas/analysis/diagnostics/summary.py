"""Convergence diagnostics of the quantities that do not depend on labels."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_oas import _compat
from pymc_oas.analysis.diagnostics.agreement import (
    LEAST_AGREEMENT,
    density_agreement,
    partition_agreement,
)
from pymc_oas.analysis.display import Displayed, rounded, shortened
from pymc_oas.analysis.fit.draws import mixture_names, posterior_of, without_masked
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.autocorrelation import estimate

_AGREEMENTS = {"partition_agreement": partition_agreement, "density_agreement": density_agreement}
# R-hats
_SETTLED = 1.01
_NEARLY = 1.05
_ROUNDING = 1e6  # an R-hat
_MOST_ROWS = 12  # at a glance


def _verdict(table: pd.DataFrame) -> str:
    """Among many hyperparameters, one passes the stricter R-hat by chance."""
    r_hat = table["r_hat"].dropna()
    lowest = table[list(_AGREEMENTS)].min().dropna()
    agreements = " and ".join(f"{x:.2f} on the {name.split('_')[0]}" for name, x in lowest.items())
    rest = f" The chains' agreement is {agreements}." * bool(agreements)
    if r_hat.empty:
        return "Cannot tell whether it has settled: R-hat needs two chains, of several draws."
    if r_hat.max() > _NEARLY or lowest.min() < LEAST_AGREEMENT:
        return f"Not settled: R-hat is {r_hat.max():.2f} for {r_hat.idxmax()}.{rest}"
    is_main = r_hat.index.str.endswith(("_n_clusters", "_deviance"))
    word = "Nearly settled" if r_hat[is_main].max() > _SETTLED else "Settled"
    return f"{word}: R-hat is at most {r_hat.max():.2f}.{rest}"


def _glance(table: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    """k and the deviance, then the scalars, then whatever has the highest R-hat."""
    is_entry = table.index.astype(str).str.endswith("]") & ~(table["r_hat"] > _NEARLY)
    is_main = table.index.astype(str).str.endswith(("_n_clusters", "_deviance"))
    order = np.lexsort((-table["r_hat"].fillna(0), is_entry, ~is_main))
    shown = table.iloc[np.sort(order[:_MOST_ROWS])]
    small = pd.DataFrame({"r_hat": shown["r_hat"].map("{:.3f}".format)})
    small[["ess_bulk", "mean", "sd"]] = shown[["ess_bulk", "mean", "sd"]].map(rounded)
    return _verdict(table), small.rename(index=shortened)


def _nuisances(idata: Any, mixtures: list[str], model: pm.Model | None) -> set[str]:
    """Return the variables whose diagnostics would mean nothing, as the kernels name them."""
    names: set[str] = set()
    for mixture in mixtures:
        with contextlib.suppress(TypeError, ValueError):  # the trace lacks its model
            names |= {f"{mixture}_{key}" for key in Fit(idata, mixture, model).kernel.nuisances}
    return names


def summary(
    idata: Any, *, var_name: str | None = None, model: pm.Model | None = None
) -> pd.DataFrame:
    """ArviZ's summary of what is free of label switching, with the IAT beside the ESS.

    That is k, m, the deviance, learned hyperparameters, and the model's other variables. Slots
    switch labels and hold NaN, so their diagnostics mean nothing: see `cluster_summary` for them.

    Parameters
    ----------
    idata : InferenceData or DataTree
    var_name : str, optional
        One mixture, to leave out the others. By default all are shown.
    model : pm.Model, optional
        As in `density`. Only ``density_agreement`` may need it.

    Returns
    -------
    DataFrame
        The column ``iat`` counts recorded draws, not sweeps. On a mixture's own rows,
        ``partition_agreement`` and ``density_agreement`` say how far its chains agree, from 0 to 1.
        Both can be near 1 while k has yet to settle. Printed, it says first whether the chains
        have settled.
    """
    posterior = posterior_of(idata)
    everyone = mixture_names(idata, model or pm.Model.get_context(error_if_none=False))
    chosen = everyone if everyone and var_name is None else [Fit(idata, var_name, model).name]
    posterior = without_masked(posterior, everyone)
    scalars = ("n_clusters", "n_components", "deviance")
    roles = (*scalars, "allocation", "weight_summary")
    internal = {f"{mixture}_{role}" for mixture in everyone for role in roles}
    internal |= _nuisances(idata, everyone, model)
    slots = {f"{mixture}_cluster" for mixture in everyone}
    names = [f"{m}_{role}" for m in chosen for role in scalars if f"{m}_{role}" in posterior]
    for name, values in posterior.items():
        is_other_mixture = name in everyone and name not in chosen
        is_input = str(name).startswith(tuple(f"{mixture}_hyper_" for mixture in everyone))
        if not (
            name in internal or is_input or is_other_mixture or slots.intersection(values.dims)
        ):
            names.append(str(name))
    if not names:
        Fit(idata, chosen[0], model).variable(f"{chosen[0]}_n_clusters")
    draws = posterior[names].transpose("chain", "draw", ...).astype(float).compute()
    for name in (f"{mixture}_psi0" for mixture in chosen):
        if name in draws and draws[name].ndim == 4:  # its diagonal will do
            draws[name] = draws[name].dims[:3], np.diagonal(draws[name].values, 0, 2, 3)
    with np.errstate(divide="ignore", invalid="ignore"):  # k can be constant
        table = pd.concat([_compat.summary_table(draws[[name]]) for name in names])
    # Where each chain is constant, as for a relevant column, only rounding error is left within it.
    table["r_hat"] = table["r_hat"].mask(table["r_hat"] > _ROUNDING, np.inf)
    shape = draws.sizes["chain"], draws.sizes["draw"], -1
    series = (x for name in names for x in np.moveaxis(draws[name].values.reshape(shape), 2, 0))
    taus = [estimate(x)[0].tau if np.isfinite(x).all() else np.nan for x in series]
    table.insert(table.columns.get_loc("ess_tail") + 1, "iat", np.round(taus, 2))
    for column, measure in _AGREEMENTS.items():
        table[column] = np.nan
        for mixture in chosen:
            own = table.index.isin([f"{mixture}_{role}" for role in scalars])
            # Without the model, the allocation or the atoms, the other columns still serve.
            with contextlib.suppress(TypeError, ValueError):
                table.loc[own, column] = round(measure(Fit(idata, mixture, model)), 3)
    return Displayed.of(table, _glance)
