"""Paths of a chain with constant rates, conditioned on both ends (Hobolth and Stone 2009).

A bridge hands each jump, in order of time, to `record(rng, log, time, source, target)`, which returns the
generator and the log with the jump in it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Index, Real, epsilon, just_after, matmul, matvec, one_hot, pick, smallest
from jaxbda._backend.rng import Rng

Record = Callable[[Rng, Any, Real, Index, Index], tuple[Rng, Any]]

_PATIENCE = 100  # attempts at rejection sampling


class Crossing(NamedTuple):
    """A stretch of time and the states at its ends. `rates` has zeros on its diagonal."""

    rates: Float[Array, "n n"]
    begin: Real
    end: Real
    first: Index
    last: Index
    probability: Real  # of the last state, given the first

    def time(self, fraction: Real) -> Real:
        return jnp.minimum(
            jnp.maximum(self.begin + fraction * (self.end - self.begin), just_after(self.begin)), self.end
        )


Bridge = Callable[[Rng, Crossing, Record, Any], tuple[Rng, Any]]


def uniformization(rng: Rng, crossing: Crossing, record: Record, log: Any) -> tuple[Rng, Any]:
    """Draw the ticks of a Poisson clock that outruns every rate, and at each tick a step that may stay put."""
    size = len(crossing.rates)
    exits = crossing.rates.sum(1)
    clock = jnp.maximum(exits.max(), smallest())
    steps = (crossing.rates + jnp.eye(size) * (clock - exits)) / clock
    rng, ticks = _number_of_ticks(rng, crossing, steps, clock * (crossing.end - crossing.begin))

    def tick(done: Index, carry: tuple[Rng, Real, Index, Any]) -> tuple[Rng, Real, Index, Any]:
        rng, fraction, state, log = carry
        left = ticks - done
        rng, gap = random.exponential(rng)
        fraction -= (1 - fraction) * jnp.expm1(-gap / left)  # the earliest of `left` uniform times
        arrival = _power_times(steps, left - 1, one_hot(crossing.last, size))
        rng, target = random.categorical(rng, pick(steps, state) * arrival)
        time = crossing.time(fraction)
        rng, log = lax.cond(target != state, record, _ignore, rng, log, time, state, target)
        return rng, fraction, target, log

    rng, _, _, log = lax.fori_loop(0, ticks, tick, (rng, jnp.zeros(()), crossing.first, log))
    return rng, log


def _number_of_ticks(rng: Rng, crossing: Crossing, steps: Float[Array, "n n"], mean: Real) -> tuple[Rng, Index]:
    """Inverts P(k ticks) = Poisson(k; mean) stepsᵏ[first, last] / probability."""
    rng, u = random.uniform(rng)

    def short(carry: tuple) -> Flag:
        ticks, _, _, total, _ = carry
        # Rounding can leave the sum short of its target, so stop in the far tail as well.
        return (total < u * crossing.probability) & (ticks < mean + 10 * jnp.sqrt(mean) + 20 + len(steps))

    def add_tick(carry: tuple) -> tuple:
        ticks, log_poisson, arrival, total, last_to_count = carry
        log_poisson += jnp.log(mean / (ticks + 1))
        arrival = matvec(steps, arrival)
        term = jnp.exp(log_poisson) * pick(arrival, crossing.first)
        return (
            ticks + 1,
            log_poisson,
            arrival,
            total + term,
            jnp.where(term > total * epsilon(), ticks + 1, last_to_count),
        )

    none, zero = jnp.where(crossing.first == crossing.last, jnp.exp(-mean), 0.0), jnp.zeros((), int)
    return rng, lax.while_loop(short, add_tick, (zero, -mean, one_hot(crossing.last, len(steps)), none, zero))[-1]


def _ignore(rng: Rng, log: Any, *jump: Array) -> tuple[Rng, Any]:
    return rng, log


def _power_times(matrix: Float[Array, "n n"], power: Index, vector: Float[Array, " n"]) -> Float[Array, " n"]:
    def halve(carry: tuple[Index, Array, Array]) -> tuple[Index, Array, Array]:
        power, matrix, vector = carry
        return power >> 1, matmul(matrix, matrix), jnp.where(power & 1, matvec(matrix, vector), vector)

    return lax.while_loop(lambda carry: carry[0] > 0, halve, (power, matrix, vector))[2]


def modified_rejection(rng: Rng, crossing: Crossing, record: Record, log: Any) -> tuple[Rng, Any]:
    """Simulate forwards, forcing a first jump where the ends differ, until a path ends in the right state.

    That can take for ever when a short crossing needs two jumps, so uniformization takes over after
    a while. Both are exact, and so is the mixture.
    """

    def attempt(carry: tuple[Rng, Rng, Index, Flag]) -> tuple[Rng, Rng, Index, Flag]:
        rng, path_rng = random.split(carry[0])
        end, _ = _forward_path(path_rng, crossing, _ignore, (rng, None))
        return rng, path_rng, carry[2] + 1, end == crossing.last

    rng, path_rng, _, found = lax.while_loop(
        lambda carry: ~carry[3] & (carry[2] < _PATIENCE), attempt, (rng, rng, jnp.zeros((), int), jnp.array(False))
    )
    return lax.cond(
        found,
        lambda log: _forward_path(path_rng, crossing, record, (rng, log))[1],
        lambda log: uniformization(rng, crossing, record, log),
        log,
    )


def _forward_path(
    rng: Rng, crossing: Crossing, record: Record, logged: tuple[Rng, Any]
) -> tuple[Index, tuple[Rng, Any]]:
    flows = crossing.rates * (crossing.end - crossing.begin)
    exits = flows.sum(1)

    def jump(carry: tuple) -> tuple:
        rng, fraction, state, logged = carry
        rng, target = random.categorical(rng, pick(flows, state))
        rng, wait = random.exponential(rng)
        return (
            rng,
            fraction + wait / pick(exits, target),
            target,
            record(logged[0], logged[1], crossing.time(fraction), state, target),
        )

    leaving = pick(exits, crossing.first)
    rng, u = random.uniform(rng)
    share = jnp.where(crossing.first == crossing.last, 1.0, -jnp.expm1(-leaving))
    first_jump = -jnp.log1p(-u * share) / leaving
    _, _, state, logged = lax.while_loop(lambda carry: carry[1] < 1, jump, (rng, first_jump, crossing.first, logged))
    return state, logged


BRIDGES: dict[str, Bridge] = {"uniformization": uniformization, "rejection": modified_rejection}
