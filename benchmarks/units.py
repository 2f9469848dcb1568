"""Repeated measures: growth mixtures beside flexmix, imputed visits, public panels, and speed.

Usage: python benchmarks/units.py [growth] [imputation] [panels] [speed] [peers] [chosen]

"chosen" takes the seeds and the panels on which the defaults were chosen, in place of others.
"""

import functools
import itertools
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from dataclasses import dataclass
from pathlib import Path

from measure import describe_machine, fit_table, r_has, sample, schedule_of, seconds, show  # isort: skip  (it sets the threads)

import numpy as np
import pandas as pd
import pymc as pm
from public_data import at_random, unit_column
from scipy import optimize, stats
from sklearn.metrics import adjusted_rand_score

import pymc_oas as oas
from pymc_oas.engine.runner import sweep

IS_CHOSEN = "chosen" in sys.argv
UNITS = 150
LAST_TIME = 8
GROWTH_TABLES = 40 if IS_CHOSEN else 100
PEER_TABLES = 20
PANELS = 10
MOST_PANEL_ROWS = 5000


@dataclass
class Growth:
    """Three classes of lines with random intercepts. Units have 2 to 8 visits at uneven times."""

    rows: pd.DataFrame
    classes: np.ndarray
    shares: np.ndarray
    lines: np.ndarray  # class by intercept and slope
    spread: float  # of the intercepts. That of the noise is 1

    @classmethod
    def drawn(cls, rng, units=UNITS):
        shares = 0.15 + 0.55 * rng.dirichlet([2, 2, 2])
        slopes = np.array([-1, 0, 1]) * rng.uniform(0.5, 1.2) + rng.normal(0, 0.1, 3)
        lines = np.column_stack([rng.normal(0, 1.5, 3), slopes])
        spread = rng.uniform(0.5, 1.5)
        classes = rng.choice(3, units, p=shares)
        unit = np.repeat(np.arange(units), rng.integers(2, 9, units))
        times = rng.uniform(0, LAST_TIME, len(unit))
        intercepts = rng.normal(lines[classes, 0], spread)
        y = rng.normal(intercepts[unit] + lines[classes[unit], 1] * times)
        rows = pd.DataFrame({"unit": unit, "one": 1.0, "time": times, "y": y})
        return cls(rows, classes, shares, lines, spread)

    def best_labels(self):
        """Each unit's likeliest class under the true parameters."""
        labels = []
        for _, own in self.rows.groupby("unit"):
            noise = stats.multivariate_normal(cov=np.eye(len(own)) + self.spread**2)
            offsets = own["y"].to_numpy() - self.lines @ own[["one", "time"]].to_numpy().T
            labels.append(np.argmax(noise.logpdf(offsets) + np.log(self.shares)))
        return labels

    def model(self, units="unit"):
        with pm.Model() as model:
            kernel = oas.RegressionKernel(self.rows[["one", "time"]], learn=True)
            oas.Mixture(
                "y", kernel=kernel, observed=self.rows["y"], units=units and self.rows[units]
            )
        return model


def has_flexmix():
    """Whether R can run flexmix with random intercepts, which need mvtnorm too."""
    return r_has("flexmix") and r_has("mvtnorm")


def flexmix(rows):
    """Return the labels for three classes and for BIC's number, and the seconds."""
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(path := Path(folder, "rows.csv"))
        start = time.perf_counter()
        command = ["Rscript", Path(__file__).with_name("flexmix.R"), path]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
    return *(line.split() for line in done.stdout.splitlines()), time.perf_counter() - start


def by_unit(found):
    return found.labels.groupby("unit").first().to_numpy()


def covered(draws, truth):
    low, high = draws.quantile([0.025, 0.975], ["chain", "draw"]).to_numpy()
    return np.mean((low <= truth) & (truth <= high))


def score_growth(truth):
    start = time.process_time()
    idata = sample(truth.model(), 1000, 1000, chains=4)
    scores = {"CPU s": time.process_time() - start}
    automatic = oas.groups(idata, progressbar=False)
    three = automatic.cut(3)
    overlaps = pd.crosstab(truth.classes, by_unit(three))
    posterior = three.posterior.isel(cluster=optimize.linear_sum_assignment(-overlaps)[1])
    return scores | {
        "ARI of the true parameters": adjusted_rand_score(truth.classes, truth.best_labels()),
        "ARI, auto": adjusted_rand_score(truth.classes, by_unit(automatic)),
        "ARI, told 3": adjusted_rand_score(truth.classes, by_unit(three)),
        "finds 3": len(automatic) == 3,
        "slopes covered": covered(posterior["beta"].sel(covariate="time"), truth.lines[:, 1]),
        "intercepts covered": covered(posterior["beta"].sel(covariate="one"), truth.lines[:, 0]),
        "shares covered": covered(posterior["weight"], truth.shares),
        "noise covered": covered(idata.posterior["y_within"], 1),
        "R-hat": oas.summary(idata).loc[["y_n_clusters", "y_deviance"], "r_hat"].max(),
    }


def growth():
    results = []
    for number in range(GROWTH_TABLES):
        truth = Growth.drawn(np.random.default_rng([number, not IS_CHOSEN]))
        results.append(score_growth(truth))
        if "peers" in sys.argv and number < PEER_TABLES and has_flexmix():
            three, by_bic, results[-1]["flexmix s"] = flexmix(truth.rows)
            results[-1]["flexmix, told 3"] = adjusted_rand_score(truth.classes, three)
            results[-1]["flexmix, BIC"] = adjusted_rand_score(truth.classes, by_bic)
    table = pd.DataFrame(results).astype(float)
    show("Growth mixtures", table.dropna(axis=1).agg(["mean", "sem", "min", "max"]).T)
    if table.isna().any(axis=None):
        show(f"The first {PEER_TABLES}", table.dropna().agg(["mean", "sem"]).T)


