"""A model as plain data, which JSON can hold and any later release can read.

Code is never stored. A function, or a prior of an unlisted family, is known by its values at a few probes, which
are enough to tell whether a model given later is the same one.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxbda.model.declare.describing import describe_prior
from jaxbda.model.declare.distributions.mending import as_given, usual_promotion
from jaxbda.model.declare.distributions.parts import arguments_of
from jaxbda.model.declare.emissions import (
    Binomial,
    Emission,
    Incidence,
    NegativeBinomial,
    Poisson,
    Prevalence,
    Reporting,
)
from jaxbda.model.declare.model import Model, free_names, known_start, sizes_of, with_known
from jaxbda.model.declare.priors import is_free, shape_of
from jaxbda.model.declare.transitions import Piecewise, Transition
from jaxbda.model.families import Family, family_of

Declaration = dict[str, Any]
Probes = list[dict[str, Any]]

FAMILIES: dict[str, Any] = {
    name: getattr(dist, name)
    for name in """Beta Cauchy Chi2 Dirichlet Exponential Gamma HalfCauchy HalfNormal InverseGamma Kumaraswamy Laplace
    LogNormal LogUniform Logistic Normal Pareto StudentT Uniform Weibull ExpandedDistribution Independent
    LeftTruncatedDistribution RightTruncatedDistribution TwoSidedTruncatedDistribution""".split()  # noqa: SIM905
}
_EMISSIONS = {"Binomial": Binomial, "Poisson": Poisson, "NegativeBinomial": NegativeBinomial}
_CODE = "values_at_probes"
_SHAPES = ("batch_shape", "reinterpreted_batch_ndims")  # the arguments that are not arrays of floats
_REPORTS, _HIDDEN = (0.0, 1.0, 2.0, 7.0, 60.0, 900.0), (0.0, 1.0, 5.0, 7.0, 100.0, 2000.0)


def declare(model: Model, probes: Probes | None = None) -> Declaration:
    points = functools.cache(lambda: probes or _probes(model))

    @functools.cache
    def code(function: Callable[[Any], Any]) -> Declaration:
        """Compiled whole: called bit by bit, NumPyro would refuse arguments on their edge, such as a mean of 0."""
        compiled = jax.jit(lambda point: jnp.asarray(function(with_known(model.priors, point)), float))
        arrays = ({name: np.array(value) for name, value in point.items()} for point in points())
        return {_CODE: [np.asarray(compiled(point)).tolist() for point in arrays]}

    @functools.cache
    def densities(family: Family) -> Declaration:
        return code(lambda params: family.log_density(jnp.array(_REPORTS), jnp.array(_HIDDEN), params))

    def rate(value: Any) -> Any:
        if isinstance(value, Piecewise):
            return {"breaks": list(value.breaks), "values": [rate(part) for part in value.values]}
        if isinstance(value, Mapping):
            return {"strata": {str(stratum): rate(value[stratum]) for stratum in model.strata}}
        return code(value) if callable(value) else value

    def transition(t: Transition) -> Declaration:
        contacts, mixing = t.contacts and dict(t.contacts), t.mixing and [list(row) for row in t.mixing]
        return {"source": t.source, "target": t.target, "rate": rate(t.rate), "contacts": contacts, "mixing": mixing}

    def emission(e: Reporting) -> Declaration:
        if isinstance(e, Emission):
            return {**_counted(e.of), **densities(family_of(e))}
        terms = {field: rate(term) for field, term in e._terms().items()}
        return {**_counted(e.of), "family": type(family_of(e)).__name__, "terms": terms}

    def prior(name: str) -> Any:
        value = model.priors[name]
        if _is_listed(as_given(value)):
            return _plain(as_given(value))
        return code(lambda params: value.log_prob(params[name]))

    with jax.enable_x64(True), usual_promotion():
        return {
            "compartments": list(model.compartments),
            "strata": [str(stratum) for stratum in model.strata],
            "population": sizes_of(model),
            "initial": _initial(model),
            "parameters": {
                name: {"free": is_free(model.priors[name]), "shape": list(shape_of(model.priors[name]))}
                for name in model.priors
            },
            "priors": {name: prior(name) for name in model.priors},
            "transitions": [transition(t) for t in model.transitions],
            "emissions": {name: emission(e) for name, e in model.emissions.items()},
            "descriptions": {name: describe_prior(model.priors[name]) for name in model.priors},
            "probes": points() if points.cache_info().currsize else None,
        }


def rebuild(declaration: Declaration) -> Model | None:
    """The model, unless part of it was code."""
    if declaration["probes"] is not None:
        return None
    strata, sizes, initial = declaration["strata"], declaration["population"], declaration["initial"]
    transitions = [Transition(**{**t, "rate": _rate(t["rate"])}) for t in declaration["transitions"]]
    with jax.enable_x64(True):
        return Model(
            declaration["compartments"],
            transitions,
            {name: _emission(emission) for name, emission in declaration["emissions"].items()},
            dict(zip(strata, sizes, strict=True)) if strata else sizes[0],
            {name: _prior(prior) for name, prior in declaration["priors"].items()},
            initial and (dict(zip(strata, initial, strict=True)) if strata else initial[0]),
        )


def difference(declaration: Declaration, model: Model) -> str | None:
    """The first part in which a model is not the declared one."""
    given = declare(model)
    for part in ("compartments", "strata", "population", "initial", "parameters"):
        if not _same(declaration[part], given[part]):
            return part
    if declaration["probes"] not in (None, given["probes"]):
        try:
            given = declare(model, declaration["probes"])
        except ValueError:  # NumPyro refuses a probe outside this model's priors
            return "priors"
    return next((p for p in ("priors", "transitions", "emissions") if not _same(declaration[p], given[p])), None)


def _same(one: Any, other: Any) -> bool:
    if not (isinstance(one, dict | list) and type(one) is type(other)):
        return bool(one == other)
    if isinstance(one, list):
        return len(one) == len(other) and all(map(_same, one, other))
    return list(one) == list(other) and all((_close if key == _CODE else _same)(one[key], other[key]) for key in one)


def _close(one: list, other: list) -> bool:
    """Outside a prior's support, one release's density is NaN where another's is -inf."""
    first, second = (np.where(np.isnan(values), -np.inf, values) for values in (one, other))
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-6, atol=0)


