"""The joint move, whose filter is guided; the same under leaps; and plain particle-marginal Metropolis-Hastings."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbda._backend.arrays import Flag, Index, Real, select
from jaxbda._backend.rng import Rng
from jaxbda.moves.base import (
    Context,
    Info,
    Move,
    State,
    refined,
)
from jaxbda.moves.joint.attempts import Attempts, Measured, attempt_jointly
from jaxbda.moves.joint.bias import Bias, Misfit
from jaxbda.moves.joint.proposal import Proposal, crank_nicolson, random_walk
from jaxbda.moves.joint.ridge import Ridge
from jaxbda.moves.joint.surrogate import Surrogate
from jaxbda.process.paths.gillespie import tau_leap
from jaxbda.process.paths.grid import even_grid, most_cells, scaled_grid
from jaxbda.process.reports import Target
from jaxbda.process.system import Leaping
from jaxbda.smc.guide import guided_grid
from jaxbda.smc.particle_filter import ParticleFilter
from jaxbda.smc.width import USUAL_WIDTH, Width

MOST_DIMENSIONS = 512  # past which no proposal of all at once is ever accepted
MOST_SHARE = 0.88  # of the proposals, that use a surrogate. Some never do, since its tails may be wrong.
_STEPS_ON_THE_FIT, _LENGTH_ON_THE_FIT = 8, 2.0
_STABLE = 0.5  # the most change in a leap, for rates far above those that its length was chosen for


class JointTuning(NamedTuple):
    repeats: Real  # proposals
    particles: Index  # on average, where intervals count by their cost
    shares: Float[Array, " reports"]  # of that number, for each interval
    interval_noise: Float[Array, " reports"]  # the relative variance of each one's weights
    interval_events: Float[Array, " reports"]
    cells: Real
    noise: Real  # the variance of one particle's log likelihood
    proposal: Proposal
    ridge: Ridge
    steps: Float[Array, " 2"]  # the lengths of a plain proposal, and of one on the surrogate
    surrogate_share: Real  # the share of the proposals
    surrogate_steps: Index
    surrogate_cells: Real
    tried: Float[Array, " 2"]  # plain proposals and share ones, in the last few windows
    moved: Float[Array, " 2"]  # by one of each
    bias: Bias
    log_mean_weight: Real  # of the surrogate's points; NaN where they are too uneven to be given holding times
    misfit: Misfit
    prefers_fit: Flag  # as its surrogate, after warm-up
    leap: Real | None = None  # the longest, if it leaps


@dataclass(frozen=True)
class Joint(Move):
    most_particles: int = 512
    width: Width = USUAL_WIDTH

    name = "joint"
    reported_as = "joint"
    can_start = True
    keeps_likelihood = True
    takes_spare = True

    def step(
        self, rng: Rng, target: Target, state: State, tuning: JointTuning, context: Context
    ) -> tuple[Rng, State, Info]:
        redraws = jnp.where(context.warming & (tuning.repeats > 0), 1 + tuning.repeats // 4, 0)
        share, steps, lengths = select(
            _uses_fit(tuning, context),
            (jnp.array(MOST_SHARE), jnp.array(_STEPS_ON_THE_FIT), tuning.steps.at[1].set(_LENGTH_ON_THE_FIT)),
            (tuning.surrogate_share, tuning.surrogate_steps, tuning.steps),
        )
        share = jnp.where(context.fixed, 0.0, share)
        log_mean_weight = jnp.where(context.warming, jnp.nan, tuning.log_mean_weight)
        attempts = Attempts(redraws, tuning.repeats, share, steps, lengths, log_mean_weight, tuning.misfit)
        particle_filter, surrogate = self._filter(target, tuning, context), self._surrogate(target, tuning, context)
        return attempt_jointly(rng, particle_filter, surrogate, state, attempts)

    def blank_info(self, target: Target) -> Info:
        return super().blank_info(target)._replace(measured=Measured.none(target))

    def describe(self, tuning: JointTuning) -> dict[str, dict[str, Any]]:
        surrogate = {"screened": tuning.surrogate_share * ~tuning.prefers_fit, "screen_steps": tuning.surrogate_steps}
        return {
            self.name: {"per_step": tuning.repeats, "particles": tuning.particles, "cells": tuning.cells // 1}
            | surrogate
        }

    def _filter(self, target: Target, tuning: JointTuning, context: Context) -> ParticleFilter:
        grid = guided_grid(
            target, refined(target, tuning.cells, context.refinement, most_cells(target)), tuning.interval_events
        )
        by_interval = self.width.filled(jnp.round(tuning.particles * tuning.shares * context.particle_factor))
        return ParticleFilter(
            target, grid, jnp.clip(by_interval, 1, self.most_particles).astype(int), self.most_particles, self.width
        )

    def _surrogate(self, target: Target, tuning: JointTuning, context: Context) -> Surrogate:
        grid = scaled_grid(target.reports, tuning.surrogate_cells, most_cells(target))
        return Surrogate(
            target,
            tuning.proposal,
            tuning.ridge,
            crank_nicolson,
            grid,
            tuning.bias,
            context.fixed,
            _uses_fit(tuning, context),
        )


@dataclass(frozen=True)
class LeapingJoint(Joint):
    """Its paths have no events that another move could redraw, so it runs alone."""

    def describe(self, tuning: JointTuning) -> dict[str, dict[str, Any]]:
        return {self.name: super().describe(tuning)[self.name] | {"leap": tuning.leap}}

    def _filter(self, target: Target, tuning: JointTuning, context: Context) -> ParticleFilter:
        return super()._filter(target.leaping(Leaping(tuning.leap, _STABLE)), tuning, context)  # type: ignore[arg-type]


@dataclass(frozen=True)
class PMMH(Joint):
    """Its estimate of the likelihood holds only while nothing else moves the chain, so it runs alone."""

    most_particles: int = 2048
    is_sized: bool = False  # by the user, who asked for `most_particles`
    leaps: int | None = None

    name = "pmmh"
    takes_spare = False

    def describe(self, tuning: JointTuning) -> dict[str, dict[str, Any]]:
        leaps = {"leaps": self.leaps} if self.leaps else {}
        return {self.name: {"per_step": tuning.repeats, "particles": tuning.particles, **leaps}}

    def _filter(self, target: Target, tuning: JointTuning, context: Context) -> ParticleFilter:
        per_span = self.leaps or 1
        grid = even_grid(target.reports, per_span, per_span * len(target.reports.spans.period))
        return ParticleFilter(
            target, grid, tuning.particles, self.most_particles, self.width, tau_leap if self.leaps else None
        )

    def _surrogate(self, target: Target, tuning: JointTuning, context: Context) -> Surrogate:
        return Surrogate(target, tuning.proposal, tuning.ridge, random_walk, None, tuning.bias, context.fixed)


def _uses_fit(tuning: JointTuning, context: Context) -> Flag:
    return tuning.prefers_fit & jnp.logical_not(context.warming)
