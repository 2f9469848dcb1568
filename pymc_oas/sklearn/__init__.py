"""Estimators for scikit-learn. `import pymc_oas` does not load them."""

from importlib.util import find_spec

if find_spec("sklearn") is None:
    raise ImportError('pymc_oas.sklearn needs scikit-learn: pip install "scikit-learn>=1.6".')

from pymc_oas.sklearn.imputer import MixtureImputer
from pymc_oas.sklearn.mixture import BayesianMixture

__all__ = ["BayesianMixture", "MixtureImputer"]
