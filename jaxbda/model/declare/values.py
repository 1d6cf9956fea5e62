"""Values of the parameters that a caller supplies."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbda.model.declare.model import Model, free_names, uses, with_known
from jaxbda.model.declare.naming import listed, suggestion
from jaxbda.model.declare.priors import check_range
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
    values = {name: jnp.asarray(value, float) for name, value in params.items()}
    for name, value in values.items():
        prior = model.priors[name]
        shape = prior.shape() if name in free_names(model) else np.shape(prior)
        if value.shape != shape:
            raise ValueError(f"params[{name!r}] has shape {value.shape}. Give it the shape of its prior, {shape}.")
    if not is_traced((values, model)):
        with jax.ensure_compile_time_eval():
            everything = with_known(model.priors, values)
            for use in uses(model):
                if isinstance(use.term, str):
                    check_range(f"params[{use.term!r}]", np.asarray(everything[use.term]), use)
                elif callable(use.term) and use.role != "distribution":
                    check_range("At these params, a function's result", np.asarray(use.term(everything)), use)
    return values
