"""Work that JAX does once for each draw, in float64 and in batches of one size, so that it compiles once."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxbda.epidemic.grid import segment_at
from jaxbda.model.declare.model import Model, free_names
from jaxbda.model.declare.transitions import Params
from jaxbda.model.reports import sample_reports
from jaxbda.model.reproduction import derived, has_reproduction_number, reproduction_number
from jaxbda.results.record import Arrays, Kept

_BATCH = 100


def map_draws(function: Callable[..., Any], key: PRNGKeyArray, shared: Any, draws: Any, shape: tuple[int, ...]) -> Any:
    """`function(key, shared, draw)` for each draw, with a key of its own. Arrays in and out begin with `shape`."""
    total = math.prod(shape)
    flat = jax.tree.map(lambda leaf: leaf.reshape(total, *leaf.shape[2:]), draws)
    batches = []
    with jax.enable_x64(True):
        for first in range(0, total, _BATCH):
            numbers = np.minimum(np.arange(first, first + _BATCH), total - 1)
            batch = jax.tree.map(lambda leaf, numbers=numbers: leaf[numbers], flat)
            batches.append(jax.device_get(_map_batch(function, key, shared, numbers, batch)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:total].reshape(*shape, *parts[0].shape[1:]), *batches)


@functools.partial(jax.jit, static_argnums=0)
def _map_batch(function: Callable[..., Any], key: PRNGKeyArray, shared: Any, numbers: Array, batch: Any) -> Any:
    return lax.map(lambda pair: function(jax.random.fold_in(key, pair[0]), shared, pair[1]), (numbers, batch))


def draw_from_prior(key: PRNGKeyArray, model: Model, number: int) -> Arrays:
    """Like a fit's samples, as one chain."""
    samples = map_draws(_from_prior, key, model, None, (1, number))
    return {name: samples[name] for name in dict.fromkeys([*free_names(model), *samples])}


def replicate_reports(model: Model, kept: Kept) -> Arrays:
    """New reports of each draw's hidden counts."""
    counts = map_draws(_replicate, jax.random.key(0), model, (_params(model, kept), kept.curves.hidden), kept.shape)
    return {name: counts[..., s] for s, name in enumerate(model.emissions)}


def reproduction_curve(model: Model, kept: Kept) -> np.ndarray:
    if not has_reproduction_number(model):
        raise ValueError("This model has no reproduction number: nobody infects another, or nobody stops doing so.")
    draws = _params(model, kept), kept.curves.counts
    return map_draws(_reproduction, jax.random.key(0), (model, kept.curves.times), draws, kept.shape)


def _params(model: Model, kept: Kept) -> Arrays:
    return {name: kept.samples[name] for name in free_names(model)}


def _from_prior(key: PRNGKeyArray, model: Model, _: None) -> dict[str, Array]:
    params = {name: model.priors[name].sample(jax.random.fold_in(key, k)) for k, name in enumerate(free_names(model))}
    return {**params, **derived(model, params)}


def _replicate(key: PRNGKeyArray, model: Model, draw: tuple[Params, Array]) -> Array:
    return sample_reports(key, model, *draw)


def _reproduction(_: PRNGKeyArray, shared: tuple[Model, Array], draw: tuple[Params, Array]) -> Array:
    (model, times), (params, counts) = shared, draw
    at_knot = functools.partial(reproduction_number, model, params)
    return jax.vmap(at_knot)(counts.reshape(len(times), -1), segment_at(model._network, times))
