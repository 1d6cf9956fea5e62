"""Transition matrices of many generators at once."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxbda._backend.arrays import Index, epsilon, pick, smallest
from jaxbda._backend.device import map_first, vectorised

_CHUNK = 32
_REACH = 0.5  # the series is summed where every exit rate, times the duration, is below this


def transition_matrices(
    rates: Float[Array, "batch n n"], durations: Float[Array, " batch"], count: Index | None = None
) -> Float[Array, "batch n n"]:
    """exp(Q t), where `rates` holds the off-diagonal entries of Q and zeros on the diagonal.

    Q + λI has no negative entry, so its series has no cancellation: tied rates and complex eigenvalues are
    nothing special, and the smallest probabilities keep their relative accuracy.

    Given a `count`, only that many of the first are sure to be computed.
    """
    flows = rates * durations[:, None, None]
    if vectorised() or len(flows) <= _CHUNK:
        return _exponentials(flows)
    # A chunk stays in the cache, and takes only the terms and squarings that its own stiffest matrix needs.
    chunks = jnp.pad(flows, ((0, -len(flows) % _CHUNK), (0, 0), (0, 0))).reshape(-1, _CHUNK, *flows.shape[1:])
    wanted = len(chunks) if count is None else (count + _CHUNK - 1) // _CHUNK
    matrices = map_first(lambda k: _exponentials(pick(chunks, k)), wanted, jnp.zeros_like(chunks))
    return matrices.reshape(-1, *flows.shape[1:])[: len(flows)]


def _exponentials(flows: Float[Array, "batch n n"]) -> Float[Array, "batch n n"]:
    size = flows.shape[-1]
    identity = jnp.eye(size)[:, :, None]
    flows = jnp.moveaxis(flows, 0, -1)  # the batch goes last, where it is vectorised
    exits = flows.sum(1)
    fastest = exits.max(0)
    halvings = jnp.ceil(jnp.log(jnp.clip(fastest.max() / _REACH, 1.0, 1 / smallest())) / math.log(2))
    scale = jnp.exp(-math.log(2) * halvings)
    shifted = (flows + identity * (fastest - exits)) * scale

    # An entry's first term may be the power size - 1. From there, take those that can still change it.
    negligible_below = np.array([(epsilon() * math.factorial(k)) ** (1 / k) for k in range(1, 20)])
    terms = size - 1 + jnp.sum(fastest.max() * scale > negligible_below)
    series = lax.fori_loop(
        0, terms, lambda k, tail: identity + _product(shifted, tail) * (1 / (terms - k)), identity + 0 * shifted
    )
    matrices = lax.fori_loop(0, halvings.astype(int), lambda _, m: _normalised(_product(m, m)), _normalised(series))
    return jnp.moveaxis(matrices, -1, 0)


def _product(left: Float[Array, "n n batch"], right: Float[Array, "n n batch"]) -> Float[Array, "n n batch"]:
    return sum((left[:, k, None] * right[k] for k in range(1, len(left))), left[:, 0, None] * right[0])


def _normalised(matrices: Float[Array, "n n batch"]) -> Float[Array, "n n batch"]:
    """Supplies the factor exp(-λt), and keeps repeated squaring from drifting."""
    return matrices / sum(matrices[:, k, None] for k in range(len(matrices)))
