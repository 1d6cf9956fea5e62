"""Parameters and starting counts as one unconstrained vector."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import Dirichlet, biject_to

from jaxbda._backend.arrays import Real, epsilon, log_gamma, select, smallest, times_log
from jaxbda.process.system import Counts, System
from jaxbda.spec.piecewise import Params
from jaxbda.spec.scope import P_INIT

Position = Float[Array, " dimensions"]


def _shape(system: System, name: str) -> tuple[int, ...]:
    prior = system.priors[name]
    return tuple(biject_to(prior.support).inverse_shape(prior.shape()))


def dimensions(system: System, names: Sequence[str]) -> int:
    return sum(math.prod(_shape(system, name)) for name in names)


def unconstrain(system: System, params: Params, names: Sequence[str]) -> Position:
    parts = [jnp.ravel(biject_to(system.priors[name].support).inv(params[name])) for name in names]
    return jnp.concatenate([jnp.zeros(0), *parts])


def constrain(system: System, position: Position, names: Sequence[str]) -> tuple[dict[str, Array], Real]:
    """The named parameters, and their prior density in these coordinates.

    It is -inf where rounding would reach the edge of a prior's support, and a move then stays where it is.
    """
    params, log_jacobian, offset = {}, jnp.zeros(()), 0
    for name in names:
        shape, transform = _shape(system, name), biject_to(system.priors[name].support)
        free = position[offset : (offset := offset + math.prod(shape))].reshape(shape)
        params[name] = value = transform(free)
        faithful = jnp.all(jnp.abs(transform.inv(value) - free) < 0.01 + 100 * epsilon() * jnp.abs(free))
        may_be_zero = free == 0 if free.shape == value.shape else jnp.any(free == 0)
        faithful &= jnp.all(may_be_zero | (jnp.abs(value) > 2 * smallest()))
        log_jacobian += jnp.where(faithful, jnp.sum(transform.log_abs_det_jacobian(free, value)), -jnp.inf)
    return params, log_jacobian + system.log_prior(params, names)


def joint_names(system: System) -> list[str]:
    """The parameters in a joint position. The starting counts stand in for a Dirichlet `p_init`."""
    return [name for name in system.free if system.conjugate.get(name) is not Dirichlet]


def is_count(system: System) -> np.ndarray:
    """Which entries of a joint position are log(count + 1/2), for those whose start is drawn. Each stratum's first
    compartment takes the rest."""
    counts = 0 if system.start is not None else system.strata * (system.network.inside - 1)
    return np.arange(-dimensions(system, joint_names(system)), counts) >= 0


def to_position(system: System, params: Params, start: Counts) -> Position:
    position = unconstrain(system, params, joint_names(system))
    if system.start is not None:
        return position
    return jnp.concatenate([position, jnp.log(system.drawn(start)[:, 1:].ravel() + 0.5)])


def from_position(
    system: System, params: Params, position: Position, fixed: ArrayLike
) -> tuple[dict[str, Array], Counts, Real]:
    """Parameters, starting counts and their prior density; or, if `fixed`, the given parameters and the counts'."""
    moved, density = constrain(system, position, joint_names(system))
    params, density = select(fixed, (dict(params), jnp.zeros(())), ({**params, **moved}, density))
    if system.start is not None:
        return dict(params), jnp.asarray(system.start), density
    rest = jnp.floor(jnp.exp(position[dimensions(system, joint_names(system)) :])).reshape(system.strata, -1)
    drawn = jnp.concatenate([system.to_draw[:, None] - rest.sum(1, keepdims=True), rest], axis=1)
    density += log_start(system, params, drawn, fixed)
    return dict(params), system.start_from(drawn), jnp.where(jnp.all(drawn >= 0), density, -jnp.inf)


def log_start(system: System, params: Params, drawn: Counts, fixed: ArrayLike = False) -> Real:
    """Of the drawn counts, less `log_start_constant`. Unless `fixed`, a Dirichlet `p_init` is integrated out."""
    density = times_log(drawn, system.start_probabilities(params)).sum()
    if P_INIT in system.conjugate:
        prior = system.priors[P_INIT]
        pooled = drawn if prior.batch_shape else drawn.sum(0)
        density = jnp.where(fixed, density, log_gamma(prior.concentration + pooled).sum())
    return density - log_gamma(drawn + 1).sum()


def log_start_constant(system: System) -> Real:
    constant = log_gamma(system.to_draw + 1).sum()
    if P_INIT not in system.conjugate:
        return constant
    prior = system.priors[P_INIT]
    total, pooled = prior.concentration.sum(-1), system.to_draw if prior.batch_shape else system.to_draw.sum()
    return constant + jnp.sum(log_gamma(total) - log_gamma(total + pooled)) - log_gamma(prior.concentration).sum()
