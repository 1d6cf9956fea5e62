"""Simulated reports beside the real ones."""

import itertools
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxbda.fitting.result import Fit
from jaxbda.plots.panels import GUIDE_LINE, band, checked_fit, new_panels, points, time_axis, with_legend
from jaxbda.results.prediction import Prediction, rerun
from jaxbda.results.record import positives
from jaxbda.spec.data import Data

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def predictive(fit: Fit | Prediction, data: Data | None = None) -> "Figure":
    """The data among simulated reports.

    For a fit, new reports of the same outbreak test the emission, and new outbreaks from the same start and rates
    test the transitions. For a result of `bda.prior_predictive`, give the data too, if there are any.
    """
    if isinstance(fit, Prediction):
        clock, checks = fit._clock, {"": fit.counts}
    else:
        clock, data = checked_fit(fit).data, fit.data if data is None else data
        checks = {
            ": the same outbreak": fit._replicates,
            ": new outbreaks": rerun(fit.model, clock, fit._kept, fit._leaping).counts,
        }
    streams = list(next(iter(checks.values())))
    pairs = list(itertools.product(streams, checks))
    figure, panels = new_panels([stream + check for stream, check in pairs], "reports")
    for panel, (stream, check) in zip(panels, pairs, strict=True):
        band(panel, clock, clock.times, checks[check][stream], "simulated reports", "C0")
        if data is not None and (stream in data.counts or len(streams) == len(data.counts) == 1):
            points(panel, data, positives(data.counts.get(stream, next(iter(data.counts.values())))), "reported")
    return with_legend(figure)


def forecast(fit: Fit, prediction: Prediction) -> "Figure":
    """The data, followed by the reports in a result of `fit.forecast`."""
    observed = checked_fit(fit)._record.totals
    if not isinstance(prediction, Prediction) or list(prediction.counts) != list(observed):
        raise TypeError("prediction is not a forecast from this fit. Give the result of fit.forecast(key, times).")
    figure, panels = new_panels(list(observed), "reports")
    for panel, stream in zip(panels, observed, strict=True):
        points(panel, fit.data, observed[stream], "reported")
        band(panel, fit.data, prediction.times, prediction.counts[stream], "forecast", "C1")
        panel.axvline(fit.data.to_dates(fit.data.times)[-1], **GUIDE_LINE)
    return with_legend(figure)


def nowcast(fit: Fit, prediction: Prediction) -> "Figure":
    """The counts so far, beneath what a result of `fit.nowcast` expects them to come to."""
    observed = checked_fit(fit)._record.totals
    if not isinstance(prediction, Prediction) or not np.array_equal(
        prediction.times, fit.data.times[-len(prediction.times) :]
    ):
        raise TypeError("prediction is not a nowcast from this fit. Give the result of fit.nowcast(key).")
    figure, panels = new_panels(list(observed), "reports")
    for panel, stream in zip(panels, observed, strict=True):
        points(panel, fit.data, observed[stream], "reported so far")
        band(panel, fit.data, prediction.times, prediction.counts[stream], "nowcast", "C2")
    return with_legend(figure)


def backtest(table: pd.DataFrame) -> "Figure":
    """Each origin's forecast in a result of `bda.backtest`, and the reports that it was scored against."""
    if not isinstance(table, pd.DataFrame) or list(table.index.names[:2]) != ["origin", "stream"]:
        raise TypeError("table is not a backtest. Give the result of bda.backtest.")
    streams = table.groupby("stream", sort=False)
    figure, panels = new_panels(list(table.index.unique("stream")), "reports")
    for panel, (_, rows) in zip(panels, streams, strict=True):
        for number, (_, own) in enumerate(rows.groupby("origin")):
            times, color = own.index.get_level_values(-1), f"C{number}"
            panel.vlines(times, own.lower_95, own.upper_95, color=color, alpha=0.3, linewidth=4)
            panel.plot(times, own["median"], "_-", color=color, label="_nolegend_" if number else "forecasts")
        panel.plot(rows.index.get_level_values(-1), rows.observed, "ko", markersize=3, label="reported")
        time_axis(panel, table.index.names[-1] == "date")
    with_legend(figure).legends[0].set_title("median, with 95% intervals")
    return figure
