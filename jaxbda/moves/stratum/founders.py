"""Starting counts for a stratum's particles, where the start is drawn.

Each subject whose start is drawn is *freed* with a chance that does not depend on the path. Given those who are not,
the starts of the freed are independent draws from `p_init`. So each particle draws them anew, and needs no weight.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Index, Real, smallest, zeros_like
from jaxbda._backend.device import map_first
from jaxbda._backend.native import native
from jaxbda._backend.rng import Rng
from jaxbda.process.system import Counts, System

Inside = Float[Array, " inside"]


class Founders(NamedTuple):
    counts: Float[Array, "particles 1 compartments"]
    mean: Counts  # from which a guide may set out, since the present start of the freed plays no part in it


def draw_freed(rng: Rng, drawn: Inside) -> tuple[Rng, Inside]:
    rng, u = random.uniform(rng)
    return _thinned(rng, drawn, u**2)  # mostly a few, in case the reports pin the start down


def founders_of(
    rng: Rng, system: System, start: Array, freed: Inside, chances: Inside, particles: Index, capacity: int
) -> tuple[Rng, Founders]:
    """Of one stratum."""
    kept = start - system.network.with_outside(freed)

    def with_kept(drawn: Inside) -> Counts:
        return (kept + system.network.with_outside(drawn))[None]

    def founder(slot: Index) -> Counts:
        return with_kept(_multinomial(random.fork(shared, slot), freed.sum(), chances))

    (rng, shared), mean = random.split(rng), with_kept(freed.sum() * chances)
    return rng, Founders(map_first(founder, particles, zeros_like(mean, capacity)), mean)


@native
def _thinned(rng: Rng, counts: Inside, chance: Real) -> tuple[Rng, Inside]:
    return lax.scan(lambda rng, count: binomial(rng, count, chance), rng, counts)


@native
def _multinomial(rng: Rng, trials: Real, chances: Inside) -> Inside:
    def draw(carry: tuple[Rng, Real], chance: Real) -> tuple[tuple[Rng, Real], Real]:
        rng, count = binomial(*carry, chance)
        return (rng, carry[1] - count), count

    _, later = lax.scan(lambda total, chance: (total + chance,) * 2, jnp.zeros(()), chances, reverse=True)
    return lax.scan(draw, (rng, trials), chances / jnp.maximum(later, smallest()))[1]


class _Undecided(NamedTuple):
    rng: Rng
    successes: Real
    trials: Real
    chance: Real


def binomial(rng: Rng, trials: Real, chance: Real) -> tuple[Rng, Real]:
    """Exactly, for any number of trials. A trial is a uniform number, and their median, a Beta, decides half."""

    def halve(now: _Undecided) -> _Undecided:
        rank = jnp.ceil(now.trials / 2)
        rng, logs = random.log_gammas(now.rng, jnp.stack([rank, now.trials + 1 - rank]))
        median = jax.nn.sigmoid(logs[0] - logs[1])
        succeeds = median < now.chance
        return _Undecided(
            rng,
            now.successes + rank * succeeds,
            jnp.where(succeeds, now.trials - rank, rank - 1),
            jnp.where(succeeds, (now.chance - median) / (1 - median), now.chance / median),
        )

    def is_open(now: _Undecided) -> Flag:
        return (now.trials > 0) & (now.chance > 0) & (now.chance < 1)

    last = lax.while_loop(is_open, halve, _Undecided(rng, jnp.zeros(()), trials, chance))
    return last.rng, last.successes + last.trials * (last.chance >= 1)
