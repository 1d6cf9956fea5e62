"""The one place that chooses between code for a CPU and code for a GPU.

A CPU is fastest when each chain runs alone, in sequential loops compiled to native code. A GPU wants its chains in
vectorised, and as few turns of a loop as can be, however wide they are. Each primitive here has both forms, which give
the same result.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Int, Shaped

from jaxbda._backend.arrays import Flag, Index, Tree, put_row, row_of, select, zeros_like

# `with force_vectorised(True):` runs the GPU's forms on any device. JAX's caches are keyed on it.
force_vectorised = jax.make_user_context(None)

TURN = 10_000.0  # nominal nanoseconds for one turn of a loop on a GPU: a few kernels, and a look at the condition
_SHARE_OF_WORK = 0.02  # what a CPU core's nanosecond counts for there
_FEW_TURNS = 6


def chosen_device() -> Any:
    """The device that `jax.default_device` names, if any."""
    device = jax.default_device.value
    return jax.local_devices(backend=device)[0] if isinstance(device, str) else device


def own_device() -> Any:
    return chosen_device() or jax.local_devices()[0]


def platform() -> str:
    device = chosen_device()
    return jax.default_backend() if device is None else device.platform


def vectorised() -> bool:
    return platform() != "cpu" if force_vectorised.value is None else force_vectorised.value


def cost_of(work: Any, turns: Any) -> Any:
    """Nominal nanoseconds, from those on a CPU core and the turns when vectorised, where width is cheap and depth
    dear."""
    return TURN * turns + _SHARE_OF_WORK * work if vectorised() else work


@jax.custom_batching.custom_vmap
def anyone(flag: Flag) -> Flag:
    """Under `vmap`, whether it holds for any lane. A loop or a branch on it is then one for all lanes, and does not
    copy its whole state to mask it. What the other lanes do in it must change nothing."""
    return flag


@anyone.def_vmap
def _in_any_lane(lanes: int, is_batched: Any, flags: Array) -> tuple[Flag, bool]:
    return anyone(flags.any()), False


def unless_idle(is_needed: Flag, compute: Callable[[], Tree], otherwise: Callable[[], Tree]) -> Tree:
    """For work that a CPU finishes at once when it is not needed, but that when vectorised fills whole tables."""
    return lax.cond(anyone(is_needed), compute, otherwise) if vectorised() else compute()


def only_if(is_needed: Flag, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """A branch that lanes when vectorised can skip too, if none of them needs it."""
    if vectorised():
        return lax.cond(anyone(is_needed), lambda: select(is_needed, compute(), otherwise), lambda: otherwise)
    return lax.cond(is_needed, compute, lambda: otherwise)


def updated_if(is_needed: Flag, update: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """`only_if`, for large tables that are written in place. On a CPU a branch would copy them."""
    if vectorised():
        return only_if(is_needed, lambda: update(tree), tree)
    return lax.fori_loop(0, is_needed.astype(int), lambda _, tree: update(tree), tree)


def either(is_first: Flag, first: Tree, second: Tree) -> Tree:
    """`select` for large arrays. On a CPU, XLA may otherwise compute the flag anew for each element."""
    return select(is_first, first, second) if vectorised() else lax.cond(is_first, lambda: first, lambda: second)


def map_first(function: Callable[[Index], Tree], count: ArrayLike, blank: Tree, lanes: int | None = None) -> Tree:
    """`blank`, with `function(k)` in each of its first `count` rows: a loop on a CPU, and on a GPU all at once, or so
    many `lanes` at a time."""
    if not vectorised():
        return lax.fori_loop(0, count, lambda k, table: put_row(table, k, function(k)), blank)
    rows = len(jax.tree.leaves(blank)[0])
    if lanes is None or lanes >= rows:
        return jax.vmap(lambda k, unused: select(k < count, function(k), unused))(jnp.arange(rows), blank)

    def fill(carry: tuple[Index, Tree]) -> tuple[Index, Tree]:
        index = carry[0] + jnp.arange(lanes)
        return carry[0] + lanes, put_rows(carry[1], jnp.where(index < count, index, rows), jax.vmap(function)(index))

    return lax.while_loop(lambda carry: anyone(carry[0] < count), fill, (jnp.zeros((), int), blank))[1]


def few_turns(count: int, body: Callable[[Index, Tree], Tree], carry: Tree) -> Tree:
    """`lax.fori_loop` from 0. When vectorised, a short one is written out, and so fuses into the turn around it."""
    if not vectorised() or count > _FEW_TURNS:
        return lax.fori_loop(0, count, body, carry)
    for turn in jnp.arange(count):
        carry = body(turn, carry)
    return carry


def few_rows(body: Callable[[Tree, Any], tuple[Tree, Any]], carry: Tree, rows: Any) -> tuple[Tree, Any]:
    """`lax.scan`, likewise."""
    count, results = len(jax.tree.leaves(rows)[0]), []
    if not vectorised() or not 0 < count <= _FEW_TURNS:
        return lax.scan(body, carry, rows)
    for row in range(count):
        carry, result = body(carry, row_of(rows, row))
        results.append(result)
    return carry, jax.tree.map(lambda *parts: jnp.stack(parts), *results)


def each(function: Callable[[Any], Tree], rows: Any) -> Tree:
    return jax.vmap(function)(rows) if vectorised() else lax.map(function, rows)


def put_rows(table: Tree, index: Int[Array, " rows"], rows: Any) -> Tree:
    """All at once. Those past the table's end are dropped."""
    return jax.tree.map(lambda column, new: column.at[index].set(new.astype(column.dtype), mode="drop"), table, rows)


def sum_first(function: Callable[[Index], Tree], count: ArrayLike, most: int) -> Tree:
    """The sum of `function(k)` for k below `count`, which is at most `most`."""
    function = jax.jit(function)
    zero = zeros_like(jax.eval_shape(function, jnp.zeros((), int)))
    if vectorised():
        return jax.tree.map(lambda terms: terms.sum(0), map_first(function, count, zeros_like(zero, most)))
    return lax.fori_loop(0, count, lambda k, total: jax.tree.map(jnp.add, total, function(k)), zero)


def running_sum(terms: Shaped[Array, "n ..."]) -> Shaped[Array, "n+1 ..."]:
    """The sum of the terms before each one, and then of all."""
    terms = jnp.concatenate([terms, jnp.zeros_like(terms[:1])])
    if vectorised():
        return jnp.cumulative_sum(terms[:-1], axis=0, include_initial=True)
    return lax.scan(lambda total, term: (total + term, total), terms[-1], terms)[1]


def place_among(ordered: Shaped[Array, " n"], values: Shaped[Array, " m"], side: str = "left") -> Int[Array, " m"]:
    """`jnp.searchsorted`: by comparing all with all where that is little work, and otherwise by halving."""
    precedes = jnp.less if side == "left" else jnp.less_equal
    if ordered.size * values.size <= (2**19 if vectorised() else 2**10):
        return jnp.sum(precedes(ordered, values[:, None]), axis=1)

    def halve(turn: Index, place: Array) -> Array:
        further = place + (1 << (len(ordered).bit_length() - 1 - turn))
        last_passed = ordered.at[jnp.minimum(further, len(ordered)) - 1].get(mode="promise_in_bounds")
        return jnp.where((further <= len(ordered)) & precedes(last_passed, values), further, place)

    ordered = jnp.asarray(ordered)
    return lax.fori_loop(0, len(ordered).bit_length(), halve, jnp.zeros(len(values), int))
