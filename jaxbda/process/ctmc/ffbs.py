"""Forward filtering, backward sampling."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Index, pick, put
from jaxbda._backend.rng import Rng


def ffbs(
    rng: Rng, initial: Float[Array, " n"], weights: Callable[[Index], Float[Array, "n n"]], steps: Index, most: int
) -> tuple[Rng, Int[Array, " most+1"], Flag]:
    """Draw states x in proportion to initial[x₀] ∏ weights(k)[xₖ, xₖ₊₁], and say whether any have weight.

    A step's weights are its transition matrix times the likelihood of its observation, which may depend
    on the states at both ends. Past the last step, the state stays as it is.
    """

    def forward(step: Index, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        belief, joints = carry
        joint = belief[:, None] * weights(step)
        ahead = joint.sum(0)
        return ahead / ahead.sum(), put(joints, step, joint.T)

    last, joints = lax.fori_loop(0, steps, forward, (initial, jnp.zeros((most, len(initial), len(initial)))))

    def backward(k: Index, carry: tuple[Rng, Index, Array]) -> tuple[Rng, Index, Array]:
        rng, later, states = carry
        rng, state = random.categorical(rng, pick(joints, steps - 1 - k, later))
        return rng, state, put(states, steps - 1 - k, state)

    rng, final = random.categorical(rng, last)
    rng, _, states = lax.fori_loop(0, steps, backward, (rng, final, jnp.full(most + 1, final)))
    return rng, states, last.sum() > 0
