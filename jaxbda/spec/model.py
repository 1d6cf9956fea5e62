"""The model."""

import copy
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from jaxbda.spec.emissions import Emission, Reporting
from jaxbda.spec.formula import AllConstants, Formula, Reading
from jaxbda.spec.known import known_value
from jaxbda.spec.labels import Named, as_dict
from jaxbda.spec.naming import Frozen, listed, position
from jaxbda.spec.people import People
from jaxbda.spec.piecewise import Piecewise, Term, times_of
from jaxbda.spec.prior_forms import as_prior
from jaxbda.spec.prior_tree import PriorTree
from jaxbda.spec.priors import check_priors
from jaxbda.spec.references import check_references
from jaxbda.spec.scope import P_INIT, Scope, is_free
from jaxbda.spec.tracing import formula_of
from jaxbda.spec.transitions import Transition, breaks_of, in_order_of_strata, terms_at, with_terms
from jaxbda.spec.uses import Use, emission_uses


class Model(eqx.Module):
    """A population whose subjects move between compartments, and the streams that report on it.

    Args:
        compartments: Their names.
        transitions: The ways to move between them.
        emissions: `{stream: emission}`, such as `{"cases": bda.Binomial(bda.Prevalence("I"), "rho")}`.
        population: The number of subjects at the start; `{stratum: number}`; or a DataFrame with a row for each
            person, whose numeric columns can be read as if they were known parameters.
        priors: A NumPyro distribution or a known number, or a `Piecewise` of either, for every parameter. Unless
            `initial` places everyone, that includes `"p_init"`, the probabilities of starting in each compartment.
        initial: The known counts at the start, as `{compartment: count}` or `{stratum: {compartment: count}}`. With a
            table of people, the column that has each one's compartment.

    A function is kept as it is when the model is declared, with the values that its globals have then. Those constants
    and the priors' hyperparameters are the pytree's leaves. Other compartments, transitions, kinds of stream or
    formulas compile the sampler again.
    """

    compartments: tuple[str, ...] = eqx.field(static=True)
    transitions: tuple[Transition, ...] = eqx.field(static=True)
    emissions: Mapping[str, Reporting] = eqx.field(static=True)
    population: int | Mapping[str, int] | People = eqx.field(static=True)
    initial: Any = eqx.field(static=True)
    priors: dict[str, Any]
    _constants: AllConstants = eqx.field(repr=False)
    _conjugate: Mapping[str, type] = eqx.field(static=True, repr=False)
    _readings: Mapping[Term, Reading] = eqx.field(static=True, repr=False)
    # The rates' names and functions that are known to be 0, and in which strata. That decides what is derived, and
    # under jit the priors no longer tell.
    _zeros: Mapping[Term, tuple[bool, ...]] = eqx.field(static=True, repr=False)

    def __init__(
        self,
        compartments: Sequence[str],
        transitions: Sequence[Transition],
        emissions: Mapping[str, Reporting],
        population: int | Mapping[str, int] | pd.DataFrame | People,
        priors: Mapping[str, Any],
        initial: Mapping[str, Any] | str | None = None,
    ) -> None:
        priors = as_dict(priors, "priors") if isinstance(priors, pd.Series) else priors
        _check_parts(compartments, transitions, emissions, priors)
        self.compartments, self.emissions = tuple(compartments), Frozen(emissions)
        self.population = _checked_population(population)
        strata = _strata_axis(self)
        self.transitions = tuple(in_order_of_strata(transition, strata) for transition in transitions)
        check_references(self.compartments, self.population, self.transitions, self.emissions)
        self.initial = None if initial is None else _checked_initial(self, initial, P_INIT in priors)
        self.priors = PriorTree({name: as_prior(name, x, strata, self.compartments) for name, x in priors.items()})
        self._constants = ()
        _convert_terms(self, lambda term: term.function if isinstance(term, Formula) else term)
        _complete(self)

    @property
    def strata(self) -> tuple[str, ...]:
        """Their names; none if the population is one number, or a table of people."""
        return tuple(self.population) if isinstance(self.population, Mapping) else ()


