"""What the moves on a path have in common."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbda.ctmc.bridges import Record
from jaxbda.epidemic.events import Events, Rows, append
from jaxbda.model.network import Network
from jaxbda.numerics import rng as random
from jaxbda.numerics.arrays import Flag, Index, Real, pick
from jaxbda.numerics.rng import Rng


class Outcome(NamedTuple):
    acceptance: Real  # its probability
    overflow: Flag  # a proposal did not fit its table: the step is void, and must be redone with more room


def no_outcome() -> Outcome:
    return Outcome(jnp.zeros(()), jnp.array(False))


def can_bridge(hazards: Float[Array, "cells channels"], durations: Float[Array, " cells"]) -> Flag:
    """A bridge's time and rounding error grow with hazard times duration, so past a limit the move is skipped.

    That depends on the other subjects and the parameters alone, so it biases nothing.
    """
    return jnp.sum(hazards * durations[:, None]) < (1e7 if hazards.dtype == jnp.float64 else 1e4)


def room_for(network: Network, subjects: int, capacity: int) -> int:
    """Rows enough for a few subjects' events. On a cycle there is no bound, so they grow with the main table."""
    if network.longest_history is not None:
        return min(subjects * network.longest_history + 1, capacity)
    return min((2 * subjects + 2) * max(capacity // network.population, 8), capacity)


def recorder(network: Network, stratum: Index, hazards: Float[Array, " transitions"], subject: Index | None) -> Record:
    """Writes a subject's jump as an event, drawing its channel where several join the same compartments."""

    def record(rng: Rng, events: Events, time: Real, source: Index, target: Index) -> tuple[Rng, Events]:
        if len(set(network.arrows)) == len(network.arrows):
            transition = pick(network.routes.argmax(0), source, target)
        else:
            rng, transition = random.categorical(rng, hazards * pick(network.routes.transpose(1, 2, 0), source, target))
        return rng, append(events, Rows(time, stratum * len(network.arrows) + transition, subject))

    return record


def own_contact(network: Network) -> Float[Array, " channels"]:
    """What a subject adds to its own contact, where a transition's source is among its contacts."""
    return jnp.asarray(network.contacts[range(network.channels), network.source])
