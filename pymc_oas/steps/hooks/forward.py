"""Forward sampling: a mixture's parts all come from the trace, or are all drawn on request."""

import warnings
from collections.abc import Collection, Mapping
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc import model_graph
from pymc.sampling import forward
from pymc.stats import log_density
from pytensor.graph.basic import clone_get_equiv
from pytensor.graph.traversal import ancestors

from pymc_oas import _compat
from pymc_oas._types import Values
from pymc_oas.graph.values import evaluate, with_shapes_inferred
from pymc_oas.model.declaration import Declaration, declaration_of, declarations_in, is_internal
from pymc_oas.model.given import Given
from pymc_oas.model.records import Records
from pymc_oas.steps.hooks.wrapping import Hook, locals_of
from pymc_oas.tables.columns import differences
from pymc_oas.tables.plain import from_json

_NEW_ROWS = (
    "An allocation of the fitted rows says nothing of other rows. For those, leave the model's "
    "data as they were, and call oas.predict, with `covariates` if there are any."
)

# PyMC compares the trace's coords with the model's, and does not pass either on.
_COORDS: ContextVar[Any] = ContextVar("coords", default=None)


def _note_coords(original: Any, **arguments: Any) -> Any:
    """Keep the trace's coords for `_compile`, which PyMC does not show them to."""
    model = arguments["model"]
    _COORDS.set((arguments["trace_coords"], model) if declarations_in(model) else None)
    return original(**arguments)


def _given(part: Any) -> Given:
    return part.owner.op.named(part.owner.inputs)


def _is_drawn(part: Any) -> bool:
    """False for k and the deviance, which are functions of the other parts."""
    return _given(part).drawn is not None or _given(part).seed is not None


def _check_partition_is_whole(mixture: Declaration, drawn: list[Any], random: Any) -> None:
    """The allocation, m and the weights are one draw, which would not heed a `pm.do` on one."""
    joint = [mixture[role] for role in ("allocation", "n_components", "weights")]
    declared = {mixture[role] for role in mixture.roles}
    fixed = declared.intersection(joint) - {rv.name for rv in random}
    if fixed and (rest := [part.name for part in drawn if part.name in joint]):
        raise ValueError(
            f"{min(fixed)!r} has been fixed, and a draw of {rest[0]!r} would not suit it. Apply "
            f"pm.do to the hyperparameters instead, or fix {rest[0]!r} too."
        )


def _check_nothing_is_redrawn(
    mixture: Declaration, drawn: list[Any], held: list[Any], asked: Collection[Any]
) -> None:
    """`drawn` and `held` are the parts that the outputs need."""
    if lacking := sorted(part.name for part in drawn if part not in asked):
        raise ValueError(
            f"The trace lacks {lacking}, which would be drawn from the prior. Sample again with "
            "them among `var_names`, or call oas.predict, which needs no allocation. To draw a new "
            f"mixture from the prior on purpose, list its parts in `{_compat.REDRAW_ARGUMENT}`."
        )
    redrawn = [part for part in drawn if is_internal(part)]
    kept = [p for p in held if p.name == mixture["allocation"] or _given(p).allocation is not None]
    if redrawn and kept:
        raise ValueError(
            f"{redrawn[0].name!r} would be drawn from the prior, and so would not suit the trace's "
            f"{kept[0].name!r}. Leave it out of `{_compat.REDRAW_ARGUMENT}` and read it from the "
            "posterior. For new rows, which may open new clusters, call oas.predict."
        )


def _differ(first: pd.Index, second: pd.Index) -> bool:
    """Labels of two kinds may be the same ones, renamed or converted for storage."""
    return first.dtype == second.dtype and not first.equals(second)


def _check_rows_are_the_same(
    mixture: Declaration, held: list[Any], coords: Mapping[str, Any], model: pm.Model
) -> None:
    dims = [
        model.named_vars_to_dims.get(name, ()) for name in (mixture.name, *(p.name for p in held))
    ]
    for dim in dict.fromkeys(dim for each in dims for dim in each if dim in coords):
        length = int(evaluate(model.dim_lengths[dim]))
        labels = model.coords[dim]
        if len(coords[dim]) != length:
            cause = f"{len(coords[dim])} entries in the trace and {length} in the model"
        elif labels is not None and _differ(pd.Index(list(labels)), pd.Index(list(coords[dim]))):
            cause = "other labels in the trace than in the model"
        else:
            continue
        raise ValueError(
            f"The dim {dim!r} of the mixture {mixture.name!r} has {cause}. Select from a trace "
            f"only by chain and draw. {_NEW_ROWS}"
        )


