"""Comparing samplers by their autocorrelation times, as in Section 4 of the paper."""

import threading
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm

from pymc_oas import _compat
from pymc_oas.autocorrelation import estimate
from pymc_oas.engine.runner import Schedule, monitor, sweep
from pymc_oas.graph.values import is_random
from pymc_oas.inputs.parameters import whole_number
from pymc_oas.kernels.base import Kernel
from pymc_oas.kernels.normal.declared import NormalKernel
from pymc_oas.model.mixture import Mixture
from pymc_oas.priors.base import Prior
from pymc_oas.progress import progress
from pymc_oas.steps.sampler import OrderedAllocationSampler, can_serve, read_options

_ROWS_PER_CALL = 2_000_000  # between which the bar moves and Ctrl-C is heard
_SETTING_UP = threading.Lock()  # PyTensor is not safe in threads. The sweeps are


@dataclass(frozen=True)
class _Cell:
    """One prior under one method."""

    data: Any
    prior: Prior
    kernel: Kernel
    options: Mapping[str, Any]
    sweeps: int
    burn: int
    seed: np.random.SeedSequence

    def _start(self) -> Schedule:
        rng = np.random.default_rng(self.seed)
        with _SETTING_UP, pm.Model(model=None) as model:
            Mixture("y", self.prior, self.kernel, observed=self.data)
            step = OrderedAllocationSampler(rng=rng, **self.options)
            step.stop_tuning()  # for the moves that draws are made with
            schedule = step._prepare(model.initial_point(int(rng.integers(2**31))))
        schedule.chain.tuner.tuning = True
        return schedule

    def run(self, advance: Callable[[float], None]) -> dict[str, Any]:
        """A row of the table."""
        schedule = self._start()
        stride = max(1, _ROWS_PER_CALL // schedule.chain.n)
        for start in range(0, self.burn, stride):
            sweep(schedule, count := min(stride, self.burn - start))
            advance(count)
        schedule.chain.tuner.tuning = False
        series = {"k": np.empty(self.sweeps), "deviance": np.empty(self.sweeps)}
        seconds = 0.0
        monitor(schedule, np.empty(0), np.empty(0))  # so that loading it is not timed
        for start in range(0, self.sweeps, stride):
            k, deviance = (values[start : start + stride] for values in series.values())
            began = time.perf_counter()
            monitor(schedule, k, deviance)
            seconds += time.perf_counter() - began
            advance(len(k))
        row: dict[str, Any] = {}
        problems = []
        for name, values in series.items():
            result, problem = estimate(values[None])
            ess = _compat.mean_ess(values[None]) if np.ptp(values) > 0 else np.nan
            row |= {f"mean_{name}": values.mean(), f"iat_{name}": result.tau}
            row |= {f"iat_{name}_se": result.standard_error, f"ess_{name}": ess}
            row[f"ess_{name}_per_second"] = ess / seconds
            problems += [f"{name}: {problem}"] if problem else []
        if schedule.chain.refused:
            problems.append(f"Births past {schedule.chain.max_clusters} clusters were refused.")
        return row | {"seconds": seconds, "warning": " ".join(problems)}


def _run_pickled(cell: bytes) -> dict[str, Any]:
    """Sent as bytes, since a prior may hold a lambda and a thread needs its own copy."""
    return cloudpickle.loads(cell).run(lambda amount: None)


def _named_priors(priors: Any) -> dict[Any, Prior]:
    if not isinstance(priors, Mapping):
        priors = {repr(p): p for p in (priors if isinstance(priors, Iterable) else [priors])}
    if not priors or not all(isinstance(prior, Prior) for prior in priors.values()):
        raise TypeError("`priors` must be a list or dict of priors such as oas.DirichletProcess().")
    return dict(priors)


def _named_methods(methods: Any) -> dict[Any, dict[str, Any]]:
    if not isinstance(methods, Mapping):
        is_list = isinstance(methods, Iterable) and not isinstance(methods, str)
        methods = {str(method): method for method in (methods if is_list else [methods])}
    named = {k: dict(v) if isinstance(v, Mapping) else {"method": v} for k, v in methods.items()}
    for options in named.values():
        if unknown := options.keys() - {"method", "shuffle", "size_biased"}:
            raise ValueError(
                f"`methods` has the option {unknown.pop()!r}. Use method, shuffle or size_biased."
            )
        read_options(**options)
    return named


def compare_samplers(
    data: Any,
    priors: Any,
    methods: Any = ("auto", "ordered", "marginal", "slice"),
    *,
    kernel: Kernel | None = None,
    sweeps: int = 100_000,
    burn: int = 10_000,
    random_seed: int | None = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Measure how well each method mixes under each prior.

    Each pair runs one chain, and records only k and the deviance, after every sweep.

    Parameters
    ----------
    data : array-like
    priors : prior, list of priors, or dict of them by name
        With fixed hyperparameters.
    methods : list or dict, default all four
        Names of methods. Or, by a name of your choice, options of `OrderedAllocationSampler`:
        ``{"OAS2": {"method": "ordered", "size_biased": False}}``.
    kernel : kernel, optional
        By default ``NormalKernel()``.
    sweeps, burn : int
        How many sweeps to record, and how many to discard first.
    random_seed : int, optional
        Fixes every column but the timings, whatever the executor.
    executor : concurrent.futures.Executor, optional
        Runs the pairs. For Dask, pass ``client.get_executor()``.
    progressbar : bool, default True

    Returns
    -------
    DataFrame
        A row for each prior and method that can serve it. For ``k`` and ``deviance`` it has the
        mean, the IAT in sweeps with its standard error, ArviZ's ESS of the mean, and that per
        second. ``warning`` says if a chain was constant or too short.
    """
    kernel = NormalKernel() if kernel is None else kernel
    methods = _named_methods(methods)
    priors = _named_priors(priors)
    sweeps = whole_number("sweeps", sweeps, 10)
    burn = whole_number("burn", burn, 0)
    if not (executor is None or isinstance(executor, Executor)):
        raise TypeError(
            "`executor` must be a concurrent.futures.Executor. For Dask, use client.get_executor()."
        )
    for prior in priors.values():
        inputs = [*prior.inputs().values(), *getattr(kernel, "parameters", {}).values()]
        if any(hasattr(value, "owner") and is_random(value) for value in inputs):
            raise ValueError(
                "compare_samplers needs fixed hyperparameters in `priors` and `kernel`. With "
                "hyperpriors, run pm.sample(oas={...}) for each method and use oas.summary."
            )
        with pm.Model(model=None):  # bad input must fail here, not in a worker
            Mixture("y", prior, kernel, observed=data)
    pairs = [(p, m) for p in priors for m in methods if can_serve(priors[p], **methods[m])]
    if not pairs:
        raise ValueError('No entry of `methods` can serve any of `priors`. "auto" serves all.')
    seeds = np.random.SeedSequence(random_seed).spawn(len(pairs))
    cells = [
        _Cell(data, priors[p], kernel, methods[m], sweeps, burn, seed)
        for (p, m), seed in zip(pairs, seeds, strict=True)
    ]
    with progress("Sampling", len(cells) * (burn + sweeps), progressbar, at_once=True) as advance:
        if executor is None:
            rows = [cell.run(advance) for cell in cells]
        else:
            jobs = [executor.submit(_run_pickled, cloudpickle.dumps(cell)) for cell in cells]
            try:
                for job in as_completed(jobs):
                    job.result()
                    advance(burn + sweeps)
            finally:
                for job in jobs:
                    job.cancel()
            rows = [job.result() for job in jobs]
    return pd.DataFrame(rows, pd.MultiIndex.from_tuples(pairs, names=["prior", "method"]))
