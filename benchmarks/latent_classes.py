"""Groups on simulated latent classes and profiles, against the truth and beside StepMix.

Usage: python benchmarks/latent_classes.py [number of tables] [number of processes]

Each table gets the call with no settings and default chains. Intervals and memberships are those
of the true number of groups, also where `groups` warns that the draws do not have it. The seeds
start at 0. The rule for groups was chosen on others, from 10,000.
"""

import importlib.util
import multiprocessing
import sys
import warnings

from measure import describe_machine, fit_table, show  # isort: skip  (it sets the threads)

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from simulated_groups import latent_classes
from sklearn.metrics import adjusted_rand_score

import pymc_oas as oas

TABLES = 208  # 13 of each kind and number of classes
# for StepMix
MOST_CLASSES = 6
STARTS = 5
HAS_STEPMIX = importlib.util.find_spec("stepmix") is not None
STEPMIX_MODELS = {"binary": "binary", "rating": "categorical", "number": "continuous"}


def order_of_classes(classes, probabilities):
    """Return the group that stands for each class."""
    is_class = np.eye(probabilities.shape[1])[classes]
    alike = np.corrcoef(is_class.T, probabilities.T)[: is_class.shape[1], is_class.shape[1] :]
    return linear_sum_assignment(-np.nan_to_num(alike))[1]


def scored(quantity, draws, truth, baseline=0.0):
    """Return a row for each entry. Its bias is judged on how far it lies from the baseline."""
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    entries = {
        "truth": truth - baseline,
        "estimate": draws.mean(axis=0) - baseline,
        "covers": (lower <= truth) & (truth <= upper),
    }
    return pd.DataFrame({name: x.ravel() for name, x in entries.items()}).assign(quantity=quantity)


def ours(study, idata):
    """Return the table's scores, its intervals, and its memberships beside the truth."""
    model = study.model
    count = len(study.model.shares)
    automatic = oas.groups(idata, progressbar=False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        found = automatic.cut(count)
    probabilities = found.probabilities.values[:, :-1]
    order = order_of_classes(study.classes, probabilities)

    def draws(variable):
        return variable.isel(cluster=order).stack(each=["chain", "draw"]).transpose("each", ...)

    weights, means = (draws(found.posterior[name]).values for name in ("weight", "mean"))
    gaps = np.diff(draws(found.relate(study.outcome)["value"]).values, axis=1)
    least = model.shares.argmin()
    intervals = [
        scored("shares", weights, model.shares),
        scored("the smallest share", weights[:, [least]], model.shares[[least]]),
        scored("means", means, model.means()),
        scored("means, less the table's", means, model.means(), model.shares @ model.means()),
        scored("gaps of relate", gaps, np.ones(count - 1)),
    ]
    by_label = pd.Series(study.outcome).groupby(found.labels.values).mean().values[order]
    scores = {
        "classes": count,
        "auto is right": len(automatic) == count,
        "auto has too many": len(automatic) > count,
        "ARI of auto": adjusted_rand_score(study.classes, automatic.labels),
        "ARI at the true number": adjusted_rand_score(study.classes, found.labels),
        "warned at the true number": bool(caught),
    }
    estimates = {"relate": gaps.mean(axis=0), "means by label": np.diff(by_label)}
    memberships = {
        "probability": probabilities[:, order].ravel(),
        "is true": np.eye(count)[study.classes].ravel(),
    }
    return (
        scores,
        pd.concat(intervals).assign(warned=bool(caught)),
        estimates,
        pd.DataFrame(memberships),
    )


def stepmix(study):
    """Return the scores of BIC's choice, and the three-step estimates of the outcome's gaps."""
    from stepmix.stepmix import StepMix
    from stepmix.utils import get_mixed_descriptor

    by_model = {}
    for column, kind in zip(study.table, study.model.kinds, strict=True):
        by_model.setdefault(STEPMIX_MODELS[kind], []).append(column)
    X, measurement = get_mixed_descriptor(study.table, **by_model)
    options = {"measurement": measurement, "n_init": STARTS, "abs_tol": 1e-5, "random_state": 0}
    options |= {"progress_bar": 0, "verbose": 0}
    fits = [StepMix(count, **options).fit(X) for count in range(1, MOST_CLASSES + 1)]
    best = min(fits, key=lambda fit: fit.bic(X))
    count = len(study.model.shares)
    scores = {
        "BIC is right": best.n_components == count,
        "ARI of BIC": adjusted_rand_score(study.classes, best.predict(X)),
    }
    estimates = {}
    for correction in ("BCH", "ML"):
        steps = {"n_steps": 3, "correction": correction, "structural": "gaussian_unit"}
        fit = StepMix(count, **steps, **options).fit(X, study.outcome[:, None])
        order = order_of_classes(study.classes, fit.predict_proba_class(X))
        means = fit.get_parameters()["structural"]["means"][order, 0]
        estimates[f"StepMix, three steps, {correction}"] = np.diff(means)
    return scores, estimates


def run(seed):
    warnings.simplefilter("ignore")
    study = latent_classes(seed)
    scores, intervals, estimates, memberships = ours(study, fit_table(study.table))
    if HAS_STEPMIX:
        their_scores, their_estimates = stepmix(study)
        scores |= their_scores
        estimates |= their_estimates
    return scores | {"kind": study.kind}, intervals, pd.DataFrame(estimates), memberships


def interval_scores(rows):
    """The bias is the slope of the estimates against the truth, less 1."""
    slope = rows["estimate"] @ rows["truth"] / (rows["truth"] @ rows["truth"])
    return pd.Series({"intervals": len(rows), "cover": rows["covers"].mean(), "bias": slope - 1})


def report(results):
    scores, intervals, gaps, memberships = zip(*results, strict=True)
    scores = pd.DataFrame(scores)
    gaps = pd.concat(gaps)
    memberships = pd.concat(memberships)
    by_kind = scores.groupby("kind").mean().T.assign(all=scores.drop(columns="kind").mean())
    show(f"The number of groups, over {len(scores)} tables", by_kind)
    intervals = pd.concat(intervals)
    show("95% intervals", intervals.groupby("quantity").apply(interval_scores))
    unwarned = intervals[~intervals["warned"]]
    show("The same where nothing warned", unwarned.groupby("quantity").apply(interval_scores))
    errors = {"mean": gaps.mean(), "median": gaps.median(), "RMSE": ((gaps - 1) ** 2).mean() ** 0.5}
    show("Estimates of a gap of 1 in an outcome", errors)
    tenths = pd.cut(memberships["probability"], np.linspace(0, 1, 11), include_lowest=True)
    calibration = memberships.groupby(tenths, observed=True).mean()
    calibration["error"] = calibration["probability"] - calibration["is true"]
    show("Memberships", calibration)


if __name__ == "__main__":
    describe_machine()
    if not HAS_STEPMIX:
        print("stepmix is not installed, so it is left out.")
    tables = int(sys.argv[1]) if sys.argv[1:] else TABLES
    processes = int(sys.argv[2]) if sys.argv[2:] else 1
    with multiprocessing.Pool(processes) as pool:
        report(pool.map(run, range(tables), chunksize=1))
