"""Factors and inverses of small matrices, in loops that stay inside a compiled one, where a call to LAPACK does not."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbda._backend.arrays import Index, one_hot, pick
from jaxbda._backend.device import few_turns


def inverse(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """Gauss-Jordan elimination without pivoting, for matrices whose leading minors are positive."""
    size = matrix.shape[-1]

    def eliminate(k: Index, both: Array) -> Array:
        row, column = (lax.dynamic_index_in_dim(both, k, axis, allow_negative_indices=False) for axis in (-2, -1))
        pivot = lax.dynamic_index_in_dim(row, k, -1, allow_negative_indices=False)
        return both - (column - one_hot(k, size)[:, None]) * (row / pivot)

    both = jnp.concatenate([matrix, jnp.broadcast_to(jnp.eye(size), matrix.shape)], axis=-1)
    return few_turns(size, eliminate, both)[..., size:] if size else matrix


def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower triangular root, which has NaN in it unless the matrix is positive definite."""

    def next_column(rest: Array, k: Index) -> tuple[Array, Array]:
        column = jnp.where(jnp.arange(len(matrix)) >= k, pick(rest, k), 0.0) / jnp.sqrt(pick(rest, k, k))
        return rest - column[:, None] * column, column

    return lax.scan(next_column, matrix, jnp.arange(len(matrix)))[1].T if len(matrix) else matrix