def _check_reading(mixture: Declaration, recorded: Values) -> None:
    """Atoms mean nothing under another reading of the columns than that of their trace."""
    then = Records(mixture.name, recorded)["reading"]
    now = mixture.texts.get("reading")
    if then and now and (changed := differences(then, from_json(now))):
        raise ValueError(
            f"The model reads {changed} of {mixture.name!r} otherwise than the trace did, so its "
            "results would be wrong. Call oas.predict or oas.compute_log_likelihood, which follow "
            "the trace, or declare the mixture with the data, `kinds` and `resolution` that were "
            "sampled."
        )


def _warn_of_new_data(mixture: Declaration, held: list[Any], recorded: Mapping[Any, Any]) -> None:
    by_name = {getattr(key, "name", key): value for key, value in recorded.items()}
    for data in ancestors(held):
        if data.owner is None and data.name and data.name in by_name and data.type.ndim:
            then = by_name[data.name]
            now = evaluate(data)
            if not np.array_equal(then, now, equal_nan=now.dtype.kind == "f"):
                warnings.warn(
                    f"{data.name!r} has changed since sampling, and row i of {mixture.name!r} is "
                    f"still drawn from the cluster of the fitted row i. {_NEW_ROWS}",
                    stacklevel=5,
                )
                return


def _cut(arguments: dict[str, Any], held: list[Any]) -> dict[str, Any]:
    """Make these inputs. PyMC 5 would redraw them if it were unsure of anything upstream."""
    roots = {part: part.type(name=part.name) for part in held}
    lists = {key: arguments[key] for key in ("outputs", "vars_in_trace", "basic_rvs")}
    old = list(dict.fromkeys(v for each in lists.values() for v in each if v not in roots))
    new = clone_get_equiv(held, old, copy_inputs=False, copy_orphans=False, memo=dict(roots))
    return arguments | {
        key: [new[v] for v in each if v not in roots] for key, each in lists.items()
    }


def _compile(original: Any, **arguments: Any) -> Any:
    """Take every part of a mixture from the trace, or refuse."""
    outputs = arguments["outputs"]
    random = arguments.get("basic_rvs") or []
    parts = [rv for rv in random if declaration_of(rv)]
    if not parts:
        return original(**arguments)
    noted = _COORDS.get()
    recorded = set(arguments["vars_in_trace"])
    _COORDS.set(None)
    asked = _compat.asked_to_redraw(arguments)
    holds = recorded.intersection(parts) - asked
    needed = set(ancestors(outputs, blockers=_compat.held_by_pymc(arguments) | holds))
    for mixture in dict.fromkeys(filter(None, map(declaration_of, parts))):
        own = [part for part in parts if declaration_of(part) is mixture and part in needed]
        held = [part for part in own if part in holds]
        drawn = [part for part in own if part not in holds and _is_drawn(part)]
        _check_partition_is_whole(mixture, drawn, random)
        if noted is None or arguments.get("constant_data") is None:  # these are prior draws
            continue
        coords, model = noted
        rows = {p for p in own if not is_internal(p) and (p in outputs or p in model.observed_RVs)}
        _check_nothing_is_redrawn(mixture, drawn, held, asked | rows)
        if held:
            caller = locals_of(forward.sample_posterior_predictive)
            _check_reading(mixture, caller.get(_compat.TRACE_CONSTANTS, {}))
            _check_rows_are_the_same(mixture, held, coords, model)
            _warn_of_new_data(mixture, [*held, *drawn], arguments["constant_data"])
    if cut := [part for part in holds - _compat.held_by_pymc(arguments) if part in needed]:
        arguments = _cut(arguments, cut)
    return original(**arguments)


def _find_model(original: Any, model: Any) -> Any:
    """For `pm.compute_log_likelihood` and `compute_log_prior`: refuse another reading."""
    model = original(model)
    idata = locals_of(log_density.compute_log_density).get("idata")
    if idata is not None and declarations_in(model):
        recorded = _compat.get_group(idata, "constant_data") or xr.Dataset()
        for mixture in declarations_in(model):
            _check_reading(mixture, {str(name): x.values for name, x in recorded.items()})
    return model


def _evaluate_shape(original: Any, var: Any) -> Any:
    """PyMC would find a shape from a prior draw, which may have more clusters than slots."""
    if any(map(declaration_of, ancestors([var]))):
        var = with_shapes_inferred(var)
    return original(var)


HOOKS = [
    Hook(forward, _compat.COMPARES_COORDS, _note_coords, ("trace_coords", "model")),
    Hook(
        forward,
        "compile_forward_sampling_function",
        _compile,
        ("outputs", "vars_in_trace", "basic_rvs", "constant_data", *_compat.FORWARD_OPTIONS),
    ),
    Hook(log_density, "modelcontext", _find_model, ("model",)),
    Hook(model_graph, "fast_eval", _evaluate_shape, ("var",)),
]
