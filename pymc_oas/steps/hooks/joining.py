"""Recording a mixture's arrays where the trace will hold them, so that they are never copied.

PyMC records each chain by itself, and then copies them all into one array. For a mixture that
doubles the peak memory, and can take a fifth of the time.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends import arviz as conversion
from pymc.backends.ndarray import NDArray

from pymc_oas._types import Array


class JoinedDraws:
    """The draws of some variables over all chains, of which each chain's backend has a view.

    The backends must not yet have recorded anything, and must never write their tuning draws.
    """

    def __init__(self, traces: Sequence[NDArray], names: Sequence[str], tune: int) -> None:
        self._traces = traces
        self._all_names = list(traces[0].varnames)
        self._length = traces[0].draws
        self._arrays: dict[str, Array] = {}
        draws = self._length - tune
        for name in names:
            own = traces[0].samples[name]
            rows = np.empty((tune + len(traces) * draws, *own.shape[1:]), own.dtype)
            # A chain's unwritten tuning rows lie over the draws of the chains before it.
            for chain, trace in enumerate(traces):
                trace.samples[name] = rows[chain * draws :][: self._length]
            self._arrays[name] = rows[tune:].reshape(len(traces), draws, *own.shape[1:])

    @property
    def is_complete(self) -> bool:
        """Whether every chain has all its draws. After an interrupt, PyMC must pick among them."""
        return all(len(trace) == self._length for trace in self._traces)

    def hide(self) -> None:
        """Take the variables out of the backends, so that PyMC makes its trace without them."""
        for trace in self._traces:
            trace.vars = [v for v in trace.vars if v.name not in self._arrays]
            trace.varnames = [v.name for v in trace.vars]
            trace.samples = {name: trace.samples[name] for name in trace.varnames}

    def added_to(self, posterior: xr.Dataset, model: pm.Model) -> xr.Dataset:
        """Return the posterior that PyMC made, with the hidden variables in their places."""
        coords, dims = conversion.coords_and_dims_for_inferencedata(model)
        hidden = conversion.dict_to_dataset(self._arrays, coords=coords, dims=dims)
        whole = posterior.assign(hidden.data_vars)
        return whole[[name for name in self._all_names if name in whole]]
