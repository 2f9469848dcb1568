"""The wall time of the README's example as a whole process, over that of importing PyMC."""

import os
import subprocess
import sys
import tempfile

import pandas as pd
from measure import describe_machine, seconds, show

EXAMPLE = """
import pymc as pm
import pymc_oas as oas

with pm.Model():
    oas.Mixture("y", oas.DirichletProcess(), oas.NormalKernel(), observed=oas.datasets.galaxy())
    idata = pm.sample(chains=4)
"""
# About the least that `pm.sample` can take: PyMC imports much of what it needs only then.
ONE_COIN = """
import pymc as pm

with pm.Model():
    pm.Bernoulli("x", 0.5)
    idata = pm.sample(chains=4)
"""


def wall_time(code, repeats, cache):
    environment = os.environ | {
        "NUMBA_CACHE_DIR": f"{cache}/numba",
        "PYTENSOR_FLAGS": f"base_compiledir={cache}/pytensor",
    }
    command = [sys.executable, "-c", code]
    return seconds(
        lambda: subprocess.run(command, env=environment, capture_output=True, check=True), repeats
    )


if __name__ == "__main__":
    describe_machine()
    with tempfile.TemporaryDirectory() as cache:
        times = {"import pymc": wall_time("import pymc", 7, cache)}
        times["example, first run"] = wall_time(EXAMPLE, 1, cache)
        times["example, warm"] = wall_time(EXAMPLE, 5, cache)
        times["one coin, warm"] = wall_time(ONE_COIN, 5, cache)
    table = pd.DataFrame({"seconds": times})
    show("Whole processes", table.assign(ratio=table / table.iloc[0]))
