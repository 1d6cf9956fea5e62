"""A chain's states where its rates change, given its states at the observation times.

Time is cut into cells of constant rates. An interval is the run of cells between two observations: `ends[k]` is the
number of cells before observation k.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Index, matmul, pick, put
from jaxbda._backend.device import vectorised
from jaxbda._backend.rng import Rng


class IntervalMatrices(NamedTuple):
    """Transition matrices across each cell, from each cell's end to its interval's end, and across each interval."""

    cell: Float[Array, "cells n n"]
    remaining: Float[Array, "cells n n"]
    whole: Float[Array, "intervals n n"]


def interval_bounds(ends: Int[Array, " intervals"], interval: Index) -> tuple[Index, Index]:
    return jnp.where(interval > 0, pick(ends, interval - 1), 0), pick(ends, interval)


def multiply_intervals(matrices: Float[Array, "cells n n"], ends: Int[Array, " intervals"]) -> IntervalMatrices:
    if vectorised():
        return _multiply_intervals_in_parallel(matrices, ends)

    def across(remaining: Array, interval: Index) -> tuple[Array, Array]:
        first, end = interval_bounds(ends, interval)

        def prepend(k: Index, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            remaining, product = carry
            return put(remaining, end - 1 - k, product), matmul(pick(matrices, end - 1 - k), product)

        return lax.fori_loop(0, end - first, prepend, (remaining, jnp.eye(matrices.shape[-1])))

    return IntervalMatrices(matrices, *lax.scan(across, jnp.zeros_like(matrices), jnp.arange(len(ends))))


def _multiply_intervals_in_parallel(
    matrices: Float[Array, "cells n n"], ends: Int[Array, " intervals"]
) -> IntervalMatrices:
    def join(later: tuple[Array, Array], earlier: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(earlier[1], earlier[0], matmul(earlier[0], later[0])), earlier[1] | later[1]

    identity = jnp.eye(matrices.shape[-1])
    closes = jnp.zeros(len(matrices) + 1, bool).at[ends].set(True)[1:, None, None]
    onward, _ = lax.associative_scan(join, (matrices, closes), reverse=True)
    firsts = jnp.concatenate([jnp.zeros(1, int), ends[:-1]])
    whole = jnp.where((firsts == ends)[:, None, None], identity, onward[firsts])
    return IntervalMatrices(matrices, jnp.where(closes, identity, jnp.roll(onward, -1, 0)), whole)


def state_after(rng: Rng, across: Float[Array, " n"], remaining: Float[Array, "n n"], goal: Index) -> tuple[Rng, Index]:
    """The state after a cell: its row of the cell's matrix, weighted by the chance of going on to `goal`."""
    return random.categorical(rng, across * pick(remaining.T, goal))


def sample_skeleton(
    rng: Rng, intervals: IntervalMatrices, ends: Int[Array, " intervals"], observed: Int[Array, " intervals+1"]
) -> tuple[Rng, Int[Array, " cells+1"]]:
    """The state at the edge of every cell, given the first state and the one at the end of each interval."""

    def fill_interval(interval: Index, carry: tuple[Rng, Index, Array]) -> tuple[Rng, Index, Array]:
        def fill_cell(cell: Index, carry: tuple[Rng, Index, Array]) -> tuple[Rng, Index, Array]:
            rng, state, states = carry
            goal = pick(observed, interval + 1)
            rng, state = state_after(rng, pick(intervals.cell, cell, state), pick(intervals.remaining, cell), goal)
            return rng, state, put(states, cell + 1, state)

        return lax.fori_loop(*interval_bounds(ends, interval), fill_cell, carry)

    states = jnp.full(len(intervals.cell) + 1, observed[0])
    rng, _, states = lax.fori_loop(0, len(ends), fill_interval, (rng, observed[0], states))
    return rng, states
