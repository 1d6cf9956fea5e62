"""What one person meets between their candidate times: the neighbours' contact, and their own effect on them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import (
    Index,
    Real,
    add_at,
    inline_log,
    just_after,
    matvec,
    pick,
    put_row,
    row_of,
    smallest,
    zeros_like,
)
from jaxbda._backend.rng import Rng
from jaxbda.process.neighbours import Neighbours
from jaxbda.process.paths.grid import Grid
from jaxbda.process.paths.lives import Lives
from jaxbda.process.reports import Target
from jaxbda.process.system import System, Values

_BETWEEN_REPORTS = 0.8  # virtual times, besides two for each spontaneous event expected
_ROOM = 5  # points, for each cell that a grid can hold

Transitions = Float[Array, "*points transitions"]


class Scene(NamedTuple):
    """What everyone shares through a sweep."""

    target: Target
    values: Values
    grid: Grid
    frozen: Float[Array, "cells people transitions"] | None  # the rates times any far contact, if there is some
    floor: ArrayLike = 0.0  # of a contact. Only the search for a start has one.

    @property
    def neighbours(self) -> Neighbours:
        assert self.target.system.neighbours is not None
        return self.target.system.neighbours

    def rates(self, cell: Index, person: Index) -> Transitions:
        if self.frozen is not None:
            return pick(self.frozen, cell, person)
        return pick(self.values.rates, pick(self.grid.period, cell), person)

    def multiplier(self, contact: Transitions) -> Transitions:
        """Of `rates`. A running sum that is less than any one neighbour gives is 0."""
        weights = self.target.system.network.contacts
        least = self.neighbours.weakest * weights[weights > 0].min(initial=1.0) / 2
        return jnp.where(np.array(self.neighbours.near), jnp.where(contact < least, self.floor, contact), 1.0)


class Points(NamedTuple):
    """The person's events, the virtual times and the grid's knots. Each point closes an *interval*."""

    time: Float[Array, "*points"]
    cell: Int[Array, "*points"]
    virtual_rate: Float[Array, "*points"]  # 0 at a knot, where nobody moves
    report: Int[Array, "*points"]  # or -1


class _Scattering(NamedTuple):
    rng: Rng
    size: Index
    time: Real
    cell: Index
    report: Index  # the next
    slot: Index
    points: Points


def scatter_points(rng: Rng, scene: Scene, person: Index, life: Lives) -> tuple[Rng, Points, Index]:
    """The points and their number, which is 0 if they do not fit. No redrawing changes it, so that biases nothing."""
    (system, reports), grid = scene.target, scene.grid
    room, densest = _ROOM * grid.capacity + len(life.time), 1.5 * grid.capacity / (reports.end - reports.begin)

    def next_point(now: _Scattering) -> _Scattering:
        last_cell = pick(grid.ends, now.report)
        opened = jnp.where(now.report > 0, pick(reports.times, now.report - 1), reports.begin)
        pace = jnp.max(scene.rates(now.cell, person) * system.network.spontaneous)
        rate = _BETWEEN_REPORTS / (pick(reports.times, now.report) - opened + smallest()) + jnp.minimum(
            2 * pace, densest
        )
        (rng, wait), own, end = random.exponential(now.rng), pick(life.time, now.slot), pick(grid.knots, now.cell + 1)
        time, is_open = jnp.minimum(just_after(now.time + wait / rate), own), now.cell < last_cell
        may_move = is_open & (time <= end)
        time, cell = jnp.where(may_move, time, jnp.where(is_open, end, now.time)), now.cell + (is_open & ~may_move)
        is_report = ~may_move & (cell >= last_cell)
        point = Points(time, now.cell, jnp.where(may_move, rate, 0.0), jnp.where(is_report, now.report, -1))
        slot = now.slot + (may_move & (time == own))
        return _Scattering(
            rng, now.size + 1, time, cell, now.report + is_report, slot, put_row(now.points, now.size, point)
        )

    zero, whole = jnp.zeros((), int), jnp.zeros(room, int)
    first = _Scattering(
        rng,
        zero,
        reports.begin,
        zero,
        zero,
        zero,
        Points(jnp.full(room, jnp.inf, float), whole, jnp.zeros(room), whole),
    )
    last = lax.while_loop(lambda now: (now.report < reports.size) & (now.size < room), next_point, first)
    return last.rng, last.points, jnp.where(last.report < reports.size, 0, last.size)


class Intervals(NamedTuple):
    weight: Float[Array, "*points compartments"]  # of spending each in a compartment, neighbours' events included
    contact: Transitions  # the person's own, as it closes


class _Heard(NamedTuple):
    """Of the neighbours. A pair is the contact that they give, and their hazard for each unit that they are given."""

    opening: Float[Array, "2 transitions"]
    changes: Float[Array, "points 2 2 transitions"]  # to the pair; and those times how late in the interval they came
    log_hazards: Float[Array, "points compartments"]  # of their events, if the person is in each


class _Following(NamedTuple):
    slot: Index
    period: Index
    compartment: Index
    heard: _Heard


def intervals_of(scene: Scene, person: Index, lives: Lives, points: Points, size: Index) -> Intervals:
    (system, reports), network = scene.target, scene.target.system.network
    heard, own = _hear_neighbours(scene, person, lives, points), pick(system.own_contact(), person)
    leaving, near = np.eye(network.compartments)[:, network.source], np.array(scene.neighbours.near)

    def cross(k: Index, carry: tuple[Array, Real, Intervals]) -> tuple[Array, Real, Intervals]:
        (pair, opened, found), (change, late), time = carry, pick(heard.changes, k), pick(points.time, k)
        pair, length = pair + change, time - opened
        felt, exposed = pair * length - late
        hazards = scene.rates(pick(points.cell, k), person) * jnp.where(near, felt + own * length, length)
        log_weight = pick(heard.log_hazards, k) - matvec(leaving, hazards) - matvec(network.contacts.T, exposed)
        return pair, time, put_row(found, k, Intervals(jnp.exp(log_weight - log_weight.max()), pair[0] + own))

    blank = zeros_like(Intervals(heard.log_hazards[0], own), len(points.time))
    return lax.fori_loop(0, size, cross, (heard.opening, reports.begin, blank))[2]


def _hear_neighbours(scene: Scene, person: Index, lives: Lives, points: Points) -> _Heard:
    (system, reports), network, neighbours = scene.target, scene.target.system.network, scene.neighbours
    life, breaks, first_period = row_of(lives, person), jnp.append(system.breaks, jnp.inf), reports.spans.period[0]
    is_source, is_caused = np.eye(network.compartments)[:, network.source], _caused(system)

    def hear(link: Index, heard: _Heard) -> _Heard:
        other, felt, given = row_of((neighbours.other, neighbours.felt, neighbours.given), link)

        def pair(compartment: Index, period: Index) -> Array:
            exposed = given * pick(scene.values.rates, period, other) * pick(is_source, compartment)
            return jnp.stack([felt * pick(network.contacts.T, compartment), exposed])

        def next_change(now: _Following) -> Real:
            return jnp.minimum(pick(lives.time, other, now.slot), pick(breaks, now.period))

        def log_hazard(slot: Index, time: Real, cell: Index) -> Array:
            """Of an event, by any of its routes."""
            lent = given * network.contacts.T
            rest = pick(lives.contact, other, slot) - pick(lent, life.compartment_before(network, time))
            rates = scene.rates(cell, other) * pick(network.alike, pick(lives.transition, other, slot))
            hazard = jnp.sum(rates * scene.multiplier(rest + lent), axis=1)
            return jnp.where(hazard > 0, inline_log(hazard), -jnp.inf)

        def follow(now: _Following) -> _Following:
            time, transition = next_change(now), pick(lives.transition, other, now.slot)
            is_event, k = (
                time == pick(lives.time, other, now.slot),
                jnp.searchsorted(points.time, time),
            )
            compartment, period = (
                jnp.where(is_event, pick(network.target, transition), now.compartment),
                now.period + ~is_event,
            )
            change = pair(compartment, period) - pair(now.compartment, now.period)
            late = time - jnp.where(k > 0, pick(points.time, k - 1), reports.begin)
            logs = lax.cond(
                is_event & pick(is_caused, transition),
                lambda: log_hazard(now.slot, time, pick(points.cell, k)),
                lambda: jnp.zeros(network.compartments),
            )
            changes = add_at(now.heard.changes, k, jnp.stack([change, change * late]))
            heard = _Heard(now.heard.opening, changes, add_at(now.heard.log_hazards, k, logs))
            return _Following(now.slot + is_event, period, compartment, heard)

        heard = heard._replace(opening=heard.opening + pair(pick(lives.first, other), first_period))
        first = _Following(jnp.zeros((), int), first_period.astype(int), pick(lives.first, other), heard)
        return lax.while_loop(
            lambda now: (next_change(now) <= reports.end) & (now.slot < len(life.time)), follow, first
        ).heard

    room, shape = len(points.time), (2, network.transitions)
    none = _Heard(jnp.zeros(shape), jnp.zeros((room, 2, *shape)), jnp.zeros((room, network.compartments)))
    return lax.fori_loop(pick(neighbours.fronts, person), pick(neighbours.fronts, person + 1), hear, none)


def _caused(system: System) -> Bool[np.ndarray, " transitions"]:
    """Those with a route that a neighbour's contact drives."""
    assert system.neighbours is not None
    return (system.network.alike & np.array(system.neighbours.near)).any(1)
