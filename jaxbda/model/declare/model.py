"""The model."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from jaxbda.model.declare.emissions import Reporting
from jaxbda.model.declare.known import known_value
from jaxbda.model.declare.naming import Frozen, listed, position
from jaxbda.model.declare.prior_forms import as_prior
from jaxbda.model.declare.prior_tree import PriorTree
from jaxbda.model.declare.priors import P_INIT, Use, check_priors, emission_uses, is_free
from jaxbda.model.declare.references import check_references
from jaxbda.model.declare.transitions import Params, Term, Transition, breaks_of, terms_at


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

    The priors' hyperparameters are the pytree's leaves. Other compartments, transitions or kinds of stream
    compile the sampler again, and so does a new function object as a rate.
    """

    compartments: tuple[str, ...] = eqx.field(static=True)
    transitions: tuple[Transition, ...] = eqx.field(static=True)
    emissions: Mapping[str, Reporting] = eqx.field(static=True)
    population: int | Mapping[str, int] = eqx.field(static=True)
    initial: Mapping[str, Any] | None = eqx.field(static=True)
    priors: dict[str, Any]
    _conjugate: Mapping[str, type] = eqx.field(static=True, repr=False)
    # The rates' names and functions that are known to be 0, and in which strata. That decides what is derived, and
    # under jit the priors no longer tell.
    _zeros: Mapping[Term, tuple[bool, ...]] = eqx.field(static=True, repr=False)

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
        check_references(self.compartments, self.strata, self.transitions, self.emissions)
        self.initial = None if initial is None else _checked_initial(initial, self.compartments, self.strata, sizes)
        self.priors = PriorTree({name: as_prior(name, prior, self.strata) for name, prior in priors.items()})
        self._conjugate = Frozen(check_priors(self.priors, uses(self), len(sizes), self.compartments))
        symbols = dict.fromkeys(term for term in rate_terms(self).flat if not isinstance(term, float))
        zeros = {symbol: np.broadcast_to(known_value(symbol, self.priors) == 0, len(sizes)) for symbol in symbols}
        self._zeros = Frozen({symbol: tuple(where.tolist()) for symbol, where in zeros.items() if where.any()})

    @property
    def strata(self) -> tuple[str, ...]:
        """Their names; none if the population is one number."""
        return tuple(self.population) if isinstance(self.population, Mapping) else ()


def check_model(model: Any, order: str) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"model is a {type(model).__name__}. Give a bda.Model; the order is {order}.")


def sizes_of(model: Model) -> list[int]:
    return list(model.population.values()) if isinstance(model.population, Mapping) else [model.population]


def free_names(model: Model) -> list[str]:
    return [name for name, prior in model.priors.items() if is_free(prior)]


def with_known(priors: Mapping[str, Any], params: Params) -> dict[str, Array]:
    """The given parameters, together with the known ones that they do not replace."""
    known = {name: jnp.asarray(prior, float) for name, prior in priors.items() if not is_free(prior)}
    return {**known, **params}


def all_breaks(model: Model) -> list[float]:
    return sorted(set().union(*(breaks_of(transition.rate) for transition in model.transitions)))


def rate_terms(model: Model) -> np.ndarray:
    """[transitions, periods, strata]. A *period* is the time between two breaks."""
    openings, strata = (-np.inf, *all_breaks(model)), model.strata
    return np.array(
        [[terms_at(transition, time, strata) for time in openings] for transition in model.transitions], object
    )


def known_start(model: Model) -> np.ndarray:
    """[strata, compartments], for a model that has `initial`."""
    assert model.initial is not None
    by_stratum = [model.initial[stratum] for stratum in model.strata] or [model.initial]
    return np.array([[counts.get(name, 0) for name in model.compartments] for counts in by_stratum], float)


def uses(model: Model) -> list[Use]:
    """Every way in which the model needs a value, each with the first place that does."""
    found = [
        Use(term, "rate", f"the rate of {transition.label}", dist.Gamma, True)
        for transition, terms in zip(model.transitions, rate_terms(model), strict=True)
        for term in dict.fromkeys(terms.flat)
    ]
    for name, emission in model.emissions.items():
        found += emission_uses(name, emission)
    found += [Use(P_INIT, "start", "the start", dist.Dirichlet, True)] * (model.initial is None)
    first: dict[Use, Use] = {}
    for use in found:
        first.setdefault(replace(use, where=""), use)
    return list(first.values())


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
