"""Work that JAX does once for each draw, in float64 and in batches of one size, so that it compiles once."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxbda._backend import rng as random
from jaxbda._backend.programs import per_chain
from jaxbda._backend.signature import named_after
from jaxbda.process.coordinates import Position, joint_names, unconstrain
from jaxbda.process.infection import infections
from jaxbda.process.paths.simulate import draw_params, draw_start
from jaxbda.process.reports import Target
from jaxbda.process.reproduction import (
    derived,
    reproduction_by_stratum,
    reproduction_number,
    wholly_susceptible,
    without_noise,
)
from jaxbda.process.streams import sample_reports, without_delays
from jaxbda.process.system import System
from jaxbda.results.record import Arrays, Kept
from jaxbda.spec.distributions.mending import as_given
from jaxbda.spec.distributions.parts import all_parts
from jaxbda.spec.piecewise import Params

_BATCH = 100


def map_draws(
    function: Callable[..., Any], key: PRNGKeyArray, shared: Any, draws: Any, shape: tuple[int, ...], size: int = _BATCH
) -> Any:
    """`function(key, shared, draw)` for each draw, with a key of its own. Arrays in and out begin with `shape`."""
    total = math.prod(shape)
    flat = jax.tree.map(lambda leaf: leaf.reshape(total, *leaf.shape[2:]), draws)
    batches = []
    with jax.enable_x64(True):
        for first in range(0, total, size):
            numbers = np.minimum(np.arange(first, first + size), total - 1)
            batch = jax.tree.map(lambda leaf, numbers=numbers: leaf[numbers], flat)
            batches.append(jax.device_get(_batched(function)(key, shared, numbers, batch)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:total].reshape(*shape, *parts[0].shape[1:]), *batches)


@functools.cache
def _batched(function: Callable[..., Any]) -> Callable[..., Any]:
    def over_batch(key: PRNGKeyArray, shared: Any, numbers: Array, batch: Any) -> Any:
        rng = random.seed(key)
        return lax.map(
            lambda pair: function(random.as_key(random.fork(rng, pair[0])), shared, pair[1]), (numbers, batch)
        )

    return per_chain(named_after(function, "for each draw", over_batch))


def draw_from_prior(key: PRNGKeyArray, target: Target, number: int) -> Arrays:
    """Like a fit's samples, as one chain."""
    samples = map_draws(_from_prior, key, target, None, (1, number))
    return {name: samples[name] for name in dict.fromkeys([*target.system.free, *samples])}


def derived_from(system: System, kept: Kept) -> Arrays:
    """R0 and the mean periods of each draw."""
    return map_draws(_derived, jax.random.key(0), system, free_params(system, kept.samples), kept.shape)


def replicate_reports(target: Target, kept: Kept) -> np.ndarray:
    """New reports of each draw's hidden counts, as [chain, draw, report, stream]."""
    if kept.people is not None:
        return kept.people["replicate"]
    (system, reports), size = target, kept.curves.hidden.shape[2]
    draws = free_params(system, kept.samples), by_column(system, kept.curves.hidden, len(reports.times))
    return map_draws(_replicate, jax.random.key(0), target, draws, kept.shape)[:, :, :size, system.columns]


def by_column(system: System, hidden: Any, rows: int) -> np.ndarray:
    """The draws' hidden counts as the system has its streams, with spare reports."""
    return np.pad(hidden[..., np.argsort(system.columns)], ((0, 0), (0, 0), (0, rows - hidden.shape[2]), (0, 0)))


def reproduction_curve(system: System, kept: Kept, by_period: bool, by_stratum: bool) -> np.ndarray:
    if system.has_people:
        raise ValueError(
            "A table of people has no one reproduction number, since a small group soon runs out of susceptibles. "
            "See fit.routes() and fit.infection_probabilities()."
        )
    if not infections(system.network).any() or (system.endless[0] and not system.derived.reproduction_number):
        raise ValueError("This model has no reproduction number: nobody infects another, or nobody stops doing so.")
    params = free_params(system, kept.samples)
    if by_period:
        values = map_draws(_basic_reproduction, jax.random.key(0), (system, _Apart(by_stratum)), params, kept.shape)
        breaks = np.asarray(system.breaks)[np.isfinite(np.asarray(system.breaks))]
        return values[:, :, np.flatnonzero(np.diff(breaks, prepend=-np.inf, append=np.inf) > system.slack)]
    shared, draws = (system, _Apart(by_stratum), kept.curves.times), (params, kept.curves.counts)
    return map_draws(_reproduction, jax.random.key(0), shared, draws, kept.shape)


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Apart:
    by_stratum: bool

    @property
    def reproduction(self) -> Callable[..., Array]:
        return reproduction_by_stratum if self.by_stratum else reproduction_number


