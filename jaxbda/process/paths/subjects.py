"""Identities. Subjects of a stratum are exchangeable, so given the events, who made them is uniform."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Index, add_at, one_hot, peek, pick, put
from jaxbda._backend.device import running_sum
from jaxbda._backend.native import native
from jaxbda._backend.rng import Rng
from jaxbda._backend.speculation import Chooser, choose_in_turn
from jaxbda.process.paths.arrivals import count_arrivals, with_unborn
from jaxbda.process.paths.events import Event, Events, Path, fold
from jaxbda.process.system import Counts, System

_FEW_STATES = 32


class Subjects(NamedTuple):
    """Some subjects as they start, in the first `size` rows."""

    size: Index
    stratum: Int[Array, " capacity"]
    compartment: Int[Array, " capacity"]
    counts: Counts
    is_drawn: Bool[Array, " capacity"] | None = None  # whether each one's start is, unless that is so for all or none


def draw_subjects(rng: Rng, system: System, counts: Counts, size: Index, capacity: int) -> tuple[Rng, Subjects]:
    """From the counts at the start, in all strata or in some."""
    if system.start is not None or (system.seeded is None and system.network.unborn is None):
        return _draw_without_replacement(rng, counts, size, capacity)
    drawn, width = system.network.with_outside(jnp.maximum(system.drawn(counts), 0.0)), counts.shape[1]
    rng, found = _draw_without_replacement(rng, jnp.concatenate([drawn, counts - drawn], axis=1), size, capacity)
    counts = found.counts[:, :width] + found.counts[:, width:]
    return rng, Subjects(size, found.stratum, found.compartment % width, counts, found.compartment < width)


def _draw_without_replacement(rng: Rng, counts: Counts, size: Index, capacity: int) -> tuple[Rng, Subjects]:
    (rng, own), draw = random.split(rng), _from_an_urn if counts.size <= _FEW_STATES else _by_rejection
    states, left = draw(own, counts.ravel(), size, jnp.zeros(capacity, jnp.int32))
    stratum, compartment = (divide(states, jnp.int32(counts.shape[1])) for divide in (lax.div, lax.rem))
    return rng, Subjects(size, stratum, compartment, counts - left.reshape(counts.shape))


def _from_an_urn(rng: Rng, counts: Array, size: Index, states: Array) -> tuple[Array, Array]:
    def draw(subject: Index, left: Array) -> tuple[Index, None]:
        return random.categorical(random.ahead(rng, subject), left)[1], None

    drawn = choose_in_turn(Chooser(draw, lambda _, left, state: left - one_hot(state, len(left))), size, counts, states)
    return drawn.choices, drawn.state


def _by_rejection(rng: Rng, counts: Array, size: Index, states: Array) -> tuple[Array, Array]:
    """A draw from everyone is repeated if it falls on a subject already taken, so it need not read every count."""
    before = running_sum(counts)

    def draw(carry: tuple[Rng, Index, Array, Array]) -> tuple[Rng, Index, Array, Array]:
        rng, drawn, states, left = carry
        rng, place = random.below(rng, before[-1])
        state = jnp.searchsorted(before[1:], place, "right")
        left, is_free = peek(lambda left: place - pick(before, state) < pick(left, state), left)
        return rng, drawn + is_free, put(states, drawn, state), add_at(left, state, -1.0 * is_free)

    return lax.while_loop(lambda carry: carry[1] < size, draw, (rng, jnp.zeros((), int), states, counts))[2:]


def stratum_of(system: System, subject: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
    if system.strata == 1:
        return jnp.zeros_like(subject)
    return jnp.searchsorted(running_sum(system.sizes)[1:-1], subject, side="right").astype(int)


def line_up_subjects(rng: Rng, system: System, counts: Counts, capacity: int) -> tuple[Rng, Subjects]:
    """All who are counted, stratum by stratum, and within each in random order."""
    size, index = counts.sum().astype(int), jnp.arange(capacity)
    strata = jnp.searchsorted(running_sum(counts.sum(1))[1:-1], index, "right") if system.strata > 1 else 0 * index

    def draw(subject: Index, carry: tuple[Rng, Array, Counts]) -> tuple[Rng, Array, Counts]:
        (rng, compartments, left), stratum = carry, pick(strata, subject)
        left, own = peek(lambda left: pick(left, stratum), left)
        rng, compartment = random.categorical(rng, own)
        return rng, put(compartments, subject, compartment), put(left, stratum, own - one_hot(compartment, len(own)))

    rng, compartments, _ = lax.fori_loop(0, size, draw, (rng, jnp.zeros(capacity, jnp.int32), counts))
    return rng, Subjects(size, strata, compartments, counts)


class _Shelves(NamedTuple):
    """Each compartment of each stratum has a shelf in one array, and its members stand at the front of it."""

    subjects: Int[Array, " compartments*capacity"]
    ends: Int[Array, "strata compartments"]


@native
def assign_labels(rng: Rng, system: System, events: Events, subjects: Subjects) -> tuple[Rng, Events]:
    """Give each event to one of the subjects in its source compartment."""
    network, capacity, room = system.network, len(subjects.stratum), subjects.counts.sum(1)
    if network.has_movement:
        capacity, room = capacity + events.capacity, room + _count_incomers(system, events)
    fronts = running_sum(room)[:-1, None].astype(int) + capacity * jnp.arange(network.compartments)

    def shelve(subject: Index, shelves: _Shelves) -> _Shelves:
        state = pick(subjects.stratum, subject), pick(subjects.compartment, subject)
        ends = add_at(shelves.ends, state, 1)
        return _Shelves(put(shelves.subjects, pick(ends, *state) - 1, subject), ends)

    def hand_over(carry: tuple[Rng, _Shelves, Array], event: Event) -> tuple[Rng, _Shelves, Array]:
        (rng, shelves, owners), (row, _, stratum, transition, _) = carry, event
        source, target = pick(network.source, transition), pick(network.target, transition)
        ends = shelves.ends
        for destination, jumps in network.changes(stratum, transition):  # the last is where the subject ends up
            ends = add_at(ends, destination, pick(jumps.astype(int), transition))
        front, last = pick(fronts, stratum, source), pick(ends, stratum, source)
        rng, place = random.below(rng, last + 1 - front)
        members, (subject, hindmost) = peek(lambda x: (pick(x, front + place), pick(x, last)), shelves.subjects)
        members = put(put(members, front + place, hindmost), pick(ends, destination, target) - 1, subject)
        return rng, _Shelves(members, ends), put(owners, row, subject)

    shelves = _Shelves(jnp.zeros(network.compartments * capacity, jnp.int32), fronts)
    carry = rng, lax.fori_loop(0, subjects.size, shelve, shelves), jnp.full(events.capacity, -1, int)
    rng, _, owners = fold(system, events, hand_over, carry)
    return rng, events._replace(rows=events.rows._replace(subject=owners))


def _count_incomers(system: System, events: Events) -> Float[Array, " strata"]:
    def count(counts: Array, event: Event) -> Array:
        destination = pick(system.network.destinations, event.stratum, event.transition)
        return add_at(counts, destination, destination != event.stratum)

    return fold(system, events, count, jnp.zeros(system.strata))


def relabel(rng: Rng, system: System, path: Path, capacity: int) -> tuple[Rng, Path]:
    """The same epidemic with all identities drawn afresh, which is a Gibbs step. `capacity` holds the population at
    the start. Those who arrive are numbered after it."""
    rng, subjects = line_up_subjects(rng, system, path.start, capacity)
    everyone = subjects if system.network.unborn is None else _with_arrivals(system, subjects, path.events)
    rng, events = assign_labels(rng, system, path.events, everyone)
    return rng, Path(path.start, events, subjects.compartment)


def _with_arrivals(system: System, subjects: Subjects, events: Events) -> Subjects:
    arrivals, unborn, spare = count_arrivals(system, events), system.network.unborn, (0, events.capacity)
    later = jnp.arange(len(subjects.stratum) + events.capacity) - subjects.size
    stratum = jnp.searchsorted(running_sum(arrivals)[1:-1], later, "right") if system.strata > 1 else 0
    return Subjects(
        subjects.size + arrivals.sum().astype(int),
        jnp.where(later < 0, jnp.pad(subjects.stratum, spare), stratum),
        jnp.where(later < 0, jnp.pad(subjects.compartment, spare), unborn),  # type: ignore[arg-type]
        with_unborn(system, subjects.counts, arrivals),
    )
