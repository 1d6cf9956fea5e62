"""Small tables of people. To the oracle each person is a stratum, and each group a mixing matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from count_chain import Steps
from examples import Example, _emission, _prior, _rate
from oracle import Flow, Stream, Study
from random_studies import gamma_prior

import jaxbda as bda

TABLE = pd.DataFrame(
    {"home": ["a", "a", "b", "b"], "ward": [1, 2, 2, 3], "child": [0, 1, 1, 0], "start": ["I", "S", "S", "S"]},
    index=["Ada", "Ben", "Cy", "Di"],
)
TIMES = {"times": [0.6, 1.1, 2.0, 2.7, 4.0], "start": 0.0}


@dataclass(frozen=True, eq=False)
class Household(Example):
    declared: Any = None

    def model(self):
        return self.declared

    def data(self):
        def counts(name):
            blank = np.full(len(self.study.times), np.nan)
            return np.column_stack([self.reports.get((name, person), blank) for person in TABLE.index])

        streams = {
            name: self.reports[name] if name in self.reports else counts(name) for name in self.declared.emissions
        }
        return bda.Data(self.study.times, streams, start=self.study.start)

    def is_telling(self, reports, hidden):
        exact = [reports[name] for name, stream in self.study.streams.items() if stream.detection == 1.0]
        is_eventful = np.diff(hidden, axis=0).any((1, 2)).sum() >= 3 and np.nansum(list(reports.values())) >= 5
        return is_eventful and all((y > 0).sum() >= 2 for y in exact)


def _result(detection, false_positive):
    def pmf(report, count, p):
        chance = np.where(count > 0, *(p[x] if isinstance(x, str) else x for x in (detection, false_positive)))
        return np.where(report == 1, chance, (report == 0) * (1 - chance))

    return pmf


def _household(compartments, flows, results, priors, truth, counts=(), start=TABLE.start):
    """A flow ends with its `within`. A result is what it is of, its two probabilities, and who has any."""
    streams, emissions = dict(counts), {}
    for name, (of, *chances, who) in results.items():
        streams |= {(name, person): Stream(_result(*chances), **of, stratum=person) for person in who}
        emissions[name] = bda.Bernoulli(_emission(Stream("Poisson", **of, detection=1.0)).of, *chances)

    def for_the_oracle(source, target, rate, contacts=None, within=None):
        own = {person: lambda p, x=x: rate(p | {"child": x}) for person, x in TABLE.child.items()}
        mixing = within and np.equal.outer(*[TABLE[within].to_numpy(object)] * 2).astype(float).tolist()
        return Flow(source, target, own if callable(rate) else rate, contacts, mixing)

    def transition(source, target, rate, contacts=None, within=None):
        return bda.Transition(source, target, _rate(rate), contacts, within=within)

    initial = {person: {state: 1} for person, state in zip(TABLE.index, start, strict=True) if state}
    population = dict.fromkeys(TABLE.index, 1)
    study = Study(
        list(compartments), [for_the_oracle(*x) for x in flows], streams, population, priors, initial=initial, **TIMES
    )
    model = bda.Model(
        list(compartments),
        [transition(*flow) for flow in flows],
        emissions | {name: _emission(stream) for name, stream in dict(counts).items()},
        TABLE.assign(start=start),
        {name: _prior(prior) for name, prior in priors.items()},
        "start",
    )
    return Household(study, {name: np.array(value) for name, value in truth.items()}, declared=model)


_SWABS = {"prevalence": ["I"]}, "sensitivity", 0.1, TABLE.index
HOUSEHOLDS = {
    "households": _household(
        "SIR",
        [
            ("S", "I", "near", {"I": 1}, "home"),
            ("S", "I", Steps([1.1], [0.7, 0.3]), {"I": 1, "R": 0.2}, "ward"),
            ("S", "I", lambda p: p["town"] * (1 + 2 * p["child"]), {"I": 1}),
            ("I", "R", "mu"),
        ],
        {"swab": _SWABS, "recovery": ({"incidence": ("I", "R")}, 0.8, 0.0, ["Ada", "Cy"])},
        {
            "near": gamma_prior(0.7),
            "town": ("LogNormal", -2.0, 0.5),
            "mu": gamma_prior(0.5),
            "sensitivity": ("Beta", 8, 2),
        },
        {"near": 0.8, "town": 0.15, "mu": 0.5, "sensitivity": 0.8},
    ),
    "ward": _household(  # a cycle, a count beside the results, deaths, and a start that is partly known
        "SI",
        [("S", "I", "near", {"I": 1}, "ward"), ("S", "I", 0.3, {"I": 1}), ("I", "S", 1.0), ("I", None, 0.15)],
        {"swab": ({"prevalence": ["I"]}, 0.85, "false", ["Ben", "Di"])},
        {"near": gamma_prior(1.0), "false": ("Beta", 2, 10), "p_init": ("Dirichlet", [4, 3])},
        {"near": 1.0, "false": 0.15, "p_init": [0.6, 0.4]},
        counts={"cases": Stream("Binomial", incidence=("S", "I"), detection=0.7)},
        start=["I", None, "S", None],
    ),
}

# Beside exact counts, whose shares nobody can change alone.
COUNTED = {
    "deaths": _household(
        "SIR",
        [
            ("S", "I", "near", {"I": 1}, "home"),
            ("S", "I", lambda p: p["town"] * (1 + 2 * p["child"]), {"I": 1}),
            ("I", "R", 0.3),
            ("I", None, lambda p: 0.5 - 0.3 * p["child"]),
        ],
        {"swab": ({"prevalence": ["I"]}, 0.8, 0.2, ["Ben", "Di"])},
        {"near": gamma_prior(0.7), "town": gamma_prior(0.4)},
        {"near": 0.8, "town": 0.4},
        counts={"deaths": Stream("Binomial", incidence=("I", None), detection=1.0)},
    ),
    "census": _household(  # a cycle, two exact counts, and a noisy one
        "SI",
        [("S", "I", "near", {"I": 1}, "ward"), ("S", "I", 0.3), ("I", "S", lambda p: 0.6 + 0.6 * p["child"])],
        {"swab": ({"prevalence": ["I"]}, 0.8, 0.2, ["Cy"])},
        {"near": gamma_prior(1.0), "p_init": ("Dirichlet", [4, 3])},
        {"near": 1.0, "p_init": [0.6, 0.4]},
        counts={
            "cases": Stream("Binomial", incidence=("S", "I"), detection=1.0),
            "ill": Stream("Binomial", ["I"], detection=1.0),
            "calls": Stream("Poisson", ["S"], detection=0.7),
        },
        start=["I", None, "S", None],
    ),
}
