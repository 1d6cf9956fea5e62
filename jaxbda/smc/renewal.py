"""Walks and noise in the linear-noise approximation and in the guide. Each is renewed as the first cell of one of its
periods opens, and is otherwise constant.

Each block of strata has its own copy of them. The forward filter lets the copies drift apart, as if each block had a
walk of its own. The backward one adds up what the blocks ask for.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbda._backend.arrays import Flag, Index, matvec, pick, smallest
from jaxbda.process.latents import Outlook, Step
from jaxbda.process.paths.dynamics import Dynamics
from jaxbda.process.paths.grid import Grid
from jaxbda.process.system import System, Values

Vector = Float[Array, "blocks size"]
Matrix = Float[Array, "blocks size size"]


class Quadratic(NamedTuple):
    centre: Float[Array, "*batch blocks size"]
    gradient: Float[Array, "*batch blocks size"]
    curvature: Float[Array, "*batch blocks size size"]


class Pull(NamedTuple):
    """The gradient of a `Quadratic` in one latent value, as a function of all the entries."""

    centre: Float[Array, "*cells blocks size"]
    value: Float[Array, "*cells"]
    bend: Float[Array, "*cells blocks size"]  # minus its slope


class Renewal(NamedTuple):
    """Of one latent value, at one cell."""

    step: Step
    period: Index  # its own
    is_due: Flag
    entry: int  # among a stratum's
    size: int  # of those
    core: int  # entries of a block that are laid out so

    def copies(self, x: Array) -> np.ndarray:
        """1 at each of its entries, along the last axis."""
        entries = np.arange(x.shape[-1])
        return 1.0 * (entries % self.size == self.entry) * (entries < self.core)

    def value(self, x: Array) -> Array:
        return x[:, : self.core].reshape(-1, self.size)[:, self.entry].mean()

    def renewed(self, x: Array, new: Array) -> Array:
        return jnp.where(self.is_due & (self.copies(x) > 0), new, x)

    def outlook(self, pull: Pull, x: Array, offset: Vector) -> Outlook:
        """At counts that are offset so far from the centre."""
        stiffness = jnp.maximum(jnp.sum(pull.bend * self.copies(offset)), 0.0)
        return Outlook(self.value(x), pull.value - jnp.sum(pull.bend * offset), stiffness)

    def forward(self, mean: Vector, covariance: Matrix) -> tuple[Vector, Matrix]:
        (persistence, shift, variance), copies = self.step.linearised(self.step.neutral), self.copies(mean)
        kept = 1 - self.is_due * (1 - persistence) * copies
        added = self.is_due * variance * np.outer(copies, copies)
        return kept * mean + self.is_due * shift * copies, kept[:, None] * kept * covariance + added

    def backward(self, later: Quadratic) -> tuple[Quadratic, Pull]:
        """The log likelihood ahead with the new value summed out, and what it asks of that value."""
        (centre, gradient, curvature), copies = later, self.copies(later.centre)
        persistence, shift, variance = self.step.linearised(self.step.bounded(self.value(centre)))
        bend = matvec(curvature, copies)
        stiffness, pull = jnp.maximum(jnp.sum(bend * copies, axis=1), smallest()), jnp.sum(gradient * copies)
        share = self.is_due * variance / (1 + variance * stiffness.sum())
        gradient -= share * pull * bend
        curvature -= (share * stiffness.sum() / stiffness)[:, None, None] * bend[:, :, None] * bend[:, None]
        if not persistence:
            kept = 1 - self.is_due * copies
            gradient = kept * (gradient - self.is_due * matvec(curvature, copies * (shift - centre)))
            curvature *= kept[:, None] * kept
        return Quadratic(centre, gradient, curvature), Pull(centre, pull, bend)


def renewals(system: System, values: Values, grid: Grid, cell: Index, members: int = 1) -> list[Renewal]:
    size, found = Dynamics.of(system).size, []
    for number, name in enumerate(system.latents):
        own, before = (pick(system.by_period.periods[name], pick(grid.period, c)) for c in (cell, cell - 1))
        step = values.steps[number].at(cell == 0)
        found.append(
            Renewal(step, own, (cell == 0) | (own != before), size - len(system.latents) + number, size, members * size)
        )
    return found
