"""What `pm.sample` must do differently for a model with a mixture, and has no setting for.

Two of its helpers are wrapped. For any other model, both just call PyMC's own.
"""

import functools
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
from pymc.sampling import mcmc
from pymc.stats import convergence
from pymc.step_methods.compound import CompoundStep, flatten_steps

from pymc_oas import _compat
from pymc_oas.declaration import declarations_in, is_internal
from pymc_oas.steps.base import MixtureStep, share_chains
from pymc_oas.steps.sampler import OrderedAllocationSampler

_instantiate_steppers = mcmc.instantiate_steppers
_run_convergence_checks = convergence.run_convergence_checks


def _refuse_other_samplers(model: pm.Model, steps: list[Any]) -> None:
    for step in steps:
        taken = [v.name for v in step.vars if is_internal(model.values_to_rvs[v])]
        if taken and not isinstance(step, MixtureStep):
            raise ValueError(
                f"{type(step).__name__} cannot sample {taken[0]!r}, which belongs to a mixture "
                "whose dimension changes. Give that step only your own variables, and pm.sample "
                "will assign the mixture's sampler itself."
            )


@functools.wraps(_instantiate_steppers)
def instantiate_steppers(model: pm.Model, *args: Any, **kwargs: Any) -> Any:
    result = _instantiate_steppers(model, *args, **kwargs)
    if not declarations_in(model):
        return result
    steps = flatten_steps(CompoundStep(result) if isinstance(result, list) else result)
    _refuse_other_samplers(model, steps)
    share_chains(steps)
    # Last, so that the recorded deviance goes with the recorded values of the other variables.
    steps.sort(key=lambda step: isinstance(step, MixtureStep))
    point = kwargs.get("initial_point") or model.initial_point()
    for step in steps:
        if isinstance(step, MixtureStep):
            step._rehearse(point)
    return steps if len(steps) > 1 else steps[0]


@functools.wraps(_run_convergence_checks)
def run_convergence_checks(idata: Any, model: pm.Model) -> Any:
    """Judge a mixture by k and the deviance. Its other variables switch labels and hold NaN."""
    mixtures = declarations_in(model)
    posterior = _compat.get_group(idata, "posterior") if mixtures else None
    if posterior is None:
        return _run_convergence_checks(idata, model)
    checked = [rv for rv in model.free_RVs if not is_internal(rv)]
    for name in (mixture[role] for mixture in mixtures for role in ("n_clusters", "deviance")):
        if name in posterior and np.ptp(posterior[name].values) > 0:
            checked.append(model[name])
    if not any(rv.name in posterior for rv in checked):
        return []
    view = SimpleNamespace(free_RVs=checked, deterministics=model.deterministics)
    with np.errstate(divide="ignore", invalid="ignore"):  # k can be constant within a chain
        return _run_convergence_checks(idata, view)


def install() -> None:
    """Let plain `pm.sample()` handle mixtures."""
    if OrderedAllocationSampler not in pm.step_methods.STEP_METHODS:
        pm.step_methods.STEP_METHODS.append(OrderedAllocationSampler)
    mcmc.instantiate_steppers = instantiate_steppers
    mcmc.run_convergence_checks = run_convergence_checks
