"""Priors as text."""

from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import Transform

from jaxbda.spec.distributions.latent import Walk
from jaxbda.spec.distributions.mending import as_given
from jaxbda.spec.distributions.parts import RESHAPED, TRUNCATED, ByStratum, arguments_of
from jaxbda.spec.links import Dependent, typical_of
from jaxbda.spec.ongoing import is_latent
from jaxbda.spec.piecewise import Piecewise
from jaxbda.spec.scope import is_free


def describe_prior(prior: Any) -> str:
    """Such as "Gamma(1, 2)", with the arguments in the constructor's order, or "fixed at 1"."""
    if is_latent(prior):
        sd = prior.values.link if isinstance(prior.values, Dependent) else _text(prior.values.scale)
        kind = "RandomWalk" if isinstance(typical_of(prior.values), Walk) else "GammaNoise"
        return f"{kind}({sd}, {prior._rule.every:g})"
    if isinstance(prior, Dependent):
        return f"{_family(as_given(prior.typical))} given {', '.join(prior.link.names)}"
    if isinstance(prior, Piecewise):
        values = prior.values
        is_long = not is_free(values) and np.size(values) > 8
        text = f"known, from {_text(np.min(values))} to {_text(np.max(values))}" if is_long else describe_prior(values)
        return f"{text}, in a cycle" if prior._rule else f"{text}, in {len(prior.breaks) + 1} periods"
    return _text(as_given(prior)) if isinstance(prior, dist.Distribution) else f"fixed at {_text(prior)}"


def _family(prior: dist.Distribution) -> str:
    return _family(prior.base_dist) if isinstance(prior, RESHAPED) else type(prior).__name__


def _text(value: Any) -> str:
    if isinstance(value, ByStratum):
        return _text(value.priors)
    if isinstance(value, dist.ExpandedDistribution):
        return f"{_text(value.base_dist)}.expand({list(value.batch_shape)})"
    if isinstance(value, dist.Independent):
        return f"{_text(value.base_dist)}.to_event({value.reinterpreted_batch_ndims})"
    if type(value) is dist.TransformedDistribution:
        return f"TransformedDistribution({_text(value.base_dist)}, {_text(value.transforms)})"
    if isinstance(value, dist.FoldedDistribution) and len(value.transforms) > 1:
        return f"FoldedDistribution({_text(value.base_dist)}, {_text(value.transforms[:-1])})"
    if isinstance(value, TRUNCATED):
        bounds = [f"{side}={_text(vars(value)[side])}" for side in ("low", "high") if side in vars(value)]
        return f"Truncated{type(value.base_dist).__name__}({', '.join(_arguments(value.base_dist) + bounds)})"
    if isinstance(value, dist.Distribution | Transform):
        return f"{type(value).__name__}({', '.join(_arguments(value))})"
    if isinstance(value, list | tuple) or np.ndim(value):
        return f"[{', '.join(map(_text, value))}]"
    return f"{float(value):.7g}" if np.asarray(value).dtype.kind in "fiub" else type(value).__name__


def _arguments(value: Any) -> list[str]:
    return [_text(argument) for argument in arguments_of(value).values() if not isinstance(argument, Constraint | bool)]
