"""Exact Bayesian inference for stochastic epidemic models."""

from jaxbda import datasets
from jaxbda.io.read import read_data
from jaxbda.model.data import Data
from jaxbda.model.default_priors import default_priors
from jaxbda.model.emissions import Binomial, Emission, Incidence, NegativeBinomial, Poisson, Prevalence
from jaxbda.model.model import Model
from jaxbda.model.presets import seir, sir, sirs
from jaxbda.model.transitions import Piecewise, Transition

__all__ = [
    "Binomial",
    "Data",
    "Emission",
    "Incidence",
    "Model",
    "NegativeBinomial",
    "Piecewise",
    "Poisson",
    "Prevalence",
    "Transition",
    "datasets",
    "default_priors",
    "read_data",
    "seir",
    "sir",
    "sirs",
]
