"""How many groups of galaxies are there? A Dirichlet process mixture of normals.

Run it with no argument for the numbers, or with a file name to save the picture too.
"""

import sys

import arviz as az
import pymc as pm

import pymc_oas as oas

if __name__ == "__main__":
    with pm.Model():
        oas.Mixture("y", oas.DirichletProcess(), oas.NormalKernel(), observed=oas.datasets.galaxy())
        idata = pm.sample(chains=4, random_seed=1)
    table = az.summary(idata, var_names=["y_n_clusters", "y_deviance"])
    print(table[["mean", "sd", "ess_bulk", "r_hat"]])
    if len(sys.argv) > 1:
        ax = oas.plot_density(idata)
        ax.set_xlabel("velocity (1000 km/s)")
        ax.figure.savefig(sys.argv[1], dpi=130)
