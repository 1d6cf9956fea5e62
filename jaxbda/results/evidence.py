"""The marginal likelihood, by importance sampling from a t distribution that is fitted to the posterior.

Each draw is weighed by its prior density and by an unbiased estimate of its likelihood, so the mean weight is unbiased.
A starting count n stands for the interval from log n to log(n + 1), over which its probability is spread.
"""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy import special

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Real, finite
from jaxbda._backend.gamma import sample_from
from jaxbda.adapt.costs import events_as_dear_as_leaps
from jaxbda.process.coordinates import (
    Position,
    constrain,
    dimensions,
    from_position,
    is_count,
    joint_names,
    log_start_constant,
)
from jaxbda.process.reports import Target
from jaxbda.process.system import System
from jaxbda.results.per_draw import has_counts, map_draws, positions_of
from jaxbda.results.record import Kept
from jaxbda.smc.likelihood import MOST_PEOPLE, Filtering, usual_cells
from jaxbda.spec.scope import P_INIT

_MOST_DIMENSIONS, _MOST_EVENTS = 80, 10_000_000
_MOST_PARTICLES = 2048
_FREEDOM = 5
_ROUND, _MOST_DRAWS = 400, 8000
_WANTED_ERROR, _HIGHEST_ERROR = 0.03, 0.25
_WANTED_NOISE = 0.7  # the variance of the filter's log likelihood
_MOST_WORK = 1.5e9  # events simulated, after which no further round begins
_HIGHEST_K = 0.7
_REFINEMENTS = (0.0, 0.5, 1.0, 3.0)  # of the filter's grid, among which a pilot chooses


class Evidence(NamedTuple):
    log: float
    error: float  # the standard error of that


def evidence_of(key: PRNGKeyArray, target: Target, kept: Kept) -> Evidence:
    for (log_weights,) in weights_by_round(key, [target], kept):
        evidence, k = averaged(log_weights)
        if evidence.error < _WANTED_ERROR and k < _HIGHEST_K:
            break
    if not is_credible(evidence, k):
        warnings.warn(
            f"The evidence is not to be believed, and is probably too low: a few of its {len(log_weights):,} weights "
            f"outweigh the rest (Pareto k = {k:.2f}). The posterior is far from a t distribution, or the filter cannot "
            "follow the data. Check that the fit has converged, and that the model fits.",
            stacklevel=4,
        )
    return evidence


def is_credible(evidence: Evidence, k: float) -> bool:
    return evidence.error < _HIGHEST_ERROR and (k < _HIGHEST_K or evidence.error < _WANTED_ERROR)


def weights_by_round(key: PRNGKeyArray, targets: Sequence[Target], kept: Kept) -> Iterator[np.ndarray]:
    """The log weights so far, as [targets, draws], until the work is spent. The fit is of the first target, and all
    share their random numbers."""
    system, events = targets[0].system, float(kept.stats["num_events"].mean())
    if system.leaping is not None:
        events = min(events, float(events_as_dear_as_leaps(targets[0], np.array(events), system.leaping.longest, 0)))  # type: ignore[arg-type]
    _check_size(system, events, kept)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())
    posterior, each = positions_of(rng, system, kept), events + 8 * targets[0].reports.counts.size  # a particle's work

    def weigh(targets: Sequence[Target], positions: np.ndarray, particles: int, refinement: Any) -> np.ndarray:
        key, shape = jax.random.key(rng.integers(2**31)), (1, len(positions))
        draws, numbers = (positions[None], np.broadcast_to(refinement, shape)), (np.array(particles), np.array(events))
        return np.concatenate([map_draws(_log_joint, key, (target, *numbers), draws, shape) for target in targets])

    particles, centre = int(np.clip(3e5 / each, 2, 128)), np.tile(np.median(posterior, axis=0), (100, 1))
    noise = _noise(weigh(targets[:1], centre, particles, np.repeat(_REFINEMENTS, 25)).reshape(len(_REFINEMENTS), -1))
    most = np.clip(_MOST_WORK / (2 * _ROUND * each), 2, _MOST_PARTICLES)
    particles = int(np.clip(particles * noise.min() / _WANTED_NOISE, min(particles, most), most))

    log_weights = np.zeros((len(targets), 0))
    while log_weights.shape[1] < _MOST_DRAWS and log_weights.size * particles * each <= _MOST_WORK:
        positions, log_density = _propose(rng, posterior)
        log_joint = weigh(targets, positions, particles, _REFINEMENTS[noise.argmin()])
        log_weights = np.append(log_weights, log_joint - log_density, axis=1)
        yield log_weights


