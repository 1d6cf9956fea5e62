"""Simulations with one outbreak for each draw: forecasts, and the prior predictive."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from jaxbda.epidemic.curves import Curves, as_reported, unpadded
from jaxbda.epidemic.grid import curve_grid
from jaxbda.epidemic.simulate import simulate_from
from jaxbda.model.compile import compile_model
from jaxbda.model.declare.data import Data
from jaxbda.model.declare.model import Model, check_model, free_names, uses, whole_number
from jaxbda.model.declare.naming import listed, suggestion
from jaxbda.model.declare.priors import P_INIT, check_range, is_free, shape_of
from jaxbda.model.declare.transitions import Params
from jaxbda.model.reports import Target, unobserved
from jaxbda.numerics.programs import numpy_rules
from jaxbda.numerics.rng import check_key
from jaxbda.results.per_draw import draw_from_prior, map_draws
from jaxbda.results.record import Arrays, Kept, on_one_grid
from jaxbda.results.summary import LEVELS, quantiles
from jaxbda.sampling.limits import check_simulations


@dataclass(frozen=True, repr=False, eq=False)
class Prediction:
    """Simulated outbreaks and their reports. Arrays have the chain and the draw on their first two axes.

    Attributes:
        times: When the reports fall, as numbers on the data's clock.
        counts: `{stream: [chain, draw, time]}`, with reporting noise.
        curves: The hidden epidemics.
        samples: The parameters that each was simulated from.
    """

    times: np.ndarray
    counts: Arrays
    curves: Curves
    samples: Arrays
    _clock: Data

    @property
    def dates(self) -> np.ndarray:
        """`times` as dates, if the data have any, and otherwise as they are."""
        return self._clock.to_dates(self.times)

    def summary(self) -> pd.DataFrame:
        """The median and the 95% interval of the reports, for each stream and time."""
        index = pd.Index(self.dates, name="time" if self._clock.epoch is None else "date")
        tables = {
            name: pd.DataFrame(quantiles(counts, list(LEVELS.values())).T, index, list(LEVELS))
            for name, counts in self.counts.items()
        }
        return pd.concat(tables, names=["stream"])

    def __repr__(self) -> str:
        return f"Prediction from {np.prod(self.curves.counts.shape[:2]):,} draws\n{self.summary()}"


@numpy_rules()
def prior_predictive(key: PRNGKeyArray, model: Model, times: Any, num_samples: int = 1000) -> Prediction:
    """Outbreaks simulated from the priors alone, as one chain, to see whether the priors say what you mean.

    Args:
        times: When to report: numbers, dates, or a `Data`, of which only the times and the start are used.
    """
    key, num_samples = check_key(key), whole_number(num_samples, "num_samples", 1)
    check_model(model, "key, model, times")
    clock = times if isinstance(times, Data) else Data(_moments(times), np.zeros(np.shape(_moments(times))))
    target = unobserved(model, clock)
    check_simulations(target.system, len(clock.times), num_samples)
    prior_key, outbreak_key = jax.random.split(key)
    samples = draw_from_prior(prior_key, target, num_samples)
    params = {name: samples[name] for name in free_names(model)}
    return _predict(outbreak_key, model, clock, (1, num_samples), params, None, samples)


@numpy_rules()
def forecast_from(key: PRNGKeyArray, model: Model, data: Data, kept: Kept, times: Any, changes: Any) -> Prediction:
    key, times, last = check_key(key), data.to_times(_moments(times)), data.times[-1]
    if times.size and times.min() < last:
        raise ValueError(
            f"A forecast goes on from the last report, at {data.describe_time(last)}, but times has "
            f"{data.describe_time(times.min())}. Give later times, on the data's clock; fit.curves has the past."
        )
    clock = Data(times, np.zeros(times.shape), last, epoch=data._clock)
    check_simulations(compile_model(model), len(times), int(np.prod(kept.shape)))
    params = {name: kept.samples[name] for name in free_names(model)} | _changed(model, kept, changes)
    start = np.asarray(kept.curves.counts[:, :, -1])
    return _predict(key, model, clock, kept.shape, params, start, params)


def rerun(model: Model, data: Data, kept: Kept) -> Prediction:
    """A new outbreak over the data's period from each draw's parameters and starting counts."""
    params = {name: kept.samples[name] for name in free_names(model)}
    start = np.asarray(kept.curves.counts[:, :, 0])
    return _predict(jax.random.key(1), model, data, kept.shape, params, start, params)


def _moments(times: Any) -> Any:
    """A lone time as a list of one."""
    return [times] if np.ndim(times) == 0 else times


def _changed(model: Model, kept: Kept, changes: Any) -> Arrays:
    if not isinstance(changes, Mapping):
        raise TypeError(f"params is {changes!r}. Give {{parameter: value}}, or {{parameter: function of a draw}}.")
    names = [name for name in model.priors if name != P_INIT]
    known = {name: prior[()] for name, prior in model.priors.items() if not is_free(prior)}
    changed = {}
    for name, change in changes.items():
        if name not in names:
            raise ValueError(
                f"params has {name!r}, but a forecast can change {listed(names)}.{suggestion(name, names)}"
            )
        shape = shape_of(model.priors[name])
        if callable(change) and not is_free(change):
            draws = ({n: values[at].copy() for n, values in kept.samples.items()} for at in np.ndindex(kept.shape))
            with jax.enable_x64(True):
                values = [_as_value(name, change(known | draw), shape) for draw in draws]
            changed[name] = np.reshape(values, kept.shape + shape)
        else:
            changed[name] = np.broadcast_to(_as_value(name, change, shape), kept.shape + shape)
        for use in uses(model):
            if use.term == name:
                for extreme in (changed[name].min(), changed[name].max()):
                    check_range(f"params[{name!r}]", extreme, use)
    return changed


def _as_value(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        return np.broadcast_to(np.asarray(value, float), shape)
    except (TypeError, ValueError):
        wanted = f"a number or an array of shape {shape}" if shape else "a number"
        raise ValueError(
            f"params[{name!r}] gives {value!r:.80}. Give {wanted}, or a function like lambda p: p[{name!r}] / 2."
        ) from None


def _predict(
    key: PRNGKeyArray, model: Model, clock: Data, shape: tuple[int, ...], params: Arrays, start: Any, samples: Arrays
) -> Prediction:
    target = unobserved(model, clock)
    counts, curves, complete = map_draws(_simulate, key, target, (params, start), shape)
    counts, curves = as_reported(target, counts), on_one_grid(unpadded(target, curves))
    if not complete.all():
        cause = "their rates are out of range, or cause too many events. Check the rates' units against the times."
        if not complete.any():
            raise ValueError(f"No outbreak could be simulated: {cause}")
        warnings.warn(f"{np.sum(~complete)} of {complete.size} outbreaks are left as NaN: {cause}", stacklevel=4)
        for values in (counts, *curves[1:]):
            values[~complete] = np.nan
    streams = {name: np.asarray(counts[..., s]) for s, name in enumerate(model.emissions)}
    return Prediction(np.asarray(clock.times), streams, curves, samples, clock)


def _simulate(key: PRNGKeyArray, target: Target, draw: tuple[Params, Array | None]) -> tuple:
    params, start = draw

    def simulate() -> tuple:
        return simulate_from(key, target, params, start)

    def stand_still() -> tuple:
        counts, curves, complete = jax.tree.map(jnp.zeros_like, jax.eval_shape(simulate))
        return counts, curves._replace(times=curve_grid(target).knots), complete

    return jax.lax.cond(target.system.evaluate(params).in_range, simulate, stand_still)
