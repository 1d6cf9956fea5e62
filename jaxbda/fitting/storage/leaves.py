"""A sampler's state as arrays by key path, and back."""

from typing import Any

import jax
import numpy as np

from jaxbda.chains.doses import Tunings
from jaxbda.chains.run import Chain, blank_start
from jaxbda.chains.state import Problem
from jaxbda.chains.warmup import Adaptation

Sampler = tuple[Chain, Tunings, Adaptation]


def by_path(tree: Any) -> dict[str, np.ndarray]:
    return {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(tree)}


def blank_sampler(problem: Problem, num_chains: int) -> dict[str, Any]:
    chain, tuning, adaptation = blank_start(problem)
    chains = jax.tree.map(lambda leaf: np.zeros((num_chains, *leaf.shape), leaf.dtype), chain)
    return {"chains": chains, "tuning": tuning, "adaptation": adaptation}


def filled(parts: dict[str, Any], arrays: dict[str, np.ndarray]) -> Sampler:
    """With each of their arrays replaced by the one of the same path."""
    parts = jax.tree.unflatten(jax.tree.structure(parts), [arrays[path] for path in by_path(parts)])
    return parts["chains"], parts["tuning"], parts["adaptation"]
