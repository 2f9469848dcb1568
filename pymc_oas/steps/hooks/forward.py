"""Forward sampling: a mixture's parts all come from the trace, or are all drawn on request."""

import itertools
import warnings
from collections.abc import Collection, Mapping, Sequence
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
from pymc_oas._types import Array, Tensor, Values
from pymc_oas.graph.values import evaluate, with_shapes_inferred
from pymc_oas.model.declaration import Declaration, declaration_of, declarations_in, is_internal
from pymc_oas.model.given import Given
from pymc_oas.model.records import Records
from pymc_oas.steps.hooks.wrapping import Hook, Original, locals_of
from pymc_oas.tables.columns import differences
from pymc_oas.tables.plain import from_json

_NEW_ROWS = (
    "An allocation of the fitted rows says nothing of other rows. For those, leave the model's "
    "data as they were, and call oas.predict, with `covariates` if there are any."
)

# From `_warn_of_new_data`, past `_compile`, its hook and PyMC's function, to the user's line.
_USERS_LEVEL = 5

# The trace's coords and the model. PyMC compares the two, and does not pass either on.
_COORDS: ContextVar[tuple[Mapping[str, Array], pm.Model] | None] = ContextVar(
    "coords", default=None
)


def _note_coords(original: Original, **arguments: Any) -> Any:
    """Keep the trace's coords for `_compile`, which PyMC does not show them to."""
    model = arguments["model"]
    _COORDS.set((arguments["trace_coords"], model) if declarations_in(model) else None)
    return original(**arguments)


def _given(part: Tensor) -> Given:
    """Return the inputs of one of a mixture's variables, by name."""
    return part.owner.op.named(part.owner.inputs)


def _is_drawn(part: Tensor) -> bool:
    """Return whether a part is random. k and the deviance are only functions of the others."""
    given = _given(part)
    return given.drawn is not None or given.seed is not None


def _check_partition_is_whole(
    mixture: Declaration, drawn: list[Tensor], random: Sequence[Tensor]
) -> None:
    """Refuse to draw some of the allocation, m and the weights when another has been fixed.

    They are one draw, which would not heed a `pm.do` on one. `random` are all the variables that
    the model still draws.
    """
    joint = [mixture[role] for role in ("allocation", "n_components", "weights")]
    declared = {mixture[role] for role in mixture.roles}
    fixed = declared.intersection(joint) - {rv.name for rv in random}
    rest = [part.name for part in drawn if part.name in joint]
    if fixed and rest:
        raise ValueError(
            f"{min(fixed)!r} has been fixed, and a draw of {rest[0]!r} would not suit it. Apply "
            f"pm.do to the hyperparameters instead, or fix {rest[0]!r} too."
        )


def _check_nothing_is_redrawn(
    mixture: Declaration, drawn: list[Tensor], held: list[Tensor], asked: Collection[Tensor]
) -> None:
    """Refuse to draw a part from the prior unasked, or beside parts that it would not suit.

    Of the parts that the outputs need, `drawn` would be drawn and `held` taken from the trace.
    """
    if lacking := sorted(part.name for part in drawn if part not in asked):
        raise ValueError(
            f"The trace lacks {lacking}, which would be drawn from the prior. Sample again with "
            "them among `var_names`, or call oas.predict, which needs no allocation. To draw a new "
            f"mixture from the prior on purpose, list its parts in `{_compat.REDRAW_ARGUMENT}`."
        )
    redrawn = [part for part in drawn if is_internal(part)]
    allocation = mixture["allocation"]
    # The allocation, and the parts that were drawn given it.
    kept = [part for part in held if part.name == allocation or _given(part).allocation is not None]
    if redrawn and kept:
        raise ValueError(
            f"{redrawn[0].name!r} would be drawn from the prior, and so would not suit the trace's "
            f"{kept[0].name!r}. Leave it out of `{_compat.REDRAW_ARGUMENT}` and read it from the "
            "posterior. For new rows, which may open new clusters, call oas.predict."
        )


def _differ(first: pd.Index, second: pd.Index) -> bool:
    """Return whether two sets of labels surely differ.

    Labels of two kinds may be the same ones, renamed or converted for storage.
    """
    return first.dtype == second.dtype and not first.equals(second)


def _check_rows_are_the_same(
    mixture: Declaration, held: list[Tensor], coords: Mapping[str, Array], model: pm.Model
) -> None:
    """Refuse a trace whose `coords` are not the model's, along any dim of the held parts."""
    names = [mixture.name, *(part.name for part in held)]
    dims = [dim for name in names for dim in model.named_vars_to_dims.get(name, ())]
    for dim in dict.fromkeys(dims):
        if dim not in coords:
            continue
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
    """Refuse a model that reads the columns otherwise than the trace, whose atoms it misreads."""
    then = Records(mixture.name, recorded)["reading"]
    now = mixture.texts.get("reading")
    if then and now and (changed := differences(then, from_json(now))):
        raise ValueError(
            f"The model reads {changed} of {mixture.name!r} otherwise than the trace did, so its "
            "results would be wrong. Call oas.predict or oas.compute_log_likelihood, which follow "
            "the trace, or declare the mixture with the data, `kinds` and `resolution` that were "
            "sampled."
        )