def scales_of_steps(system: System, name: str, samples: Arrays) -> np.ndarray:
    """Of a walk or of noise, in each draw: [chain, draw], and any strata."""
    params = free_params(system, samples)
    return map_draws(_scale, jax.random.key(0), (system, _Name(name)), params, samples[name].shape[:2])


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Name:
    text: str


def _scale(_: PRNGKeyArray, shared: tuple[System, _Name], params: Params) -> Array:
    prior = as_given(shared[0].prior(shared[1].text, params))
    return jnp.broadcast_to(list(all_parts(prior))[-1].scale, prior.shape()[:-1])


def has_counts(system: System) -> bool:
    """Whether a position holds the start. People's is too large for that, and comes from its prior."""
    return system.start is None and not system.has_people


def positions_of(rng: np.random.Generator, system: System, kept: Kept) -> np.ndarray:
    """[draws, dimensions]. A starting count n is spread between log n and log(n + 1)."""
    params = system.without_latents(free_params(system, kept.samples))  # type: ignore[arg-type]
    parts = [map_draws(_unconstrained, jax.random.key(0), system, params, kept.shape)]
    if has_counts(system):
        seeded = 0.0 if system.seeded is None else np.asarray(system.seeded)[:, : system.network.inside]
        counts = (np.asarray(kept.curves.counts)[:, :, 0] - seeded).reshape(*kept.shape, -1)[..., system.drawn_places]
        parts.append(np.log(counts + rng.random(counts.shape)))
    return np.concatenate(parts, axis=-1).reshape(int(np.prod(kept.shape)), -1)


def _unconstrained(_: PRNGKeyArray, system: System, params: Params) -> Position:
    return unconstrain(system, params, joint_names(system))


def free_params(system: System, samples: Arrays) -> Arrays:
    return {name: samples[name] for name in system.free}


def padded_params(system: System, samples: Arrays) -> Arrays:
    """With any spare periods that the system has."""
    spare = {name: system.priors[name].shape()[0] - samples[name].shape[2] for name in system.latents}
    return free_params(system, samples) | {
        name: np.pad(samples[name], ((0, 0), (0, 0), (0, n)), "edge") for name, n in spare.items()
    }


def _from_prior(key: PRNGKeyArray, target: Target, _: None) -> dict[str, Array]:
    system = target.system
    params = draw_params(key, system, {}, system.free)
    start = draw_start(jax.random.fold_in(key, len(params)), system, system.evaluate(params))
    return {**params, **derived(system, params, start)}


def _replicate(key: PRNGKeyArray, target: Target, draw: tuple[Params, Array]) -> Array:
    return sample_reports(key, without_delays(target.system.evaluate(draw[0]).emitters), draw[1])


def _derived(_: PRNGKeyArray, system: System, params: Params) -> dict[str, Array]:
    return derived(system, params)


def _reproduction(_: PRNGKeyArray, shared: tuple[System, _Apart, Array], draw: tuple[Params, Array]) -> Array:
    (system, apart, times), (params, counts) = shared, draw
    values = system.evaluate(params)
    knots = system.network.with_outside(counts), system.period_at(times + system.slack)
    return lax.map(lambda knot: apart.reproduction(system.at(values), values.rates, *knot), knots)


def _basic_reproduction(_: PRNGKeyArray, shared: tuple[System, _Apart], params: Params) -> Array:
    values = shared[0].evaluate(without_noise(shared[0], params))
    system, reproduction = shared[0].at(values), shared[1].reproduction

    def in_period(period: Array) -> Array:
        return reproduction(system, values.rates, wholly_susceptible(system, values, period), period)

    return lax.map(in_period, np.arange(len(values.rates)))
