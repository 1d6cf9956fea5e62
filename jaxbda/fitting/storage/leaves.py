"""A sampler's state as arrays by key path, and back."""

from typing import Any

import jax
import numpy as np

from jaxbda.adapt.warmup import Adaptation
from jaxbda.chains.run import Chain, blank_start
from jaxbda.chains.state import Problem
from jaxbda.moves.base import Tunings

Sampler = tuple[Chain, Tunings, Adaptation]

OTHER_SAMPLER = (
    "This fit was saved by a release of jaxbda with another sampler, so its chains cannot go on. "
    "Its draws still open with bda.load. For more, upgrade jaxbda or start a new fit."
)


def by_path(tree: Any) -> dict[str, np.ndarray]:
    return {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(tree)}


def like(tree: Any, arrays: dict[str, np.ndarray]) -> Any:
    """The inverse of `by_path`."""
    return jax.tree.map_with_path(lambda path, _: arrays[jax.tree_util.keystr(path)], tree)


def blank_parts(problem: Problem, num_chains: int) -> dict[str, Any]:
    chain, tuning, adaptation = blank_start(problem)
    chains = jax.tree.map(lambda leaf: np.zeros((num_chains, *leaf.shape), leaf.dtype), chain)
    return {"chains": chains, "tuning": tuning, "adaptation": adaptation}


def filled(problem: Problem, arrays: dict[str, np.ndarray]) -> Sampler:
    """From arrays that must have just its paths, shapes and types."""
    parts = blank_parts(problem, len(arrays["['chains'].key"]))
    if _layout(by_path(parts)) != _layout(arrays):
        raise ValueError(OTHER_SAMPLER)
    parts = like(parts, arrays)
    return parts["chains"], parts["tuning"], parts["adaptation"]


def _layout(arrays: dict[str, np.ndarray]) -> dict[str, tuple]:
    return {path: (array.shape, array.dtype) for path, array in arrays.items()}
