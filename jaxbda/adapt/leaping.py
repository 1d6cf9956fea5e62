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
from jaxbda.process.paths.grid import most_cells
from jaxbda.process.reports import Target
from jaxbda.smc.leap_error import HIGHEST_ERROR, leap_error, shortest_leap

_AIM = HIGHEST_ERROR / 2  # since the posterior that warm-up has seen is only an estimate
_SHORTER = 0.7  # the factor on a step that errs too much
_LONGEST = 3.0  # a leap, in cells of the approximation as it was at the mode
_COARSEST = 0.5  # the cells over the approximation's, since a path's curves are straight within each
_MEASURED_IN = 3  # every so many windows, which includes the last of ten


class LeapingTuner(JointTuner):
    overhead = 0.0
    cutoffs: ClassVar[tuple[float, ...]] = (0.0,)

    def init(self, estimate: Estimate) -> JointTuning:
        leap = jnp.maximum(self._span / estimate.cells, shortest_leap(self.target))
        events = events_as_dear_as_leaps(self.target, estimate.events, leap, estimate.cells)
        return super().init(estimate._replace(events=events))._replace(leap=leap)

    def adapt(self, tuning: JointTuning, window: Window) -> JointTuning:
        estimate = window.estimate._replace(events=self._events(tuning, window.estimate.events))
        tuning = super().adapt(tuning, window._replace(estimate=estimate))
        is_due, span = (window.number > 0) & (window.number % _MEASURED_IN == 0), self._span
        leap = well_chosen(self.target, tuning, _LONGEST * span / estimate.cells, is_due)
        finest = jnp.minimum(estimate.cells, most_cells(self.target))
        cells, surrogate_cells = jnp.maximum(tuning.cells, _COARSEST * finest), jnp.minimum(span / leap, finest)
        return tuning._replace(leap=leap, cells=cells, surrogate_cells=surrogate_cells)

    @property
    def _span(self) -> Real:
        return self.target.reports.end - self.target.reports.begin

    def cost(self, tuning: JointTuning, events: Real) -> Array:
        return super().cost(tuning, self._events(tuning, events))

    def _events(self, tuning: JointTuning, events: Real) -> Real:
        return events_as_dear_as_leaps(self.target, events, tuning.leap, tuning.cells)  # type: ignore[arg-type]


def well_chosen(target: Target, tuning: JointTuning, longest: Real, is_due: Flag) -> Real:
    """From a longer step than the present one, the first that errs little under the posterior that the proposal was
    fitted to. A longer one must err less than the present one may."""
    present = jnp.asarray(tuning.leap)

    def errs(leap: Real) -> Flag:
        def measured() -> Flag:
            error = leap_error(target, tuning.proposal.mean, tuning.proposal.root, leap)
            return error > jnp.where(leap > present, _AIM / 2, _AIM)

        return lax.cond(is_due & (_SHORTER * leap >= shortest_leap(target)), measured, lambda: leap > present)

    def shorter(leap: Real) -> Real:
        return jnp.where(leap > present, jnp.maximum(_SHORTER * leap, present), _SHORTER * leap)

    return lax.while_loop(errs, shorter, jnp.maximum(longest, present))
