"""Leave-one-out cross-validation, with the hidden epidemic and the parameters both summed out.

The probability of one time's reports given all the others is the evidence of the data over that of the data without
them. Both come from the same draws, so most of their noise cancels.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from jaxbda._backend.arrays import Position
from jaxbda.process.reports import Target
from jaxbda.results.evidence import averaged, is_credible, weights_by_round
from jaxbda.results.record import Kept
from jaxbda.spec.data import Data, time_index

_WANTED_ERROR = 0.03  # of a term


class LeaveOneOut(NamedTuple):
    log: float  # the sum of the terms
    error: float  # its Monte Carlo standard error
    terms: pd.Series  # for each time with a report


def leave_one_out(key: PRNGKeyArray, target: Target, kept: Kept, data: Data) -> LeaveOneOut:
    reported = np.flatnonzero(~np.isnan(np.asarray(target.reports.counts)).all(1))
    if not len(reported):
        raise ValueError("These data have no report to leave out.")
    for log_weights in weights_by_round(key, [target, *(_without(target, k) for k in reported)], kept):
        logs = np.logaddexp.reduce(log_weights, axis=1)
        with np.errstate(invalid="ignore"):
            shares = np.exp(log_weights - logs[:, None])
        error = float(np.linalg.norm((shares[0] - shares[1:]).sum(0)))
        if error < _WANTED_ERROR * len(reported) ** 0.5:
            break
    if doubtful := [k for k, row in zip(reported, log_weights[1:], strict=True) if not is_credible(*averaged(row))]:
        warnings.warn(
            f"{len(doubtful)} of these terms, the first at {data.describe_time(data.times[doubtful[0]])}, are probably "
            "too high: without that report the posterior is far from the fit's. Fit again with it blank, and take the "
            "difference between the two fits' evidence.",
            stacklevel=4,
        )
    index = time_index(data, data.times[reported])
    terms = pd.Series(logs[0] - logs[1:], index, name="log")
    return LeaveOneOut(float(terms.sum(skipna=False)), error, terms)


def _without(target: Target, report: Position) -> Target:
    counts = np.array(target.reports.counts)
    counts[report] = np.nan
    return target._replace(reports=target.reports._replace(counts=counts))  # type: ignore[arg-type]
