"""The one place that chooses between code for a CPU and code for a GPU.

A CPU is fastest when each chain runs alone, in sequential loops compiled to native code. A GPU wants its
chains in lockstep, and parallel scans and sorts for the passes over a table.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Shaped

from jaxbda.numerics.arrays import Index, Tree, put_row, select, zeros_like

# `with force_lockstep(True):` runs the GPU's forms on any device. JAX's caches are keyed on it.
force_lockstep = jax.make_user_context(None)


def chosen_device() -> Any:
    """The device that `jax.default_device` names, if any."""
    device = jax.default_device.value
    return jax.local_devices(backend=device)[0] if isinstance(device, str) else device


def platform() -> str:
    device = chosen_device()
    return jax.default_backend() if device is None else device.platform


def lockstep() -> bool:
    return platform() != "cpu" if force_lockstep.value is None else force_lockstep.value


def map_first(function: Callable[[Index], Tree], count: ArrayLike, blank: Tree) -> Tree:
    """`blank`, with `function(k)` in each of its first `count` rows: a loop on a CPU, and all at once on a GPU."""
    if lockstep():
        rows = jnp.arange(len(jax.tree.leaves(blank)[0]))
        return jax.vmap(lambda k, unused: select(k < count, function(k), unused))(rows, blank)
    return lax.fori_loop(0, count, lambda k, table: put_row(table, k, function(k)), blank)


def sum_first(function: Callable[[Index], Tree], count: ArrayLike, most: int) -> Tree:
    """The sum of `function(k)` for k below `count`, which is at most `most`."""
    function = jax.jit(function)
    zero = zeros_like(jax.eval_shape(function, jnp.zeros((), int)))
    if lockstep():
        return jax.tree.map(lambda terms: terms.sum(0), map_first(function, count, zeros_like(zero, most)))
    return lax.fori_loop(0, count, lambda k, total: jax.tree.map(jnp.add, total, function(k)), zero)


def running_sum(terms: Shaped[Array, "n ..."]) -> Shaped[Array, "n+1 ..."]:
    """The sum of the terms before each one, and then of all."""
    terms = jnp.concatenate([terms, jnp.zeros_like(terms[:1])])
    if lockstep():
        return jnp.cumulative_sum(terms[:-1], axis=0, include_initial=True)
    return lax.scan(lambda total, term: (total + term, total), terms[-1], terms)[1]
