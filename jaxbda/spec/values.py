"""Values of the parameters that a caller supplies."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxbda._backend.arrays import is_traced
from jaxbda.spec.distributions.packing import as_floats
from jaxbda.spec.labels import as_dict, in_order
from jaxbda.spec.model import Model, free_names, scope_of, uses
from jaxbda.spec.naming import listed, suggestion
from jaxbda.spec.ongoing import is_latent
from jaxbda.spec.priors import check_known
from jaxbda.spec.scope import Scope, shape_of


def checked_params(model: Model, params: Mapping[str, Any]) -> dict[str, Array]:
    """A value for every free parameter but the walks and noise, and for any other that the caller gives."""
    needed = [name for name in free_names(model) if not is_latent(model.priors[name])]
    if not isinstance(params := as_dict(params, "params") if isinstance(params, pd.Series) else params, Mapping):
        raise TypeError(f"params is {params!r}. Give {{parameter: value}} for {listed(needed)}.")
    for name in params.keys() - model.priors.keys():
        raise ValueError(
            f"params has {name!r}, but the model's parameters are {listed(model.priors)}."
            f"{suggestion(name, model.priors)}"
        )
    for name in needed:
        if name not in params:
            raise ValueError(f"params has no value for {name!r}. Give one for each of {listed(needed)}.")
    scope = scope_of(model)
    values = {name: _as_value(name, value, scope) for name, value in params.items()}
    if not is_traced((values, model)):
        scope = scope._replace(priors=scope.priors | values)
        for use in uses(model):
            what = f"params[{use.term!r}]" if isinstance(use.term, str) else "At these params, a function's result"
            check_known(what, use, model._readings[use.term], scope)
    return values


def _as_value(name: str, value: Any, scope: Scope) -> Any:
    what, shape = f"params[{name!r}]", shape_of(scope.priors[name])
    ordered = in_order(value, scope.axes(name), what)
    try:
        array = as_floats(ordered)
    except (TypeError, ValueError):
        raise TypeError(
            f"{what} is {value!r:.80}. Give {f'numbers of shape {shape}' if shape else 'a number'}."
        ) from None
    if np.shape(array) != shape:
        raise ValueError(f"{what} has shape {np.shape(array)}. Give it the shape of its prior, {shape}.")
    return array
