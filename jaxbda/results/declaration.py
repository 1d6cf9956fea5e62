"""A model as plain data, which JSON can hold and any later release can read.

Code is never stored. A function, or a prior of an unlisted family, is known by its values at a few probes, which
are enough to tell whether a model given later is the same one.
"""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from jaxbda.process.families import family_of
from jaxbda.results.probes import (
    PROBED,
    Probes,
    agree,
    draw_probes,
    probed,
    probed_delay,
    probed_link,
    probed_mixing,
    probed_prior,
)
from jaxbda.spec.describing import describe_prior
from jaxbda.spec.distributions.latent import Walk
from jaxbda.spec.distributions.mending import as_given, usual_promotion
from jaxbda.spec.distributions.parts import arguments_of
from jaxbda.spec.emissions import (
    Bernoulli,
    Binomial,
    Emission,
    Incidence,
    NegativeBinomial,
    Poisson,
    Prevalence,
    Reporting,
    delay_of,
    strata_counted,
)
from jaxbda.spec.formula import Formula
from jaxbda.spec.known import openings
from jaxbda.spec.model import Model, known_start, people_of, scope_of, sizes_of, start_priors
from jaxbda.spec.ongoing import Cycle, GammaNoise, RandomWalk, is_latent
from jaxbda.spec.piecewise import Piecewise, with_values
from jaxbda.spec.product import Product
from jaxbda.spec.scope import is_free, shape_of
from jaxbda.spec.transitions import Movement, Transition

Declaration = dict[str, Any]

FAMILIES: dict[str, Any] = {
    name: getattr(dist, name)
    for name in """Beta Cauchy Chi2 Dirichlet Exponential Gamma HalfCauchy HalfNormal InverseGamma Kumaraswamy Laplace
    LogNormal LogUniform Logistic Normal Pareto StudentT Uniform Weibull ExpandedDistribution Independent
    LeftTruncatedDistribution RightTruncatedDistribution TwoSidedTruncatedDistribution
    BetaBinomial BinomialProbs CategoricalProbs DiscreteUniform GammaPoisson GeometricProbs NegativeBinomial2
    Poisson""".split()  # noqa: SIM905
}
_EMISSIONS = {family.__name__: family for family in (Binomial, Poisson, NegativeBinomial, Bernoulli)}
_SHAPES = ("batch_shape", "reinterpreted_batch_ndims", "is_sparse")  # the arguments that are not arrays of floats


