"""How far leaps move the posterior, as the linear-noise approximation shows it.

Over one cell that approximation has the mean of a leap, and its noise to the same order. So the difference that half
the step makes to its log likelihood is nearly the difference that it would make to the true one. To first order, that
moves the posterior mean by the posterior covariance times its gradient.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxbda._backend.arrays import Real, finite, matvec, smallest
from jaxbda._backend.native import native
from jaxbda.process.coordinates import Position, from_position
from jaxbda.process.paths.grid import leap_grid, most_cells
from jaxbda.process.reports import Target
from jaxbda.smc.linear_noise import LinearNoise, kalman_filter
from jaxbda.spec.distributions.scales import typical_value
from jaxbda.spec.scope import P_INIT

HIGHEST_ERROR = 0.05  # in posterior standard deviations, which is under the Monte Carlo error of an ESS of 400
_REST = 4 / 3  # the whole error over what halving the step removes, at second order
_ROOM = 4  # for the halved step, in times the cells of a filter's grid


def shortest_leap(target: Target) -> Real:
    """Whose error can be measured."""
    return 2 * (target.reports.end - target.reports.begin) / (_ROOM * most_cells(target))


@native
def leap_error(target: Target, mean: Position, root: Float[Array, "dimensions dimensions"], longest: ArrayLike) -> Real:
    """The largest shift of a posterior mean, in its standard deviations. `root` is that of the posterior covariance."""
    (system, reports), size = target, len(mean)
    if not size:
        return jnp.zeros(())
    given = {P_INIT: typical_value(system.priors[P_INIT])} if P_INIT in system.conjugate else {}

    def log_likelihood(case: tuple[Position, Real]) -> Real:
        params, start, _ = from_position(system, given, case[0], None)
        grid = leap_grid(reports, case[1], _ROOM * most_cells(target))
        model = LinearNoise.of(system, reports, grid, system.evaluate(params), for_likelihood=True)
        return kalman_filter(model, start).predicted.log_likelihood(target)

    positions = jnp.tile(jnp.concatenate([mean + root.T, mean - root.T]), (2, 1))
    steps = jnp.repeat(longest * jnp.array([1.0, 0.5]), 2 * size)
    coarse, fine = lax.map(log_likelihood, (positions, steps)).reshape(2, 2, size)
    above, below = _REST * (fine - coarse)
    shifts = matvec(root, finite(above - below) / 2)
    return jnp.max(jnp.abs(shifts) / jnp.sqrt(jnp.sum(root**2, axis=1) + smallest()))