def rewritten(model: Model, convert: Callable[[Any], Any]) -> Model:
    """With its priors, and each rate and term of a stream, converted. Its functions stay as they were declared."""
    model = copy.copy(model)
    _convert_parts(model, convert)
    vars(model).update(priors=PriorTree({name: convert(prior) for name, prior in model.priors.items()}))
    _complete(model)
    return model


def _complete(model: Model) -> None:
    """Turn its functions into formulas, check its priors against their uses, and note what follows from those."""
    scope = _scope(model, None)
    formulas: dict[Term, Formula] = {}
    for use in uses(model):
        if callable(use.term) and not isinstance(use.term, Formula) and use.term not in formulas:
            formulas[use.term], constants = formula_of(use, scope, len(scope.constants))
            scope = scope._replace(constants=(*scope.constants, constants))
    if formulas:
        _convert_terms(model, lambda term: formulas.get(term, term))
    conjugate, readings = check_priors(scope, uses(model))
    symbols = dict.fromkeys(term for term in _own_rate_terms(model).flat if not isinstance(term, float))
    zeros = {term: np.broadcast_to(known_value(term, readings[term], scope) == 0, scope.strata) for term in symbols}
    vars(model).update(
        _constants=scope.constants,
        _conjugate=Frozen(conjugate),
        _readings=Frozen(readings),
        _zeros=Frozen({symbol: tuple(where.tolist()) for symbol, where in zeros.items() if where.any()}),
    )


def _convert_terms(model: Model, convert: Callable[[Term], Term]) -> None:
    _convert_parts(model, lambda part: with_terms(part, convert))


def _convert_parts(model: Model, convert: Callable[[Any], Any]) -> None:
    def converted(part: Any, names: Iterable[str]) -> Any:
        part = copy.copy(part)  # which, unlike `replace`, does not check a large mixing matrix again
        vars(part).update({name: convert(getattr(part, name)) for name in names})
        return part

    def fields(emission: Reporting) -> Iterable[str]:
        return ["distribution"] if isinstance(emission, Emission) else emission._terms()

    vars(model).update(
        transitions=tuple(converted(transition, ["rate"]) for transition in model.transitions),
        emissions=Frozen({name: converted(emission, fields(emission)) for name, emission in model.emissions.items()}),
    )


def check_model(model: Any, order: str) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"model is a {type(model).__name__}. Give a bda.Model; the order is {order}.")


def people_of(model: Model) -> People | None:
    return model.population if isinstance(model.population, People) else None


def sizes_of(model: Model) -> list[int]:
    """A person is a stratum of one."""
    if isinstance(model.population, People):
        return [1] * len(model.population)
    return list(model.population.values()) if isinstance(model.population, Mapping) else [model.population]


def scope_of(model: Model) -> Scope:
    return _scope(model, names_read(model, model._readings))


def _scope(model: Model, columns: Iterable[str] | None) -> Scope:
    """With those columns of the table of people, or with all."""
    timed, people = {name: x for name, x in model.priors.items() if isinstance(x, Piecewise)}, people_of(model)
    attributes = {} if people is None else people.attributes()
    for name in attributes.keys() & model.priors.keys():
        raise ValueError(f"{name!r} is both an entry of priors and a column of population. Rename one of them.")
    if P_INIT in timed:
        raise ValueError("The prior of 'p_init' is a Piecewise, but the start has no periods. Give a dist.Dirichlet.")
    priors = PriorTree({name: timed[name].values if name in timed else x for name, x in model.priors.items()})
    priors.update({name: x for name, x in attributes.items() if columns is None or name in columns})
    return Scope(priors, timed, model._constants, model.compartments, _strata_axis(model), people)


def _strata_axis(model: Model) -> Named:
    if (people := people_of(model)) is not None:
        return Named("people", people.index.to_flat_index())
    return Named("strata", pd.Index(model.strata, tupleize_cols=False))


def names_read(model: Model, terms: Iterable[Term]) -> set[str]:
    return {name for term in terms for name in model._readings[term].names}


def names_read_by(model: Model, stream: str) -> tuple[str, ...]:
    return tuple(sorted(names_read(model, (use.term for use in emission_uses(stream, model.emissions[stream])))))


def free_names(model: Model) -> list[str]:
    return [name for name, prior in model.priors.items() if is_free(getattr(prior, "values", prior))]


