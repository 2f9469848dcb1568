"""Default fits under an earlier release, in a process of its own, for ratios within one run.

The release is the folder of its source, as `git worktree add <folder> <commit>` makes one.
"""

import os
import pickle
import subprocess
import sys
import time
import warnings

from measure import fit_table, sample  # isort: skip  (it sets the threads)

import arviz as az
import numpy as np
import pymc as pm

import pymc_oas as oas

WATCHED = ("y_n_clusters", "y_deviance")


def timed_fit(table, seed, **arguments):
    """Return four default chains, and their CPU seconds, least ESS and largest R-hat.

    It uses nothing that earlier releases lack, but for any `arguments` of `oas.Mixture`.
    """
    with pm.Model() as model:  # so that compiling is not timed
        oas.Mixture("y", observed=table, **arguments)
    sample(model, 2, 2)
    start = time.process_time()
    idata = fit_table(table, seed, **arguments)
    seconds = time.process_time() - start
    series = [idata.posterior[name].values.astype(float) for name in WATCHED]
    moving = [draws for draws in series if np.ptp(draws) > 0]
    return idata, {
        "CPU s": seconds,
        "ESS": min(float(az.ess(draws)) for draws in moving),
        "R-hat": max(float(az.rhat(draws)) for draws in moving),
    }


def environment_of(release):
    """Return the environment in which Python imports that release, or today's if it is None."""
    return os.environ | ({} if release is None else {"PYTHONPATH": str(release)})


class Earlier:
    """A process that fits tables under an earlier release, while this one waits."""

    def __init__(self, release):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        command = [sys.executable, __file__]
        self._process = subprocess.Popen(command, env=environment_of(release), **pipes)

    def fit(self, table, seed):
        """Return the figures of `timed_fit`, or none if that release refuses the table."""
        pickle.dump((table, seed), self._process.stdin)
        self._process.stdin.flush()
        return pickle.load(self._process.stdout)

    def close(self):
        """End the process, which stops when its input does."""
        self._process.communicate()


def _serve():
    warnings.simplefilter("ignore")
    answers = sys.stdout.buffer
    sys.stdout = sys.stderr
    while sys.stdin.buffer.peek():
        table, seed = pickle.load(sys.stdin.buffer)
        try:
            figures = timed_fit(table, seed)[1]
        except (TypeError, ValueError):
            figures = {}
        pickle.dump(figures, answers)
        answers.flush()


if __name__ == "__main__":
    _serve()
