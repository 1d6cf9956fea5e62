"""The step sizes of the parameters' random walks, and the move for their shapes, which has nothing to tune."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbda._backend.arrays import Real
from jaxbda.adapt.base import Estimate, Tuner, Window
from jaxbda.adapt.costs import shapes_cost, update_cost
from jaxbda.moves.base import Repeats
from jaxbda.moves.parameters import WalkTuning, walked_names
from jaxbda.process.coordinates import dimensions

_BEST_ACCEPTANCE = 0.44
_MEASURABLE = 0.05, 0.95


class ParametersTuner(Tuner):
    def init(self, estimate: Estimate) -> WalkTuning:
        """Given the path, a log rate's standard deviation is about one over the root of its events."""
        size = dimensions(self.target.system, walked_names(self.target.system))
        return WalkTuning(jnp.ones(()), jnp.full(size, 2 / jnp.sqrt(estimate.events + 4)))

    def adapt(self, tuning: WalkTuning, window: Window) -> WalkTuning:
        """A Gaussian walk accepts (2 / π) arctan(2 sd / step) of its proposals."""
        acceptance = jnp.clip(window.info.measured.mean(0), *_MEASURABLE)
        factor = jnp.tan(np.pi / 2 * acceptance) / math.tan(np.pi / 2 * _BEST_ACCEPTANCE)
        return tuning._replace(step_sizes=tuning.step_sizes * factor)

    def cost(self, tuning: WalkTuning, events: Real) -> Array:
        return jnp.array(update_cost(self.target), float)


class ShapesTuner(Tuner):
    def init(self, estimate: Estimate) -> Repeats:
        return Repeats(jnp.ones(()))

    def cost(self, tuning: Repeats, events: Real) -> Array:
        return shapes_cost(self.target, events)
