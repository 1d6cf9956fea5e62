"""Identities. Subjects of a stratum are exchangeable, so given the events, who made them is uniform."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxbda.epidemic.events import Events, Path
from jaxbda.model.network import Network
from jaxbda.numerics import rng as random
from jaxbda.numerics.arrays import Index, one_hot, pick, put
from jaxbda.numerics.device import native
from jaxbda.numerics.rng import Rng


def draw_subjects(
    rng: Rng, counts: Float[Array, " states"], number: ArrayLike, capacity: int
) -> tuple[Rng, Int[Array, " capacity"], Float[Array, " states"]]:
    """The states of subjects drawn one by one without replacement, and how many are in each state."""

    def draw(index: Index, carry: tuple[Rng, Array, Array]) -> tuple[Rng, Array, Array]:
        rng, states, left = carry
        rng, state = random.categorical(rng, left)
        return rng, put(states, index, state), left - one_hot(state, len(counts))

    rng, states, left = lax.fori_loop(0, number, draw, (rng, jnp.zeros(capacity, int), counts))
    return rng, states, counts - left


def deal(
    rng: Rng, network: Network, events: Events, first: Int[Array, " capacity"], number: ArrayLike
) -> tuple[Rng, Events]:
    """Give each event to one of the subjects in its source state. The first `number` of `first` take part."""
    # Each state has a shelf in one array, and its members stand at the front of it.
    room = np.repeat(np.minimum(network.sizes, len(first)), network.compartments)
    shelf_ends = jnp.asarray(np.cumsum(room) - room)

    def shelve(subject: Index, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shelves, ends = carry
        state = pick(first, subject)
        return put(shelves, pick(ends, state), subject), ends + (jnp.arange(network.states) == state)

    shelves, ends = lax.fori_loop(0, number, shelve, (jnp.zeros(room.sum(), jnp.int32), shelf_ends))

    def choose(rng: Rng, shelves: Array, ends: Array, index: ArrayLike) -> tuple[Rng, tuple[Index, Index, Index]]:
        source = pick(network.source, pick(events.rows.channel, index))
        front, end = pick(shelf_ends, source), pick(ends, source)
        rng, place = random.below(rng, end - front)
        return rng, (front + place, pick(shelves, front + place), pick(shelves, end - 1))

    def move(index: Index, carry: tuple) -> tuple:
        rng, (place, subject, hindmost), shelves, ends, subjects = carry
        channel = pick(events.rows.channel, index)
        shelves = put(put(shelves, place, hindmost), pick(ends, pick(network.target, channel)), subject)
        ends += pick(network.jumps.astype(int), channel)
        return *choose(rng, shelves, ends, index + 1), shelves, ends, put(subjects, index, subject)

    carry = *choose(rng, shelves, ends, 0), shelves, ends, jnp.full(events.capacity, -1, int)
    rng, *_, subjects = lax.fori_loop(0, jnp.minimum(events.size, events.capacity), move, carry)
    return rng, events._replace(rows=events.rows._replace(subject=subjects))


def relabel(rng: Rng, network: Network, path: Path) -> tuple[Rng, Path]:
    """The same epidemic with all identities drawn afresh: a Gibbs step. Subjects are numbered stratum by stratum."""
    rng, first = _draw_everyone(rng, network, path.start)
    if network.strata > 1:
        first = first[jnp.argsort(first // network.compartments, stable=True)]
    rng, events = _deal_to_everyone(rng, network, path.events, first)
    return rng, Path(path.start, events, first)


@native
def _draw_everyone(rng: Rng, network: Network, start: Float[Array, " states"]) -> tuple[Rng, Int[Array, " subjects"]]:
    return draw_subjects(rng, start, network.population, network.population)[:2]


@native
def _deal_to_everyone(rng: Rng, network: Network, events: Events, first: Int[Array, " subjects"]) -> tuple[Rng, Events]:
    return deal(rng, network, events, first, network.population)
