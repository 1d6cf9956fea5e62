"""Contacts whose weights are unknown. Each is linear in its parameter, so the oracle has it as two transitions."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from examples import EXAMPLES, Example, _prior
from households import HOUSEHOLDS, TABLE, Household
from oracle import Flow
from random_studies import gamma_prior

import jaxbda as bda


@dataclass(frozen=True, eq=False)
class _Declared(Example):
    declared: Any = None

    def model(self):
        return self.declared


def _parts(example, flows, transitions, priors):
    model, study = example.model(), replace(example.study, flows=flows, priors=priors)
    declared = {name: _prior(prior) for name, prior in priors.items()}
    truth = {name: np.array(prior[1] / prior[2]) for name, prior in priors.items() if isinstance(prior, tuple)}
    return (
        study,
        truth,
        bda.Model(model.compartments, transitions, model.emissions, model.population, declared, model.initial),
    )


def _villages():
    example = EXAMPLES["villages"]
    size = len(example.study.population)
    own, others, shedding = np.eye(size), np.eye(size, k=1) + 0.4 * np.eye(size, k=-1), np.linspace(0.6, 1.5, size)
    flows = [
        Flow("S", "I", "beta", {"I": 1}, (own * shedding).tolist()),
        Flow("S", "I", lambda p: p["beta"] * p["apart"], {"I": 1}, (others * shedding).tolist()),
        Flow("I", "R", 0.5),
    ]
    transitions = [
        bda.Transition("S", "I", "beta", "I", lambda p: own + p["apart"] * others, infectiousness=lambda p: shedding),
        bda.Transition("I", "R", 0.5),
    ]
    streams = {name: x._replace(detection=0.7) for name, x in example.study.streams.items()}
    example = replace(example, study=replace(example.study, streams=streams, flows=flows[::2], priors={"beta": 1.0}))
    study, truth, model = _parts(example, flows, transitions, {"beta": gamma_prior(0.7), "apart": gamma_prior(0.6)})
    return _Declared(study, truth, declared=model)


def _shedders():
    home, child = np.equal.outer(*[TABLE.home.to_numpy(object)] * 2) * 1.0, TABLE.child.to_numpy()
    flows = [
        Flow("S", "I", rate, {"I": 1}, matrix.tolist())
        for scale, pool in ((0.6, home), (0.15, np.ones((4, 4))))
        for rate, matrix in ((scale, pool * (1 - child)), (lambda p, scale=scale: scale * p["shed"], pool * child))
    ]

    def infectiousness(p):
        return 1 + (p["shed"] - 1) * p["child"]

    transitions = [
        bda.Transition("S", "I", 0.6, "I", within="home", infectiousness=infectiousness),
        bda.Transition("S", "I", 0.15, "I", infectiousness=infectiousness),
        bda.Transition("I", "R", "mu"),
    ]
    priors = {"shed": ("Gamma", 2, 1.0), "mu": gamma_prior(0.5), "sensitivity": 0.8}
    study, truth, model = _parts(HOUSEHOLDS["households"], [*flows, Flow("I", "R", "mu")], transitions, priors)
    return Household(study, truth, declared=model)


WEIGHTED = {"gravity": _villages(), "shedders": _shedders()}
