"""Whether two seeds give the same groups, and how long a default fit takes.

Usage: python benchmarks/mixing.py [random] [chosen] [survey] [diamonds] [--against FOLDER]

"random" has tables that chose nothing, and "chosen" those that chose the search among starts, the
pace, how many draws `groups` reads, and its sign of a close call. With `--against`, an earlier
release fits each table that has no units too.
"""

import argparse
import itertools
import warnings

from measure import describe_machine, sample, show  # isort: skip  (it sets the threads)

import pandas as pd
import pymc as pm
from earlier import Earlier, timed_fit
from public_data import at_random, from_r, unit_column
from sklearn.metrics import adjusted_rand_score

import pymc_oas as oas

TABLES = 30
SAME_GROUPS = 0.9  # as an ARI
SETTLED = 1.1  # as an R-hat


def declarable(seed):
    """Yield names and tables that `oas.Mixture` takes as they are, with their units' column."""
    for name, table in at_random(seed):
        units = unit_column(table)
        try:
            with pm.Model():
                oas.Mixture("y", observed=table, units=units)
        except (TypeError, ValueError):
            continue
        yield name, table, units


def twice(table, units=None):
    """Return the figures of a default fit, and how far a second seed gives its groups."""
    found = []
    figures = []
    for seed in (1, 2):
        idata, own = timed_fit(table, seed, units=units)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found.append(oas.groups(idata, progressbar=False))
        messages = " ".join(str(each.message) for each in caught)
        own["warned"] = "chains disagree" in messages or "close call" in messages
        own["flagged"] = own["warned"] or "close call" in repr(found[-1])
        own["k"] = float(idata.posterior["y_n_clusters"].mean())
        figures.append(own)
        del idata
    first, second = figures
    return {
        **first,
        "second R-hat": second["R-hat"],
        "second warned": second["warned"],
        "second flagged": second["flagged"],
        "groups": len(found[0]),
        "second groups": len(found[1]),
        "ARI": adjusted_rand_score(found[0].labels, found[1].labels),
    }


def further_tables(seed, taken):
    """Return the first tables in this seed's order that are not among those taken."""
    names = {name for name, _, _ in taken}
    others = (drawn for drawn in declarable(seed) if drawn[0] not in names)
    return list(itertools.islice(others, TABLES))


def chosen_tables():
    first = further_tables(11, taken=[])
    return first + further_tables(21, taken=first)


def new_tables():
    return further_tables(31, taken=chosen_tables())


def two_seeds(tables, earlier):
    results = {}
    for name, table, units in tables:
        figures = {"rows": len(table), "units": units is not None, **twice(table, units)}
        if earlier is not None and units is None:
            figures |= {f"earlier {key}": value for key, value in earlier.fit(table, 1).items()}
        results[name] = figures
        print(name, {key: round(value, 2) for key, value in figures.items()}, flush=True)
    table = pd.DataFrame(results).T.astype(float)
    show("Default fits", table)
    differs = table["ARI"] < SAME_GROUPS
    counts = {
        "the same groups": (~differs).sum(),
        "settled": (table["R-hat"] < SETTLED).sum(),
        "settled, with the second seed": (table["second R-hat"] < SETTLED).sum(),
    }
    show(f"Of {len(table)} tables", pd.Series(counts))
    show_signs(table, differs)
    if earlier is not None:
        show_ratios(table.dropna(subset="earlier CPU s"))


def show_signs(table, differs):
    """Count the fits that warn, and those that warn or print of a close call."""
    signs = {"fits": pd.Series(2, table.index)}
    for sign in ("warned", "flagged"):
        signs[sign] = table[sign] + table[f"second {sign}"]
    outcome = differs.map({True: "other groups", False: "the same groups"})
    show("Signs, by what the other seed gave", pd.DataFrame(signs).groupby(outcome).sum())


def show_ratios(table):
    ratios = pd.DataFrame({key: table[key] / table[f"earlier {key}"] for key in ("CPU s", "ESS")})
    ratios["ESS a second"] = ratios["ESS"] / ratios["CPU s"]
    show(f"Over the earlier release, on {len(table)} tables", ratios.quantile([0.25, 0.5, 0.75]))
    settled = (table[["R-hat", "earlier R-hat"]] < SETTLED).sum()
    show("Settled among those", settled)


def survey():
    """Four classes of `psych.bfi`'s items, where single starts keep to poor partitions."""
    items = from_r("psych", "bfi").iloc[:, :25]
    results = {}
    for seed in (1, 2, 3):
        with pm.Model() as model:
            oas.Mixture("y", oas.FiniteDirichlet(4), observed=items)
        deviance = sample(model, 1000, 1000, chains=4, random_seed=seed).posterior["y_deviance"]
        means = deviance.mean("draw").values
        results[f"seed {seed}"] = [*means, float(deviance.std("draw").mean())]
    table = pd.DataFrame(results, index=[*(f"chain {c}" for c in range(4)), "sd in a chain"])
    table.iloc[:4] -= table.iloc[:4].min().min()
    show("Mean deviance, above the least of all chains", table)


def diamonds():
    show("ggplot2's diamonds", pd.Series(twice(from_r("ggplot2", "diamonds")), dtype=float))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("studies", nargs="*", default=["random", "survey", "diamonds"])
    parser.add_argument("--against")
    given = parser.parse_args()
    describe_machine()
    warnings.simplefilter("ignore")
    earlier = Earlier(given.against) if given.against else None
    studies = {
        "random": lambda: two_seeds(new_tables(), earlier),
        "chosen": lambda: two_seeds(chosen_tables(), earlier),
        "survey": survey,
        "diamonds": diamonds,
    }
    for study in given.studies:
        studies[study]()
    if earlier is not None:
        earlier.close()
