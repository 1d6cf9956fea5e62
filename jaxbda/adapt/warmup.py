"""Warm-up: windows of steps, after each of which every move is tuned, and the work is shared out among them.

What a window shows is a set of sums, so `fit` pools its chains by adding them. No clock is read, so one key gives one
result.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbda._backend.arrays import Index, Real, select
from jaxbda.adapt.base import Estimate, Tuner, Window, slowest, towards
from jaxbda.adapt.repeats import Stage, competing, first_repeats, share_work, step_cost
from jaxbda.moves.base import Info, Tunings
from jaxbda.moves.parameters import Parameters
from jaxbda.process.coordinates import Position

WINDOWS = 10
SHORTEST_WINDOW = 10  # steps; fewer would teach nothing

_FINER, _COARSER = 2.0, 0.5  # the rival grids, in turn
_EARLY_GAINS = 3  # the last window whose gains replace all earlier ones, since those are soon out of date
_RUNS_TO_TRUST = 200  # at which a later window's gain counts for half
_FEWEST_EFFECTIVE = 10.0  # draws that a window counts for
_EARLY_MEMORY, _LATE_MEMORY = 0.45, 0.9  # of the estimate, in each window of the two halves
_GUESSED_WINDOWS = 3  # in which an estimate for people is simply replaced


class Seen(NamedTuple):
    """Of one move, over the steps in which it ran. Every other step tries rival grids, so some are kept apart."""

    runs: Float[Array, " 2"]
    info: Info  # with a first axis of 2
    repeats: Real
    squared_jumps: Position


class Observed(NamedTuple):
    """Sums over a window's steps."""

    steps: Real
    moves: dict[str, Seen]
    events: Real
    position: Position  # from the estimate's mean
    squares: Float[Array, "dimensions *dimensions"]


class Adaptation(NamedTuple):
    """What the windows so far have shown."""

    windows: Index
    weight: Real  # of the estimate, in effective draws
    estimate: Estimate
    gains: dict[str, Real]  # of each move that competes
    step_cost: Real  # nominal nanoseconds
    sampling_cost: Real  # what that should be after warm-up


