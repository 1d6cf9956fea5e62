"""Ways to run one function for many chains: on threads, in turn, or vectorised and sharded over devices."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxbda._backend.arrays import Tree
from jaxbda._backend.device import chosen_device, own_device, platform
from jaxbda._backend.machine import usable_cores
from jaxbda._backend.programs import program
from jaxbda._backend.signature import named_after
from jaxbda._backend.threads import on_threads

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


def is_one_by_one(method: str) -> bool:
    return resolve(method) in ("threads", "sequential")


def devices_for(method: str) -> Sequence[Any]:
    """Among which chains under `vmap` are shared out."""
    return jax.devices() if resolve(method) == "sharded" else [own_device()]


def number_of(chains: Any) -> int:
    return len(jax.tree.leaves(chains)[0])


def taken(chains: Tree, index: Any) -> Tree:
    """One of them, or those at an array of indices."""
    return jax.tree.map(lambda leaf: leaf[index, ...], chains)


def stacked(chains: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *chains)


def map_chains(method: str, function: Callable[..., Any], shared: Any, chains: Any) -> Any:
    """`function(shared, chain)` for each chain. Both they and the results are NumPy arrays, with the chain first."""
    if is_one_by_one(method):
        jobs = [functools.partial(function, shared, taken(chains, k)) for k in range(number_of(chains))]
        return stacked([jax.block_until_ready(job()) for job in jobs] if method == "sequential" else on_threads(jobs))
    return _map_sharded(function, shared, chains, devices_for(method))


def _map_sharded(function: Callable[..., Any], shared: Any, chains: Any, devices: Sequence[Any]) -> Any:
    """Spare places are filled with copies of the last chain, whose results are dropped."""
    mesh, number = Mesh(np.array(devices), ("chains",)), number_of(chains)

    def place(tree: Any, *axes: str) -> Any:
        sharding = NamedSharding(mesh, PartitionSpec(*axes))
        return jax.tree.map(lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__), tree)

    padded = taken(chains, np.minimum(np.arange(number + -number % len(devices)), number - 1))
    results = _sharded(function, mesh)(place(jax.tree.map(np.asarray, shared)), place(padded, "chains"))
    spread_over_hosts = any(device.process_index != jax.process_index() for device in devices)
    results = multihost_utils.process_allgather(results, tiled=True) if spread_over_hosts else jax.device_get(results)
    return taken(results, slice(number))


@functools.cache
def _sharded(function: Callable[..., Any], mesh: Mesh) -> Callable[..., Any]:
    chains = PartitionSpec("chains")
    local = jax.vmap(function, in_axes=(None, 0))
    sharded = jax.shard_map(local, mesh=mesh, in_specs=(PartitionSpec(), chains), out_specs=chains, check_vma=False)
    return program(named_after(function, "sharded", sharded))
