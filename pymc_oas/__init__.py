"""Bayesian mixtures with an unknown number of components, for PyMC.

The names in `__all__` are the public interface. Every submodule but `datasets` and `sklearn` is
private.
"""

from pymc_oas import datasets
from pymc_oas.analysis.codebook import codebook
from pymc_oas.analysis.densities.density import density
from pymc_oas.analysis.densities.distributions import cdf, quantile
from pymc_oas.analysis.densities.imputation import impute
from pymc_oas.analysis.densities.likelihood import compute_log_likelihood
from pymc_oas.analysis.densities.prediction import predict
from pymc_oas.analysis.diagnostics.prior_counts import concentration_for, prior_n_clusters
from pymc_oas.analysis.diagnostics.summary import summary
from pymc_oas.analysis.groups.classify import classify
from pymc_oas.analysis.groups.cluster_summary import cluster_summary
from pymc_oas.analysis.groups.groups import Groups, groups
from pymc_oas.analysis.groups.partition import partition
from pymc_oas.analysis.groups.similarity import similarity
from pymc_oas.autocorrelation import iat
from pymc_oas.kernels.categorical.kernel import CategoricalKernel
from pymc_oas.kernels.custom.kernel import CustomKernel
from pymc_oas.kernels.normal.declared import MvNormalKernel, NormalKernel
from pymc_oas.kernels.poisson.kernel import PoissonKernel
from pymc_oas.kernels.regression.kernel import RegressionKernel
from pymc_oas.kernels.table.kernel import TableKernel
from pymc_oas.model.mixture import Mixture
from pymc_oas.plots.clusters import plot_clusters
from pymc_oas.plots.densities import plot_components, plot_density
from pymc_oas.plots.hierarchy import plot_hierarchy
from pymc_oas.plots.partitions import plot_n_clusters, plot_similarity
from pymc_oas.plots.profiles import plot_profiles
from pymc_oas.priors.counts import Gnedin
from pymc_oas.priors.exchangeable import ExchangeableStickBreaking
from pymc_oas.priors.finite import FiniteDirichlet, MixtureOfFiniteMixtures
from pymc_oas.priors.generalized_gamma import NormalizedGeneralizedGamma
from pymc_oas.priors.geometric import GeometricProcess
from pymc_oas.priors.multinomial import PitmanYorMultinomial
from pymc_oas.priors.pitman_yor import DirichletProcess, PitmanYor
from pymc_oas.priors.probit import ProbitStickBreaking
from pymc_oas.priors.stick_breaking import StickBreaking
from pymc_oas.steps import hooks as _hooks
from pymc_oas.steps.sampler import OrderedAllocationSampler
from pymc_oas.steps.updates import (
    AllocationStep,
    AlphaPermutationStep,
    AtomStep,
    ComponentCountStep,
    WeightStep,
    gibbs_steps,
)
from pymc_oas.study import compare_samplers

__all__ = [
    "AllocationStep",
    "AlphaPermutationStep",
    "AtomStep",
    "CategoricalKernel",
    "ComponentCountStep",
    "CustomKernel",
    "DirichletProcess",
    "ExchangeableStickBreaking",
    "FiniteDirichlet",
    "GeometricProcess",
    "Gnedin",
    "Groups",
    "Mixture",
    "MixtureOfFiniteMixtures",
    "MvNormalKernel",
    "NormalKernel",
    "NormalizedGeneralizedGamma",
    "OrderedAllocationSampler",
    "PitmanYor",
    "PitmanYorMultinomial",
    "PoissonKernel",
    "ProbitStickBreaking",
    "RegressionKernel",
    "StickBreaking",
    "TableKernel",
    "WeightStep",
    "cdf",
    "classify",
    "cluster_summary",
    "codebook",
    "compare_samplers",
    "compute_log_likelihood",
    "concentration_for",
    "datasets",
    "density",
    "gibbs_steps",
    "groups",
    "iat",
    "impute",
    "partition",
    "plot_clusters",
    "plot_components",
    "plot_density",
    "plot_hierarchy",
    "plot_n_clusters",
    "plot_profiles",
    "plot_similarity",
    "predict",
    "prior_n_clusters",
    "quantile",
    "similarity",
    "summary",
]
__version__ = "0.1.0"

_hooks.install()
