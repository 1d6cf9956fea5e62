"""Simulations with one outbreak for each draw."""

import math
import numbers
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from jaxbda._backend.programs import numpy_rules
from jaxbda._backend.rng import check_key
from jaxbda.process.infection import infected_compartments
from jaxbda.process.paths.curves import Curves, condensed, unpadded
from jaxbda.process.paths.grid import curve_grid
from jaxbda.process.paths.limits import check_simulations, check_size
from jaxbda.process.paths.simulate import GROWTH, as_asked, simulate_from
from jaxbda.process.reports import Target, line_up, unobserved
from jaxbda.process.system import Leaping, System
from jaxbda.results.extinction import extinction_of
from jaxbda.results.intervals import ABSENT, edges_of, over_intervals, places_among
from jaxbda.results.per_draw import draw_from_prior, map_draws
from jaxbda.results.record import Arrays, Kept, on_one_grid
from jaxbda.results.scores import HUB_LEVELS, hub_table, observed_in, scores_of
from jaxbda.results.summary import LEVELS, quantiles
from jaxbda.spec.data import OF_A_GAP, Data, amended, time_index
from jaxbda.spec.emissions import Incidence
from jaxbda.spec.model import Model, check_model, free_names, sizes_of
from jaxbda.spec.pairing import on_clock
from jaxbda.spec.piecewise import Params
from jaxbda.spec.whole import whole_number

_MOST_IF_EXACT = 1e9  # subjects in all the outbreaks, by default
_MOST_RERUNS = 1000  # which are enough for a picture


@dataclass(frozen=True, repr=False, eq=False)
class Prediction:
    """Simulated outbreaks and their reports. Arrays have the chain and the draw on their first two axes.

    Attributes:
        times: When the reports fall, as numbers on the data's clock.
        counts: `{stream: [chain, draw, time]}`, with reporting noise. For people's results it is the number who
            are positive, of those whom the data test, or in a forecast of everyone. They are infinite
            once an outbreak is too large to simulate, and NaN if its rates are out of range.
        curves: The hidden epidemics.
        samples: The parameters that each was simulated from.
    """

    times: np.ndarray
    counts: Arrays
    curves: Curves
    samples: Arrays
    _clock: Data
    _incidences: tuple[str, ...]
    _infected: np.ndarray  # for each compartment
    _counts_back: bool = False  # longer intervals, from its last time

    @property
    def dates(self) -> np.ndarray:
        """`times` as dates, if the data have any, and otherwise as they are."""
        return self._clock.to_dates(self.times)

    def summary(self) -> pd.DataFrame:
        """The median and the 95% interval of the reports, for each stream and time."""
        index = time_index(self._clock, self.times)
        tables = {
            name: pd.DataFrame(quantiles(counts, list(LEVELS.values())).T, index, list(LEVELS))
            for name, counts in self.counts.items()
        }
        return pd.concat(tables, names=["stream"])

    def extinction(self) -> pd.Series:
        """For each of `curves.times`, the probability that nobody is infected then."""
        is_invalid = np.all([np.isnan(counts).all(-1) for counts in self.counts.values()], axis=0)
        return extinction_of(self.curves, self._infected, self._clock, ~is_invalid)

    def aggregate(self, every: float) -> "Prediction":
        """Over intervals of that length, from the last report or the start: totals of incidence, and any other count at
        each one's end. A nowcast's are counted back from its last time. What is left over, short of an interval, is
        dropped."""
        edges = edges_of(self._clock)
        if not (
            isinstance(every, numbers.Real)
            and every > 0
            and 1 <= (edges[-1] - edges[0]) / every + OF_A_GAP < len(edges)
        ):
            raise ValueError(
                f"every is {every!r}. Give a number from the gap between these times up to their span, "
                f"{edges[-1] - edges[0]:g}."
            )
        lengths = every * np.arange(int((edges[-1] - edges[0]) / every + OF_A_GAP) + 1)
        wanted = edges[-1] - lengths[::-1] if self._counts_back else edges[0] + lengths
        places = places_among(edges, wanted)
        for time in wanted[places == ABSENT][:1]:
            raise ValueError(
                f"An interval would end at {self._clock.describe_time(time)}, where nothing is predicted. Give a "
                "multiple of the gap between the times."
            )
        return at_reports(self, places[1:] - 1, int(places[0]) * self._counts_back)

    def score(self, truth: Data) -> pd.DataFrame:
        """The summary, beside what was then reported: its CRPS, its weighted interval score over the hubs' 23 levels,
        and whether the 50%, 90% and 95% intervals hold it. Finer reports of incidence are added up. A time with no
        whole count has no row."""
        observed, summary = observed_in(truth, self._clock, self.counts, self._incidences), self.summary()
        tables = {name: summary.loc[name].assign(**scores_of(self.counts[name], y)) for name, y in observed.items()}
        table = pd.concat(tables, names=["stream"]).dropna(subset="observed")
        if table.empty:
            first, last = (self._clock.describe_time(time) for time in edges_of(self._clock)[[0, -1]])
            raise ValueError(
                f"truth has no whole count for any interval from {first} to {last}. Give data that cover it."
            )
        return table

    def to_hubverse(
        self,
        *,
        target: str | Mapping[str, str] | None = None,
        reference_date: Any = None,
        levels: Sequence[float] = HUB_LEVELS,
        **task_ids: Any,
    ) -> pd.DataFrame:
        """Quantiles in the hubverse's format for model output, to be written by `to_csv(file, index=False)`.

        Args:
            target: The hub's name for the stream, or `{stream: name}` for those that are wanted.
            reference_date: From which `horizon` counts the intervals. By default, that of the last report.
            task_ids: The hub's other columns, such as `location="06"`.
        """
        return hub_table(self.counts, self._clock, target, reference_date, levels, task_ids)

    def __repr__(self) -> str:
        return f"Prediction from {np.prod(self.curves.counts.shape[:2]):,} draws\n{self.summary()}"


