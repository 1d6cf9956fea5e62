"""Forecasts from past dates, scored against what was reported next."""

import math
import numbers
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxbda._backend.rng import check_key
from jaxbda.fitting.fit import fit
from jaxbda.fitting.progress import open_display
from jaxbda.process.rounding import slack_of
from jaxbda.results.prediction import as_times
from jaxbda.spec.data import Data
from jaxbda.spec.model import Model
from jaxbda.spec.pairing import paired


def backtest(
    key: PRNGKeyArray,
    model: Model,
    data: Data,
    origins: Any,
    horizon: float,
    *,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit the data until each origin, forecast the reports that follow, and score them as `Prediction.score` does.

    The table has a row for each origin, stream and time, and its `horizon` is the time since the origin. Ctrl-C returns
    the origins that are done.

    Args:
        origins: Dates, or numbers on the data's clock.
        horizon: How far to forecast from each, in days or in the data's own unit of time.
        options: For `bda.fit`.
    """
    key, (model, data) = check_key(key), paired(model, data)
    if not (isinstance(horizon, numbers.Real) and 0 < horizon < math.inf):
        raise ValueError(f"horizon is {horizon!r}. Give a positive number, in days or in the data's own unit of time.")
    if "checkpoint" in options:
        raise ValueError("A checkpoint follows one fit, and a backtest makes several. Leave it out.")
    if not any(counts.ndim == 1 for counts in data.counts.values()):
        raise ValueError("A backtest scores counts, and these data have only people's results. Use fit.forecast.")
    origins = np.unique(data.to_times(as_times(origins)))
    if not len(origins):
        raise ValueError("origins is empty. Give one or more dates, or numbers on the data's clock.")
    tasks, tables = [(data.until(origin), _following(data, origin, horizon)) for origin in origins], []
    with open_display(progress, len(tasks), "backtest") as display:
        try:
            for number, (past, times) in enumerate(tasks):
                fit_key, forecast_key = jax.random.split(jax.random.fold_in(key, number))
                ahead = fit(fit_key, model, past, progress=False, **options).forecast(forecast_key, times)
                table = ahead.score(data)
                table.insert(0, "horizon", data.to_times(table.index.get_level_values(-1)) - origins[number])
                tables.append(table)
                display.update()
        except KeyboardInterrupt:
            if not tables:
                raise
    return pd.concat(tables, keys=pd.Index(data.to_dates(origins[: len(tables)])), names=["origin"])


def _following(data: Data, origin: float, horizon: float) -> np.ndarray:
    ahead = np.asarray(data.times) - origin - slack_of(data.times[0], data.times)
    is_wanted = (ahead > 0) & (ahead <= horizon)
    if not any(np.isfinite(np.asarray(counts)[is_wanted]).any() for counts in data.counts.values() if counts.ndim == 1):
        raise ValueError(
            f"Nothing was reported within {horizon:g} after the origin {data.describe_time(origin)}, so nothing could "
            "be scored. Give an earlier origin, or a longer horizon."
        )
    return np.asarray(data.times)[is_wanted]
