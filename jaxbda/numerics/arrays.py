"""Small array operations that fuse inside a compiled loop, where `@`, scatters and LAPACK calls do not."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped

Real = Float[Array, ""]
Index = Int[Array, ""]
Flag = Bool[Array, ""]
Tree = TypeVar("Tree")


def pick(array: ArrayLike, *index: ArrayLike) -> Shaped[Array, "..."]:
    """`array[index]` for scalar indices, which are clamped to the array and never wrap around."""
    array = jnp.asarray(array)
    rest = array.shape[len(index) :]
    corner = [jnp.asarray(i, int) for i in (*index, *(0,) * len(rest))]
    return lax.dynamic_slice(array, corner, (1,) * len(index) + rest, allow_negative_indices=False).reshape(rest)


def put(array: Shaped[Array, "n ..."], index: ArrayLike, value: ArrayLike) -> Shaped[Array, "n ..."]:
    """`array.at[index].set(value)` for one scalar index, clamped likewise.

    In a loop, read the array after writing it and not before: XLA otherwise copies all of it every turn.
    """
    row = jnp.broadcast_to(jnp.asarray(value, array.dtype), array.shape[1:])
    return lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def one_hot(index: ArrayLike, size: int) -> Float[Array, " size"]:
    return (jnp.arange(size) == index).astype(float)


def select(condition: ArrayLike, if_true: Tree, if_false: Any) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def matvec(matrix: Any, vector: Any) -> Float[Array, "... n"]:
    is_known = isinstance(matrix, np.ndarray) and matrix.ndim == 2
    if is_known and 0 < len(columns := np.flatnonzero(matrix.any(0)).tolist()) <= 32:
        terms = [matrix[:, k] * vector[..., k, None] for k in columns]  # a known, sparse matrix needs no reduction
        return sum(terms[1:], terms[0])
    return jnp.sum(matrix * vector[..., None, :], axis=-1)


def matmul(left: Any, right: Any) -> Float[Array, "... n m"]:
    return jnp.sum(left[..., :, :, None] * right[..., None, :, :], axis=-2)


def inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Gauss-Jordan elimination without pivoting, for matrices whose leading minors are positive."""
    size = len(matrix)

    def eliminate(k: Index, both: Array) -> Array:
        row = pick(both, k) / pick(both, k, k)
        return both - (pick(both.T, k) - one_hot(k, size))[:, None] * row

    return lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, jnp.eye(size)], axis=1))[:, size:]


def log_gamma(x: ArrayLike) -> Float[Array, "..."]:
    """log Γ(x) for x > 0 by Stirling's series at x + 8: ten times faster than `lax.lgamma` on one number."""
    x = jnp.asarray(x, float)
    y = x + 8
    r = 1 / y
    series = r * (1 / 12 - r**2 * (1 / 360 - r**2 * (1 / 1260 - r**2 * (1 / 1680 - r**2 * (1 / 1188)))))
    rising = x * r
    for k in range(1, 8):
        rising *= (x + k) * r
    return (x - 0.5) * jnp.log(y) - y + 0.5 * np.log(2 * np.pi).item() + series - jnp.log(rising)


def times_log(x: ArrayLike, y: ArrayLike) -> Float[Array, "..."]:
    """x log y, which is 0, with a finite gradient, wherever x is."""
    return jnp.multiply(x, jnp.log(jnp.where(x == 0, 1.0, y)))


def smallest() -> float:
    """The least positive value that a rate or a probability takes: its square is still a normal number."""
    return float(jnp.finfo(jnp.result_type(float)).tiny) ** 0.5


def epsilon() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps)


def just_after(time: Real) -> Real:
    return time + jnp.maximum(jnp.abs(time) * epsilon(), smallest())


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def fresh(tree: Tree) -> Tree:
    """New views of a tree's NumPy arrays.

    JAX remembers how it converted an array object, but not under which precision. One that outlives a call must
    therefore never reach it, or a float64 run may be handed the float32 copy.
    """
    return jax.tree.map(lambda leaf: leaf.view() if isinstance(leaf, np.ndarray) else leaf, tree)


def remembered(function: Callable[[Any], Tree]) -> Callable[[Any], Tree]:
    """`functools.cache` for a function that returns NumPy arrays."""
    cached = functools.cache(function)
    return functools.wraps(function)(lambda argument: fresh(cached(argument)))
