"""The model."""

import copy
import graphlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from jaxbda._backend.arrays import fresh, is_traced
from jaxbda.spec.distributions.sets import bounds_of
from jaxbda.spec.emissions import Emission, Incidence, Reporting
from jaxbda.spec.formula import AllConstants, Formula, Reading
from jaxbda.spec.hierarchy import model_priors
from jaxbda.spec.known import known_value
from jaxbda.spec.labels import Named, as_dict
from jaxbda.spec.links import Dependent, Link, parents_of, typical_of
from jaxbda.spec.naming import Frozen
from jaxbda.spec.ongoing import is_latent
from jaxbda.spec.people import People
from jaxbda.spec.piecewise import Params, Piecewise, Term, times_of
from jaxbda.spec.prior_tree import PriorTree
from jaxbda.spec.priors import check_priors
from jaxbda.spec.references import check_references
from jaxbda.spec.scope import P_INIT, Scope, is_free
from jaxbda.spec.start import Place, Start, as_declared, checked_start
from jaxbda.spec.tracing import formula_of
from jaxbda.spec.transitions import Transition, breaks_of, in_order_of_strata, terms_at, weighing_terms, with_terms
from jaxbda.spec.uses import Use, emission_uses
from jaxbda.spec.whole import whole_number


class Model(eqx.Module):
    """A population whose subjects move between compartments, and the streams that report on it.

    Args:
        compartments: Their names.
        transitions: The ways to move between them, and any `Movement` between strata.
        emissions: `{stream: emission}`, such as `{"cases": bda.Binomial(bda.Prevalence("I"), "rho")}`.
        population: The number of subjects at the start; `{stratum: number}`; or a DataFrame with a row for each
            person, whose numeric columns can be read as if they were known parameters.
        priors: For every parameter: a NumPyro distribution, a function of other parameters that returns one, a known
            number, or a `Piecewise` or `Cycle` of those; or a `RandomWalk` or `GammaNoise`. Unless `initial` settles
            the start, that includes `"p_init"`, the probabilities of starting in each compartment.
        initial: The counts at the start, as `{compartment: count}` or `{stratum: {compartment: count}}`. A count may
            be a NumPyro distribution, and the first compartment then has the rest. With a table of people, the column
            that has each one's compartment.
        derived: `{name: function of the parameters}`, for quantities to be drawn and summarised beside them.

    A function is kept as it is when the model is declared, with the values that its globals have then. Those constants
    and the priors' hyperparameters are the pytree's leaves. Other compartments, transitions, kinds of stream or
    formulas compile the sampler again.
    """

    compartments: tuple[str, ...] = eqx.field(static=True)
    transitions: tuple[Transition, ...] = eqx.field(static=True)
    emissions: Mapping[str, Reporting] = eqx.field(static=True)
    population: int | Mapping[str, int] | People = eqx.field(static=True)
    derived: Mapping[str, Any] = eqx.field(static=True)
    priors: dict[str, Any]
    _known_start: Any = eqx.field(static=True)
    _start_priors: dict[Any, Any]
    _log_fit: Any = eqx.field(repr=False)  # as in `Start`
    _stages: Mapping[str, int] = eqx.field(static=True, repr=False)  # the most that each named shape can need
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
        *,
        derived: Mapping[str, Callable[[Params], Any]] | None = None,
    ) -> None:
        priors = as_dict(priors, "priors") if isinstance(priors, pd.Series) else priors
        _check_parts(compartments, transitions, emissions, priors)
        self.compartments, self.emissions = tuple(compartments), Frozen(emissions)
        self.population = _checked_population(population)
        strata = _strata_axis(self)
        self.transitions = tuple(in_order_of_strata(transition, strata) for transition in transitions)
        check_references(self.compartments, self.population, self.transitions, self.emissions)
        self._known_start, self._start_priors, self._log_fit = _checked_initial(self, initial, P_INIT in priors)
        columns = self.population.attributes() if isinstance(self.population, People) else {}
        self.priors, self._constants = model_priors(priors, columns, strata, self.compartments)
        self.derived = _checked_derived({} if derived is None else derived, [*priors, *columns])
        self._stages = _most_stages(self)
        _convert_terms(self, lambda term: term.function if isinstance(term, Formula) else term)
        _complete(self)

    @property
    def initial(self) -> Any:
        if not self._start_priors:
            return self._known_start
        return as_declared(Start(self._known_start, self._start_priors, None), self.compartments, self.strata)  # type: ignore[arg-type]

    @property
    def strata(self) -> tuple[str, ...]:
        """Their names; none if the population is one number, or a table of people."""
        return tuple(self.population) if isinstance(self.population, Mapping) else ()


