"""Priors of a user's own making, a short way to write any prior, and the sampler's target by quadrature."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from model_parts import STRATA
from numpyro.distributions import biject_to, constraints, transforms

from jaxbda._backend.arrays import smallest
from jaxbda.spec.labels import Named
from jaxbda.spec.prior_forms import as_prior

DRAWS = 20_000
LIMIT = 2.5 / np.sqrt(DRAWS)  # Kolmogorov's distance passes this with a probability below 1e-5


class Days(dist.Gamma):
    def __init__(self, days=5.0, firmness=4.0):
        super().__init__(firmness, firmness * days)


class Rayleigh(dist.Distribution):
    pytree_data_fields = ("scale", "error")
    arg_constraints: ClassVar = {"scale": constraints.positive}
    support = constraints.positive

    def __init__(self, scale, error=1.0):
        self.scale, self.error = scale, error
        super().__init__()

    def sample(self, key, sample_shape=()):
        return self.error * self.scale * jnp.sqrt(2 * jax.random.exponential(key, sample_shape))

    def log_prob(self, value):
        return jnp.log(value / self.scale**2) - value**2 / (2 * self.scale**2)


class Tanh(transforms.Transform):
    def __call__(self, x):
        return jnp.tanh(x)

    def tree_flatten(self):
        return (), ((), {})


def mix(*parts, **options):
    weights = np.arange(1, len(parts) + 1)
    return dist.MixtureGeneral(dist.Categorical(weights / weights.sum()), list(parts), **options)


def through(base, *steps):
    return dist.TransformedDistribution(base, list(steps))


NAMES = {name.replace("Transform", ""): value for name, value in vars(transforms).items() if name.endswith("Transform")}
NAMES |= vars(dist) | vars(constraints) | globals() | {"inf": np.inf, "A": np.array, "TIED": [[1, 0.6], [0.6, 1]]}


def built(text, **more):
    """Priors are written as text, so that each is made under its test's precision."""
    try:
        return eval(text, NAMES | more)
    except NameError as error:
        if error.name.startswith(("Hurdle", "TruncatedGamma")):
            pytest.skip(f"this NumPyro has no {error.name}")
        raise


def slow(*cases):
    return [pytest.param(*case if isinstance(case, tuple) else [case], marks=pytest.mark.slow) for case in cases]


def stored(prior):
    return jax.tree.map(lambda leaf: leaf, as_prior("x", prior, Named("strata", pd.Index(list(STRATA))), ()))


def target(prior, position):
    """The value and its log density on the unconstrained scale, as the sampler has them."""
    onto = biject_to(prior.support)
    value = onto(position)
    density = jnp.sum(prior.log_prob(value)) + jnp.sum(onto.log_abs_det_jacobian(position, value))
    reached = jnp.all(prior.support(value)) & jnp.all((jnp.abs(value) > 2 * smallest()) | jnp.any(position == 0))
    return value, jnp.where(reached & ~jnp.isnan(density), density, -jnp.inf)


def integrated(prior):
    """A grid of values and the mass at each, for a prior of one or two dimensions."""
    shape = biject_to(prior.support).inverse_shape(prior.shape())
    size = int(np.prod(shape))
    grid, step = np.linspace(*((-9, 9, 100_001) if size == 1 else (-3.5, 3.5, 2001)), retstep=True)
    axes = np.stack(np.meshgrid(*[grid] * size), -1).reshape(-1, size)
    values, density = jax.jit(jax.vmap(target, (None, 0)))(prior, np.sinh(axes).reshape(-1, *shape))
    masses = np.exp(np.asarray(density, float)) * np.prod(step * np.cosh(axes), -1)
    return np.asarray(values, float).reshape(len(axes), -1), masses


def assert_targets(prior, draws):
    values, masses = integrated(prior)
    draws = np.asarray(draws, float).reshape(DRAWS, -1)
    assert masses.sum() == pytest.approx(1, abs=0.005)
    values, masses = values[masses > 0], masses[masses > 0]
    for column, drawn in zip([*values.T, values.prod(1)], [*draws.T, draws.prod(1)], strict=True):
        cuts = np.quantile(drawn, np.linspace(0.02, 0.98, 25))
        expected = np.bincount(np.searchsorted(cuts, column), masses, len(cuts) + 1).cumsum()[:-1]
        np.testing.assert_allclose((drawn <= cuts[:, None]).mean(1), expected, atol=LIMIT)


def draws_of(prior):
    return jax.jit(lambda key: prior.sample(key, (DRAWS,)))(jax.random.key(1))
