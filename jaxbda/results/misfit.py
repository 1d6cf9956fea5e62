"""Whether the model is far from the data, and where.

The sampler finds a hidden epidemic for any possible data. Under a wrong model that epidemic has far more or far fewer
events than its own rates allow, or explains the reports by extreme luck. The squares of both kinds of residual, at
their posterior means, add up to about a chi-squared with one degree of freedom for each report.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from jaxbda.chains.run import Run
from jaxbda.process import families
from jaxbda.process.paths.grid import curve_ends
from jaxbda.results.labels import ends_of
from jaxbda.results.record import Record

_FALSE_ALARMS = 1e-7  # by the chi-squared, which is rough where counts are low
_FAR = 5.5  # standard deviations, which are enough alone
_NAMED = 3


class _Residuals(NamedTuple):
    reports: np.ndarray  # [reports, streams]
    events: np.ndarray  # [reports, transitions], in the time before each


def misfit(record: Record, run: Run) -> str | None:
    """A warning, if the model cannot have given the data."""
    if (residuals := _residuals(record, run)) is None:
        return None
    both, reported = np.hstack(residuals), sum(np.isfinite(y).sum() for y in record.totals.values())
    # Where chains hardly move, each one's own luck is left in the means.
    freedom = reported + np.count_nonzero(residuals.events) / run.num_chains
    if np.sum(both**2) < special.chdtri(max(freedom, 1), _FALSE_ALARMS) and np.abs(both).max() < _FAR:
        return None
    worst = np.argsort(-np.abs(both), axis=None)[:_NAMED]
    places = [_describe(record, run, divmod(k, both.shape[1]), both.flat[k]) for k in worst.tolist()]
    mends = ["a latent period", "a rate that changes over time (bda.Piecewise)"]
    if any(
        kind.family != families.NegativeBinomial() and not kind.is_personal for kind in run.problem.target.system.kinds
    ):
        mends.insert(0, "bda.NegativeBinomial, which allows for noisy reports")
    return (
        "The data are far from anything that this model can do, so its estimates and intervals are not to be relied "
        f"on. Most at odds: {'; '.join(places)}. Try {'; or '.join(mends)}."
    )


def _residuals(record: Record, run: Run) -> _Residuals | None:
    sums = run.sums
    if record.kept is None or not sums.steps:
        return None
    target, mean = run.problem.target, jax.tree.map(lambda total: total / sums.steps, sums.expected)
    y, is_blank = np.stack(list(record.totals.values()), axis=-1), np.isnan(np.asarray(target.reports.counts))
    reports = _deviates(
        y, *(target.system.by_users_stream(x * ~is_blank)[: len(y)] for x in (mean.report, mean.variance))
    )

    ends = curve_ends(target)
    events, hazard = (np.diff(np.cumsum(np.pad(x, ((1, 0), (0, 0))), 0)[np.r_[0, ends]], axis=0) for x in mean[:2])
    return _Residuals(reports, _deviates(events, hazard, hazard))


def _deviates(count: np.ndarray, mean: Any, variance: Any) -> np.ndarray:
    """In standard deviations: the lesser of Pearson's residual and a negative binomial's deviance. 0 for a blank."""
    with np.errstate(all="ignore"):
        pearson, mean = (count - mean) / np.sqrt(np.maximum(variance, 0) + 0.5), np.maximum(mean, 1e-9)
        size = mean**2 / np.maximum(variance - mean, 1e-6 * mean)
        deviance = 2 * (special.xlogy(count, count / mean) - (count + size) * np.log1p((count - mean) / (mean + size)))
        deviance *= np.maximum(mean / variance, 1)
        return np.nan_to_num(np.sign(pearson) * np.fmin(np.abs(pearson), np.sqrt(np.maximum(deviance, 0))))


def _describe(record: Record, run: Run, place: tuple[int, int], deviate: float) -> str:
    report, column = place
    streams, when = list(record.observed), record.data.describe_time(record.data.times[report])
    if column < len(streams):
        count, side = record.totals[streams[column]][report], "high" if deviate > 0 else "low"
        return f"{streams[column]!r} reports {count:,.0f} at {when}, which is {abs(deviate):.0f} sd too {side}"
    source, target = ends_of(record.declaration["transitions"][column - len(streams)])
    counts = ", ".join(f"{name!r}: {y[report]:,.0f}" for name, y in list(record.totals.items())[:3] if y[report] >= 0)
    return (
        f"the reports at {when}{f' ({counts})' * bool(counts)} need {abs(deviate):.0f} sd "
        f"{'more' if deviate > 0 else 'fewer'} moves from {source} to {target} than the rates give"
    )
