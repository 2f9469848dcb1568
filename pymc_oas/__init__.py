"""Bayesian mixtures with an unknown number of components, for PyMC.

The names in `__all__` are the public interface. Every submodule but `datasets` is private.
"""

from pymc_oas import datasets
from pymc_oas.kernels.categorical import CategoricalKernel
from pymc_oas.kernels.custom import CustomKernel
from pymc_oas.kernels.mvnormal import MvNormalKernel
from pymc_oas.kernels.normal import NormalKernel
from pymc_oas.kernels.poisson import PoissonKernel
from pymc_oas.kernels.regression import RegressionKernel
from pymc_oas.mixture import Mixture
from pymc_oas.priors.counts import Gnedin
from pymc_oas.priors.exchangeable import ExchangeableStickBreaking
from pymc_oas.priors.finite import FiniteDirichlet, MixtureOfFiniteMixtures
from pymc_oas.priors.geometric import GeometricProcess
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

__version__ = "0.1.0"

_hooks.install()
