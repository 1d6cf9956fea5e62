"""The joint move under leaps: the length of a leap, and what that makes a particle cost."""

from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxbda._backend.arrays import Flag, Real
from jaxbda.adapt.base import Estimate, Window
from jaxbda.adapt.costs import events_as_dear_as_leaps
from jaxbda.adapt.joint import JointTuner
from jaxbda.moves.joint.move import JointTuning
from jaxbda.process.reports import Target
from jaxbda.smc.leap_error import HIGHEST_ERROR, leap_error, shortest_leap

_AIM = HIGHEST_ERROR / 2  # since the posterior that warm-up has seen is only an estimate
_SHORTER = 0.7  # the factor on a step that errs too much
_COARSEST = 0.5  # the cells over the approximation's, since a path's curves are straight within each
_MEASURED_IN = 3  # every so many windows, which includes the last of ten


class LeapingTuner(JointTuner):
    overhead = 0.0
    cutoffs: ClassVar[tuple[float, ...]] = (0.0,)

    def init(self, estimate: Estimate) -> JointTuning:
        reports = self.target.reports
        leap = jnp.maximum((reports.end - reports.begin) / estimate.cells, shortest_leap(self.target))
        events = events_as_dear_as_leaps(self.target, estimate.events, leap, estimate.cells)
        return super().init(estimate._replace(events=events))._replace(leap=leap)

    def adapt(self, tuning: JointTuning, window: Window) -> JointTuning:
        estimate = window.estimate._replace(events=self._events(tuning, window.estimate.events))
        tuning = super().adapt(tuning, window._replace(estimate=estimate))
        tuning = tuning._replace(cells=jnp.maximum(tuning.cells, _COARSEST * tuning.surrogate_cells))
        is_due = (window.number > 0) & (window.number % _MEASURED_IN == 0)
        return tuning._replace(leap=short_enough(self.target, tuning, is_due))

    def cost(self, tuning: JointTuning, events: Real) -> Array:
        return super().cost(tuning, self._events(tuning, events))

    def _events(self, tuning: JointTuning, events: Real) -> Real:
        return events_as_dear_as_leaps(self.target, events, tuning.leap, tuning.cells)  # type: ignore[arg-type]


def short_enough(target: Target, tuning: JointTuning, is_due: Flag) -> Real:
    """The step, shortened until it errs little under the posterior that the proposal was fitted to."""

    def errs(leap: Real) -> Flag:
        def measured() -> Flag:
            return leap_error(target, tuning.proposal.mean, tuning.proposal.root, leap) > _AIM

        return lax.cond(is_due & (_SHORTER * leap >= shortest_leap(target)), measured, lambda: jnp.array(False))

    return lax.while_loop(errs, lambda leap: _SHORTER * leap, jnp.asarray(tuning.leap))
