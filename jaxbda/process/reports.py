"""Data lined up with a model's streams, and padded so that one more report seldom changes a shape."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from jaxbda._backend.arrays import Index, Real, is_traced, padded
from jaxbda.process.compile import compile_model
from jaxbda.process.families import family_of
from jaxbda.process.lateness import PACE, Lateness, when_late
from jaxbda.process.reporting_delay import completeness_of
from jaxbda.process.rounding import namespace
from jaxbda.process.system import Leaping, System, Values
from jaxbda.spec.data import DEFAULT_STREAM, Data, check_whole
from jaxbda.spec.distributions.latent import Noise, Walk, used_periods
from jaxbda.spec.emissions import Bernoulli, Emission, Incidence, delay_of
from jaxbda.spec.model import Model, sizes_of
from jaxbda.spec.naming import Frozen, listed, suggestion
from jaxbda.spec.pairing import paired
from jaxbda.spec.piecewise import Piecewise
from jaxbda.spec.prior_tree import PriorTree
from jaxbda.wording import Wording

START = Wording("bda.Data(..., start=...)", "--start")

_FEWEST_ROWS = 16


class Spans(NamedTuple):
    """The stretches between the start, the reports and the breaks, in order of time."""

    corners: Float[Array, " spans+1"]
    period: Int[Array, " spans"]
    closing: Int[Array, " reports"]  # the span that each report closes
    size: Index
    first: Index  # 1 if the first span needs no cell, since the data have no start


class Reports(NamedTuple):
    """Rows past `size` repeat the last time, and report nothing. A *interval* is the time that leads up to a report."""

    times: Float[Array, " reports"]
    counts: Float[Array, "reports streams"]  # NaN where not reported
    size: Index
    spans: Spans

    @property
    def begin(self) -> Real:
        return self.spans.corners[0]

    @property
    def end(self) -> Real:
        return self.times[-1]


class Target(NamedTuple):
    """A model and its data: all that decides the posterior."""

    system: System
    reports: Reports

    def leaping(self, limits: Leaping | None) -> "Target":
        return self._replace(system=replace(self.system, leaping=limits))

    def at(self, values: Values) -> "Target":
        return self._replace(system=self.system.at(values))

    def with_spare_periods(self) -> "Target":
        """Each walk and noise has as many as the table of rates."""
        system, room = self.system, len(self.system.breaks) + 1
        priors = {
            name: x.like(x.scale, room, np.array(used_periods(x))) if isinstance(x, Walk | Noise) else x
            for name, x in system.priors.items()
        }
        return self._replace(system=replace(system, priors=PriorTree(priors)))

    @property
    def cases(self) -> Float[Array, "reports streams"]:
        """The counts, for guesses at the size of the outbreak. A measurement says nothing of that, so it stands for a
        share of a large one."""
        (system, reports), xp = self, namespace(self.reports.counts)
        if (is_count := system.reports_of("counts")).all():
            return reports.counts
        return xp.where(is_count, reports.counts, 0 * reports.counts + system.population / (20 * reports.size))


def line_up(model: Model, data: Data) -> Target:
    """A plain array of counts serves a lone stream of any name."""
    model, data = paired(model, data)
    counts = stream_counts(model, data)
    _check_first_interval(model, data, counts)
    _check_whole(model, data, counts)
    return _with_lateness(_target(model, data, list(counts.values())), model, data)


def unobserved(model: Model, clock: Data, timed: Mapping[str, Piecewise] | None = None) -> Target:
    """A model that is already on their clock, at the data's times, with nothing reported. `timed` is as for
    `compile_model`."""
    blanks = [np.full((len(clock.times), *_shape_of_a_report(model, name)), np.nan) for name in model.emissions]
    return _target(model, clock, blanks, timed)


def stream_counts(model: Model, data: Data) -> dict[str, Any]:
    """The counts under the names of the model's streams, and in their order."""
    counts, streams = data.counts, list(model.emissions)
    if len(streams) == 1 and list(counts) == [DEFAULT_STREAM]:
        counts = {streams[0]: counts[DEFAULT_STREAM]}
    for name in streams:
        if name not in counts:
            raise ValueError(
                f"The stream {name!r} has no data: the counts are of {listed(counts)}. "
                f"Give counts={{{name!r}: ...}}, or remove the stream from emissions."
            )
    for name in counts.keys() - streams:
        raise ValueError(
            f"The data have counts of {name!r}, but the model's streams are {listed(streams)}."
            f"{suggestion(name, streams)} Add an emission for them, or leave them out."
        )
    for name in streams:
        if (shape := counts[name].shape[1:]) != (wanted := _shape_of_a_report(model, name)):
            need = "one count for each time. Results for each person need a bda.Bernoulli emission"
            if wanted:
                need = f"a row for each time and a column for each of the {wanted[0]:,} people: see Data.from_results"
            raise ValueError(f"The counts of {name!r} have shape {(len(data.times), *shape)}. Give {need}.")
    return {name: counts[name] for name in streams}


