"""Both tables of De Blasi and Gil-Leyva, at their full length, as Markdown beside the paper's.

Usage: python benchmarks/paper_tables.py [sweeps] [processes]
"""

import sys
from concurrent.futures import ProcessPoolExecutor

import pandas as pd
from measure import DATA, PAPER, PRIORS

import pymc_oas as oas

METHODS = {"Marginal": "marginal", "OAS": "ordered", "Conditional": "slice"}
VARIANTS = {
    "OAS2": {"method": "ordered", "size_biased": False},
    "OAS1*": {"method": "ordered", "shuffle": False},
}
# The paper's IAT of D_v and of k, for Marginal, OAS and Conditional, then for DP the variants.
PUBLISHED = {
    "galaxy": {
        "MFM": [(14.43, 33.55), (26.17, 89.42), None],
        "DP": [(12.30, 13.68), (23.76, 32.49), (119.2, 190.2), (26.76, 36.36), (106.9, 115.2)],
        "PY": [(13.48, 12.43), (21.59, 35.62), (83.33, 115.7)],
        "GP": [None, (11.01, 61.67), (40.76, 621.2)],
        "ESB": [None, (24.29, 59.27), (245.4, 632.4)],
    },
    "leptokurtic": {
        "MFM": [(563.5, 337.7), (855.5, 535.2), None],
        "DP": [(22.42, 9.26), (25.81, 18.99), (120.5, 100.8), (35.98, 27.97), (26.92, 44.48)],
        "PY": [(53.85, 12.02), (62.91, 20.96), (322.9, 138.7)],
        "GP": [None, (50.64, 45.34), (158.7, 129.8)],
        "ESB": [None, (61.29, 26.78), (184.5, 120.1)],
    },
    "bimodal": {
        "MFM": [(122.9, 65.15), (143.0, 109.4), None],
        "DP": [(7.84, 6.30), (13.87, 13.38), (35.61, 52.00), (20.82, 25.43), (50.47, 39.28)],
        "PY": [(39.91, 6.24), (58.11, 12.40), (257.1, 58.10)],
        "GP": [None, (57.45, 55.85), (148.4, 146.0)],
        "ESB": [None, (48.48, 19.93), (76.51, 35.53)],
    },
}


def measure(name, sweeps, pool):
    """Every cell of one data set."""
    y = DATA[name]
    options = {"sweeps": sweeps, "burn": sweeps // 20, "random_seed": 1, "executor": pool}
    options |= {"kernel": oas.NormalKernel(y.mean(), **PAPER), "progressbar": sys.stdout.isatty()}
    variants = oas.compare_samplers(y, {"DP": PRIORS["DP"]}, VARIANTS, **options)
    return pd.concat([oas.compare_samplers(y, PRIORS, METHODS, **options), variants])


def print_rows(results, name, prior, methods):
    """Ours with its standard error, then the paper's in italics."""
    published = dict(zip([*METHODS, *VARIANTS], PUBLISHED[name][prior], strict=False))
    for i, (label, column) in enumerate({"D_v": "iat_deviance", "k": "iat_k"}.items()):
        cells = [name, prior, label]
        for method in methods:
            if published[method] is None:
                cells.append("")
                continue
            row = results[name].loc[prior, method]
            cells.append(
                f"{row[column]:.1f} ± {row[column + '_se']:.1f} / *{published[method][i]:.1f}*"
            )
        print(f"| {' | '.join(cells)} |")


def print_table(results, priors, methods):
    print(f"\n| data | prior | IAT of | {' | '.join(methods)} |\n{'|---' * (3 + len(methods))}|")
    for name in results:
        for prior in priors:
            print_rows(results, name, prior, methods)


if __name__ == "__main__":
    sweeps = int(sys.argv[1]) if len(sys.argv) > 1 else 2_000_000
    with ProcessPoolExecutor(int(sys.argv[2]) if len(sys.argv) > 2 else None) as pool:
        results = {name: measure(name, sweeps, pool) for name in DATA}
    print_table(results, PRIORS, list(METHODS))
    print_table(results, ["DP"], ["Marginal", "OAS", *VARIANTS, "Conditional"])
    print("\nE[k], which all methods should agree on:")
    print(pd.concat(results)["mean_k"].unstack().round(2).to_string(na_rep=""))
    for cell, warning in pd.concat(results)["warning"].items():
        if warning:
            print(cell, warning)
