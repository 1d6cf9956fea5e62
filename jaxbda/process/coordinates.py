"""Parameters and starting counts as one unconstrained vector."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import Dirichlet, biject_to

from jaxbda._backend.arrays import Real, epsilon, log_gamma, select, smallest, times_log
from jaxbda.process.start_priors import with_rest
from jaxbda.process.system import Counts, System
from jaxbda.spec.distributions.scales import location_and_scale
from jaxbda.spec.links import parents_of
from jaxbda.spec.piecewise import Params
from jaxbda.spec.scope import P_INIT

Position = Float[Array, " dimensions"]


def _shape(system: System, name: str) -> tuple[int, ...]:
    prior = system.priors[name]
    return tuple(biject_to(prior.support).inverse_shape(prior.shape()))


def dimensions(system: System, names: Sequence[str]) -> int:
    return sum(math.prod(_shape(system, name)) for name in names)


def unconstrain(system: System, params: Params, names: Sequence[str]) -> Position:
    parts = [jnp.ravel(biject_to(system.prior(name, params).support).inv(params[name])) for name in names]
    return jnp.concatenate([jnp.zeros(0), *parts])


def _parts(system: System, position: Position, names: Sequence[str]) -> dict[str, Array]:
    """With parents before their children."""
    parts, offset = {}, 0
    for name in names:
        shape = _shape(system, name)
        parts[name] = position[offset : (offset := offset + math.prod(shape))].reshape(shape)
    return {name: parts[name] for name in system.parents_first(names)}


def constrain(system: System, position: Position, names: Sequence[str]) -> tuple[dict[str, Array], Real]:
    """The named parameters, and their prior density in these coordinates. Any free parents must be among them.

    It is -inf where rounding would reach the edge of a prior's support, and a move then stays where it is.
    """
    params: dict[str, Array] = {}
    log_jacobian = jnp.zeros(())
    for name, free in _parts(system, position, names).items():
        transform = biject_to(system.prior(name, params).support)
        params[name] = value = transform(free)
        faithful = jnp.all(jnp.abs(transform.inv(value) - free) < 0.01 + 100 * epsilon() * jnp.abs(free))
        may_be_zero = free == 0 if free.shape == value.shape else jnp.any(free == 0)
        faithful &= jnp.all(may_be_zero | (jnp.abs(value) > 2 * smallest()))
        log_jacobian += jnp.where(faithful, jnp.sum(transform.log_abs_det_jacobian(free, value)), -jnp.inf)
    return params, log_jacobian + system.log_prior(params, names)


def uncentred(system: System, position: Position, names: Sequence[str]) -> tuple[Position, Real]:
    """With each parameter that has parents measured from the centre of its prior, in units of its scale. A parent that
    moves in those coordinates takes its children with it. Also the log Jacobian of `centred` there.

    Entries past the named parameters stay as they are.
    """
    return _rescaled(system, position, names, is_centred=True)


def centred(system: System, position: Position, names: Sequence[str]) -> tuple[Position, Real]:
    """The inverse of `uncentred`, and its log Jacobian."""
    return _rescaled(system, position, names, is_centred=False)


def _rescaled(system: System, position: Position, names: Sequence[str], is_centred: bool) -> tuple[Position, Real]:
    log_jacobian = jnp.zeros(())
    if system.links.keys().isdisjoint(names):
        return position, log_jacobian
    params: dict[str, Array] = {}
    parts = _parts(system, position, names)
    for name, part in parts.items():
        prior, free = system.prior(name, params), part
        if name in system.links:
            location, scale = location_and_scale(prior)
            free = part if is_centred else location + scale * part
            parts[name] = (part - location) / scale if is_centred else free
            log_jacobian += jnp.log(scale).sum()
        params[name] = biject_to(prior.support)(free)
    rest = position[dimensions(system, names) :]
    return jnp.concatenate([*(parts[name].ravel() for name in names), rest]), log_jacobian


def parent_axes(system: System, names: Sequence[str]) -> np.ndarray:
    """The coordinates on which the prior of another of the names depends."""
    parents = {parent for name in names if name in system.links for parent in parents_of(system.links[name])}
    sizes = [dimensions(system, [name]) for name in names]
    return np.flatnonzero(np.repeat(np.array([name in parents for name in names], bool), np.array(sizes, int)))


def joint_names(system: System) -> list[str]:
    """The parameters in a joint position. The starting counts stand in for a Dirichlet `p_init`, and the filter sums
    over the latent values."""
    return [name for name in system.free if system.conjugate.get(name) is not Dirichlet and name not in system.latents]


def is_count(system: System) -> np.ndarray:
    """Which entries of a joint position are log(count + 1/2), for the system's `drawn_places`."""
    return np.arange(-dimensions(system, joint_names(system)), len(system.drawn_places)) >= 0


def to_position(system: System, params: Params, start: Counts) -> Position:
    position = unconstrain(system, params, joint_names(system))
    if system.start is not None:
        return position
    return jnp.concatenate([position, jnp.log(system.drawn(start).ravel()[system.drawn_places] + 0.5)])


def from_position(
    system: System, params: Params, position: Position, fixed: ArrayLike | None
) -> tuple[dict[str, Array], Counts, Real]:
    """Parameters, starting counts and their prior density; or, if `fixed`, the given parameters and the counts'."""
    moved, density = constrain(system, position, joint_names(system))
    if fixed is None:
        params, fixed = {**params, **moved}, False
    else:
        params, density = select(fixed, (dict(params), jnp.zeros(())), ({**params, **moved}, density))
    if system.start is not None:
        return dict(params), jnp.asarray(system.start), density
    counts = jnp.floor(jnp.exp(position[dimensions(system, joint_names(system)) :]))
    drawn = with_rest(system.drawn_places, counts, system.to_draw, system.network.inside)
    density += log_start(system, params, drawn, fixed)
    return dict(params), system.start_from(drawn), jnp.where(jnp.all(drawn >= 0), density, -jnp.inf)


def log_start(system: System, params: Params, drawn: Counts, fixed: ArrayLike = False) -> Real:
    """Of the drawn counts, less `log_start_constant`. Unless `fixed`, a Dirichlet `p_init` is integrated out."""
    if system.start_priors is not None:
        return system.start_priors.log_density(drawn)
    density = times_log(drawn, system.start_probabilities(params)).sum()
    if P_INIT in system.conjugate:
        prior = system.priors[P_INIT]
        pooled = drawn if prior.batch_shape else drawn.sum(0)
        density = jnp.where(fixed, density, log_gamma(prior.concentration + pooled).sum())
    return density - log_gamma(drawn + 1).sum()


def log_start_constant(system: System) -> Real:
    if system.start_priors is not None:
        return -system.start_priors.log_fit
    constant = log_gamma(system.to_draw + 1).sum()
    if P_INIT not in system.conjugate:
        return constant
    prior = system.priors[P_INIT]
    total, pooled = prior.concentration.sum(-1), system.to_draw if prior.batch_shape else system.to_draw.sum()
    return constant + jnp.sum(log_gamma(total) - log_gamma(total + pooled)) - log_gamma(prior.concentration).sum()
