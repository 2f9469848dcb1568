"""What goes into a trace."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends import arviz as conversion
from pymc.backends import zarr
from pymc.backends.base import BaseTrace
from pymc.backends.ndarray import NDArray
from pymc.sampling import forward, mcmc
from pytensor.graph.traversal import ancestors

from pymc_oas import _compat
from pymc_oas._types import Array, Tensor, Values
from pymc_oas.graph.values import evaluate
from pymc_oas.model.declaration import (
    Declaration,
    Site,
    declaration_of,
    declarations_in,
    is_internal,
)
from pymc_oas.model.records import ROLES, records_of
from pymc_oas.steps.base import AnyStep, announce_run, end_run
from pymc_oas.steps.hooks.joining import JoinedDraws
from pymc_oas.steps.hooks.room import check_room
from pymc_oas.steps.hooks.wrapping import Hook, Original, locals_of
from pymc_oas.tables.labels import storable
from pymc_oas.tables.units import UNIT


class _Picker:
    """A stand-in for the compiled function that gives the recorded values at a point.

    It picks the values at `positions`, and gives none for the first `skipped` points.
    """

    def __init__(self, positions: list[int], skipped: int) -> None:
        self.positions = positions
        self.skipped = skipped

    def __call__(self, *values: Array) -> list[Array]:
        if self.skipped:  # rows of the trace that are never written take no memory
            self.skipped -= 1
            return []
        return [values[position] for position in self.positions]


class _Recorder(NDArray):
    """PyMC's backend in memory, with a `_Picker` as its function."""

    def __copy__(self) -> NDArray:
        """Return a new backend for one chain. PyMC's shallow copies would share their draws."""
        return NDArray(
            model=self.model,
            vars=self.vars,
            fn=_Picker(self.fn.positions, self.fn.skipped),
            var_shapes=self.var_shapes,
            var_dtypes=self.var_dtypes,
        )


def _recorder_of(
    model: pm.Model, recorded: list[Tensor], point: Mapping[str, Array], skipped: int
) -> _Recorder:
    """Return a backend that records some value variables, after `skipped` draws."""
    positions = [model.value_vars.index(v) for v in recorded]
    return _Recorder(
        model=model,
        vars=recorded,
        fn=_Picker(positions, skipped),
        var_shapes={v.name: np.shape(point[v.name]) for v in recorded},
        var_dtypes={v.name: np.dtype(v.dtype) for v in recorded},
    )


def _nobody_reads_tuning() -> bool:
    """Return whether the running `pm.sample` discards its tuning draws and has no callback.

    It does not pass these arguments on. If they are not found, the answer is no.
    """
    given = locals_of(mcmc.sample)
    has_no_callback = "callback" in given and given["callback"] is None
    return given.get("discard_tuned_samples") is True and has_no_callback


@contextmanager
def _dims_labelled(model: pm.Model) -> Iterator[None]:
    """Number the mixtures' unlabelled dims for a while. `ZarrTrace` drops a dim with no labels."""
    ours = (rv.name for rv in model.basic_RVs if declaration_of(rv))
    dims = {dim for name in ours for dim in model.named_vars_to_dims.get(name, ())}
    bare = [dim for dim in dims if model.coords[dim] is None]
    model.coords.update({dim: tuple(range(evaluate(model.dim_lengths[dim]))) for dim in bare})
    try:
        yield
    finally:
        model.coords.update(dict.fromkeys(bare))


def _init_traces(
    original: Original,
    backend: BaseTrace | zarr.ZarrTrace | None,
    model: pm.Model,
    **arguments: Any,
) -> Any:
    """Record the point as it is, where that will do. PyMC's way takes as long as a sweep.

    Tuning draws that nobody can read are skipped, and Zarr keeps the dims.
    """
    if not declarations_in(model):
        return original(backend=backend, model=model, **arguments)
    tune = arguments.get("tune", 0)
    is_tuning_read = backend is not None or not _nobody_reads_tuning()
    announce_run(arguments["step"], tune, is_tuning_read)
    if backend is not None:
        with _dims_labelled(model):
            return original(backend=backend, model=model, **arguments)
    recorded = arguments.get("trace_vars") or model.unobserved_value_vars
    skipped = 0 if is_tuning_read else tune
    point = arguments["initial_point"]
    draws = arguments["chains"] * (arguments["expected_length"] - skipped)
    values = {v.name: np.asarray(point[v.name]) for v in recorded if v.name in point}
    check_room(values, draws)
    if not set(recorded) <= set(model.value_vars):
        return original(backend=None, model=model, **arguments)
    backend = _recorder_of(model, recorded, point, skipped)
    run, traces = original(backend=backend, model=model, **arguments)
    arrays = [v.name for v in recorded if v.ndim and is_internal(model.values_to_rvs[v])]
    if not is_tuning_read and 0 < len(arrays) < len(recorded):
        traces[0].joined_draws = JoinedDraws(traces, arrays, tune)
    return run, traces


