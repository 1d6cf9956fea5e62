"""Each draw's own epidemic, as it would have gone with other values."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxbda._backend import rng as random
from jaxbda._backend.rng import check_key
from jaxbda.chains.state import Draw
from jaxbda.process.paths.coupling import World, Worlds, other_events
from jaxbda.process.paths.curves import Curves, condensed, curves_of
from jaxbda.process.paths.events import Path
from jaxbda.process.paths.grid import curve_grid
from jaxbda.process.paths.outcomes import new_infections
from jaxbda.process.paths.tally import hidden_counts
from jaxbda.process.reports import Target, unobserved
from jaxbda.process.rounding import slack_of
from jaxbda.process.streams import sample_reports
from jaxbda.results.intervals import edges_of
from jaxbda.results.per_draw import map_draws
from jaxbda.results.prediction import Prediction, of_tested, simulated, tested_as
from jaxbda.results.record import on_one_grid
from jaxbda.results.scenario import Scenario, checked_changes, scenario_of, with_scenario
from jaxbda.results.summary import LEVELS, quantiles
from jaxbda.spec.data import Data, amended
from jaxbda.spec.model import Model, free_names, scope_of
from jaxbda.spec.piecewise import Params

_BATCH_ROWS = 2**21  # of events, in the draws that are worked on in one call


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Counterfactual(Prediction):
    """The other world, over the times of the data. Beside what any `Prediction` has:

    Attributes:
        averted: [chain, draw]: its infections, less those of the fitted epidemic.
        fitted: The curves of the epidemics that it departs from.
    """

    averted: np.ndarray
    fitted: Curves
    _since: float

    def __repr__(self) -> str:
        median, lower, upper = quantiles(self.averted, list(LEVELS.values()))
        return (
            f"Counterfactual from {self.averted.size:,} draws, since {self._clock.describe_time(self._since)}\n"
            f"Infections averted: {median:,.0f} (95% interval {lower:,.0f} to {upper:,.0f})"
        )


def counterfactual_from(
    key: PRNGKeyArray, model: Model, data: Data, draws: Iterable[Draw], changes: Any, since: Any
) -> Counterfactual:
    """The draws, which have their paths, are asked for only once the arguments are known to be sound."""
    key, since = check_key(key), _checked_time(data, since)
    data = amended(data, _triangle=None)
    later, target = amended(data, start=np.array(since)), tested_as(model, data)
    changes, parts = checked_changes(model, changes, later), []
    for number, batch in enumerate(draws):
        shape, samples = batch.peak.size.shape, {name: np.asarray(x) for name, x in batch.samples.items()}
        scenario = scenario_of(model, Scenario(samples, dict(scope_of(model).timed)), shape, later, changes)
        fitted = {name: samples[name] for name in free_names(model)}
        changed, params = with_scenario(fitted, scenario)
        shared = target, unobserved(model, data, scenario.timed), np.array(since)
        size = int(np.clip(_BATCH_ROWS // batch.path.events.capacity, 1, 100))  # type: ignore[union-attr]
        other = map_draws(
            _in_other_world, jax.random.fold_in(key, number), shared, (fitted, params, batch.path), shape, size
        )
        parts.append((other, changed, batch.curves))
    other, samples, curves = jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=1), *parts)
    prediction, curves = simulated(model, data, target, other, samples), on_one_grid(curves)
    gained = (prediction.curves.transitions - curves.transitions)[:, :, -1].sum(2)
    averted = np.asarray(gained[..., new_infections(target.system.network.declared)].sum(-1))
    return Counterfactual(**vars(prediction), averted=averted, fitted=curves, _since=since)


def _checked_time(data: Data, since: Any) -> float:
    edges = edges_of(data)
    if since is None:
        return float(edges[0])
    if np.ndim(since):
        raise ValueError(f"since is {since!r:.80}. Give one date, or one time on the data's clock.")
    time = float(data.to_times([since])[0])
    time = next(iter(edges[np.abs(edges - time) <= slack_of(edges[0], edges)]), time)
    if not edges[0] <= time < edges[-1]:
        first, last = map(data.describe_time, edges[[0, -1]])
        raise ValueError(
            f"since is {since}, but the fit runs from {first} to {last}. Give a time in that period; for what is "
            "still to come, use fit.forecast(key, times, params)."
        )
    return float(time)


def _in_other_world(
    key: PRNGKeyArray, shared: tuple[Target, Target, Array], draw: tuple[Params, Params, Path]
) -> tuple:
    """Its reports are new ones, of its own hidden counts."""
    (target, other, since), (params, changed, path), (path_key, report_key) = shared, draw, jax.random.split(key)
    before, after, grid = target.system.evaluate(params), other.system.evaluate(changed), curve_grid(target)
    rates = jnp.where(after.in_range, after.rates, 0.0)
    worlds = Worlds(World(target.system.at(before), before.rates), World(other.system.at(after), rates), since)
    so_far, complete = other_events(random.seed(path_key), worlds, grid, path)
    system = target.system
    counts = system.network.counts_after(path.start, so_far)
    counts = jnp.where(jnp.arange(counts.shape[-1]) < system.network.living, jnp.maximum(counts, 0.0), counts)
    hidden, is_later = hidden_counts(system, counts, so_far, grid.ends), (target.reports.times > since)[:, None]
    old, new = (curves_of(system, values.emitters, grid, counts, so_far) for values in (before, after))
    earlier, later = (sample_reports(report_key, values.emitters, hidden) for values in (before, after))
    reports = jnp.where(is_later, later, earlier)
    reports = jnp.where(after.in_range, jnp.where(complete | ~is_later, of_tested(target, reports), jnp.inf), jnp.nan)
    curves = old._replace(hidden=jnp.where(is_later, new.hidden, old.hidden))
    return reports, condensed(system, curves), complete & after.in_range