def _warn_of_new_data(
    mixture: Declaration, parts: list[Tensor], recorded: Mapping[Tensor | str, Array]
) -> None:
    """Warn once if these parts depend on an array of data that has changed since sampling."""
    by_name = {getattr(key, "name", key): value for key, value in recorded.items()}
    for data in ancestors(parts):
        is_recorded = data.owner is None and data.name and data.name in by_name
        if not (is_recorded and data.type.ndim):
            continue
        then = by_name[data.name]
        now = evaluate(data)
        if not np.array_equal(then, now, equal_nan=now.dtype.kind == "f"):
            warnings.warn(
                f"{data.name!r} has changed since sampling, and row i of {mixture.name!r} is "
                f"still drawn from the cluster of the fitted row i. {_NEW_ROWS}",
                stacklevel=_USERS_LEVEL,
            )
            return


def _with_parts_as_inputs(arguments: dict[str, Any], held: list[Tensor]) -> dict[str, Any]:
    """Return the compiler's arguments for a copy of the graph in which these parts are inputs.

    PyMC 5 would redraw them if it were unsure of anything upstream.
    """
    roots = {part: part.type(name=part.name) for part in held}
    others = {}
    for key in ("outputs", "vars_in_trace", "basic_rvs"):
        others[key] = [variable for variable in arguments[key] if variable not in roots]
    to_copy = list(dict.fromkeys(itertools.chain(*others.values())))
    copies = clone_get_equiv(held, to_copy, copy_inputs=False, copy_orphans=False, memo=dict(roots))
    changed = dict(arguments)
    for key, variables in others.items():
        changed[key] = [copies[variable] for variable in variables]
    return changed


def _rows_among(parts: list[Tensor], outputs: Sequence[Tensor], model: pm.Model) -> set[Tensor]:
    """Return the mixture's own rows, if they are an output or observed, and so are to be drawn."""
    rows = [part for part in parts if not is_internal(part)]
    return {part for part in rows if part in outputs or part in model.observed_RVs}


def _compile(original: Original, **arguments: Any) -> Any:
    """Return PyMC's forward function, with every part of a mixture from the trace, or refuse."""
    outputs = arguments["outputs"]
    random = arguments.get("basic_rvs") or []
    parts = [rv for rv in random if declaration_of(rv)]
    if not parts:
        return original(**arguments)
    noted = _COORDS.get()
    _COORDS.set(None)

    asked = _compat.asked_to_redraw(arguments)
    held_by_pymc = _compat.held_by_pymc(arguments)
    from_trace = set(arguments["vars_in_trace"]).intersection(parts) - asked
    needed = set(ancestors(outputs, blockers=held_by_pymc | from_trace))

    mixtures = dict.fromkeys(filter(None, map(declaration_of, parts)))
    for mixture in mixtures:
        own = [part for part in parts if declaration_of(part) is mixture and part in needed]
        held = [part for part in own if part in from_trace]
        drawn = [part for part in own if part not in from_trace and _is_drawn(part)]
        _check_partition_is_whole(mixture, drawn, random)
        if noted is None or arguments.get("constant_data") is None:  # these are prior draws
            continue
        coords, model = noted
        _check_nothing_is_redrawn(mixture, drawn, held, asked | _rows_among(own, outputs, model))
        if held:
            caller = locals_of(forward.sample_posterior_predictive)
            _check_reading(mixture, caller.get(_compat.TRACE_CONSTANTS, {}))
            _check_rows_are_the_same(mixture, held, coords, model)
            _warn_of_new_data(mixture, [*held, *drawn], arguments["constant_data"])

    held_by_us = [part for part in from_trace - held_by_pymc if part in needed]
    if held_by_us:
        arguments = _with_parts_as_inputs(arguments, held_by_us)
    return original(**arguments)


def _find_model(original: Original, model: pm.Model | None) -> pm.Model:
    """Return the model, unless it reads the columns otherwise than the trace.

    This is the first step of `pm.compute_log_likelihood` and `pm.stats.compute_log_prior`.
    """
    model = original(model)
    idata = locals_of(log_density.compute_log_density).get("idata")
    if idata is not None and declarations_in(model):
        recorded = _compat.get_group(idata, "constant_data") or xr.Dataset()
        for mixture in declarations_in(model):
            _check_reading(mixture, {str(name): x.values for name, x in recorded.items()})
    return model


def _evaluate_shape(original: Original, var: Tensor) -> Array:
    """Return the value of a shape, for a model's graph, without drawing from a mixture.

    PyMC would find it from a prior draw, which may have more clusters than slots.
    """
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
