"""What a filter's parts cost, in nominal nanoseconds, and how wide it is in lockstep."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxbda._backend.arrays import Real, finite, is_traced, padded
from jaxbda._backend.device import cost_of, lockstep
from jaxbda.process.paths.dynamics import Dynamics
from jaxbda.process.reports import Target
from jaxbda.smc.forcing import forcible_kinds
from jaxbda.smc.linear_noise import strata_in_a_block
from jaxbda.smc.saddle_point import MOST_PASSES, USUAL_PASSES

_EVENTS_AT_ONCE = 4096  # in a chain of a large outbreak: some tens of such chains fill a GPU
_WIDEST_WINDOW = 512
_SETTLED = 0.4  # of a window in a turn, where a cell has many events
_TURNS_IN_A_CELL = 6  # where it has few


@jax.tree_util.register_static
@dataclass(frozen=True)
class Width:
    """How many particles move at once in lockstep, and how many events each settles at most in a turn."""

    lanes: int
    window: int
    guide_passes: int = MOST_PASSES

    @classmethod
    def of(cls, target: Target) -> "Width":
        """A large outbreak needs few particles, and has long runs of events that hardly depend on each other. In
        the largest, the Kalman filter's mean is so near the smoothed one that a second pass adds only depth."""
        if not lockstep():
            return USUAL_WIDTH
        window = padded(int(rough_events(target) / 128), USUAL_WIDTH.window)
        if window > _WIDEST_WINDOW:
            return cls(_EVENTS_AT_ONCE // _WIDEST_WINDOW, _WIDEST_WINDOW, guide_passes=1)
        lanes = USUAL_WIDTH.lanes if window == USUAL_WIDTH.window else _EVENTS_AT_ONCE // window
        return cls(lanes, window, USUAL_PASSES)

    def filled(self, particles: Array) -> Array:
        """In lockstep, lanes that stand empty save nothing."""
        return jnp.maximum(jnp.round(particles / self.lanes), 1) * self.lanes if lockstep() else particles


USUAL_WIDTH = Width(lanes=256, window=32)  # a small outbreak's filter is the noisiest


def rough_events(target: Target) -> float:
    """Before anything is fitted: two for each subject, unless the reports show far fewer."""
    most = 2 * float(np.sum(target.system.sizes))
    return most if is_traced(target.reports.counts) else min(most, 1 + 40 * float(np.nansum(target.reports.counts)))


def kalman_cost(target: Target, cells: Real, for_likelihood: bool = False) -> Array:
    (system, reports), members = target, strata_in_a_block(target.system, for_likelihood)
    size, cells = members * Dynamics.of(system).size, jnp.maximum(cells, reports.spans.size)
    products = min(3 * size**3, 12_000 + size**3 / 10)  # large ones go to a library
    work = 1500 + cells * system.strata / members * (130 + products) + max(150, size**2) * reports.counts.size
    return cost_of(work, cells + reports.size * (1 + members * len(system.kinds)))


def guide_cost(target: Target, cells: Real, passes: int = MOST_PASSES) -> Array:
    size = strata_in_a_block(target.system) * Dynamics.of(target.system).size
    passes = min(passes, USUAL_PASSES)
    return passes * ((2 + size) / 2 if lockstep() else 2.5) * kalman_cost(target, cells)


def particles_cost(target: Target, cells: Real, events: Real, particles: ArrayLike, width: Width) -> Array:
    (system, reports), size = target, strata_in_a_block(target.system) * Dynamics.of(target.system).size
    cells, is_forcing = jnp.maximum(cells, reports.spans.size), bool(forcible_kinds(system))
    choosing = 0 if system.strata == 1 else system.strata**0.6 / 2.4 if system.strata <= system.patch else 14
    crossing = system.strata * (100 + size * system.network.transitions) * cells
    forced = jnp.sum(jnp.minimum(finite(reports.counts), 10)) * is_forcing
    firing = 22 * (0.85 + system.network.contacts.size / 40 + choosing) * events + 120 * forced
    work = firing + crossing + 220 * reports.size * reports.counts.shape[1]
    settled = _SETTLED * width.window if system.strata <= system.patch else 0.25
    turns = events / settled + _TURNS_IN_A_CELL * (cells + forced) + reports.size * (2 + 8 * is_forcing * system.strata)
    return cost_of(particles * work, jnp.ceil(particles / width.lanes) * turns)