def at_reports(prediction: Prediction, closing: np.ndarray, opening: int = 0) -> Prediction:
    """With only those of its times, each of which takes in the incidence since the one before."""
    times, names, places = prediction.times[closing], list(prediction.counts), np.append(opening, closing + 1)
    hidden = dict(zip(names, np.moveaxis(np.asarray(prediction.curves.hidden), -1, 0), strict=True))
    counts, hidden = (over_intervals(x, prediction._incidences, places) for x in (prediction.counts, hidden))
    curves = prediction.curves._replace(hidden=np.stack(list(hidden.values()), -1))  # type: ignore[arg-type]
    clock = amended(prediction._clock, times=times, counts={"": np.zeros(len(times))}, _triangle=None)
    clock = amended(clock, start=prediction.times[opening - 1]) if opening else clock
    return replace(prediction, times=times, counts=counts, curves=curves, _clock=clock)


@numpy_rules()
def prior_predictive(
    key: PRNGKeyArray, model: Model, times: Any, num_samples: int = 1000, *, leaps: bool | None = None
) -> Prediction:
    """Outbreaks simulated from the priors alone, as one chain, to see whether the priors say what you mean.

    Args:
        times: When to report: numbers, dates, or a `Data`, of which only the times and the start are used.
        leaps: As for `simulate`. By default it leaps only where the outbreaks have over a billion subjects between
            them.
    """
    key, num_samples = check_key(key), whole_number(num_samples, "num_samples", 1)
    check_model(model, "key, model, times")
    clock = times if isinstance(times, Data) else Data(as_times(times), np.zeros(np.shape(as_times(times))))
    check_size(model := on_clock(model, clock), clock)
    target = as_asked(tested_as(model, clock), leaps, num_samples * sum(sizes_of(model)) > _MOST_IF_EXACT)
    check_simulations(target.system, len(clock.times), num_samples)
    prior_key, outbreak_key = jax.random.split(key)
    samples = draw_from_prior(prior_key, target, num_samples)
    params = {name: samples[name] for name in free_names(model)}
    return predict(outbreak_key, model, clock, target, (1, num_samples), params, _start_in(target, samples), samples)


def _start_in(target: Target, samples: Arrays) -> np.ndarray | None:
    """The counts at the start, if they are among the draws from the prior."""
    system, network = target.system, target.system.network
    if system.start_priors is None:
        return None
    known = np.zeros((system.strata, network.inside)) if system.seeded is None else system.seeded[:, : network.inside]
    start = np.tile(known, (*next(iter(samples.values())).shape[:2], 1, 1))
    for c in np.unique(system.drawn_places % network.inside):
        start[..., c] = samples[f"initial_{network.names[c]}"].reshape(start.shape[:3])
    start[..., 0] = system.sizes - start[..., 1:].sum(-1)
    return start


def rerun(model: Model, data: Data, kept: Kept, leaping: Leaping | None) -> Prediction:
    """A new outbreak over the data's period from the parameters and starting counts of some draws."""
    every = math.ceil(math.prod(kept.shape) / _MOST_RERUNS)
    drawn = {name: kept.samples[name] for name in free_names(model)}, state_at(kept, 0)
    params, start = jax.tree.map(lambda x: x[:, ::every], drawn)
    target = tested_as(model, data).leaping(leaping)
    return predict(jax.random.key(1), model, data, target, start.shape[:2], params, start, params)


