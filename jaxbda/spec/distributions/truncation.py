"""Truncated priors that NumPyro's differences of distribution functions cannot serve."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxbda._backend.arrays import is_traced

_FARTHEST, _NARROWEST = 3.5, 0.01  # in scales: these leave the mass a hundred times float32's rounding
_POWERS = range(-24, 57)  # panels end at 2 ** power scales from the peak
_NODES = 8


def limits_of(prior: Any) -> tuple[Any, Any]:
    return vars(prior).get("low", -np.inf), vars(prior).get("high", np.inf)


def is_mild(prior: Any) -> bool:
    """Whether NumPyro is known to get a truncated prior right. It cannot draw a StudentT's without another library."""
    if is_traced(prior) or isinstance(prior.base_dist, dist.StudentT):
        return False
    low, high = ((end - prior.base_dist.loc) / prior.base_dist.scale for end in limits_of(prior))
    return bool(np.all((low <= _FARTHEST) & (high >= -_FARTHEST) & (high - low >= _NARROWEST)))


class Truncated(dist.Distribution):
    """A density that falls away on both sides of `loc`, between two limits, however little mass lies there.

    Panels double in width from the highest point. Quadrature on them gives the mass, and the density at their inner
    edges is an envelope for exact draws by rejection.
    """

    def __init__(self, prior: Any) -> None:
        super().__init__(prior.batch_shape, validate_args=False)
        self.base = prior.base_dist
        low, high, loc, scale = (
            jnp.broadcast_to(jnp.asarray(value, float), self.batch_shape)
            for value in (*limits_of(prior), self.base.loc, self.base.scale)
        )
        self.low, self.high, peak = low, high, jnp.clip(loc, low, high)
        reach = scale * self._first_axis(np.array([0.0, *(2.0**power for power in _POWERS)]))
        down, up = jnp.maximum(peak - reach, low), jnp.minimum(peak + reach, high)
        self.inner = jnp.concatenate([down[:-1], up[:-1]])
        self.widths = jnp.concatenate([down[1:], up[1:]]) - self.inner
        self.log_peak = self.base.log_prob(peak)

    def _first_axis(self, values: np.ndarray) -> Float[Array, "n ..."]:
        return jnp.asarray(values, float).reshape(-1, *(1,) * len(self.batch_shape))

    def _height(self, value: ArrayLike) -> Float[Array, "..."]:
        return jnp.exp(self.base.log_prob(value) - self.log_peak)

    def _quadrature(self) -> tuple[Float[Array, "nodes panels ..."], Float[Array, "nodes panels ..."]]:
        nodes, weights = (self._first_axis(part)[:, None] for part in np.polynomial.legendre.leggauss(_NODES))
        points = self.inner + self.widths * (nodes + 1) / 2
        return points, self._height(points) * jnp.abs(self.widths) * weights / 2

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Float[Array, "..."]:
        return self.base.log_prob(value) - self.log_peak - jnp.log(self._quadrature()[1].sum((0, 1)))

    @property
    def mean(self) -> Float[Array, "..."]:
        """NaN where a tail is too heavy to have one."""
        points, masses = self._quadrature()
        moments = jnp.abs(points * masses).sum(0)
        settles = moments[len(_POWERS) - 1] + moments[-1] < 1e-4 * moments.sum(0)
        return jnp.where(settles, (points * masses).sum((0, 1)) / masses.sum((0, 1)), jnp.nan)

    def sample(self, key: PRNGKeyArray | None, sample_shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        shape, tops = self.shape(sample_shape), self._height(self.inner)
        logits, entries = jnp.log(tops * jnp.abs(self.widths)), jnp.indices(self.batch_shape, sparse=True)

        def attempt(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            key, draws, done = state
            key, panel_key, point_key = jax.random.split(key, 3)
            panel = (jax.random.categorical(panel_key, jnp.moveaxis(logits, 0, -1), shape=shape), *entries)
            along, up = jax.random.uniform(point_key, (2, *shape))
            point = jnp.clip(self.inner[panel] + along * self.widths[panel], self.low, self.high)
            return key, jnp.where(done, draws, point), done | ~(up * tops[panel] > self._height(point))  # NaN ends it

        start = key, jnp.zeros(shape), jnp.zeros(shape, bool)
        return jax.lax.while_loop(lambda state: ~state[2].all(), attempt, start)[1]
