"""Initial points: any labels will do for the allocation, and no part may be jittered."""

from typing import Any

import numpy as np
from pymc import initial_point
from pytensor.graph.basic import Variable

from pymc_oas._types import Array, LabelsLike, Tensor
from pymc_oas.graph.values import evaluate
from pymc_oas.model import starts
from pymc_oas.model.declaration import Declaration, declaration_of, is_internal
from pymc_oas.steps.hooks.wrapping import Hook, Original


def _read_allocation(
    mixture: Declaration, allocation: Tensor, labels: LabelsLike | Tensor
) -> Array:
    """Return the user's initial labels as a value of the mixture's allocation variable."""
    given = allocation.owner.op.named(allocation.owner.inputs)
    if isinstance(labels, Variable):
        labels = evaluate(labels)
    n = int(evaluate(given.n))
    slots = int(evaluate(given.slots))
    return starts.read_labels(mixture, labels, n, slots).astype(allocation.dtype)


def _start(original: Original, **arguments: Any) -> list[Tensor]:
    """Return PyMC's initial values, with any allocation from `initvals` read and marked as chosen.

    A sampler that would jitter a part of a mixture is refused.
    """
    parts = {rv.name: rv for rv in arguments["free_rvs"] if is_internal(rv)}
    if not parts:
        return original(**arguments)
    if any(map(is_internal, arguments.get("jitter_rvs") or ())):
        raise ValueError(
            "This sampler moves every variable by its gradient, as nutpie and the JAX samplers do, "
            "so it cannot handle oas.Mixture, whose dimension changes. Use pm.sample(), with no "
            "`nuts_sampler`."
        )
    chosen = dict(arguments["initval_strategies"])
    for name, rv in parts.items():
        mixture = declaration_of(rv)
        labels = chosen.get(rv)
        if mixture is None or name != mixture["allocation"] or labels is None:
            continue
        if not isinstance(labels, str):  # which would name one of PyMC's strategies
            chosen[rv] = _read_allocation(mixture, rv, labels)
        if mixture["deviance"] in parts:
            chosen[parts[mixture["deviance"]]] = np.array(starts.CHOSEN_START)
    arguments["initval_strategies"] = chosen
    return original(**arguments)


HOOKS = [
    Hook(
        initial_point,
        "make_initial_point_expression",
        _start,
        ("free_rvs", "initval_strategies", "jitter_rvs"),
    )
]
