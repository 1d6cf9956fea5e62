"""What the latest counts will come to, once all their reports are in."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxbda._backend.arrays import padded
from jaxbda._backend.programs import numpy_rules
from jaxbda._backend.rng import check_key
from jaxbda.process.reporting_delay import completeness_of
from jaxbda.process.reports import Target, line_up
from jaxbda.results.intervals import edges_of
from jaxbda.results.per_draw import by_column, map_draws, padded_params
from jaxbda.results.prediction import Prediction, prediction_of
from jaxbda.results.record import Kept
from jaxbda.spec.data import Data, amended
from jaxbda.spec.model import Model
from jaxbda.spec.piecewise import Params

_WEEK = 7


@numpy_rules()
def nowcast_from(key: PRNGKeyArray, model: Model, data: Data, kept: Kept) -> Prediction:
    """For the counts that may still grow, and as many before them as make up whole weeks."""
    key, size = check_key(key), len(data.times)
    if data._triangle is None:
        raise ValueError(
            "A nowcast needs to know when each case was reported. Read the data with "
            "bda.read_data(file, time=..., reported=...), and fit them again."
        )
    is_open = ~np.all([x.is_complete for x in completeness_of(data).values()], axis=0)
    recent = min(_WEEK * max(math.ceil(is_open.sum() / _WEEK), 1), size)
    late, hidden = line_up(model, data).with_spare_periods(), np.asarray(kept.curves.hidden)[:, :, -recent:]
    counts = np.broadcast_to(late.reports.counts[size - recent : size, late.system.columns], hidden.shape)
    if is_open.any():
        own, room = line_up(model, amended(data, _triangle=None)).with_spare_periods(), padded(recent, 16)
        rows = np.minimum(np.arange(room) + size - recent, size - 1)
        draws = padded_params(late.system, kept.samples), by_column(late.system, hidden, room)
        counts = (
            counts + map_draws(_rest, key, (late, own, rows), draws, kept.shape)[:, :, :recent, late.system.columns]
        )
    edges = edges_of(data)[-recent - 1 :]
    clock = amended(data, times=edges[1:], start=edges[0], counts={"": np.zeros(recent)}, _triangle=None)
    curves = kept.curves._replace(hidden=hidden)  # type: ignore[arg-type]
    return replace(prediction_of(model, clock, late.system, counts, curves, kept.samples), _counts_back=True)


def _rest(key: PRNGKeyArray, shared: tuple[Target, Target, Array], draw: tuple[Params, Array]) -> Array:
    (late, own, rows), (params, hidden), parts = shared, draw, []
    y, emitters = late.reports.counts, own.system.evaluate(params).emitters
    for number, (kind, emitter) in enumerate(zip(late.system.kinds, emitters, strict=True)):
        lateness, terms = jax.tree.map(lambda x: x[rows] if x.ndim > 1 else x, (kind.lateness, emitter.terms))
        counts = jnp.nan_to_num(y[rows, kind.columns]), hidden[:, kind.columns]
        parts.append(lateness.sample_rest(jax.random.fold_in(key, number), emitter.family, terms, params, *counts))
    return jnp.concatenate(parts, axis=1)