def window_ends(num_warmup: int) -> list[int]:
    """The numbers of steps after which to adapt."""
    windows = min(WINDOWS, num_warmup // SHORTEST_WINDOW)
    return [num_warmup * (k + 1) // windows for k in range(windows)]


def rival_refinement(window: Index) -> Real:
    """Once it is the coarsest grid of all, whose one cell in an interval can have all of a report's events forced."""
    return jnp.where(window == 1, 0.0, jnp.where(window % 2 == 0, _FINER, _COARSER)).astype(float)


def first_tuning(tuners: list[Tuner], estimate: Estimate) -> tuple[Tunings, Adaptation]:
    tuning, rivals = {tuner.name: tuner.init(estimate) for tuner in tuners}, competing(tuners)
    tuning = first_repeats(rivals, tuning, estimate.events) if rivals else tuning
    gains, cost = {tuner.name: jnp.zeros(()) for tuner in rivals}, step_cost(tuners, tuning, estimate.events, True)
    return tuning, Adaptation(jnp.zeros((), int), jnp.zeros(()), estimate, gains, cost, cost)


def adapt(
    tuners: list[Tuner], tuning: Tunings, adaptation: Adaptation, observed: Observed, stage: Stage
) -> tuple[Tunings, Adaptation]:
    learnt = _learn_estimate(tuners, adaptation, observed)
    tuned, gains = dict(tuning), dict(adaptation.gains)
    for tuner in tuners:
        name, window = tuner.name, _window(tuner.name, observed, learnt.estimate, stage.window)
        has_run = observed.moves[name].runs.min() > 0
        tuned[name] = select(has_run, tuner.adapt(tuning[name], window), tuning[name])
        if name in gains:
            gain = _updated_gain(gains[name], tuner.gain(tuned[name], window), window)
            gains[name] = jnp.where(has_run, gain, gains[name])

    events, is_over = learnt.estimate.events, stage.window + 1 >= stage.windows
    warming, sampling = share_work(competing(tuners), tuned, gains, events, stage) if gains else (tuned, tuned)
    warming_cost, sampling_cost = step_cost(tuners, warming, events, True), step_cost(tuners, sampling, events)
    tuned, cost = select(is_over, (sampling, sampling_cost), (warming, warming_cost))
    learnt = learnt._replace(gains=gains, step_cost=cost, sampling_cost=sampling_cost)
    tuning, adaptation = select(observed.steps > 0, (tuned, learnt), (tuning, adaptation))
    return tuning, adaptation._replace(windows=stage.window + 1)


def refit(tuners: list[Tuner], tuning: Tunings, estimate: Estimate, observed: Observed) -> Tunings:
    """From steps that tried no rival grids."""

    def on_both_grids(seen: Seen) -> Seen:
        runs, info = jax.tree.map(lambda x: jnp.broadcast_to(x.mean(0), x.shape), (seen.runs, seen.info))
        return seen._replace(runs=runs, info=info)

    observed = observed._replace(moves={name: on_both_grids(seen) for name, seen in observed.moves.items()})
    tuned = dict(tuning)
    for tuner in tuners:
        name, window = tuner.name, _window(tuner.name, observed, estimate, jnp.array(WINDOWS))
        tuned[name] = select(observed.moves[name].runs.min() > 0, tuner.refitted(tuning[name], window), tuning[name])
    return tuned


def square(vector: Position, like: Array) -> Array:
    return vector[:, None] * vector if like.ndim == 2 else vector**2


def _window(name: str, observed: Observed, estimate: Estimate, number: Index) -> Window:
    def runs_of(seen: Seen) -> Real:
        return jnp.maximum(seen.runs.sum(), 1)

    def moved_by(seen: Seen) -> Position:
        return seen.squared_jumps / runs_of(seen) / (2 * estimate.variance)

    seen, updates = observed.moves[name], observed.moves.get(Parameters.name)
    return Window(
        number=number,
        estimate=estimate,
        info=jax.tree.map(lambda total: (total.T / seen.runs).T, seen.info),
        runs=runs_of(seen),
        repeats=seen.repeats / runs_of(seen),
        refinement=rival_refinement(number),
        moved=moved_by(seen),
        jitter=0 * observed.position if updates is None else moved_by(updates),
    )


def _updated_gain(old: Real, new: Real, window: Window) -> Real:
    averaged = 1 / jnp.maximum(window.number + 1 - _EARLY_GAINS, 1)
    return towards(old, new, jnp.maximum(averaged, window.runs / (window.runs + _RUNS_TO_TRUST)))


def _learn_estimate(tuners: list[Tuner], adaptation: Adaptation, observed: Observed) -> Adaptation:
    """Running moments that ignore the first window, in which chains find their way, and soon forget the early ones.
    A covariance of many dimensions needs many effective draws, so until it has them it stays near the mode's."""
    target = tuners[0].target
    estimate, steps, counts = adaptation.estimate, jnp.maximum(observed.steps, 1), adaptation.windows > 0
    jumps = sum(seen.squared_jumps for seen in observed.moves.values()) / steps / (2 * estimate.variance)
    effective = jnp.maximum(steps * slowest(target, jumps) / 2, _FEWEST_EFFECTIVE) * counts
    kept = adaptation.weight * jnp.where(adaptation.windows < WINDOWS // 2, _EARLY_MEMORY, _LATE_MEMORY)

    def share_beside(least: float) -> Real:
        share = effective / (effective + jnp.maximum(kept, least) + 1)
        if target.system.has_people:  # whose first estimate is a mere guess, and best forgotten
            return jnp.where(adaptation.windows < _GUESSED_WINDOWS, 1.0 * counts, share)
        return share

    dimensions = max(tuner.fitted_dimensions for tuner in tuners) if estimate.covariance.ndim == 2 else 2
    pull, offset = share_beside(dimensions), observed.position / steps
    scatter = observed.squares / steps - pull * square(offset, observed.squares)
    covariance = towards(estimate.covariance, scatter, share_beside(dimensions**2 / 2))
    estimate = Estimate(estimate.mean + pull * offset, covariance, observed.events / steps, estimate.cells)
    return adaptation._replace(weight=kept + effective, estimate=estimate)
