"""A path among people, held person by person, so that one can be redrawn without a pass over all the events."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbda._backend.arrays import Flag, Index, Real, add_at, peek, pick, put, zeros_like
from jaxbda._backend.native import native
from jaxbda.process.network import Network
from jaxbda.process.paths.census import Census
from jaxbda.process.paths.events import Event, Events, Path, Rows, append, fold, in_order
from jaxbda.process.system import System


class Lives(NamedTuple):
    """One person's events, or everyone's. The last slot stays null."""

    first: Int[Array, "*people"]
    size: Int[Array, "*people"]
    time: Float[Array, "*people slots"]  # infinite past the last
    transition: Int[Array, "*people slots"]
    contact: Float[Array, "*people slots transitions"]  # that the person had just before each event

    @property
    def overflowed(self) -> Flag:
        return jnp.any(self.size >= self.time.shape[-1])

    def compartment_before(self, network: Network, time: Real) -> Index:
        """For one person."""
        earlier = jnp.sum(self.time < time)
        return jnp.where(earlier > 0, pick(network.target, pick(self.transition, earlier - 1)), self.first)


def uneventful(system: System, first: Int[Array, "*people"], slots: int) -> Lives:
    shape, transitions = (*first.shape, slots), system.network.transitions
    time, transition = jnp.full(shape, jnp.inf, float), jnp.full(shape, transitions, int)
    return Lives(first, zeros_like(first), time, transition, jnp.zeros((*shape, transitions)))


@native
def lives_of(system: System, path: Path) -> Lives:
    """On a cycle a life has no bound, so its slots grow with the table."""
    longest = system.network.longest_history
    slots = 2 * max(path.events.capacity // system.strata, 4) if longest is None else longest + 1

    def enter(carry: tuple[Census, Lives], event: Event) -> tuple[Census, Lives]:
        (_, time, person, transition, _), lives = event, carry[1]
        census, contact = peek(lambda census: census.contact(system, person), carry[0])
        size = add_at(lives.size, person, 1)
        slot = person, pick(size, person) - 1
        columns = (
            put(lives.time, slot, time),
            put(lives.transition, slot, transition),
            put(lives.contact, slot, contact),
        )
        return census.add(system, person, pick(system.network.jumps, transition)), Lives(lives.first, size, *columns)

    first = Census.of(system, path.start), uneventful(system, jnp.argmax(path.start, axis=1), slots)
    return fold(system, path.events, enter, first)[1]


@native
def path_of(system: System, lives: Lives, blank: Events) -> Path:
    network = system.network

    def add_person(person: Index, events: Events) -> Events:
        def add_event(slot: Index, events: Events) -> Events:
            reaction = person * network.transitions + pick(lives.transition, person, slot)
            return append(events, Rows(pick(lives.time, person, slot), reaction))

        return lax.fori_loop(0, pick(lives.size, person), add_event, events)

    events = lax.fori_loop(0, system.strata, add_person, blank)
    return Path((lives.first[:, None] == jnp.arange(network.compartments)).astype(float), in_order(events))
