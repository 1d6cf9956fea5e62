"""What a prior is made of, and which of its parts are known to draw from their own density."""

import inspect
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro.distributions import transforms

# The tests hold the density of each of these families to its draws. The common ones need no mending.
COMMON: tuple[type, ...] = tuple(
    getattr(dist, name)
    for name in """Beta Cauchy Chi2 Dirichlet Exponential Gamma GaussianRandomWalk HalfCauchy HalfNormal InverseGamma
    Kumaraswamy Laplace LogNormal LogUniform Logistic MultivariateNormal Normal Pareto SoftLaplace StudentT Uniform
    Weibull""".split()  # noqa: SIM905
)
RARE: tuple[type, ...] = tuple(
    getattr(dist, name)
    for name in """AsymmetricLaplace BetaProportion CAR Dagum GaussianStateSpace Gompertz Gumbel LKJCholesky
    LeftTruncatedGamma Levy LowRankMultivariateNormal MultivariateStudentT RightTruncatedGamma TwoSidedTruncatedGamma
    ZeroSumNormal""".split()  # noqa: SIM905
    if hasattr(dist, name)  # some are newer than the oldest NumPyro that is allowed
)
RESHAPED = (dist.ExpandedDistribution, dist.Independent)
TRUNCATED = (dist.LeftTruncatedDistribution, dist.RightTruncatedDistribution, dist.TwoSidedTruncatedDistribution)
TRANSFORMED = (dist.TransformedDistribution, dist.FoldedDistribution)
MIXTURES = (dist.MixtureGeneral, dist.MixtureSameFamily)


class ByStratum(dist.Distribution):
    """Independent priors of one shape, along a new first axis."""

    pytree_data_fields = ("priors",)

    def __init__(self, priors: Sequence[dist.Distribution]) -> None:
        self.priors = list(priors)
        batch_shape = min((prior.batch_shape for prior in priors), key=len)
        super().__init__((len(priors), *batch_shape), priors[0].shape()[len(batch_shape) :], validate_args=False)

    def sample(self, key: PRNGKeyArray | None, sample_shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        assert key is not None
        draws = [prior.sample(jax.random.fold_in(key, g), sample_shape) for g, prior in enumerate(self.priors)]
        return jnp.stack(draws, len(sample_shape))

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Float[Array, "..."]:
        value = jnp.broadcast_to(value, jnp.broadcast_shapes(jnp.shape(value), self.shape()))
        axis, kept = value.ndim - len(self.shape()), value.ndim - self.event_dim - 1
        each = [jnp.asarray(prior.log_prob(value.take(g, axis))) for g, prior in enumerate(self.priors)]
        return jnp.stack([density.sum(tuple(range(kept, density.ndim))) for density in each], axis)

    @property
    def mean(self) -> Float[Array, "..."]:
        return jnp.stack([jnp.broadcast_to(prior.mean, prior.shape()) for prior in self.priors])


# The ways to make a prior from others, and the attribute that holds those.
HOLDERS: dict[Any, str] = {
    **dict.fromkeys((*RESHAPED, *TRUNCATED, *TRANSFORMED), "base_dist"),
    dist.MixtureGeneral: "_component_distributions",
    dist.MixtureSameFamily: "_component_distribution",
    ByStratum: "priors",
}


def parts_of(prior: dist.Distribution) -> list[dist.Distribution]:
    """The priors that a holder is made from."""
    held = vars(prior)[HOLDERS[type(prior)]] if type(prior) in HOLDERS else []
    return list(held) if isinstance(held, list) else [held]


def all_parts(prior: dist.Distribution) -> Iterator[dist.Distribution]:
    """The prior, its parts, their parts and so on."""
    yield prior
    for part in parts_of(prior):
        yield from all_parts(part)


def is_common(prior: dist.Distribution) -> bool:
    """Whether it is a common family, perhaps reshaped or truncated."""
    return all(type(part) in (*COMMON, *RESHAPED, *TRUNCATED) for part in all_parts(prior))


def steps_of(prior: dist.Distribution) -> list[transforms.Transform]:
    """The transforms of a transformed prior, one by one."""

    def steps(transform: Any) -> list[transforms.Transform]:
        if type(transform) is transforms.ComposeTransform:
            return [step for part in transform.parts for step in steps(part)]
        if type(transform) is transforms.IndependentTransform:
            return steps(transform.base_transform)
        return [transform]

    return [step for whole in vars(prior)["transforms"] for step in steps(whole)]


def is_elementwise(transform: transforms.Transform) -> bool:
    return transform.domain.event_dim == transform.codomain.event_dim == 0


def is_numpyro_transform(transform: transforms.Transform) -> bool:
    """Also of what it inverts."""
    inner = [value for value in vars(transform).values() if isinstance(value, transforms.Transform)]
    return type(transform).__module__.startswith("numpyro.") and all(map(is_numpyro_transform, inner))


def arguments_of(built: Any) -> dict[str, Any]:
    """What a distribution or a transform was made from, in its constructor's order."""
    names = [name for name in inspect.signature(type(built)).parameters if name not in ("validate_args", "domain")]
    return {name: getattr(built, name) for name in names if getattr(built, name, None) is not None}
