"""What PyMC must do differently for a model with a mixture, and has no setting for.

A few of its functions are wrapped. For any other model, each just calls PyMC's own.
"""

import functools
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
from pymc.backends import arviz as conversion
from pymc.backends.ndarray import NDArray
from pymc.sampling import mcmc
from pymc.stats import convergence
from pymc.step_methods.compound import CompoundStep, flatten_steps
from pytensor.graph.traversal import ancestors

from pymc_oas import _compat
from pymc_oas.graph.values import evaluate
from pymc_oas.model.declaration import declarations_in, is_internal
from pymc_oas.steps.base import MixtureStep, share_chains
from pymc_oas.steps.sampler import OrderedAllocationSampler

_instantiate_steppers = mcmc.instantiate_steppers
_run_convergence_checks = convergence.run_convergence_checks
_init_traces = mcmc.init_traces
_find_constants = conversion.find_constants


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


@functools.wraps(_init_traces)
def init_traces(*, backend: Any, model: pm.Model, **kwargs: Any) -> Any:
    """Record the point as it is, where that will do. PyMC's way takes as long as a sweep."""
    if backend is None and declarations_in(model):
        recorded = kwargs.get("trace_vars") or model.unobserved_value_vars
        if set(recorded) <= set(model.value_vars):
            backend = _Recorder(
                model=model,
                vars=recorded,
                fn=functools.partial(_pick, [model.value_vars.index(v) for v in recorded]),
                var_shapes={v.name: np.shape(kwargs["initial_point"][v.name]) for v in recorded},
                var_dtypes={v.name: np.dtype(v.dtype) for v in recorded},
            )
    return _init_traces(backend=backend, model=model, **kwargs)


class _Recorder(NDArray):
    def __copy__(self) -> NDArray:
        """PyMC copies a given backend for each chain, and the copies must not share their draws."""
        options = {name: getattr(self, name) for name in ("fn", "var_shapes", "var_dtypes")}
        return NDArray(model=self.model, vars=self.vars, **options)


def _pick(positions: list[int], *values: Any) -> list[Any]:
    return [values[position] for position in positions]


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


@functools.wraps(_find_constants)
def find_constants(model: pm.Model) -> dict[str, Any]:
    """Record observed `pm.Data` too, since a mixture's sizes and defaults depend on it.

    PyMC takes data that a trace lacks to have changed, and would not keep the posterior draws.
    """
    used = set(ancestors([rv for rv in model.free_RVs if is_internal(rv)]))
    return _find_constants(model) | {v.name: evaluate(v) for v in model.data_vars if v in used}


def _refusing_mixtures(function: Any) -> Any:
    @functools.wraps(function)
    def guarded(*args: Any, **kwargs: Any) -> Any:
        model = kwargs.get("model") or pm.Model.get_context(error_if_none=False)
        if model is not None and declarations_in(model):
            raise ValueError(
                f"pm.{function.__name__} cannot handle oas.Mixture, whose dimension changes. "
                "Use pm.sample(), and oas.partition for a point estimate."
            )
        return function(*args, **kwargs)

    return guarded


def install() -> None:
    """Let plain `pm.sample()` handle mixtures."""
    if OrderedAllocationSampler in pm.step_methods.STEP_METHODS:
        return
    pm.step_methods.STEP_METHODS.append(OrderedAllocationSampler)
    mcmc.instantiate_steppers = instantiate_steppers
    mcmc.run_convergence_checks = run_convergence_checks
    mcmc.init_traces = init_traces
    conversion.find_constants = find_constants
    pm.find_MAP = _refusing_mixtures(pm.find_MAP)
    pm.sample_smc = pm.smc.sample_smc = _refusing_mixtures(pm.sample_smc)
