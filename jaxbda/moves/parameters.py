"""Parameters given the path: Gibbs steps where the prior is conjugate, and Metropolis-Hastings elsewhere."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, Float

from jaxbda.epidemic.density import log_likelihood
from jaxbda.epidemic.tally import Totals
from jaxbda.model.declare.model import Model, free_names, rate_terms, stratum_of
from jaxbda.model.declare.transitions import Params
from jaxbda.model.reports import Reports
from jaxbda.moves.coordinates import Position, constrain, unconstrain
from jaxbda.numerics import rng as random
from jaxbda.numerics.arrays import Index, Real, epsilon, one_hot, pick, select, smallest
from jaxbda.numerics.rng import Rng

_SWEEPS = 3


def walked_names(model: Model) -> list[str]:
    """The free parameters that have no Gibbs step."""
    return [name for name in free_names(model) if name not in model._conjugate]


def update_parameters(
    rng: Rng, model: Model, reports: Reports, params: Params, totals: Totals, step_sizes: Position
) -> tuple[Rng, dict[str, Array], Position]:
    """New parameters, and the mean acceptance of each walked coordinate."""
    rng, params = gibbs(rng, model, reports, params, totals)
    return random_walk(rng, model, reports, params, totals, step_sizes)


def gibbs(rng: Rng, model: Model, reports: Reports, params: Params, totals: Totals) -> tuple[Rng, dict[str, Array]]:
    """Given the path the conjugate parameters are independent, and each is a function of Gamma draws."""
    params, shapes, scales = dict(params), {}, {}
    for name, family in model._conjugate.items():
        prior = model.priors[name]
        if family is dist.Dirichlet:
            start = totals.start.reshape(model._network.strata, -1)
            shapes[name] = prior.concentration + (start if prior.batch_shape else start.sum(0))
            continue
        events, exposure = _evidence(model, reports, totals, name)
        if family is dist.Beta:
            shapes[name] = jnp.stack([prior.concentration1 + events, prior.concentration0 + exposure - events], axis=-1)
        else:
            shapes[name], scales[name] = getattr(prior, "concentration", 1.0) + events, prior.rate + exposure
    if not shapes:
        return rng, params

    rng, draws = random.log_gammas(rng, jnp.concatenate([shape.ravel() for shape in shapes.values()]))
    for name, shape in shapes.items():
        logs, draws = draws[: shape.size].reshape(shape.shape), draws[shape.size :]
        if name in scales:
            value = jnp.exp(logs) / scales[name]
        elif model._conjugate[name] is dist.Beta:
            value = jnp.minimum(jax.nn.sigmoid(logs[..., 0] - logs[..., 1]), 1 - epsilon())
        else:
            value = jax.nn.softmax(logs)
        params[name] = jnp.maximum(value, smallest())
    return rng, params


def _evidence(model: Model, reports: Reports, totals: Totals, name: str) -> tuple[Array, Array]:
    """Events and exposure wherever the parameter is a rate; reports and hidden counts wherever it is a detection."""
    strata = model._network.strata
    is_rate = np.array([[term == name for term in row] for row in rate_terms(model)])
    both = jnp.stack([totals.events, totals.exposure]) * is_rate
    both = both.sum(1).reshape(2, strata, -1).sum(-1) if is_rate.any() else jnp.zeros((2, strata))
    for s, emission in enumerate(model.emissions.values()):
        if emission._terms().get("detection") == name:
            y = reports.counts[:, s]
            seen = jnp.where(jnp.isnan(y), 0.0, jnp.stack([y, totals.hidden[:, s]])).sum(1)
            both += seen[:, None] * np.eye(strata)[stratum_of(model, emission)]
    events, exposure = (
        both if math.prod(model.priors[name].shape()) > 1 else both.sum(1).reshape(2, *model.priors[name].shape())
    )
    return events, exposure


def random_walk(
    rng: Rng, model: Model, reports: Reports, params: Params, totals: Totals, step_sizes: Float[Array, " walked"]
) -> tuple[Rng, dict[str, Array], Float[Array, " walked"]]:
    """A few sweeps of one-coordinate Gaussian steps. The path enters only through its totals, so they are cheap."""
    names, size = walked_names(model), len(step_sizes)
    if not names:
        return rng, dict(params), step_sizes

    def log_target(position: Position) -> Real:
        moved, density = constrain(model, position, names)
        return density + log_likelihood(model, reports, {**params, **moved}, totals)

    def step(turn: Index, carry: tuple[Rng, Position, Real, Position]) -> tuple[Rng, Position, Real, Position]:
        rng, position, density, acceptance = carry
        rng, z = random.normal(rng)
        along = jnp.where(turn < 0, 0.0, one_hot(turn % size, size))  # turn -1 only finds the present density
        proposal = position + z * pick(step_sizes, turn % size) * along
        proposed = log_target(proposal)
        rng, accepted, probability = random.metropolis(rng, proposed - density)
        position, density = select(accepted | (turn < 0), (proposal, proposed), (position, density))
        return rng, position, density, acceptance + probability * along / _SWEEPS

    start = unconstrain(model, params, names)
    rng, position, _, acceptance = lax.fori_loop(-1, _SWEEPS * size, step, (rng, start, jnp.zeros(()), jnp.zeros(size)))
    moved = select(
        jnp.any(position != start), constrain(model, position, names)[0], {name: params[name] for name in names}
    )
    return rng, {**params, **moved}, acceptance
