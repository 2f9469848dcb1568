"""Convergence diagnostics of the quantities that do not depend on labels."""

import contextlib

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_oas import _compat
from pymc_oas._types import Array, Trace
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
_SCALARS = ("n_clusters", "n_components", "deviance")  # a mixture's own variables that are shown
_MAIN = ("_n_clusters", "_deviance")  # the endings of the names that matter most
_SETTLED = 1.01  # the highest R-hat of the main variables in a run that has settled
_NEARLY = 1.05  # the highest R-hat of any variable in a run that has nearly settled
_ROUNDING = 1e6  # an R-hat above this divides by nothing but rounding error
_MOST_ROWS = 12  # that are printed


def _agreement_sentence(lowest: pd.Series) -> str:
    """Return a sentence to append on these agreements, or nothing if there is none."""
    if lowest.empty:
        return ""
    phrases = [
        f"{agreement:.2f} on the {column.removesuffix('_agreement')}"
        for column, agreement in lowest.items()
    ]
    return f" The chains' agreement is {' and '.join(phrases)}."


def _verdict(table: pd.DataFrame) -> str:
    """Return a headline that says whether the chains have settled."""
    r_hat = table["r_hat"].dropna()
    if r_hat.empty:
        return "Cannot tell whether it has settled: R-hat needs two chains, of several draws."
    lowest = table[list(_AGREEMENTS)].min().dropna()
    rest = _agreement_sentence(lowest)
    if r_hat.max() > _NEARLY or lowest.min() < LEAST_AGREEMENT:
        return f"Not settled: R-hat is {r_hat.max():.2f} for {r_hat.idxmax()}.{rest}"
    # Among many hyperparameters, one would pass the stricter limit by chance.
    is_main = r_hat.index.str.endswith(_MAIN)
    word = "Nearly settled" if r_hat[is_main].max() > _SETTLED else "Settled"
    return f"{word}: R-hat is at most {r_hat.max():.2f}.{rest}"


