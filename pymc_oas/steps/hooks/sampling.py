"""Giving a mixture to its own sampler and to no other, and judging its convergence."""

import logging
from collections.abc import Callable, Collection, Iterable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.sampling import mcmc
from pymc.smc import kernels as smc_kernels
from pymc.stats import convergence
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, CompoundStep, flatten_steps
from pymc.tuning import starting as optimisation

from pymc_oas import _compat
from pymc_oas._types import Tensor, Trace
from pymc_oas.engine import ahead
from pymc_oas.model.declaration import declarations_in, is_internal
from pymc_oas.steps.base import AnyStep, MixtureStep, share_chains
from pymc_oas.steps.hooks.wrapping import Hook, Original
from pymc_oas.steps.sampler import OrderedAllocationSampler

_FEWEST_JUDGED_DRAWS = 100  # with fewer, PyMC says so and looks at no variable


def _assign(
    original: Original,
    model: pm.Model,
    step: AnyStep | Sequence[AnyStep] | None = None,
    methods: Sequence[type[BlockedStep]] | None = None,
) -> Any:
    """Offer our sampler here and not in `STEP_METHODS`, which other packages rebind."""
    if not declarations_in(model):
        return original(model, step, methods)
    ahead.begin()  # here, since this is the first thing that `pm.sample` does with a model
    if step is None and all(map(is_internal, model.free_RVs)):
        # PyMC would first build the log density and its gradient, most of a short run's time.
        return [], {OrderedAllocationSampler: list(model.value_vars)}
    return original(model, step, [*(methods or STEP_METHODS), OrderedAllocationSampler])


def _refuse_other_samplers(model: pm.Model, steps: list[BlockedStep]) -> None:
    """Refuse any step but ours that has been given a part of a mixture."""
    for step in steps:
        taken = [v.name for v in step.vars if is_internal(model.values_to_rvs[v])]
        if taken and not isinstance(step, MixtureStep):
            raise ValueError(
                f"{type(step).__name__} cannot sample {taken[0]!r}, which belongs to a mixture "
                "whose dimension changes. Give that step only your own variables, and pm.sample "
                "will assign the mixture's sampler itself."
            )


def _refuse_idle_options(
    options: Collection[str], selected_steps: Iterable[type[BlockedStep]]
) -> None:
    """Refuse options, by the name of their step, where PyMC assigns no such step."""
    assigned = {kind.name for kind in selected_steps}
    if "nuts" in options and "nuts" not in assigned:
        raise ValueError(
            "`target_accept` and `nuts` are options of NUTS, and pm.sample has no variable to give "
            "NUTS here. Omit them. A mixture's sampler has no step size: see `oas={...}`."
        )
    if "oas" in options and "oas" not in assigned:
        raise ValueError(
            "`oas` holds options of the sampler that pm.sample assigns, but `step` covers every "
            "mixture. Give the options to that step."
        )


def _instantiate(
    original: Original, model: pm.Model, **arguments: Any
) -> BlockedStep | list[BlockedStep]:
    """Refuse other samplers, share one chain between steps, and compile before workers start."""
    if not declarations_in(model):
        return original(model, **arguments)
    _refuse_idle_options(arguments.get("step_kwargs") or {}, arguments["selected_steps"])
    result = original(model, **arguments)
    steps = flatten_steps(CompoundStep(result) if isinstance(result, list) else result)
    _refuse_other_samplers(model, steps)
    share_chains(steps)
    for mixture in declarations_in(model):
        for note in mixture.notes():
            logging.getLogger("pymc").info("%s: %s", mixture.name, note)
    # Last, so that the recorded deviance goes with the recorded values of the other variables.
    steps.sort(key=lambda step: isinstance(step, MixtureStep))
    point = arguments.get("initial_point") or model.initial_point()
    for step in steps:
        if isinstance(step, MixtureStep):
            step._rehearse(point)
    ahead.end()
    return steps if len(steps) > 1 else steps[0]


def _variables_to_judge(model: pm.Model, posterior: xr.Dataset) -> list[Tensor]:
    """Return the user's free variables, and each mixture's k and deviance if they vary."""
    judged = [rv for rv in model.free_RVs if not is_internal(rv)]
    for mixture in declarations_in(model):
        for name in (mixture["n_clusters"], mixture["deviance"]):
            if name in posterior and np.ptp(posterior[name].values) > 0:
                judged.append(model[name])
    return judged


def _check_convergence(
    original: Original, idata: Trace, model: pm.Model
) -> list[convergence.SamplerWarning]:
    """Judge a mixture by k and the deviance. Its other variables switch labels and hold NaN."""
    posterior = _compat.get_group(idata, "posterior") if declarations_in(model) else None
    if posterior is None:
        return original(idata, model)
    judged = _variables_to_judge(model, posterior)
    is_short = posterior.sizes["draw"] < _FEWEST_JUDGED_DRAWS or posterior.sizes["chain"] == 1
    if not (is_short or any(rv.name in posterior for rv in judged)):
        # PyMC would fail for want of a variable, after these checks of the statistics.
        return convergence.warn_divergences(idata) + convergence.warn_treedepth(idata)
    view = SimpleNamespace(free_RVs=judged, deterministics=model.deterministics)
    with np.errstate(divide="ignore", invalid="ignore"):  # k can be constant within a chain
        return original(idata, view)


def _refusing(call: str) -> Callable[[Original, pm.Model | None], pm.Model]:
    """Return a wrapper of `modelcontext` that refuses a mixture, in the name of `call`.

    That is the first thing that such a function does with a model.
    """

    def find_model(original: Original, model: pm.Model | None) -> pm.Model:
        model = original(model)
        if declarations_in(model):
            raise ValueError(
                f"{call} cannot handle oas.Mixture, whose dimension changes. "
                "Use pm.sample(), and oas.partition for a point estimate."
            )
        return model

    return find_model


HOOKS = [
    Hook(mcmc, "assign_step_methods", _assign, ("model", "step", "methods")),
    Hook(
        mcmc,
        "instantiate_steppers",
        _instantiate,
        ("model", "selected_steps", "step_kwargs", "initial_point"),
    ),
    Hook(mcmc, "run_convergence_checks", _check_convergence, ("idata", "model")),
    Hook(optimisation, "modelcontext", _refusing("pm.find_MAP"), ("model",)),
    Hook(smc_kernels, "modelcontext", _refusing("pm.sample_smc"), ("model",)),
]
