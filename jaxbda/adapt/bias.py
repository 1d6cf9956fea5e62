"""The regression that predicts the surrogate's error, from its sums of products in each window."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbda._backend.arrays import Flag, Real, finite, matvec
from jaxbda._backend.matrices import inverse
from jaxbda.moves.joint.bias import WIDEST, Bias, Misfit, Products

_MEMORY = 0.85  # of what earlier windows showed, in each one
_MISFIT_MEMORY = 0.6  # which is shorter, since each window has a better fit
_RIDGE = 0.005
_STATES_FOR_ONE = 3  # that is independent of the others


def learnt(bias: Bias, products: Products, is_typical: Flag) -> Bias:
    """By least squares, shrunk by the share of the fit that chance would explain."""
    states, sums = products[0, 0], products[0, 1:]
    shift = sums / jnp.maximum(states, 1)
    scatter = _MEMORY * bias.scatter + jnp.where(is_typical, products[1:, 1:] - shift[:, None] * sums, 0.0)
    states, size = _MEMORY * bias.states + states * is_typical, len(bias.slopes)

    own = scatter[:-1, :-1]
    slopes = matvec(inverse(own + jnp.eye(size) * (_RIDGE * own + 1e-4 * (states + 1))), scatter[-1, :-1])
    explained = jnp.sum(slopes * scatter[-1, :-1])
    by_chance = (scatter[-1, -1] - explained) * size / jnp.maximum(states / _STATES_FOR_ONE - size, 1e-3)
    trust = jnp.clip(finite(1 - by_chance / explained), 0.0, 1.0)
    bound = finite(WIDEST * trust * jnp.sqrt(explained / states))
    slopes = finite(trust * slopes)
    # Earlier windows also tell what error to expect at the new centre.
    expected = jnp.sum(slopes * shift[:-1])
    share = jnp.where(is_typical, products[0, 0] / jnp.maximum(states, 1), 1.0)
    shift = jnp.append(shift[:-1], expected + share * (shift[-1] - expected))
    return Bias(bias.centre + shift, scatter, states, slopes, bound)


def residual(bias: Bias) -> tuple[Real, Real]:
    """The mean and the variance, at the chains' states, of the error that the correction leaves."""
    contrast = jnp.append(-bias.slopes, 1.0)
    return bias.centre[-1], jnp.sum(contrast * matvec(bias.scatter, contrast)) / bias.states


def learnt_misfit(misfit: Misfit, powers: Float[Array, " 3"], is_typical: Flag) -> Misfit:
    number, total, squares = powers
    shift, kept = total / jnp.maximum(number, 1), _MISFIT_MEMORY * misfit.states
    scatter, states = kept * misfit.variance + squares - shift * total, (kept + jnp.maximum(number - 1, 0)) * is_typical
    return Misfit(misfit.mean + shift, jnp.where(states > 0, scatter / states, 0.0), states)
