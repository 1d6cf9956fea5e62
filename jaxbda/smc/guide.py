"""The guide: a quadratic guess at the log likelihood of the reports still to come, and the tilts that it asks for."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbda._backend.arrays import Index, Real, finite, inline_log, matvec, row_of
from jaxbda.process.latents import Outlook
from jaxbda.process.paths.dynamics import Dynamics, Vectors
from jaxbda.process.paths.grid import Grid, most_cells, tapered_grid
from jaxbda.process.reports import Target
from jaxbda.process.system import Reactions, System
from jaxbda.smc.forcing import forcible_kinds
from jaxbda.smc.linear_noise import strata_in_a_block
from jaxbda.smc.memory import Memory
from jaxbda.smc.renewal import Pull, Quadratic, Renewal, Vector

_STRONGEST_TILT = 3.0

Potential = Float[Array, "cells strata size"] | None  # a log weight for each unit of the counts at each cell's end


class Affine(NamedTuple):
    """A function of the counts at a cell's start."""

    centre: Float[Array, "*cells blocks size"]
    value: Float[Array, "*cells blocks outputs"]
    slope: Float[Array, "*cells blocks outputs size"]

    def at(self, x: Array) -> Float[Array, "blocks outputs"]:
        return self.value + matvec(self.slope, x.reshape(self.centre.shape) - self.centre)


class Guide(NamedTuple):
    """Any finite guide leaves the particle filter exact. A good one leaves it little noise.

    Its methods take each stratum's entries followed by what it remembers.
    """

    tilt: Affine  # in each cell, the gain in log likelihood from one more event of each reaction
    ahead: Quadratic  # just after each report
    pulls: tuple[Pull, ...] = ()  # on each latent value, as each cell opens

    def outlook(self, dynamics: Dynamics, cell: Index, x: Vectors, number: int, renewal: Renewal) -> Outlook:
        pull = row_of(self.pulls[number], cell)
        memory = _memory(dynamics, x, pull.centre)
        return renewal._replace(core=memory.core).outlook(pull, memory.in_blocks(x), _offset(dynamics, x, pull.centre))

    def log_tilt(self, dynamics: Dynamics, cell: Index, x: Vectors) -> Reactions:
        centre, value, slope = row_of(self.tilt, cell)
        log_tilt = value + log_factor(matvec(slope, _offset(dynamics, x, centre)))
        return jnp.clip(log_tilt, -_STRONGEST_TILT, _STRONGEST_TILT).reshape(len(x), -1)

    def log_twist(self, dynamics: Dynamics, report: Index, x: Vectors) -> Real:
        """With heavy tails where few are infectious. There a Gaussian all but rules out counts that the posterior
        holds, and a chain that reaches one of them sticks."""
        centre, gradient, curvature = row_of(self.ahead, report)
        offset, memory = _offset(dynamics, x, centre), _memory(dynamics, x, centre)
        bend = jnp.maximum(jnp.sum(offset * matvec(curvature, offset), axis=1) / 2, 0.0)
        infectious = dynamics.contacts.any(0) if dynamics.contacts.any() else dynamics.is_compartment
        freedom = 1 + jnp.sum(centre * memory.in_each(infectious), axis=1)
        linear = jnp.sum((memory.in_blocks(x) - centre) * gradient)
        return linear - jnp.sum(freedom * inline_log(1 + bend / freedom))


def log_factor(share: Array) -> Array:
    """About log(1 + share), which changes a flow by that share, and bounded both ways."""
    return jnp.where(share > 0, share / (1 + share / 2), jnp.maximum(share, -2.0))


def _offset(dynamics: Dynamics, x: Vectors, centre: Vector) -> Vector:
    """x less the centre, measured along the square root of each compartment's count. A small count's noise goes with
    its root, so on that scale a Gaussian holds much further."""
    memory = _memory(dynamics, x, centre)
    x, is_compartment = memory.in_blocks(x), memory.in_each(dynamics.is_compartment)
    return (x - centre) * jnp.where(is_compartment, 2 / (1 + jnp.sqrt((x + 1) / (centre + 1))), 1.0)


def _memory(dynamics: Dynamics, x: Vectors, centre: Vector) -> Memory:
    return Memory(dynamics, len(x) // len(centre))


def guided_grid(
    target: Target, cells: Real, interval_events: Float[Array, " reports"], most: int | None = None
) -> Grid:
    """Forced events hit a report best in a last cell that is longer than those just before it."""
    untapered = bool(forcible_kinds(target.system))
    return tapered_grid(target.reports, cells, most or most_cells(target), interval_events, untapered)


def reported_events(target: Target, events: Real) -> Float[Array, " reports"]:
    """A first guess at how that many fall into the intervals."""
    counts, is_interval = target.cases, jnp.arange(len(target.reports.times)) < target.reports.size
    reported = is_interval * finite(counts, finite(jnp.nanmean(counts, 0))).sum(1)
    return events * reported / (reported.sum() + 1)


def blank_guide(system: System, grid: Grid) -> Guide:
    members = strata_in_a_block(system)
    blocks, size = system.strata // members, Memory(Dynamics.of(system), members).size

    def zeros(rows: int, *shapes: tuple[int, ...]) -> list[Array]:
        return [jnp.zeros((rows, blocks, *shape)) for shape in shapes]

    reactions = members * system.network.transitions
    tilt = Affine(*zeros(grid.capacity, (size,), (reactions,), (reactions, size)))
    pulls = tuple(Pull(tilt.centre, jnp.zeros(grid.capacity), tilt.centre) for _ in system.latents)
    return Guide(tilt, Quadratic(*zeros(len(grid.ends), (size,), (size,), (size, size))), pulls)