def _shape_of_a_report(model: Model, stream: str) -> tuple[int, ...]:
    return (len(sizes_of(model)),) if isinstance(model.emissions[stream], Bernoulli) else ()


def _target(model: Model, data: Data, columns: list[Any], timed: Mapping[str, Piecewise] | None = None) -> Target:
    xp, size = namespace((data.times, data.start)), len(data.times)
    begin = data.times[0] if data.start is None else data.start
    _check_spacing(model, data)
    spare = padded(size, _FEWEST_ROWS) - size
    times = xp.pad(xp.asarray(data.times), (0, spare), "edge")
    system = compile_model(model, begin, times, timed)
    counts = namespace(columns).column_stack([columns[s] for s in np.argsort(system.columns)])
    counts = namespace(columns).pad(counts, ((0, spare), (0, 0)), constant_values=np.nan)

    breaks = xp.clip(system.breaks, begin, times[-1])
    corners = xp.sort(xp.concatenate([xp.reshape(begin, 1), times, breaks]))
    number = size + np.isfinite(np.asarray(system.breaks)).sum()
    is_skipped = data.start is None and number > 1 and not system.latents  # which take their first values in it
    numbers: Any = np.array(size), np.array(number), np.array(int(is_skipped))
    passed: Any = xp.searchsorted(breaks, times) if len(breaks) else 0
    spans = Spans(
        corners,
        xp.searchsorted(system.breaks, corners[:-1], side="right") if len(breaks) else xp.zeros(len(times), int),
        np.minimum(np.arange(len(times)), size - 1) + passed,
        *numbers[1:],
    )
    return Target(system, Reports(times, counts, numbers[0], spans))


def _with_lateness(target: Target, model: Model, data: Data) -> Target:
    """Where the latest counts are incomplete. Their parameters then have no Gibbs step."""
    (system, reports), found = target, completeness_of(data)
    if all(x.is_complete.all() for x in found.values()):
        return target
    for name in (name for name, emission in model.emissions.items() if isinstance(emission, Emission)):
        raise ValueError(
            f"The latest counts of {name!r} are incomplete, and an Emission of your own cannot allow for that. Use "
            "bda.NegativeBinomial, bda.Poisson or bda.Binomial."
        )
    if PACE in model.priors:
        raise ValueError(f"A fit of counts with dates of report has its own parameter {PACE!r}. Rename yours.")
    places, spare = np.argsort(system.columns), ((0, 0), (0, len(reports.times) - len(data.times)), (0, 0))
    tables = np.pad(np.stack([found.get(name) or found[DEFAULT_STREAM] for name in model.emissions], -1), spare, "edge")
    kinds = tuple(
        replace(kind, family=when_late(kind.family), lateness=Lateness(own, *tables[..., own]))  # type: ignore[arg-type]
        for kind in system.kinds
        for own in [places[kind.columns]]
    )
    read = {name for kind in kinds for name in system.names_read_by(kind)}
    pace = np.zeros(len(places) if len(places) > 1 else ())
    system = replace(
        system,
        kinds=kinds,
        conjugate=Frozen({name: family for name, family in system.conjugate.items() if name not in read}),
        priors=PriorTree(system.priors | {PACE: dist.Normal(pace, pace + 1, validate_args=False)}),
    )
    return Target(system, reports)


def _check_whole(model: Model, data: Data, counts: dict[str, Any]) -> None:
    mend = " For what is measured and not counted, use bda.Emission with a continuous distribution."
    for name, y in counts.items():
        if y.ndim == 1 and not is_traced((y, data.times)) and family_of(model.emissions[name]).reports == "counts":
            check_whole(data, name, np.asarray(y), mend)


def _check_spacing(model: Model, data: Data) -> None:
    for name in (name for name, emission in model.emissions.items() if delay_of(emission) is not None):
        gaps = np.zeros(0) if is_traced(data.times) else np.diff(data.times)
        for k in np.flatnonzero(np.abs(gaps - gaps[:1]) > 1e-4 * gaps[:1])[:1]:
            raise ValueError(
                f"The stream {name!r} has a delay, which needs evenly spaced times, but the reports are {gaps[0]:g} "
                f"apart at first, and {gaps[k]:g} before {data.describe_time(data.times[k + 1])}. List every time, "
                "with NaN where there is no report."
            )


def _check_first_interval(model: Model, data: Data, counts: dict[str, Any]) -> None:
    if is_traced(data) or (data.start is not None and data.start < data.times[0]):
        return
    for name, emission in model.emissions.items():
        first = np.asarray(counts[name])[0]
        if isinstance(emission.of, Incidence) and not isinstance(emission, Emission | Bernoulli) and first > 0:
            raise ValueError(
                f"The stream {name!r} reports {first:.10g} new cases at {data.describe_time(data.times[0])}, where "
                "the process starts. Say when that first interval opens with " + START + ", or make the count NaN."
            )
