"""The model."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from jaxbda.model.declare.emissions import Emission, Reporting
from jaxbda.model.declare.known import known_value
from jaxbda.model.declare.naming import Frozen, listed, position
from jaxbda.model.declare.prior_forms import as_prior
from jaxbda.model.declare.prior_tree import PriorTree
from jaxbda.model.declare.priors import P_INIT, Use, check_priors, emission_uses, is_free
from jaxbda.model.declare.transitions import Params, Term, Transition, term_at
from jaxbda.model.network import Network, build_network


class Model(eqx.Module):
    """A closed population whose subjects move between compartments, and the streams that report on it.

    Args:
        compartments: Their names.
        transitions: The ways to move between them.
        emissions: `{stream: emission}`, such as `{"cases": bda.Binomial(bda.Prevalence("I"), "rho")}`.
        population: The number of subjects, or `{stratum: number}`.
        priors: A NumPyro distribution, or a known number, for every parameter. Unless `initial` is given, that
            includes `"p_init"`, the probabilities of starting in each compartment.
        initial: The known counts at the start, as `{compartment: count}` or `{stratum: {compartment: count}}`.

    The priors' hyperparameters are the pytree's leaves. Everything else is static: a change to it, or a
    new function object as a rate, compiles the sampler again.
    """

    compartments: tuple[str, ...] = eqx.field(static=True)
    transitions: tuple[Transition, ...] = eqx.field(static=True)
    emissions: Mapping[str, Reporting] = eqx.field(static=True)
    population: int | Mapping[str, int] = eqx.field(static=True)
    initial: Mapping[str, Any] | None = eqx.field(static=True)
    priors: dict[str, Any]
    _network: Network = eqx.field(static=True, repr=False)
    _conjugate: Mapping[str, type] = eqx.field(static=True, repr=False)
    # [segment][channel]: those with no contacts and a known rate of 0, which decides what is derived even under jit
    _idle: tuple[tuple[bool, ...], ...] = eqx.field(static=True, repr=False)

    def __init__(
        self,
        compartments: Sequence[str],
        transitions: Sequence[Transition],
        emissions: Mapping[str, Reporting],
        population: int | Mapping[str, int],
        priors: Mapping[str, Any],
        initial: Mapping[str, Any] | None = None,
    ) -> None:
        _check_parts(compartments, transitions, emissions, priors)
        self.compartments, self.transitions, self.emissions = tuple(compartments), tuple(transitions), Frozen(emissions)
        if isinstance(population, Mapping) and population:
            self.population = Frozen(
                {name: whole_number(n, f"population[{name!r}]", 1) for name, n in population.items()}
            )
            sizes = tuple(self.population.values())
        else:
            self.population = whole_number(population, "population", 1)
            sizes = (self.population,)
        self._network = build_network(self.compartments, self.strata, sizes, self.transitions, self.emissions)
        self.initial = None if initial is None else _checked_initial(initial, self.compartments, self.strata, sizes)
        self.priors = PriorTree({name: as_prior(name, prior, self.strata) for name, prior in priors.items()})
        self._conjugate = Frozen(check_priors(self.priors, uses(self), len(sizes), self.compartments))
        self._idle = tuple(map(tuple, ((known_rates(self) == 0) & self._network.spontaneous).tolist()))

    @property
    def strata(self) -> tuple[str, ...]:
        """Their names; none if the population is one number."""
        return tuple(self.population) if isinstance(self.population, Mapping) else ()


def free_names(model: Model) -> list[str]:
    return [name for name, prior in model.priors.items() if is_free(prior)]


def with_known(model: Model, params: Params) -> dict[str, Array]:
    """The given parameters, together with the known ones that they do not replace."""
    known = {name: jnp.asarray(prior, float) for name, prior in model.priors.items() if not is_free(prior)}
    return {**known, **params}


def rate_terms(model: Model) -> list[list[Term]]:
    """[segment][channel]."""
    network = model._network
    return [
        [term_at(transition, time, g, model.strata) for g in range(network.strata) for transition in model.transitions]
        for time in (-np.inf, *network.breaks)
    ]


def rates(model: Model, params: Params) -> Float[Array, "segments channels"]:
    values, width = with_known(model, params), len(model.transitions)
    return jnp.array([[_value(term, values, j // width) for j, term in enumerate(row)] for row in rate_terms(model)])


def known_rates(model: Model) -> np.ndarray:
    """[segments, channels], on the host: NaN where a rate is not known."""
    width = len(model.transitions)
    return np.array([[known_for(model, term, j // width) for j, term in enumerate(row)] for row in rate_terms(model)])


def known_for(model: Model, term: Term, stratum: int) -> float:
    value = known_value(term, model.priors)
    return float(value[stratum] if value.ndim else value)


def emission_values(model: Model, params: Params) -> list[dict[str, Array]]:
    """For each stream, what its emission's methods take as `values`."""
    values = with_known(model, params)
    return [
        values
        if isinstance(emission, Emission)
        else {field: _value(term, values, stratum_of(model, emission)) for field, term in emission._terms().items()}
        for emission in model.emissions.values()
    ]


