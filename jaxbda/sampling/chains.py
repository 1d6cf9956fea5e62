"""Ways to run one function for many chains: on threads, in turn, or vectorised and sharded over devices."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxbda.numerics.device import chosen_device, platform
from jaxbda.numerics.machine import usable_cores
from jaxbda.numerics.programs import program
from jaxbda.numerics.threads import on_threads

CHAIN_METHODS = ("auto", "vectorized", "parallel", "sequential")


def resolve(method: str) -> str:
    """What a `chain_method` comes to on this machine: "threads", "sharded", "vectorized" or "sequential"."""
    if method in ("vectorized", "sequential"):
        return method
    if jax.device_count() > 1 and chosen_device() is None:
        return "sharded"
    return "threads" if platform() == "cpu" else "vectorized"


def running_at_once(method: str, num_chains: int) -> int:
    return {"sequential": 1, "threads": min(num_chains, usable_cores())}.get(resolve(method), num_chains)


def map_chains(method: str, function: Callable[..., Any], shared: Any, chains: Sequence[Any]) -> list[Any]:
    """`function(shared, chain)` for each chain, finished."""
    method = resolve(method)
    if method == "sequential":
        return [jax.block_until_ready(function(shared, chain)) for chain in chains]
    if method == "threads":
        return on_threads([functools.partial(function, shared, chain) for chain in chains])
    devices = jax.devices() if method == "sharded" else [chosen_device() or jax.local_devices()[0]]
    return _map_sharded(function, shared, chains, devices)


def _map_sharded(function: Callable[..., Any], shared: Any, chains: Sequence[Any], devices: Sequence[Any]) -> list[Any]:
    """Spare places are filled with copies of the last chain, whose results are dropped."""
    mesh = Mesh(np.array(devices), ("chains",))
    padded = [*chains, *[chains[-1]] * (-len(chains) % len(devices))]

    def place(tree: Any, *axes: str) -> Any:
        sharding = NamedSharding(mesh, PartitionSpec(*axes))
        return jax.tree.map(lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__), tree)

    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *padded)
    results = _sharded(function, mesh)(place(jax.tree.map(np.asarray, shared)), place(stacked, "chains"))
    spread_over_hosts = any(device.process_index != jax.process_index() for device in devices)
    results = multihost_utils.process_allgather(results, tiled=True) if spread_over_hosts else jax.device_get(results)
    return [jax.tree.map(lambda leaf, k=k: leaf[k], results) for k in range(len(chains))]


@functools.cache
def _sharded(function: Callable[..., Any], mesh: Mesh) -> Callable[..., Any]:
    chains = PartitionSpec("chains")
    local = jax.vmap(function, in_axes=(None, 0))
    return program(
        jax.shard_map(local, mesh=mesh, in_specs=(PartitionSpec(), chains), out_specs=chains, check_vma=False)
    )
