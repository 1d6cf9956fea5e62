"""One step of a chain: each of its moves in turn."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Index, Real, select, zeros_like
from jaxbda._backend.device import only_if, unless_idle
from jaxbda._backend.native import native
from jaxbda._backend.rng import Rng
from jaxbda.chains.per_person import PeopleDraw
from jaxbda.chains.state import SEARCHING, ChainState, Draw, Problem, Status, StepInfo
from jaxbda.moves.base import Context, Info, Move, State, Tuning
from jaxbda.moves.parameters import Parameters
from jaxbda.process.coordinates import Position, joint_names, to_position
from jaxbda.process.paths.curves import condensed, curves_of
from jaxbda.process.paths.density import log_likelihood
from jaxbda.process.paths.events import Path, Rows, without_labels
from jaxbda.process.paths.grid import curve_grid
from jaxbda.process.paths.leaps import peak_of_leaps, tally_of_leaps
from jaxbda.process.paths.outcomes import Peak, peak_of
from jaxbda.process.paths.subjects import relabel
from jaxbda.process.paths.tally import Tally, tally, totals
from jaxbda.process.reports import Target
from jaxbda.process.reproduction import derived
from jaxbda.process.system import Counts, System
from jaxbda.smc.trail import spare_rows

_STARTING_REPEATS = 2
_FORGETTING = 0.04  # the share of the steps


class Occasion(NamedTuple):
    """What sets one step apart."""

    phase: Real  # in [0, 1): a move runs floor(repeats + phase) times
    fixed: bool = False  # the parameters stay as they are
    warming: ArrayLike = False
    refinement: ArrayLike = 1.0
    particle_factor: ArrayLike = 1.0
    refreshing: ArrayLike = False  # the draw's parameters are updated given the path, even where the chain's are not


class Survey(NamedTuple):
    """The path's tally on the curves' grid, and its peak, which a step that leaves it alone need not find again."""

    tally: Tally
    peak: Peak
    is_current: Flag
    spare: Rows | None  # work space, which would be dear to make anew in each step

    @classmethod
    def blank(cls, problem: Problem, chain: ChainState) -> "Survey":
        tallied, peak = zeros_like(
            jax.eval_shape(lambda: (_tally(problem.target, chain), _peak(problem.target, chain.path)))
        )
        is_used = any(move.takes_spare for move in problem.settings.awake)
        return cls(tallied, peak, jnp.array(False), spare_rows(problem.target.system, chain.path) if is_used else None)


class Trace(NamedTuple):
    """What warm-up learns from in a step."""

    repeats: dict[str, Index]
    infos: dict[str, Info]
    jumps: dict[str, Position]  # each move's
    position: Position  # at the end


class Step(NamedTuple):
    chain: ChainState
    survey: Survey
    draw: Draw
    trace: Trace


def advance(rng: Rng, problem: Problem, chain: ChainState, survey: Survey, occasion: Occasion) -> Step:
    """The new state has identities only if a move needs them."""
    (target, settings), alive = problem, chain.status == Status.OK
    walk, starting = chain.tuning.get(Parameters.name), chain.status == SEARCHING
    step_sizes = jnp.zeros(0) if walk is None else walk.step_sizes
    context = Context(
        jnp.array(occasion.fixed), step_sizes, occasion.warming, occasion.refinement, occasion.particle_factor
    )
    path = chain.path if settings.needs_identities else without_labels(chain.path)
    state, is_current = State(chain.params, path, chain.log_likelihood, chain.holding), survey.is_current
    trace = Trace({}, {}, {}, to_position(target.system, state.params, state.path.start))
    spare = survey.spare

    def surveyed(state: State, is_current: Flag) -> State:
        if state.survey is not None:
            return state
        return state._replace(survey=only_if(~is_current, lambda: _tally(target, state), survey.tally))

    for move in settings.awake:
        tuning, estimate = chain.tuning[move.name], state.log_likelihood
        repeats = jnp.floor(tuning.repeats + occasion.phase).astype(int) * alive
        repeats = jnp.where(starting & move.can_start, _STARTING_REPEATS, repeats)
        state = surveyed(state, is_current) if move.needs_survey else state._replace(survey=None)
        (rng, own), state = random.split(rng), state._replace(spare=spare if move.takes_spare else None)
        # An update of the parameters is cheap, but it would cost the joint move a pass to go on from there.
        is_aside = move.needs_survey and not target.system.weighing and alive & (repeats == 0) & occasion.refreshing
        shown, info = _apply(
            own, move, _weighted(target, state), state, tuning._replace(repeats=repeats + is_aside), context
        )
        state = shown if is_aside is False else shown._replace(params=select(is_aside, state.params, shown.params))
        is_current &= (repeats == 0) | move.needs_survey | state.has_same_path
        state, spare = state._replace(has_same_path=False), state.spare if move.takes_spare else spare
        if not move.keeps_likelihood:
            state = state._replace(log_likelihood=jnp.where(repeats > 0, jnp.nan, estimate))
        position = to_position(target.system, state.params, state.path.start)
        trace.repeats[move.name], trace.infos[move.name], trace.jumps[move.name] = (
            repeats,
            info,
            position - trace.position,
        )
        trace = trace._replace(position=position)

    overflow = jnp.array([info.overflow for info in trace.infos.values()]).any()
    status = jnp.where(starting & jnp.isfinite(state.log_likelihood), Status.OK.value, chain.status)
    status, state = jnp.where(overflow, Status.TABLE_FULL.value, status), surveyed(state, is_current)
    chain = ChainState(state.params, state.path, status, chain.tuning, state.log_likelihood, state.holding)
    chain = select(occasion.warming, out_of_date(problem, chain), chain)  # the filter's grid is about to change
    if settings.leaps:  # warm-up now and then forgets an estimate, which may be a lucky one from too few particles
        is_forgotten = occasion.warming & (occasion.phase < _FORGETTING) & (status == Status.OK)
        chain = chain._replace(log_likelihood=jnp.where(is_forgotten, jnp.nan, chain.log_likelihood))
    peak = only_if(~is_current, lambda: _peak(target, state.path), survey.peak)
    draw = _draw(rng, problem, state._replace(params=shown.params), peak, status, trace.infos)
    return Step(chain, Survey(state.survey, peak, jnp.array(True), spare), draw, trace)  # type: ignore[arg-type]


def _apply(rng: Rng, move: Move, target: Target, state: State, tuning: Tuning, context: Context) -> tuple[State, Info]:
    return unless_idle(
        tuning.repeats > 0,
        lambda: native(move.step)(rng, target, state, tuning, context)[1:],
        lambda: (state, move.blank_info(target)),
    )


def out_of_date(problem: Problem, chain: ChainState) -> ChainState:
    """Without its estimate of the likelihood, wherever the next step can make another."""
    if len(problem.settings.moves) == 1:
        return chain
    return chain._replace(log_likelihood=jnp.where(chain.status == SEARCHING, chain.log_likelihood, jnp.nan))


def describe(rng: Rng, problem: Problem, chain: ChainState) -> Draw:
    """The draw that a state stands for."""
    state = State(chain.params, chain.path, chain.log_likelihood, chain.holding, _tally(problem.target, chain))
    return _draw(rng, problem, state, _peak(problem.target, chain.path), chain.status, {})


def _weighted(target: Target, state: State | ChainState) -> Target:
    return target if target.system.weighting is None else target.at(target.system.evaluate(state.params))


def _tally(target: Target, state: State | ChainState) -> Tally:
    system, path = _weighted(target, state).system, state.path
    return (tally_of_leaps if path.leaps else tally)(system, curve_grid(target), without_labels(path))


def _peak(target: Target, path: Path) -> Peak:
    if path.leaps:
        return peak_of_leaps(target.system, path)
    return peak_of(target.system, without_labels(path), target.reports.begin)


def _draw(rng: Rng, problem: Problem, state: State, peak: Peak, status: ArrayLike, infos: dict[str, Info]) -> Draw:
    (target, settings), (system, reports), survey = problem, problem.target, state.survey
    assert survey is not None
    grid = curve_grid(target)
    values, summed = system.evaluate(state.params), totals(system, grid, survey)
    if settings.leaps:
        density = state.log_likelihood + system.log_prior(state.params, joint_names(system))
    else:
        density = log_likelihood(values, reports, summed) + system.log_prior(state.params, system.free)
    reported = {move.reported_as: infos[move.name].acceptance for move in settings.moves if move.name in infos}
    acceptances = (reported.get(role, jnp.zeros(())) for role in ("path", "joint"))
    info = StepInfo(*acceptances, density, state.path.num_events, status == Status.TABLE_FULL)  # type: ignore[call-arg, arg-type]
    samples = {**state.params, **derived(system, state.params, state.path.start)}
    people = PeopleDraw.of(rng, target, values, survey, summed.hidden) if system.has_people else None
    curves = condensed(system, curves_of(system, values.emitters, grid, survey.counts, survey.so_far))
    return Draw(samples, curves, peak, info, None, people, _stages(system, survey.counts[-1]))


def _stages(system: System, counts: Counts) -> Array | None:
    if not system.network.stages:
        return None
    return counts.argmax(1).astype(jnp.int8) if system.has_people else counts[:, : system.network.living]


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
