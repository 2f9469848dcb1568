"""The wall time of the README's examples as whole processes, over that of importing PyMC.

Usage: python benchmarks/process.py [the folder of an earlier release, to compare first fits]
"""

import subprocess
import sys
import tempfile

import pandas as pd
from earlier import environment_of
from measure import describe_machine, seconds, show

GALAXY = """
import pymc as pm
import pymc_oas as oas

with pm.Model():
    oas.Mixture("y", oas.DirichletProcess(), oas.NormalKernel(), observed=oas.datasets.galaxy())
    idata = pm.sample(chains=4)
"""
PENGUINS = """
import pymc as pm
import pymc_oas as oas

with pm.Model():
    oas.Mixture("y", observed=oas.datasets.penguins().drop(columns=["species", "sex", "year"]))
    idata = pm.sample(chains=4)
"""
# About the least that `pm.sample` can take: PyMC imports much of what it needs only then.
ONE_COIN = """
import pymc as pm

with pm.Model():
    pm.Bernoulli("x", 0.5)
    idata = pm.sample(chains=4)
"""


def wall_time(code, repeats, cache, release=None):
    environment = environment_of(release) | {
        "NUMBA_CACHE_DIR": f"{cache}/numba",
        "PYTENSOR_FLAGS": f"base_compiledir={cache}/pytensor",
    }
    # A user's process may use every core, and Python keeps its bytecode.
    for name in ("NUMBA_NUM_THREADS", "PYTHONDONTWRITEBYTECODE"):
        environment.pop(name, None)
    command = [sys.executable, "-P", "-c", code]  # -P keeps the working folder out of the path
    return seconds(
        lambda: subprocess.run(command, env=environment, capture_output=True, check=True), repeats
    )


def penguin_times(releases):
    """Return the median times of a first and a second run. The releases take turns."""
    rounds = []
    for _ in range(3):
        times = {}
        for release in releases:
            name = "penguins" if release is None else "penguins, earlier release"
            with tempfile.TemporaryDirectory() as cache:
                times[f"{name}, first run"] = wall_time(PENGUINS, 1, cache, release)
                times[f"{name}, warm"] = wall_time(PENGUINS, 1, cache, release)
        rounds.append(times)
    return pd.DataFrame(rounds).median().to_dict()


if __name__ == "__main__":
    describe_machine()
    with tempfile.TemporaryDirectory() as cache:
        times = {"import pymc": wall_time("import pymc", 3, cache)}
        times["galaxy, first run"] = wall_time(GALAXY, 1, cache)
        times["galaxy, warm"] = wall_time(GALAXY, 3, cache)
        times["one coin, warm"] = wall_time(ONE_COIN, 3, cache)
    times |= penguin_times([None, *sys.argv[1:]])
    table = pd.DataFrame({"seconds": times})
    show("Whole processes", table.assign(ratio=table / table.iloc[0]))
