"""Metropolis-Hastings on the parameters, the starting counts and the path together, as in particle MCMC."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxbda.epidemic.tally import tally
from jaxbda.filtering.guide import blank_guide, build_guide
from jaxbda.filtering.linear_noise import LinearNoise
from jaxbda.filtering.particle_filter import Ancestry, ParticleFilter, StateSpaceModel
from jaxbda.model.coordinates import Position, from_position, is_count, to_position
from jaxbda.moves.base import Info, State
from jaxbda.moves.joint.proposal import Proposal, choose_component, log_proposal, propose
from jaxbda.moves.parameters import gibbs_for_start
from jaxbda.numerics import rng as random
from jaxbda.numerics.arrays import Flag, Index, Real, select
from jaxbda.numerics.rng import Rng


class Attempts(NamedTuple):
    """`redraws` proposals of a path alone, and then `proposals` of parameters, starting counts and path."""

    redraws: ArrayLike
    proposals: ArrayLike
    fixed: ArrayLike  # the parameters, so that only the starting counts are proposed
    starting: ArrayLike  # there is no path to weigh, and its likelihood stands at 0
    guided: bool  # or else plain PMMH: a bootstrap filter, a random walk, and the state's own estimate


class Measured(NamedTuple):
    redraw_acceptance: Real  # which is 1 for a filter without noise
    events: Float[Array, " reports"]  # in each leg of the path that was weighed


class _Point(NamedTuple):
    position: Position
    params: dict[str, Array]
    log_prior: Real
    model: StateSpaceModel


class _Candidate(NamedTuple):
    point: _Point
    log_likelihood: Real
    ancestry: Ancestry
    is_new: Flag


class _Progress(NamedTuple):
    rng: Rng
    current: _Candidate
    redraw_acceptance: Real
    acceptance: Real


def attempt_jointly(
    rng: Rng, particle_filter: ParticleFilter, state: State, proposal: Proposal, attempts: Attempts
) -> tuple[Rng, State, Info]:
    """Beside other moves the path has changed since it was last weighed, so a first pass takes it as its reference."""
    (system, reports), grid, path = particle_filter.target, particle_filter.grid, state.path
    (redraws, proposals, fixed, starting, guided), counts = attempts, is_count(system)
    tallied = tally(system, grid, path) if guided else None

    def weigh(rng: Rng, point: _Point, conditional: Flag) -> tuple[Rng, _Candidate]:
        model, reference = point.model, None
        if tallied is not None:
            model = model._replace(guide=build_guide(LinearNoise.of(system, reports, grid, model.values), model.start))
            reference = particle_filter.as_reference(model, tallied, conditional)
        rng, estimate, ancestry = particle_filter.run(rng, model, reference)
        if reference is not None:  # a path that the filter could not have made must not be left by this move either
            estimate = jnp.where(jnp.isfinite(reference.log_weights.sum()), estimate, jnp.nan)
        return rng, _Candidate(point._replace(model=model), estimate, ancestry, ~conditional)

    def attempt(turn: Index, now: _Progress) -> _Progress:
        weighing, moving, here = turn < 0, turn >= redraws, now.current.point
        rng, component = choose_component(now.rng, len(counts), local=not guided, counts_only=fixed)
        rng, position = propose(rng, proposal, component, here.position, counts)
        params, start, log_prior = from_position(system, state.params, position, fixed)
        there = _Point(position, params, log_prior, here.model._replace(values=system.evaluate(params), start=start))
        log_ratio = there.log_prior - here.log_prior
        log_ratio += log_proposal(proposal, component, there.position, here.position, counts)
        log_ratio -= log_proposal(proposal, component, here.position, there.position, counts)
        allowed = ~moving | (jnp.isfinite(log_ratio) & there.model.values.in_range)
        # In lockstep the filter runs even for a chain whose proposal is not allowed, so it gets a harmless one.
        point, log_ratio = select(moving & allowed, (there, log_ratio), (here, 0.0))

        rng, candidate = lax.cond(allowed, lambda: weigh(rng, point, weighing), lambda: (rng, now.current))
        log_ratio = jnp.where(allowed, log_ratio + candidate.log_likelihood - now.current.log_likelihood, -jnp.inf)
        rng, accepted, probability = random.metropolis(rng, log_ratio)
        return _Progress(
            rng,
            select(accepted | weighing, candidate, now.current),
            now.redraw_acceptance + jnp.where(weighing | moving, 0.0, probability / jnp.maximum(redraws, 1)),
            now.acceptance + jnp.where(moving, probability / jnp.maximum(proposals, 1), 0.0),
        )

    position, zero = to_position(system, state.params, path.start), jnp.zeros(())
    model = StateSpaceModel(system.evaluate(state.params), path.start, blank_guide(system, grid) if guided else None)
    point = _Point(position, state.params, from_position(system, state.params, position, fixed)[2], model)
    first = _Candidate(point, state.log_likelihood, Ancestry(rng, jnp.zeros(len(grid.ends), int)), jnp.array(False))
    opening = jnp.where(starting, 0, -1) if guided else 0
    last = lax.fori_loop(opening, redraws + proposals, attempt, _Progress(rng, first, zero, zero))

    kept, rows = last.current, path.events.capacity
    new_path = lax.cond(
        kept.is_new, lambda: particle_filter.replay(kept.point.model, kept.ancestry, rows), lambda: path
    )
    overflow = new_path.events.overflowed
    params, path = select(overflow, (state.params, path), (kept.point.params, new_path))
    # A Dirichlet `p_init` was integrated out, so it must be drawn before anything reads it.
    rng, drawn = gibbs_for_start(last.rng, system, params, path.start)
    state = State(select(fixed, params, drawn), path, kept.log_likelihood)
    so_far = jnp.zeros(len(grid.ends)) if tallied is None else tallied.so_far[grid.ends].sum((1, 2))
    return rng, state, Info(last.acceptance, overflow, Measured(last.redraw_acceptance, jnp.diff(so_far, prepend=0.0)))
