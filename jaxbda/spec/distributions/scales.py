"""Roughly where a prior lies, and how widely. Only proposals and first guesses rest on this."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array

from jaxbda._backend.arrays import finite, is_traced
from jaxbda.spec.distributions.latent import Noise, Walk, is_used
from jaxbda.spec.distributions.parts import RESHAPED

_LOCATED = dist.Normal, dist.LogNormal, dist.StudentT, dist.Cauchy, dist.Laplace, dist.Logistic
_FAR = 2.5  # scales


def typical_value(prior: dist.Distribution) -> Array:
    """Its mean, if it has one."""
    feasible = prior.support.feasible_like(jnp.zeros(prior.shape()))
    return finite(jnp.broadcast_to(_moment(prior, "mean"), prior.shape()), feasible)


def location_and_scale(prior: dist.Distribution) -> tuple[Array, Array]:
    """Of each of its unconstrained coordinates."""
    onto, base = dist.biject_to(prior.support), prior
    shape = tuple(onto.inverse_shape(prior.shape()))
    while isinstance(base, RESHAPED):
        base = base.base_dist
    if type(base) in _LOCATED:
        location, scale = base.loc, base.scale
    elif isinstance(base, dist.GaussianRandomWalk):
        location, scale = 0.0, jnp.asarray(base.scale)[..., None]
    elif isinstance(base, Walk):
        location, scale = 0.0, jnp.where((jnp.arange(shape[0]) > 0) & is_used(base), base.scale, 1.0)
    elif isinstance(base, Noise):
        location, scale = 0.0, jnp.where(is_used(base), base.concentration**-0.5, 1.0)
    elif shape == prior.shape():  # by the delta method
        mean = typical_value(prior)
        location, change = onto.inv(mean), 1e-3 * jnp.sqrt(_moment(prior, "variance"))
        scale = 1e3 * jnp.abs(onto.inv(mean + change) - location)
    else:
        location, scale = 0.0, 1.0
    scale = jnp.where((scale > 0) & (scale < jnp.inf), scale, 1.0)
    return jnp.broadcast_to(finite(jnp.asarray(location)), shape), jnp.broadcast_to(scale, shape)


def far_values(prior: dist.Distribution) -> list[Array]:
    """One well out on each side, unless it is traced."""
    if is_traced(prior):
        return []
    (location, scale), onto = location_and_scale(prior), dist.biject_to(prior.support)
    return [onto(location + side * _FAR * scale) for side in (-1, 1)]


def _moment(prior: dist.Distribution, name: str) -> Any:
    try:
        return getattr(prior, name)
    except NotImplementedError:
        return jnp.nan
