"""Values of the parameters that a caller supplies."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxbda.model.declare.model import Model, free_names, scope_of, uses
from jaxbda.model.declare.naming import listed, suggestion
from jaxbda.model.declare.priors import check_known
from jaxbda.model.declare.scope import shape_of
from jaxbda.numerics.arrays import is_traced


def checked_params(model: Model, params: Mapping[str, Any]) -> dict[str, Array]:
    """A value for every free parameter, and for any known one that the caller replaces."""
    if not isinstance(params, Mapping):
        raise TypeError(f"params is {params!r}. Give {{parameter: value}} for {listed(free_names(model))}.")
    for name in params.keys() - model.priors.keys():
        raise ValueError(
            f"params has {name!r}, but the model's parameters are {listed(model.priors)}."
            f"{suggestion(name, model.priors)}"
        )
    for name in free_names(model):
        if name not in params:
            raise ValueError(f"params has no value for {name!r}. Give one for each of {listed(free_names(model))}.")
    values, scope = {name: jnp.asarray(value, float) for name, value in params.items()}, scope_of(model)
    for name, value in values.items():
        if value.shape != (shape := shape_of(scope.priors[name])):
            raise ValueError(f"params[{name!r}] has shape {value.shape}. Give it the shape of its prior, {shape}.")
    if not is_traced((values, model)):
        scope = scope._replace(priors=scope.priors | values)
        for use in uses(model):
            what = f"params[{use.term!r}]" if isinstance(use.term, str) else "At these params, a function's result"
            check_known(what, use, model._readings[use.term], scope)
    return values
