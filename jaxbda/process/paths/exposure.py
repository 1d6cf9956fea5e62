"""Each reaction's exposure in a cell, as its events go by: the integral of subjects at risk times their contact."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbda._backend.arrays import Index, Real, add_at, peek, pick
from jaxbda.process.paths.census import Census
from jaxbda.process.system import Counts, Reactions, System

Contacts = Float[Array, " transitions"]  # of an event's stratum, until that event


class Direct(NamedTuple):
    """For one stratum, whose whole exposure is cheap to bring up to date at each event."""

    counts: list[Real]  # numbers apart stay in registers
    elapsed: Real  # from the cell's opening to the last event
    so_far: list[Real]

    def opened(self) -> "Direct":
        return Direct(self.counts, jnp.zeros(()), [jnp.zeros(())] * len(self.so_far))

    def after(self, system: System, stratum: Index, transition: Index, elapsed: Real) -> tuple["Direct", Contacts]:
        network, counts = system.network, jnp.stack(self.counts)
        contacts = [each[0] for each in system.each_contact(network.contacts, counts[None])]
        terms = zip(self.so_far, network.at_risk(counts), contacts, strict=True)
        so_far = [total + at_risk * contact * (elapsed - self.elapsed) for total, at_risk, contact in terms]
        after = [count + pick(jumps, transition) for count, jumps in zip(self.counts, network.jumps.T, strict=True)]
        return Direct(after, elapsed, so_far), jnp.stack(contacts)

    def total(self, system: System, counts: Counts, duration: Real) -> Reactions:
        last = system.network.at_risk(counts) * system.contact(counts) * (duration - self.elapsed)
        return jnp.maximum(jnp.stack(self.so_far) + last, 0.0)


class Lazy(NamedTuple):
    """An event touches only its subject's strata: exposure is the closing count's, less what each event came too late
    for. The integral of the counts up to time s is s times `census`, less `moment`."""

    census: Census
    moment: Census  # each event's change to the counts, times its time since the cell opened
    late: Reactions  # each event's change to those at risk, times their contact's integral until then

    def opened(self) -> "Lazy":
        return Lazy(self.census, *jax.tree.map(jnp.zeros_like, (self.moment, self.late)))

    def after(self, system: System, stratum: Index, transition: Index, elapsed: Real) -> tuple["Lazy", Contacts]:
        now, contacts = self, []
        for place, jumps in system.network.changes(stratum, transition):
            now, contact = now._changed(system, place, jumps, transition, elapsed)
            contacts.append(contact)
        return now, contacts[0]

    def total(self, system: System, counts: Counts, duration: Real) -> Reactions:
        integral = jax.tree.map(lambda count, moment: count * duration - moment, self.census, self.moment)
        contact = integral.all_levels(system) + system.network.spontaneous * duration
        return jnp.maximum(system.network.at_risk(counts) * contact - self.late, 0.0)

    def _changed(
        self, system: System, stratum: Index, jumps: np.ndarray, row: Index, elapsed: Real
    ) -> tuple["Lazy", Contacts]:
        """With a row of a table added to a stratum's counts."""
        (census, moment), (contact, lag) = peek(
            lambda both: (both[0].contact(system, stratum), both[1].levels(system, stratum)), (self.census, self.moment)
        )
        at_risk, jump = pick(system.network.on_those_at_risk(jumps), row), pick(jumps, row)
        late = add_at(self.late, stratum, at_risk * (contact * elapsed - lag))
        return Lazy(census.add(system, stratum, jump), moment.add(system, stratum, jump * elapsed), late), contact


Exposure = Direct | Lazy


def exposure_of(system: System, start: Counts) -> Exposure:
    if system.strata == 1:
        return Direct(list(start[0]), jnp.zeros(()), [jnp.zeros(())] * system.network.transitions)
    census = Census.of(system, start)
    return Lazy(census, census, jnp.zeros((system.strata, system.network.transitions)))
