"""Exact Bayesian inference for stochastic epidemic models."""

from jaxbda import datasets, plots
from jaxbda.chains.core import kernel, sample
from jaxbda.chains.state import Status
from jaxbda.fitting.backtest import backtest
from jaxbda.fitting.fit import fit
from jaxbda.fitting.result import Fit, load
from jaxbda.io.read import read_data
from jaxbda.process.paths.simulate import simulate
from jaxbda.results.prediction import Prediction, prior_predictive
from jaxbda.smc.likelihood import log_likelihood
from jaxbda.spec.data import Data
from jaxbda.spec.default_priors import default_priors
from jaxbda.spec.emissions import (
    Bernoulli,
    Binomial,
    Emission,
    Incidence,
    NegativeBinomial,
    Poisson,
    Prevalence,
)
from jaxbda.spec.model import Model
from jaxbda.spec.ongoing import Cycle, GammaNoise, RandomWalk
from jaxbda.spec.piecewise import Piecewise
from jaxbda.spec.presets import seir, sir, sirs
from jaxbda.spec.transitions import Movement, Transition

__version__ = "0.1.0"

__all__ = [
    "Bernoulli",
    "Binomial",
    "Cycle",
    "Data",
    "Emission",
    "Fit",
    "GammaNoise",
    "Incidence",
    "Model",
    "Movement",
    "NegativeBinomial",
    "Piecewise",
    "Poisson",
    "Prediction",
    "Prevalence",
    "RandomWalk",
    "Status",
    "Transition",
    "backtest",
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
