"""Gillespie's method when vectorised: a window of events in each turn, by speculative execution.

Each event has its own random numbers. From guesses at the next ones follow the counts and the time before each, and
all are then chosen again at once. Those up to the first that differs from its guess are what the plain loop would give.

Forced events take their place among the others. Where k are still due in the time T that is left, the next comes after
T (1 - u^(1/k)), unless a free event comes first.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Index, Real, just_after, one_hot, pick, select
from jaxbda._backend.device import anyone, running_sum, vectorised
from jaxbda._backend.rng import Rng
from jaxbda._backend.speculation import are_final
from jaxbda.process.paths.dynamics import Dynamics, Vectors
from jaxbda.process.paths.events import Events, Rows, append_all
from jaxbda.process.paths.gillespie import Cell, Particle, gillespie, most_events_in_a_cell
from jaxbda.process.paths.hazards import hazards_of
from jaxbda.process.system import System

ByStream = Float[Array, " streams"]

_FREE = -1  # in place of a stream
_DRAWS_IF_FORCED = 3  # random numbers


class Choice(NamedTuple):
    stream: Index
    reaction: Index
    log_weight: Real


class Forced(NamedTuple):
    """Events that are due at uniform times in the cell."""

    left: ByStream
    choose: Callable[[Rng, Vectors, ByStream], tuple[Rng, Choice]]


class _Offer(NamedTuple):
    """The next event, if it is free and if it is forced."""

    free: Choice
    wait: Real
    excess: Real
    forced: Choice
    share: Real  # of the time that is left, until the forced one; infinite if none is due


class _Progress(NamedTuple):
    turns: Index
    x: Vectors
    left: ByStream
    time_left: Real
    is_over: Flag
    log_weight: Real
    events: Any
    guesses: Choice


def takes_windows(system: System, window: int) -> bool:
    return vectorised() and window > 1 and system.strata <= system.patch


def exactly(system: System, dynamics: Dynamics, particle: Particle, cell: Cell, window: int) -> Particle:
    """The same events in either form."""
    if takes_windows(system, window):
        return in_windows(system, dynamics, particle, cell, window)
    return gillespie(system, dynamics, particle, cell)


def in_windows(
    system: System, dynamics: Dynamics, particle: Particle, cell: Cell, window: int, forced: Forced | None = None
) -> Particle:
    hazards: Any = hazards_of(system, dynamics, cell.rates, cell.rates * jnp.exp(cell.log_tilt))
    draws, place = 1 + hazards.draws + _DRAWS_IF_FORCED * (forced is not None), jnp.arange(window)
    most = most_events_in_a_cell(system) - particle.fired
    null = Choice(jnp.array(_FREE, int), jnp.array(system.reactions, int), jnp.zeros(()))

    def offer(event: Index, x: Vectors, left: ByStream) -> _Offer:
        rng, wait = random.exponential(random.ahead(particle.rng, event * draws))
        rng, (reaction, total, excess) = hazards.choose(rng, hazards.open(x))
        free = Choice(jnp.array(_FREE), reaction.number(system), -pick(cell.log_tilt, *reaction))
        if forced is None:
            return _Offer(free, wait / total, excess, free, jnp.array(jnp.inf))
        rng, pause = random.exponential(rng)
        share = jnp.where(left.any(), -jnp.expm1(-pause / left.sum()), jnp.inf)
        return _Offer(free, wait / total, excess, forced.choose(rng, x, left)[1], share)

    def effect(choice: Choice) -> tuple[Vectors, ByStream]:
        stratum, transition = system.decode(choice.reaction)
        changes = dynamics.changes(stratum, transition)
        jump = sum(one_hot(where, system.strata)[:, None] * pick(jumps, transition) for where, jumps in changes)
        return jnp.asarray(jump), -one_hot(choice.stream, len(first.left))

    def turn(now: _Progress) -> _Progress:
        pairs = zip((now.x, now.left), jax.vmap(effect)(now.guesses), strict=True)
        before = (
            jnp.maximum(x + running_sum(steps)[:-1], 0.0) for x, steps in pairs
        )  # a wrong guess can take too many
        offers = jax.vmap(offer)(now.turns + place, *before)
        time_left = _time_left(now.time_left, offers, None if forced is None else now.guesses.stream != _FREE)
        is_forced = offers.share * time_left < offers.wait
        chosen = jax.vmap(select)(is_forced, offers.forced, offers.free)
        wait = jnp.where(is_forced, offers.share * time_left, jnp.minimum(offers.wait, time_left))
        is_last = ~is_forced & ~(offers.wait < time_left)

        is_final = are_final(
            (chosen.reaction != now.guesses.reaction) | (chosen.stream != now.guesses.stream) | is_last
        )
        is_reached = is_final & ~now.is_over & (now.turns + place <= most)
        fires, reached = is_reached & ~is_last, is_reached.sum()
        x, left = jax.vmap(effect)(jax.vmap(select, (0, 0, None))(fires, chosen, null))
        after = lax.cummin(time_left - wait)  # which rounding must not put out of order
        times = jnp.clip(cell.end - after, just_after(cell.begin), cell.end)
        return _Progress(
            now.turns + reached,
            now.x + x.sum(0),
            now.left + left.sum(0),
            jnp.min(after, where=is_reached, initial=now.time_left),
            now.is_over | jnp.any(is_reached & is_last),
            now.log_weight + jnp.sum(wait * offers.excess + jnp.where(fires, chosen.log_weight, 0.0), where=is_reached),
            _recorded(system, now.events, Rows(times, chosen.reaction), fires),
            jax.tree.map(lambda x: x[jnp.where(place + reached < window, place + reached, place)], chosen),
        )

    left, duration = jnp.zeros(0) if forced is None else forced.left, cell.end - cell.begin
    nulls = jax.tree.map(lambda x: jnp.full(window, x), null)
    is_empty = (duration <= 0) & ~left.any()
    first = _Progress(
        jnp.zeros((), int), particle.x, left, duration, is_empty, particle.log_weight, particle.events, nulls
    )
    last = lax.while_loop(lambda now: anyone(~now.is_over & (now.turns <= most)), turn, first)
    rng, log_weight = random.ahead(particle.rng, last.turns * draws), jnp.where(last.is_over, last.log_weight, -jnp.inf)
    return Particle(rng, last.x, log_weight, last.events, particle.fired + jnp.maximum(last.turns - 1, 0))


def _time_left(first: Real, offers: _Offer, is_forced: Bool[Array, " window"] | None) -> Float[Array, " window"]:
    """Before each event. A free one takes its wait from that time, and a forced one its share."""
    if is_forced is None:
        return first - running_sum(offers.wait)[:-1]

    def in_turn(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return later[0] * earlier[0], later[0] * earlier[1] + later[1]

    steps = jnp.where(is_forced, 1 - offers.share, 1.0), jnp.where(is_forced, 0.0, offers.wait)
    kept, taken = lax.associative_scan(in_turn, steps)
    return jnp.append(first, (first * kept - taken)[:-1])


def _recorded(system: System, record: Any, rows: Rows, fires: Bool[Array, " window"]) -> Any:
    """A forced event that could not happen has the null reaction."""
    if not isinstance(record, Events):
        return None if record is None else record.at[rows.reaction].add(fires, mode="drop")
    is_real = fires & (rows.reaction < system.reactions)
    (order,) = jnp.nonzero(is_real, size=len(is_real))
    return append_all(record, jax.tree.map(lambda column: column[order], rows), is_real.sum())
