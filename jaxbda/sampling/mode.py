"""The mode of the linear-noise approximation to the posterior, for starting values and a first proposal."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbda.epidemic.density import in_range
from jaxbda.epidemic.dynamics import dynamics_of
from jaxbda.epidemic.grid import Grid, scaled_grid
from jaxbda.filtering.linear_noise import Filtered, kalman_filter
from jaxbda.model.declare.model import Model, free_names, known_start, rate_terms, rates, start_probabilities
from jaxbda.model.declare.priors import P_INIT
from jaxbda.model.reports import Reports
from jaxbda.moves.coordinates import Position, constrain, dimensions, is_count, joint_names, log_start, unconstrain
from jaxbda.numerics import rng as random
from jaxbda.numerics.arrays import Index, Real, inverse, matmul, matvec, select
from jaxbda.numerics.device import native, per_chain
from jaxbda.numerics.rng import Rng

_CELLS = 64
_RESTARTS = 3
_GUESSES = 40
_ADAM_STEPS = 30
_SCORING_STEPS = 25
_LEAST_CURVATURE = 0.5


class Mode(NamedTuple):
    """A Gaussian over the unconstrained parameters and the log ratios of the starting counts."""

    point: Position
    covariance: Float[Array, "dimensions dimensions"]
    loss: Real
    events: Real  # expected there


def unpack(model: Model, point: Position) -> tuple[dict[str, Array], Float[Array, " states"], Real]:
    """Parameters, starting counts that need not be whole, and their prior density."""
    names, network = joint_names(model), model._network
    params, density = constrain(model, point, names)
    if model.initial is not None:
        return params, jnp.asarray(known_start(model)), density
    is_free = P_INIT in free_names(model)
    allowed = True if is_free else start_probabilities(model, params) > 0
    ratios = jnp.pad(point[dimensions(model, names) :].reshape(network.strata, -1), ((0, 0), (1, 0)))
    shares = jax.nn.softmax(jnp.where(allowed, ratios, -1e3))
    start = np.array(network.sizes, float)[:, None] * shares
    if P_INIT in model._conjugate:
        params[P_INIT] = shares if model.priors[P_INIT].batch_shape else shares.mean(0)
    log_jacobian = jnp.log(jnp.where(allowed, start, 1.0)).sum()
    return params, start.ravel(), density + log_start(model, params, start) + log_jacobian


@per_chain
def find_mode(key: PRNGKeyArray, model: Model, reports: Reports) -> Mode:
    return _search(random.seed(key), model, reports, scaled_grid(model._network, reports, _CELLS, _CELLS))


@native
def _search(rng: Rng, model: Model, reports: Reports, grid: Grid) -> Mode:
    """From the best of some guesses Adam gets near, and Fisher scoring then follows a large outbreak's ridges."""
    size = len(is_count(model))

    def evaluate(point: Position) -> tuple[Real, Filtered]:
        params, start, log_prior = unpack(model, point)
        filtered = kalman_filter(model, reports, grid, params, start)
        # A heavy tail, so that a report which the approximation cannot follow does not decide the mode.
        misfit = 25 * jnp.log1p(filtered.errors**2 / filtered.variances / 50) + jnp.log(filtered.variances) / 2
        loss = misfit.sum() - log_prior
        return jnp.where(in_range(model, params) & jnp.isfinite(loss), loss, jnp.inf), filtered

    def expand(point: Position) -> tuple[Mode, Position]:
        """The point with its expected information where its covariance will go, and the gradient."""

        def along(direction: Position) -> tuple:
            (loss, filtered), (slope, change) = jax.jvp(evaluate, (point,), (direction,))
            scores = jnp.stack(
                [change.errors / jnp.sqrt(filtered.variances), change.variances / filtered.variances / 2**0.5]
            )
            priors = lax.map(lambda step: unpack(model, point + step * direction)[2], jnp.array([-0.3, 0.0, 0.3]))
            bend = (2 * priors[1] - priors[0] - priors[2]) / 0.3**2
            return loss, _expected_events(model, grid, point, filtered), *map(_finite, (slope, scores.ravel(), bend))

        loss, events, gradient, scores, bends = lax.map(along, jnp.eye(max(size, 1), size))
        information = matmul(scores, scores.T) + np.eye(len(bends)) * jnp.maximum(bends, _LEAST_CURVATURE)
        return Mode(point, information[:size, :size], loss[0], events[0]), gradient[:size]

    adam = optax.adam(optax.linear_schedule(0.3, 0.05, _ADAM_STEPS), b1=0.6, b2=0.9)
    steps = _GUESSES + _ADAM_STEPS + _SCORING_STEPS

    def improve(step: Index, carry: tuple) -> tuple:
        rng, point, best, best_gradient, moments, damping = carry
        here, gradient = expand(point)
        better = here.loss < best.loss
        best, best_gradient = select(better, (here, gradient), (best, best_gradient))
        descending = (step >= _GUESSES) & (step < _GUESSES + _ADAM_STEPS)
        update, moved = adam.update(gradient, moments)
        damping = jnp.where(step < _GUESSES + _ADAM_STEPS, 1.0, damping * jnp.where(better, 0.3, 8.0))
        scored = best.point - matvec(_inverse(best.covariance + damping * np.eye(size)), best_gradient)
        rng, guess = _guess(rng, model, reports)
        point = jnp.where(descending, jnp.where(here.loss < jnp.inf, point + update, best.point), scored)
        point = jnp.where(step < _GUESSES - 1, guess, jnp.where(step == _GUESSES - 1, best.point, point))
        return rng, point, best, best_gradient, select(descending, moved, moments), damping

    def restart(_: Index, carry: tuple[Rng, Mode]) -> tuple[Rng, Mode]:
        rng, overall = carry
        carry_on = rng, nowhere.point, nowhere, nowhere.point, adam.init(nowhere.point), jnp.ones(())
        rng, _, best, *_ = lax.fori_loop(0, steps if size else 1, improve, carry_on)
        return rng, select(best.loss < overall.loss, best, overall)

    nowhere = Mode(jnp.zeros(size), jnp.eye(size), jnp.array(jnp.inf, float), jnp.zeros(()))
    _, best = lax.fori_loop(0, _RESTARTS, restart, (rng, nowhere))
    covariance = _inverse(best.covariance)
    return best._replace(covariance=(covariance + covariance.T) / 2)


