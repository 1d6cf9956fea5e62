"""Leaving out the idle, so that a block's cost goes with the outbreak and not with the population.

Those who are still susceptible at the end have no events, and are all alike. A move hides H of them in each stratum, a
number that does not depend on the path, and draws its block from the rest. Which are hidden is uniform, so with S idle
the path's density is divided by S! / (S - H)! H!. A move that is exact for this larger state is exact for the path.
Where S is below H it does nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbda._backend.arrays import Flag, Real, log_rising, one_hot
from jaxbda.process.network import Network
from jaxbda.process.paths.arrivals import ByStratum
from jaxbda.process.paths.tally import Tally
from jaxbda.process.system import Counts, System


def idle_compartment(network: Network) -> int | None:
    """One that is left by infection, and that nobody enters."""
    found = np.setdiff1d(network.source[~network.spontaneous], network.target)
    return int(found[0]) if len(found) and network.unborn is None else None


def ever_active(system: System, tallied: Tally) -> ByStratum:
    idle = idle_compartment(system.network)
    return system.sizes if idle is None else system.sizes - tallied.counts[-1, :, idle]


class Hidden(NamedTuple):
    is_idle: Float[Array, " compartments"]  # 1 for that compartment, if there is one
    number: ByStratum

    @classmethod
    def of(cls, system: System, shown: ArrayLike) -> "Hidden":
        """All but that many in each stratum. None where some of the idle have a start that is known, and others not."""
        idle, width = idle_compartment(system.network), system.network.compartments
        if idle is None:
            return cls(jnp.zeros(width), jnp.zeros(system.strata))
        are_alike = True if system.seeded is None else system.seeded[:, idle] == 0
        return cls(one_hot(idle, width), are_alike * jnp.maximum(system.sizes - jnp.ceil(shown), 0.0))

    @property
    def counts(self) -> Counts:
        return self.number[:, None] * self.is_idle

    def idle_in(self, counts: Counts) -> ByStratum:
        """Given those at the end."""
        return jnp.sum(counts * self.is_idle, axis=1)

    def fit_into(self, counts: Counts) -> Flag:
        return jnp.all(self.idle_in(counts) >= self.number)

    def end_weights(self, others: Counts, members: ByStratum) -> Counts:
        """Roughly the factor that a member brings by ending in each compartment, from the others' last counts alone."""
        shown = jnp.maximum(self.idle_in(others) - self.number, 0.0) + 1
        shown *= 1 + members / (others.sum(1) - self.number + 2)
        return jnp.where(self.is_idle > 0, (shown / (shown + self.number))[:, None], 1.0)

    def log_excess(self, others: Counts, members: Counts, weights: Counts) -> Real:
        """The exact factor over those weights, up to what the members do not change."""
        idle, joining = self.idle_in(others) + 1, self.idle_in(members)
        exact = log_rising(idle - self.number, joining) - log_rising(idle, joining)
        return jnp.sum(exact) - jnp.sum(members * jnp.log(weights))
