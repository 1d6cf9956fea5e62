"""How wide a filter is when vectorised."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbda._backend.arrays import is_traced, padded
from jaxbda._backend.device import vectorised
from jaxbda.process.reports import Target
from jaxbda.smc.saddle_point import MOST_PASSES, USUAL_PASSES

_EVENTS_AT_ONCE = 4096  # in a chain of a large outbreak: some tens of such chains fill a GPU
_WIDEST_WINDOW = 512
_LANES_IF_LEAPING = 32


@jax.tree_util.register_static
@dataclass(frozen=True)
class Width:
    """How many particles move at once when vectorised, and how many events each settles at most in a turn."""

    lanes: int
    window: int
    guide_passes: int = MOST_PASSES

    @classmethod
    def of(cls, target: Target, leaps: bool = False) -> "Width":
        """A large outbreak needs few particles, and has long runs of events that hardly depend on each other. In
        the largest, the Kalman filter's mean is so near the smoothed one that a second pass adds only depth."""
        if not vectorised():
            return USUAL_WIDTH
        window = padded(int(rough_events(target) / 128), USUAL_WIDTH.window)
        passes = 1 if window > _WIDEST_WINDOW else USUAL_PASSES
        if leaps:
            return cls(_LANES_IF_LEAPING, USUAL_WIDTH.window, passes)
        window = min(window, _WIDEST_WINDOW)
        return cls(USUAL_WIDTH.lanes if window == USUAL_WIDTH.window else _EVENTS_AT_ONCE // window, window, passes)

    def filled(self, particles: Array) -> Array:
        """When vectorised, lanes that stand empty save nothing."""
        return jnp.maximum(jnp.round(particles / self.lanes), 1) * self.lanes if vectorised() else particles


USUAL_WIDTH = Width(lanes=256, window=32)  # a small outbreak's filter is the noisiest


def rough_events(target: Target) -> float:
    """Before anything is fitted: two for each subject, unless the reports show far fewer, or more where that can be."""
    most = 2 * float(np.sum(target.system.sizes))
    if is_traced(target.reports.counts):
        return most
    reported = float(np.nansum(target.cases))
    return min(most if target.system.network.is_bounded else max(most, 4 * reported), 1 + 40 * reported)