def _probes(model: Model) -> Probes:
    """Small, middling and large values within each prior's support."""
    rng = np.random.default_rng(0)

    def near(centre: float, prior: dist.Distribution) -> Any:
        onto = dist.biject_to(prior.support)
        return np.asarray(onto(centre + rng.uniform(-1, 1, onto.inverse_shape(prior.shape())))).tolist()

    return [{name: near(centre, model.priors[name]) for name in free_names(model)} for centre in (-4, -1, 1, 3)]


def _initial(model: Model) -> list[dict[str, int]] | None:
    if model.initial is None:
        return None
    by_stratum = known_start(model).astype(int).tolist()
    return [dict(zip(model.compartments, counts, strict=True)) for counts in by_stratum]


def _counted(of: Prevalence | Incidence) -> Declaration:
    what = (
        {"prevalence": list(of.compartments)} if isinstance(of, Prevalence) else {"incidence": [of.source, of.target]}
    )
    return {**what, "stratum": None if of.stratum is None else str(of.stratum)}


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
    arguments = {name: value if name in _SHAPES else _prior(value) for name, value in plain["arguments"].items()}
    return FAMILIES[plain["family"]](**arguments)


def _rate(plain: Any) -> Any:
    if not isinstance(plain, dict):
        return plain
    if "breaks" in plain:
        return Piecewise(plain["breaks"], [_rate(value) for value in plain["values"]])
    return {stratum: _rate(value) for stratum, value in plain["strata"].items()}


def _emission(plain: Declaration) -> Reporting:
    of: Prevalence | Incidence
    if "prevalence" in plain:
        of = Prevalence(plain["prevalence"], plain["stratum"])
    else:
        of = Incidence(plain["incidence"][0], plain["incidence"][1], plain["stratum"])
    return _EMISSIONS[plain["family"]](of, **plain["terms"])
