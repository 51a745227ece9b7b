"""DALI surrogates for Cobaya: an MCMC's posterior from about a hundred model calls."""

from importlib import metadata

from cobaya_dali.building import build
from cobaya_dali.core.surrogate import Surrogate, load
from cobaya_dali.errors import DALIError
from cobaya_dali.likelihoods.moments import Moments
from cobaya_dali.plugins.cmb_forecast import CMBForecast
from cobaya_dali.plugins.dali_likelihood import DALILikelihood
from cobaya_dali.plugins.dali_sampler import DALISampler
from cobaya_dali.plugins.dali_theory import DALITheory
from cobaya_dali.plugins.gaussian_likelihood import GaussianLikelihood

__version__ = metadata.version("cobaya_dali")

__all__ = [
    "CMBForecast",
    "DALIError",
    "DALILikelihood",
    "DALISampler",
    "DALITheory",
    "GaussianLikelihood",
    "Moments",
    "Surrogate",
    "build",
    "load",
]
