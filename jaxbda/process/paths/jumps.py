"""One subject's jumps, drawn by a bridge, as rows of an event table."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Index, Real, pick, row_sums
from jaxbda._backend.rng import Rng
from jaxbda.process.ctmc.bridges import Record
from jaxbda.process.network import Network
from jaxbda.process.paths.events import Events, Rows, append


def can_bridge(hazards: Float[Array, "... cells transitions"], durations: Float[Array, " cells"]) -> Flag:
    """A bridge's time and rounding error grow with hazard times duration, so past a limit the move is skipped.

    That depends on the other subjects and the parameters alone, so it biases nothing.
    """
    return jnp.sum(row_sums(hazards) * durations, axis=-1).max() < (1e7 if hazards.dtype == jnp.float64 else 1e4)


def recorder(network: Network, stratum: Index, hazards: Float[Array, " transitions"], subject: Index | None) -> Record:
    """Writes a subject's jump as an event, drawing its transition where several join the same compartments."""

    def record(rng: Rng, events: Events, time: Real, source: Index, target: Index) -> tuple[Rng, Events]:
        if not network.has_routes:
            transition = pick(network.routes.argmax(0), source, target)
        else:
            rng, transition = random.categorical(rng, hazards * pick(network.routes.transpose(1, 2, 0), source, target))
        return rng, append(events, Rows(time, stratum * network.transitions + transition, subject))

    return record
