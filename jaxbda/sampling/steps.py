"""One step of a chain: each of its moves in turn."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxbda.epidemic.curves import curves_of
from jaxbda.epidemic.density import log_likelihood
from jaxbda.epidemic.events import without_labels
from jaxbda.epidemic.grid import curve_grid
from jaxbda.epidemic.subjects import relabel
from jaxbda.epidemic.tally import totals
from jaxbda.model.coordinates import Position, to_position
from jaxbda.model.reproduction import derived
from jaxbda.moves.base import Context, Info, State
from jaxbda.moves.parameters import Parameters
from jaxbda.numerics import rng as random
from jaxbda.numerics.native import native
from jaxbda.numerics.rng import Rng
from jaxbda.sampling.state import SEARCHING, ChainState, Draw, Problem, Status, StepInfo


class Trace(NamedTuple):
    """What warm-up learns from in a step."""

    infos: dict[str, Info]
    jumps: dict[str, Position]  # each move's
    position: Position  # at the end


def advance(
    rng: Rng,
    problem: Problem,
    chain: ChainState,
    fixed: bool = False,
    warming: ArrayLike = False,
    refinement: ArrayLike = 1.0,
) -> tuple[ChainState, Draw, Trace]:
    """With `fixed`, the parameters stay as they are. The new state has identities only if a move needs them."""
    (target, settings), alive = problem, chain.status == Status.OK
    walk, starting = chain.tuning.get(Parameters.name), chain.status == SEARCHING
    step_sizes = jnp.zeros(0) if walk is None else walk.step_sizes
    context = Context(jnp.array(fixed), step_sizes, warming, refinement, starting)
    state = State(
        chain.params, chain.path if settings.needs_identities else without_labels(chain.path), chain.log_likelihood
    )
    position, infos, jumps = to_position(target.system, state.params, state.path.start), {}, {}
    for move in settings.moves:
        tuning = chain.tuning[move.name]
        tuning = tuning._replace(repeats=tuning.repeats * (alive | (starting & move.can_start)))
        rng, state, infos[move.name] = native(move.step)(rng, target, state, tuning, context)
        before, position = position, to_position(target.system, state.params, state.path.start)
        jumps[move.name] = position - before

    overflow = jnp.array([info.overflow for info in infos.values()]).any()
    status = jnp.where(starting & jnp.isfinite(state.log_likelihood), Status.OK.value, chain.status)
    status = jnp.where(overflow, Status.TABLE_FULL.value, status)
    chain = ChainState(state.params, state.path, status, chain.tuning, state.log_likelihood)
    return chain, _draw(problem, state, status, infos), Trace(infos, jumps, position)


def describe(problem: Problem, chain: ChainState) -> Draw:
    """The draw that a state stands for."""
    return _draw(problem, State(chain.params, chain.path, chain.log_likelihood), chain.status, {})


def _draw(problem: Problem, state: State, status: ArrayLike, infos: dict[str, Info]) -> Draw:
    (target, settings), (system, reports) = problem, problem.target
    grid, (_, survey) = curve_grid(target), state.surveyed(target)
    density = log_likelihood(system.evaluate(state.params), reports, totals(system, grid, survey))
    density += system.log_prior(state.params, system.free)
    reported = {move.reported_as: infos[move.name].acceptance for move in settings.moves if move.name in infos}
    acceptances = (reported.get(role, jnp.zeros(())) for role in ("path", "joint"))
    info = StepInfo(*acceptances, density, state.path.events.size, status == Status.TABLE_FULL)  # type: ignore[call-arg, arg-type]
    samples = {**state.params, **derived(system, state.params, reports.spans.period[0])}
    return Draw(samples, curves_of(system, grid, survey.counts, survey.so_far), info)


def labelled(rng: Rng, problem: Problem, chain: ChainState) -> ChainState:
    """The state with every subject's identity, dealt with random numbers that the chain itself does not use."""
    if chain.path.first is not None:
        return chain
    _, path = relabel(random.fork(rng, -2), problem.target.system, chain.path, problem.settings.subjects)
    return chain._replace(path=path)


def as_carried(rng: Rng, problem: Problem, chain: ChainState) -> ChainState:
    """The state with identities or without, as the steps carry it."""
    if problem.settings.needs_identities:
        return labelled(rng, problem, chain)
    return chain._replace(path=without_labels(chain.path))
