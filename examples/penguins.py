"""Which kinds of penguin are there? A table of numbers, text and gaps, with no settings.

Run it with no argument for the numbers, or with a file name to save the picture too.
"""

import sys

import pymc as pm

import pymc_oas as oas

if __name__ == "__main__":
    penguins = oas.datasets.penguins().drop(columns=["species", "sex", "year"])
    with pm.Model():
        oas.Mixture("y", observed=penguins)
        idata = pm.sample(chains=4, random_seed=1)
    groups = oas.groups(idata)
    print(groups)
    if len(sys.argv) > 1:
        oas.plot_profiles(idata, partition=groups).figure.savefig(sys.argv[1], dpi=100)
