"""From what the user declared to the arrays that the sampler reads."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist

from jaxbda._backend.arrays import fresh, is_traced, padded
from jaxbda.process import pools
from jaxbda.process.delays import Delay
from jaxbda.process.families import family_of
from jaxbda.process.infection import infections, never_ends
from jaxbda.process.movement import with_movement
from jaxbda.process.neighbours import Neighbours
from jaxbda.process.network import Network
from jaxbda.process.rounding import namespace, slack_of
from jaxbda.process.stages import in_stages
from jaxbda.process.start_priors import StartPriors
from jaxbda.process.streams import Kind
from jaxbda.process.system import Derived, System
from jaxbda.process.terms import Schedule, Terms
from jaxbda.process.weighting import Weighting
from jaxbda.spec.distributions.mending import as_given
from jaxbda.spec.emissions import Bernoulli, Prevalence, Reporting, delay_of, strata_counted
from jaxbda.spec.known import periods_of
from jaxbda.spec.links import parents_of
from jaxbda.spec.model import (
    Model,
    all_breaks,
    draws_start,
    known_start,
    names_in_rates,
    people_of,
    rate_terms,
    scope_of,
    sizes_of,
    stages_for,
    start_priors,
    weighing_names,
)
from jaxbda.spec.naming import Frozen
from jaxbda.spec.ongoing import is_latent
from jaxbda.spec.piecewise import Piecewise, cycle_of, entry_of, times_of
from jaxbda.spec.prior_tree import PriorTree
from jaxbda.spec.scope import Scope, is_free
from jaxbda.spec.transitions import Movement, Transition, breaks_of, in_force, known_mixing, weighing_terms


def compile_model(
    model: Model, begin: Any = -np.inf, times: Any = (-np.inf,), timed: Mapping[str, Piecewise] | None = None
) -> System:
    """The model at these times of report.

    Args:
        begin: When the epidemic starts. The rates then decide whether R0 and each mean period are finite.
        timed: The breaks of all the parameters that change, in place of the model's own.
    """
    declared, sizes, scope = _network(model), sizes_of(model), scope_of(model)
    shapes = [transition.shape for transition in model.transitions]
    network, travel = with_movement(
        in_stages(declared, shapes, functools.partial(stages_for, model)), model.transitions
    )
    timed = scope.timed if timed is None else timed
    breaks, patch = all_breaks(model, timed), pools.patch_of(len(sizes))
    spare = padded(len(breaks) + 1) - len(breaks) - 1
    terms = np.pad(rate_terms(model, breaks), ((0, 0), (0, spare), (0, 0)), "edge")
    idle = _known_zeros(model, terms) & declared.spontaneous
    endless = never_ends(declared, idle.all(1, keepdims=True) if declared.has_movement else idle)
    slack = slack_of(begin, times)
    opening, just_before = _periods_at(breaks, begin + slack, "right"), namespace(slack).asarray(times) - slack
    period = 0 if is_traced(begin) else np.searchsorted(breaks, begin + (0 if is_traced(slack) else slack), "right")
    kinds, columns = _kinds(model, scope, network, just_before, _gap(begin, times))
    covariates = {name: with_room(scope.priors[name], x) for name, x in scope.timed.items() if not is_free(x.values)}
    known = np.pad(known_start(model), ((0, 0), (0, network.compartments - network.inside)))
    arrays: dict[str, Any] = {
        "sizes": np.array(sizes, float),
        "start": None if draws_start(model) else known,
        "seeded": known if draws_start(model) and known.any() else None,
        "breaks": np.array(breaks + [np.inf] * spare, float),
        "endless": endless,
        "opening": namespace(opening).asarray(opening),
        "slack": namespace(slack).asarray(slack),
        "columns": columns,
        "travel": travel,
    }
    own_pools, has_people = [_pool(model, t, patch) for t in model.transitions], scope.people is not None
    found, mixing = zip(*((own_pools[t], known_mixing(model.transitions[t])) for t in network.origins), strict=True)
    neighbours = Neighbours.of(len(sizes), found, mixing) if has_people else None
    has_r0 = bool(infections(network).any() and not endless[period] and not has_people)
    periods = _periods(model, declared, terms[:, period], idle[period])
    moving = network.owners[network.source[network.moves]]  # whose stay, unless strata share it, is no stratum's own
    periods = [(c, shared) for c, shared in periods if shared or not (has_people or c in moving)]
    return System(
        network=network,
        conjugate=model._conjugate,
        derived=Derived(has_r0, tuple(periods), model.derived),
        patch=patch,
        meets=len(sizes) == 1 or has_people or any(map(_links_strata, model.transitions)),
        readings=Frozen({term: reading for term, reading in model._readings.items() if not isinstance(term, float)}),
        links=Frozen(scope.links),
        latents=tuple(name for name in scope.timed if _is_carried(model, scope, name, begin, times, slack)),
        start_priors=StartPriors.of(drawn, network.inside, model._log_fit) if (drawn := start_priors(model)) else None,
        shapes=Terms.of(np.array([shapes], object)) if network.stages else None,
        by_derived={name: _derived_schedule(scope, formula.names) for name, formula in model.derived.items()},
        priors=fresh(PriorTree(scope.priors | covariates)),
        constants=fresh(scope.constants),
        pools=found,
        neighbours=neighbours,
        weighting=_weighting(model, network, timed, found, neighbours),
        rates=tuple(map(Terms.of, terms)),
        by_period=_schedule(timed, np.array([-np.inf, *arrays["breaks"]]), "right"),
        by_report=_schedule(timed, just_before, "left"),
        kinds=kinds,
        **arrays,
    )


def with_room(values: Any, timed: Piecewise, first: int = 0) -> Any:
    """Padded, so that one more period seldom changes a shape. The parameter's own axes begin at `first`."""
    periods = cycle_of(timed) or len(timed.breaks) + 1
    return values.take(np.minimum(np.arange(padded(periods)), periods - 1), first + timed._axis)


