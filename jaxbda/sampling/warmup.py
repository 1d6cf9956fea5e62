"""Warm-up: windows of steps, after each of which every move tunes itself, and the work is shared out among them.

What a window shows is a set of sums, so `fit` pools its chains by adding them. No clock is read, so one key gives one
result.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbda.model.coordinates import Position
from jaxbda.moves.base import Estimate, Info, Tuning, Window
from jaxbda.moves.parameters import Parameters
from jaxbda.numerics.arrays import Index, Real, one_hot, select, smallest, zeros_like
from jaxbda.numerics.rng import Rng
from jaxbda.sampling.state import ChainState, Draw, Problem, Status
from jaxbda.sampling.steps import advance

WINDOWS = 10

_DECAYS = (0.36, 0.6)  # the least and the most that a step aims to take from the slowest log autocorrelation
_LEAST_USEFUL_DECAY = 0.2  # at which the default run has an ESS of 400
_CHEAP_WORK = (3e5, 1.5e6)  # nominal nanoseconds: a step takes the first in any case, and the second to aim higher
_WORK_PER_CHAIN = 2.4e10  # a hard posterior gets this, spread over its draws
_MOST_WORK = (5e6, 4e7)  # within these bounds for each
_MOVES_PER_CHAIN = 6000  # or this many of the best move, one to six for each draw, if six would be nearly enough
_MINOR_SHARE = 0.1  # of the best move's work, for each less efficient one

Tunings = dict[str, Tuning]


class Sums(NamedTuple):
    """Over a window's steps. Every other one tries rival grids, so some are kept apart for the two."""

    steps: Float[Array, " 2"]
    infos: dict[str, Info]  # each with a first axis of 2
    squared_jumps: dict[str, Position]
    events: Real
    position: Position  # from the estimate's mean
    squares: Float[Array, "dimensions *dimensions"]


class Adaptation(NamedTuple):
    """What the windows so far have shown."""

    windows: Index
    weight: Real  # of the estimate, in windows
    estimate: Estimate
    gains: dict[str, Real]  # of each move that competes
    step_cost: Real  # nominal nanoseconds


