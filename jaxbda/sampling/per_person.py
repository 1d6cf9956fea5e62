"""What a chain keeps of each person. Their curves would not fit in memory draw by draw, so those are averaged."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxbda.epidemic.grid import curve_grid
from jaxbda.epidemic.outcomes import ever_infected
from jaxbda.epidemic.tally import Tally
from jaxbda.model.infection import infected_compartments
from jaxbda.model.network import Network
from jaxbda.model.reports import Target
from jaxbda.model.streams import Streams, log_emission, sample_reports
from jaxbda.model.system import Values
from jaxbda.numerics import rng as random
from jaxbda.numerics.arrays import matvec
from jaxbda.numerics.rng import Rng


class PeopleDraw(NamedTuple):
    first: Int[Array, " people"]  # compartments, at the start and at the last report
    last: Int[Array, " people"]
    replicate: Float[Array, "reports streams"]  # new reports; for results, how many of those tested are positive
    log_likelihood: Float[Array, "reports streams"]  # given the path

    @classmethod
    def of(cls, rng: Rng, target: Target, values: Values, survey: Tally, hidden: Streams) -> "PeopleDraw":
        (system, reports), numbers = target, np.arange(target.system.network.compartments)[None]
        first, last = (matvec(numbers, survey.counts[knot])[:, 0].astype(jnp.int8) for knot in (0, -1))
        replicate = sample_reports(random.as_key(rng), values.emitters, hidden)
        replicate = jnp.where(jnp.isnan(reports.counts) & system.is_personal, 0.0, replicate)
        densities = log_emission(values.emitters, reports.counts, hidden)
        return cls(first, last, system.by_users_stream(replicate), system.by_users_stream(densities))


class Occupancy(NamedTuple):
    states: Float[Array, "knots people compartments"]
    infected: Float[Array, " people"]  # at the start, or at any time since

    @classmethod
    def of(cls, target: Target, survey: Tally) -> "Occupancy":
        network = target.system.network
        times = ever_infected(network, survey.counts[0], survey.so_far[-1])
        return cls(survey.counts[..., : network.inside], jnp.minimum(times, 1.0))

    def misses_infections(self, network: Network) -> bool:
        """As those of earlier releases do, where all infection comes from outside."""
        return not self.infected.any() and bool(
            self.states[..., infected_compartments(network)[: network.inside]].any()
        )

    @classmethod
    def none(cls, target: Target) -> "Occupancy":
        people, inside = target.system.strata, target.system.network.inside
        return cls(jnp.zeros((curve_grid(target).capacity + 1, people, inside)), jnp.zeros(people))
