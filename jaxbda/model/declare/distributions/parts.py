"""What a prior is made of, and which of its parts are known to draw from their own density."""

import inspect
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro.distributions import transforms

# The tests hold the common families to the trial that any other prior must pass as a model is built, which spares
# these a compilation there.
COMMON: tuple[type, ...] = tuple(
    getattr(dist, name)
    for name in """Beta Cauchy Chi2 Dirichlet Exponential Gamma GaussianRandomWalk HalfCauchy HalfNormal InverseGamma
    Kumaraswamy Laplace LogNormal LogUniform Logistic MultivariateNormal Normal Pareto SoftLaplace StudentT Uniform
    Weibull""".split()  # noqa: SIM905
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
    **dict.fromkeys((*RESHAPED, *TRUNCATED, *TRANSFORMED, dist.MaskedDistribution), "base_dist"),
    dist.MixtureGeneral: "_component_distributions",
    dist.MixtureSameFamily: "_component_distribution",
    dist.GaussianCopula: "marginal_dist",
    ByStratum: "priors",
}
_HARMLESS = {"mean", "variance", "mode", "entropy", "arg_constraints", "reparametrized_params", "infer_shapes"}


def family_of(prior: dist.Distribution) -> type | None:
    """The common family or the holder whose code this prior runs, or None if it has code of its own."""
    classes = type(prior).__mro__
    family = next((cls for cls in classes if cls in COMMON or cls in HOLDERS), None)
    if family is None:
        return None
    # A holder's support is worked out from its parts, whatever it declares.
    harmless = _HARMLESS | ({"support"} if family in HOLDERS and family not in TRUNCATED else set())
    for cls in classes[: classes.index(family)]:
        for name, value in vars(cls).items():
            if name in harmless or name.startswith(("__", "pytree_", "tree_")):
                continue
            if name in vars(prior) or inspect.getattr_static(family, name, value) is not value:
                return None
    if (vars(prior).keys() - harmless) & {"sample", "log_prob", "support"}:
        return None
    return None if family in TRUNCATED and family_of(vars(prior)["base_dist"]) is None else family


def parts_of(prior: dist.Distribution) -> list[dist.Distribution]:
    """The priors that a holder is made from."""
    held = vars(prior)[HOLDERS[family]] if (family := family_of(prior)) in HOLDERS else []
    return list(held) if isinstance(held, list) else [held]


def all_parts(prior: dist.Distribution) -> Iterator[dist.Distribution]:
    """The prior, its parts, their parts and so on."""
    yield prior
    for part in parts_of(prior):
        yield from all_parts(part)


def is_common(prior: dist.Distribution) -> bool:
    """Whether it is a common family itself, perhaps reshaped or truncated, and no subclass."""
    known = (*COMMON, *RESHAPED, *TRUNCATED)
    return all(type(part) in known and family_of(part) is not None for part in all_parts(prior))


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


def is_numpyros(code: Any) -> bool:
    return getattr(code, "__module__", "").startswith("numpyro.")


def is_numpyro_transform(transform: transforms.Transform) -> bool:
    """Also of what it inverts or joins."""
    held = [value for value in vars(transform).values() if isinstance(value, transforms.Transform | list | tuple)]
    inner = [part for value in held for part in (value if isinstance(value, list | tuple) else [value])]
    return is_numpyros(type(transform)) and all(
        is_numpyro_transform(part) for part in inner if isinstance(part, transforms.Transform)
    )


def arguments_of(built: Any) -> dict[str, Any]:
    """What a distribution or a transform was made from, in its constructor's order."""
    names = [name for name in inspect.signature(type(built)).parameters if name not in ("validate_args", "domain")]
    return {name: getattr(built, name) for name in names if getattr(built, name, None) is not None}
