"""Each draw's epidemic, carried on from the last report."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxbda._backend.programs import numpy_rules
from jaxbda._backend.rng import check_key
from jaxbda.process.compile import compile_model
from jaxbda.process.paths.limits import check_simulations, check_size
from jaxbda.process.reports import unobserved
from jaxbda.process.rounding import slack_of
from jaxbda.process.system import Leaping, System
from jaxbda.results.continuation import continued
from jaxbda.results.prediction import Prediction, as_times, at_reports, predict, state_at
from jaxbda.results.record import Kept
from jaxbda.results.scenario import Scenario, checked_changes, scenario_of, with_scenario
from jaxbda.spec.data import OF_A_GAP, Data, amended, gaps_in
from jaxbda.spec.emissions import Bernoulli, Incidence, delay_of, strata_counted
from jaxbda.spec.model import Model, free_names
from jaxbda.spec.pairing import on_clock


@numpy_rules()
def forecast_from(
    key: PRNGKeyArray, model: Model, data: Data, kept: Kept, times: Any, changes: Any, leaping: Leaping | None
) -> Prediction:
    key, wanted = check_key(key), _clock_of(data, times)
    clock, closing = _at_spacing_of(data, wanted, model)
    check_size(model, clock)
    model = on_clock(model, amended(data, times=np.append(data.times, clock.times[clock.times > data.times[-1]])))
    check_simulations(compile_model(model), len(clock.times), int(np.prod(kept.shape)))
    changes, walk_key = checked_changes(model, changes, clock), jax.random.fold_in(key, 1)
    free, timed = continued(walk_key, model, data, kept.samples, float(clock.times[-1]), changes)
    scenario = scenario_of(model, Scenario(kept.samples | free, timed), kept.shape, clock, changes)
    samples, params = with_scenario({name: free[name] for name in free_names(model)}, scenario)
    target = unobserved(model, clock, scenario.timed).leaping(leaping)
    earlier = _earlier(model, data, kept, target.system) if target.system.has_delays else None
    prediction = predict(key, model, clock, target, kept.shape, params, state_at(kept, -1), samples, earlier)
    return at_reports(prediction, closing)


def _earlier(model: Model, data: Data, kept: Kept, system: System) -> np.ndarray:
    """[chain, draw, lags, streams]: the incidence at the last reports, of which some is still to be reported."""
    lags = max(max(kind.delay.lags for kind in system.kinds if kind.delay), 1)
    knots = np.searchsorted(
        kept.curves.times, np.asarray(data.times)[-lags - 1 :] - slack_of(data.times[0], data.times)
    )
    fired = np.diff(np.asarray(kept.curves.transitions)[:, :, knots], axis=2, prepend=0)[:, :, -lags:]
    earlier = np.zeros((*kept.shape, lags, len(system.columns)))
    for column, emission in zip(system.columns, model.emissions.values(), strict=True):
        if isinstance(of := emission.of, Incidence):
            is_counted = [(t.source, t.target) == (of.source, of.target) for t in model.transitions]
            strata = [model.strata.index(name) for name in strata_counted(of)] or slice(None)
            earlier[:, :, -fired.shape[2] :, column] = fired[:, :, :, strata].sum(3) @ is_counted
    return earlier


def _clock_of(data: Data, times: Any) -> Data:
    times, last = data.to_times(as_times(times)), data.times[-1]
    times = np.where(np.abs(times - last) <= slack_of(data.times[0], data.times), last, times)
    if times.size and times.min() < last:
        raise ValueError(
            f"A forecast goes on from the last report, at {data.describe_time(last)}, but times has "
            f"{data.describe_time(times.min())}. Give later times, on the data's clock; fit.curves has the past."
        )
    return Data(times, np.zeros(times.shape), last, epoch=data._clock or False)


def _at_spacing_of(data: Data, wanted: Data, model: Model) -> tuple[Data, np.ndarray]:
    """The times at which to report, and where the wanted ones are among them.

    A detection or a dispersion is that of one report of the data. So a week of daily incidence is seven reports.
    """
    gaps, edges = gaps_in(data), np.append(data.times[-1], wanted.times)
    is_even = np.allclose(gaps, gaps[0])  # people who are tested at odd times have no spacing to go by
    streams = [e for e in model.emissions.values() if is_even or not isinstance(e, Bernoulli)]
    if not any(isinstance(emission.of, Incidence) for emission in streams):
        return wanted, np.arange(len(wanted.times))
    steps = np.diff(edges) / gaps[-1]
    has_delays = any(delay_of(emission) is not None for emission in streams)
    if has_delays and not (np.allclose(steps, np.round(steps), rtol=0, atol=OF_A_GAP) and steps.min() > 0.5):
        raise ValueError(
            f"A stream with a delay is reported every {gaps[-1]:g}, from {data.describe_time(edges[0] + gaps[-1])} on. "
            "Give times among those."
        )
    parts = np.maximum(np.round(np.diff(edges) / np.median(gaps)), 1).astype(int)
    times = np.concatenate([np.linspace(edges[k], edges[k + 1], parts[k] + 1)[1:] for k in range(len(parts))])
    return amended(wanted, times=times, counts={"": np.zeros(len(times))}), np.cumsum(parts) - 1
