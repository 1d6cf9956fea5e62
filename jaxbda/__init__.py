"""Exact Bayesian inference for stochastic epidemic models."""

from jaxbda import datasets, plots
from jaxbda.epidemic.simulate import simulate
from jaxbda.fitting import fit
from jaxbda.io.read import read_data
from jaxbda.model.data import Data
from jaxbda.model.default_priors import default_priors
from jaxbda.model.emissions import Binomial, Emission, Incidence, NegativeBinomial, Poisson, Prevalence
from jaxbda.model.model import Model
from jaxbda.model.presets import seir, sir, sirs
from jaxbda.model.transitions import Piecewise, Transition
from jaxbda.results.fit import Fit, load
from jaxbda.results.prediction import Prediction, prior_predictive
from jaxbda.sampling.kernel import kernel, sample
from jaxbda.sampling.state import Status

__all__ = [
    "Binomial",
    "Data",
    "Emission",
    "Fit",
    "Incidence",
    "Model",
    "NegativeBinomial",
    "Piecewise",
    "Poisson",
    "Prediction",
    "Prevalence",
    "Status",
    "Transition",
    "datasets",
    "default_priors",
    "fit",
    "kernel",
    "load",
    "plots",
    "prior_predictive",
    "read_data",
    "sample",
    "seir",
    "simulate",
    "sir",
    "sirs",
]
