"""New parameters, starting counts and path together, as in particle MCMC."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Index, Real, select
from jaxbda._backend.device import either, place_among, running_sum, updated_if
from jaxbda._backend.rng import Rng
from jaxbda.moves.base import Info, State
from jaxbda.moves.joint.bias import Misfit, Products, no_products
from jaxbda.moves.joint.holding import HoldingTime
from jaxbda.moves.joint.ridge import Moments, Ridge
from jaxbda.moves.joint.surrogate import Point, Surrogate, Travel, Walk, unevaluated
from jaxbda.moves.parameters import gibbs_for_start
from jaxbda.process.coordinates import is_count, to_position
from jaxbda.process.paths.events import Events, Path, Rows
from jaxbda.process.paths.leaps import events_in_a_leap
from jaxbda.process.paths.tally import Tally, tally_if
from jaxbda.process.reports import Target
from jaxbda.smc.guide import blank_guide
from jaxbda.smc.linear_noise import LinearNoise
from jaxbda.smc.particle_filter import Ancestry, Estimated, Latents, ParticleFilter, Reference, StateSpaceModel
from jaxbda.smc.saddle_point import build_guide
from jaxbda.smc.trail import Trail


class Attempts(NamedTuple):
    """`redraws` proposals of a path alone, and then `proposals` of parameters, starting counts and path."""

    redraws: Index
    proposals: Index
    surrogate_share: Real  # the share of the proposals
    surrogate_steps: Index
    steps: Float[Array, " 2"]  # the lengths of a plain proposal, and of one on the surrogate
    log_mean_weight: Real  # of the surrogate's points. If NaN, they get no holding times, but are accepted or rejected.
    misfit: Misfit


class Measured(NamedTuple):
    redraws: Travel  # all of which a filter without noise accepts
    plain: Travel
    via_surrogate: Travel
    on_surrogate: Travel  # its own steps
    events: Float[Array, " reports"]  # in each interval of the path that was weighed
    interval_noise: Float[
        Array, " reports"
    ]  # the relative variance of an interval's weights, summed over `interval_passes`
    interval_passes: Float[Array, " reports"]
    errors: Products  # of the approximation
    moments: Moments  # of the surrogate's states
    misfits: Float[Array, " 3"]  # the powers of those

    @classmethod
    def none(cls, target: Target) -> "Measured":
        dimensions = len(is_count(target.system))
        travel, intervals = Travel.none(dimensions), jnp.zeros(len(target.reports.times))
        moments = Ridge.none(jnp.zeros(dimensions), is_count(target.system)).moments
        return cls(
            travel,
            travel,
            travel,
            travel,
            intervals,
            intervals,
            intervals,
            no_products(dimensions),
            moments,
            jnp.zeros(3),
        )


class _Candidate(NamedTuple):
    point: Point
    model: StateSpaceModel
    estimated: Estimated
    is_new: Flag  # its path is not the state's
    is_written: Flag  # that path has been copied from the trail


class _Held(NamedTuple):
    """The state's path, with its tally on the filter's grid."""

    events: Events
    tally: Tally
    latents: Latents


class _Progress(NamedTuple):
    turn: Index
    rng: Rng
    current: _Candidate
    holding: HoldingTime
    passed: Point  # the last that was tried
    measured: Measured
    events: Events | None  # the state's, if a trail is left
    trail: Trail | None


def attempt_jointly(
    rng: Rng, particle_filter: ParticleFilter, surrogate: Surrogate, state: State, attempts: Attempts
) -> tuple[Rng, State, Info]:
    """Where the state's estimate of the likelihood is out of date, a first pass takes its path as the reference.

    A path that leaps cannot be one, so that pass replaces it, which only warm-up may ask for.

    Without a surrogate this is plain PMMH, whose filter has no guide, and whose estimate is never out of date.
    """
    (system, reports), grid, path = particle_filter.target, particle_filter.grid, state.path
    is_guided, turns = surrogate.grid is not None, attempts.redraws + attempts.proposals
    is_stale = jnp.isnan(state.log_likelihood) & (turns > 0)
    params, latents = system.without_latents(state.params), {name: state.params[name] for name in system.latents}
    held = _Held(path.events, tally_if(is_stale, system, grid, path), latents) if is_guided and not path.leaps else None

    def attempt(now: _Progress) -> _Progress:
        turn, rng, (here, _, old, *_), holding, passed, seen, events, trail = now
        weighing, moving = turn < 0, turn >= attempts.redraws
        rng, u = random.uniform(rng)
        uses_surrogate = holding.is_underway | (moving & (u < attempts.surrogate_share))
        is_timed = uses_surrogate & jnp.isfinite(old.log_likelihood - attempts.log_mean_weight)
        walk = Walk(
            jnp.where(uses_surrogate, attempts.steps[1], attempts.steps[0]),
            jnp.where(uses_surrogate, attempts.surrogate_steps, moving),
            uses_surrogate,
            jnp.where(is_timed, old.log_likelihood - attempts.log_mean_weight - holding.lasting_weight, -jnp.inf),
        )
        rng, suggested = surrogate.suggest(rng, select(holding.is_underway, passed, here), walk)
        there, lasts = suggested.point, suggested.corrected[0] < walk.floor

        allowed = jnp.where(is_timed, ~lasts, suggested.log_ratio > -jnp.inf)
        reference = held if held is None or events is None else held._replace(events=events)

        def weigh(carry: tuple[Rng, _Candidate, Trail | None]) -> tuple[Rng, _Candidate, Trail | None]:
            spare = None if carry[2] is None else carry[2].events.rows
            return particle_filter.natively(
                _weigh if is_guided else _weigh_blindly, carry[0], there, weighing, reference, spare
            )

        rng, candidate, trail = updated_if(allowed, weigh, (rng, now.current, trail))
        before, after = both = jnp.stack([old.log_likelihood, candidate.estimated.log_likelihood])
        rng, *decided = random.metropolis(rng, jnp.where(allowed, suggested.log_ratio + after - before, -jnp.inf))
        spent, lands = holding.spent(both - suggested.corrected - attempts.log_mean_weight, lasts)
        holding, accepted, acceptance = select(is_timed, (spent, lands, lands.astype(float)), (holding, *decided))

        sets_out = moving & ~now.holding.is_underway  # from the state itself
        jump, is_redraw = there.position - here.position, ~weighing & ~moving
        noise = weight_variance(candidate.estimated.ess, particle_filter.num_particles)
        is_measured = ~moving & jnp.isfinite(noise)  # the held path shows a heavy tail that new ones seldom reach
        seen = Measured(
            seen.redraws.add(acceptance, jump, is_redraw),
            seen.plain.add(acceptance, jump, moving & ~uses_surrogate),
            seen.via_surrogate.add(acceptance, jump, uses_surrogate & ~holding.is_underway),
            Travel(*map(jnp.add, seen.on_surrogate, suggested.travel)),
            seen.events,
            seen.interval_noise + jnp.where(is_measured, noise, 0.0),
            seen.interval_passes + is_measured,
            seen.errors
            + (uses_surrogate & sets_out) * surrogate.bias.products(here.position, suggested.approximate, before),
            seen.moments + suggested.moments,
            seen.misfits + sets_out * attempts.misfit.powers(before - suggested.fitted),
        )
        if trail is not None and events is not None:
            is_copied = accepted & ~weighing & candidate.is_new & ~trail.events.overflowed
            events = trail.line_of(system, candidate.estimated.ancestry.slots, is_copied * reports.size, events)
            candidate = candidate._replace(is_written=is_copied)
        kept = either(accepted | weighing, candidate, now.current)
        return _Progress(turn + ~holding.is_underway, rng, kept, holding, there, seen, events, trail)

    point = unevaluated(surrogate.target, to_position(system, params, path.start), params, path.start)
    model = StateSpaceModel(point.values, path.start, blank_guide(system, grid) if is_guided else None)
    none = Measured.none(surrogate.target)
    estimated = Estimated(
        state.log_likelihood,
        Ancestry(rng, jnp.zeros(len(grid.ends), int), jnp.zeros((), int)),
        none.events,
        none.events,
    )
    rng, u = random.uniform(rng)
    turn, holding = (
        -(is_stale & is_guided).astype(int),
        HoldingTime.of(jnp.where(jnp.isnan(state.holding), u, state.holding)),
    )
    tables = (
        (None, None)
        if state.spare is None
        else (path.events, Trail.over(state.spare, len(grid.ends), particle_filter.capacity))
    )
    unmoved = _Candidate(point, model, estimated, jnp.array(False), jnp.array(False))
    first = _Progress(turn, rng, unmoved, holding, point, none, *tables)
    _, rng, kept, holding, _, seen, events, trail = lax.while_loop(lambda now: now.turn < turns, attempt, first)

    if events is not None:
        path = Path(jnp.where(kept.is_new, kept.point.start, path.start), events)
    chosen, is_due = (kept.model, kept.estimated.ancestry), kept.is_new & ~kept.is_written
    path, latents = particle_filter.natively(ParticleFilter.replay_with_latents, *chosen, path, latents, is_due)
    # A Dirichlet `p_init` was integrated out, so it must be drawn before anything reads it.
    rng, drawn = gibbs_for_start(rng, system, kept.point.params, path.start)
    params = select(surrogate.fixed | (turns == 0), kept.point.params, drawn)
    state = State(params | latents, path, kept.estimated.log_likelihood, holding.left, has_same_path=~kept.is_new)
    state = state._replace(spare=None if trail is None else trail.events.rows)
    if held is not None:
        seen = seen._replace(events=jnp.diff(held.tally.so_far[grid.ends].sum((1, 2)), prepend=0.0))
    if path.leaps is not None:  # as many as would cost the same
        costs = jnp.minimum(path.leaps.fired.sum((1, 2)), events_in_a_leap(system))
        so_far = running_sum(costs)[place_among(path.leaps.knots, reports.times)]
        seen = seen._replace(events=jnp.diff(so_far, prepend=0.0))
    acceptance = (seen.plain.acceptance + seen.via_surrogate.acceptance) / jnp.maximum(attempts.proposals, 1)
    return rng, state, Info(acceptance, path.events.overflowed, seen)


def _weigh(
    particle_filter: ParticleFilter, rng: Rng, point: Point, conditional: Flag, held: _Held | None, spare: Rows | None
) -> tuple[Rng, _Candidate, Trail | None]:
    """One pass of the guided filter."""
    grid, reference = particle_filter.grid, None
    linear = LinearNoise.of(*particle_filter.target, grid, point.values)
    guide = build_guide(linear, point.start, 1.0, None, particle_filter.width.guide_passes)
    model = StateSpaceModel(point.values, point.start, guide)
    if held is not None:
        rng, labels = random.split(rng)
        following = particle_filter.at(point.values)._replace(grid=grid._replace(ends=grid.ends * conditional))
        reference = Reference(conditional, following.as_reference(labels, model, *held))
    last = particle_filter.finish(model, particle_filter.start(rng, model, spare=spare), reference)
    rng, estimated = particle_filter.estimate(last, reference)
    is_new = jnp.isfinite(estimated.log_likelihood)
    if reference is not None:
        # A path that the filter could not have made must not be left by this move either.
        is_reachable, is_new = jnp.isfinite(reference.intervals.log_weight.sum()), ~conditional
        estimated = estimated._replace(log_likelihood=jnp.where(is_reachable, estimated.log_likelihood, jnp.nan))
    return rng, _Candidate(point, model, estimated, is_new, jnp.array(False)), last.trail


def _weigh_blindly(particle_filter: ParticleFilter, rng: Rng, point: Point, *_: Any) -> tuple[Rng, _Candidate, None]:
    model = StateSpaceModel(point.values, point.start, None)
    rng, estimated = particle_filter.run(rng, model)
    return rng, _Candidate(point, model, estimated, jnp.array(True), jnp.array(False)), None


def weight_variance(ess: Float[Array, " reports"], particles: Index) -> Float[Array, " reports"]:
    """Not finite where an interval has one particle, or none was reached. One that holds all the weight understates
    it."""
    collapse = jnp.minimum(1 / ess - 1 / particles, 0.9)
    return -jnp.log1p(-collapse) * particles**2 / (particles - 1)
