"""The particles and the grid of one stratum's filter, and what is usual in each stratum."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxbda._backend.arrays import Real
from jaxbda.adapt.base import (
    Estimate,
    Tuner,
    Window,
    best_choice,
    for_more_reports,
    gain_by_redrawing,
    sizes_near,
    towards,
)
from jaxbda.adapt.costs import exchange_cost, guide_cost, particles_cost, update_cost
from jaxbda.moves.base import refined
from jaxbda.moves.block.move import Block
from jaxbda.moves.stratum.alone import typical_alone
from jaxbda.moves.stratum.move import StratumTuning, nothing_seen, round_size
from jaxbda.moves.stratum.redraw import MOST_CELLS, MOST_PARTICLES
from jaxbda.process.reports import Reports
from jaxbda.smc.width import USUAL_WIDTH

_FIRST_REPEATS, _FIRST_PARTICLES, _FEWEST_FIRST_CELLS = 2.0, 8, 32.0
_FEWEST_PARTICLES = 4
_OTHER_PASSES = 3  # over the stratum's events, each as dear as a particle
_MEASURABLE = 0.02, 0.99  # shares of a stratum that a proposal replaces
_RIVAL_MARGIN = 1.05
_EARLY, _LEARNING_RATE = 2, 0.4  # up to that window, what is usual is just what the last one showed


class StratumTuner(Tuner):
    cutoffs = (0.0, 0.0, 0.05, 0.3)
    relies_on = Block.name  # no stratum alone can change its share of an exact total

    def init(self, estimate: Estimate) -> StratumTuning:
        repeats, particles = jnp.array(_FIRST_REPEATS, float), jnp.array(_FIRST_PARTICLES, int)
        cells = jnp.clip(2 * estimate.cells, _FEWEST_FIRST_CELLS, MOST_CELLS)
        return StratumTuning(repeats, particles, cells, jnp.zeros(()), nothing_seen(self.target))

    def adapt(self, tuning: StratumTuning, window: Window) -> StratumTuning:
        """Of a filter with N particles and a noise v, about (N - 1) / (N - 1 + v) is new."""
        seen = window.info.measured
        cells = refined(self.target, tuning.cells, window.refinements, MOST_CELLS)
        sizes = sizes_near(tuning.particles, _FEWEST_PARTICLES, MOST_PARTICLES)
        replaced = jnp.clip(seen.replaced, *_MEASURABLE)
        noise = (tuning.particles - 1) * (1 / replaced - 1)
        renewed = (seen.renewed / replaced)[:, None] * (sizes - 1) / (sizes - 1 + noise[:, None])
        cost = self.cost(tuning._replace(particles=sizes, cells=cells[:, None]), window.estimate.events)
        grid, particles = best_choice(sizes, renewed / cost, _RIVAL_MARGIN)

        learn = functools.partial(towards, share=jnp.where(window.number > _EARLY, _LEARNING_RATE, 1.0))
        usual = jax.tree.map(lambda old, by_grid: learn(old, by_grid.mean(0)), tuning.usual, seen.usual)
        expected = renewed[grid, jnp.argmax(sizes == particles)]
        return StratumTuning(tuning.repeats, particles, cells[grid], expected, usual)

    def extended(self, tuning: StratumTuning, before: Reports) -> StratumTuning:
        usual = jax.tree.map(lambda x: for_more_reports(x, before, self.target.reports, axis=1), tuning.usual)
        return tuning._replace(usual=usual)

    def cost(self, tuning: StratumTuning, events: Real) -> Array:
        system, alone = self.target.system, typical_alone(self.target)
        particles = tuning.particles + _OTHER_PASSES
        filtering = particles_cost(alone, tuning.cells, events / system.strata, particles, USUAL_WIDTH)
        exchange = exchange_cost(self.target, tuning.cells, events)
        each = guide_cost(alone, tuning.cells) + filtering + exchange
        return round_size(system) * each + exchange + update_cost(self.target)

    def gain(self, tuning: StratumTuning, window: Window) -> Real:
        system = self.target.system
        return gain_by_redrawing(self.target, tuning.renewed * round_size(system) / system.strata, window)
