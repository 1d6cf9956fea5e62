"""A prior whose support and density are those of its draws, where NumPyro's own are not."""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import AbsTransform, PowerTransform

from jaxbda._backend.arrays import is_traced
from jaxbda.spec.distributions.packing import packed, survives_flattening, unpacked
from jaxbda.spec.distributions.parts import (
    COMMON,
    HOLDERS,
    MIXTURES,
    RESHAPED,
    TRANSFORMED,
    TRUNCATED,
    all_parts,
    is_common,
    parts_of,
    steps_of,
)
from jaxbda.spec.distributions.sets import innermost
from jaxbda.spec.distributions.support import is_fixed, support_of
from jaxbda.spec.distributions.truncation import Truncated, is_mild


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """NumPyro's code relies on JAX's default rules for mixing ranks and types."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


class _Confined(dist.Distribution):
    """A prior with no density outside its true support, and likewise each of its parts."""

    given: Any

    def __init__(self, given: dist.Distribution) -> None:
        self.given = given
        super().__init__(given.batch_shape, given.event_shape, validate_args=False)

    @property
    def support(self) -> Constraint:
        with usual_promotion():
            return support_of(self.given)

    def sample(self, key: PRNGKeyArray | None, sample_shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        with usual_promotion():
            return jnp.asarray(_reassembled(self.given).sample(key, sample_shape))

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Float[Array, "..."]:
        with usual_promotion():
            value = jnp.broadcast_to(jnp.asarray(value, float), jnp.broadcast_shapes(jnp.shape(value), self.shape()))
            support = self.support
            inside, onto = jnp.asarray(support(value)), biject_to(support)
            # A value outside is replaced, or its NaN would reach a mixture's gradient.
            spare = jax.lax.stop_gradient(onto(jnp.zeros(onto.inverse_shape(self.shape()))))
            value = jnp.where(inside.reshape(inside.shape + (1,) * self.event_dim), value, spare)
            density = _reassembled(self.given).log_prob(value)
            return jnp.where(inside & jnp.isfinite(density), density, -jnp.inf)

    @property
    def mean(self) -> Float[Array, "..."]:
        given = self.given
        with usual_promotion():
            return jnp.asarray((given if type(given) in TRANSFORMED else _reassembled(given)).mean)


class Mended(_Confined):
    """The form in which a model keeps such a prior: a pytree that loses nothing of the one given."""

    pytree_data_fields = ("parts",)

    def __init__(self, given: dist.Distribution) -> None:
        self.parts = packed(given)
        dist.Distribution.__init__(self, given.batch_shape, given.event_shape, validate_args=False)

    @property
    def given(self) -> Any:
        return unpacked(self.parts)


def as_given(prior: Any) -> Any:
    return prior.given if isinstance(prior, Mended) else prior


def mended(prior: dist.Distribution) -> dist.Distribution:
    """The prior itself, unless it needs mending."""
    if all(map(_is_sound, all_parts(prior))) and (is_common(prior) or survives_flattening(prior)):
        return jax.tree.map(lambda leaf: leaf, prior)  # as it will be after any transformation
    return Mended(prior)


def _is_sound(prior: Any) -> bool:
    """Whether NumPyro's support and density are right, given that those of its parts are."""
    family = type(prior)
    if family in COMMON or family in RESHAPED:
        return True
    if family in TRANSFORMED or family in MIXTURES:
        if family in TRANSFORMED and _last_fold(prior) is not None:
            is_plain_fold = family is dist.FoldedDistribution and len(prior.transforms) == 1
            if not (is_plain_fold and prior.base_dist.support is constraints.real):
                return False
        if family in TRANSFORMED and any(isinstance(step, PowerTransform) for step in steps_of(prior)):
            return False  # its Jacobian underflows far out in a tail, and the density is then infinite
        support = support_of(prior)
        return is_fixed(support) and innermost(support) is innermost(prior.support)
    if family in HOLDERS and not (family in TRUNCATED and is_mild(prior)):
        return False
    ends = jax.tree.leaves(packed(prior.support))
    return not is_traced(ends) and all(np.isfinite(end).all() for end in ends)


def _last_fold(prior: dist.Distribution) -> int | None:
    return max((k for k, step in enumerate(steps_of(prior)) if isinstance(step, AbsTransform)), default=None)


def _reassembled(prior: Any) -> Any:
    """The same draws, from parts that are each confined to their own support."""
    family = type(prior)
    if family not in HOLDERS:
        return prior
    if family in TRUNCATED:
        return prior if is_mild(prior) and _is_sound(prior) else Truncated(prior)
    parts = [_Confined(part) for part in parts_of(prior)]
    if family in TRANSFORMED and (fold := _last_fold(prior)) is not None:
        # NumPyro merges nested transforms into one list, and its densities then miss a fold or what precedes it.
        steps = steps_of(prior)
        folded = dist.FoldedDistribution(_transformed(parts[0], steps[:fold]), validate_args=False)
        return _transformed(_Confined(folded), steps[fold + 1 :]) if steps[fold + 1 :] else folded
    whole = copy.copy(prior)
    setattr(whole, HOLDERS[family], parts if isinstance(vars(prior)[HOLDERS[family]], list) else parts[0])
    return whole


def _transformed(base: dist.Distribution, steps: list[Any]) -> dist.Distribution:
    return _Confined(dist.TransformedDistribution(base, steps, validate_args=False)) if steps else base
