"""The joint move's first tuning, its cost and its gain; and those of plain PMMH."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxbda._backend.arrays import Real
from jaxbda._backend.device import vectorised
from jaxbda.adapt.base import MOST_MOVED, Estimate, Tuner, Window, acceptance_at, for_more_reports
from jaxbda.adapt.costs import particles_cost, pass_cost, surrogate_step_cost
from jaxbda.adapt.particles import adapt_filter, shares_by_interval
from jaxbda.adapt.ridge import learnt
from jaxbda.adapt.surrogate import UNDECIDED, adapt_surrogate, moved_by
from jaxbda.moves.joint.attempts import Measured
from jaxbda.moves.joint.bias import Bias, Misfit
from jaxbda.moves.joint.move import JointTuning
from jaxbda.moves.joint.proposal import Proposal, fit_proposal
from jaxbda.moves.joint.ridge import Ridge
from jaxbda.process.coordinates import is_count
from jaxbda.process.paths.grid import most_cells
from jaxbda.process.reports import Reports
from jaxbda.smc.guide import reported_events

_FIRST_PASS, _DEAREST_PASS = 5e7, 2e8  # nominal nanoseconds
_FIRST_REPEATS = 2.0
_FEWEST_CELLS, _FEWEST_SURROGATE_CELLS = 16.0, 8.0
# Particles are cheap in a small outbreak. So it gets this many, or as many as make up so many events.
_CHEAP_PARTICLES, _FIRST_CHEAP_EVENTS, _CHEAP_EVENTS = 12, 3e4, 5e3
_REPORTS_FOR_A_PARTICLE = 8  # at first
_ALWAYS_AFFORDABLE = 4  # particles

_STEPS_FOR_A_STATE = 2  # that is independent, in times the steps that go the whole way to one
_STUCK, _LEAST_SEEN = 0.1, 0.02  # acceptances of a redraw
_MOST_PROMISE = 3.0  # the factor by which more particles are expected to raise what was seen
_MOVED_IF_ACCEPTED = 0.3  # a guess, for a filter that was stuck
_MOST_VARIANCE = 4.0  # of the log likelihood, that counts against the gain

_PMMH_REPEATS, _PMMH_PARTICLES = 5.0, 128
_BY_REPORT, _CELLS = ("shares", "interval_noise", "interval_events"), ("cells", "surrogate_cells")


class JointTuner(Tuner):
    needs_covariance = True
    overhead = 1.0  # the pass that weighs the present path
    trust = 2.5
    dear_from = 3e8, 3
    # Its fewest repeats are dear, so it is dropped readily, but only once it is tuned.
    cutoffs: ClassVar[tuple[float, ...]] = (0.0, 0.0, 0.03, 0.1, 0.3)

    def init(self, estimate: Estimate) -> JointTuning:
        target, events, dimensions = self.target, estimate.events, len(estimate.mean)
        surrogate_cells = jnp.clip(estimate.cells, _FEWEST_SURROGATE_CELLS, most_cells(target))
        cells = jnp.clip(jnp.maximum(jnp.sqrt(events), surrogate_cells / 2), _FEWEST_CELLS, most_cells(target))
        interval_noise, interval_events = jnp.ones(len(target.reports.times)), reported_events(target, events)
        cheap = jnp.clip(_FIRST_CHEAP_EVENTS / (events + 1), 1, _CHEAP_PARTICLES)
        wanted = jnp.maximum(cheap, jnp.isfinite(target.reports.counts).sum() / _REPORTS_FOR_A_PARTICLE)
        affordable = jnp.minimum(self._affordable(cells, events, _FIRST_PASS), self.move.most_particles)
        return JointTuning(
            repeats=jnp.array(_FIRST_REPEATS, float),
            particles=self.move.width.filled(jnp.maximum(jnp.minimum(wanted, affordable), 1)).astype(int),
            shares=shares_by_interval(target, interval_noise, interval_events, cells),
            interval_noise=interval_noise,
            interval_events=interval_events,
            cells=cells,
            noise=jnp.zeros(()),
            proposal=self._proposal(estimate),
            ridge=Ridge.none(estimate.mean, is_count(target.system)),
            steps=jnp.full(2, min(2 / max(dimensions, 1) ** 0.5, 1.0), float),
            surrogate_share=jnp.array(UNDECIDED, float),
            surrogate_steps=jnp.array(2 + dimensions, int),
            surrogate_cells=surrogate_cells,
            tried=jnp.zeros(2),
            moved=jnp.zeros(2),
            bias=Bias.none(dimensions),
            log_mean_weight=jnp.array(jnp.nan, float),
            misfit=Misfit.none(),
            prefers_fit=jnp.array(False),
        )

    def adapt(self, tuning: JointTuning, window: Window) -> JointTuning:
        tuning = self._adapt_filter(tuning, window)
        cost = self._pass_cost(tuning, window.estimate.events)
        return adapt_surrogate(self.target, tuning, window, _on_both_grids(window), cost)

    def refitted(self, tuning: JointTuning, window: Window) -> JointTuning:
        straight = Ridge.none(tuning.ridge.centre, is_count(self.target.system))
        return self._with_proposal(tuning._replace(ridge=straight), window)

    def extended(self, tuning: JointTuning, before: Reports) -> JointTuning:
        after = self.target.reports
        longer = float(after.end - after.begin) / (float(before.end - before.begin) or 1.0)
        own = {name: for_more_reports(getattr(tuning, name), before, after) for name in _BY_REPORT}
        cells = {name: np.minimum(getattr(tuning, name) * longer, most_cells(self.target)) for name in _CELLS}
        misfit = tuning.misfit._replace(states=0 * tuning.misfit.states)  # new reports shift its mean
        return tuning._replace(**own, **cells, misfit=misfit)

    def cost(self, tuning: JointTuning, events: Real) -> Array:
        share = 1.0 if vectorised() else tuning.surrogate_share * ~tuning.prefers_fit  # for which the others wait
        step = surrogate_step_cost(self.target, tuning.surrogate_cells, len(tuning.proposal.mean))
        return self._pass_cost(tuning, events) + share * (tuning.surrogate_steps + 1) * step

    def gain(self, tuning: JointTuning, window: Window) -> Real:
        """A noisy filter sticks now and then, which costs more than its average jump shows. One that has yet to get the
        particles that it needs is judged by what it should do with them."""
        seen, variance = _on_both_grids(window), tuning.noise / tuning.particles
        plain, via_surrogate = (moved_by(self.target, travel, window) for travel in (seen.plain, seen.via_surrogate))
        before, expected = seen.redraws.mean_acceptance, acceptance_at(jnp.sqrt(variance / 2))
        promise = jnp.minimum(expected / jnp.maximum(before, _LEAST_SEEN), _MOST_PROMISE)
        moved = (plain + tuning.surrogate_share * (via_surrogate - plain)) * promise
        comes_unstuck = (before < _STUCK) & (expected > 2 * before)
        moved = jnp.where(comes_unstuck, jnp.maximum(moved, _MOVED_IF_ACCEPTED * expected), moved)
        return -jnp.log1p(-jnp.minimum(moved, MOST_MOVED)) * jnp.exp(-jnp.minimum(variance, _MOST_VARIANCE) / 2)

    def _adapt_filter(self, tuning: JointTuning, window: Window) -> JointTuning:
        limits = self._particle_range(tuning, window.estimate.events)
        tuning = adapt_filter(self.target, tuning, window, _on_both_grids(window), limits, self.cost)
        return self._with_proposal(tuning, window)

    def _with_proposal(self, tuning: JointTuning, window: Window) -> JointTuning:
        seen, runs = _on_both_grids(window), window.runs * (window.number > 0)
        states = runs * seen.on_surrogate.number * moved_by(self.target, seen.on_surrogate, window) / _STEPS_FOR_A_STATE
        ridge, estimate = learnt(
            tuning.ridge, runs * seen.moments, states, window.estimate, is_count(self.target.system)
        )
        return tuning._replace(proposal=self._proposal(estimate), ridge=ridge)

    def _proposal(self, estimate: Estimate) -> Proposal:
        return fit_proposal(estimate.mean, estimate.covariance, is_count(self.target.system))

    def _pass_cost(self, tuning: JointTuning, events: Real) -> Array:
        return pass_cost(self.target, tuning.cells, events, tuning.particles, self.move.width)

    def _affordable(self, cells: Real, events: Real, budget: float) -> Real:
        """How many particles."""
        width = self.move.width
        return jnp.floor(budget * width.lanes / particles_cost(self.target, cells, events, width.lanes, width))

    def _particle_range(self, tuning: JointTuning, events: Real) -> tuple[ArrayLike, ArrayLike]:
        """A small outbreak's posterior has corners with very low counts, where the filter is far noisier than warm-up
        sees on average, and a chain with few particles sticks. Where they are dear, a hopeless filter must not ask
        for ever more."""
        fewest = self.move.width.filled(_fewest(events))
        affordable = self._affordable(tuning.cells, events, _DEAREST_PASS)
        return fewest, jnp.clip(affordable, jnp.maximum(fewest, _ALWAYS_AFFORDABLE), self.move.most_particles)


class PMMHTuner(JointTuner):
    overhead = 0.0
    cutoffs = ()

    def init(self, estimate: Estimate) -> JointTuning:
        particles = jnp.array(self.move.most_particles if self.move.is_sized else _PMMH_PARTICLES, int)
        repeats = jnp.array(_PMMH_REPEATS, float)
        return super().init(estimate)._replace(repeats=repeats, particles=particles, surrogate_share=jnp.zeros(()))

    def adapt(self, tuning: JointTuning, window: Window) -> JointTuning:
        return self._adapt_filter(tuning, window)

    def _particle_range(self, tuning: JointTuning, events: Real) -> tuple[ArrayLike, ArrayLike]:
        most = self.move.most_particles
        return most if self.move.is_sized else _fewest(events), most


def _on_both_grids(window: Window) -> Measured:
    return jax.tree.map(lambda by_grid: by_grid.mean(0), window.info.measured)


def _fewest(events: Real) -> Real:
    return jnp.clip(jnp.floor(_CHEAP_EVENTS / (events + 1)), 1, _CHEAP_PARTICLES)
