"""The joint move, whose filter is guided, and plain particle-marginal Metropolis-Hastings."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxbda._backend.arrays import Index, Real, smallest
from jaxbda._backend.device import cost_of, lockstep
from jaxbda._backend.rng import Rng
from jaxbda.moves.base import (
    Context,
    Estimate,
    Info,
    Move,
    State,
    Window,
    acceptance_at,
    best_choice,
    refined,
    sizes_near,
    slowest,
    spread_at,
)
from jaxbda.moves.joint.attempts import Attempts, Measured, attempt_jointly
from jaxbda.moves.joint.bias import Bias
from jaxbda.moves.joint.proposal import Proposal, crank_nicolson, fit_proposal, random_walk
from jaxbda.moves.joint.screen import Screen, Travel
from jaxbda.process.coordinates import is_count
from jaxbda.process.paths.gillespie import tau_leap
from jaxbda.process.paths.grid import even_grid, most_cells, scaled_grid
from jaxbda.process.reports import Target
from jaxbda.smc.cost import USUAL_WIDTH, Width, guide_cost, kalman_cost, particles_cost
from jaxbda.smc.guide import guided_grid, reported_events
from jaxbda.smc.particle_filter import ParticleFilter

MOST_DIMENSIONS = 512  # past which no proposal of all at once is ever accepted

_FIRST_PASS, _DEAREST_PASS = 5e7, 2e8  # nominal nanoseconds
_BEST_ACCEPTANCE = 0.3
_MOST_UNEVEN = 3.0  # the variance of the log weights up to which the screen's points are given stays
_MEMORY = 0.75  # of what earlier windows showed, in each one
_SCREENED = (0.1, 0.5, 0.88)  # where it does not pay, while that is unknown, and where it does: its tails may be wrong


class JointTuning(NamedTuple):
    repeats: Real  # proposals
    particles: Index  # on average, where legs count by their cost
    shares: Float[Array, " reports"]  # of that number, for each leg
    leg_noise: Float[Array, " reports"]  # the relative variance of each one's weights
    leg_events: Float[Array, " reports"]
    cells: Real
    noise: Real  # the variance of one particle's log likelihood
    proposal: Proposal
    steps: Float[Array, " 2"]  # the lengths of a plain proposal, and of one on the screen
    screened: Real  # the share of the proposals
    screen_steps: Index
    screen_cells: Real
    tried: Float[Array, " 2"]  # plain proposals and screened ones, in the last few windows
    moved: Float[Array, " 2"]  # by one of each
    bias: Bias
    log_mean_weight: Real  # of the screen's points; NaN where they are too uneven to be given lengths of stay


@dataclass(frozen=True)
class Joint(Move):
    most_particles: int = 512
    width: Width = USUAL_WIDTH

    name = "joint"
    reported_as = "joint"
    needs_covariance = True
    can_start = True
    keeps_likelihood = True
    overhead = 1.0  # the pass that weighs the present path
    trust = 2.5
    cutoffs = (0.0, 0.0, 0.03, 0.1, 0.3)  # its least dose is dear, so it is dropped readily, but only once it is tuned

    def init(self, target: Target, estimate: Estimate) -> JointTuning:
        reports, most, dimensions = target.reports, most_cells(target), len(estimate.mean)
        screen_cells, ones = jnp.clip(estimate.cells, 8.0, most), jnp.ones(len(reports.times))
        cells = jnp.clip(jnp.maximum(jnp.sqrt(estimate.events), screen_cells / 2), 16.0, most)
        leg_events = reported_events(target, estimate.events)
        wanted = jnp.maximum(jnp.clip(3e4 / (estimate.events + 1), 1, 12), jnp.isfinite(reports.counts).sum() / 8)
        affordable = jnp.minimum(self._affordable(target, cells, estimate.events, _FIRST_PASS), self.most_particles)
        return JointTuning(
            repeats=jnp.array(2.0, float),
            particles=self.width.filled(jnp.maximum(jnp.minimum(wanted, affordable), 1)).astype(int),
            shares=_shares(target, ones, leg_events, cells),
            leg_noise=ones,
            leg_events=leg_events,
            cells=cells,
            noise=jnp.zeros(()),
            proposal=_proposal(target, estimate),
            steps=jnp.full(2, min(2 / max(dimensions, 1) ** 0.5, 1.0), float),
            screened=jnp.array(_SCREENED[1], float),
            screen_steps=jnp.array(2 + dimensions, int),
            screen_cells=screen_cells,
            tried=jnp.zeros(2),
            moved=jnp.zeros(2),
            bias=Bias.none(dimensions),
            log_mean_weight=jnp.array(jnp.nan, float),
        )

    def step(
        self, rng: Rng, target: Target, state: State, tuning: JointTuning, context: Context
    ) -> tuple[Rng, State, Info]:
        redraws = jnp.where(context.warming & (tuning.repeats > 0), 1 + tuning.repeats // 4, 0)
        screened = jnp.where(context.fixed, 0.0, tuning.screened)
        log_mean_weight = jnp.where(context.warming, jnp.nan, tuning.log_mean_weight)
        attempts = Attempts(redraws, tuning.repeats, screened, tuning.screen_steps, tuning.steps, log_mean_weight)
        particle_filter, screen = self._filter(target, tuning, context), self._screen(target, tuning, context)
        return attempt_jointly(rng, particle_filter, screen, state, attempts)

    def adapt(self, target: Target, tuning: JointTuning, window: Window) -> JointTuning:
        seen: Measured = jax.tree.map(lambda by_grid: by_grid.mean(0), window.info.measured)
        tuning = self._adapt_filter(target, tuning, window, seen)
        return self._adapt_screen(target, tuning, window, seen)._replace(proposal=_proposal(target, window.estimate))

    def cost(self, target: Target, tuning: JointTuning, events: Real) -> Array:
        share = 1.0 if lockstep() else tuning.screened  # for which the other chains wait
        screening = share * (tuning.screen_steps + 1) * _screen_step_cost(target, tuning)
        return self._pass_cost(target, tuning, events) + screening

    def gain(self, target: Target, tuning: JointTuning, window: Window) -> Real:
        """A noisy filter sticks now and then, which costs more than its average jump shows. One that has yet to get the
        particles that it needs is judged by what it should do with them."""
        seen: Measured = jax.tree.map(lambda by_grid: by_grid.mean(0), window.info.measured)
        plain, screened = (_moved(target, travel, window) for travel in (seen.plain, seen.screened))
        variance, before = tuning.noise / tuning.particles, _mean_acceptance(seen.redraws)
        expected = acceptance_at(jnp.sqrt(variance / 2))
        moved = (plain + tuning.screened * (screened - plain)) * jnp.minimum(expected / jnp.maximum(before, 0.02), 3.0)
        moved = jnp.where((before < 0.1) & (expected > 2 * before), jnp.maximum(moved, 0.3 * expected), moved)
        return -jnp.log1p(-jnp.minimum(moved, 0.8)) * jnp.exp(-jnp.minimum(variance, 4.0) / 2)

    def blank_info(self, target: Target) -> Info:
        return super().blank_info(target)._replace(measured=Measured.none(target))

    def describe(self, tuning: JointTuning) -> dict[str, dict[str, Any]]:
        screen = {"screened": tuning.screened, "screen_steps": tuning.screen_steps}
        return {
            self.name: {"per_step": tuning.repeats, "particles": tuning.particles, "cells": tuning.cells // 1} | screen
        }

    def _adapt_filter(self, target: Target, tuning: JointTuning, window: Window, seen: Measured) -> JointTuning:
        """With a log likelihood of variance v, 2Φ(-√(v/2)) of redraws are accepted, and mixing slows by about eᵛ."""
        events, by_grid = window.estimate.events, window.info.measured
        cells = refined(target, tuning.cells, jnp.stack([1.0, window.refinement]), most_cells(target))
        acceptance = _mean_acceptance(by_grid.redraws)
        noise = 2 * spread_at(jnp.clip(acceptance, 0.02, 0.97)) ** 2 * tuning.particles
        # The spread of the weights misses some of the noise, but tells far more precisely which grid has less.
        is_seen = jnp.all(by_grid.leg_passes > 0, axis=0)
        spread = jnp.sum(by_grid.leg_noise / by_grid.leg_passes / tuning.shares, axis=1, where=is_seen)
        is_telling = (is_seen.sum() > 0.8 * target.reports.size) & (spread.min() > 0)
        noise = jnp.where(is_telling, spread * jnp.sqrt(jnp.prod(noise / spread)), noise)
        is_settled = (window.number > 1) & (tuning.noise > 0) & (acceptance[0] > 0.1)
        noise *= jnp.where(is_settled, (tuning.noise / noise[0]) ** jnp.where(window.number > 4, 0.7, 0.4), 1.0)
        sizes = sizes_near(tuning.particles, *self._particle_range(target, tuning, events))
        cost = self.cost(target, tuning._replace(particles=sizes, cells=cells[:, None]), events)
        margin = jnp.where(is_telling, 1.02, 1.15)
        grid, particles = best_choice(sizes, jnp.exp(-1.2 * noise[:, None] / sizes) / cost, margin)
        learnt = jnp.where(window.number > 2, 0.4, 0.8) * seen.leg_passes / (seen.leg_passes + 0.1)
        leg_noise = tuning.leg_noise + learnt * (seen.leg_noise / (seen.leg_passes + smallest()) - tuning.leg_noise)
        leg_events = tuning.leg_events + jnp.where(window.number > 2, 0.3, 0.8) * (seen.events - tuning.leg_events)
        shares = _shares(target, leg_noise, leg_events, cells[grid])
        tuning = tuning._replace(shares=shares, leg_noise=leg_noise, leg_events=leg_events)
        return tuning._replace(particles=particles, cells=cells[grid], noise=noise[grid])

    def _adapt_screen(self, target: Target, tuning: JointTuning, window: Window, seen: Measured) -> JointTuning:
        """After k steps of which each goes a share j of the way to an independent draw, 1 - (1 - j)ᵏ is gone."""
        noiseless = _mean_acceptance(seen.plain) / jnp.maximum(_mean_acceptance(seen.redraws), 0.1)
        acceptance = jnp.clip(jnp.stack([noiseless, _mean_acceptance(seen.screen)]), 0.05, 0.8)
        change = jnp.sqrt(spread_at(jnp.array(_BEST_ACCEPTANCE)) / spread_at(acceptance))
        steps = jnp.clip(tuning.steps * change, jnp.array([0.3, 0.02]), 2.0)

        filtering, walking = self._pass_cost(target, tuning, window.estimate.events), _screen_step_cost(target, tuning)
        choices, each = sizes_near(tuning.screen_steps, 2, 400), 0.7 * _moved(target, seen.screen, window) + 1e-4
        worth = -jnp.expm1(-choices * each) / (filtering + choices * walking)
        screen_steps = choices[jnp.argmax(worth)].astype(int)

        latest = jnp.stack([seen.plain.number, seen.screened.number]) * window.runs
        tried = _MEMORY * tuning.tried + latest
        moved = jnp.stack([_moved(target, travel, window) for travel in (seen.plain, seen.screened)])
        moved = tuning.moved + latest / (tried + smallest()) * (moved - tuning.moved)
        bias = tuning.bias.learnt(seen.errors * window.runs, window.number > 1)
        mean, variance = bias.residual()
        is_known = (bias.states > 20) & (seen.errors[0, 0] >= seen.screened.number / 2)  # and few errors were wild
        # In lockstep the other chains would wait for the one that passes most points.
        gives_stays = is_known & (variance < _MOST_UNEVEN) & (moved[1] > 0.1) & (not lockstep())
        dearer = 1 + (screen_steps + 1) * walking / filtering * (not lockstep())
        dearer /= jnp.where(gives_stays, 1 + jnp.minimum(variance, 1.0) / 2, 1.0)  # which warm-up itself does not show
        advantage = (moved[1] - dearer * moved[0]) / (moved[1] + dearer * moved[0] + smallest())
        share = jnp.clip(_SCREENED[1] + (window.number > 2) * 2 * advantage, _SCREENED[0], _SCREENED[2])
        is_hopeless = (tried.min() > 20) & (moved[1] < 0.25 * moved[0])
        share = jnp.where(
            is_hopeless, _SCREENED[0] / 2, jnp.where(window.number < 8, (share + _SCREENED[1]) / 2, share)
        )
        tuning = tuning._replace(bias=bias, log_mean_weight=jnp.where(gives_stays, mean - variance / 2, jnp.nan))
        return tuning._replace(steps=steps, screened=share, screen_steps=screen_steps, tried=tried, moved=moved)

    def _pass_cost(self, target: Target, tuning: JointTuning, events: Real) -> Array:
        filtering = particles_cost(target, tuning.cells, events, tuning.particles, self.width)
        return (
            5_000
            + guide_cost(target, tuning.cells, self.width.guide_passes)
            + filtering
            + 20 * events * (not lockstep())
        )

    def _affordable(self, target: Target, cells: Real, events: Real, budget: float) -> Real:
        """How many particles."""
        lanes = self.width.lanes
        return jnp.floor(budget * lanes / particles_cost(target, cells, events, lanes, self.width))

    def _particle_range(self, target: Target, tuning: JointTuning, events: Real) -> tuple[ArrayLike, ArrayLike]:
        """A small outbreak's posterior has corners with very low counts, where the filter is far noisier than warm-up
        sees on average, and a chain with few particles sticks. Its particles are cheap, too. Where they are dear, a
        hopeless filter must not ask for ever more."""
        affordable = self._affordable(target, tuning.cells, events, _DEAREST_PASS)
        fewest = self.width.filled(_fewest_particles(events))
        return fewest, jnp.clip(affordable, jnp.maximum(fewest, 4), self.most_particles)

    def _filter(self, target: Target, tuning: JointTuning, context: Context) -> ParticleFilter:
        grid = guided_grid(
            target, refined(target, tuning.cells, context.refinement, most_cells(target)), tuning.leg_events
        )
        by_leg = self.width.filled(jnp.round(tuning.particles * tuning.shares * context.insistence))
        return ParticleFilter(
            target, grid, jnp.clip(by_leg, 1, self.most_particles).astype(int), self.most_particles, self.width
        )

    def _screen(self, target: Target, tuning: JointTuning, context: Context) -> Screen:
        grid = scaled_grid(target.reports, tuning.screen_cells, most_cells(target))
        return Screen(target, tuning.proposal, crank_nicolson, grid, tuning.bias, context.fixed)


@dataclass(frozen=True)
class PMMH(Joint):
    """Its estimate of the likelihood holds only while nothing else moves the chain, so it runs alone."""

    most_particles: int = 2048
    is_sized: bool = False  # by the user, who asked for `most_particles`
    leaps: int | None = None

    name = "pmmh"
    overhead = 0.0
    cutoffs = ()  # type: ignore[assignment]

    def init(self, target: Target, estimate: Estimate) -> JointTuning:
        particles = jnp.array(self.most_particles if self.is_sized else 128, int)
        tuning = super().init(target, estimate)
        return tuning._replace(repeats=jnp.array(5.0, float), particles=particles, screened=jnp.zeros(()))

    def describe(self, tuning: JointTuning) -> dict[str, dict[str, Any]]:
        leaps = {"leaps": self.leaps} if self.leaps else {}
        return {self.name: {"per_step": tuning.repeats, "particles": tuning.particles, **leaps}}

    def _adapt_screen(self, target: Target, tuning: JointTuning, window: Window, seen: Measured) -> JointTuning:
        return tuning

    def _particle_range(self, target: Target, tuning: JointTuning, events: Real) -> tuple[ArrayLike, ArrayLike]:
        return self.most_particles if self.is_sized else _fewest_particles(events), self.most_particles

    def _filter(self, target: Target, tuning: JointTuning, context: Context) -> ParticleFilter:
        per_span = self.leaps or 1
        grid = even_grid(target.reports, per_span, per_span * len(target.reports.spans.period))
        return ParticleFilter(
            target, grid, tuning.particles, self.most_particles, self.width, tau_leap if self.leaps else None
        )

    def _screen(self, target: Target, tuning: JointTuning, context: Context) -> Screen:
        return Screen(target, tuning.proposal, random_walk, None, tuning.bias, context.fixed)


def _screen_step_cost(target: Target, tuning: JointTuning) -> Array:
    dimensions = len(tuning.proposal.mean)
    proposing = cost_of(500 + 100 * dimensions, 4 + dimensions)
    return proposing + kalman_cost(target, tuning.screen_cells, for_likelihood=True)


def _mean_acceptance(travel: Travel) -> Array:
    return travel.acceptance / (travel.number + smallest())


def _moved(target: Target, travel: Travel, window: Window) -> Real:
    """The share of the way to an independent draw that one proposal goes, which is at most the share accepted."""
    moved = travel.squared_jumps / (travel.number + smallest()) / (2 * window.estimate.variance)
    accepted, typical = travel.acceptance * window.runs, moved.sum() / max(len(moved), 1)
    moved = typical + (moved - typical) * accepted / (accepted + 20)  # the least of many noisy means is too low
    return jnp.minimum(slowest(target, moved), _mean_acceptance(travel))


def _fewest_particles(events: Real) -> Real:
    return jnp.clip(jnp.floor(5e3 / (events + 1)), 1, 12)


def _shares(
    target: Target, noise: Float[Array, " reports"], events: Float[Array, " reports"], cells: Real
) -> Float[Array, " reports"]:
    """The best number of particles goes as the root of a leg's noise over its cost. Noise shows late: a leg whose
    weights collapse needs variety in those before it, too. In lockstep a leg costs its turns, and all get the same."""
    if lockstep():
        return jnp.ones_like(noise)
    reports, legs = target.reports, jnp.arange(len(events))
    noise = jnp.where(legs < reports.size, noise, 0.0)
    later = jnp.pad(noise, (0, 3))
    noise = 0.5 * noise + 0.25 * later[1:-2] + 0.15 * later[2:-1] + 0.1 * later[3:] + 0.1 * noise.sum() / reports.size
    density = jnp.sqrt(events + 1 + 0.1 * events.sum() / reports.size)
    cells = jnp.maximum(cells * density / jnp.sum(density, where=legs < reports.size), 1)
    costs = events + 12 * reports.counts.shape[1] + 4 * target.system.strata * cells  # in events
    shares = jnp.sqrt((noise + 1e-6) / costs)
    return shares * jnp.sum(costs, where=legs < reports.size) / jnp.sum(shares * costs, where=legs < reports.size)


def _proposal(target: Target, estimate: Estimate) -> Proposal:
    return fit_proposal(estimate.mean, estimate.covariance, is_count(target.system))