def prior_beside(model: Model, data: Data, events: float, leaps: bool) -> tuple[Arrays, Arrays | None]:
    """Draws from the prior, fewer where outbreaks are large; and their reports, if those can be simulated."""
    number = 500 if leaps else int(np.clip(1e8 / (events + np.sum(sizes_of(model))), 20, 500))
    try:
        with warnings.catch_warnings(action="ignore"):
            prediction = prior_predictive(jax.random.key(0), model, data, number, leaps=leaps)
    except ValueError:
        return draw_from_prior(jax.random.key(0), unobserved(model, data), number), None
    return prediction.samples, prediction.counts


def state_at(kept: Kept, end: int) -> np.ndarray:
    """At the start, for 0, or at the last report, for -1: the counts, or each person's compartment."""
    if end and kept.stages is not None:
        return kept.stages
    return np.asarray(kept.curves.counts[:, :, end]) if kept.people is None else kept.people[("first", "last")[end]]


def tested_as(model: Model, data: Data) -> Target:
    """With counts that are NaN where a person has no result in the data, if those have any results."""
    if any(np.ndim(y) > 1 for y in data.counts.values()):
        return line_up(model, data)
    return unobserved(model, data)


def as_times(times: Any) -> Any:
    """A lone time as a list of one."""
    return [times] if np.ndim(times) == 0 else times


def predict(
    key: PRNGKeyArray,
    model: Model,
    clock: Data,
    target: Target,
    shape: tuple[int, ...],
    params: Arrays,
    start: Any,
    samples: Arrays,
    earlier: np.ndarray | None = None,
) -> Prediction:
    return simulated(model, clock, target, map_draws(_simulate, key, target, (params, start, earlier), shape), samples)


def simulated(model: Model, clock: Data, target: Target, outbreaks: tuple, samples: Arrays) -> Prediction:
    """From each draw's reports, its curves, and whether those are complete."""
    counts, curves, complete = outbreaks
    counts, curves = counts[:, :, : len(clock.times)], on_one_grid(unpadded(target, curves))
    is_invalid = np.isnan(counts).all((2, 3))
    is_too_large = ~complete & ~is_invalid
    causes = {
        "are left as NaN, since their rates are out of range": is_invalid,
        "cause too many events to simulate, and their reports are infinite from then on": is_too_large,
    }
    if found := [
        f"{np.sum(where)} of {where.size} outbreaks {cause}" for cause, where in causes.items() if where.any()
    ]:
        growth = f" {GROWTH}" * bool(target.system.network.unborn is not None and is_too_large.any())
        message = f"{'; '.join(found)}. Check the rates' units against the times.{growth}"
        if not complete.any():
            raise ValueError(f"No outbreak could be simulated: {message}")
        warnings.warn(message, stacklevel=5)
        for values in curves[1:]:
            values[~complete] = np.nan
    return prediction_of(model, clock, target.system, counts, curves, samples)


def prediction_of(
    model: Model, clock: Data, system: System, counts: Any, curves: Curves, samples: Arrays
) -> Prediction:
    streams = {name: np.asarray(counts[..., s]) for s, name in enumerate(model.emissions)}
    incidences = tuple(name for name, emission in model.emissions.items() if isinstance(emission.of, Incidence))
    infected = infected_compartments(system.network.declared)
    return Prediction(np.asarray(clock.times), streams, curves, samples, clock, incidences, infected)


def of_tested(target: Target, counts: Array) -> Array:
    """By the user's streams. People's results count only where the data have one, if they have any."""
    is_blank = jnp.isnan(target.reports.counts)
    return target.system.by_users_stream(jnp.where(is_blank & target.system.is_personal & ~is_blank.all(), 0.0, counts))


def _simulate(key: PRNGKeyArray, target: Target, draw: tuple[Params, Array | None, Array | None]) -> tuple:
    system, (params, start, earlier) = target.system, draw
    if start is not None and system.has_people:
        start = jax.nn.one_hot(start, system.network.living)

    def simulate() -> tuple:
        counts, curves, complete = simulate_from(key, target, params, start, earlier)
        return of_tested(target, counts), condensed(system, curves), complete

    def stand_still() -> tuple:
        counts, curves, complete = jax.tree.map(jnp.zeros_like, jax.eval_shape(simulate))
        return counts + jnp.nan, curves._replace(times=curve_grid(target).knots), complete

    return jax.lax.cond(target.system.evaluate(params).in_range, simulate, stand_still)
