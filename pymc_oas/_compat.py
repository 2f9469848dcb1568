"""Every difference between PyMC 5 (PyTensor 2, ArviZ 0) and PyMC 6 (PyTensor 3, ArviZ 1)."""

import functools
import importlib
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike

from pymc_oas._types import Seed, Tensor, Trace

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6

linalg: Any = pt.linalg

# The base of `pm.Model` and, under PyMC 6, of a frozen model.
ANY_MODEL: Any = getattr(pm.model.core, "BaseModel", pm.Model)

# Names inside `pymc.sampling.forward`.
# The function that is given a trace's coords:
COMPARES_COORDS = "_build_constant_data" if PYMC_6 else "get_constant_coords"
# The argument by which users ask for a variable to be drawn again:
REDRAW_ARGUMENT = "sample_vars" if PYMC_6 else "var_names"
# The arguments that carry such requests to the compiler:
FORWARD_OPTIONS = ("volatile_vars", "freeze_vars") if PYMC_6 else ()
# The local variable of `sample_posterior_predictive` that holds the trace's constant data:
TRACE_CONSTANTS = "trace_constant_data" if PYMC_6 else "constant_data"


def asked_to_redraw(arguments: Mapping[str, Any]) -> set[Tensor]:
    """Return the variables that the user wants drawn, given the forward compiler's arguments."""
    if PYMC_6:
        return set(arguments.get("volatile_vars") or ())
    return set(arguments["outputs"])


def held_by_pymc(arguments: Mapping[str, Any]) -> set[Tensor]:
    """Return the variables that the forward compiler takes from the trace whatever has changed.

    PyMC 5 has none.
    """
    return set(arguments.get("freeze_vars") or ())


class ChainSetup:
    """Gives a step one method, `_start_chain`, that PyMC calls before each chain."""

    def _start_chain(self, rng: np.random.Generator) -> None:
        raise NotImplementedError

    def set_rng(self, rng: Seed) -> None:
        """Prepare for a chain, under PyMC 5."""
        self._start_chain(np.random.default_rng(rng))

    def setup_chain(self, rng: Seed, tune: int, draws: int) -> None:
        """Prepare for a chain, under PyMC 6."""
        self._start_chain(np.random.default_rng(rng))


def random_integer(high: int) -> Tensor:
    """Return a random scalar tensor below `high`, with a stream of its own."""
    if PYMC_6:
        rng = pt.random.shared_rng(seed=None)
        return pt.random.integers(0, high, rng=rng, return_next_rng=True)[1]
    return pt.random.integers(0, high, rng=pytensor.shared(np.random.default_rng()))


@functools.cache
def run_in_python_under_numba(op_type: type) -> None:
    """Spare users the warning that this op runs in Python, which is by design.

    Only PyMC 6 compiles with Numba by default.
    """
    if PYMC_6:
        from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify

        @numba_funcify.register(op_type)
        def quietly(op: Any, node: Any, **kwargs: Any) -> Any:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return generate_fallback_impl(op, node, **kwargs)


def is_trace(data: object) -> bool:
    """Return whether this is a `DataTree` or an `InferenceData`, which ArviZ 1 no longer has."""
    return isinstance(data, xr.DataTree) or type(data).__name__ == "InferenceData"


def get_group(idata: Trace, name: str) -> xr.Dataset | None:
    """Return one group of an `InferenceData` or a `DataTree`, if it is there."""
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else None
    if not hasattr(idata, "groups"):
        raise TypeError(
            f"`idata` must be what pm.sample() returns by default, not {type(idata).__name__}. "
            "Pass the whole trace, and choose the mixture with `var_name`."
        )
    return idata[name] if name in idata.groups() else None


def set_group(idata: Trace, name: str, dataset: xr.Dataset) -> None:
    """Add or replace a group."""
    if isinstance(idata, xr.DataTree) or name in idata.groups():
        idata[name] = dataset
    else:
        idata.add_groups({name: dataset})


def summary_table(dataset: xr.Dataset, **options: Any) -> pd.DataFrame:
    """Return ArviZ's summary, as numbers. ArviZ 1 would format them as text."""
    import arviz as az

    options.setdefault("round_to", 3)
    return az.summary(dataset, **options)


@functools.cache
def let_arviz_summarise_labels() -> None:
    """Make `az.summary` take a Dataset that has a dim "label", as the groups' posterior does.

    ArviZ 1 stacks its results along a new dim of that name, and so raises an error. Only such
    calls are changed.
    """
    try:
        module: Any = importlib.import_module("arviz_stats.summary")
        to_table = module.dataset_to_dataframe
    except (ImportError, AttributeError):  # ArviZ 0, or a release that works in another way
        return

    @functools.wraps(to_table)
    def with_a_free_dim(dataset: xr.Dataset, *args: Any, **kwargs: Any) -> Any:
        if "label" in dataset.dims:
            kwargs.setdefault("new_dim", "parameter")
        return to_table(dataset, *args, **kwargs)

    module.dataset_to_dataframe = with_a_free_dim


def mean_ess(draws: ArrayLike) -> float:
    """Return ArviZ's effective sample size for the mean of a chain by draw array."""
    import arviz as az

    dataset = xr.Dataset({"x": (("chain", "draw"), np.asarray(draws, dtype=float))})
    return float(az.ess(dataset, method="mean")["x"])