def window_ends(num_warmup: int) -> list[int]:
    """The numbers of steps after which to adapt. A window of fewer than ten would teach nothing."""
    windows = min(WINDOWS, num_warmup // 10)
    return [num_warmup * (k + 1) // windows for k in range(windows)]


def first_tuning(problem: Problem, estimate: Estimate) -> tuple[Tunings, Adaptation]:
    target, moves = problem.target, problem.settings.moves
    tuning = {move.name: move.init(target, estimate) for move in moves}
    gains = {move.name: jnp.zeros(()) for move in moves if move.cutoffs}
    return tuning, Adaptation(
        jnp.zeros((), int), jnp.ones(()), estimate, gains, step_cost(problem, tuning, estimate.events)
    )


def no_sums(problem: Problem, estimate: Estimate) -> Sums:
    moves, (vector, matrix, zero) = problem.settings.moves, zeros_like(estimate)
    infos = {move.name: _on_grid(move.blank_info(problem.target), jnp.zeros(2)) for move in moves}
    return Sums(jnp.zeros(2), infos, {move.name: vector for move in moves}, zero, vector, matrix)


class Watch(NamedTuple):
    """Where a step stands in warm-up."""

    window: Index  # its number, or -1 after warm-up
    mean: Position  # the estimate's


def watched_step(
    rng: Rng, problem: Problem, chain: ChainState, sums: Sums, watch: Watch, step: Index
) -> tuple[ChainState, Draw, Sums]:
    warming = watch.window >= 0
    is_rival = warming & (step % 2 == 1)
    refinement = jnp.where(is_rival, _refinement(watch.window), 1.0)
    chain, draw, trace = advance(rng, problem, chain, warming=warming, refinement=refinement)
    grid, position = one_hot(is_rival, 2), trace.position - watch.mean
    seen = Sums(
        steps=grid,
        infos={name: _on_grid(info, grid) for name, info in trace.infos.items()},
        squared_jumps=jax.tree.map(jnp.square, trace.jumps),
        events=draw.info.num_events.astype(float),
        position=position,
        squares=_square(position, sums.squares),
    )
    usable = (chain.status == Status.OK) & jnp.isfinite(sum(trace.jumps.values(), position)).all()
    return chain, draw, select(usable, jax.tree.map(jnp.add, sums, seen), sums)


def adapt(
    problem: Problem, tuning: Tunings, adaptation: Adaptation, sums: Sums, num_samples: ArrayLike
) -> tuple[Tunings, Adaptation]:
    target, number, steps = problem.target, adaptation.windows, jnp.maximum(sums.steps.sum(), 1)
    learnt, new = _learn_estimate(adaptation, sums), {}
    covariance, gains = learnt.estimate.covariance, dict(adaptation.gains)
    variance = jnp.maximum(
        covariance if covariance.ndim == 1 else jnp.sum(covariance * jnp.eye(len(covariance)), 1), smallest()
    )
    moved = {name: jumps / steps / (2 * variance) for name, jumps in sums.squared_jumps.items()}
    for move in problem.settings.moves:
        name, ran = move.name, tuning[move.name].repeats > 0
        info = jax.tree.map(lambda total: (total.T / sums.steps).T, sums.infos[name])
        window = Window(
            number, learnt.estimate, info, _refinement(number), moved[name], moved.get(Parameters.name, 0 * variance)
        )
        new[name] = select(ran, move.adapt(target, tuning[name], window), tuning[name])
        if move.cutoffs:
            gain = move.gain(target, new[name], window)
            gains[name] = jnp.where(ran, jnp.where(number > 3, (gain + gains[name]) / 2, gain), gains[name])
    learnt = learnt._replace(gains=gains)
    new |= _share_work(problem, new, learnt, num_samples) if gains else {}
    learnt = learnt._replace(step_cost=step_cost(problem, new, learnt.estimate.events))
    tuning, adaptation = select(sums.steps.min() > 0, (new, learnt), (tuning, adaptation))
    return tuning, adaptation._replace(windows=number + 1)


def _refinement(window: Index) -> Real:
    return jnp.where(window % 2 == 0, 2.0, 0.5).astype(float)


def _on_grid(info: Info, grid: Float[Array, " 2"]) -> Info:
    return jax.tree.map(lambda value: grid.reshape(2, *(1,) * value.ndim) * value, info)


def _square(vector: Position, like: Array) -> Array:
    return vector[:, None] * vector if like.ndim == 2 else vector**2


def _learn_estimate(adaptation: Adaptation, sums: Sums) -> Adaptation:
    """Running moments that ignore the first window, in which chains find their way, and soon forget the early ones."""
    (mean, covariance, _), steps = adaptation.estimate, jnp.maximum(sums.steps.sum(), 1)
    weight = adaptation.weight * jnp.where(adaptation.windows < WINDOWS // 2, 0.45, 0.9) + 1
    share = jnp.where(adaptation.windows == 0, 0.0, 1 / weight)
    shift = share * sums.position / steps
    covariance = (1 - share) * covariance + share * sums.squares / steps - _square(shift, covariance)
    return adaptation._replace(weight=weight, estimate=Estimate(mean + shift, covariance, sums.events / steps))


def _share_work(problem: Problem, tuning: Tunings, adaptation: Adaptation, num_samples: ArrayLike) -> Tunings:
    """Give most of the work to the move that achieves most for its cost, and enough of it."""
    target, events, number = problem.target, adaptation.estimate.events, adaptation.windows
    moves = [move for move in problem.settings.moves if move.cutoffs]
    costs = jnp.stack([move.cost(target, tuning[move.name], events) for move in moves])
    gains = jnp.stack([adaptation.gains[move.name] for move in moves]) + 1e-12
    efficiency = 1 / (costs * (1 / gains + np.array([move.overhead for move in moves]) / _DECAYS[0]))
    is_best = jnp.arange(len(moves)) == jnp.argmax(efficiency)
    cutoffs = jnp.stack([jnp.array(move.cutoffs)[jnp.minimum(number, len(move.cutoffs) - 1)] for move in moves])
    unit, gain = jnp.sum(costs * is_best), jnp.sum(gains * is_best)

    decay = jnp.clip(_CHEAP_WORK[1] * gain / unit, *_DECAYS)
    allowance = jnp.clip(_MOVES_PER_CHAIN / num_samples, 1, 6) * (6 * gain > _LEAST_USEFUL_DECAY)
    most = jnp.maximum(jnp.clip(_WORK_PER_CHAIN / num_samples, *_MOST_WORK) - unit, allowance * unit)
    ramp = jnp.clip((number + 1) / WINDOWS, 0.3, 1.0)  # early steps teach as much for less
    work = jnp.clip(decay / gain * unit, _CHEAP_WORK[0], most) * ramp
    is_minor = ~is_best & (efficiency > cutoffs * efficiency.max())
    minor = jnp.where(is_minor, jnp.maximum(jnp.round(_MINOR_SHARE * work / costs), 1), 0)
    spared = jnp.minimum(jnp.sum(minor * gains) / gain, work / unit / 2)
    repeats = jnp.where(is_best, jnp.maximum(jnp.round(work / unit - spared), 1), minor).astype(int)
    return {move.name: move.repeated(target, tuning[move.name], repeats[k], events) for k, move in enumerate(moves)}


def step_cost(problem: Problem, tuning: Tunings, events: Real) -> Real:
    cost = jnp.array(100_000.0, float)
    for move in problem.settings.moves:
        own = tuning[move.name]
        cost += (own.repeats + move.overhead * (own.repeats > 0)) * move.cost(problem.target, own, events)
    return cost
