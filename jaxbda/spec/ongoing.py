"""Values that go on for ever. A model holds each as a `Piecewise` whose breaks follow from a rule and the data."""

import datetime as dt
import math
import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxbda._backend.arrays import is_traced
from jaxbda.spec.clock import DAY
from jaxbda.spec.data import Data
from jaxbda.spec.distributions.latent import Noise, Walk
from jaxbda.spec.distributions.packing import as_floats
from jaxbda.spec.links import Dependent, typical_of
from jaxbda.spec.moments import are_dates, read_moment
from jaxbda.spec.piecewise import Piecewise, Rule, with_rule, with_values

MOST_PERIODS = 40_000
_ROUNDING = 1e-4  # of a period, or of a gap between reports


@dataclass(frozen=True)
class _Random:
    sd: Any
    every: Any

    def __post_init__(self) -> None:
        what = type(self).__name__
        object.__setattr__(self, "every", _length(self.every, what))
        if not (isinstance(self.sd, str) or is_traced(self.sd) or _is_positive(self.sd)):
            raise ValueError(
                f"{what} has sd={self.sd!r:.80}. Give a number above zero, or the name of a parameter, whose prior "
                "goes in priors."
            )


@dataclass(frozen=True)
class RandomWalk(_Random):
    """In `priors`: 0 in the first period of length `every`, and in each later one the last plus a Normal(0, `sd`).

    Periods are counted from the start of the data. `sd` is a number, or a parameter's name.
    """


@dataclass(frozen=True)
class GammaNoise(_Random):
    """In `priors`: in each period of length `every`, an independent Gamma with mean 1 and variance `sd`² / `every`.

    Periods are counted from the start of the data. `sd` is a number, or a parameter's name.
    """


@dataclass(frozen=True)
class Cycle:
    """In `priors`: the next of `values` in each period of length `every`, round and round.

    Args:
        values: Known numbers, or one distribution with an entry for each place in the cycle.
        since: A time or a date from which the first holds. By default, the start of the data.
    """

    values: Any
    every: Any = 1
    since: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "every", _length(self.every, "Cycle"))
        if are_dates(self.since):
            object.__setattr__(self, "since", pd.Timestamp(read_moment(self.since, "since")))
        elif self.since is not None and not (isinstance(self.since, numbers.Real) and math.isfinite(self.since)):
            raise ValueError(f"Cycle has since={self.since!r:.80}. Give one time or date.")


def as_piecewise(prior: RandomWalk | GammaNoise) -> Piecewise:
    """With one period, until it meets its data."""
    is_named = isinstance(prior.sd, str)
    scale = as_floats(1.0 if is_named else prior.sd)
    values = Walk(scale) if isinstance(prior, RandomWalk) else Noise(scale, as_floats(prior.every))
    return with_rule(Rule(prior.every), Dependent(values, prior.sd) if is_named else values)


def cycling(name: str, cycle: Any, values: Any) -> Piecewise:
    """From a `Cycle` or its `Rule`, and its values as a model keeps them."""
    shape = values.shape() if hasattr(values, "log_prob") else np.shape(values)
    if not shape or not shape[0]:
        raise ValueError(
            f"The Cycle in priors[{name!r}] has values of shape {shape}. Give a list of numbers, or one distribution "
            "with an entry for each place in the cycle, such as dist.Gamma(8.0, 8.0).expand([7])."
        )
    if not hasattr(values, "log_prob") and not is_traced(values) and not np.isfinite(values).all():
        raise ValueError(f"The Cycle in priors[{name!r}] has the values {values}. Fill in a number for each.")
    return with_rule(Rule(cycle.every, shape[0], cycle.since if cycle.since is None else _plain(cycle.since)), values)


def is_latent(prior: Any) -> bool:
    """Whether it is a walk or noise."""
    return isinstance(prior, Piecewise) and prior._rule is not None and not prior._rule.cycle


def laid_over(name: str, piecewise: Piecewise, data: Data) -> Piecewise:
    """With a break wherever its rule has one, from the start of the data to their last report."""
    rule: Any = piecewise._rule
    if is_traced((data.times, data.start)):
        raise ValueError(
            f"The periods of {name!r} are counted from the times of the data, which are traced. Keep the times and the "
            "start outside jit and vmap, and pass only the counts through them."
        )
    times = np.asarray(data.times, float)
    begin = float(times[0] if data.start is None else data.start)
    origin = begin if rule.since is None else _time_of(name, rule.since, data)
    slack = _ROUNDING * np.diff(np.unique([begin, *times])).min(initial=rule.every)
    # A report at the very start sees the place in a cycle that comes before it.
    first = math.floor((begin - origin + (-slack if rule.cycle else slack)) / rule.every)
    last = math.floor((times[-1] - origin - slack) / rule.every)
    if last - first >= MOST_PERIODS:
        raise ValueError(
            f"{name!r} would have {last - first + 1:,} periods of {rule.every:g} between {data.describe_time(begin)} "
            f"and {data.describe_time(times[-1])}, and the limit is {MOST_PERIODS:,}. Give a longer every=."
        )
    breaks = _on_reports(origin + rule.every * np.arange(first + 1, last + 1), np.append(begin, times), slack)
    if rule.cycle:
        return with_rule(replace(rule, first=first % rule.cycle), piecewise.values, breaks)
    typical = typical_of(piecewise.values)
    values = typical.like(typical.scale, len(breaks) + 1)
    linked = replace(piecewise.values, typical=values) if isinstance(piecewise.values, Dependent) else values
    return with_values(with_rule(rule, None, breaks), linked)


def _on_reports(breaks: np.ndarray, times: np.ndarray, slack: float) -> np.ndarray:
    """A break that misses a report only by rounding falls on it."""
    nearest = times[np.minimum(np.searchsorted(times, breaks - slack), len(times) - 1)]
    return np.where(np.abs(nearest - breaks) <= slack, nearest, breaks)


def _time_of(name: str, since: Any, data: Data) -> float:
    if isinstance(since, pd.Timestamp) and data.epoch is None:
        raise ValueError(
            f"The Cycle in priors[{name!r}] holds since {since:%Y-%m-%d}, but the times are numbers. Give a number as "
            "since, or dates for the times, or give the data an epoch, the date of time 0."
        )
    return float(data.to_times(since))


def _plain(since: Any) -> Any:
    return since if isinstance(since, pd.Timestamp) else float(since)


def _length(every: Any, what: str) -> float:
    number = pd.Timedelta(every) / DAY if isinstance(every, dt.timedelta | np.timedelta64) else every
    if not _is_positive(number):
        raise ValueError(f"{what} has every={every!r:.80}. Give the length of a period, such as 7 for weeks of days.")
    return float(number)


def _is_positive(value: Any) -> bool:
    number = value.item() if getattr(value, "shape", None) == () and not is_traced(value) else value
    return isinstance(number, numbers.Real) and not isinstance(number, bool) and 0 < float(number) < math.inf
