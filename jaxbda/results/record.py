"""What a fit consists of, in terms that do not depend on how the sampler works."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbda._backend.device import platform
from jaxbda.chains.per_person import Occupancy
from jaxbda.chains.run import Run, evenly_spaced
from jaxbda.chains.state import Draw
from jaxbda.moves.base import merged
from jaxbda.moves.joint.move import Joint
from jaxbda.process.infection import infected_compartments
from jaxbda.process.paths.curves import Curves
from jaxbda.process.paths.outcomes import Peak, ever_infected
from jaxbda.process.system import System
from jaxbda.results.declaration import Declaration
from jaxbda.results.paths import Paths, join_paths, last_paths, packed, some_paths
from jaxbda.spec.data import Data

Arrays = dict[str, np.ndarray]

PEAKS = ("peak_size", "peak_time")
_STATS = {  # the name that is stored for good, and the field of `StepInfo` behind it
    "lp": "log_density",
    "path_acceptance": "path_acceptance",
    "joint_acceptance": "joint_acceptance",
    "num_events": "num_events",
}


class Kept(NamedTuple):
    """The draws. Each array is [chain, draw, ...], but for the curves' times."""

    samples: Arrays
    outcomes: Arrays  # the final size and the peak
    stats: Arrays
    curves: Curves
    paths: Paths
    people: Arrays | None = None  # the fields of `PeopleDraw`
    occupancy: Occupancy | None = None  # averaged over all the steps after warm-up
    stages: np.ndarray | None = None  # as in a `Draw`

    @property
    def shape(self) -> tuple[int, ...]:
        return self.curves.counts.shape[:2]


@dataclass(frozen=True)
class Record:
    declaration: Declaration
    data: Data
    request: dict[str, Any]  # the arguments of `fit` that decide the draws
    moves: dict[str, dict[str, float]]
    kept: Kept | None = None  # during warm-up
    superchains: int = 0  # the number of starts that the chains shared, if they did
    device: str | None = None  # the platform that made the last draws
    exact_peaks: bool = False  # from the events. Files of earlier releases have the highest point of the curves' grid.
    leap: float | None = None  # the longest, if the fit leaps
    leap_error: float | None = None  # once it is measured

    @property
    def observed(self) -> Arrays:
        """The counts under the names of the model's streams."""
        streams, counts = list(self.declaration["emissions"]), self.data.counts
        return {name: np.asarray(counts[name] if name in counts else next(iter(counts.values()))) for name in streams}

    @property
    def totals(self) -> Arrays:
        """Likewise, with people's results as the number who are positive."""
        return {name: positives(y) for name, y in self.observed.items()}


def positives(y: Any) -> np.ndarray:
    """NaN at a time when nobody has a result. Counts stay as they are."""
    return np.asarray(y) if np.ndim(y) == 1 else np.where(np.isnan(y).all(1), np.nan, np.nansum(y, 1))


def with_draws(record: Record, run: Run) -> Record:
    """The record, followed by the run's chunks."""
    leap = float(run.tuning[Joint.name].leap) if run.problem.settings.leaps else None
    record = replace(record, moves=_moves(run), device=platform(), leap=leap)
    if not run.chunks:
        return record
    system, earlier = run.problem.target.system, record.kept
    if earlier and not record.exact_peaks:
        unknown: Any = np.full(earlier.shape, np.nan)  # the events that would give the true peaks are gone
        earlier = earlier._replace(outcomes=outcomes_of(system, earlier.curves, Peak(unknown, unknown)))
    if run.problem.settings.keep_paths:
        paths = join_paths(([earlier.paths] if earlier else []) + [packed(system, chunk.path) for chunk in run.chunks])
    else:
        paths = last_paths(system, run.chains.state.path)
    draws: Draw = jax.tree.map(_end_to_end, *(chunk._replace(path=None) for chunk in run.chunks))
    curves, names = on_one_grid(draws.curves), dict.fromkeys([*system.free, *draws.samples])
    kept = Kept(
        samples={name: np.asarray(draws.samples[name]) for name in names},
        outcomes=outcomes_of(system, curves, draws.peak),
        stats={name: getattr(draws.info, field) for name, field in _STATS.items()},
        curves=curves,
        paths=paths,
        stages=None if draws.stages is None else np.asarray(draws.stages),
    )
    if draws.people is not None:
        people = {
            name: x[:, :, : len(record.data.times)] if x.ndim == 4 else x for name, x in draws.people._asdict().items()
        }
        kept = kept._replace(people=people, occupancy=_occupancy(run, draws.curves.times[0, 0]))
    return replace(record, kept=_following(earlier, kept) if earlier else kept, exact_peaks=True)


