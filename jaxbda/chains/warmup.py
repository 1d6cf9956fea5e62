"""Warm-up: windows of steps, after each of which every move tunes itself, and the work is shared out among them.

What a window shows is a set of sums, so `fit` pools its chains by adding them. No clock is read, so one key gives one
result.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbda._backend.arrays import Index, Real, one_hot, select, zeros_like
from jaxbda.chains.doses import Stage, Tunings, competing, first_doses, share_work, step_cost
from jaxbda.chains.expected import Expected
from jaxbda.chains.per_person import Occupancy
from jaxbda.chains.state import Problem, Status
from jaxbda.chains.steps import Occasion, Step
from jaxbda.moves.base import Estimate, Info, Window, slowest
from jaxbda.moves.parameters import Parameters
from jaxbda.process.coordinates import Position

WINDOWS = 10
STARTING_STEPS = 8  # before step 0, for a chain that has no path yet

_GOLDEN = (5**0.5 - 1) / 2  # whose multiples spread a dose evenly over the steps


class Seen(NamedTuple):
    """Of one move, over the steps in which it ran. Every other step tries rival grids, so some are kept apart."""

    runs: Float[Array, " 2"]
    info: Info  # with a first axis of 2
    repeats: Real
    squared_jumps: Position


class Sums(NamedTuple):
    """Over a window's steps, or over all those after warm-up."""

    steps: Real
    moves: dict[str, Seen]
    events: Real
    position: Position  # from the estimate's mean
    squares: Float[Array, "dimensions *dimensions"]
    expected: Expected
    occupancy: Occupancy | None


class Adaptation(NamedTuple):
    """What the windows so far have shown."""

    windows: Index
    weight: Real  # of the estimate, in effective draws
    estimate: Estimate
    gains: dict[str, Real]  # of each move that competes
    step_cost: Real  # nominal nanoseconds
    sampling_cost: Real  # what that should be after warm-up


class Watch(NamedTuple):
    """Where a step stands in warm-up."""

    window: Index  # its number, or -1 after warm-up
    mean: Position  # the estimate's


