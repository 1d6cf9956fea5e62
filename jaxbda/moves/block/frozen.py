"""The law from which a block's members are proposed: independent chains, weighted by their effect on the others."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbda._backend.arrays import Real, matvec, one_hot, smallest, times_log
from jaxbda._backend.device import each
from jaxbda.process.ctmc.expm import transition_matrices
from jaxbda.process.ctmc.skeleton import IntervalMatrices, multiply_intervals
from jaxbda.process.paths.arrivals import ByStratum, for_one_place, of_arrivals
from jaxbda.process.paths.grid import Grid
from jaxbda.process.paths.subjects import Subjects
from jaxbda.process.paths.tally import Tally
from jaxbda.process.system import Counts, Reactions, System

_CONTACT_FLOOR = 0.02  # subjects: lets the block infect itself where no one else can
_STRONGEST_PULL = 2.0


class Frozen(NamedTuple):
    hazards: Float[Array, "cells strata transitions"]
    pull: Float[Array, "cells strata compartments"]  # the log weight of spending a cell in a compartment
    matrices: Float[Array, "strata cells n n"]
    intervals: IntervalMatrices  # of the weighted matrices, for each stratum

    def log_density(self, own: Tally) -> Real:
        """Of the members' histories, from their tally without contacts."""
        density = jnp.sum(times_log(own.events, self.hazards) - self.hazards * own.exposure)
        return density + jnp.sum(self.pull * (own.counts[1:] + own.counts[:-1])) / 2


class Others(NamedTuple):
    counts: Counts  # at the knots
    events: Reactions  # in the cells
    places: ByStratum  # for arrivals, theirs and the block's

    def vacant(self, system: System) -> ByStratum:
        return self.places - of_arrivals(system, self.events.sum(0))


def freeze(
    system: System, grid: Grid, rates: Float[Array, "periods strata transitions"], others: Others, members: Subjects
) -> Frozen:
    """From the others alone, or the move would not be reversible."""
    network, average, events = system.network, (others.counts[1:] + others.counts[:-1]) / 2, others.events
    everyone = system.population + others.places.sum()
    rates = rates[grid.period] if len(system.breaks) else rates
    scale, strongest = everyone / jnp.maximum(everyone - members.size, 1), system.strongest_contact()
    contact = system.contact(scale * average) + system.own_contact() + _CONTACT_FLOOR * strongest
    hazards = rates * contact

    # To first order, a contact makes the others' infections likelier, and their escapes less likely.
    expected = hazards * network.at_risk(average) * grid.durations[:, None, None]
    effect = system.fed((events - expected) / jnp.maximum(contact + strongest / 2, smallest()))
    pull = jnp.clip(matvec(network.contacts.T, effect), -_STRONGEST_PULL, _STRONGEST_PULL)
    if network.unborn is not None:  # the arrivals' total hazard is the same however many wait, so waiting costs nothing
        hazards = for_one_place(system, hazards, others.vacant(system))
        waiting = jnp.minimum(of_arrivals(system, hazards) * grid.durations[:, None], _STRONGEST_PULL)
        pull += waiting[..., None] * one_hot(network.unborn, network.compartments)

    def of_stratum(both: tuple[Array, Array]) -> tuple[Array, IntervalMatrices]:
        matrices, half = (
            transition_matrices(network.rate_matrix(both[0]), grid.durations, grid.size),
            jnp.exp(both[1] / 2),
        )
        return matrices, multiply_intervals(half[:, :, None] * matrices * half[:, None, :], grid.ends)

    return Frozen(hazards, pull, *each(of_stratum, (hazards.swapaxes(0, 1), pull.swapaxes(0, 1))))
