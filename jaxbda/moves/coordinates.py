"""Parameters and starting counts as one unconstrained vector."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import Dirichlet, biject_to

from jaxbda.epidemic.density import log_prior
from jaxbda.model.declare.model import Model, free_names, known_start, start_probabilities
from jaxbda.model.declare.priors import P_INIT
from jaxbda.model.declare.transitions import Params
from jaxbda.numerics.arrays import Real, epsilon, log_gamma, select, smallest, times_log

Position = Float[Array, " dimensions"]


def _shape(model: Model, name: str) -> tuple[int, ...]:
    prior = model.priors[name]
    return tuple(biject_to(prior.support).inverse_shape(prior.shape()))


def dimensions(model: Model, names: Sequence[str]) -> int:
    return sum(math.prod(_shape(model, name)) for name in names)


def unconstrain(model: Model, params: Params, names: Sequence[str]) -> Position:
    parts = [jnp.ravel(biject_to(model.priors[name].support).inv(params[name])) for name in names]
    return jnp.concatenate([jnp.zeros(0), *parts])


def constrain(model: Model, position: Position, names: Sequence[str]) -> tuple[dict[str, Array], Real]:
    """The named parameters, and their prior density in these coordinates.

    It is -inf where rounding would reach the edge of a prior's support, and a move then stays where it is.
    """
    params, log_jacobian, offset = {}, jnp.zeros(()), 0
    for name in names:
        shape, transform = _shape(model, name), biject_to(model.priors[name].support)
        free = position[offset : (offset := offset + math.prod(shape))].reshape(shape)
        params[name] = value = transform(free)
        faithful = jnp.all(jnp.abs(transform.inv(value) - free) < 0.01 + 100 * epsilon() * jnp.abs(free))
        faithful &= jnp.all((free == 0) | (jnp.abs(value) > 2 * smallest()))
        log_jacobian += jnp.where(faithful, jnp.sum(transform.log_abs_det_jacobian(free, value)), -jnp.inf)
    return params, log_jacobian + log_prior(model, params, names)


def joint_names(model: Model) -> list[str]:
    """The parameters in a joint position. The starting counts stand in for a Dirichlet `p_init`."""
    return [name for name in free_names(model) if model._conjugate.get(name) is not Dirichlet]


def is_count(model: Model) -> np.ndarray:
    """Which entries of a joint position are log(count + 1/2). Each stratum's first compartment takes the rest."""
    counts = 0 if model.initial is not None else model._network.states - model._network.strata
    return np.arange(-dimensions(model, joint_names(model)), counts) >= 0


def to_position(model: Model, params: Params, start: Float[Array, " states"]) -> Position:
    position = unconstrain(model, params, joint_names(model))
    if model.initial is not None:
        return position
    return jnp.concatenate([position, jnp.log(start.reshape(model._network.strata, -1)[:, 1:].ravel() + 0.5)])


def from_position(
    model: Model, params: Params, position: Position, fixed: ArrayLike
) -> tuple[dict[str, Array], Float[Array, " states"], Real]:
    """Parameters, starting counts and their prior density; or, if `fixed`, the given parameters and the counts'."""
    moved, density = constrain(model, position, joint_names(model))
    params, density = select(fixed, (dict(params), jnp.zeros(())), ({**params, **moved}, density))
    if model.initial is not None:
        return dict(params), jnp.asarray(known_start(model)), density
    rest = jnp.floor(jnp.exp(position[dimensions(model, joint_names(model)) :])).reshape(model._network.strata, -1)
    start = jnp.concatenate([np.array(model._network.sizes, float)[:, None] - rest.sum(1, keepdims=True), rest], axis=1)
    density += log_start(model, params, start, fixed)
    return dict(params), start.ravel(), jnp.where(jnp.all(start >= 0), density, -jnp.inf)


def log_start(
    model: Model, params: Params, start: Float[Array, "strata compartments"], fixed: ArrayLike = False
) -> Real:
    """The prior of the starting counts, up to a constant. A Dirichlet `p_init` is integrated out unless `fixed`."""
    density = times_log(start, start_probabilities(model, params)).sum()
    if P_INIT in model._conjugate:
        prior = model.priors[P_INIT]
        pooled = start if prior.batch_shape else start.sum(0)
        density = jnp.where(fixed, density, log_gamma(prior.concentration + pooled).sum())
    return density - log_gamma(start + 1).sum()
