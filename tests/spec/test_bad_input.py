"""Each mistake is refused in a message that names the value, then the mend."""

import math

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from model_parts import ILL, PRIORS, STRATA

import jaxbda as bda
from jaxbda import Transition as T
from jaxbda.process.reports import line_up

DATES = pd.date_range("2020-03-01", periods=2)


def sir(population=10, initial=None, without=None, **priors):
    return bda.sir(population, {k: v for k, v in (PRIORS | priors).items() if k != without}, initial=initial)


def general(transition=None, emission=None, population=10, compartments=("S", "I"), **priors):
    emissions = {"cases": emission or bda.Binomial(ILL, 0.5)}
    priors["p_init"] = [0.5, 0.5]
    return bda.Model(compartments, [transition or T("S", "I", 1.0)], emissions, population, priors)


def with_rate(rate, **priors):
    return general(T("S", "I", rate), **priors)


def two_streams():
    return bda.Model(["S", "I"], [T("S", "I", 1)], dict.fromkeys("ab", bda.Poisson(ILL, 1)), 1, {}, {"S": 1})


MISTAKES = {
    # Priors
    r"No prior for 'mu'.*I -> R.*Add priors\['mu'\]": lambda: sir(without="mu"),
    "No prior for 'p_init'.*initial=": lambda: sir(without="p_init"),
    "Should 'beta' replace 'Beta'": lambda: sir(without="beta", Beta=1.0),
    "'gamma' is not used.*Remove": lambda: sir(gamma=1.0),
    "'p_init' is not used.*initial=": lambda: sir(initial={"S": 9, "I": 1}),
    "'mu' is Normal.*zero or more.*dist.Gamma": lambda: sir(mu=dist.Normal(1, 1)),
    "'rho' is Gamma.*between 0 and 1.*dist.Beta": lambda: sir(rho=dist.Gamma(1, 1)),
    "'rho' is Uniform.*between 0 and 1": lambda: sir(rho=dist.Uniform(0, 2)),
    "'p_init' is Beta.*dist.Dirichlet": lambda: sir(p_init=dist.Beta(np.ones(3), 1)),
    "'mu' is TransformedDistribution.*from -1 to 2.*zero or more": lambda: sir(
        mu=dist.TransformedDistribution(dist.Beta(1, 1), dist.transforms.AffineTransform(-1, 3))
    ),
    r"'p_init' has shape \(4,\).*each of 'S', 'I', 'R'": lambda: sir(p_init=dist.Dirichlet(np.ones(4))),
    r"'mu' has shape \(2,\).*one number": lambda: sir(mu=(1, 2)),
    r"'mu' has shape \(3,\).*2 strata": lambda: sir(STRATA, mu=dist.Gamma(1, 1).expand([3])),
    "'rho' is 80.*between 0 and 1": lambda: sir(rho=80),
    "'mu' is nan.*zero or more": lambda: sir(mu=np.nan),
    r"'p_init' is \[9.*sum to 1": lambda: sir(p_init=[9, 1, 0]),
    r"'p_init' is given for \['S', 'I'\].*list": lambda: sir(p_init={"S": 0.9, "I": 0.1}),
    "'mu' is Poisson.*continuous": lambda: sir(mu=dist.Poisson(1)),
    "'mu' is Delta.*number": lambda: sir(mu=dist.Delta(1.0)),
    "'mu' is ImproperUniform.*proper": lambda: sir(mu=dist.ImproperUniform(dist.constraints.positive, (), ())),
    r"'mu' is 'Gamma\(1, 2\)'.*NumPyro": lambda: sir(mu="Gamma(1, 2)"),
    "'mu' is <class.*NumPyro": lambda: sir(mu=dist.Gamma),
    "'mu' has concentration -1.*positive": lambda: sir(mu=dist.Gamma(-1, 1, validate_args=False)),
    "'mu' has scale -1.*positive": lambda: sir(mu=dist.Normal(1, -1, validate_args=False).expand([1])),
    "'mu' has high inf.*finite": lambda: sir(mu=dist.Uniform(0, np.inf)),
    "'mu' has low 2.*less than high": lambda: sir(mu=dist.Uniform(2, 1)),
    r"'mu' is given for \['young'\].*'old'": lambda: sir(STRATA, mu={"young": 1.0}),
    "'mu' for the strata.*separate parameters": lambda: sir(STRATA, mu={"young": 1.0, "old": dist.Gamma(1, 1)}),
    "priors is 10.*Give": lambda: bda.sir(PRIORS, 10),
    # Population and start
    "population is 0.*1 or more": lambda: sir(0),
    "population is 7.5.*whole": lambda: sir(7.5),
    r"population\['old'\] is -1.*whole": lambda: sir({"young": 3, "old": -1}),
    "initial adds up to 9.*10.*agree": lambda: bda.sir(10, {"beta": 1, "mu": 1, "rho": 1}, initial={"S": 8, "I": 1}),
    "compartment 'i' in initial.*Did you mean 'I'": lambda: sir(initial={"S": 9, "i": 1}),
    r"initial is \[9, 1, 0\].*compartment: count": lambda: sir(initial=[9, 1, 0]),
    "initial is {'S': 10}.*'young', 'old'": lambda: sir(STRATA, initial={"S": 10}),
    # Transitions
    "compartments is 'SI'.*list": lambda: general(compartments="SI"),
    r"\['S', 'I', 'I'\].*distinct": lambda: general(compartments=["S", "I", "I"]),
    "compartment 'E' in the transition S -> E.*'S', 'I'": lambda: general(T("S", "E", 1)),
    "compartment 'A' in the contacts.*Use one of": lambda: general(T("S", "I", 1, {"I", "A"})),
    "S -> S goes nowhere.*target": lambda: T("S", "S", 1),
    "S -> I is -1.*zero or more": lambda: with_rate(-1),
    "S -> I is <numpyro.*goes in priors": lambda: with_rate(dist.Gamma(1, 1)),
    "'beta/10'.*lambda": lambda: with_rate("beta/10", beta=1),
    r"given for \['kids'\].*each stratum": lambda: with_rate({"kids": 1}, population=STRATA),
    r"weights in.*\['w'\].*mixing or infectiousness": lambda: T("S", "I", 1, {"I": "w"}),
    r"mixing matrix.*\(3, 3\).*\(2, 2\)": lambda: general(T("S", "I", 1, "I", np.eye(3)), population=STRATA),
    r"mixing.*\[\[1, 2\], \[3\]\].*square": lambda: T("S", "I", 1, "I", [[1, 2], [3]]),
    "mixing but no contacts.*contacts='I'": lambda: T("S", "I", 1, mixing=np.eye(2)),
    r"breaks \[2, 1\].*increasing": lambda: bda.Piecewise([2, 1], [1, 2, 3]),
    "list of 2 values, but it has 1": lambda: bda.Piecewise([1], ["a"]),
    "list of 2 values, not 3": lambda: bda.Piecewise([1], 3),
    "breaks Datetime.*increasing": lambda: bda.Piecewise(DATES[::-1], [1, 2, 3]),
    # Functions
    "No prior for 'R0'.*Add": lambda: with_rate(lambda p: p["R0"]),
    "S -> I cannot be compiled.*jax.numpy": lambda: with_rate(lambda p: math.exp(p["a"]), a=1),
    r"S -> I failed.*'a'.*lambda p: p\[": lambda: with_rate(lambda p: p.a, a=1),
    "S -> I failed.*'b'.*lambda p:": lambda: with_rate(lambda a, b: a * b, a=1, b=1),
    "S -> I failed: it returned nothing": lambda: with_rate(lambda p: None),
    "is -1.0, but the rate.*zero or more": lambda: with_rate(lambda p: p["a"] - p["b"], a=1, b=2),
    "is nan, but the rate.*zero or more": lambda: with_rate(lambda p: jnp.log(p["a"]), a=-1),
    "is 1.5, but the detection of 'cases'.*between": lambda: general(
        None, bda.Binomial(ILL, lambda p: 3 * p["a"]), a=0.5
    ),
    # Emissions
    "Binomial is of 'I'.*bda.Prevalence": lambda: bda.Binomial("I", 0.5),
    "is 1.2, but the detection.*between": lambda: general(None, bda.Binomial(ILL, 1.2)),
    "is 0.0, but the dispersion.*above zero": lambda: general(None, bda.NegativeBinomial(ILL, 1, 0)),
    "compartment 'H' in the stream 'cases'": lambda: general(None, bda.Poisson(bda.Prevalence("H"), 1)),
    "stratum 'Old' in the stream 'cases'.*'old'": lambda: general(
        None, bda.Poisson(bda.Prevalence("I", "Old"), 1), STRATA
    ),
    "'cases' counts transitions from I to S.*S -> I": lambda: general(None, bda.Poisson(bda.Incidence("I", "S"), 1)),
    "emissions is.*bda.Emission": lambda: general(None, lambda n, p: dist.Poisson(n)),
    "'cases' failed.*not a NumPyro distribution": lambda: general(None, bda.Emission(ILL, lambda n, p: n)),
    "'cases' failed.*lambda count, p": lambda: general(None, bda.Emission(ILL, lambda n: dist.Poisson(n))),
    # Data
    "time 1 follows time 2.*Sort": lambda: bda.Data([0, 2, 1], [1, 1, 1]),
    "repeats time 2.*Merge": lambda: bda.Data([2, 2], [1, 1]),
    r"times\[1\] is nan.*drop": lambda: bda.Data([0, np.nan], [1, 1]),
    "'cases' at time 1 is -3.*NaN": lambda: bda.kernel(sir(), bda.Data([0, 1], [1, -3])),
    "'cases' at 2020-03-02 is 3.4.*whole": lambda: bda.kernel(sir(), bda.Data(DATES, [1, 3.4])),
    "each of several once": lambda: bda.Incidence("S", "I", ["old", "old"]),
    "stratum 'odl'.*'old'": lambda: general(
        emission=bda.Binomial(bda.Prevalence("I", ["young", "odl"]), 0.5), population=STRATA
    ),
    r"shape \(1,\) but there are 2 times.*NaN": lambda: bda.Data([0, 1], [1]),
    r"shape \(0,\).*one or more": lambda: bda.Data([], []),
    "times must be numbers.*'22 Jan'.*read_data": lambda: bda.Data(["22 Jan"], [1]),
    "times must be numbers.*sequence": lambda: bda.Data([1, [2, 3]], [1, 1]),
    "'cases' are dates.*times first": lambda: bda.Data([1, 2], DATES),
    "stream named 0.*text": lambda: bda.Data([1, 2], pd.DataFrame([1, 2])),
    "start is 3.*earlier start": lambda: bda.Data([1, 2], [1, 1], start=3),
    "start is 0.*date too": lambda: bda.Data(DATES, [1, 1], start=0),
    "start is '01/02/2020'.*year-month-day": lambda: bda.Data(DATES, [1, 1], start="01/02/2020"),
    "'b' has no data.*counts=": lambda: line_up(two_streams(), bda.Data([0], {"a": [1]})),
    "counts of 'deaths'.*Add an emission": lambda: line_up(sir(), bda.Data([0], {"cases": [1], "deaths": [1]})),
    "data is a list.*bda.Data": lambda: line_up(sir(), [1, 2]),
    "model is a Data.*order": lambda: line_up(bda.Data([0], [1]), sir()),
    # Default priors
    "model 'SIR'.*Did you mean 'sir'": lambda: bda.default_priors("SIR", 10, bda.Data([0], [1])),
    "streams 'S', 'I'.*only": lambda: bda.default_priors("sir", 261, bda.datasets.eyam()),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_refused(message):
    with pytest.raises((ValueError, TypeError), match=f"(?s){message}"):
        MISTAKES[message]()