def imputation():
    """300 people with three visits, of which 30% are hidden."""
    results = {}
    for noise, seed, units in itertools.product((0.25, 0.7), range(5), ("id", None)):
        rng = np.random.default_rng(seed)
        whole = rng.normal(size=(300, 1)) + rng.normal(0, noise, (300, 3)) + [0, 0.3, 0.6]
        is_gap = rng.random(900) < 0.3
        table = pd.DataFrame({"id": np.arange(900) // 3, "visit": np.arange(900) % 3 + 1})
        table["x"] = np.where(is_gap, np.nan, whole.ravel())
        with pm.Model() as model:
            oas.Mixture("y", observed=table, units=units)
        tables = oas.impute(sample(model, 500, 500, chains=2), draws=39, progressbar=False)
        drawn = np.array([x["x"] for x in tables])
        pairs = np.triu_indices(3, 1)
        found = [np.corrcoef(x.reshape(300, 3).T)[pairs].mean() for x in drawn]
        truth = np.corrcoef(whole.T)[pairs].mean()
        held = (drawn.min(axis=0) < whole.ravel()) & (whole.ravel() < drawn.max(axis=0))
        results[noise, "units" if units else "rows", seed] = {
            "true correlation": truth,
            "imputed": np.mean(found),
            "miss": abs(np.mean(found) - truth),
            "95% hold": held[is_gap].mean(),
        }
    show("Imputed visits", pd.DataFrame(results).T.groupby(level=[0, 1]).agg(["mean", "max"]))


def random_panels(seed):
    """Yield tables that have a column named like a unit, with that column."""
    for name, table in at_random(seed):
        if len(table) <= MOST_PANEL_ROWS and (units := unit_column(table)):
            yield name, table, units


def score_panel(table, units):
    start = time.process_time()
    idata = fit_table(table, units=units)
    scores = {"CPU s": time.process_time() - start}
    own = oas.summary(idata).loc[["y_n_clusters", "y_deviance"]]
    scores |= {"k": own["mean"].iloc[0], "R-hat": own["r_hat"].max()}
    return scores | {"agreement": own["partition_agreement"].iloc[0]}


def panels():
    results = {}
    for name, table, units in random_panels(1 if IS_CHOSEN else 2):
        shape = {"rows": len(table), "columns": table.shape[1], "units": table[units].nunique()}
        try:
            results[f"{name}: {units}"] = shape | score_panel(table, units)
        except (TypeError, ValueError) as error:
            print(f"{name} is refused: {str(error).splitlines()[0][:150]}")
        if len(results) == PANELS:
            break
    show("Panels at random, with no settings but `units`", pd.DataFrame(results).T)


def long_table(rows):
    """Five rows to a unit, in three classes."""
    rng = np.random.default_rng(0)
    unit = np.arange(rows) // 5
    classes = rng.integers(3, size=unit[-1] + 1)
    levels = 4 * classes[:, None] + rng.normal(size=(len(classes), 4))
    table = pd.DataFrame(levels[unit] + rng.normal(size=(rows, 4)), columns=list("abcd"))
    label = np.where(rng.random(rows) < 0.2 + 0.3 * classes[unit], "yes", "no")
    return table.assign(label=label, age=rng.normal(classes)[unit]), unit, classes[unit]


def speed_models(rows):
    """Yield each case's name, and a function from whether it has units to its model."""
    table, unit, classes = long_table(rows)
    gappy = table.assign(a=table["a"].round()).mask(
        np.random.default_rng(1).random(table.shape) < 0.1
    )
    rng = np.random.default_rng(2)
    design = np.column_stack([np.ones(rows), rng.uniform(0, 4, rows)])
    response = table["a"] + classes * design[:, 1]
    plain = rng.normal(4 * classes)
    cases = {
        "regression": (lambda: oas.RegressionKernel(design, learn=True), response),
        "table": (oas.TableKernel, table),
        "table, with gaps and rounding": (oas.TableKernel, gappy),
        "normal": (lambda: oas.NormalKernel(learn=True), plain),
    }

    def model_of(kernel, observed, has_units):
        with pm.Model() as model:
            oas.Mixture("y", kernel=kernel(), observed=observed, units=unit if has_units else None)
        return model

    for name, case in cases.items():
        yield name, functools.partial(model_of, *case)


def speed():
    results = {}
    for rows in (1000, 10_000, 100_000, 1_000_000):
        # The work of a sweep is random, so even the largest tables take several.
        sweeps = max(min(2_000_000 // rows, 100), 4)
        for name, model_of in speed_models(rows):
            schedules = [schedule_of(model_of(has_units)) for has_units in (True, False)]
            calls = [functools.partial(sweep, schedule, sweeps) for schedule in schedules]
            # By turns, so that a busy spell hits both alike.
            own, other = np.median([[seconds(x, 1) for x in calls] for _ in range(5)], axis=0)
            del schedules, calls
            tracemalloc.start()
            sample(model_of(True), 1, 0, initvals={"y_allocation": np.arange(rows) // 5 % 3})
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            results[name, rows] = {
                "ns a row": 1e9 * own / sweeps / rows,
                "over that without units": own / other,
                "peak bytes a row": peak / rows,
            }
    show("A sweep", pd.DataFrame(results).T.sort_index())


STUDIES = {"growth": growth, "imputation": imputation, "panels": panels, "speed": speed}

if __name__ == "__main__":
    describe_machine()
    warnings.simplefilter("ignore")
    for study in [word for word in sys.argv[1:] if word in STUDIES] or STUDIES:
        STUDIES[study]()
