"""The frozen pressure on each stratum: that of the others' usual contacts, as warm-up has seen them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbda._backend.arrays import add_at, matvec, pick, smallest
from jaxbda._backend.device import running_sum
from jaxbda._backend.native import native
from jaxbda.process.coordinates import Position
from jaxbda.process.paths.events import Event, Path, fold
from jaxbda.process.paths.grid import Grid
from jaxbda.process.reports import Reports, Target
from jaxbda.process.system import System

Contacts = Float[Array, "steps *strata transitions"]  # in the middle of equal steps of time, up to the last report

_STEPS = 384
_MOST_CHANGE = 2.0  # in the log of their amount
_LEAST_CONTACT = 0.02  # in any stratum at any time, so that no path is out of reach


class Usual(NamedTuple):
    """Their course is taken as fixed, and their amount as log-linear in the parameters: with shorter stays or a higher
    detection, the same reports come from fewer."""

    contacts: Contacts  # at the centre. All are 0 until warm-up has seen any.
    centre: Position
    slopes: Position

    def at(self, position: Position) -> Contacts:
        return self.contacts * jnp.exp(
            jnp.clip(jnp.sum(self.slopes * (position - self.centre)), -_MOST_CHANGE, _MOST_CHANGE)
        )


class Observed(NamedTuple):
    """Of a path, or the mean over several."""

    course: Contacts  # which adds up to 1
    products: Float[Array, "dimensions+2 dimensions+2"]  # among 1, the log of the amount, and the position

    @classmethod
    def of(cls, contacts: Contacts, position: Position) -> "Observed":
        amount = contacts.sum() + _LEAST_CONTACT
        row = jnp.concatenate([jnp.stack([1.0, jnp.log(amount)]), position])
        return cls(contacts / amount, row[:, None] * row)


def no_contacts(system: System) -> Contacts:
    return jnp.zeros((_STEPS, system.strata, system.network.transitions))


@native
def contacts_along(target: Target, path: Path) -> Contacts:
    system, reports = target

    def add(changes: Array, event: Event) -> Array:
        step = (_in_steps(reports, event.time) + 0.5).astype(int)
        return add_at(changes, (step, event.stratum), pick(system.network.jumps, event.transition))

    changes = fold(system, path.events, add, jnp.zeros((_STEPS + 1, *path.start.shape)))
    return matvec(system.network.contacts, path.start + running_sum(changes)[1:-1])


def from_others(system: System, contacts: Contacts) -> Contacts:
    contacts += _LEAST_CONTACT
    levels = system.levels(contacts)
    others = levels - system.own_weights() * contacts
    return jnp.maximum(others, 0.0)


def in_cells(reports: Reports, grid: Grid, pressure: Contacts) -> Float[Array, "cells transitions"]:
    """One stratum's mean in each."""
    places = _in_steps(reports, grid.knots)
    steps = jnp.minimum(places.astype(int), _STEPS - 1)
    before, rate = (x.at[steps].get(mode="promise_in_bounds") for x in (running_sum(pressure), pressure))
    means = (
        jnp.diff(before + (places - steps)[:, None] * rate, axis=0) / jnp.maximum(jnp.diff(places), smallest())[:, None]
    )
    return jnp.clip(means, pressure.min(0), pressure.max(0))


def _in_steps(reports: Reports, times: Array) -> Array:
    return jnp.clip((times - reports.begin) / jnp.maximum(reports.end - reports.begin, smallest()), 0, 1) * _STEPS
