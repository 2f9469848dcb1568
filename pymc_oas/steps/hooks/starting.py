"""Initial points: any labels will do for the allocation, and no part may be jittered."""

from typing import Any

import numpy as np
from pymc import initial_point
from pytensor.graph.basic import Variable

from pymc_oas.graph.values import evaluate
from pymc_oas.model import starts
from pymc_oas.model.declaration import declaration_of, is_internal
from pymc_oas.steps.hooks.wrapping import Hook


def _start(original: Any, **arguments: Any) -> Any:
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
            given = rv.owner.op.named(rv.owner.inputs)
            labels = evaluate(labels) if isinstance(labels, Variable) else labels
            n = int(evaluate(given.n))
            slots = int(evaluate(given.slots))
            chosen[rv] = starts.read_labels(mixture, labels, n, slots).astype(rv.dtype)
        if mixture["deviance"] in parts:
            chosen[parts[mixture["deviance"]]] = np.array(starts.CHOSEN_START)
    return original(**arguments | {"initval_strategies": chosen})


HOOKS = [
    Hook(
        initial_point,
        "make_initial_point_expression",
        _start,
        ("free_rvs", "initval_strategies", "jitter_rvs"),
    )
]
