"""Exact Bayesian inference for stochastic epidemic models."""

from jaxbda import datasets, plots
from jaxbda.epidemic.simulate import simulate
from jaxbda.filtering.likelihood import log_likelihood
from jaxbda.fitting.fit import fit
from jaxbda.fitting.result import Fit, load
from jaxbda.io.read import read_data
from jaxbda.model.declare.data import Data
from jaxbda.model.declare.default_priors import default_priors
from jaxbda.model.declare.emissions import (
    Bernoulli,
    Binomial,
    Emission,
    Incidence,
    NegativeBinomial,
    Poisson,
    Prevalence,
)
from jaxbda.model.declare.model import Model
from jaxbda.model.declare.piecewise import Piecewise
from jaxbda.model.declare.presets import seir, sir, sirs
from jaxbda.model.declare.transitions import Transition
from jaxbda.results.prediction import Prediction, prior_predictive
from jaxbda.sampling.kernel import kernel, sample
from jaxbda.sampling.state import Status

__all__ = [
    "Bernoulli",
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
    "log_likelihood",
    "plots",
    "prior_predictive",
    "read_data",
    "sample",
    "seir",
    "simulate",
    "sir",
    "sirs",
]