def all_breaks(model: Model, timed: Mapping[str, Piecewise] | None = None) -> list[float]:
    """When any rate changes. `timed` stands in for the priors that do."""
    timed, read = scope_of(model).timed if timed is None else timed, names_read(model, set(_own_rate_terms(model).flat))
    return sorted({*_own_breaks(model), *(time for name in read & timed.keys() for time in times_of(timed[name]))})


def rate_terms(model: Model, breaks: Sequence[float]) -> np.ndarray:
    """[transitions, periods, strata], or 1 on that axis if they have no names. A *period* lies between two breaks."""
    return _own_rate_terms(model)[:, np.searchsorted(_own_breaks(model), [-np.inf, *breaks], "right")]


def _own_breaks(model: Model) -> list[float]:
    return breaks_of(*(transition.rate for transition in model.transitions))


def _own_rate_terms(model: Model) -> np.ndarray:
    openings, strata = (-np.inf, *_own_breaks(model)), model.strata
    return np.array(
        [[terms_at(transition, time, strata) for time in openings] for transition in model.transitions], object
    )


def known_start(model: Model) -> np.ndarray:
    """[strata, compartments]: those whom `initial` places."""
    if model.initial is None:
        return np.zeros((len(sizes_of(model)), len(model.compartments)))
    if isinstance(model.population, People):
        return model.population.start(model.initial, model.compartments, is_partial=True)
    by_stratum = [model.initial[stratum] for stratum in model.strata] or [model.initial]
    return np.array([[counts.get(name, 0) for name in model.compartments] for counts in by_stratum], float)


def draws_start(model: Model) -> bool:
    return bool(known_start(model).sum() < sum(sizes_of(model)))


def uses(model: Model) -> list[Use]:
    """Every way in which the model needs a value, each with the first place that does."""
    found = [
        Use(term, "rate", f"the rate of {transition.label}", dist.Gamma, True)
        for transition, terms in zip(model.transitions, _own_rate_terms(model), strict=True)
        for term in dict.fromkeys(terms.flat)
    ]
    for name, emission in model.emissions.items():
        found += emission_uses(name, emission)
    found += [Use(P_INIT, "start", "the start", dist.Dirichlet, True)] * draws_start(model)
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
            f"emissions is {emissions!r}. Give {{stream: emission}}, where an emission is a bda.Binomial, bda.Poisson, "
            "bda.NegativeBinomial or bda.Bernoulli, or your own function wrapped as "
            "bda.Emission(bda.Prevalence('I'), function)."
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


def _checked_population(population: Any) -> int | Frozen | People:
    if isinstance(population, pd.DataFrame | People):
        return population if isinstance(population, People) else People(population)
    if isinstance(population := as_dict(population, "population"), Mapping) and population:
        return Frozen({name: whole_number(n, f"population[{name!r}]", 1) for name, n in population.items()})
    return whole_number(population, "population", 1)


def _checked_initial(model: Model, initial: Any, is_partial: bool) -> Any:
    def checked(counts: Any, size: int, where: str) -> Frozen:
        if not isinstance(counts := as_dict(counts, where), Mapping):
            raise TypeError(f"{where} is {counts!r}. Give {{compartment: count}}.")
        for name in counts:
            position(name, model.compartments, "compartment", where)
        whole = Frozen({name: whole_number(n, f"{where}[{name!r}]", 0) for name, n in counts.items()})
        if (total := sum(whole.values())) > size or (total < size and not is_partial):
            rest = ", or give a prior for 'p_init', from which the rest are drawn" * (total < size)
            raise ValueError(f"{where} adds up to {total} but the population is {size}. Make them agree{rest}.")
        return whole

    strata, sizes = model.strata, sizes_of(model)
    if isinstance(model.population, People):
        model.population.start(initial, model.compartments, is_partial)
        return initial
    if not strata:
        return checked(initial, sizes[0], "initial")
    if not isinstance(initial := as_dict(initial, "initial"), Mapping) or not (
        set(initial) <= set(strata) if is_partial else set(initial) == set(strata)
    ):
        raise ValueError(
            f"initial is {initial!r}. Give {{stratum: {{compartment: count}}}} for each of {listed(strata)}."
        )
    pairs = zip(strata, sizes, strict=True)
    return Frozen({name: checked(initial.get(name, {}), n, f"initial[{name!r}]") for name, n in pairs})
