"""Counts of which only a share has been reported so far.

Each case is among that share by itself, which lowers the detection. The share is uncertain. What all of a stream's
counts have in common of that is a parameter, and the rest is summed out, as more dispersion.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxbda._backend.arrays import Index, pick, smallest
from jaxbda.process import families
from jaxbda.process.terms import Table
from jaxbda.spec.piecewise import Params

PACE = "pace_of_reports"  # that parameter: a standard normal for each stream, above 0 if reports have been quick

_NODES, _WEIGHTS = (tuple(part.tolist()) for part in np.polynomial.hermite_e.hermegauss(5))
_GRID, _REACH = 64, 5.0  # points, and standard deviations either way, over which one share is drawn

ByReport = Float[Array, "reports streams"]


class Lateness(eqx.Module):
    """Of one kind's streams. The last three fields are those of `Completeness`."""

    places: Int[Array, " streams"]  # in that parameter
    centre: ByReport
    shared: ByReport
    own: ByReport

    def in_row(self, report: Index) -> "Lateness":
        return Lateness(self.places, *(pick(x, report)[None] for x in (self.centre, self.shared, self.own)))

    def thinned(self, family: families.Family, terms: dict[str, Table], params: Params) -> dict[str, Table]:
        """The terms of the family that `when_late` gives, from those of the stream's own."""
        centre, weights = self._centre(params), np.array(_WEIGHTS) / sum(_WEIGHTS)
        rests = [jax.nn.sigmoid(-centre - node * self.own) for node in _NODES]
        rest = sum(weight * x for weight, x in zip(weights, rests, strict=True))
        share = jnp.where(self.own > 0, jnp.maximum(1 - rest, 1e-6), jax.nn.sigmoid(centre))
        variance = sum(weight * (x - rest) ** 2 for weight, x in zip(weights, rests, strict=True))
        detection, noise = terms["detection"] * share, jnp.where(self.own > 0, variance / share**2, 0.0)
        if isinstance(family, families.Binomial):
            correlation = noise * detection / jnp.maximum(1 - detection, smallest())
            return {"detection": detection, "correlation": jnp.minimum(correlation, 0.99)}
        spread = 1 / terms["dispersion"] if "dispersion" in terms else 1e-12
        return {"detection": detection, "dispersion": 1 / (spread + noise + spread * noise)}

    def sample_rest(
        self, key: PRNGKeyArray, family: families.Family, terms: dict[str, Table], params: Params, y: Array, n: Array
    ) -> ByReport:
        """The cases still to be reported, given those so far and the hidden counts. The family is the stream's own."""
        offset_key, share_key, rest_key = jax.random.split(key, 3)
        points = (jnp.arange(_GRID)[:, None, None] + jax.random.uniform(offset_key, y.shape)) / _GRID
        normals = _REACH * (2 * points - 1)
        shares = jax.nn.sigmoid(self._centre(params) + normals * self.own)
        logs = family.log_density(y, n, terms | {"detection": terms["detection"] * shares}) - normals**2 / 2
        below = jnp.cumsum(jax.nn.softmax(logs, axis=0), axis=0) < jax.random.uniform(share_key, y.shape)
        share = jnp.take_along_axis(shares, jnp.minimum(below.sum(0), _GRID - 1)[None], axis=0)[0]
        return family.sample_rest(rest_key, y, n, share, terms)

    def _centre(self, params: Params) -> ByReport:
        pace = jnp.atleast_1d(params[PACE])[self.places] if PACE in params else 0.0
        return self.centre + self.shared * pace


def when_late(family: families.Family) -> families.Family:
    return families.BetaBinomial() if isinstance(family, families.Binomial) else families.NegativeBinomial()
