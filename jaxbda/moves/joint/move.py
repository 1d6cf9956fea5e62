"""The joint move, whose filter is guided, and plain particle-marginal Metropolis-Hastings."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbda._backend.arrays import Index, Real
from jaxbda._backend.rng import Rng
from jaxbda.moves.base import (
    Context,
    Info,
    Move,
    State,
    refined,
)
from jaxbda.moves.joint.attempts import Attempts, Measured, attempt_jointly
from jaxbda.moves.joint.bias import Bias
from jaxbda.moves.joint.proposal import Proposal, crank_nicolson, random_walk
from jaxbda.moves.joint.screen import Screen
from jaxbda.process.paths.gillespie import tau_leap
from jaxbda.process.paths.grid import even_grid, most_cells, scaled_grid
from jaxbda.process.reports import Target
from jaxbda.smc.guide import guided_grid
from jaxbda.smc.particle_filter import ParticleFilter
from jaxbda.smc.width import USUAL_WIDTH, Width

MOST_DIMENSIONS = 512  # past which no proposal of all at once is ever accepted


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
    can_start = True
    keeps_likelihood = True

    def step(
        self, rng: Rng, target: Target, state: State, tuning: JointTuning, context: Context
    ) -> tuple[Rng, State, Info]:
        redraws = jnp.where(context.warming & (tuning.repeats > 0), 1 + tuning.repeats // 4, 0)
        screened = jnp.where(context.fixed, 0.0, tuning.screened)
        log_mean_weight = jnp.where(context.warming, jnp.nan, tuning.log_mean_weight)
        attempts = Attempts(redraws, tuning.repeats, screened, tuning.screen_steps, tuning.steps, log_mean_weight)
        particle_filter, screen = self._filter(target, tuning, context), self._screen(target, tuning, context)
        return attempt_jointly(rng, particle_filter, screen, state, attempts)

    def blank_info(self, target: Target) -> Info:
        return super().blank_info(target)._replace(measured=Measured.none(target))

    def describe(self, tuning: JointTuning) -> dict[str, dict[str, Any]]:
        screen = {"screened": tuning.screened, "screen_steps": tuning.screen_steps}
        return {
            self.name: {"per_step": tuning.repeats, "particles": tuning.particles, "cells": tuning.cells // 1} | screen
        }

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

    def describe(self, tuning: JointTuning) -> dict[str, dict[str, Any]]:
        leaps = {"leaps": self.leaps} if self.leaps else {}
        return {self.name: {"per_step": tuning.repeats, "particles": tuning.particles, **leaps}}

    def _filter(self, target: Target, tuning: JointTuning, context: Context) -> ParticleFilter:
        per_span = self.leaps or 1
        grid = even_grid(target.reports, per_span, per_span * len(target.reports.spans.period))
        return ParticleFilter(
            target, grid, tuning.particles, self.most_particles, self.width, tau_leap if self.leaps else None
        )

    def _screen(self, target: Target, tuning: JointTuning, context: Context) -> Screen:
        return Screen(target, tuning.proposal, random_walk, None, tuning.bias, context.fixed)
