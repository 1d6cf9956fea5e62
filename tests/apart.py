"""Strata that each have their own reports, and meet little or never."""

from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
from examples import _ILL, _INFECTION, _LATER, _NEW, _PRIORS, _RECOVERY, EXAMPLES, _example
from oracle import Flow
from random_studies import gamma_prior
from spelt_out import Combined
from weighted import WEIGHTED

import jaxbda as bda


def _without_total(example):
    streams = {name: x for name, x in example.study.streams.items() if x.stratum}
    return replace(example, study=replace(example.study, streams=streams), gaps={}, peak=2)


def _gravity():
    model = WEIGHTED["gravity"].declared
    emissions = {name: model.emissions[name] for name in ("far", "near")}
    declared = bda.Model(
        model.compartments, model.transitions, emissions, model.population, model.priors, model.initial
    )
    return replace(_without_total(WEIGHTED["gravity"]), declared=declared)


APART = {
    "homes": _example(
        _PRIORS | {"beta": {"young": gamma_prior(0.5), "old": gamma_prior(0.8)}},
        {"beta": [0.5, 0.8]},
        flows=[_INFECTION._replace(mixing=[[1, 0], [0, 0.7]]), Flow("S", "I", 0.1), _RECOVERY],
        streams={"young": _NEW._replace(stratum="young"), "old": _ILL._replace(stratum="old")},
        gaps={"young": [4]},
        population={"young": 4, "old": 3},
        initial={"young": {"S": 3, "I": 1}, "old": {"S": 2, "I": 1}},
        peak=2,
        **_LATER,
    ),
    "road": _without_total(EXAMPLES["villages"]),
    "road by gravity": _gravity(),
    "drawn starts": EXAMPLES["strata"],
    "counted towns": _without_total(EXAMPLES["counted_strata"]),
}


class Pooled(Combined):
    """Three homes with pooled rates, drawn starts, a shape and arrivals. The last reads the first one's detection."""

    def model(self):
        names = list("abc")
        transitions = [
            bda.Transition("S", "I", "beta", contacts="I", mixing=np.eye(3)),
            bda.Transition("I", "R", lambda p: p["mu"] * (1 + np.eye(3)[2] * p["rho"][0]), shape="k"),
            bda.Transition(None, "S", 0.3),
        ]
        priors = {
            "beta": lambda p: dist.LogNormal(p["centre"], p["spread"]).expand([3]),
            "centre": dist.Normal(-1.0, 0.3),
            "spread": dist.Gamma(2.0, 5.0),
            "mu": dist.Gamma(4.0, 8.0),
            "k": dist.Uniform(1.0, 2.0),
            "rho": dist.Beta(2.0, 2.0).expand([3]),
        }
        emissions = {name: bda.Binomial(bda.Incidence("I", "R", name), "rho") for name in names}
        initial = {"a": {"I": dist.Poisson(1.5)}, "b": {"I": dist.Binomial(2, 0.5), "R": 1}, "c": {"I": 2}}
        return bda.Model(list("SIR"), transitions, emissions, dict.fromkeys(names, 4), priors, initial)

    def prior_draws(self, rng, size):
        centre, spread = rng.normal(-1.0, 0.3, size), rng.gamma(2.0, 1 / 5, size)
        return {
            "beta": rng.lognormal(centre[:, None], spread[:, None], (size, 3)),
            "centre": centre,
            "spread": spread,
            "mu": rng.gamma(4.0, 1 / 8, size),
            "k": rng.uniform(1.0, 2.0, size),
            "rho": rng.beta(2.0, 2.0, (size, 3)),
        }

    def also_compared(self, params):
        rates = (np.log(params["beta"]) - params["centre"][:, None]) / params["spread"][:, None]
        return {"rates": np.abs(rates) + 0.3, "detections": np.abs(params["rho"] - 0.5) + 0.3}
