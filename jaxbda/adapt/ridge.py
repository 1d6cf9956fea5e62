"""The bend of the posterior's ridge, by regression of each parameter on those before it and on their products."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbda._backend.arrays import Real, finite, matmul, matvec, select
from jaxbda._backend.matrices import cholesky, inverse
from jaxbda.adapt.base import Estimate
from jaxbda.moves.joint.ridge import Moments, Ridge

_MEMORY = 0.8  # of what earlier windows showed, in each one
_STATES_FOR_A_TERM = 3
_CHANCE = 2.0  # times what as many useless terms would explain on average, which is not believed
_LEAST_GAIN = 0.15  # in the log of the determinant of the covariance
_JITTER = 1e-7

Matrix = Float[Array, "rows columns"]


def learnt(
    ridge: Ridge, moments: Moments, states: Real, estimate: Estimate, is_count: np.ndarray
) -> tuple[Ridge, Estimate]:
    """With more moments, which are worth so many independent states. Also the estimate for the straightened position.
    Unless it is clearly bent, the ridge stays straight, and the estimate as it is."""
    if not ridge.factors:
        return ridge, estimate
    moments, states, size = _MEMORY * ridge.moments + moments, _MEMORY * ridge.states + states, len(is_count)
    means = moments[0, 1:] / moments[0, 0]
    covariance = moments[1:, 1:] / moments[0, 0] - means[:, None] * means

    # Each product comes just after its later factor.
    order = np.argsort(np.concatenate([np.arange(size), ridge.pairs[0] + 0.5]), kind="stable")
    back = np.argsort(order)
    residuals, variances = _regressed(covariance[order][:, order])
    residuals, variances = residuals[back[:size]][:, back], variances[back[:size]]
    gains = jnp.log(_regressed(covariance[:size, :size])[1] / variances)
    by_chance = _CHANCE * np.sum(ridge.pairs[0] < np.arange(size)[:, None], axis=1) / states
    trust = jnp.clip(finite(jnp.subtract(1, by_chance / gains)), 0.0, 1.0) * ~is_count
    bends = -matmul(inverse(residuals[:, :size]), trust[:, None] * residuals[:, size:])
    bends *= (ridge.pairs[0] < np.arange(size)[:, None]) & ~is_count[:, None]

    straighten = jnp.concatenate([jnp.eye(size), -bends], axis=1)
    own = estimate._replace(
        mean=ridge.centre + matvec(straighten, means), covariance=matmul(matmul(straighten, covariance), straighten.T)
    )
    is_bent = (jnp.sum(trust * gains) > _LEAST_GAIN) & (states > _STATES_FOR_A_TERM * len(means))
    is_bent &= jnp.isfinite(own.covariance).all()
    return Ridge(ridge.centre, jnp.where(is_bent, bends, 0.0), moments, states), select(is_bent, own, estimate)


def _regressed(covariance: Matrix) -> tuple[Matrix, Float[Array, " rows"]]:
    """The weights that give each term less its regression on those before it, and the variance of that."""
    scales = jnp.sqrt(jnp.maximum(jnp.diag(covariance), 0.0) + _JITTER**2)
    root = scales[:, None] * cholesky(covariance / scales[:, None] / scales + _JITTER * jnp.eye(len(scales)))
    return jnp.diag(root)[:, None] * inverse(root), jnp.diag(root) ** 2
