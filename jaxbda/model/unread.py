"""Parameters that have no bearing on the data, although the model uses them."""

import warnings
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbda.model.declare.data import Data
from jaxbda.model.declare.emissions import Emission
from jaxbda.model.declare.model import Model, all_breaks, free_names, rate_terms
from jaxbda.model.declare.naming import listed
from jaxbda.model.declare.priors import P_INIT, shape_of
from jaxbda.model.reports import stream_counts
from jaxbda.numerics.arrays import is_traced


def warn_of_unread(model: Model, data: Data, stacklevel: int) -> None:
    if is_traced(data):
        return
    breaks, begin = all_breaks(model), data.times[0] if data.start is None else data.start
    first = np.searchsorted(breaks, begin, "right")
    last = max(np.searchsorted(breaks, data.times[-1]), first)
    terms = [P_INIT, *rate_terms(model)[:, first : last + 1].flat]
    reporting = [model.emissions[name] for name, y in stream_counts(model, data).items() if not np.isnan(y).all()]
    if (first, last) == (0, len(breaks)) and len(reporting) == len(model.emissions):
        return
    for emission in reporting:
        terms += [_at_a_count(emission)] if isinstance(emission, Emission) else emission._terms().values()
    read = _names_read(model, dict.fromkeys(terms))
    if unread := [name for name in free_names(model) if name not in read]:
        warnings.warn(
            f"The data say nothing of {listed(unread)}, so the posterior there is the prior: each is used only in a "
            f"period outside the data, which run from {data.describe_time(begin)} to "
            f"{data.describe_time(data.times[-1])}, or by a stream with no report. A value of Piecewise holds from "
            "the break before it. Check the breaks, unless this is meant for a forecast.",
            stacklevel=stacklevel,
        )


def _at_a_count(emission: Emission) -> Any:
    return lambda params: emission.distribution(jnp.ones(()), params)


def _names_read(model: Model, terms: Iterable[Any]) -> set[Any]:
    read = set(terms)

    class Watched(dict):
        def __getitem__(self, name: str) -> Any:
            read.add(name)
            return super().__getitem__(name)

        def get(self, name: str, default: Any = None) -> Any:
            read.add(name)
            return super().get(name, default)

    def call_all(params: dict[str, Any]) -> None:
        for function in filter(callable, terms):
            function(Watched(params))

    floats = jnp.result_type(float)
    jax.eval_shape(call_all, {name: jax.ShapeDtypeStruct(shape_of(x), floats) for name, x in model.priors.items()})
    return read