def _is_carried(model: Model, scope: Scope, name: str, begin: Any, times: Any, slack: Any) -> bool:
    """Whether particles carry it. A `Piecewise` of one Gaussian walk is as good as a `RandomWalk`, if its periods all
    lie within the data."""
    piecewise, prior = scope.timed[name], scope.priors[name]
    if piecewise._rule or not is_free(prior) or is_traced((begin, times)):
        return is_latent(piecewise)
    is_parent = any(name in parents_of(link) for link in scope.links.values())
    if type(as_given(prior)) is not dist.GaussianRandomWalk or prior.batch_shape or is_parent:
        return False
    breaks, reports = np.array(times_of(piecewise)), np.asarray(times)
    gaps = np.abs(reports[np.minimum(np.searchsorted(reports, breaks - slack), len(reports) - 1)] - breaks)
    is_clear = (begin + slack < breaks) & (breaks < reports[-1] - slack) & ((gaps == 0) | (gaps > slack))
    return name in names_in_rates(model) and len(breaks) > 0 and bool(is_clear.all())


def _derived_schedule(scope: Scope, names: tuple[str, ...]) -> Schedule:
    periods = periods_of(names, scope)
    return Schedule(Frozen({name: scope.timed[name]._axis for name in periods}), periods)  # type: ignore[arg-type]


def _network(model: Model) -> Network:
    names, transitions = model.compartments, model.transitions
    gone = len(names)
    unborn = gone + any(t.target is None for t in transitions)
    is_fed = any(t.source is None for t in transitions)

    def position(name: str | None, outside: int) -> int:
        return outside if name is None else names.index(name)

    counted = [emission.of for emission in model.emissions.values()]
    reported = {
        c for of in counted for c in (of.compartments if isinstance(of, Prevalence) else (of.source, of.target))
    }
    outside = unborn + is_fed - gone
    return Network(
        names,
        tuple((position(t.source, unborn), position(t.target, gone)) for t in transitions),
        tuple((*((t.contacts or {}).get(c, 0.0) for c in names), *[0.0] * outside) for t in transitions),
        (*(name in reported for name in names), *[False] * outside),
        unborn if is_fed else None,
    )


def _links_strata(transition: Transition) -> bool:
    if (mixing := known_mixing(transition)) is None:
        return bool(transition.contacts) or isinstance(transition, Movement)
    return bool(np.count_nonzero(mixing) > np.count_nonzero(np.diag(mixing)))


def _pool(model: Model, transition: Transition, patch: int) -> pools.Pool | None:
    if transition.contacts is None:
        return None
    if transition.within is not None and (people := people_of(model)) is not None:
        return pools.Groups.of(people.groups(transition.within, transition.label))
    strata = len(sizes_of(model))
    if transition.mixing is None and transition.infectiousness is None:
        return pools.Everyone()
    if transition.mixing is None and people_of(model) is not None:
        return pools.Groups.of(np.zeros(strata, int))
    return pools.Mixing.of(np.array(known_mixing(transition) or np.ones((strata, strata))), patch)


def _weighting(
    model: Model, network: Network, timed: Mapping[str, Piecewise], found: Any, neighbours: Neighbours | None
) -> Weighting | None:
    terms, names = [weighing_terms(model.transitions[t]) for t in network.origins], sorted(weighing_names(model))
    for name in timed.keys() & names:
        raise ValueError(f"{name!r} decides what contacts weigh, so it cannot change with time. Give it one value.")
    pairs: Any = tuple((own.get("mixing"), own.get("infectiousness")) for own in terms)
    return Weighting(pairs, tuple(names), found, neighbours) if any(terms) else None