def _guess(rng: Rng, model: Model, reports: Reports) -> tuple[Rng, Position]:
    """Each coordinate near its prior's mean, or near what would give an outbreak as long as the data."""
    network, names = model._network, joint_names(model)
    pace = 5 / jnp.maximum(reports.times[-1] - reports.begin, 1e-9)
    terms = np.array(rate_terms(model), object)
    means, paced = {}, {}
    for name in names:
        prior, channels = model.priors[name], (terms == name).any(0)
        means[name] = paced[name] = _prior_mean(prior)
        if channels.any():
            reach = network.contacts[channels].max() * network.population / 3
            paced[name] = jnp.broadcast_to(pace / (reach or 1), prior.shape())
    counts = np.repeat(network.sizes, network.compartments - 1) if model.initial is None else np.zeros(0)
    few = jnp.log(jnp.minimum((2 + 2 * jnp.nan_to_num(reports.counts[0]).max()) / counts, 0.3))
    likely = few
    if model.initial is None:
        prior = model.priors[P_INIT]
        shares = start_probabilities(model, {P_INIT: _prior_mean(prior) if P_INIT in free_names(model) else prior})
        likely = jnp.log((shares[:, 1:] + 1 / network.population) / (shares[:, :1] + 1 / network.population)).ravel()
    from_prior = _finite(jnp.concatenate([unconstrain(model, means, names), likely]))
    from_data = jnp.concatenate([unconstrain(model, paced, names), few])
    rng, noise = random.normals(rng, 2 * len(from_prior) + 1)
    coins, jitter, spread = noise[1::2], noise[2::2], jnp.abs(noise[0])
    return rng, jnp.where((coins > 0) & jnp.isfinite(from_data), from_data, from_prior) + spread * jitter


def _prior_mean(prior: Any) -> Array:
    try:
        return jnp.broadcast_to(prior.mean, prior.shape())
    except NotImplementedError:
        return prior.support.feasible_like(jnp.zeros(prior.shape()))


def _expected_events(model: Model, grid: Grid, point: Position, filtered: Filtered) -> Real:
    rate = rates(model, unpack(model, point)[0])[grid.segment]
    pressure = lax.map(dynamics_of(model._network).pressure, filtered.reference.cells)
    return jnp.sum(rate * pressure * grid.durations[:, None])


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0.0)


def _inverse(matrix: Array) -> Array:
    return inverse(matrix) if len(matrix) else matrix
