"""Supports that NumPyro has no constraint for, with their maps from the unconstrained scale."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import Transform

from jaxbda._backend.arrays import is_traced

Span = tuple[Any, Any]  # the low and the high end of an interval, for each entry; either may be infinite
Values = Float[Array, "..."]


def library(values: Any) -> Any:
    """NumPy where it will do, since it compiles nothing."""
    return jnp if is_traced(values) else np


class Intervals(Constraint):
    """A union of intervals for each entry. Which ends are infinite need not be known until it runs."""

    def __init__(self, spans: Sequence[Span]) -> None:
        self.spans = list(spans)

    def __call__(self, x: Any) -> Bool[Array, "..."]:
        x = jnp.asarray(x, float)
        each = [jnp.broadcast_arrays(x, jnp.asarray(low, float), jnp.asarray(high, float)) for low, high in self.spans]
        return functools.reduce(jnp.logical_or, [(low <= x) & (x <= high) & jnp.isfinite(x) for x, low, high in each])

    def feasible_like(self, prototype: Any) -> Values:
        return _OntoIntervals(self)(jnp.zeros(jnp.shape(prototype)))

    def tree_flatten(self) -> Any:
        return (self.spans,), (("spans",), {})


class _OntoIntervals(Transform):
    """Increasing, and it leaps each gap, so that a chain passes from one interval to the next in a small step."""

    def __init__(self, support: Intervals) -> None:
        self.support = support

    @property
    def codomain(self) -> Constraint:
        return self.support

    def _layout(self, like: ArrayLike) -> tuple[Values, Values, Values, Values, Values]:
        """The argument; the ends once the gaps are closed; and where each gap opens and its width, on a first axis."""
        ends = (jnp.asarray(end, float) for span in self.support.spans for end in span)
        like, *flat = jnp.broadcast_arrays(jnp.asarray(like, float), *ends)
        lows, highs = jnp.stack(flat[::2]), jnp.stack(flat[1::2])
        if len(lows) > 1:
            lows, highs = jnp.sort(lows, 0), jnp.sort(highs, 0)  # sorting them apart leaves the union as it was
        is_gap = lows[1:] > highs[:-1]
        opens = jnp.where(is_gap, highs[:-1], 0.0)
        widths = jnp.where(is_gap, lows[1:], 0.0) - opens
        return like, lows[0], highs[-1] - widths.sum(0), opens, widths

    def __call__(self, x: Any) -> Values:
        x, low, high, opens, widths = self._layout(x)
        has_low, has_high, low, high = _finite_ends(low, high)
        reach = jnp.exp(jnp.where(has_low == has_high, 0.0, jnp.where(has_low, x, -x)))
        between = jnp.minimum(low + (high - low) * jax.nn.sigmoid(x), high)
        z = jnp.where(has_low, jnp.where(has_high, between, low + reach), jnp.where(has_high, high - reach, x))
        return z + jnp.where(z[None] > opens - (widths.cumsum(0) - widths), widths, 0.0).sum(0)

    def _inverse(self, y: Any) -> Values:
        y, low, high, opens, widths = self._layout(y)
        has_low, has_high, low, high = _finite_ends(low, high)
        z = y - jnp.clip(y[None] - opens, 0.0, widths).sum(0)
        odds = jnp.log(jnp.where(has_low, z - low, 1.0)) - jnp.log(jnp.where(has_high, high - z, 1.0))
        return jnp.where(has_low | has_high, odds, z)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Values:
        x, low, high, _, _ = self._layout(x)
        has_low, has_high, low, high = _finite_ends(low, high)
        between = jnp.log(high - low) - jax.nn.softplus(x) - jax.nn.softplus(-x)
        return jnp.where(has_low, jnp.where(has_high, between, x), jnp.where(has_high, -x, 0.0))

    def tree_flatten(self) -> Any:
        return (self.support,), (("support",), {})


def _finite_ends(low: Values, high: Values) -> tuple[Bool[Array, "..."], Bool[Array, "..."], Values, Values]:
    """Stand-ins for infinite ends keep NaN out of the gradients. An end that is NaN stays so."""
    has_low, has_high = ~jnp.isinf(low), ~jnp.isinf(high)
    low = jnp.where(has_low, low, jnp.where(has_high, high - 1, 0.0))
    return has_low, has_high, low, jnp.where(has_high, high, low + 1)


biject_to.register(Intervals, _OntoIntervals)


def innermost(support: Any) -> Any:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def with_event_dim(support: Constraint, event_dim: int) -> Constraint:
    support = innermost(support)
    return constraints.independent(support, event_dim - support.event_dim) if event_dim > support.event_dim else support


def spans_of(support: Constraint) -> list[Span] | None:
    """Its intervals, or None if it ties the entries to each other."""
    inner = innermost(support)
    if isinstance(inner, Intervals):
        return inner.spans
    if inner is constraints.real or hasattr(inner, "lower_bound") or hasattr(inner, "upper_bound"):
        return [(getattr(inner, "lower_bound", -np.inf), getattr(inner, "upper_bound", np.inf))]
    return None


def bounds_of(support: Constraint) -> Span:
    """Ends that no entry passes."""
    if (spans := spans_of(support)) is not None:
        lows, highs = zip(*spans, strict=True)
        return functools.reduce(library(lows).minimum, lows), functools.reduce(library(highs).maximum, highs)
    if innermost(support) is constraints.simplex:
        return 0.0, 1.0
    return -np.inf, np.inf
