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
Position = int | np.integer  # an index outside a compiled program, as Python or NumPy gives it
Tree = TypeVar("Tree")

_TABLE_BITS = 8  # of a mantissa, that find its row in a table of logarithms
_WORTH_A_CALL = 16**3  # multiplications, from which a library's product beats one written into the loop


def padded(size: int, least: int = 1, step: int = 2) -> int:
    """The first of `least`, `least * step`, ... that holds `size`. Arrays of such sizes seldom compile anew."""
    while least < size:
        least *= step
    return least


def pick(array: ArrayLike, *index: ArrayLike) -> Shaped[Array, "..."]:
    """`array[index]` for scalar indices, which are clamped to the array and never wrap around."""
    array = jnp.asarray(array)
    rest = array.shape[len(index) :]
    corner = _corner(array, index)
    return lax.dynamic_slice(array, corner, (1,) * len(index) + rest, allow_negative_indices=False).reshape(rest)


def put(array: Array, index: ArrayLike | tuple[ArrayLike, ...], value: ArrayLike) -> Array:
    """`array.at[index].set(value)` for scalar indices, clamped likewise.

    In a loop, read the array after writing it, or else with `peek`: XLA otherwise copies all of it every turn.
    """
    index = index if isinstance(index, tuple) else (index,)
    part = jnp.broadcast_to(jnp.asarray(value, array.dtype), (1,) * len(index) + array.shape[len(index) :])
    return lax.dynamic_update_slice(array, part, _corner(array, index), allow_negative_indices=False)


def row_of(table: Tree, index: ArrayLike) -> Tree:
    return jax.tree.map(lambda column: pick(column, index), table)


def put_row(table: Tree, index: ArrayLike, row: Any) -> Tree:
    return jax.tree.map(lambda column, value: put(column, index, value), table, row)


def add_at(array: Array, index: ArrayLike | tuple[ArrayLike, ...], amount: ArrayLike) -> Array:
    index = index if isinstance(index, tuple) else (index,)
    if array.shape[: len(index)] == (1,) * len(index):  # XLA would add into a second array, and copy that back
        return (array + amount).astype(array.dtype)
    return put(array, index, pick(array, *index) + amount)


def peek(read: Callable[[Tree], Any], arrays: Tree) -> tuple[Tree, Any]:
    """The arrays, to be written in place from here on, and what `read` found in them before.

    It pays for the smallest too: a processor stalls when it copies whole what it has just written number by number.
    """
    return lax.optimization_barrier((arrays, read(arrays)))


def _corner(array: Array, index: tuple[ArrayLike, ...]) -> list[Any]:
    zero = np.zeros((), jnp.result_type(int))
    corner = [zero if size == 1 else jnp.asarray(i, int) for i, size in zip(index, array.shape, strict=False)]
    return corner + [zero] * (array.ndim - len(index))


def greater(first: Array, second: Array) -> Array:
    """`jnp.maximum` in one instruction, where that takes four to mind a NaN. This gives the second if either is one."""
    return jnp.where(first > second, first, second)


def lesser(first: Array, second: Array) -> Array:
    return jnp.where(first < second, first, second)


def one_hot(index: ArrayLike, size: int) -> Float[Array, " size"]:
    return (jnp.arange(size) == index).astype(float)


def select(condition: ArrayLike, if_true: Tree, if_false: Any) -> Tree:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def zeros_like(tree: Tree, *batch: int) -> Tree:
    """For arrays, or for the shapes that `jax.eval_shape` gives."""
    return jax.tree.map(lambda leaf: jnp.zeros((*batch, *leaf.shape), leaf.dtype), tree)


def matvec(matrix: Any, vector: Any) -> Float[Array, "... n"]:
    if isinstance(matrix, np.ndarray) and matrix.ndim == 2 and matrix.shape[1] <= 32:
        # A known matrix is sparse here, and needs no reduction.
        terms = [matrix[:, k] * vector[..., k, None] for k in np.flatnonzero(matrix.any(0)).tolist()]
        return sum(terms[1:], terms[0]) if terms else jnp.zeros((*vector.shape[:-1], len(matrix)))
    return jnp.sum(matrix * vector[..., None, :], axis=-1)


