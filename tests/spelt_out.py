"""Models with shapes, walks, noise, pooled priors and drawn starts. The oracle gets each spelt out in its plain
terms."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from count_chain import Steps
from examples import Example
from oracle import Flow, Stream, Study
from scipy import stats

import jaxbda as bda

_TIMES = {"times": [1.0, 2.0, 3.0, 4.0], "start": 0.0}
_RATES = {"beta": ("Gamma", 4, 16), "mu": ("Gamma", 4, 8)}
_PRIORS = {"beta": dist.Gamma(4.0, 16.0), "mu": dist.Gamma(4.0, 8.0)}
_INFECTION, _RECOVERY = bda.Transition("S", "I", "beta", contacts="I"), bda.Transition("I", "R", "mu")
_ILL, _NEW = bda.Binomial(bda.Prevalence("I"), 0.8), bda.Poisson(bda.Incidence("S", "I"), 0.9)
_STANDARD, _UNIFORM = ("LogNormal", 0.0, 1.0), ("Uniform", 0.0, 1.0)


@dataclass(frozen=True, eq=False)
class SpeltOut(Example):
    declared: Any = None

    def model(self):
        return self.declared

    @property
    def shared(self):
        return [name for name in self.study.free if name in self.declared.priors]

    def posterior(self):
        return {name: super(SpeltOut, self).posterior()[name] for name in self.shared}


def _stage(p, number, is_exit):
    """The rate of leaving that stage of I, for R or for the next."""
    k, v = np.ceil(p["k"]), 1 / p["k"]
    q = (k * v - np.sqrt(np.abs(k * (1 + v) - k**2 * v))) / (1 + v)
    ends = np.select([number >= k, number == k - 1], [1.0, np.clip(q, 0, 1)], 0.0)
    return p["mu"] * (k - q) * (ends if is_exit else 1 - ends)


def _shaped(prior, declared_prior, population=6):
    stages = ["I", "I2", "I3"]
    flows = [Flow("S", "I", "beta", dict.fromkeys(stages, 1))]
    flows += [Flow(name, "R", lambda p, k=k: _stage(p, k, True)) for k, name in enumerate(stages, 1)]
    flows += [Flow(stages[k - 1], stages[k], lambda p, k=k: _stage(p, k, False)) for k in (1, 2)]
    streams, initial = {"cases": Stream("Binomial", stages, detection=0.9)}, {"S": 3, "I": 3}
    study = Study(["S", *stages, "R"], flows, streams, 6, _RATES | {"k": prior}, initial=initial, **_TIMES)
    emission = bda.Binomial(bda.Prevalence("I"), 0.9)
    model = bda.sir(
        population,
        _PRIORS | {"k": declared_prior},
        initial=initial if isinstance(population, int) else "first",
        emission=emission,
        shapes={"I": "k"},
    )
    return SpeltOut(study, {"beta": 0.3, "mu": 0.5} | ({"k": 2.8} if isinstance(prior, tuple) else {}), declared=model)


def _unit_gamma(u, shape):
    return stats.gamma.ppf(u, shape) / shape


def _sir(rate, priors, stream, **more):
    flows = [Flow("S", "I", rate, {"I": 1}), Flow("I", "R", "mu")]
    more = {"initial": {"S": 7, "I": 2}} | _TIMES | more
    return Study(list("SIR"), flows, {"cases": stream}, 9, priors, **more)


def _model(rate, priors, emission, initial=None):
    transitions = [replace(_INFECTION, rate=rate), _RECOVERY]
    return bda.Model(list("SIR"), transitions, {"cases": emission}, 9, priors, initial or {"S": 7, "I": 2})


def _noise():
    """Its periods end between reports."""
    rate = Steps([1.5, 3.0], [lambda p, u=u: p["beta"] * _unit_gamma(p[u], 1.5 / p["sd"] ** 2) for u in "abc"])
    priors = {"beta": _RATES["beta"], "mu": 0.5, "sd": ("Gamma", 4, 5)} | dict.fromkeys("abc", _UNIFORM)
    study = _sir(rate, priors, Stream("Poisson", incidence=("S", "I"), detection=0.9))
    declared = _PRIORS | {"mu": 0.5, "sd": dist.Gamma(4.0, 5.0), "noise": bda.GammaNoise("sd", 1.5)}
    truth = {"beta": 0.25, "sd": 0.8, "a": 0.1, "b": 0.95, "c": 0.5}
    return SpeltOut(study, truth, declared=_model(lambda p: p["beta"] * p["noise"], declared, _NEW), peak=3)


def _walk():
    """The rate of infection and the detection both read it."""
    walked = [lambda p: 1.0, lambda p: p["a"] ** p["sd"], lambda p: (p["a"] * p["b"]) ** p["sd"]]
    rate = Steps([2.0, 4.0], [lambda p, w=w: p["beta"] * w(p) for w in walked])
    detection = Steps([2.0, 4.0], [lambda p, w=w: 1 / (1 + 0.3 * w(p)) for w in walked])
    priors = {"beta": _RATES["beta"], "mu": 0.3, "sd": ("Gamma", 4, 5), "a": _STANDARD, "b": _STANDARD}
    study = _sir(
        rate, priors, Stream("Binomial", ["I"], detection=detection), times=[0.0, 1.0, 2.0, 3.0, 4.0, 5.0], start=None
    )
    declared = _PRIORS | {"mu": 0.3, "sd": dist.Gamma(4.0, 5.0), "drift": bda.RandomWalk("sd", 2)}
    emission = bda.Binomial(bda.Prevalence("I"), lambda p: 1 / (1 + 0.3 * jnp.exp(p["drift"])))
    model = _model(lambda p: p["beta"] * jnp.exp(p["drift"]), declared, emission)
    return SpeltOut(study, {"beta": 0.1, "sd": 1.0, "a": 4.0, "b": 1.0}, declared=model, peak=4)


def _pooled():
    """The two rates are pooled, and keep their conjugate updates."""
    rates = [lambda p, u=u: p["mean"] * _unit_gamma(p[u], p["alike"]) for u in "ab"]
    priors = {"mean": ("Gamma", 4, 10), "alike": ("LogNormal", 1.0, 1.0), "a": _UNIFORM, "b": _UNIFORM}
    flows = [Flow("S", "I", rates[0], {"I": 1}), Flow("I", "R", rates[1])]
    study = replace(_sir(None, priors, Stream("Binomial", ["I"], detection=0.8)), flows=flows)

    def prior(p):
        return dist.Gamma(p["alike"], p["alike"] / p["mean"])

    declared = {"beta": prior, "mu": prior, "mean": dist.Gamma(4.0, 10.0), "alike": dist.LogNormal(1.0, 1.0)}
    return SpeltOut(
        study, {"mean": 0.3, "alike": 2.0, "a": 0.5, "b": 0.7}, declared=_model("beta", declared, _ILL), peak=4
    )


def _start():
    """The two counts do not always fit into the population."""
    drawn = {"I": stats.poisson(2.0), "R": stats.betabinom(8, 2.0, 3.0)}
    study = _sir("beta", _RATES, Stream("Binomial", ["I"], detection=0.8), initial=None, drawn=drawn)
    initial = {"I": dist.Poisson(2.0), "R": dist.BetaBinomial(2.0, 3.0, 8)}
    return SpeltOut(study, {"beta": 0.3, "mu": 0.5}, declared=_model("beta", _PRIORS, _ILL, initial), peak=4)


SPELT_OUT = {
    "known shape": _shaped(2.4, 2.4),
    "unknown shape": _shaped(("Uniform", 1.0, 3.0), dist.Uniform(1.0, 3.0)),
    "shape of people": _shaped(("Uniform", 1.0, 3.0), dist.Uniform(1.0, 3.0), pd.DataFrame({"first": list("SSSIII")})),
    "noise": _noise(),
    "walk": _walk(),
    "pooled": _pooled(),
    "start": _start(),
}


class Combined:
    """All at once, in four strata. It is too large for the oracle, and serves Geweke's test."""

    def model(self):
        names = list("abcd")
        transitions = [
            bda.Transition("S", "I", lambda p: p["beta"] * p["noise"] * p["day"], contacts="I", mixing=0.3 + np.eye(4)),
            bda.Transition("I", "R", "mu", shape="k"),
            bda.Transition("I", None, 0.1, shape="k"),
            bda.Transition("I", "S", 0.05),
        ]
        emissions = {name: bda.Binomial(bda.Incidence("I", "R", name), 0.7) for name in names[:2]}
        emissions["ill"] = bda.Poisson(bda.Prevalence("I"), lambda p: jnp.exp(p["drift"]))
        priors = {
            "beta": lambda p: dist.LogNormal(p["centre"], p["spread"]).expand([4]),
            "centre": dist.Normal(-2.0, 0.3),
            "spread": dist.Gamma(2.0, 5.0),
            "mu": lambda p: dist.Gamma(4.0, 6.0 + 4 * p["spread"]),
            "k": dist.Uniform(1.0, 3.0),
            "noise": bda.GammaNoise("spread", 1.5),
            "drift": bda.RandomWalk("spread", 1),
            "day": bda.Cycle(dist.Gamma(8.0, 8.0).expand([2])),
        }
        initial = {"a": {"I": dist.Poisson(1.5)}, "b": {"I": dist.Binomial(2, 0.5), "R": 1}, "c": {"I": 1}}
        return bda.Model(list("SIR"), transitions, emissions, dict.fromkeys(names, 3), priors, initial)

    def data(self):
        return bda.Data([1.0, 2.0, 3.0], dict.fromkeys(self.model().emissions, np.zeros(3)), start=0.0)

    def prior_draws(self, rng, size):
        centre, spread = rng.normal(-2.0, 0.3, size), rng.gamma(2.0, 1 / 5, size)
        shape, steps = 1.5 / spread[:, None] ** 2, spread[:, None] * rng.normal(size=(size, 3)) * [0, 1, 1]
        return {
            "beta": rng.lognormal(centre[:, None], spread[:, None], (size, 4)),
            "centre": centre,
            "spread": spread,
            "mu": rng.gamma(4.0, 1 / (6.0 + 4 * spread)),
            "k": rng.uniform(1.0, 3.0, size),
            "noise": rng.gamma(shape, 1 / shape, (size, 2)),
            "drift": steps.cumsum(1),
            "day": rng.gamma(8.0, 1 / 8, (size, 2)),
        }

    def also_compared(self, params):
        """Their means would not show a wrong spread."""
        spread = params["spread"][:, None]
        standardised = {
            "steps": np.diff(params["drift"]) / spread,
            "noises": (params["noise"] - 1) / spread,
            "rates": (np.log(params["beta"]) - params["centre"][:, None]) / spread,
        }
        return {name: np.abs(values) + 0.3 for name, values in standardised.items()} | {
            "bend": 0.3 + np.abs(params["k"] - 2)
        }


