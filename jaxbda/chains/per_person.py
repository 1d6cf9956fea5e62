"""What a chain keeps of each person. Their curves would not fit in memory draw by draw, so those are averaged."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import matvec
from jaxbda._backend.rng import Rng
from jaxbda.process.infection import infected_compartments
from jaxbda.process.network import Network
from jaxbda.process.paths.grid import curve_grid
from jaxbda.process.paths.outcomes import ever_infected
from jaxbda.process.paths.tally import Tally
from jaxbda.process.reports import Target
from jaxbda.process.streams import Streams, log_emission, sample_reports
from jaxbda.process.system import Values


class PeopleDraw(NamedTuple):
    first: Int[Array, " people"]  # compartments, at the start and at the last report
    last: Int[Array, " people"]
    replicate: Float[Array, "reports streams"]  # new reports; for results, how many of those tested are positive
    log_likelihood: Float[Array, "reports streams"]  # given the path

    @classmethod
    def of(cls, rng: Rng, target: Target, values: Values, survey: Tally, hidden: Streams) -> "PeopleDraw":
        (system, reports), numbers = target, target.system.network.owners[None]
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
        return cls(network.declared_counts(survey.counts), jnp.minimum(times, 1.0))

    def misses_infections(self, network: Network) -> bool:
        """As those of earlier releases do, where all infection comes from outside."""
        return not self.infected.any() and bool(
            self.states[..., infected_compartments(network)[: network.inside]].any()
        )

    @classmethod
    def none(cls, target: Target) -> "Occupancy":
        people, inside = target.system.strata, target.system.network.inside
        return cls(jnp.zeros((curve_grid(target).capacity + 1, people, inside)), jnp.zeros(people))
