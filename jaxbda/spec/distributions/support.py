"""Where a prior's draws fall, worked out from its parts.

NumPyro gives a transformed prior the range of its last transform, and a mixture the support of its first component.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.constraints import Constraint, ParameterFreeConstraint
from numpyro.distributions.transforms import (
    AbsTransform,
    LowerCholeskyAffine,
    OrderedTransform,
    StickBreakingTransform,
    Transform,
)

from jaxbda._backend.arrays import is_traced
from jaxbda.spec.distributions.parts import (
    HOLDERS,
    MIXTURES,
    TRANSFORMED,
    TRUNCATED,
    ByStratum,
    is_elementwise,
    parts_of,
    steps_of,
)
from jaxbda.spec.distributions.sets import (
    Intervals,
    Span,
    bounds_of,
    innermost,
    library,
    spans_of,
    with_event_dim,
)

_OF_VECTORS = LowerCholeskyAffine, OrderedTransform, StickBreakingTransform


class UnfitError(Exception):
    """Why a prior cannot be sampled, and the mend."""


def support_of(prior: dist.Distribution) -> Constraint:
    family, parts = type(prior), parts_of(prior)
    if family in TRANSFORMED:
        support, shape = support_of(parts[0]), parts[0].shape()
        for step in steps_of(prior):
            support, shape = _image(support, shape, step), step.forward_shape(shape)
    elif family in MIXTURES or family is ByStratum:
        support = _joined(prior, [support_of(part) for part in parts])
    elif family in HOLDERS and family not in TRUNCATED:
        support = support_of(parts[0])
    else:
        support = _declared(prior)
    return with_event_dim(support, prior.event_dim)


def _declared(prior: dist.Distribution) -> Constraint:
    support = prior.support
    if is_fixed(support) or (spans := spans_of(support)) is None:
        return support
    return Intervals(spans)  # NumPyro cannot map onto an interval with an infinite end


def is_fixed(support: Constraint) -> bool:
    """Whether it is the same whatever the hyperparameters."""
    return isinstance(innermost(support), ParameterFreeConstraint)


def _image(support: Constraint, shape: tuple[int, ...], step: Transform) -> Constraint:
    factor = vars(step).get("scale", vars(step).get("exponent", 1))
    if not is_traced(factor) and not np.all(np.asarray(factor)):
        raise UnfitError("has a transform that sends every draw to one value. Give a number if the parameter is known")
    fills_domain = innermost(support) is innermost(step.domain)
    if fills_domain and is_fixed(step.codomain) and (is_elementwise(step) or type(step) in _OF_VECTORS):
        return step.codomain
    if (spans := spans_of(support)) is None or not is_elementwise(step):
        raise UnfitError(
            f"applies {type(step).__name__} to entries that are bounded, or tied to each other. Give the prior without "
            "it, and transform the parameter in a function"
        )
    return Intervals([_folded(x) if isinstance(step, AbsTransform) else _mapped(x, shape, step) for x in spans])


def _folded(span: Span) -> Span:
    (low, high), xp = span, library(span)
    return xp.maximum(xp.maximum(low, -high), 0.0), xp.maximum(-low, high)


def _mapped(span: Span, shape: tuple[int, ...], step: Transform) -> Span:
    """An invertible transform is monotone, so the ends go to the ends. They are NaN if the span leaves its domain."""
    low, high = (jnp.broadcast_to(jnp.asarray(end, float), shape) for end in span)
    ends = [jnp.where(jnp.isnan(step(end)), step(jnp.clip(end, -1e18, 1e18)), step(end)) for end in (low, high)]
    least, most = (-np.inf, np.inf) if "_domain" in vars(step) else bounds_of(step.domain)  # `domain=` binds nothing
    fits = (low >= least) & (high <= most)
    return jnp.where(fits, jnp.minimum(*ends), jnp.nan), jnp.where(fits, jnp.maximum(*ends), jnp.nan)


def _joined(prior: Any, supports: list[Constraint]) -> Constraint:
    """The support of a mixture or of a prior by stratum, from those of its parts."""
    if is_fixed(supports[0]) and all(innermost(support) is innermost(supports[0]) for support in supports):
        return supports[0]
    each: Any = [spans_of(support) for support in supports]
    if any(spans is None for spans in each):
        raise UnfitError("joins priors whose entries are tied in different ways. Give them all one support")
    xp, shape = library(each), parts_of(prior)[0].shape()
    if type(prior) is dist.MixtureGeneral:
        return Intervals([span for spans in each for span in spans])
    if type(prior) is dist.MixtureSameFamily:
        split = [[xp.moveaxis(xp.broadcast_to(end, shape), prior.mixture_dim, 0) for end in span] for span in each[0]]
        return Intervals([span for lows, highs in split for span in zip(lows, highs, strict=True)])

    def stacked(k: int, side: int) -> Any:
        return xp.stack([xp.broadcast_to(spans[k % len(spans)][side], shape) for spans in each])

    return Intervals([(stacked(k, 0), stacked(k, 1)) for k in range(max(map(len, each)))])