def _noise(pilot: np.ndarray) -> np.ndarray:
    """The variance of the log likelihood on each grid, from a row of estimates. A noise v also puts them v / 2 too low,
    which exposes a grid whose estimates agree only in being hopeless."""
    if np.isneginf(pilot).all():
        return np.full(len(pilot), 10.0)
    shortfall = np.minimum(special.logsumexp(pilot) - np.log(pilot.size) - pilot, 10.0)
    spread, low = shortfall.var(1), shortfall.mean(1)
    return np.maximum(spread, spread[low.argmin()] + 2 * (low - low.min()))


def _check_size(system: System, events: float, kept: Kept) -> None:
    size = _dimensions(system)
    for what, number, most in (
        ("parameters and starting counts", size, _MOST_DIMENSIONS),
        ("people", system.strata * system.has_people, MOST_PEOPLE),
        ("events", events, _MOST_EVENTS),
    ):
        if number > most:
            raise ValueError(
                f"This fit has {number:,.0f} {what}, and the evidence can be estimated for up to {most:,}. "
                "Compare models by their forecasts of reports that you have held back."
            )
    if (draws := np.prod(kept.shape)) < 10 * size:
        raise ValueError(
            f"The evidence needs {10 * size} draws, and this fit has {draws}. Draw more with fit.extend(1000)."
        )


def _dimensions(system: System) -> int:
    return len(is_count(system)) if has_counts(system) else dimensions(system, joint_names(system))


def _propose(rng: np.random.Generator, posterior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy import stats  # slow to import

    size = posterior.shape[1]
    if not size:
        return np.zeros((_ROUND, 0)), np.zeros(_ROUND)
    scale = np.atleast_2d(np.cov(posterior.T)) + 1e-10 * np.eye(size)
    freedom = max(_FREEDOM, size)  # in many dimensions, heavier tails would waste most draws
    root, z = (
        np.linalg.cholesky(scale),
        stats.multivariate_t(np.zeros(size), df=freedom, seed=rng).rvs(_ROUND).reshape(_ROUND, size),
    )
    density = stats.multivariate_t(np.zeros(size), df=freedom).logpdf(z) - np.log(np.diag(root)).sum()
    return posterior.mean(0) + z @ root.T, density


def _log_joint(key: PRNGKeyArray, shared: tuple[Target, Array, Real], draw: tuple[Position, Real]) -> Real:
    """The prior density of a position, and an estimate of its likelihood."""
    (target, particles, events), (position, refinement), system, start = shared, draw, shared[0].system, None
    prior_key, filter_key = jax.random.split(key)
    params = {P_INIT: sample_from(prior_key, system.priors[P_INIT])} if P_INIT in system.conjugate else {}
    moved, density = constrain(system, position, joint_names(system))
    params |= moved
    if has_counts(system):
        _, start, density = from_position(system, params, position, False)
        density += log_start_constant(system) + jnp.sum(position * is_count(system))
    values = system.evaluate(params)
    is_valid = values.may_be_in_range & (density > -jnp.inf)
    filtering = Filtering(_MOST_PARTICLES, particles * is_valid, refinement * usual_cells(target, values, events))
    estimated = filtering.run(random.seed(filter_key), target, values, start)
    return jnp.where(is_valid, finite(density + estimated.log_likelihood, -jnp.inf), -jnp.inf)


def averaged(log_weights: np.ndarray) -> tuple[Evidence, float]:
    """And the shape of a generalised Pareto distribution fitted to the largest weights (Vehtari and others 2024)."""
    from scipy import stats

    if np.isneginf(log_weights).all():
        return Evidence(-np.inf, np.inf), np.inf
    log = special.logsumexp(log_weights) - np.log(len(log_weights))
    weights = np.sort(np.exp(log_weights - log))
    tail = weights[-int(3 * len(weights) ** 0.5) :]
    with np.errstate(all="ignore"):
        k = stats.genpareto.fit(tail[1:] - tail[0], 0.3, floc=0)[0] if tail[1] > tail[0] else np.inf
    return Evidence(float(log), float(weights.std() / len(weights) ** 0.5)), float(k)
