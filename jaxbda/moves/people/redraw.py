"""One person's life given everyone else's, by a Gibbs step that needs no matrix exponential (after Rao and Teh 2013).

    V ~ Poisson process of rate κ         virtual times, beside the person's own events
    at each of either                     staying weighs κ, and moving weighs its hazard
    between them                          exp(-∫ hazard), the person's and the neighbours', times their events' hazards
    the life ~ FFBS over those times      each event's route is summed out, and drawn again after the sweep

A state of the FFBS is a compartment, and for each stream of incidence whether it has counted the person in this
interval.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Index, Real, add_at, matvec, one_hot, peek, pick, put, put_row, row_of, select
from jaxbda._backend.native import native
from jaxbda._backend.rng import Rng
from jaxbda.moves.people.surroundings import Intervals, Points, Scene, intervals_of, scatter_points
from jaxbda.process.ctmc.ffbs import ffbs
from jaxbda.process.paths.lives import Lives, uneventful
from jaxbda.process.streams import emission_odds, log_emission
from jaxbda.process.system import System
from jaxbda.smc.visits import Hidden, OwnStreams

_IF_REPEATED = 0.3  # the relaxation of a count that one person can add to twice, which their state does not show

Weights = Callable[[Index], Float[Array, "states states"]]  # of each interval, and of the point that closes it


class _States(NamedTuple):
    """The first are the compartments themselves, in which every interval opens."""

    compartment: np.ndarray  # [states]
    counted: np.ndarray  # [states, kinds]
    routes: np.ndarray  # [transitions, states, states]

    @classmethod
    def of(cls, system: System) -> "_States":
        network, kinds, jumps = system.network, system.kinds, []
        states = [(c, (False,) * len(kinds)) for c in range(network.compartments)]
        for number, (c, flags) in enumerate(states):  # which grows until nothing new is in reach
            for t in np.flatnonzero(network.source == c).tolist():
                after = (
                    network.arrows[t][1],
                    tuple(x or kind.incidence[t] for x, kind in zip(flags, kinds, strict=True)),
                )
                states += [after] * (after not in states)
                jumps.append((t, number, states.index(after)))
        routes = np.zeros((network.transitions, len(states), len(states)))
        routes[tuple(np.array(jumps).T)] = 1
        counted = [[x or kind.prevalence[c] for x, kind in zip(flags, kinds, strict=True)] for c, flags in states]
        return cls(np.array([c for c, _ in states]), np.array(counted), routes)

    def adding(self, share: Hidden, where: Bool[Array, "reports kinds"]) -> Bool[Array, "reports states"]:
        """Those in which a person adds to just the counts that the share does."""
        return jnp.all((self.counted == (share[:, None] > 0)) | ~where[:, None], axis=-1)


class Sweep(NamedTuple):
    rng: Rng
    lives: Lives
    totals: Hidden  # behind the streams of counts; 0 for those of results
    overflow: Flag


def redraw_person(now: Sweep, scene: Scene, person: Index, relaxation: ArrayLike) -> Sweep:
    """An impossible report costs the factor `relaxation`."""
    now, old = life_of(now, person)
    now, new, log_ratio = propose_life(now, scene, person, old, relaxation)
    rng, accepted = now.rng, log_ratio > -jnp.inf
    if _repeatable(scene.target.system).any():
        rng, accepted, _ = random.metropolis(rng, log_ratio)
    return with_life(now._replace(rng=rng), scene, person, old, select(accepted, new, old))


def life_of(now: Sweep, person: Index) -> tuple[Sweep, Lives]:
    lives, life = peek(lambda lives: row_of(lives, person), now.lives)
    return now._replace(lives=lives), life


def with_life(now: Sweep, scene: Scene, person: Index, old: Lives, new: Lives) -> Sweep:
    has_changed = (new.first != old.first) | jnp.any(new.time != old.time) | jnp.any(new.transition != old.transition)
    lives = _tell_neighbours(scene, person, put_row(now.lives, person, new), (old, new), has_changed)
    return now._replace(lives=lives, totals=now.totals - counted(scene, old) + counted(scene, new))


def propose_life(
    now: Sweep, scene: Scene, person: Index, old: Lives, relaxation: ArrayLike, share: Hidden | None = None
) -> tuple[Sweep, Lives, Real]:
    """A new life, and the log of its Metropolis-Hastings ratio, which is 0 for a plain Gibbs step.

    Wherever a `share` is not NaN, the life is to add that to the count, and the report there is left out.
    """
    system, streams = scene.target.system, OwnStreams.of(scene.target, scene.values, person)
    states, own = _States.of(system), counted(scene, old)
    rng, points, size = scatter_points(now.rng, scene, person, old)
    intervals, others = intervals_of(scene, person, now.lives, points, size), now.totals - own

    y = streams.reported if share is None else jnp.where(jnp.isnan(share), streams.reported, jnp.nan)
    relaxations = jnp.where(_repeatable(system), jnp.maximum(relaxation, _IF_REPEATED), relaxation)
    odds = emission_odds(streams.emitters, y, others, relaxations)[:, None]
    reported = jnp.prod(jnp.minimum(jnp.where(states.counted, odds, 1 / odds), 1.0), axis=-1)
    identity = np.eye(len(states.compartment))

    def weights(reported: Float[Array, "reports states"], k: Index) -> Array:
        (_, cell, virtual_rate, report), (weight, contact) = row_of((points, intervals), k)
        hazards = (
            scene.rates(cell, person) * scene.multiplier(contact) / jnp.where(virtual_rate > 0, virtual_rate, jnp.inf)
        )
        moving = sum((hazards[t] * route for t, route in enumerate(states.routes)), identity)
        closing = pick(reported, report)[:, None] * identity[states.compartment]
        return matvec(identity[states.compartment, : len(weight)], weight)[:, None] * jnp.where(
            report < 0, moving, closing
        )

    opening = streams.opening(old.first, system.seeded is None or pick(system.seeded, person).sum() == 0)
    opening, log_ratio = jnp.pad(opening, (0, len(identity) - len(opening))), jnp.zeros(())
    if share is not None:
        reported, as_it_was = (reported * states.adding(x, ~jnp.isnan(share)) for x in (share, own))
        log_ratio = _log_odds(opening, partial(weights, reported), partial(weights, as_it_was), size)
    rng, visited, found = ffbs(rng, opening, partial(weights, reported), size, len(points.time))
    new = _life(system, states, visited, points, intervals, size, len(old.time))
    if _repeatable(system).any():
        after, before = (_miscount(streams, y, others, x, relaxation) for x in (counted(scene, new), own))
        log_ratio += after - before
    now = now._replace(rng=rng, overflow=now.overflow | (found & new.overflowed))
    return now, new, jnp.where(found & (size > 0) & ~new.overflowed, log_ratio, -jnp.inf)


def _log_odds(opening: Array, one: Weights, other: Weights, size: Index) -> Real:
    """Of the weight of all lives under one set of weights, against that under the other."""

    def forward(k: Index, beliefs: Array) -> Array:
        ahead = jnp.sum(beliefs[:, :, None] * jnp.stack([one(k), other(k)]), axis=1)
        return ahead / ahead[1].sum()

    return jnp.log(lax.fori_loop(0, size, forward, jnp.stack([opening, opening]))[0].sum())


def _life(
    system: System,
    states: _States,
    visited: Int[Array, " points+1"],
    points: Points,
    intervals: Intervals,
    size: Index,
    slots: int,
) -> Lives:
    def note(k: Index, life: Lives) -> Lives:
        source, target = (pick(states.compartment, pick(visited, at)) for at in (k, k + 1))

        def with_event() -> Lives:
            event = (
                pick(points.time, k),
                pick(system.network.routes.argmax(0), source, target),
                pick(intervals.contact, k),
            )
            return Lives(life.first, life.size + 1, *put_row(life[2:], life.size, event))

        return lax.cond(source != target, with_event, lambda: life)

    return lax.fori_loop(0, size, note, uneventful(system, visited[0].astype(int), slots))


def _tell_neighbours(scene: Scene, person: Index, lives: Lives, change: tuple[Lives, Lives], is_due: Flag) -> Lives:
    """Bring the contact at each of their events up to date."""
    network, neighbours = scene.target.system.network, scene.neighbours

    def tell(link: Index, contact: Array) -> Array:
        other, given = pick(neighbours.other, link), pick(neighbours.given, link)

        def correct(slot: Index, contact: Array) -> Array:
            time = pick(lives.time, other, slot)
            before, after = (pick(network.contacts.T, life.compartment_before(network, time)) for life in change)
            return add_at(contact, (other, slot), given * (after - before))

        return lax.fori_loop(0, pick(lives.size, other), correct, contact)

    links = pick(neighbours.fronts, person), pick(neighbours.fronts, person + is_due)
    return lives._replace(contact=lax.fori_loop(*links, tell, lives.contact))


@native
def redraw_routes(rng: Rng, scene: Scene, lives: Lives, who: Bool[Array, " people"]) -> tuple[Rng, Lives]:
    """The transition of each of their events, among those that join the same compartments."""
    network = scene.target.system.network
    if not network.has_routes:
        return rng, lives

    def of_person(person: Index, carry: tuple[Rng, Array]) -> tuple[Rng, Array]:
        def of_event(slot: Index, carry: tuple[Rng, Array]) -> tuple[Rng, Array]:
            cell = jnp.searchsorted(scene.grid.knots, pick(lives.time, person, slot)) - 1
            old, multiplier = pick(lives.transition, person, slot), scene.multiplier(pick(lives.contact, person, slot))
            hazards = scene.rates(cell, person) * multiplier * pick(network.alike, old)
            rng, new = random.categorical(carry[0], hazards)
            return rng, put(carry[1], (person, slot), jnp.where(hazards.sum() > 0, new, old))

        return lax.fori_loop(0, pick(lives.size, person) * pick(who, person), of_event, carry)

    rng, transition = lax.fori_loop(0, len(lives.size), of_person, (rng, lives.transition))
    return rng, lives._replace(transition=transition)


def counted(scene: Scene, life: Lives) -> Hidden:
    """What the person adds to each stream of counts."""
    (system, reports), network = scene.target, scene.target.system.network
    if all(kind.is_personal for kind in system.kinds):
        return jnp.zeros((len(reports.times), len(system.kinds)))
    made = life.transition[:, None] == jnp.arange(network.transitions)
    so_far = jnp.sum(made & (life.time[:, None] <= reports.times[:, None, None]), axis=1).astype(float)
    counts, new = (
        network.counts_after(one_hot(life.first, network.compartments), so_far),
        jnp.diff(so_far, axis=0, prepend=0.0),
    )
    return jnp.stack([kind.counted(counts, new) * (not kind.is_personal) for kind in system.kinds], axis=-1)


def _repeatable(system: System) -> np.ndarray:
    network = system.network
    repeats = network.leads()[network.target, network.source]
    return np.array([not kind.is_personal and any(repeats & kind.incidence) for kind in system.kinds])


def _miscount(streams: OwnStreams, y: Hidden, others: Hidden, own: Hidden, relaxation: ArrayLike) -> Real:
    """The log of the true likelihood over the one that the FFBS used."""
    true = log_emission(streams.emitters, y, others + own, relaxation)
    used = log_emission(streams.emitters, y, others + jnp.minimum(own, 1), jnp.maximum(relaxation, _IF_REPEATED))
    return jnp.sum(true - used, where=_repeatable(streams.target.system))
