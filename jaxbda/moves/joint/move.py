"""The joint move, whose filter is guided, and plain particle-marginal Metropolis-Hastings."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxbda.epidemic.dynamics import Dynamics
from jaxbda.epidemic.gillespie import gillespie, tau_leap
from jaxbda.epidemic.grid import even_grid, scaled_grid
from jaxbda.filtering.linear_noise import strata_in_a_block
from jaxbda.filtering.particle_filter import ParticleFilter
from jaxbda.model.coordinates import is_count
from jaxbda.model.reports import Target
from jaxbda.model.system import System
from jaxbda.moves.base import Context, Estimate, Info, Move, State, Window, best_choice, refined, sizes_near, spread_at
from jaxbda.moves.joint.attempts import Attempts, Measured, attempt_jointly
from jaxbda.moves.joint.proposal import Proposal, fit_proposal
from jaxbda.numerics.arrays import Index, Real
from jaxbda.numerics.rng import Rng

MOST_DIMENSIONS = 256  # past which no proposal of all at once is ever accepted

_DEAREST_PASS = 4e7  # nominal nanoseconds
_TAPER = 0.8  # the tilt stands still within a cell, which does most harm just before a precise report


class JointTuning(NamedTuple):
    repeats: Index  # proposals
    particles: Index  # on average, where legs count by their cost
    shares: Float[Array, " reports"]  # of that number, for each leg
    cells: Real
    noise: Real  # the variance of one particle's log likelihood
    proposal: Proposal


@dataclass(frozen=True)
class Joint(Move):
    most_particles: int = 128

    name = "joint"
    reported_as = "joint"
    needs_covariance = True
    can_start = True
    overhead = 1.0  # the pass that weighs the present path
    cutoffs = (0.0, 0.0, 0.05, 0.2, 0.5)  # its least dose is dear, so it is dropped readily, but only once it is tuned

    def init(self, target: Target, estimate: Estimate) -> JointTuning:
        particles = jnp.clip(3e4 / (estimate.events + 1), 1, min(12, self.most_particles)).astype(int)
        cells = jnp.clip(jnp.sqrt(estimate.events), 16.0, self._most_cells(target.system))
        shares = jnp.ones(len(target.reports.times))
        return JointTuning(jnp.array(2, int), particles, shares, cells, jnp.zeros(()), _proposal(target, estimate))

    def step(
        self, rng: Rng, target: Target, state: State, tuning: JointTuning, context: Context
    ) -> tuple[Rng, State, Info]:
        state = state.moved(state.params, state.path)
        return lax.cond(
            tuning.repeats > 0,
            lambda: attempt_jointly(
                rng, self._filter(target, tuning, context), state, tuning.proposal, self._attempts(tuning, context)
            ),
            lambda: (rng, state, self.blank_info(target)),
        )

    def adapt(self, target: Target, tuning: JointTuning, window: Window) -> JointTuning:
        """With a log likelihood of variance v, 2Φ(-√(v/2)) of redraws are accepted, and mixing slows by about eᵛ."""
        events = window.estimate.events
        cells = refined(target, tuning.cells, jnp.stack([1.0, window.refinement]), self._most_cells(target.system))
        noise = 2 * spread_at(jnp.clip(window.info.measured.redraw_acceptance, 0.02, 0.97)) ** 2 * tuning.particles
        noise *= jnp.where((window.number > 2) & (tuning.noise > 0), jnp.sqrt(tuning.noise / noise[0]), 1.0)
        sizes = sizes_near(tuning.particles, *self._particle_range(target, tuning, events))
        cost = self.cost(target, tuning._replace(particles=sizes, cells=cells[:, None]), events)
        grid, particles = best_choice(sizes, jnp.exp(-noise[:, None] / sizes) / cost)
        shares = _shares(target, window.info.measured.events.mean(0), cells[grid])
        proposal = _proposal(target, window.estimate)
        return JointTuning(tuning.repeats, particles, shares, cells[grid], noise[grid], proposal)

    def cost(self, target: Target, tuning: JointTuning, events: Real) -> Array:
        (system, reports), members = target, strata_in_a_block(target.system)
        cells, size = jnp.maximum(tuning.cells, reports.spans.size), members * Dynamics.of(system).size
        guide = cells * system.strata / members * (400 + 15 * size**3)
        per_event = 0.85 + system.network.contacts.size / 40 + (min(system.strata, 2 * system.patch) - 1) / 1.5
        particle = per_event * 22 * events + system.strata * (100 + size * system.network.transitions) * cells
        return 5_000 + guide + tuning.particles * (particle + 220 * reports.size * reports.counts.shape[1])

    def gain(self, target: Target, tuning: JointTuning, window: Window) -> Real:
        """A noisy filter sticks now and then, which costs more than its average jump shows."""
        steady = jnp.minimum(window.info.measured.redraw_acceptance.mean() / 0.4, 1.0)
        return steady * jnp.minimum(super().gain(target, tuning, window), window.info.acceptance.mean())

    def blank_info(self, target: Target) -> Info:
        return (
            super().blank_info(target)._replace(measured=Measured(jnp.zeros(()), jnp.zeros(len(target.reports.times))))
        )

    def describe(self, tuning: JointTuning) -> dict[str, dict[str, Any]]:
        return {self.name: {"per_step": tuning.repeats, "particles": tuning.particles, "cells": tuning.cells}}

    def _most_cells(self, system: System) -> int:
        """Besides one for each report and break. The guide's memory goes with cells times strata."""
        return 512 if system.strata <= 64 else 64

    def _particle_range(self, target: Target, tuning: JointTuning, events: Real) -> tuple[ArrayLike, ArrayLike]:
        """A small outbreak's posterior has corners with very low counts, where the filter is far noisier than warm-up
        sees on average, and a chain with few particles sticks. Its particles are cheap, too. Where they are dear, a
        hopeless filter must not ask for ever more."""
        one, two = self.cost(target, tuning._replace(particles=jnp.arange(1, 3)), events)
        return _fewest_particles(events), jnp.clip(jnp.floor(_DEAREST_PASS / (two - one)), 4, self.most_particles)

    def _filter(self, target: Target, tuning: JointTuning, context: Context) -> ParticleFilter:
        most = self._most_cells(target.system)
        grid = scaled_grid(target.reports, refined(target, tuning.cells, context.refinement, most), most, _TAPER)
        by_leg = jnp.clip(jnp.round(tuning.particles * tuning.shares), 1, self.most_particles).astype(int)
        return ParticleFilter(target, grid, by_leg, self.most_particles)

    def _attempts(self, tuning: JointTuning, context: Context, guided: bool = True) -> Attempts:
        redraws = jnp.where(context.warming, 1 + tuning.repeats // 4, 0)
        return Attempts(redraws, tuning.repeats, context.fixed, context.starting, guided)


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
        return super().init(target, estimate)._replace(repeats=jnp.array(5, int), particles=particles)

    def describe(self, tuning: JointTuning) -> dict[str, dict[str, Any]]:
        leaps = {"leaps": self.leaps} if self.leaps else {}
        return {self.name: {"per_step": tuning.repeats, "particles": tuning.particles, **leaps}}

    def _particle_range(self, target: Target, tuning: JointTuning, events: Real) -> tuple[ArrayLike, ArrayLike]:
        return self.most_particles if self.is_sized else _fewest_particles(events), self.most_particles

    def _filter(self, target: Target, tuning: JointTuning, context: Context) -> ParticleFilter:
        per_span = self.leaps or 1
        grid = even_grid(target.reports, per_span, per_span * len(target.reports.spans.period))
        return ParticleFilter(
            target, grid, tuning.particles, self.most_particles, tau_leap if self.leaps else gillespie
        )

    def _attempts(self, tuning: JointTuning, context: Context, guided: bool = False) -> Attempts:
        return super()._attempts(tuning, context, guided)


def _fewest_particles(events: Real) -> Real:
    return jnp.clip(jnp.floor(5e3 / (events + 1)), 1, 12)


def _shares(target: Target, events: Float[Array, " reports"], cells: Real) -> Float[Array, " reports"]:
    """The best number of particles goes as the root of a leg's noise over its cost. Legs with few events are the
    cheapest, and if anything the noisiest."""
    reports = target.reports
    overhead = 8 * reports.counts.shape[1] + 5 * target.system.strata * cells / reports.size  # in events
    costs = jnp.where(jnp.arange(len(events)) < reports.size, events + overhead, 0.0)
    shares = (events + overhead) ** -0.65
    return shares * costs.sum() / jnp.sum(shares * costs)


def _proposal(target: Target, estimate: Estimate) -> Proposal:
    return fit_proposal(estimate.mean, estimate.covariance, is_count(target.system))
