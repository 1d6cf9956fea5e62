"""The paper's sampler learns nothing of its moves of the path. Their costs only say how long a run will take."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxbda._backend.arrays import Real
from jaxbda.adapt.base import Estimate, Tuner
from jaxbda.adapt.costs import subject_cost, trade_cost
from jaxbda.moves.base import Repeats
from jaxbda.moves.block.move import TRADING_SHARE


class SubjectTuner(Tuner):
    def init(self, estimate: Estimate) -> Repeats:
        return Repeats(jnp.array(self.move.subjects, float))

    def cost(self, tuning: Repeats, events: Real) -> Array:
        return subject_cost(events)


class TradeTuner(Tuner):
    def init(self, estimate: Estimate) -> Repeats:
        return Repeats(jnp.array(1 + int(TRADING_SHARE * self.move.subjects), float))

    def cost(self, tuning: Repeats, events: Real) -> Array:
        return trade_cost(events)