def declare(model: Model, probes: Probes | None = None) -> Declaration:
    points, scope = functools.cache(lambda: probes or draw_probes(model)), scope_of(model)

    @functools.cache
    def code(function: Any, is_emission: bool = False) -> Declaration:
        return probed(function, is_emission, scope, points())

    def rate(value: Any) -> Any:
        if isinstance(value, Piecewise):
            return {"breaks": list(value.breaks), "values": [rate(part) for part in value.values]}
        if isinstance(value, Mapping):
            return {"strata": {str(stratum): rate(value[stratum]) for stratum in model.strata}}
        if isinstance(function := getattr(value, "function", None), Product):
            return {"product": [function.number, list(function.factors), list(function.exponents)]}
        return code(value) if callable(value) else value

    def transition(t: Transition) -> Declaration:
        if isinstance(t, Movement):
            return {"compartments": list(t.compartments), "rate": rate(t.rate), "matrix": list(map(list, t.matrix))}
        contacts = t.contacts and dict(t.contacts)
        mixing = (
            probed_mixing(t.mixing, scope, points()) if callable(t.mixing) else t.mixing and list(map(list, t.mixing))
        )
        plain = {"source": t.source, "target": t.target, "rate": rate(t.rate), "contacts": contacts, "mixing": mixing}
        plain |= {} if t.infectiousness is None else {"infectiousness": rate(t.infectiousness)}
        return plain | ({} if t.within is None else {"within": t.within}) | ({} if t.shape == 1 else {"shape": t.shape})

    def emission(e: Reporting) -> Declaration:
        if (delay := delay_of(e)) is None:
            return timely(e)
        if isinstance(delay, Formula):
            return timely(e) | {"delay": probed_delay(delay, scope, points())}
        return timely(e) | {"delay": list(delay) if isinstance(delay, tuple) else fixed_distribution(delay)}

    def timely(e: Reporting) -> Declaration:
        if isinstance(e, Emission):
            return {**_counted(e.of), **code(e.distribution, is_emission=True)}
        terms = {field: rate(term) for field, term in e._terms().items()}
        return {**_counted(e.of), "family": type(family_of(e)).__name__, "terms": terms}

    def prior(name: str) -> Any:
        value = scope.priors[name]
        if is_latent(model.priors[name]):
            kind = RandomWalk if isinstance(value, Walk) else GammaNoise
            return {"process": kind.__name__, "sd": scope.links.get(name, float(value.scale))}
        if name in scope.links:
            return probed_link(name, scope, points())
        if _is_listed(as_given(value)):
            return _plain(as_given(value))
        return probed_prior(value, [point[name] for point in points()])

    def parameter(name: str) -> Declaration:
        plain = {"free": is_free(scope.priors[name]), "shape": list(shape_of(scope.priors[name]))}
        timed = scope.timed.get(name)
        if timed is not None and timed._rule:
            plain["every"] = timed._rule.every
            if timed._rule.cycle:
                return plain | {"since": str(since) if isinstance(since := timed._rule.since, pd.Timestamp) else since}
            plain["latent"] = True
        return plain if timed is None else plain | {"breaks": list(timed.breaks), "axis": timed._axis}

    def derived_form(names: tuple[str, ...]) -> Declaration:
        if not scope.timed.keys() & names:
            return {}
        latent = any(is_latent(model.priors.get(name)) for name in names)
        return {"breaks": openings(names, scope)[1:].tolist(), "axis": 0, "latent": latent}

    def fixed_distribution(prior: Any) -> Any:
        if _is_listed(prior):
            return _plain(prior)
        points()  # so that the model is known to be needed
        return probed_prior(prior, [0, 1, 2, 7, 60, 900])

    def additions() -> Declaration:
        """Only those that the model has."""
        found = {
            "start_priors": [[*place, fixed_distribution(prior)] for place, prior in start_priors(model).items()],
            "derived": {name: code(formula) for name, formula in model.derived.items()},
            "derived_forms": {name: derived_form(formula.names) for name, formula in model.derived.items()},
        }
        return {name: part for name, part in found.items() if part}

    with jax.enable_x64(True), usual_promotion():
        return {
            "compartments": list(model.compartments),
            "strata": [str(stratum) for stratum in model.strata],
            "population": sizes_of(model),
            "initial": _initial(model),
            **_people(model),
            "parameters": {name: parameter(name) for name in model.priors},
            "priors": {name: prior(name) for name in model.priors},
            "transitions": [transition(t) for t in model.transitions],
            "emissions": {name: emission(e) for name, e in model.emissions.items()},
            "descriptions": {name: describe_prior(x) for name, x in (model.priors | _starts_by_name(model)).items()},
            **additions(),
            "probes": points() if points.cache_info().currsize else None,
        }


def rebuild(declaration: Declaration) -> Model | None:
    """The model, unless part of it was code."""
    if declaration["probes"] is not None:
        return None
    strata, sizes, initial = declaration["strata"], declaration["population"], declaration["initial"]
    transitions = [
        (Movement if "matrix" in t else Transition)(**{**t, "rate": _rate(t["rate"])})
        for t in declaration["transitions"]
    ]
    population = dict(zip(strata, sizes, strict=True)) if strata else sizes[0]
    if people := declaration.get("people"):
        population = pd.DataFrame(people["columns"], people_index(declaration))
    elif initial:
        initial = _with_start_priors(declaration)
        initial = dict(zip(strata, initial, strict=True)) if strata else initial[0]

    def prior(name: str) -> Any:
        plain, form = declaration["priors"][name], declaration["parameters"][name]
        if form.get("latent"):
            return {"RandomWalk": RandomWalk, "GammaNoise": GammaNoise}[plain["process"]](plain["sd"], form["every"])
        value = _prior(plain)
        if "every" in form:
            return Cycle(value, form["every"], form["since"])
        if "breaks" not in form:
            return value
        return with_values(Piecewise(form["breaks"], [0] * (len(form["breaks"]) + 1)), value, form["axis"])

    with jax.enable_x64(True):
        emissions = {name: _emission(emission) for name, emission in declaration["emissions"].items()}
        priors = {name: prior(name) for name in declaration["priors"]}
        return Model(declaration["compartments"], transitions, emissions, population, priors, initial)


def _with_start_priors(declaration: Declaration) -> list[dict[str, Any]]:
    """Only a stratum with no count in its first compartment can have any."""
    by_stratum = [{name: n for name, n in counts.items() if n} for counts in declaration["initial"]]
    for stratum, compartment, plain in declaration.get("start_priors", ()):
        by_stratum[stratum][declaration["compartments"][compartment]] = _prior(plain)
    return by_stratum if "start_priors" in declaration else declaration["initial"]


