"""Transition matrices of many generators at once."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbda.numerics.arrays import Index, epsilon, smallest

_REACH = 0.25  # the series is summed where every exit rate, times the duration, is below this


def transition_matrices(
    rates: Float[Array, "batch n n"], durations: Float[Array, " batch"]
) -> Float[Array, "batch n n"]:
    """exp(Q t), where `rates` holds the off-diagonal entries of Q and zeros on the diagonal.

    Q + λI has no negative entry, so its series has no cancellation: tied rates and complex eigenvalues are
    nothing special, and the smallest probabilities keep their relative accuracy.
    """
    size = rates.shape[-1]
    identity = jnp.eye(size)[:, :, None]
    flows = jnp.moveaxis(rates, 0, -1) * durations  # the batch goes last, where it is vectorised
    exits = flows.sum(1)
    fastest = exits.max(0)
    halvings = jnp.ceil(jnp.log(jnp.clip(fastest / _REACH, 1.0, 1 / smallest())) / math.log(2))
    shifted = (flows + identity * (fastest - exits)) * jnp.exp(-math.log(2) * halvings)

    terms = size - 1 + next(k for k in range(1, 30) if _REACH ** (k + 1) / math.factorial(k + 1) < epsilon())
    series = lax.fori_loop(
        0, terms, lambda k, tail: identity + _product(shifted, tail) * (1 / (terms - k)), identity + 0 * shifted
    )

    def square(k: Index, matrices: Array) -> Array:
        return jnp.where(k < halvings, _normalised(_product(matrices, matrices)), matrices)

    return jnp.moveaxis(lax.fori_loop(0, halvings.max().astype(int), square, _normalised(series)), -1, 0)


def _product(left: Float[Array, "n n batch"], right: Float[Array, "n n batch"]) -> Float[Array, "n n batch"]:
    return sum((left[:, k, None] * right[k] for k in range(1, len(left))), left[:, 0, None] * right[0])


def _normalised(matrices: Float[Array, "n n batch"]) -> Float[Array, "n n batch"]:
    """Supplies the factor exp(-λt), and keeps repeated squaring from drifting."""
    return matrices / sum(matrices[:, k, None] for k in range(len(matrices)))
