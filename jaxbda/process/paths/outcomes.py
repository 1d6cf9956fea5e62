"""The size of an outbreak and its peak."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxbda._backend.arrays import Real, greater, pick
from jaxbda._backend.device import running_sum, vectorised
from jaxbda._backend.native import native
from jaxbda.process.infection import infected_compartments, infectious_compartments
from jaxbda.process.network import Network
from jaxbda.process.paths.events import Event, Path, fold
from jaxbda.process.system import System


class Peak(NamedTuple):
    size: Real  # the most who are infectious at once
    time: Real  # when there first are so many


def new_infections(network: Network) -> np.ndarray:
    """[transitions]: those by which a subject becomes infected, from whatever source."""
    infected = infected_compartments(network)
    return ~infected[network.source] & infected[network.target]


def ever_infected(network: Network, start: Any, fired: Any) -> Any:
    """Those infected at the start, plus every infection since, from [..., compartments] and [..., transitions]."""
    infected = infected_compartments(network)[: start.shape[-1]]
    return (start * infected).sum(-1) + (fired * new_infections(network)).sum(-1)


def infectious_changes(network: Network) -> np.ndarray:
    """[transitions + 1]: what an event does to the number who are infectious, over all strata."""
    return (network.jumps + network.landings) @ infectious_compartments(network)


@native
def peak_of(system: System, path: Path, begin: Real) -> Peak:
    """Over all strata. Events at one time, as tau-leaps have them, count as one."""
    infectious, (time, reaction, _) = infectious_compartments(system.network), path.events.rows
    changes, first = infectious_changes(system.network), jnp.sum(path.start * infectious)
    if vectorised():
        counts = first + running_sum(jnp.asarray(changes)[system.decode(reaction)[1]])[:-1]
        since = jnp.append(begin, time[:-1])
        highest = jnp.argmax(jnp.where(since < time, counts, -1))
        return Peak(counts[highest], since[highest])

    def add_event(carry: tuple[Real, Peak], event: Event) -> tuple[Real, Peak]:
        count, peak = carry[0] + pick(changes, event.transition), carry[1]
        settled = jnp.where(event.time < pick(time, event.row + 1), count, 0.0)
        return count, Peak(greater(settled, peak.size), jnp.where(settled > peak.size, event.time, peak.time))

    return fold(system, path.events, add_event, (first, Peak(first, begin)))[1]
