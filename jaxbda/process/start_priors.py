"""A start in which some counts have priors of their own, and each stratum's first compartment has the rest.

The moves that redraw subjects propose each one's first compartment apart from the others', with the chances `shares`.
They then correct for that by `log_excess`.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbda._backend.arrays import Real, finite, fresh, log_gamma, times_log
from jaxbda._backend.poisson import sample_counts
from jaxbda.process.rounding import namespace
from jaxbda.spec.distributions.scales import typical_value
from jaxbda.spec.prior_tree import PriorTree
from jaxbda.spec.start import Place, log_count_prior

Drawn = Float[Array, "strata inside"]
ByPlace = Float[Array, " places"]


class StartPriors(eqx.Module):
    places: tuple[int, ...] = eqx.field(static=True)  # each is `stratum * inside + compartment`
    families: tuple[PriorTree, ...]  # their priors, in that order, with those that are alike stacked
    log_fit: Real

    @classmethod
    def of(cls, priors: dict[Place, Any], inside: int, log_fit: Any) -> "StartPriors":
        alike: dict[Any, dict[int, PriorTree]] = {}
        for (stratum, compartment), prior in priors.items():
            tree = PriorTree({"": prior})
            form = jax.tree.structure(tree), *map(np.shape, jax.tree.leaves(tree))
            alike.setdefault(form, {})[stratum * inside + compartment] = tree
        stacked = (jax.tree.map(lambda *x: namespace(x).stack(x), *trees.values()) for trees in alike.values())
        return cls(tuple(place for trees in alike.values() for place in trees), tuple(stacked), fresh(log_fit))

    def shares(self, to_draw: Float[Array, " strata"], inside: int) -> Drawn:
        means = spread(self.places, jnp.maximum(self._each(typical_value), 0.5), (len(to_draw), inside))
        counts = means.at[:, 0].set(jnp.maximum(to_draw - means.sum(1), 0.5))
        return counts / counts.sum(1, keepdims=True)

    def log_density(self, drawn: Drawn) -> Real:
        """Of the counts, before they are confined to the population. Between whole ones it is interpolated."""
        counts = drawn.ravel()[np.array(self.places)]
        below, above = self._each(log_count_prior, jnp.floor(counts)[:, None] + np.arange(2)).T
        share = counts % 1
        return jnp.sum(jnp.where(share > 0, (1 - share) * below + share * above, below))

    def log_excess(self, drawn: Drawn, shares: Drawn) -> Real:
        """The probability of these counts, over that which independent subjects would give them."""
        ways = log_gamma(drawn.sum(1) + 1).sum() - log_gamma(drawn + 1).sum()
        return self.log_density(drawn) - self.log_fit - ways - times_log(drawn, shares).sum()

    def sample(self, key: PRNGKeyArray, to_draw: Float[Array, " strata"], inside: int) -> Drawn:
        def redraw(carry: tuple[PRNGKeyArray, Drawn]) -> tuple[PRNGKeyArray, Drawn]:
            (key, own), drawn = jax.random.split(carry[0]), carry[1]
            counts = self._each(lambda prior, key: sample_counts(key, prior), jax.random.split(own, len(self.places)))
            return key, jnp.where(drawn[:, :1] < 0, with_rest(self.places, counts, to_draw, inside), drawn)

        first = key, jnp.full((len(to_draw), inside), -1.0, float)
        return lax.while_loop(lambda carry: jnp.any(carry[1][:, 0] < 0), redraw, first)[1]

    def within_support(self, drawn: Drawn) -> Drawn:
        def nearest(prior: Any, count: Real) -> Real:
            ends = getattr(prior.support, "lower_bound", 0), getattr(prior.support, "upper_bound", np.inf)
            count = jnp.clip(count, *ends)
            return jnp.where(log_count_prior(prior, count) > -jnp.inf, count, finite(jnp.round(typical_value(prior))))

        counts = self._each(nearest, drawn.ravel()[np.array(self.places)])
        return with_rest(self.places, counts, drawn.sum(1), drawn.shape[1])

    def _each(self, function: Any, *values: Array) -> ByPlace:
        """`function(prior, *values)` at each place."""
        ends = np.cumsum([0, *(len(jax.tree.leaves(family)[0]) for family in self.families)])
        mapped = jax.vmap(lambda tree, *own: jnp.asarray(function(tree[""], *own), float))
        parts = zip(self.families, ends, ends[1:], strict=False)
        return jnp.concatenate([mapped(family, *(x[first:end] for x in values)) for family, first, end in parts])


def spread(places: Any, values: ByPlace, shape: tuple[int, int], otherwise: float = 0.0) -> Drawn:
    which = np.full(shape, len(places))
    which.flat[list(places)] = np.arange(len(places))
    return jnp.append(values, otherwise)[which]


def with_rest(places: Any, counts: ByPlace, to_draw: Float[Array, " strata"], inside: int) -> Drawn:
    drawn = spread(places, counts, (len(to_draw), inside))[:, 1:]
    return jnp.concatenate([to_draw[:, None] - drawn.sum(1, keepdims=True), drawn], axis=1)
