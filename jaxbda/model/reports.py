"""Data lined up with a model's streams, and their likelihood given the hidden counts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbda.model.declare.data import DEFAULT_STREAM, Data
from jaxbda.model.declare.emissions import Emission, Incidence
from jaxbda.model.declare.model import Model, emission_values
from jaxbda.model.declare.naming import listed, suggestion
from jaxbda.model.declare.transitions import Params
from jaxbda.numerics.arrays import is_traced

Streams = Float[Array, "*reports streams"]


class Reports(NamedTuple):
    times: Float[Array, " reports"]
    start: Float[Array, ""] | None
    counts: Float[Array, "reports streams"]  # NaN where not reported

    @property
    def begin(self) -> Float[Array, ""]:
        return self.times[0] if self.start is None else self.start


def line_up(model: Model, data: Data) -> Reports:
    """One column for each of the model's streams. A plain array of counts serves a lone stream of any name."""
    if not isinstance(model, Model):
        raise TypeError(f"model is a {type(model).__name__}. Give a bda.Model; the order is key, model, data.")
    if not isinstance(data, Data):
        raise TypeError(f"data is a {type(data).__name__}. Give bda.Data(times, counts) or bda.read_data(file).")
    counts, streams = data.counts, list(model.emissions)
    if len(streams) == 1 and list(counts) == [DEFAULT_STREAM]:
        counts = {streams[0]: counts[DEFAULT_STREAM]}
    for name in streams:
        if name not in counts:
            raise ValueError(
                f"The stream {name!r} has no data: the counts are of {listed(counts)}. "
                f"Give counts={{{name!r}: ...}}, or remove the stream from emissions."
            )
    for name in counts.keys() - streams:
        raise ValueError(
            f"The data have counts of {name!r}, but the model's streams are {listed(streams)}."
            f"{suggestion(name, streams)} Add an emission for them, or leave them out."
        )
    columns: Any = [counts[name] for name in streams]
    reports = Reports(data.times, data.start, (jnp if is_traced(columns) else np).stack(columns, axis=-1))
    _check_first_interval(model, data, reports)
    return reports


def _check_first_interval(model: Model, data: Data, reports: Reports) -> None:
    if is_traced(reports) or reports.begin < reports.times[0]:
        return
    for (name, emission), first in zip(model.emissions.items(), np.asarray(reports.counts)[0], strict=True):
        if isinstance(emission.of, Incidence) and first > 0 and not isinstance(emission, Emission):
            raise ValueError(
                f"The stream {name!r} reports {first:.10g} new cases at {data.describe_time(data.times[0])}, where "
                "the process starts. Say when that first interval opens with bda.Data(..., start=...), "
                "or make the count NaN."
            )


def _by_stream(model: Model, params: Params, y: Streams, n: Streams, unreported: float, method: Callable) -> Streams:
    columns = [
        method(emission, jnp.nan_to_num(y[..., s]), n[..., s], values, s)
        for s, (emission, values) in enumerate(
            zip(model.emissions.values(), emission_values(model, params), strict=True)
        )
    ]
    return jnp.where(jnp.isnan(y), unreported, jnp.stack(columns, axis=-1))


def violations(model: Model, params: Params, y: Streams, n: Streams) -> Streams:
    """How far each hidden count is from one that can give its report."""
    return _by_stream(model, params, y, n, 0.0, lambda emission, y, n, values, _: emission._violation(y, n, values))


def log_emission(model: Model, params: Params, y: Streams, n: Streams, softness: Any = 0.0) -> Streams:
    """Each report's log likelihood. A `softness` above 0 makes a violation cost that factor, and not everything."""
    density = _by_stream(
        model, params, y, n, 0.0, lambda emission, y, n, values, _: emission._log_density(y, n, values)
    )
    violation = violations(model, params, y, n)
    return density + jnp.where(violation > 0, violation * jnp.log(softness), 0.0)


def emission_odds(model: Model, params: Params, y: Streams, n: Streams, softness: Float[Array, " streams"]) -> Streams:
    """The factor by which one more in the hidden count changes the softened likelihood."""
    return _by_stream(
        model, params, y, n, 1.0, lambda emission, y, n, values, s: emission._odds(y, n, values, softness[s])
    )


def emission_moments(model: Model, params: Params, n: Streams) -> tuple[Streams, Streams]:
    pairs = zip(model.emissions.values(), emission_values(model, params), strict=True)
    means, variances = zip(
        *(emission._moments(n[..., s], values) for s, (emission, values) in enumerate(pairs)), strict=True
    )
    return jnp.stack(means, axis=-1), jnp.stack(variances, axis=-1)


def sample_reports(key: PRNGKeyArray, model: Model, params: Params, n: Streams) -> Streams:
    keys = jax.random.split(key, len(model.emissions))
    return _by_stream(model, params, n, n, 0.0, lambda emission, _, n, values, s: emission._sample(keys[s], n, values))
