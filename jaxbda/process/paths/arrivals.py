"""Arrivals as subjects who wait outside, so that the moves which redraw a subject can add one or take one away.

A move opens M *places* in each stratum, a number that does not depend on the path. The path's A arrivals hold places at
random, which multiplies its density by (M - A)! / M!, and the other places hold subjects who never arrive. A move that
is exact for this larger state is exact for the path. Where A exceeds M it does nothing.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Real, add_at, epsilon, finite, log_rising, one_hot, pick
from jaxbda._backend.device import sum_first
from jaxbda._backend.rng import Rng
from jaxbda.process.paths.events import Event, Events, fold
from jaxbda.process.paths.grid import corner_grid
from jaxbda.process.reports import Target
from jaxbda.process.system import Counts, Reactions, System, Values

ByStratum = Float[Array, " strata"]


def draw_places(rng: Rng, target: Target, values: Values) -> tuple[Rng, ByStratum]:
    """Twice the arrivals that the rates give, and now and then as many as the reports could need. The tail is heavy,
    so that no path is out of reach."""
    system, network, grid = target.system, target.system.network, corner_grid(target.reports)
    rates = sum_first(
        lambda c: pick(values.rates, pick(grid.period, c)) * pick(grid.durations, c), grid.size, grid.capacity
    )
    expected = of_arrivals(system, rates * system.levels(system.sizes[:, None] * network.contacts.max(1)))
    rng, u = random.uniform(rng)
    rng, v = random.uniform(rng)
    places = (4 + 2 * expected + jnp.where(v < 0.2, finite(target.cases).sum(), 0.0)) * u**-0.7
    return rng, jnp.ceil(jnp.minimum(places, min(0.1 / epsilon(), 1e9) / system.strata))


def of_arrivals(system: System, values: Reactions) -> Float[Array, "*batch strata"]:
    return jnp.sum(values * system.network.arrivals, axis=-1)


def count_arrivals(system: System, events: Events) -> ByStratum:
    def count(counts: ByStratum, event: Event) -> ByStratum:
        return add_at(counts, event.stratum, pick(np.append(system.network.arrivals, False), event.transition))

    return fold(system, events, count, jnp.zeros(system.strata))


def with_unborn(system: System, counts: Counts, number: ByStratum) -> Counts:
    return counts + number[:, None] * one_hot(system.network.unborn, system.network.compartments)  # type: ignore[arg-type]


def for_one_place(system: System, hazards: Array, vacant: Array) -> Array:
    """The hazards of one subject, with those of arrivals shared among the places that the others leave."""
    return jnp.where(system.network.arrivals, hazards / jnp.maximum(vacant, 1.0)[..., None], hazards)


def log_placing(vacant: ByStratum, arrivals: ByStratum) -> Real:
    """The chance that these arrivals hold given ones of the vacant places."""
    return -jnp.sum(log_rising(vacant - arrivals + 1, arrivals))