def _starts_by_name(model: Model) -> dict[str, Any]:
    """As the samples name them, unless strata may each have their own."""
    priors = {} if model.strata else start_priors(model)
    return {f"initial_{model.compartments[compartment]}": prior for (_, compartment), prior in priors.items()}


def people_index(declaration: Declaration) -> pd.Index:
    return pd.Index(declaration["people"]["index"], name="person")


def difference(declaration: Declaration, model: Model) -> str | None:
    """The first part in which a model is not the declared one."""
    given = declare(model)
    for part in ("compartments", "strata", "population", "people", "initial", "parameters"):
        if not _same(declaration.get(part), given.get(part)):
            return part
    if declaration["probes"] not in (None, given["probes"]):
        try:
            given = declare(model, declaration["probes"])
        except ValueError:  # NumPyro refuses a probe outside this model's priors
            return "priors"
    parts = "priors", "start_priors", "transitions", "emissions", "derived"
    return next((part for part in parts if not _same(declaration.get(part), given.get(part))), None)


def _same(one: Any, other: Any) -> bool:
    if not (isinstance(one, dict | list) and type(one) is type(other)):
        return bool(one == other)
    if isinstance(one, list):
        return len(one) == len(other) and all(map(_same, one, other))
    keys = [key for key in other if key in one or key not in PROBED]  # an older file has fewer probes
    return list(one) == keys and all((agree if key in PROBED else _same)(one[key], other[key]) for key in one)


def _people(model: Model) -> Declaration:
    """Their labels, and only those columns that the model reads. Groups are stored as numbers."""
    if (people := people_of(model)) is None:
        return {}
    columns = {t.within: people.groups(t.within, t.label).tolist() for t in model.transitions if t.within is not None}
    columns |= {name: x.tolist() for name, x in scope_of(model).priors.items() if name not in model.priors}
    if model.initial is not None:
        columns[model.initial] = [x if isinstance(x, str) else None for x in people.table[model.initial]]
    labels = people.index.tolist()
    return {
        "people": {
            "index": labels if all(type(x) is int for x in labels) else list(map(str, labels)),
            "columns": columns,
        }
    }


def _initial(model: Model) -> list[dict[str, int]] | str | None:
    if model.initial is None or isinstance(model.initial, str):
        return model.initial
    by_stratum = known_start(model).astype(int).tolist()
    return [dict(zip(model.compartments, counts, strict=True)) for counts in by_stratum]


def _counted(of: Prevalence | Incidence) -> Declaration:
    what = (
        {"prevalence": list(of.compartments)} if isinstance(of, Prevalence) else {"incidence": [of.source, of.target]}
    )
    strata = [str(name) for name in strata_counted(of)]
    return {**what, "stratum": strata if len(strata) > 1 else next(iter(strata), None)}


def _is_listed(prior: Any) -> bool:
    return not is_free(prior) or (
        type(prior) in FAMILIES.values() and all(map(_is_listed, arguments_of(prior).values()))
    )


def _plain(prior: Any) -> Any:
    if not is_free(prior):
        return np.asarray(prior).tolist()
    arguments = {name: _plain(value) for name, value in arguments_of(prior).items()}
    return {"family": type(prior).__name__, "arguments": arguments}


def _prior(plain: Any) -> Any:
    if not isinstance(plain, dict):
        return np.array(plain, float)
    whole = (*_SHAPES, "total_count", *("low", "high") * (plain["family"] == "DiscreteUniform"))
    arguments = {name: value if name in whole else _prior(value) for name, value in plain["arguments"].items()}
    return FAMILIES[plain["family"]](**arguments)


def _rate(plain: Any) -> Any:
    if not isinstance(plain, dict):
        return plain
    if "product" in plain:
        number, factors, exponents = plain["product"]
        return Product(number, tuple(factors), tuple(exponents))
    if "breaks" in plain:
        return Piecewise(plain["breaks"], [_rate(value) for value in plain["values"]])
    return {stratum: _rate(value) for stratum, value in plain["strata"].items()}


def _emission(plain: Declaration) -> Reporting:
    of: Prevalence | Incidence
    if "prevalence" in plain:
        of = Prevalence(plain["prevalence"], plain["stratum"])
    else:
        of = Incidence(
            plain["incidence"][0],
            plain["incidence"][1],
            plain["stratum"],
            _prior(plain["delay"]) if "delay" in plain else None,
        )
    return _EMISSIONS[plain["family"]](of, **{field: _rate(term) for field, term in plain["terms"].items()})
