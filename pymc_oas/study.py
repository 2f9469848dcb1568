"""Comparing samplers by their autocorrelation times, as in Section 4 of the paper."""

import threading
import time
from collections.abc import Callable, Hashable, Iterable, Mapping
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass
from typing import Any, TypeAlias

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm

from pymc_oas import _compat
from pymc_oas._types import Array, TableLike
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

# Keyword arguments of `OrderedAllocationSampler`.
_Options: TypeAlias = Mapping[str, Any]
# One row of the result, by column.
_Row: TypeAlias = dict[str, float | str]

_ROWS_PER_CALL = 2_000_000  # between calls to compiled code the bar moves and Ctrl-C is heard
_FEWEST_SWEEPS = 10  # from which to estimate anything
_SETTING_UP = threading.Lock()  # PyTensor is not safe in threads, though the sweeps are


@dataclass(frozen=True)
class _Cell:
    """The run of one prior under one method."""

    data: TableLike
    prior: Prior
    kernel: Kernel
    options: _Options
    sweeps: int
    burn: int
    seed: np.random.SeedSequence

    def run(self, advance: Callable[[float], None]) -> _Row:
        """Run the chain and return its row of the table. `advance` is told of the sweeps done."""
        schedule = self._start()
        stride = max(1, _ROWS_PER_CALL // schedule.chain.n)
        self._burn_in(schedule, stride, advance)
        series, seconds = self._record(schedule, stride, advance)

        row: _Row = {}
        problems = []
        for name, values in series.items():
            iat, problem = estimate(values[None])
            ess = _compat.mean_ess(values[None]) if np.ptp(values) > 0 else np.nan
            row[f"mean_{name}"] = values.mean()
            row[f"iat_{name}"] = iat.tau
            row[f"iat_{name}_se"] = iat.standard_error
            row[f"ess_{name}"] = ess
            row[f"ess_{name}_per_second"] = ess / seconds
            if problem:
                problems.append(f"{name}: {problem}")
        if schedule.chain.refused:
            problems.append(f"Births past {schedule.chain.max_clusters} clusters were refused.")
        row["seconds"] = seconds
        row["warning"] = " ".join(problems)
        return row

    def _start(self) -> Schedule:
        """Return the moves of one sweep, on a new chain at its start."""
        rng = np.random.default_rng(self.seed)
        with _SETTING_UP, pm.Model(model=None) as model:
            Mixture("y", self.prior, self.kernel, observed=self.data)
            step = OrderedAllocationSampler(rng=rng, **self.options)
            step.stop_tuning()  # to get the moves that draws are made with
            point = model.initial_point(int(rng.integers(2**31)))
            return step._prepare(point)

    def _burn_in(self, schedule: Schedule, stride: int, advance: Callable[[float], None]) -> None:
        """Make the sweeps that are discarded, `stride` at a time, while the moves are tuned."""
        schedule.chain.tuner.tuning = True
        for start in range(0, self.burn, stride):
            count = min(stride, self.burn - start)
            sweep(schedule, count)
            advance(count)
        schedule.chain.tuner.tuning = False

    def _record(
        self, schedule: Schedule, stride: int, advance: Callable[[float], None]
    ) -> tuple[dict[str, Array], float]:
        """Return k and the deviance after each sweep, by name, and the seconds that they took."""
        k = np.empty(self.sweeps)
        deviance = np.empty(self.sweeps)
        seconds = 0.0
        monitor(schedule, np.empty(0), np.empty(0))  # so that loading it is not timed
        for start in range(0, self.sweeps, stride):
            next_k = k[start : start + stride]
            next_deviance = deviance[start : start + stride]
            began = time.perf_counter()
            monitor(schedule, next_k, next_deviance)
            seconds += time.perf_counter() - began
            advance(len(next_k))
        return {"k": k, "deviance": deviance}, seconds


def _run_pickled(cell: bytes) -> _Row:
    """Run a cell that was sent as bytes: a prior may hold a lambda, and a thread needs a copy."""
    return cloudpickle.loads(cell).run(lambda amount: None)


def _run_on(executor: Executor, cells: list[_Cell], advance: Callable[[float], None]) -> list[_Row]:
    """Return the cells' rows, in their order. The first failure cancels those not yet begun."""
    jobs = {executor.submit(_run_pickled, cloudpickle.dumps(cell)): cell for cell in cells}
    try:
        for job in as_completed(jobs):
            job.result()  # to raise its error at once
            advance(jobs[job].burn + jobs[job].sweeps)
    finally:
        for job in jobs:
            job.cancel()
    return [job.result() for job in jobs]


def _named_priors(priors: object) -> dict[Hashable, Prior]:
    """Return the argument `priors`, checked and by name."""
    if isinstance(priors, Mapping):
        named = dict(priors)
    elif isinstance(priors, Iterable):
        named = {repr(prior): prior for prior in priors}
    else:
        named = {repr(priors): priors}
    if not named or not all(isinstance(prior, Prior) for prior in named.values()):
        raise TypeError("`priors` must be a list or dict of priors such as oas.DirichletProcess().")
    return named


def _named_methods(methods: object) -> dict[Hashable, _Options]:
    """Return the argument `methods` as the sampler's options, checked and by name."""
    if isinstance(methods, Mapping):
        given = dict(methods)
    elif isinstance(methods, Iterable) and not isinstance(methods, str):
        given = {str(method): method for method in methods}
    else:
        given = {str(methods): methods}

    named: dict[Hashable, _Options] = {}
    for name, method in given.items():
        options = dict(method) if isinstance(method, Mapping) else {"method": method}
        if unknown := options.keys() - {"method", "shuffle", "size_biased"}:
            raise ValueError(
                f"`methods` has the option {unknown.pop()!r}. Use method, shuffle or size_biased."
            )
        read_options(**options)
        named[name] = options
    return named


def _check_mixture(data: TableLike, prior: Prior, kernel: Kernel) -> None:
    """Refuse random hyperparameters, and whatever `Mixture` would refuse later in a worker."""
    inputs = [*prior.inputs().values(), *getattr(kernel, "parameters", {}).values()]
    if any(hasattr(value, "owner") and is_random(value) for value in inputs):
        raise ValueError(
            "compare_samplers needs fixed hyperparameters in `priors` and `kernel`. With "
            "hyperpriors, run pm.sample(oas={...}) for each method and use oas.summary."
        )
    with pm.Model(model=None):
        Mixture("y", prior, kernel, observed=data)


def compare_samplers(
    data: TableLike,
    priors: Prior | Iterable[Prior] | Mapping[str, Prior],
    methods: Iterable[str] | Mapping[str, str | _Options] = (
        "auto",
        "ordered",
        "marginal",
        "slice",
    ),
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
        The observations, one per row.
    priors : prior, list of priors, or dict of them by name
        The priors on the weights. No hyperparameter may be a random variable.
    methods : list or dict, default all four
        Names of methods, among "auto", "ordered", "marginal" and "slice". Or, by a name of your
        choice, the options `method`, `shuffle` and `size_biased` of `OrderedAllocationSampler`:
        `{"OAS2": {"method": "ordered", "size_biased": False}}`.
    kernel : kernel, optional
        The law of a row within its cluster. By default `NormalKernel()`.
    sweeps : int, default 100,000
        How many sweeps each chain records.
    burn : int, default 10,000
        How many sweeps each chain discards first.
    random_seed : int, optional
        Fixes every column but the timings, whatever the executor.
    executor : concurrent.futures.Executor, optional
        Runs the pairs. For Dask, pass `client.get_executor()`. By default they run in turn.
    progressbar : bool, default True
        Whether to show progress.

    Returns
    -------
    DataFrame
        A row for each prior and method that can serve it. For `k` and `deviance` it has the
        mean, the IAT in sweeps with its standard error, ArviZ's ESS of the mean, and that per
        second. `warning` says if a chain was constant or too short.

    Examples
    --------
    >>> table = oas.compare_samplers(
    ...     oas.datasets.galaxy(),
    ...     {"DP": oas.DirichletProcess(1.0)},
    ...     ["ordered", "marginal"],
    ...     sweeps=500,
    ...     burn=100,
    ...     random_seed=1,
    ...     progressbar=False,
    ... )
    >>> table.index.tolist()
    [('DP', 'ordered'), ('DP', 'marginal')]
    >>> table.columns[:3].tolist()
    ['mean_k', 'iat_k', 'iat_k_se']
    """
    kernel = NormalKernel() if kernel is None else kernel
    named_methods = _named_methods(methods)
    named_priors = _named_priors(priors)
    sweeps = whole_number("sweeps", sweeps, _FEWEST_SWEEPS)
    burn = whole_number("burn", burn, 0)
    if not (executor is None or isinstance(executor, Executor)):
        raise TypeError(
            "`executor` must be a concurrent.futures.Executor. For Dask, use client.get_executor()."
        )
    for prior in named_priors.values():
        _check_mixture(data, prior, kernel)

    pairs = []
    for prior_name, prior in named_priors.items():
        for method_name, options in named_methods.items():
            if can_serve(prior, **options):
                pairs.append((prior_name, method_name))
    if not pairs:
        raise ValueError('No entry of `methods` can serve any of `priors`. "auto" serves all.')

    seeds = np.random.SeedSequence(random_seed).spawn(len(pairs))
    cells = []
    for (prior_name, method_name), seed in zip(pairs, seeds, strict=True):
        prior = named_priors[prior_name]
        options = named_methods[method_name]
        cells.append(_Cell(data, prior, kernel, options, sweeps, burn, seed))
    with progress("Sampling", len(cells) * (burn + sweeps), progressbar, at_once=True) as advance:
        if executor is None:
            rows = [cell.run(advance) for cell in cells]
        else:
            rows = _run_on(executor, cells, advance)
    return pd.DataFrame(rows, pd.MultiIndex.from_tuples(pairs, names=["prior", "method"]))