def _schedule(timed: Mapping[str, Piecewise], times: Any, side: str) -> Schedule:
    periods = {name: entry_of(x, _periods_at(times_of(x), times, side)) for name, x in timed.items()}
    return Schedule(Frozen({name: piecewise._axis for name, piecewise in timed.items()}), periods)


def _periods_at(breaks: Any, times: Any, side: Any) -> Any:
    xp = namespace(times)
    return xp.searchsorted(xp.array(breaks, float), xp.asarray(times), side=side)


def _known_zeros(model: Model, terms: np.ndarray) -> np.ndarray:
    """[periods, strata, transitions]."""
    zero = terms == 0.0
    for symbol, strata in model._zeros.items():
        zero = zero | (terms == np.array(symbol, object)) & np.array(strata)
    return np.moveaxis(zero, 0, -1)


def _periods(model: Model, network: Network, terms: np.ndarray, idle: np.ndarray) -> list[tuple[int, bool]]:
    def are_shared(terms: np.ndarray) -> bool:
        return bool((terms == terms[:, :1]).all()) and not any(model._readings[x].by_stratum for x in terms[:, 0])

    exits = [(network.source == c) & ~network.moves for c in range(network.inside)]
    return [
        (c, are_shared(terms[out]))
        for c, out in enumerate(exits)
        if network.spontaneous[out].all() and not idle[:, out].all(1).any()
    ]


def _gap(begin: Any, times: Any) -> Any:
    """Between the first two reports, or before a lone one."""
    if is_traced((begin, times)):
        return times[1] - times[0]
    gaps = np.diff(np.unique(times) if len(np.unique(times)) > 1 else np.unique([begin, *times]))
    return float(gaps[0]) if len(gaps) and np.isfinite(gaps[0]) else None


def _kinds(model: Model, scope: Scope, network: Network, times: Any, gap: Any) -> tuple[tuple[Kind, ...], np.ndarray]:
    """The kinds of stream, and each stream's position among theirs."""
    number = {name: g for g, name in enumerate(model.strata)}
    columns: dict[str, int] = {}
    gathered: dict[tuple, dict[int | None, str]] = {}
    for name, emission in model.emissions.items():
        stratum = number.get(emission.of.stratum) if len(number) > 1 else None  # type: ignore[arg-type]
        key = (
            family_of(emission),
            *_counted(model, emission, network),
            stratum is None and (emission.of.stratum,),
            delay_of(emission),
            0,
        )
        while stratum in gathered.setdefault(key, {}):  # a second stream of the same count starts another kind
            key = *key[:-1], key[-1] + 1
        gathered[key][stratum] = name

    kinds: list[Kind] = []
    for (family, prevalence, incidence, is_total, delay, _), streams in gathered.items():
        members, first = [model.emissions[name] for name in streams.values()], sum(kind.width for kind in kinds)
        terms = {field: _by_report([x._terms()[field] for x in members], times) for field in members[0]._terms()}
        strata: Any = None
        slots: Any = None
        if isinstance(members[0], Bernoulli):
            strata = slots = np.arange(len(sizes_of(model)))
        elif not is_total:
            strata, slots = np.array(list(streams)), np.full(len(number), -1)
            slots[strata] = np.arange(len(strata))
        named = strata_counted(members[0].of)
        counted: Any = np.isin(model.strata, named) if len(named) > 1 else None
        if delay is not None:  # without times, only what it counts is of any use
            delay = Delay.of(
                (1.0,) if gap is None and callable(delay) else delay, gap, scope, next(iter(streams.values()))
            )
        kinds.append(Kind(family, prevalence, incidence, first, terms, strata, slots, delay, members=counted))
        columns |= {name: first + slot for slot, name in enumerate(streams.values())}
    return tuple(kinds), np.array([columns[name] for name in model.emissions])


def _by_report(terms: list[Any], times: Any) -> Terms:
    breaks = breaks_of(*terms)
    table = Terms.of(np.array([[in_force(term, time) for term in terms] for time in (-np.inf, *breaks)], object))
    return table.in_rows(_periods_at(breaks, times, "left")) if breaks else table


def _counted(model: Model, emission: Reporting, network: Network) -> tuple[tuple[bool, ...], tuple[bool, ...]]:
    of, outside = emission.of, (False,) * (network.compartments - network.living)
    compartments, arrow = (of.compartments, None) if isinstance(of, Prevalence) else ((), (of.source, of.target))
    prevalence = network.by_stage([name in compartments for name in network.names]) + outside
    is_counted = np.array([(t.source, t.target) == arrow for t in model.transitions])
    return prevalence, tuple((is_counted[network.origins] & network.is_exit).tolist())