def row_sums(table: Float[Array, "*rows columns"]) -> Float[Array, "*rows"]:
    """Of a few columns, added one by one: XLA gives a large table's sum to a library, which breaks up the loop."""
    return matvec(np.ones((1, table.shape[-1])), table)[..., 0]


def matmul(left: Any, right: Any) -> Float[Array, "... n m"]:
    if left.shape[-2] * left.shape[-1] * right.shape[-1] >= _WORTH_A_CALL:
        return jnp.matmul(left, right, precision="highest")
    return jnp.sum(left[..., :, :, None] * right[..., None, :, :], axis=-2)


def transposed(matrices: Any) -> Array:
    return matrices.swapaxes(-1, -2)


def finite(values: Array, otherwise: ArrayLike = 0.0) -> Array:
    return jnp.where(jnp.isfinite(values), values, otherwise)


def inline_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The logarithm of a positive normal number, to its last digit or two. XLA's own calls the C library in float64,
    which takes a fifth of the time of an event."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # x is 2ᵉ c (1 + r), where c is the nearest of a table's points, which run from ¾ to 1½ and include 1.
    lowest, shift = np.float64(0.75).view(np.int64).item(), 52 - _TABLE_BITS
    points = (lowest + (np.arange(2**_TABLE_BITS, dtype=np.int64) << shift)).view(np.float64)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    rounded = (bits - lowest + (1 << (shift - 1))) >> shift
    power, row = rounded >> _TABLE_BITS, rounded & (len(points) - 1)
    point, inverse, log = (
        jnp.asarray(column).at[row].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for column in (points, 1 / points, np.log(points))
    )
    r = (lax.bitcast_convert_type(bits - (power << 52), jnp.float64) - point) * inverse
    return power * np.log(2).item() + log + r * (1 - r * (1 / 2 - r * (1 / 3 - r * (1 / 4 - r * (1 / 5 - r / 6)))))


def log_gamma(x: ArrayLike) -> Float[Array, "..."]:
    """log Γ(x) for x > 0 by Stirling's series at x + 8: ten times faster than `lax.lgamma` on one number."""
    x = jnp.asarray(x, float)
    y = x + 8
    r = 1 / y
    series = r * (1 / 12 - r**2 * (1 / 360 - r**2 * (1 / 1260 - r**2 * (1 / 1680 - r**2 * (1 / 1188)))))
    ends = x * r * ((x + 7) * r)  # of x (x + 1) ... (x + 7) / y⁸, whose factors are taken in pairs
    rising = ends * (ends + 6 * r**2) * (ends + 10 * r**2) * (ends + 12 * r**2)
    return (x - 0.5) * jnp.log(y) - y + 0.5 * np.log(2 * np.pi).item() + series - jnp.log(rising)


@jax.jit
def log_abs_gamma(x: Array) -> Float[Array, "..."]:
    """`lax.lgamma`, by reflection where x is not positive."""
    is_positive = x > 0
    own = jnp.where(jnp.isinf(x), jnp.inf, log_gamma(jnp.where(is_positive, x, 1 - x)))
    sine = jnp.sin(np.pi * jnp.where(is_positive | jnp.isinf(x), 0.5, jnp.abs(x - jnp.round(x))))
    return jnp.where(is_positive | jnp.isinf(x), own, jnp.log(np.pi / sine) - own).astype(x.dtype)


def log_rising_over_power(size: Array, y: Array) -> Float[Array, "..."]:
    """log Γ(size + y) - log Γ(size) - y log size, which for a large size is lost in the rounding of its parts."""
    large = (size + y - 0.5) * jnp.log1p(y / size) - y - y / (12 * size * (size + y))
    return jnp.where(size > 1e3, large, log_gamma(size + y) - log_gamma(size) - y * jnp.log(size))


def log_rising(first: Array, terms: Array) -> Float[Array, "..."]:
    """Of first (first + 1) ... (first + terms - 1)."""
    return log_rising_over_power(first, terms) + terms * jnp.log(first)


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