def rewritten(model: Model, convert: Callable[[Any], Any], replaced: Mapping[str, Any]) -> Model:
    """With some priors replaced, and the others, each rate and each term of a stream converted. Its functions stay as
    they were declared."""
    model = copy.copy(model)
    _convert_parts(model, convert)
    vars(model).update(
        priors=PriorTree({name: convert(prior) for name, prior in model.priors.items()} | dict(replaced))
    )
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
    vars(model).update(derived=with_terms(model.derived, convert))
    for emission in model.emissions.values():  # which are copies by now
        if isinstance(emission.of, Incidence) and callable(emission.of.delay):
            vars(emission).update(of=replace(emission.of, delay=convert(emission.of.delay)))


def _convert_parts(model: Model, convert: Callable[[Any], Any]) -> None:
    def converted(part: Any, names: Iterable[str]) -> Any:
        part = copy.copy(part)  # which, unlike `replace`, does not check a large mixing matrix again
        vars(part).update({name: convert(getattr(part, name)) for name in names})
        return part

    def fields(emission: Reporting) -> Iterable[str]:
        return ["distribution"] if isinstance(emission, Emission) else emission._terms()

    vars(model).update(
        transitions=tuple(converted(t, ["rate", *weighing_terms(t)]) for t in model.transitions),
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
    priors = PriorTree({name: typical_of(_over_all_periods(x)) for name, x in model.priors.items()})
    priors.update({name: x for name, x in attributes.items() if columns is None or name in columns})
    return Scope(priors, timed, model._constants, model.compartments, _strata_axis(model), people, links_of(model))


def _over_all_periods(prior: Any) -> Any:
    return prior.values if isinstance(prior, Piecewise) else prior


def links_of(model: Model) -> dict[str, Link]:
    """Parents come before their children."""
    links = {name: x.link for name in model.priors if isinstance(x := _over_all_periods(model.priors[name]), Dependent)}
    order = graphlib.TopologicalSorter({name: parents_of(link) for name, link in links.items()}).static_order()
    return {name: links[name] for name in order if name in links}


def _strata_axis(model: Model) -> Named:
    if (people := people_of(model)) is not None:
        return Named("people", people.index.to_flat_index())
    return Named("strata", pd.Index(model.strata, tupleize_cols=False))


def names_read(model: Model, terms: Iterable[Term]) -> set[str]:
    return {name for term in terms for name in model._readings[term].names}


def names_read_by(model: Model, stream: str) -> tuple[str, ...]:
    return tuple(sorted(names_read(model, (use.term for use in emission_uses(stream, model.emissions[stream])))))


def free_names(model: Model) -> list[str]:
    return [name for name, prior in model.priors.items() if is_free(_over_all_periods(prior))]


def all_breaks(model: Model, timed: Mapping[str, Piecewise] | None = None) -> list[float]:
    """When any rate, walk or noise changes. `timed` stands in for the priors that do."""
    timed = scope_of(model).timed if timed is None else timed
    read = names_in_rates(model) | {name for name, prior in model.priors.items() if is_latent(prior)}
    return sorted({*_own_breaks(model), *(time for name in read & timed.keys() for time in times_of(timed[name]))})


def names_in_rates(model: Model) -> set[str]:
    return names_read(model, set(_own_rate_terms(model).flat))


def weighing_names(model: Model) -> set[str]:
    """Those that decide what contacts weigh."""
    return names_read(model, (term for t in model.transitions for term in weighing_terms(t).values()))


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
    if (known := model._known_start) is None:
        return np.zeros((len(sizes_of(model)), len(model.compartments)))
    if isinstance(model.population, People):
        return model.population.start(known, model.compartments, is_partial=True)
    by_stratum = [known[stratum] for stratum in model.strata] or [known]
    return np.array([[counts.get(name, 0) for name in model.compartments] for counts in by_stratum], float)


def draws_start(model: Model) -> bool:
    return bool(model._start_priors or known_start(model).sum() < sum(sizes_of(model)))


def start_priors(model: Model) -> dict[Place, Any]:
    return dict(model._start_priors)


def stages_for(model: Model, shape: float | str) -> int:
    """The most that a stay of this shape passes through."""
    return model._stages[shape] if isinstance(shape, str) else math.ceil(shape)


def _most_stages(model: Model) -> Frozen:
    """Any fault in a shape's prior is left for `check_priors` to name."""

    def most(name: str) -> int:
        prior = typical_of(_over_all_periods(model.priors.get(name, 1.0)))
        with jax.ensure_compile_time_eval():
            highest = bounds_of(fresh(prior).support)[1] if is_free(prior) else prior
        if is_traced(highest):
            raise ValueError(
                f"The highest value of the shape {name!r} is traced, but it sets the number of stages. Give that one "
                "as a plain number."
            )
        return max(math.ceil(np.nan_to_num(np.max(highest), posinf=1.0)), 1)

    return Frozen({t.shape: most(t.shape) for t in model.transitions if isinstance(t.shape, str)})


def uses(model: Model) -> list[Use]:
    """Every way in which the model needs a value, each with the first place that does."""
    found = [
        Use(term, "rate", f"the rate of {transition.label}", dist.Gamma, True)
        for transition, terms in zip(model.transitions, _own_rate_terms(model), strict=True)
        for term in dict.fromkeys(terms.flat)
    ]
    found += [
        Use(term, field, f"the {field} in {t.label}", by_stratum=True)
        for t in model.transitions
        for field, term in weighing_terms(t).items()
    ]
    for name, emission in model.emissions.items():
        found += emission_uses(name, emission)
    found += [Use(P_INIT, "start", "the start", dist.Dirichlet, True)] * (
        draws_start(model) and not model._start_priors
    )
    for t in (t for t in model.transitions if isinstance(t.shape, str)):
        found.append(Use(t.shape, "shape", f"the shape of {t.label}", most=stages_for(model, t.shape)))
    for name, link in links_of(model).items():
        found.append(
            Use(
                link, *(("sd", f"the sd of {name!r}") if isinstance(link, str) else ("prior", f"the prior of {name!r}"))
            )
        )
    found += [Use(function, "derived", f"derived[{name!r}]") for name, function in model.derived.items()]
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


def _checked_derived(derived: Any, taken: list[str]) -> Frozen:
    if not isinstance(derived, Mapping) or not all(
        isinstance(name, str) and callable(x) for name, x in derived.items()
    ):
        raise TypeError(
            f"derived is {derived!r:.80}. Give {{name: function}}, such as {{'R': lambda p: p['a'] / p['b']}}."
        )
    for name in derived.keys() & taken:
        raise ValueError(f"{name!r} is both derived and a parameter. Rename one of them.")
    return Frozen(derived)


def _checked_population(population: Any) -> int | Frozen | People:
    if isinstance(population, pd.DataFrame | People):
        return population if isinstance(population, People) else People(population)
    if isinstance(population := as_dict(population, "population"), Mapping) and population:
        return Frozen({name: whole_number(n, f"population[{name!r}]", 1) for name, n in population.items()})
    return whole_number(population, "population", 1)


def _checked_initial(model: Model, initial: Any, has_p_init: bool) -> Start:
    if isinstance(model.population, People) and initial is not None:
        model.population.start(initial, model.compartments, has_p_init)
    if isinstance(model.population, People) or initial is None:
        return Start(initial, PriorTree(), None)
    start = checked_start(initial, model.compartments, model.strata, sizes_of(model), has_p_init)
    return start if start.priors else start._replace(log_fit=None)
