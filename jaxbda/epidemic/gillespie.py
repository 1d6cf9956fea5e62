"""Simulation across one cell of a grid: exactly, or in one leap."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbda.epidemic.dynamics import dynamics_of
from jaxbda.epidemic.events import Events, Rows, append
from jaxbda.model.network import Network
from jaxbda.numerics import rng as random
from jaxbda.numerics.arrays import Index, Real, just_after, matvec, one_hot, pick, smallest
from jaxbda.numerics.rng import Rng

Channels = Float[Array, " channels"]


class Walker(NamedTuple):
    """A path under construction. With `events=None` it keeps no record."""

    rng: Rng
    x: Float[Array, " size"]
    log_weight: Real
    events: Events | None = None


Crosser = Callable[[Network, Walker, Real, Real, Channels, Channels], Walker]


def most_events_in_a_cell(network: Network) -> int:
    """A path that needs more gets weight 0, which is what stops a runaway on a cycle."""
    return min(1000 * network.population + 100_000, 2**30)


def gillespie(network: Network, walker: Walker, begin: Real, end: Real, rates: Channels, log_tilt: Channels) -> Walker:
    """Gillespie's direct method at `rates * exp(log_tilt)`, weighted so that it stands for `rates`."""
    dynamics, duration, earliest = dynamics_of(network), end - begin, just_after(begin)
    tilted = rates * jnp.exp(log_tilt)

    def event(carry: tuple[Real, Index, Walker]) -> tuple[Real, Index, Walker]:
        elapsed, count, (rng, x, log_weight, events) = carry
        pressure = dynamics.pressure(x)
        hazards = tilted * pressure
        rng, wait = random.exponential(rng)
        rng, channel = random.categorical(rng, hazards)
        wait /= hazards.sum()
        happens = elapsed + wait < duration
        log_weight += jnp.minimum(wait, duration - elapsed) * jnp.sum((tilted - rates) * pressure)
        log_weight -= jnp.where(happens, pick(log_tilt, channel), 0.0)
        if events is not None:
            events = append(events, Rows(jnp.clip(begin + elapsed + wait, earliest, end), channel), happens)
        x += pick(dynamics.jumps, jnp.where(happens, channel, network.channels))
        return elapsed + wait, count + 1, Walker(rng, x, log_weight, events)

    elapsed, _, walker = lax.while_loop(
        lambda carry: (carry[0] < duration) & (carry[1] <= most_events_in_a_cell(network)),
        event,
        (jnp.zeros(()), jnp.zeros((), int), walker),
    )
    return walker._replace(log_weight=jnp.where(elapsed >= duration, walker.log_weight, -jnp.inf))


def tau_leap(network: Network, walker: Walker, begin: Real, end: Real, rates: Channels, log_tilt: Channels) -> Walker:
    """Multinomial tau-leaping (Bretó and Ionides 2011), which is approximate. It takes no tilt."""
    dynamics = dynamics_of(network)
    hazards = rates * dynamics.contact(walker.x)
    rivals = (dynamics.source[:, None] == dynamics.source).astype(float)
    exits = jnp.maximum(matvec(rivals, hazards), smallest())
    chances = -jnp.expm1(-exits * (end - begin)) * hazards / exits

    def fire(channel: Index, carry: tuple[Walker, Channels]) -> tuple[Walker, Channels]:
        (rng, x, log_weight, events), fired = carry
        settled = pick(rivals, channel) * (jnp.arange(network.channels) < channel)
        left = pick(dynamics.at_risk(walker.x), channel) - jnp.sum(settled * fired)
        rng, number = _binomial(
            rng, left, pick(chances, channel) / jnp.maximum(1 - jnp.sum(settled * chances), smallest())
        )
        if events is not None:
            events = lax.fori_loop(0, number.astype(int), lambda _, table: append(table, Rows(end, channel)), events)
        x += number * pick(dynamics.jumps, channel)
        return Walker(rng, x, log_weight, events), fired + number * one_hot(channel, network.channels)

    return lax.fori_loop(0, network.channels, fire, (walker, jnp.zeros(network.channels)))[0]


def _binomial(rng: Rng, trials: Real, chance: Real) -> tuple[Rng, Real]:
    """By inversion, or by the normal approximation where both outcomes are expected more than 50 times."""
    rarer = jnp.clip(jnp.minimum(chance, 1 - chance), 0.0)

    def by_inversion(rng: Rng) -> tuple[Rng, Real]:
        def next_count(carry: tuple[Real, Real, Real]) -> tuple[Real, Real, Real]:
            count, mass, left = carry
            return count + 1, mass * (trials - count) / (count + 1) * rarer / (1 - rarer), left - mass

        rng, u = random.uniform(rng)
        carry = jnp.zeros(()), jnp.exp(trials * jnp.log1p(-rarer)), u
        return rng, lax.while_loop(lambda c: (c[2] > c[1]) & (c[0] < jnp.minimum(trials, 150)), next_count, carry)[0]

    def by_normal(rng: Rng) -> tuple[Rng, Real]:
        rng, z = random.normal(rng)
        return rng, jnp.clip(jnp.round(trials * rarer + z * jnp.sqrt(trials * rarer * (1 - rarer))), 0, trials)

    rng, count = lax.cond(trials * rarer > 50, by_normal, by_inversion, rng)
    return rng, jnp.where(chance > 0.5, trials - count, count)
