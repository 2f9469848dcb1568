"""What the benchmarks share: the cases, and how a sampler is run and scored."""

import functools
import logging
import os
import platform
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

os.environ.setdefault("NUMBA_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
import pandas as pd
import pymc as pm

import pymc_oas as oas
from pymc_oas._compat import mean_ess
from pymc_oas.engine.runner import Schedule

logging.getLogger("pymc").setLevel(logging.ERROR)

DATA = {
    "galaxy": oas.datasets.galaxy(),
    "leptokurtic": oas.datasets.leptokurtic(0),
    "bimodal": oas.datasets.bimodal(0),
}
PRIORS = {
    "MFM": oas.MixtureOfFiniteMixtures(oas.Gnedin(0.1)),
    "DP": oas.DirichletProcess(1),
    "PY": oas.PitmanYor(0.3, 0.7),
    "GP": oas.GeometricProcess(1, 1),
    "ESB": oas.ExchangeableStickBreaking(1, 1, 1),
}
PAPER = {"lam0": 0.01, "a0": 0.5, "b0": 0.5}
GROUP_MEANS = np.array([-6.0, -2.0, 2.0, 6.0])
BNPMIX_METHODS = {
    "marginal": ("MAR", "DEP"),
    "ICS": ("ICS", "DEP"),
    "slice": ("SLI", "DEP"),
    "independent slice": ("SLI", "INDEP"),
}


def four_groups(n: int, columns: int = 1, shares: Any = None) -> np.ndarray:
    """Normal groups of unit variance, 4 apart in each column. By default equally likely."""
    rng = np.random.default_rng(0)
    y = rng.choice(GROUP_MEANS, (n, 1), p=shares) + rng.normal(size=(n, columns))
    return y[:, 0] if columns == 1 else y


def model_of(y: np.ndarray, prior: Any, kernel: Any = None) -> pm.Model:
    """By default with the paper's kernel."""
    with pm.Model() as model:
        oas.Mixture("y", prior, kernel or oas.NormalKernel(y.mean(), **PAPER), observed=y)
    return model


@dataclass
class Run:
    """One chain. `seconds` includes its burn-in."""

    k: np.ndarray
    deviance: np.ndarray
    seconds: float


def pooled(runs: list[Run]) -> dict[str, float]:
    """The means of chains of equal length, and their joint ESS per second.

    The ESS is ArviZ's for all chains together, so a chain that is stuck gains nothing by it.
    """
    k = np.array([run.k for run in runs])
    deviance = np.array([run.deviance for run in runs])
    ess = mean_ess(k)
    total = sum(run.seconds for run in runs)
    scores = {"E[k]": k.mean(), "ESS(k)": ess, "ESS(k)/s": ess / total}
    return scores | {"E[D_v]": deviance.mean(), "ESS(D_v)/s": mean_ess(deviance) / total}


def sample(model: pm.Model, draws: int, tune: int, **options: Any) -> Any:
    """`pm.sample` on one core, quietly."""
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    options = {"chains": 1, "cores": 1, "random_seed": 1} | quiet | options
    return pm.sample(draws, tune=tune, model=model, **options)


def fit_table(table: Any, seed: int = 1, **arguments: Any) -> Any:
    """Four default chains, with no settings but any `arguments` of `oas.Mixture`."""
    with pm.Model() as model:
        oas.Mixture("y", observed=table, **arguments)
    return sample(model, 1000, 1000, chains=4, random_seed=seed)


def run_ours(model: pm.Model, draws: int, seed: int, **options: Any) -> Run:
    """Through `pm.sample`, with all variables recorded. A twentieth of the draws are burn-in."""
    posterior = sample(model, draws, draws // 20, oas=options, random_seed=seed).posterior
    k, deviance = (posterior[name].values[0] for name in ("y_n_clusters", "y_deviance"))
    return Run(k, deviance, posterior.attrs["sampling_time"])


@functools.cache
def r_has(package: str) -> bool:
    """Whether R can load it. Says so if not."""
    command = ["Rscript", "-e", f"library({package})"]
    if shutil.which("Rscript") and subprocess.run(command, capture_output=True).returncode == 0:
        return True
    print(f"{package} is not installed, so what needs it is left out.")
    return False


def run_bnpmix(y: np.ndarray, method: str, sweeps: int, limit: float, **model: float) -> Run | None:
    """By BNPmix's own clock, with the same share of burn-in. None if it passes the time limit."""
    settings = dict(zip(("method", "slice_type"), BNPMIX_METHODS[method], strict=True))
    settings |= {"sweeps": sweeps, "burn": sweeps // 20, "seed": 1}
    settings |= PAPER | {"discount": 0, "concentration": 1} | model
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame([settings]).to_csv(Path(folder, "settings.csv"), index=False)
        np.savetxt(Path(folder, "y.csv"), y, delimiter=",")
        command = ["Rscript", Path(__file__).with_name("bnpmix.R"), folder]
        try:
            subprocess.run(command, check=True, timeout=limit)
        except subprocess.TimeoutExpired:
            print(f"BNPmix's {method} sampler did not end {sweeps} sweeps in {limit} s.")
            return None
        result = pd.read_csv(Path(folder, "result.csv"))
    return Run(result["k"].to_numpy(), result["deviance"].to_numpy(), result["seconds"][0])


def schedule_of(model: pm.Model, **options: Any) -> Schedule:
    """The compiled sweep of a method, without PyMC's loop."""
    step = oas.OrderedAllocationSampler(model=model, rng=1, **options)
    step.stop_tuning()
    return step._prepare(model.initial_point(1))


def seconds(function: Callable[[], Any], repeats: int = 5) -> float:
    """The median time of a call."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def show(title: str, table: Any) -> None:
    """Print a table, to four digits."""
    text = pd.DataFrame(table).to_string(float_format=lambda x: f"{float(f'{x:.4g}'):g}", na_rep="")
    print(f"\n{title}\n{text}", flush=True)


def describe_machine() -> None:
    """Print what the figures were measured on."""
    versions = f"Python {platform.python_version()}, PyMC {pm.__version__}"
    print(f"{platform.machine()}, {os.cpu_count()} cores, {versions}")
