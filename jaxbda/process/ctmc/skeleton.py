"""A chain's states where its rates change, given its states at the observation times.

Time is cut into cells of constant rates. A leg is the run of cells between two observations: `ends[k]` is the
number of cells before observation k.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Index, matmul, pick, put
from jaxbda._backend.device import lockstep
from jaxbda._backend.rng import Rng


class Legs(NamedTuple):
    """Transition matrices across each cell, from each cell's end to its leg's end, and across each leg."""

    cell: Float[Array, "cells n n"]
    remaining: Float[Array, "cells n n"]
    whole: Float[Array, "legs n n"]


def leg_bounds(ends: Int[Array, " legs"], leg: Index) -> tuple[Index, Index]:
    return jnp.where(leg > 0, pick(ends, leg - 1), 0), pick(ends, leg)


def multiply_legs(matrices: Float[Array, "cells n n"], ends: Int[Array, " legs"]) -> Legs:
    if lockstep():
        return _multiply_legs_in_parallel(matrices, ends)

    def across(remaining: Array, leg: Index) -> tuple[Array, Array]:
        first, end = leg_bounds(ends, leg)

        def prepend(k: Index, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            remaining, product = carry
            return put(remaining, end - 1 - k, product), matmul(pick(matrices, end - 1 - k), product)

        return lax.fori_loop(0, end - first, prepend, (remaining, jnp.eye(matrices.shape[-1])))

    return Legs(matrices, *lax.scan(across, jnp.zeros_like(matrices), jnp.arange(len(ends))))


def _multiply_legs_in_parallel(matrices: Float[Array, "cells n n"], ends: Int[Array, " legs"]) -> Legs:
    def join(later: tuple[Array, Array], earlier: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(earlier[1], earlier[0], matmul(earlier[0], later[0])), earlier[1] | later[1]

    identity = jnp.eye(matrices.shape[-1])
    closes = jnp.zeros(len(matrices) + 1, bool).at[ends].set(True)[1:, None, None]
    onward, _ = lax.associative_scan(join, (matrices, closes), reverse=True)
    firsts = jnp.concatenate([jnp.zeros(1, int), ends[:-1]])
    whole = jnp.where((firsts == ends)[:, None, None], identity, onward[firsts])
    return Legs(matrices, jnp.where(closes, identity, jnp.roll(onward, -1, 0)), whole)


def state_after(rng: Rng, across: Float[Array, " n"], remaining: Float[Array, "n n"], goal: Index) -> tuple[Rng, Index]:
    """The state after a cell: its row of the cell's matrix, weighted by the chance of going on to `goal`."""
    return random.categorical(rng, across * pick(remaining.T, goal))


def sample_skeleton(
    rng: Rng, legs: Legs, ends: Int[Array, " legs"], observed: Int[Array, " legs+1"]
) -> tuple[Rng, Int[Array, " cells+1"]]:
    """The state at the edge of every cell, given the first state and the one at the end of each leg."""

    def fill_leg(leg: Index, carry: tuple[Rng, Index, Array]) -> tuple[Rng, Index, Array]:
        def fill_cell(cell: Index, carry: tuple[Rng, Index, Array]) -> tuple[Rng, Index, Array]:
            rng, state, states = carry
            goal = pick(observed, leg + 1)
            rng, state = state_after(rng, pick(legs.cell, cell, state), pick(legs.remaining, cell), goal)
            return rng, state, put(states, cell + 1, state)

        return lax.fori_loop(*leg_bounds(ends, leg), fill_cell, carry)

    states = jnp.full(len(legs.cell) + 1, observed[0])
    rng, _, states = lax.fori_loop(0, len(ends), fill_leg, (rng, observed[0], states))
    return rng, states
