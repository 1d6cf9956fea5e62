"""The size of the blocks, and their grid."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxbda._backend.arrays import Real
from jaxbda.adapt.base import (
    Estimate,
    Tuner,
    Window,
    acceptance_at,
    best_choice,
    gain_by_redrawing,
    sizes_near,
    spread_at,
)
from jaxbda.adapt.costs import block_cost, update_cost
from jaxbda.moves.base import refined
from jaxbda.moves.block.move import MOST_CELLS, BlockTuning

_FIRST_BLOCKS = 16  # into which the population would fall
_FIRST_WORK, _MOST_FIRST_REPEATS = 2e6, 30
_SPREAD_POWER = 0.75  # of the size, as which the log ratio's spread grows
_USEFUL_SHARE = 0.2  # of the population. The parameters stand still during a block, so more is worth less and less.
_RIVAL_MARGIN = 1.12
_FEWEST_REPEATS = 0.02


class BlockTuner(Tuner):
    cutoffs = (0.0, 0.01)

    @property
    def fewest_repeats(self) -> float:
        """The filter gives up on paths with absurdly many events, so where there can be any, blocks must go on. Among
        people they reach the trades that are too wide for a short sweep."""
        system = self.target.system
        return _FEWEST_REPEATS * (system.has_people or not system.network.is_bounded)

    def init(self, estimate: Estimate) -> BlockTuning:
        system = self.target.system
        size = jnp.clip(system.population // _FIRST_BLOCKS, 2, self.move.largest(system)).astype(int)
        tuning = BlockTuning(jnp.ones(()), size, jnp.array(MOST_CELLS / 2, float), jnp.zeros(()))
        affordable = _FIRST_WORK / self.cost(tuning, estimate.events)
        return tuning._replace(repeats=jnp.clip(affordable, 1, _MOST_FIRST_REPEATS) // 1)

    def adapt(self, tuning: BlockTuning, window: Window) -> BlockTuning:
        """The most subjects redrawn for the cost."""
        events, spread = window.estimate.events, spread_at(window.info.acceptance)
        cells = refined(self.target, tuning.cells, window.refinements, MOST_CELLS)
        sizes = sizes_near(tuning.size, 1, self.move.largest(self.target.system))

        def acceptance(spread: Array, size: Array) -> Array:
            return acceptance_at(spread * (size / tuning.size) ** _SPREAD_POWER)

        useful = sizes / (1 + sizes / (_USEFUL_SHARE * self._subjects(events)))
        cost = self.cost(tuning._replace(size=sizes, cells=cells[:, None]), events)
        grid, size = best_choice(sizes, useful * acceptance(spread[:, None], sizes) / cost, _RIVAL_MARGIN)
        return tuning._replace(size=size, cells=cells[grid], acceptance=acceptance(spread[grid], size))

    def cost(self, tuning: BlockTuning, events: Real) -> Array:
        redrawing = block_cost(self.target, tuning.size, tuning.cells, events, self._subjects(events))
        return redrawing + update_cost(self.target)

    def gain(self, tuning: BlockTuning, window: Window) -> Real:
        redrawn = tuning.size * tuning.acceptance / self._subjects(window.estimate.events)
        return gain_by_redrawing(self.target, redrawn, window)

    def _subjects(self, events: Real) -> Real:
        """Roughly how many there are to draw from, with the places for arrivals."""
        return self.target.system.population + events * (self.target.system.network.unborn is not None)
