"""From what the user declared to the arrays that the sampler reads."""

from typing import Any

import numpy as np

from jaxbda.model import pools
from jaxbda.model.declare.emissions import Prevalence, Reporting
from jaxbda.model.declare.model import Model, all_breaks, known_start, rate_terms, sizes_of
from jaxbda.model.declare.transitions import Transition
from jaxbda.model.families import family_of
from jaxbda.model.network import Network
from jaxbda.model.reproduction import infections, never_ends
from jaxbda.model.streams import Kind
from jaxbda.model.system import Derived, System
from jaxbda.model.terms import Terms
from jaxbda.numerics.arrays import fresh, is_traced, padded


def compile_model(model: Model, begin: Any = -np.inf) -> System:
    """`begin` is when the epidemic starts: the rates then decide whether R0 and each mean period are finite."""
    network, sizes, breaks, terms = _network(model), sizes_of(model), all_breaks(model), rate_terms(model)
    patch, spare = min(len(sizes), pools.PATCH), padded(len(breaks) + 1) - len(breaks) - 1
    terms = np.pad(terms, ((0, 0), (0, spare), (0, 0)), "edge")
    idle = _known_zeros(model, terms) & network.spontaneous
    endless = never_ends(network, idle)
    period = 0 if is_traced(begin) else np.searchsorted(breaks, begin, "right")
    kinds, columns = _kinds(model, network)
    arrays: dict[str, Any] = {
        "sizes": np.array(sizes, float),
        "start": None if model.initial is None else known_start(model),
        "breaks": np.array(breaks + [np.inf] * spare, float),
        "endless": endless,
        "columns": columns,
    }
    return System(
        network=network,
        conjugate=model._conjugate,
        derived=Derived(
            bool(infections(network).any() and not endless[period]), _periods(network, terms[:, period], idle[period])
        ),
        patch=patch,
        priors=fresh(model.priors),
        pools=tuple(_pool(transition, patch) for transition in model.transitions),
        rates=tuple(map(Terms.of, terms)),
        kinds=kinds,
        **arrays,
    )


def _network(model: Model) -> Network:
    names = model.compartments
    return Network(
        names,
        tuple((names.index(t.source), names.index(t.target)) for t in model.transitions),
        tuple(tuple((t.contacts or {}).get(name, 0.0) for name in names) for t in model.transitions),
    )


def _pool(transition: Transition, patch: int) -> pools.Pool | None:
    if transition.contacts is None:
        return None
    return pools.Everyone() if transition.mixing is None else pools.Mixing.of(np.array(transition.mixing), patch)


def _known_zeros(model: Model, terms: np.ndarray) -> np.ndarray:
    """[periods, strata, transitions]."""
    zero = terms == 0.0
    for symbol, strata in model._zeros.items():
        zero |= (terms == np.array(symbol, object)) & np.array(strata)
    return np.moveaxis(zero, 0, -1)


def _periods(network: Network, terms: np.ndarray, idle: np.ndarray) -> tuple[tuple[int, bool], ...]:
    exits = [network.source == c for c in range(network.compartments)]
    return tuple(
        (c, bool((terms[out] == terms[out, :1]).all()))
        for c, out in enumerate(exits)
        if network.spontaneous[out].all() and not idle[:, out].all(1).any()
    )


def _kinds(model: Model, network: Network) -> tuple[tuple[Kind, ...], np.ndarray]:
    """The kinds of stream, and each stream's position among theirs."""
    emissions, number = list(model.emissions.values()), {name: g for g, name in enumerate(model.strata)}
    gathered: dict[tuple, dict[int | None, int]] = {}
    for s, emission in enumerate(emissions):
        stratum = number.get(emission.of.stratum) if len(number) > 1 else None  # type: ignore[arg-type]
        key = family_of(emission), *_counted(emission, network), stratum is None, 0
        while stratum in gathered.setdefault(key, {}):  # a second stream of the same count starts another kind
            key = *key[:-1], key[-1] + 1
        gathered[key][stratum] = s

    kinds, order = [], list[int]()
    for (family, prevalence, incidence, is_total, _), streams in gathered.items():
        members = [emissions[s]._terms() for s in streams.values()]
        terms = {name: Terms.of(np.array([member[name] for member in members], object)) for name in members[0]}
        strata: Any = None
        slots: Any = None
        if not is_total:
            strata, slots = np.array(list(streams)), np.full(len(number), -1)
            slots[strata] = np.arange(len(strata))
        kinds.append(Kind(family, prevalence, incidence, len(order), terms, strata, slots))
        order += streams.values()
    return tuple(kinds), np.argsort(order)


def _counted(emission: Reporting, network: Network) -> tuple[tuple[bool, ...], tuple[bool, ...]]:
    of, names = emission.of, network.names
    compartments, arrow = (of.compartments, None) if isinstance(of, Prevalence) else ((), (of.source, of.target))
    return tuple(name in compartments for name in names), tuple(
        (names[a], names[b]) == arrow for a, b in network.arrows
    )
