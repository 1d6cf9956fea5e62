"""Predictions as the forecast hubs take them, and as they judge them."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxbda.process.reporting_delay import complete_counts
from jaxbda.results.intervals import edges_of, over_intervals, places_among
from jaxbda.results.summary import quantiles
from jaxbda.spec.data import Data
from jaxbda.spec.naming import listed

HUB_LEVELS = (0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99)
_COVERAGES = 50, 90, 95
_OUTPUT = "output_type", "output_type_id", "value"


def observed_in(
    truth: Data, clock: Data, streams: Collection[str], incidences: Collection[str]
) -> dict[str, np.ndarray]:
    """What was reported over a prediction's own intervals."""
    if not isinstance(truth, Data):
        raise TypeError(f"truth is a {type(truth).__name__}. Give bda.Data(times, counts) or bda.read_data(file).")
    counts = {name: y for name, y in complete_counts(truth).items() if name in streams and y.ndim == 1}
    if not counts:
        raise ValueError(f"truth has no counts of {listed(streams)}. Name its streams as the model does.")
    if (truth.epoch is None) != (clock.epoch is None):
        raise ValueError(
            "Only one of truth and the prediction has dates. Give truth its times as the fit's data had them."
        )
    edges = edges_of(truth)
    if truth.start is None and len(truth.times) > 1:  # as in a file that begins where the fit's data ended
        edges[0] = 2 * edges[1] - edges[2]
    return over_intervals(counts, incidences, places_among(clock.to_times(truth.to_dates(edges)), edges_of(clock)))


def scores_of(draws: np.ndarray, observed: np.ndarray) -> dict[str, np.ndarray]:
    """For each time. Over the hubs' levels, the weighted interval score is twice the mean pinball loss."""
    import scoringrules  # which is slow to import

    draws, levels = draws.reshape(-1, len(observed)), np.array(HUB_LEVELS)
    draws = draws[~np.isnan(draws).any(1)]
    points = quantiles(draws[None], list(levels)).T
    with np.errstate(invalid="ignore"):
        crps = scoringrules.crps_ensemble(observed, draws.T, estimator="pwm")
        wis = scoringrules.crps_quantile(observed, points, levels)
    scores = {
        "observed": observed,
        "crps": np.where(np.isinf(draws).any(0), np.inf, crps),
        "wis": np.where(np.isinf(points).any(1), np.inf, wis),
    }
    for percent in _COVERAGES:
        lower, upper = quantiles(draws[None], [0.5 - percent / 200, 0.5 + percent / 200])
        scores[f"within_{percent}"] = (lower <= observed) & (observed <= upper)
    return scores


def hub_table(
    counts: Mapping[str, np.ndarray],
    clock: Data,
    target: str | Mapping[str, str] | None,
    reference_date: Any,
    levels: Sequence[float],
    task_ids: Mapping[str, Any],
) -> pd.DataFrame:
    if clock.epoch is None:
        raise ValueError("A hub needs dates, and these times are numbers. Give the data dates, or an epoch.")
    shares = np.asarray(levels, float)
    if shares.ndim != 1 or not len(shares) or not (np.diff([0, *shares, 1]) > 0).all():
        raise ValueError(f"levels is {levels!r:.80}. Give rising numbers between 0 and 1, such as [0.25, 0.5, 0.75].")
    reference = edges_of(clock)[0] if reference_date is None else float(clock.to_times([reference_date])[0])
    horizons, tables = _horizons(clock, reference), []
    days = pd.DatetimeIndex(clock.to_dates(np.append(reference, clock.times))).strftime("%Y-%m-%d")
    for stream, name in _targets(target, list(counts)).items():
        values = quantiles(counts[stream], list(shares)).T.ravel()
        if not np.isfinite(values).all():
            raise ValueError(f"Some quantiles of {stream!r} are infinite, which no hub takes. Forecast fewer times.")
        tasks = {"reference_date": days[0], "target": name, "horizon": np.repeat(horizons, len(shares))}
        tasks["target_end_date"] = np.repeat(days[1:], len(shares))
        if taken := [column for column in task_ids if column in (*tasks, *_OUTPUT)]:
            raise ValueError(f"The table makes its own column {listed(taken)}. Leave that argument out.")
        output = dict(zip(_OUTPUT, ("quantile", np.tile(shares, len(horizons)), values), strict=True))
        tables.append(pd.DataFrame(tasks | dict(task_ids) | output))
    return pd.concat(tables, ignore_index=True)


def _targets(target: str | Mapping[str, str] | None, streams: list[str]) -> Mapping[str, str]:
    if target is None:
        return {name: name for name in streams}
    if isinstance(target, str) and len(streams) == 1:
        return {streams[0]: target}
    if not isinstance(target, Mapping) or not target or not set(target) <= set(streams):
        raise ValueError(f"target is {target!r:.80}. Give {{stream: the hub's name}}, for any of {listed(streams)}.")
    return target


def _horizons(clock: Data, reference: float) -> np.ndarray:
    """In steps of the prediction."""
    steps = np.diff(edges_of(clock))
    if steps[0] < 1 or not np.allclose(steps, np.round(steps[0])):
        raise ValueError("A hub needs times that are a whole number of days apart, all alike. See aggregate.")
    horizons = (np.asarray(clock.times) - reference) / steps[0]
    if not np.allclose(horizons, np.round(horizons)):
        raise ValueError(
            f"reference_date is {clock.describe_time(reference)}, but the intervals are {steps[0]:g} days long and one "
            f"ends on {clock.describe_time(clock.times[0])}. Give a date a whole number of intervals from that, or fit "
            "data.until the last day of one of the hub's weeks."
        )
    return np.round(horizons).astype(int)
