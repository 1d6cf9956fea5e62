"""A pass over the strata, each with its own filter, and the decisions that it leads to."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Index, Real, add_at, finite, pick, put, row_of, select
from jaxbda._backend.device import either, map_first
from jaxbda._backend.rng import Rng
from jaxbda.moves.factored.grouped import Grouped, with_next
from jaxbda.moves.factored.own_filter import Filtered, Setting, filter_alone
from jaxbda.moves.factored.ownership import Ownership, Point, Proposals, reaches_others
from jaxbda.moves.factored.pressure import Contacts, Usual, from_others
from jaxbda.moves.joint.attempts import weight_variance
from jaxbda.moves.stratum.alone import as_among_all
from jaxbda.process.paths.density import log_without_routes
from jaxbda.process.paths.grid import corner_grid
from jaxbda.process.reports import Target
from jaxbda.process.system import Counts, Values

ByInterval = Float[Array, "strata reports"]

_STARTING_TRIES = 8  # of a stratum's filter, in a pass that looks for a first path


class Round(NamedTuple):
    """What stays as it is through one."""

    target: Target
    proposals: Proposals
    usual: Usual | None  # if the strata meet
    start: Counts
    freed: Float[Array, "strata inside"] | None
    cells: Float[Array, " strata"]
    events: ByInterval
    particles: Int[Array, "strata reports"]
    paths: Index
    is_dear: Flag
    is_searching: Flag  # the chain has no path yet


class Seen(NamedTuple):
    """Sums over passes."""

    noise: ByInterval  # the relative variance of the weights
    filters: ByInterval  # in which that was seen
    events: ByInterval
    unevenness: Float[Array, " 3"]  # the paths weighed, those that were possible, and the squares of their log weights
    acceptance: Float[Array, " 2"]  # the sum and the number


class Held(NamedTuple):
    rng: Rng
    point: Point
    path: Grouped
    log_estimates: Float[Array, " strata"]  # NaN where the path is one that the filter could not have made
    log_weight: Real  # of the mean W
    overflow: Flag
    seen: Seen


class _Pass(NamedTuple):
    """What it is for."""

    is_conditional: Flag
    moves_own: Flag
    decides_apart: Flag
    old: Grouped
    pressure: Contacts | None


class _Passing(NamedTuple):
    rng: Rng
    stratum: Index
    tries: Index
    point: Point
    values: Values
    paths: Grouped  # so far
    log_estimates: Float[Array, " strata"]
    log_frozen: Float[Array, " paths"]
    overflow: Flag
    seen: Seen


def take_pass(shared: Round, turn: Index, held: Held, tables: Grouped) -> tuple[Held, Grouped]:
    """The first of a round holds the present path. The tables are work space, for the paths that are drawn."""
    system, meets = shared.target.system, shared.usual is not None
    is_conditional, is_proposing = (turn == 0) & ~shared.is_searching, turn > 0
    moves_shared = is_proposing & shared.is_dear
    rng, position, log_ratio = Ownership.of(system).propose_shared(
        held.rng, system, shared.proposals, held.point.position
    )
    point = select(moves_shared, held.point.moved(system, position), held.point)
    values = system.evaluate(point.params)
    is_valid = values.in_range & (~moves_shared | (point.log_prior > -jnp.inf))

    pressure = None if shared.usual is None else from_others(system.at(values), shared.usual.at(point.position))
    purpose = _Pass(is_conditional, is_proposing & ~shared.is_dear, ~moves_shared & (not meets), held.path, pressure)
    zero, none = jnp.zeros((), int), jnp.zeros(len(tables.fronts))
    first = _Passing(rng, zero, zero, point, values, tables, held.log_estimates, none, held.overflow, held.seen)
    last = lax.while_loop(
        lambda now: now.stratum < system.strata * is_valid, lambda now: _visit(shared, purpose, now), first
    )

    is_whole = is_valid & jnp.isfinite(last.log_estimates.sum())
    rng, chosen, log_weight, seen = last.rng, zero, jnp.zeros(()), last.seen
    if meets:
        rng, chosen, log_weight, seen = _weigh_paths(shared, last, shared.paths * (is_whole & ~last.overflow))
    log_ratio += point.log_prior - held.point.log_prior + jnp.sum(last.log_estimates - held.log_estimates)
    log_ratio = jnp.where(is_whole, log_ratio + log_weight - held.log_weight, -jnp.inf)
    rng, accepted, probability = random.metropolis(rng, log_ratio)
    seen = seen._replace(acceptance=seen.acceptance + moves_shared * jnp.stack([probability, 1.0]))

    is_taken = jnp.where(moves_shared, accepted, is_whole if meets else is_valid)
    path = either(is_taken & ~last.overflow, row_of(last.paths, chosen), held.path)
    new, old = (last.point, last.log_estimates, log_weight), (held.point, held.log_estimates, held.log_weight)
    point, log_estimates, log_weight = select(is_taken, new, old)
    return Held(rng, point, path, log_estimates, log_weight, last.overflow, seen), last.paths


def _visit(shared: Round, purpose: _Pass, now: _Passing) -> _Passing:
    system, stratum, meets = shared.target.system, now.stratum, shared.usual is not None
    rng, point, values, log_ratio = _with_own_proposal(shared, purpose, now)
    setting = Setting(
        stratum,
        *row_of((shared.cells, shared.events, shared.particles), stratum),
        None if purpose.pressure is None else pick(purpose.pressure.swapaxes(0, 1), stratum),
        shared.start,
        None if shared.freed is None else pick(shared.freed, stratum),
    )
    old = purpose.old.of_stratum(system, stratum)
    rng, filtered = filter_alone(rng, shared.target.at(values), values, setting, old, purpose.is_conditional)
    estimate = jnp.where(purpose.is_conditional & ~filtered.reference.active, jnp.nan, filtered.last.log_likelihood)
    rng, accepted, probability = random.metropolis(rng, log_ratio + estimate - pick(now.log_estimates, stratum))
    is_taken = jnp.where(purpose.moves_own, accepted, jnp.isfinite(estimate))

    def add_path(number: Index, carry: tuple[Rng, Grouped, Array, Flag]) -> tuple[Rng, Grouped, Array, Flag]:
        (rng, ancestry), (_, paths, log_frozen, overflow) = filtered.draw_ancestry(carry[0]), carry
        own = filtered.path_of(ancestry, ~is_taken | (meets & purpose.is_conditional & (number == 0)))
        if meets:
            log_frozen = add_at(log_frozen, number, filtered.log_frozen(own) * is_taken)
        own = select(is_taken, own._replace(events=as_among_all(system, own.events, stratum)), old)
        paths = with_next(paths, number, stratum, own)
        return rng, paths, log_frozen, overflow | own.events.overflowed | paths.is_full(number, stratum)

    tries_again = shared.is_searching & ~is_taken & (now.tries < _STARTING_TRIES)
    rng, paths, log_frozen, overflow = lax.fori_loop(
        0, shared.paths, add_path, (rng, now.paths, now.log_frozen, now.overflow)
    )
    point, values = select(is_taken, (point, values), (now.point, now.values))
    estimate = jnp.where(purpose.moves_own & ~accepted, pick(now.log_estimates, stratum), estimate)
    seen = _with_filter(now.seen, filtered, stratum)
    seen = seen._replace(acceptance=seen.acceptance + purpose.moves_own * jnp.stack([probability, 1.0]) / system.strata)
    is_hopeless = ~purpose.decides_apart & ~is_taken & ~shared.is_searching
    following = jnp.where(is_hopeless, system.strata, stratum + ~tries_again)
    log_estimates = put(now.log_estimates, stratum, estimate)
    return _Passing(
        rng, following, (now.tries + 1) * tries_again, point, values, paths, log_estimates, log_frozen, overflow, seen
    )


def _with_own_proposal(shared: Round, purpose: _Pass, now: _Passing) -> tuple[Rng, Point, Values, Real]:
    """If the pass is for those; and the log of its ratio, but for the likelihood."""
    system = shared.target.system
    owners, unchanged = Ownership.of(system), (now.point, now.values)
    if not owners.own.size:
        return now.rng, *unchanged, jnp.zeros(())
    rng, position, log_ratio = owners.propose_own(now.rng, shared.proposals, now.point.position, now.stratum)
    moved = now.point.moved(system, position)
    # Rounding in the others' coordinates must not pass for a change.
    point = moved._replace(params=owners.only_own(system, now.stratum, moved.params, now.point.params))
    values = system.evaluate(point.params)
    is_valid = values.in_range & (point.log_prior > -jnp.inf) & ~reaches_others(system, now.values, values, now.stratum)
    log_ratio = jnp.where(is_valid, log_ratio + point.log_prior - now.point.log_prior, -jnp.inf)
    return rng, *select(purpose.moves_own & is_valid, (point, values), unchanged), log_ratio


def _with_filter(seen: Seen, filtered: Filtered, stratum: Index) -> Seen:
    noise = weight_variance(filtered.last.ess, filtered.particle_filter.num_particles)
    so_far = filtered.old_tally.so_far.at[filtered.particle_filter.grid.ends].get(mode="promise_in_bounds").sum((1, 2))
    return seen._replace(
        noise=add_at(seen.noise, stratum, finite(noise)),
        filters=add_at(seen.filters, stratum, 1.0 * jnp.isfinite(noise)),
        events=add_at(seen.events, stratum, jnp.diff(so_far, prepend=0.0)),
    )


def _weigh_paths(shared: Round, last: _Passing, number: Index) -> tuple[Rng, Index, Real, Seen]:
    """One of them by its weight W, and the log of their mean."""
    system, grid = shared.target.system.at(last.values), corner_grid(shared.target.reports)

    def log_weight(k: Index) -> Real:
        path = row_of(last.paths, k).as_path(shared.target)
        return log_without_routes(system, grid, last.values.rates, path) - pick(last.log_frozen, k)

    logs = finite(map_first(log_weight, number, jnp.full(len(last.log_frozen), -jnp.inf)), -jnp.inf)
    is_possible, weights = logs > -jnp.inf, finite(jnp.exp(logs - logs.max()))
    rng, chosen = random.categorical(last.rng, weights)
    squares = jnp.sum((logs - jnp.mean(logs, where=is_possible)) ** 2, where=is_possible)
    seen = last.seen._replace(unevenness=last.seen.unevenness + jnp.stack([number, is_possible.sum(), squares]))
    return rng, chosen * is_possible.any(), logs.max() + jnp.log(weights.sum() / shared.paths), seen
