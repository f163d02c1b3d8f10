"""The Gaussian log-likelihood of sufficient statistics, and its derivatives."""

from .density import deviance, divergence, log_likelihood, row_deviances
from .likelihood import ILL_CONDITIONED, Change, Likelihood
from .sample import Data, Sample

__all__ = [
    "ILL_CONDITIONED",
    "Change",
    "Data",
    "Likelihood",
    "Sample",
    "deviance",
    "divergence",
    "log_likelihood",
    "row_deviances",
]