def _sample_in_turn(original: Original, step: AnyStep, **arguments: Any) -> Any:
    """End the plan of the run even after an error, or the step would ignore points given by hand.

    Chains in worker processes need none of this, as they move copies of the step.
    """
    try:
        return original(step=step, **arguments)
    finally:
        end_run(step)


def _joined_draws_in(arguments: dict[str, Any]) -> JoinedDraws | None:
    """Return the run's joined draws, if it has ended in a way that lets them go in as they are."""
    if not arguments["return_inferencedata"] or arguments["idata_kwargs"]:
        return None
    traces = arguments["traces"]
    joined = getattr(traces[0], "joined_draws", None) if isinstance(traces, list) else None
    return joined if joined is not None and joined.is_complete else None


def _trace_from(original: Original, model: pm.Model, arguments: dict[str, Any]) -> Any:
    """Return what `pm.sample` would, with no copy of any joined draws."""
    joined = _joined_draws_in(arguments)
    if joined is None:
        return original(model=model, **arguments)
    joined.hide()
    trace = original(model=model, **arguments)
    posterior = _compat.get_group(trace, "posterior")
    if posterior is not None:  # a run of no draws has none
        _compat.set_group(trace, "posterior", joined.added_to(posterior, model))
    return trace


def _find_constants(original: Original, model: pm.Model) -> Values:
    """Return a trace's constant data, with the mixtures' records and their observed `pm.Data`.

    A mixture's sizes and defaults depend on those data. PyMC takes data that a trace lacks to have
    changed, and would warn of it.
    """
    used = set(ancestors([rv for rv in model.free_RVs if is_internal(rv)]))
    found = original(model) | {v.name: evaluate(v) for v in model.data_vars if v in used}
    # Forward sampling may write these over the trace's own, which describe the posterior.
    earlier = locals_of(forward.sample_posterior_predictive).get(_compat.TRACE_CONSTANTS)
    for mixture in declarations_in(model):
        if earlier is not None:
            found |= _records_among(earlier, mixture)
        elif (site := _site_if_whole(mixture, model)) is not None:
            found |= records_of(site)
    return found


def _records_among(constants: Values, mixture: Declaration) -> Values:
    """Return those of a trace's constant data that are this mixture's records."""
    inputs = [f"input_{key}" for key in mixture.kernel.likelihood_keys]
    names = [mixture[role] for role in (*ROLES, *inputs)]
    return {name: constants[name] for name in names if name in constants}


def _site_if_whole(mixture: Declaration, model: pm.Model) -> Site | None:
    """Return the mixture in this model, or None if a part has been fixed, as for prior draws."""
    try:
        return Site(mixture, model)
    except ValueError:
        return None


def _with_units(posterior: xr.Dataset, mixture: Declaration) -> xr.Dataset:
    """Return the posterior with each row's unit as a coordinate of the mixture's allocation."""
    if mixture.units is None or mixture["allocation"] not in posterior:
        return posterior
    is_taken = UNIT in posterior.variables or UNIT in posterior.dims
    name = mixture[UNIT] if is_taken else UNIT
    row_dim = posterior[mixture["allocation"]].dims[-1]
    labels = storable(mixture.units.labels)[mixture.units.codes]
    return posterior.assign_coords({name: (row_dim, labels)})


def _finish(original: Original, model: pm.Model, **arguments: Any) -> Any:
    """Return the trace with each row's unit, and end the steps' plan of the run.

    PyMC itself gives a dim only one coordinate, so it leaves the units out.
    """
    if declarations_in(model):
        step = locals_of(mcmc.sample).get("step")
        if step is not None:
            end_run(step)
    trace = _trace_from(original, model, arguments)
    mixtures = [mixture for mixture in declarations_in(model) if mixture.units is not None]
    posterior = _compat.get_group(trace, "posterior") if _compat.is_trace(trace) else None
    if mixtures and posterior is not None:
        for mixture in mixtures:
            posterior = _with_units(posterior, mixture)
        _compat.set_group(trace, "posterior", posterior)
    return trace


HOOKS = [
    Hook(
        mcmc, "_sample_return", _finish, ("model", "traces", "return_inferencedata", "idata_kwargs")
    ),
    Hook(
        mcmc,
        "init_traces",
        _init_traces,
        (
            "backend",
            "model",
            "step",
            "trace_vars",
            "initial_point",
            "tune",
            "chains",
            "expected_length",
        ),
    ),
    Hook(mcmc, "_sample_many", _sample_in_turn, ("step",)),
    Hook(conversion, "find_constants", _find_constants, ("model",)),
    Hook(zarr, "find_constants", _find_constants, ("model",)),
]