def window_ends(num_warmup: int) -> list[int]:
    """The numbers of steps after which to adapt. A window of fewer than ten would teach nothing."""
    windows = min(WINDOWS, num_warmup // 10)
    return [num_warmup * (k + 1) // windows for k in range(windows)]


def first_tuning(problem: Problem, estimate: Estimate) -> tuple[Tunings, Adaptation]:
    tuning = {move.name: move.init(problem.target, estimate) for move in problem.settings.moves}
    tuning = first_doses(problem, tuning, estimate.events) if competing(problem) else tuning
    gains = {move.name: jnp.zeros(()) for move in problem.settings.moves if move.cutoffs}
    cost = step_cost(problem, tuning, estimate.events, True)
    return tuning, Adaptation(jnp.zeros((), int), jnp.zeros(()), estimate, gains, cost, cost)


def no_sums(problem: Problem, estimate: Estimate) -> Sums:
    (vector, matrix, zero, _), none = zeros_like(estimate._replace(cells=estimate.events)), jnp.zeros(2)
    infos = {move.name: _on_grid(move.blank_info(problem.target), none) for move in problem.settings.moves}
    return Sums(
        zero,
        {name: Seen(none, info, zero, vector) for name, info in infos.items()},
        zero,
        vector,
        matrix,
        Expected.none(problem.target),
        Occupancy.none(problem.target) if problem.target.system.has_people else None,
    )


def occasion_of(step: Index, window: Index) -> Occasion:
    warming = window >= 0
    refinement = jnp.where(warming & (step % 2 == 1), _refinement(window), 1.0)
    insistence = jnp.where(step < 0, 1.5 ** (step + STARTING_STEPS), 1.0)
    return Occasion(step * _GOLDEN % 1 * 0.999, False, warming, refinement, insistence)


def with_step(problem: Problem, sums: Sums, step: Step, occasion: Occasion, watch: Watch) -> Sums:
    trace, grid = step.trace, one_hot(occasion.refinement != 1, 2)
    position = trace.position - watch.mean

    def seen(name: str) -> Seen:
        runs = grid * (trace.repeats[name] > 0)
        return Seen(runs, _on_grid(trace.infos[name], runs), trace.repeats[name], trace.jumps[name] ** 2)  # type: ignore[arg-type]

    moves, events = zeros_like(sums.moves) | {name: seen(name) for name in trace.infos}, step.draw.info.num_events
    expected = Expected.of(problem.target, step.chain.params, step.survey.tally)
    occupancy = None if sums.occupancy is None else Occupancy.of(problem.target, step.survey.tally)
    one = Sums(jnp.ones(()), moves, events, position, _square(position, sums.squares), expected, occupancy)
    usable = (step.chain.status == Status.OK) & jnp.isfinite(sum(trace.jumps.values(), position)).all()
    return select(usable, jax.tree.map(jnp.add, sums, one), sums)


def adapt(
    problem: Problem, tuning: Tunings, adaptation: Adaptation, sums: Sums, stage: Stage
) -> tuple[Tunings, Adaptation]:
    target, number, new = problem.target, stage.window, dict(tuning)
    learnt, gains = _learn_estimate(problem, adaptation, sums), dict(adaptation.gains)
    runs = {name: jnp.maximum(seen.runs.sum(), 1) for name, seen in sums.moves.items()}
    moved = {
        name: seen.squared_jumps / runs[name] / (2 * learnt.estimate.variance) for name, seen in sums.moves.items()
    }
    for move in problem.settings.awake:
        name, seen, jitter = move.name, sums.moves[move.name], moved.get(Parameters.name, 0 * sums.position)
        info = jax.tree.map(lambda total, seen=seen: (total.T / seen.runs).T, seen.info)
        window = Window(
            number,
            learnt.estimate,
            info,
            runs[name],
            seen.repeats / runs[name],
            _refinement(number),
            moved[name],
            jitter,
        )
        new[name] = select(seen.runs.min() > 0, move.adapt(target, tuning[name], window), tuning[name])
        if move.cutoffs:
            # Early gains are soon out of date, and those from a few runs are noisy.
            share = jnp.maximum(1 / jnp.maximum(number - 2, 1), runs[name] / (runs[name] + 200))
            gain = gains[name] + share * (move.gain(target, new[name], window) - gains[name])
            gains[name] = jnp.where(seen.runs.min() > 0, gain, gains[name])

    events, is_over = learnt.estimate.events, number + 1 >= stage.windows
    warming, sampling = share_work(problem, new, gains, events, stage) if gains else (new, new)
    costs = step_cost(problem, warming, events, True), step_cost(problem, sampling, events)
    new, cost = select(is_over, (sampling, costs[1]), (warming, costs[0]))
    learnt = learnt._replace(gains=gains, step_cost=cost, sampling_cost=costs[1])
    tuning, adaptation = select(sums.steps > 0, (new, learnt), (tuning, adaptation))
    return tuning, adaptation._replace(windows=number + 1)


def _refinement(window: Index) -> Real:
    """Once it is the coarsest grid of all, whose one cell in a leg can have all of a report's events forced."""
    return jnp.where(window == 1, 0.0, jnp.where(window % 2 == 0, 2.0, 0.5)).astype(float)


def _on_grid(info: Info, grid: Float[Array, " 2"]) -> Info:
    return jax.tree.map(lambda value: grid.reshape(2, *(1,) * value.ndim) * value, info)


def _square(vector: Position, like: Array) -> Array:
    return vector[:, None] * vector if like.ndim == 2 else vector**2


def _learn_estimate(problem: Problem, adaptation: Adaptation, sums: Sums) -> Adaptation:
    """Running moments that ignore the first window, in which chains find their way, and soon forget the early ones.
    A covariance of many dimensions needs many effective draws, so until it has them it stays near the mode's."""
    estimate, steps = adaptation.estimate, jnp.maximum(sums.steps, 1)
    jumps = sum(seen.squared_jumps for seen in sums.moves.values()) / steps / (2 * estimate.variance)
    effective = jnp.maximum(steps * slowest(problem.target, jumps) / 2, 10.0) * (adaptation.windows > 0)
    kept = adaptation.weight * jnp.where(adaptation.windows < WINDOWS // 2, 0.45, 0.9)
    dimensions = len(estimate.mean) if estimate.covariance.ndim == 2 else 2
    pull, share = (effective / (effective + jnp.maximum(kept, least) + 1) for least in (dimensions, dimensions**2 / 2))
    if problem.target.system.has_people:  # whose first estimate is a mere guess, and best forgotten
        pull, share = (jnp.where(adaptation.windows < 3, 1.0 * (adaptation.windows > 0), x) for x in (pull, share))
    offset = sums.position / steps
    scatter = sums.squares / steps - pull * _square(offset, sums.squares)
    mean, covariance = estimate.mean + pull * offset, estimate.covariance + share * (scatter - estimate.covariance)
    return adaptation._replace(
        weight=kept + effective, estimate=Estimate(mean, covariance, sums.events / steps, estimate.cells)
    )
