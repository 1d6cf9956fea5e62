"""`--reported`: each morning's job in an outbreak that is going on."""

from collections.abc import Callable
from typing import Any

import click
import numpy as np
import pandas as pd
from click.core import ParameterSource

from jaxbda.fitting.result import Fit
from jaxbda.results.declaration import difference
from jaxbda.results.record import Record
from jaxbda.results.summary import LEVELS, quantiles
from jaxbda.spec.data import Data, gaps_in, time_index
from jaxbda.spec.model import Model
from jaxbda.spec.pairing import on_clock

_AHEAD = 14  # days


def with_morning_defaults(options: dict[str, Any], data: Data) -> dict[str, Any]:
    """R may change, reports are noisy, and a forecast is wanted."""
    if data.as_of is None:
        return options
    usual = {"emission": "negative-binomial", "forecast": int(np.clip(_AHEAD / gaps_in(data)[-1], 1, _AHEAD))}
    sources = {name: click.get_current_context().get_parameter_source(name) for name in usual}
    return (
        options
        | {name: x for name, x in usual.items() if sources[name] == ParameterSource.DEFAULT}
        | {"weekly_r": True}
    )


def is_earlier_morning(stored: Record, job: Record, model_for: Callable[[Data], Model]) -> bool:
    """Whether the same command made it, of the same streams as they were known earlier."""
    was, now = stored.data, job.data
    if was.as_of is None or now.as_of is None or (was.epoch is None) != (now.epoch is None) or was.as_of >= now.as_of:
        return False
    is_alike = stored.request == job.request and list(was.counts) == list(now.counts)
    return is_alike and not difference(stored.declaration, on_clock(model_for(was), was))


def r_now(fit: Fit) -> pd.DataFrame:
    """The effective R at the last report."""
    draws = fit.reproduction_number()[..., -1]
    row = dict(zip(LEVELS, quantiles(draws, list(LEVELS.values())), strict=True)) | {"above_1": np.mean(draws > 1)}
    return pd.DataFrame(row, time_index(fit.data, fit.data.times[-1:]))
