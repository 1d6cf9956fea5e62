"""Metropolis-Hastings on the parameters, the starting counts and the path together, as in particle MCMC."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbda.epidemic.tally import tally_if
from jaxbda.filtering.guide import blank_guide, build_guide
from jaxbda.filtering.linear_noise import LinearNoise
from jaxbda.filtering.particle_filter import Ancestry, Estimated, ParticleFilter, Reference, StateSpaceModel
from jaxbda.model.coordinates import is_count, to_position
from jaxbda.model.reports import Target
from jaxbda.moves.base import Info, State
from jaxbda.moves.joint.bias import Products, no_products
from jaxbda.moves.joint.screen import Point, Screen, Travel, unevaluated
from jaxbda.moves.parameters import gibbs_for_start
from jaxbda.numerics import rng as random
from jaxbda.numerics.arrays import Flag, Index, Real, select
from jaxbda.numerics.device import only_if
from jaxbda.numerics.rng import Rng


class Attempts(NamedTuple):
    """`redraws` proposals of a path alone, and then `proposals` of parameters, starting counts and path."""

    redraws: Index
    proposals: Index
    screened: Real  # the share of the proposals
    screen_steps: Index
    steps: Float[Array, " 2"]  # the lengths of a plain proposal, and of one on the screen


class Measured(NamedTuple):
    redraws: Travel  # all of which a filter without noise accepts
    plain: Travel
    screened: Travel
    screen: Travel
    events: Float[Array, " reports"]  # in each leg of the path that was weighed
    leg_noise: Float[Array, " reports"]  # the relative variance of a leg's weights, summed over `leg_passes`
    leg_passes: Float[Array, " reports"]
    errors: Products  # of the approximation

    @classmethod
    def none(cls, target: Target) -> "Measured":
        dimensions = len(is_count(target.system))
        travel, legs = Travel.none(dimensions), jnp.zeros(len(target.reports.times))
        return cls(travel, travel, travel, travel, legs, legs, legs, no_products(dimensions))


class _Candidate(NamedTuple):
    point: Point
    model: StateSpaceModel
    estimated: Estimated
    is_new: Flag


class _Progress(NamedTuple):
    rng: Rng
    current: _Candidate
    measured: Measured


def attempt_jointly(
    rng: Rng, particle_filter: ParticleFilter, screen: Screen, state: State, attempts: Attempts
) -> tuple[Rng, State, Info]:
    """Where the state's estimate of the likelihood is out of date, a first pass takes its path as the reference.

    Without a screen this is plain PMMH, whose filter has no guide, and whose estimate is never out of date.
    """
    (system, reports), grid, path = particle_filter.target, particle_filter.grid, state.path
    is_guided, turns = screen.grid is not None, attempts.redraws + attempts.proposals
    is_stale = jnp.isnan(state.log_likelihood) & (turns > 0)
    tallied = tally_if(is_stale, system, grid, path) if is_guided else None

    def weigh(rng: Rng, point: Point, conditional: Flag) -> tuple[Rng, _Candidate]:
        model, reference = StateSpaceModel(point.values, point.start, None), None
        if tallied is not None:
            linear, passes = LinearNoise.of(system, reports, grid, model.values), particle_filter.width.guide_passes
            model = model._replace(guide=build_guide(linear, model.start, 1.0, None, passes))
            rng, labels = random.split(rng)
            following = particle_filter._replace(grid=grid._replace(ends=grid.ends * conditional))
            reference = Reference(conditional, following.as_reference(labels, model, path.events, tallied))
        rng, estimated = particle_filter.run(rng, model, reference)
        if reference is not None:  # a path that the filter could not have made must not be left by this move either
            is_reachable = jnp.isfinite(reference.legs.log_weight.sum())
            estimated = estimated._replace(log_likelihood=jnp.where(is_reachable, estimated.log_likelihood, jnp.nan))
        return rng, _Candidate(point, model, estimated, ~conditional)

    def attempt(turn: Index, now: _Progress) -> _Progress:
        weighing, moving, (here, _, old, _), seen = turn < 0, turn >= attempts.redraws, now.current, now.measured
        rng, u = random.uniform(now.rng)
        is_screened = moving & (u < attempts.screened)
        steps = jnp.where(is_screened, attempts.screen_steps, moving)
        step = jnp.where(is_screened, attempts.steps[1], attempts.steps[0])
        rng, (there, log_ratio, travel, approximate) = screen.suggest(rng, here, step, steps, is_screened)

        allowed = log_ratio > -jnp.inf
        rng, candidate = only_if(allowed, lambda: weigh(rng, there, weighing), (rng, now.current))
        log_ratio = jnp.where(allowed, log_ratio + candidate.estimated.log_likelihood - old.log_likelihood, -jnp.inf)
        rng, accepted, acceptance = random.metropolis(rng, log_ratio)

        jump, is_redraw = there.position - here.position, ~weighing & ~moving
        noise = _weight_variance(candidate.estimated.ess, particle_filter.num_particles)
        is_measured = ~moving & jnp.isfinite(noise)  # the held path shows a heavy tail that new ones seldom reach
        seen = Measured(
            seen.redraws.add(acceptance, jump, is_redraw),
            seen.plain.add(acceptance, jump, moving & ~is_screened),
            seen.screened.add(acceptance, jump, is_screened),
            Travel(*map(jnp.add, seen.screen, travel)),
            seen.events,
            seen.leg_noise + jnp.where(is_measured, noise, 0.0),
            seen.leg_passes + is_measured,
            seen.errors + is_screened * screen.bias.products(here.position, approximate, old.log_likelihood),
        )
        return _Progress(rng, select(accepted | weighing, candidate, now.current), seen)

    point = unevaluated(screen.target, to_position(system, state.params, path.start), state.params, path.start)
    model = StateSpaceModel(point.values, path.start, blank_guide(system, grid) if is_guided else None)
    none = Measured.none(screen.target)
    estimated = Estimated(
        state.log_likelihood,
        Ancestry(rng, jnp.zeros(len(grid.ends), int), jnp.zeros((), int)),
        none.events,
        none.events,
    )
    first = _Progress(rng, _Candidate(point, model, estimated, jnp.array(False)), none)
    rng, kept, seen = lax.fori_loop(jnp.where(is_stale & is_guided, -1, 0), turns, attempt, first)

    path = particle_filter.replay(kept.model, kept.estimated.ancestry, path, kept.is_new)
    # A Dirichlet `p_init` was integrated out, so it must be drawn before anything reads it.
    rng, drawn = gibbs_for_start(rng, system, kept.point.params, path.start)
    state = State(select(screen.fixed | (turns == 0), kept.point.params, drawn), path, kept.estimated.log_likelihood)
    if tallied is not None:
        seen = seen._replace(events=jnp.diff(tallied.so_far[grid.ends].sum((1, 2)), prepend=0.0))
    acceptance = (seen.plain.acceptance + seen.screened.acceptance) / jnp.maximum(attempts.proposals, 1)
    return rng, state, Info(acceptance, path.events.overflowed, seen)


def _weight_variance(ess: Float[Array, " reports"], particles: Index) -> Float[Array, " reports"]:
    """Not finite where a leg has one particle, or none was reached. One that holds all the weight understates it."""
    collapse = jnp.minimum(1 / ess - 1 / particles, 0.9)
    return -jnp.log1p(-collapse) * particles**2 / (particles - 1)
