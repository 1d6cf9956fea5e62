"""The epidemic of another world, which differs from a given path only as far as its rates make it.

Where a reaction's hazard is h along the path and h' in the other world:

    each of the path's events happens there too      with the chance min(1, h' / h)
    and further events happen                        at the rate max(0, h' - h)

Together they have the rate h', so over all paths the other world has just its own model's law.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Index, Real, add_at, finite, matvec, peek, pick, select
from jaxbda._backend.native import native
from jaxbda._backend.poisson import draw_poisson
from jaxbda._backend.rng import Rng
from jaxbda.process.paths.census import Census
from jaxbda.process.paths.dynamics import Dynamics, Vectors
from jaxbda.process.paths.events import Path, event_at
from jaxbda.process.paths.gillespie import most_events_in_a_cell, rough_binomial
from jaxbda.process.paths.grid import Grid
from jaxbda.process.paths.hazards import Reaction, hazards_of
from jaxbda.process.paths.leaps import pace_of, tally_of_leaps
from jaxbda.process.system import Counts, Reactions, System

_MOST_CHANGE = 0.15  # under leaps: a step's length, times the fastest that any subject moves or makes others move
_MOST_STEPS = 10_000  # in a cell
_STAGES, _STAGE_WEIGHTS = (0.0, 0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)  # of the Runge-Kutta method


class World(NamedTuple):
    system: System
    rates: Float[Array, "periods strata transitions"]

    def rates_after(self, time: Real) -> Reactions:
        return pick(self.rates, self.system.period_at(time))


class Worlds(NamedTuple):
    fitted: World
    other: World
    since: Real  # until when they are one

    def steady_until(self, time: Real, end: Real) -> Real:
        """The next change in the other's rates. The path's own come at the knots of its grid."""
        changes = jnp.append(self.other.system.breaks, self.since)
        return jnp.min(changes, where=changes > time, initial=end)


@native
def other_events(
    rng: Rng, worlds: Worlds, grid: Grid, path: Path
) -> tuple[Float[Array, "knots strata transitions"], Flag]:
    """How many of each reaction the other world has had by each knot, and whether it could be followed to the end."""
    return (_event_by_event if path.leaps is None else _in_leaps)(rng, worlds, grid, path)


class _Crowd(NamedTuple):
    counts: Counts
    census: Census

    def hazard(self, system: System, rates: Reactions, reaction: Reaction) -> Real:
        pressure = system.network.at_risk(pick(self.counts, reaction.stratum)) * self.census.contact(
            system, reaction.stratum
        )
        return pick(pick(rates, reaction.stratum) * pressure, reaction.transition)

    def after(self, system: System, reaction: Reaction) -> "_Crowd":
        counts, census = self
        for stratum, jumps in system.network.changes(*reaction):
            jump = pick(jumps, reaction.transition)
            counts, census = add_at(counts, stratum, jump), census.add(system, stratum, jump)
        return _Crowd(counts, census)


class _Progress(NamedTuple):
    rng: Rng
    time: Real
    row: Index
    crowds: tuple[_Crowd, _Crowd]
    other: Any  # its entries; or within a stretch, the state of its hazards
    turns: Index


def _event_by_event(rng: Rng, worlds: Worlds, grid: Grid, path: Path) -> tuple[Array, Flag]:
    """Further events are proposed at the rate h', and kept with the chance 1 - h / h'."""
    (fitted, _), (other, _), since = worlds
    dynamics, null = Dynamics.counting(other.network), other.network.transitions
    most = most_events_in_a_cell(other) + path.events.size

    def stretch(now: _Progress, end: Real) -> _Progress:
        rates, changed = (world.rates_after(now.time) for world in worlds[:2])  # type: ignore[union-attr]
        is_apart = now.time >= since
        hazards: Any = hazards_of(other, dynamics, changed * is_apart, changed * is_apart)

        def turn(now: _Progress) -> _Progress:
            rng, wait = random.exponential(now.rng)
            rng, u = random.uniform(rng)
            rng, choice = hazards.choose(rng, now.other)
            event, proposed = event_at(fitted, path.events, now.row), now.time + finite(wait / choice.total, jnp.inf)
            is_fitted = event.time <= jnp.minimum(proposed, end)
            reaction = select(is_fitted, Reaction(event.stratum, event.transition), choice.reaction)
            (own, crowd), (h, changed_h) = peek(
                lambda both: (both[0].hazard(fitted, rates, reaction), both[1].hazard(other, changed, reaction)),
                now.crowds,
            )
            is_kept = ~is_apart | (changed_h > u * h) | (changed_h == h) & (h > 0)
            happens = jnp.where(is_fitted, is_kept, (proposed < end) & (u * changed_h > h))
            there, here = (
                reaction._replace(transition=jnp.where(x, reaction.transition, null)) for x in (happens, is_fitted)
            )
            crowds = own.after(fitted, here), crowd.after(other, there)
            time = jnp.where(is_fitted, event.time, jnp.where(proposed < end, proposed, jnp.inf))
            return _Progress(rng, time, now.row + is_fitted, crowds, hazards.fire(now.other, there), now.turns + 1)

        now = now._replace(other=hazards.open(now.other))
        now = lax.while_loop(lambda now: (now.time <= end) & (now.turns < most), turn, now)
        return now._replace(time=end, other=hazards.close(now.other))

    def cross(now: _Progress, cell: Index) -> tuple[_Progress, Array]:
        begin, end = grid.bounds(cell)
        now = now._replace(time=begin, turns=jnp.where(now.turns < most, 0, most))
        now = lax.while_loop(
            lambda now: now.time < end, lambda now: stretch(now, worlds.steady_until(now.time, end)), now
        )
        return now, now.other[:, -null:]

    crowds, zero = tuple(_Crowd(path.start, Census.of(x, path.start)) for x in (fitted, other)), jnp.zeros((), int)
    first = _Progress(rng, grid.knots[0], zero, crowds, dynamics.start(path.start), zero)  # type: ignore[arg-type]
    last, so_far = lax.scan(cross, first, jnp.arange(grid.capacity))
    return jnp.concatenate([jnp.zeros_like(so_far[:1]), so_far]), last.turns < most


class _Leaping(NamedTuple):
    rng: Rng
    time: Real
    x: Float[Array, "2 strata size"]  # in both worlds
    left: Reactions  # of the path's events in this cell
    steps: Index


def _in_leaps(rng: Rng, worlds: Worlds, grid: Grid, path: Path) -> tuple[Array, Flag]:
    """A cell's events are shared among short steps as their hazard rises or falls. A step has their mean."""
    assert path.leaps is not None
    (fitted, _), (other, _), since = worlds
    dynamics, (knots, fired, _) = Dynamics.counting(other.network), path.leaps
    transitions, after = other.network.transitions, dynamics.after

    def step(now: _Leaping, end: Real, closing: Vectors) -> _Leaping:
        rates, changed = (world.rates_after(now.time) for world in worlds[:2])  # type: ignore[union-attr]
        pace = jnp.maximum(pace_of(fitted, dynamics, now.x[0], rates), pace_of(other, dynamics, now.x[1], changed))
        left = worlds.steady_until(now.time, end) - now.time
        parts = jnp.ceil(left * pace / _MOST_CHANGE)
        until = jnp.where(parts > 1, now.time + left / parts, worlds.steady_until(now.time, end))

        def hazards(x: Vectors, other_x: Vectors) -> tuple[Reactions, Reactions]:
            h = rates * dynamics.pressure(fitted, jnp.maximum(x, 0.0))
            return h, jnp.where(now.time >= since, changed * dynamics.pressure(other, jnp.maximum(other_x, 0.0)), h)

        are_one = jnp.all(now.x[0] == now.x[1]) & jnp.array_equal(*hazards(now.x[0], now.x[1]))
        opening, last = (dynamics.pressure(fitted, jnp.maximum(x, 0.0)) for x in (now.x[0], closing))
        growth = jnp.clip(finite(jnp.log(last / opening)), -5.0, 5.0) + 1e-9
        span = (until - now.time) / (end - now.time)

        def share_by(part: Any) -> Reactions:
            return jnp.expm1(growth * span * part) / jnp.expm1(growth)

        def stage(last: tuple[Reactions, Array], part: Real) -> tuple[tuple[Reactions, Array], tuple[Reactions, ...]]:
            """Of the gap between the worlds, so that none opens by rounding. A reaction that cannot happen in the other
            world has no flow there, since the least error would start an outbreak."""
            (slope, can_happen), so_far = last, now.left * share_by(part)
            h, changed_h = hazards(after(now.x[0], so_far), after(now.x[1], can_happen * (so_far + slope * part)))
            can_happen = (changed_h > 0) | are_one & ((now.time < since) | (changed > 0))
            kept, added = jnp.where(h > 0, jnp.minimum(changed_h / h, 1.0), can_happen), jnp.maximum(changed_h - h, 0.0)
            density, added = (
                span * growth * jnp.exp(growth * span * part) / jnp.expm1(growth),
                added * (until - now.time),
            )
            return (added - now.left * density * (1 - kept), can_happen), (density * (1 - kept), density, added)

        stages = lax.scan(stage, (jnp.zeros_like(now.left), jnp.ones(now.left.shape, bool)), jnp.array(_STAGES))[1]
        lost, density, added = (matvec(jnp.moveaxis(x, 0, -1), jnp.array(_STAGE_WEIGHTS)) for x in stages)
        share, kept = jnp.where(until < end, share_by(1.0), 1.0), 1 - finite(lost / density)

        def fire(carry: tuple[Rng, Array], reaction: Index) -> tuple[tuple[Rng, Array], Real]:
            (rng, x), (stratum, transition) = carry, other.decode(reaction)
            own = [pick(table, stratum, transition) for table in (now.left, share, kept, added)]
            at_risk = matvec(x[:, stratum], pick(dynamics.leaving, transition))
            at_risk = jnp.where(pick(other.network.arrivals, transition), jnp.inf, jnp.maximum(at_risk, 0.0))
            rng, number = rough_binomial(rng, own[0], own[1])
            number = jnp.where(until < end, jnp.minimum(number, at_risk[0]), number)
            rng, shared = rough_binomial(rng, number, own[2])
            rng, further = draw_poisson(rng, own[3])
            both = jnp.stack(
                [number, jnp.minimum(shared + further, at_risk[1] + jnp.maximum(number - at_risk[0], 0.0))]
            )
            return (rng, jnp.stack([dynamics.fired(x[k], stratum, transition, both[k]) for k in range(2)])), number

        (rng, x), numbers = lax.scan(fire, (now.rng, now.x), jnp.arange(other.reactions))
        return _Leaping(rng, until, x, now.left - numbers.reshape(now.left.shape), now.steps + 1)

    def cross(now: _Leaping, cell: Index) -> tuple[_Leaping, Reactions]:
        end, events, before = pick(knots, cell + 1), pick(fired, cell), now.x[1]
        closing = after(now.x[0], events)
        now = now._replace(time=pick(knots, cell), left=events, steps=jnp.where(now.steps < _MOST_STEPS, 0, now.steps))
        now = lax.while_loop(
            lambda now: (now.time < end) & (now.steps < _MOST_STEPS), lambda now: step(now, end, closing), now
        )
        return now, (now.x[1] - before)[:, -transitions:]

    first = _Leaping(rng, knots[0], jnp.stack([dynamics.start(path.start)] * 2), fired[0], jnp.zeros((), int))
    last, others = lax.scan(cross, first, jnp.arange(len(fired)))
    tallied = tally_of_leaps(other, grid, path._replace(leaps=path.leaps._replace(fired=others)))
    return tallied.so_far, last.steps < _MOST_STEPS
