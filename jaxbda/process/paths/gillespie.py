"""Simulation across one cell of a grid: exactly, or in one leap."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import (
    Flag,
    Index,
    Real,
    add_at,
    greater,
    just_after,
    lesser,
    matvec,
    one_hot,
    pick,
    smallest,
)
from jaxbda._backend.rng import Rng
from jaxbda.process.paths.dynamics import Dynamics, Vectors
from jaxbda.process.paths.events import Events, Rows, append
from jaxbda.process.paths.hazards import Reaction, hazards_of
from jaxbda.process.system import Reactions, System

_OUTSIDERS = 1e12  # of whom a binomial share is a Poisson number of arrivals


class Particle(NamedTuple):
    """A path under construction. With `events=None` it keeps no record."""

    rng: Rng
    x: Vectors
    log_weight: Real
    events: Any = None  # a table of them; or under leaps, the number of each reaction
    fired: Any = 0  # events in the present cell


class Cell(NamedTuple):
    """A stretch of time in which the rates are constant."""

    begin: Real
    end: Real
    rates: Reactions
    log_tilt: Reactions


Simulator = Callable[[System, Dynamics, Particle, Cell], Particle]


def recorded(record: Any, event: Rows, is_real: Flag) -> Any:
    """A particle's `events`, with one more."""
    if isinstance(record, Events):
        return append(record, event, is_real)
    return None if record is None else add_at(record, event.reaction, is_real)


def most_events_in_a_cell(system: System) -> Index:
    """A path that needs more gets weight 0, which is what stops a runaway on a cycle, or growth without bound. In
    float32, so does one whose waits would be lost in the rounding of their sum."""
    limit = 2**30 if jnp.result_type(float) == jnp.float64 else 2**21
    spare = 100_000 if system.network.unborn is None else 2_000_000
    return jnp.minimum(1000 * system.population + spare, limit).astype(int)


class _Progress(NamedTuple):
    rng: Rng
    state: Any  # of the hazards
    log_weight: Real
    events: Events | None
    reaction: Any  # of the next event
    elapsed: Real  # until the last one
    wait: Real  # from then on
    excess: Real  # of the hazards, in that time
    turns: Index


def gillespie(system: System, dynamics: Dynamics, particle: Particle, cell: Cell) -> Particle:
    """Gillespie's direct method at `rates * exp(log_tilt)`, weighted so that it stands for `rates`."""
    hazards = hazards_of(system, dynamics, cell.rates, cell.rates * jnp.exp(cell.log_tilt))
    duration, earliest = cell.end - cell.begin, just_after(cell.begin)
    most = most_events_in_a_cell(system) - particle.fired
    log_tilts = jnp.append(cell.log_tilt.ravel(), 0.0)

    def event(now: _Progress) -> _Progress:
        """Fire the event that the last turn chose, and choose the next. So the counts never wait for its time."""
        state: Any = hazards.fire(now.state, now.reaction)
        elapsed, reaction = now.elapsed + now.wait, now.reaction.number(system)
        log_weight = now.log_weight + now.wait * now.excess - pick(log_tilts, reaction)
        time = lesser(greater(cell.begin + elapsed, earliest), cell.end)
        events = recorded(now.events, Rows(time, reaction), now.turns > 0)
        rng, wait = random.exponential(now.rng)
        rng, (chosen, total, excess) = hazards.choose(rng, state)
        return _Progress(rng, state, log_weight, events, chosen, elapsed, wait / total, excess, now.turns + 1)

    (rng, x, log_weight, events, fired), null = particle, Reaction(*system.decode(jnp.array(system.reactions, int)))
    zero = jnp.zeros(())
    first = _Progress(rng, hazards.open(x), log_weight, events, null, zero, zero, zero, jnp.zeros((), int))
    last = lax.while_loop(lambda now: (now.elapsed + now.wait < duration) & (now.turns <= most), event, first)
    log_weight = last.log_weight + (duration - last.elapsed) * last.excess
    log_weight = jnp.where(last.elapsed + last.wait >= duration, log_weight, -jnp.inf)
    return Particle(
        last.rng, hazards.close(last.state), log_weight, last.events, fired + jnp.maximum(last.turns - 1, 0)
    )


def tau_leap(system: System, dynamics: Dynamics, particle: Particle, cell: Cell) -> Particle:
    """Multinomial tau-leaping (Bretó and Ionides 2011), which is approximate. It takes no tilt."""
    transitions, crowd = system.network.transitions, jnp.where(system.network.arrivals, _OUTSIDERS, 1.0)
    at_risk, hazards = dynamics.at_risk(particle.x) * crowd, cell.rates * dynamics.contact(system, particle.x) / crowd
    rivals = np.maximum(dynamics.leaving @ dynamics.leaving.T, np.eye(transitions))
    exits = jnp.maximum(matvec(rivals, hazards), smallest())
    chances = -jnp.expm1(-exits * (cell.end - cell.begin)) * hazards / exits

    def fire(reaction: Index, carry: tuple[Particle, Array]) -> tuple[Particle, Float[Array, " transitions"]]:
        ((rng, x, log_weight, events, _), fired), (stratum, transition) = carry, system.decode(reaction)
        settled = pick(rivals, transition) * (jnp.arange(transitions) < transition)
        left, own = pick(at_risk, stratum, transition) - jnp.sum(settled * fired), pick(chances, stratum)
        rng, number = rough_binomial(
            rng, left, pick(own, transition) / jnp.maximum(1 - jnp.sum(settled * own), smallest())
        )
        if events is not None:
            row = Rows(cell.end, reaction)
            events = lax.fori_loop(0, number.astype(int), lambda _, table: append(table, row), events)
        x = dynamics.fired(x, stratum, transition, number)
        return Particle(rng, x, log_weight, events), jnp.where(one_hot(transition, transitions), number, fired)

    return lax.fori_loop(0, system.reactions, fire, (particle, jnp.zeros(transitions)))[0]


def rough_binomial(rng: Rng, trials: Real, chance: Real) -> tuple[Rng, Real]:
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
