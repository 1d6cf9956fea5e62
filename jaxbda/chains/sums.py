"""What a chain adds up over its steps: for warm-up, and for the checks and the results that follow it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbda._backend.arrays import Real, one_hot, select, zeros_like
from jaxbda.adapt.base import Estimate
from jaxbda.adapt.warmup import Observed, Seen, square
from jaxbda.chains.expected import Expected
from jaxbda.chains.per_person import Occupancy
from jaxbda.chains.state import Problem, Status
from jaxbda.chains.steps import Occasion, Step
from jaxbda.moves.base import Info
from jaxbda.process.coordinates import Position


class Sums(NamedTuple):
    """Over a window's steps, or over all those after warm-up. The first fields are those of `Observed`."""

    steps: Real
    moves: dict[str, Seen]
    events: Real
    position: Position
    squares: Float[Array, "dimensions *dimensions"]
    expected: Expected
    occupancy: Occupancy | None

    @property
    def observed(self) -> Observed:
        return Observed(self.steps, self.moves, self.events, self.position, self.squares)


def no_sums(problem: Problem, estimate: Estimate) -> Sums:
    target, zero, no_runs = problem.target, jnp.zeros(()), jnp.zeros(2)
    vector, matrix = zeros_like((estimate.mean, estimate.covariance))
    infos = {move.name: _on_grid(move.blank_info(target), no_runs) for move in problem.settings.moves}
    moves = {name: Seen(no_runs, info, zero, vector) for name, info in infos.items()}
    occupancy = Occupancy.none(target) if target.system.has_people else None
    return Sums(zero, moves, zero, vector, matrix, Expected.none(target), occupancy)


def with_step(problem: Problem, sums: Sums, step: Step, occasion: Occasion, mean: Position) -> Sums:
    trace, grid = step.trace, one_hot(occasion.refinement != 1, 2)
    position = trace.position - mean

    def seen(name: str) -> Seen:
        runs = grid * (trace.repeats[name] > 0)
        return Seen(runs, _on_grid(trace.infos[name], runs), trace.repeats[name], trace.jumps[name] ** 2)  # type: ignore[arg-type]

    one = Sums(
        steps=jnp.ones(()),
        moves=zeros_like(sums.moves) | {name: seen(name) for name in trace.infos},
        events=step.draw.info.num_events,
        position=position,
        squares=square(position, sums.squares),
        expected=Expected.of(problem.target, step.chain.params, step.survey.tally),
        occupancy=None if sums.occupancy is None else Occupancy.of(problem.target, step.survey.tally),
    )
    usable = (step.chain.status == Status.OK) & jnp.isfinite(sum(trace.jumps.values(), position)).all()
    return select(usable, jax.tree.map(jnp.add, sums, one), sums)


def _on_grid(info: Info, grid: Float[Array, " 2"]) -> Info:
    return jax.tree.map(lambda value: grid.reshape(2, *(1,) * value.ndim) * value, info)