def _occupancy(run: Run, times: Any) -> Occupancy:
    sums: Any = run.sums
    states, infected = (total / max(sums.steps, 1) for total in sums.occupancy)
    return Occupancy(states[np.unique(times, return_index=True)[1]], infected)


def thinned(record: Record, number: int) -> Record:
    """With that many of its draws, evenly spaced and ending with the last."""
    kept = record.kept
    assert kept is not None
    chosen = evenly_spaced(number, kept.shape[1])

    def pick(arrays: Any) -> Any:
        return arrays and {name: array[:, chosen] for name, array in arrays.items()}

    curves = Curves(kept.curves.times, **pick({name: getattr(kept.curves, name) for name in Curves._fields[1:]}))
    paths = some_paths(kept.paths, chosen) if record.request["keep_paths"] else kept.paths
    fewer = Kept(
        pick(kept.samples), pick(kept.outcomes), pick(kept.stats), curves, paths, pick(kept.people), kept.occupancy
    )
    return replace(record, kept=fewer._replace(stages=None if kept.stages is None else kept.stages[:, chosen]))


def _following(earlier: Kept, later: Kept) -> Kept:
    """Both sets of draws, with the later one's paths."""

    def joined(first: Arrays, second: Arrays) -> Arrays:
        return {name: _end_to_end(first[name], second[name]) for name in first}

    return Kept(
        joined(earlier.samples, later.samples),
        joined(earlier.outcomes, later.outcomes),
        joined(earlier.stats, later.stats),
        Curves(later.curves.times, *map(_end_to_end, earlier.curves[1:], later.curves[1:])),
        later.paths,
        earlier.people and later.people and joined(earlier.people, later.people),
        later.occupancy,
        None if later.stages is None else _end_to_end(earlier.stages, later.stages),
    )


def on_one_grid(curves: Curves) -> Curves:
    """Many draws' curves with one array of times, in which none repeats."""
    times, knots = np.unique(curves.times[0, 0], return_index=True)
    return Curves(times, curves.counts[:, :, knots], curves.transitions[:, :, knots], curves.hidden)  # type: ignore[arg-type]


def outcomes_of(system: System, curves: Curves, peak: Peak) -> Arrays:
    """The final size and the peak, unless nobody can be infected, or a parameter has the same name."""
    if not infected_compartments(system.network).any():
        return {}
    start, fired = np.asarray(curves.counts)[:, :, 0], np.asarray(curves.transitions)[:, :, -1]
    outcomes = {
        "final_size": ever_infected(system.network.declared, start, fired).sum(2),
        **dict(zip(PEAKS, peak, strict=True)),
    }
    taken = {*system.priors, *system.derived.functions}
    return {name: np.asarray(values) for name, values in outcomes.items() if name not in taken}


def _end_to_end(*arrays: Any) -> Any:
    return np.concatenate(arrays, axis=1)


def _moves(run: Run) -> dict[str, dict[str, float]]:
    moves = merged([move.describe(run.tuning[move.name]) for move in run.problem.settings.awake])
    return {name: {key: _rounded(x) for key, x in move.items()} for name, move in moves.items() if move["per_step"]}


def _rounded(value: Any) -> float:
    return int(value) if value >= 10 or value % 1 == 0 else float(f"{value:.2g}")