def _glance(table: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    """Return the verdict, and the few rows to print with it.

    k and the deviance are chosen first, then the scalars and whatever has not settled, and then the
    entries of arrays. Within each of those, a higher R-hat goes first.
    """
    names = table.index.astype(str)
    is_main = names.str.endswith(_MAIN)
    is_settled_entry = names.str.endswith("]") & ~(table["r_hat"] > _NEARLY)
    order = np.lexsort((-table["r_hat"].fillna(0), is_settled_entry, ~is_main))
    shown = table.iloc[np.sort(order[:_MOST_ROWS])]
    small = pd.DataFrame({"r_hat": shown["r_hat"].map("{:.3f}".format)})
    small[["ess_bulk", "mean", "sd"]] = shown[["ess_bulk", "mean", "sd"]].map(rounded)
    return _verdict(table), small.rename(index=shortened)


def _nuisances(idata: Trace, mixtures: list[str], model: pm.Model | None) -> set[str]:
    """Return the variables whose diagnostics would mean nothing, as the kernels name them."""
    names: set[str] = set()
    for mixture in mixtures:
        with contextlib.suppress(TypeError, ValueError):  # the trace lacks its model
            names |= {f"{mixture}_{key}" for key in Fit(idata, mixture, model).kernel.nuisances}
    return names


def _names_to_show(
    posterior: xr.Dataset, everyone: list[str], chosen: list[str], nuisances: set[str]
) -> list[str]:
    """Return the chosen mixtures' scalars, and then all other variables that labels do not affect.

    `everyone` names all the trace's mixtures.
    """
    scalars = [f"{mixture}_{role}" for mixture in chosen for role in _SCALARS]
    names = [name for name in scalars if name in posterior]

    roles = (*_SCALARS, "allocation", "weight_summary")
    internal = {f"{mixture}_{role}" for mixture in everyone for role in roles} | nuisances
    input_prefixes = tuple(f"{mixture}_hyper_" for mixture in everyone)
    slot_dims = {f"{mixture}_cluster" for mixture in everyone}
    for name, values in posterior.items():
        is_other_mixture = name in everyone and name not in chosen
        is_input = str(name).startswith(input_prefixes)
        has_slots = not slot_dims.isdisjoint(values.dims)
        if not (name in internal or is_other_mixture or is_input or has_slots):
            names.append(str(name))
    return names


def _draws_to_show(posterior: xr.Dataset, names: list[str], mixtures: list[str]) -> xr.Dataset:
    """Return these variables as floats in memory, with only the diagonal of a matrix `psi0`."""
    draws = posterior[names].transpose("chain", "draw", ...).astype(float).compute()
    for mixture in mixtures:
        name = f"{mixture}_psi0"
        if name in draws and draws[name].ndim == 4:  # chain, draw, and the matrix's two
            diagonal = np.diagonal(draws[name].values, axis1=2, axis2=3)
            draws[name] = draws[name].dims[:3], diagonal
    return draws


def _autocorrelation_times(values: Array) -> list[float]:
    """Return the IAT of each entry of a variable whose first axes are chain and draw."""
    by_entry = np.moveaxis(values.reshape(*values.shape[:2], -1), 2, 0)
    return [estimate(x)[0].tau if np.isfinite(x).all() else np.nan for x in by_entry]


def _diagnostics(draws: xr.Dataset, names: list[str]) -> pd.DataFrame:
    """Return ArviZ's summary of these variables, with a column for the IAT."""
    with np.errstate(divide="ignore", invalid="ignore"):  # k can be constant
        table = pd.concat([_compat.summary_table(draws[[name]]) for name in names])
    # Where each chain is constant, as for a relevant column, only rounding error is left within it.
    table["r_hat"] = table["r_hat"].mask(table["r_hat"] > _ROUNDING, np.inf)
    times = [time for name in names for time in _autocorrelation_times(draws[name].values)]
    table.insert(table.columns.get_loc("ess_tail") + 1, "iat", np.round(times, 2))
    return table


def summary(
    idata: Trace, *, var_name: str | None = None, model: pm.Model | None = None
) -> pd.DataFrame:
    """Return ArviZ's summary of what is free of label switching, with the IAT beside the ESS.

    That is k, m, the deviance, learned hyperparameters, and the model's other variables. Slots
    switch labels and hold NaN, so their diagnostics mean nothing: see `cluster_summary` for them.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The trace that `pm.sample` returned.
    var_name : str, optional
        The name of one mixture, to leave out the others. By default all are shown.
    model : pm.Model, optional
        The model that was sampled, by default the one in context. Only `density_agreement` needs
        it, and only for a `CustomKernel`, or for a trace that was saved in format 1 or 2.

    Returns
    -------
    DataFrame
        The column `iat` counts recorded draws, not sweeps. On a mixture's own rows,
        `partition_agreement` and `density_agreement` say how far its chains agree, from 0 to 1.
        Both can be near 1 while k has yet to settle. Printed, it says first whether the chains
        have settled.

    Examples
    --------
    >>> with pm.Model():
    ...     y = oas.Mixture("y", kernel=oas.NormalKernel(), observed=oas.datasets.galaxy())
    ...     idata = pm.sample(random_seed=1)
    >>> table = oas.summary(idata)
    >>> table.index[:2].tolist()
    ['y_n_clusters', 'y_deviance']
    >>> table.columns[-2:].tolist()
    ['partition_agreement', 'density_agreement']
    """
    posterior = posterior_of(idata)
    everyone = mixture_names(idata, model or pm.Model.get_context(error_if_none=False))
    # `Fit` refuses a trace with no mixture, and a name that is not a mixture's.
    chosen = everyone if everyone and var_name is None else [Fit(idata, var_name, model).name]
    posterior = without_masked(posterior, everyone)
    names = _names_to_show(posterior, everyone, chosen, _nuisances(idata, everyone, model))
    if not names:  # asking for k raises the error that says what the trace lacks
        Fit(idata, chosen[0], model).variable(f"{chosen[0]}_n_clusters")

    table = _diagnostics(_draws_to_show(posterior, names, chosen), names)
    for column, measure in _AGREEMENTS.items():
        table[column] = np.nan
        for mixture in chosen:
            own = table.index.isin([f"{mixture}_{role}" for role in _SCALARS])
            # Without the model, the allocation or the atoms, the other columns still serve.
            with contextlib.suppress(TypeError, ValueError):
                table.loc[own, column] = round(measure(Fit(idata, mixture, model)), 3)
    return Displayed.of(table, _glance)