class Delayed(Combined):
    """Two delays of one count, of which one is unknown, beside noise."""

    def model(self):
        late = bda.Incidence("S", "I", delay=lambda p: dist.LogNormal(jnp.log(p["lag"]), 0.3))
        emissions = {
            "cases": bda.Poisson(bda.Incidence("S", "I", "a", delay=[0.2, 0.5, 0.3]), "rho"),
            "late": bda.NegativeBinomial(late, 0.8, 5.0),
            "removed": bda.Poisson(bda.Incidence("I", "R", delay=[0.0, 1.0]), 0.9),
        }
        priors = _PRIORS | {"rho": dist.Gamma(4.0, 4.0), "lag": dist.Uniform(0.5, 1.5), "noise": bda.GammaNoise(0.5, 1)}
        transitions = [replace(_INFECTION, rate=lambda p: p["beta"] * p["noise"]), _RECOVERY]
        initial = {"a": {"S": 4, "I": 1}, "b": {"S": 3, "I": 1}}
        return bda.Model(list("SIR"), transitions, emissions, {"a": 5, "b": 4}, priors, initial)

    def prior_draws(self, rng, size):
        rates = {"beta": rng.gamma(4.0, 1 / 16, size), "mu": rng.gamma(4.0, 1 / 8, size)}
        streams = {"rho": rng.gamma(4.0, 1 / 4, size), "lag": rng.uniform(0.5, 1.5, size)}
        return rates | streams | {"noise": rng.gamma(4.0, 1 / 4, (size, 3))}

    def also_compared(self, params):
        return {}