def stratum_of(model: Model, emission: Reporting) -> int:
    return 0 if emission.of.stratum is None else model.strata.index(emission.of.stratum)


def start_probabilities(model: Model, params: Params) -> Float[Array, "strata compartments"]:
    return jnp.broadcast_to(with_known(model, params)[P_INIT], (model._network.strata, len(model.compartments)))


def known_start(model: Model) -> np.ndarray:
    """The count of each state, for a model that has `initial`."""
    assert model.initial is not None
    by_stratum = [model.initial[stratum] for stratum in model.strata] or [model.initial]
    return np.array([counts.get(name, 0) for counts in by_stratum for name in model.compartments], float)


def uses(model: Model) -> list[Use]:
    """Every place where the model needs a value."""
    found = [
        Use(term, "rate", f"the rate of {model.transitions[j % len(model.transitions)].label}", dist.Gamma, True)
        for row in rate_terms(model)
        for j, term in enumerate(row)
    ]
    for name, emission in model.emissions.items():
        found += emission_uses(name, emission)
    return found + [Use(P_INIT, "start", "the start", dist.Dirichlet, True)] * (model.initial is None)


def term_value(term: Term, values: Params) -> Float[Array, "*strata"]:
    return jnp.asarray(values[term] if isinstance(term, str) else term(values) if callable(term) else term, float)


def _value(term: Term, values: Params, stratum: int) -> Float[Array, ""]:
    value = term_value(term, values)
    return value[stratum] if value.ndim else value


def _check_parts(compartments: Any, transitions: Any, emissions: Any, priors: Any) -> None:
    def holds(items: Any, kind: type) -> bool:
        return isinstance(items, list | tuple) and len(items) > 0 and all(isinstance(item, kind) for item in items)

    if not holds(compartments, str) or len(set(compartments)) < len(compartments):
        raise ValueError(f"compartments is {compartments!r}. Give a list of distinct names, such as ['S', 'I', 'R'].")
    if not holds(transitions, Transition):
        raise TypeError(f"transitions is {transitions!r}. Give a list of one or more bda.Transition.")
    if not (
        isinstance(emissions, Mapping) and holds(list(emissions), str) and holds(list(emissions.values()), Reporting)
    ):
        raise TypeError(
            f"emissions is {emissions!r}. Give {{stream: emission}}, where an emission is a bda.Binomial, bda.Poisson "
            "or bda.NegativeBinomial, or your own function wrapped as bda.Emission(bda.Prevalence('I'), function)."
        )
    if not isinstance(priors, Mapping):
        raise TypeError(f"priors is {priors!r}. Give {{parameter: distribution}}.")
    for name in priors:
        if not isinstance(name, str):
            raise TypeError(f"priors has the key {name!r}. Give each parameter's name as text.")


def whole_number(value: Any, what: str, least: int) -> int:
    number = value.item() if getattr(value, "shape", None) == () else value
    if not isinstance(number, numbers.Real) or isinstance(number, bool) or number % 1 != 0 or number < least:
        raise ValueError(f"{what} is {value!r}. Give a whole number, {least} or more.")
    return int(float(number))


def _checked_initial(
    initial: Any, compartments: tuple[str, ...], strata: tuple[str, ...], sizes: tuple[int, ...]
) -> Frozen:
    def checked(counts: Any, size: int, where: str) -> Frozen:
        if not isinstance(counts, Mapping):
            raise TypeError(f"{where} is {counts!r}. Give {{compartment: count}}.")
        for name in counts:
            position(name, compartments, "compartment", where)
        whole = Frozen({name: whole_number(n, f"{where}[{name!r}]", 0) for name, n in counts.items()})
        if sum(whole.values()) != size:
            raise ValueError(f"{where} adds up to {sum(whole.values())} but the population is {size}. Make them agree.")
        return whole

    if not strata:
        return checked(initial, sizes[0], "initial")
    if not isinstance(initial, Mapping) or set(initial) != set(strata):
        raise ValueError(
            f"initial is {initial!r}. Give {{stratum: {{compartment: count}}}} for each of {listed(strata)}."
        )
    return Frozen(
        {name: checked(initial[name], n, f"initial[{name!r}]") for name, n in zip(strata, sizes, strict=True)}
    )
