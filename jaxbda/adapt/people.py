"""The size of a sweep over people, and the redraws of their routes that follow it."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxbda._backend.arrays import Real
from jaxbda.adapt.base import Estimate, Tuner, Window, acceptance_at, decay, sizes_near, slowest, spread_at
from jaxbda.adapt.costs import routes_cost, sweep_cost, update_cost
from jaxbda.moves.base import Repeats
from jaxbda.moves.paired import PairedTuning
from jaxbda.moves.people.move import PeopleTuning, far

_FIRST_SWEEPS = 8  # into which everyone would fall, under a far pool
_FEWEST_SWEEPS, _FEWEST_IF_FAR = 0.2, 1.0
_LEAST_OVER_JITTER = 0.3
_MOST_JITTER, _PLAIN_MOVE = 0.1, 0.5  # the first is taken off a jump that is under the second
_ROUTES_SHARE = 0.15  # of the sweeps' work


class PeopleTuner(Tuner):
    cutoffs = (0.0,)

    @property
    def fewest_repeats(self) -> float:
        return _FEWEST_IF_FAR if self._has_far_pool else _FEWEST_SWEEPS

    def init(self, estimate: Estimate) -> PeopleTuning:
        people = self.target.system.strata
        size = -(-people // _FIRST_SWEEPS) if self._has_far_pool else people
        return PeopleTuning(jnp.ones(()), jnp.array(size, int), jnp.ones(()))

    def adapt(self, tuning: PeopleTuning, window: Window) -> PeopleTuning:
        if not self._has_far_pool:
            return tuning
        sizes = sizes_near(tuning.size, 1, max(self.target.system.strata // 2, 1))
        acceptance = acceptance_at(spread_at(window.info.acceptance.mean()) * jnp.sqrt(sizes / tuning.size))
        best = jnp.argmax(sizes * acceptance / self.cost(tuning._replace(size=sizes), window.estimate.events))
        return PeopleTuning(tuning.repeats, sizes[best].astype(int), acceptance[best])

    def cost(self, tuning: PeopleTuning, events: Real) -> Array:
        return sweep_cost(self.target, tuning.size, events) + update_cost(self.target)

    def gain(self, tuning: PeopleTuning, window: Window) -> Real:
        """The parameters jitter about a path even if it stands still, which is no gain, and matters where they move
        little. The first window has no variance to judge by."""
        target = self.target
        least = _LEAST_OVER_JITTER * slowest(target, window.jitter) * tuning.size * tuning.acceptance
        moved = window.moved - jnp.minimum(window.jitter, _MOST_JITTER) * (window.moved < _PLAIN_MOVE)
        gain = jnp.maximum(decay(target, moved, window.repeats), least / target.system.strata)
        return jnp.where(window.number > 0, gain, 1.0)

    @property
    def _has_far_pool(self) -> bool:
        return bool(far(self.target.system).any())


class PeopleAndRoutesTuner(Tuner):
    """They are measured as one, and the routes get a share of the sweeps' work besides."""

    overhead = 1.0  # the routes' own passes over the events
    cutoffs = PeopleTuner.cutoffs

    @property
    def fewest_repeats(self) -> float:
        return self._people.fewest_repeats

    def init(self, estimate: Estimate) -> PairedTuning:
        return self._with_routes(self._people.init(estimate), estimate.events)

    def adapt(self, tuning: PairedTuning, window: Window) -> PairedTuning:
        sweeps = self._people.adapt(tuning.leader._replace(repeats=tuning.repeats), window)
        return self._with_routes(sweeps, window.estimate.events)

    def cost(self, tuning: PairedTuning, events: Real) -> Array:
        return (1 + _ROUTES_SHARE) * self._people.cost(tuning.leader, events)

    def gain(self, tuning: PairedTuning, window: Window) -> Real:
        return self._people.gain(tuning.leader, window)

    @property
    def _people(self) -> PeopleTuner:
        return PeopleTuner(self.move.leader, self.target)

    def _with_routes(self, sweeps: PeopleTuning, events: Real) -> PairedTuning:
        each = _ROUTES_SHARE * self._people.cost(sweeps, events) / (update_cost(self.target) + routes_cost(events))
        return PairedTuning(sweeps.repeats, sweeps, Repeats(each))
