"""One step of a chain, for each choice of `moves`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxbda.epidemic.density import log_likelihood, log_prior
from jaxbda.epidemic.events import Path, without_labels
from jaxbda.epidemic.gillespie import gillespie, tau_leap
from jaxbda.epidemic.grid import Grid, curve_grid, even_grid, scaled_grid
from jaxbda.epidemic.simulate import Curves, curves_of
from jaxbda.epidemic.subjects import relabel
from jaxbda.epidemic.tally import Totals, tally, totals
from jaxbda.filtering.particle_filter import Swarm
from jaxbda.model.declare.emissions import Binomial, Emission
from jaxbda.model.declare.model import Model, emission_values, free_names
from jaxbda.model.declare.priors import P_INIT
from jaxbda.model.declare.transitions import Params
from jaxbda.model.reproduction import derived
from jaxbda.moves.at_reports import FIRM
from jaxbda.moves.block import block_move, largest_block
from jaxbda.moves.coordinates import Position, to_position
from jaxbda.moves.joint import JointResult, joint_move
from jaxbda.moves.outcome import Outcome, no_outcome
from jaxbda.moves.parameters import gibbs, update_parameters
from jaxbda.moves.retime import retime_move, silent_transitions
from jaxbda.moves.subject import subject_move
from jaxbda.numerics import rng as random
from jaxbda.numerics.arrays import Flag, Index, Real, select
from jaxbda.numerics.device import native
from jaxbda.numerics.rng import Rng
from jaxbda.sampling.state import Draw, Info, Problem, State, Status
from jaxbda.sampling.tuning import BLOCK_CELLS, JOINT_CELLS, most_particles

_TRADING_SHARE = 0.25  # of the blocks, where counts are exact


class Trace(NamedTuple):
    """What warm-up learns from in a step: the position as each phase ends, and how the moves fared."""

    after_paths: Position
    after_joint: Position
    after_parameters: Position
    steadiness: Real
    walk_acceptance: Position


def advance(
    rng: Rng, problem: Problem, state: State, redraws: ArrayLike = 0, fixed: bool = False
) -> tuple[State, Draw, Trace]:
    """The path moves, the joint move and the parameters, in turn. With `fixed`, the parameters stay as they are.

    Only the paper's moves need identities, so under the others the new state has none.
    """
    model, reports, settings = problem
    network, alive, tuning = model._network, state.status == Status.OK, state.tuning

    if settings.moves == "paper":
        rng, state, paths = _move_subjects(rng, problem, even_grid(network, reports, 1), state, alive, jnp.array(fixed))
    else:
        state, paths = state._replace(path=without_labels(state.path)), no_outcome()
    if settings.moves == "auto":
        grid = scaled_grid(network, reports, tuning.block_cells, BLOCK_CELLS)
        rng, state, paths = _move_blocks(rng, problem, grid, state, tuning.blocks * alive, jnp.array(fixed))
        rng, state = _retime(rng, problem, state, tuning.retimings * alive, jnp.array(fixed))
    after_paths = to_position(model, state.params, state.path.start)

    joint = JointResult(state.params, state.path, state.log_evidence, no_outcome(), jnp.zeros(()))
    if settings.moves != "paper":
        grid = scaled_grid(network, reports, tuning.joint_cells, JOINT_CELLS)
        grid = grid if settings.moves == "auto" else even_grid(network, reports, settings.leaps or 1)
        rng, joint = lax.cond(
            alive & (tuning.proposals > 0),
            lambda: _move_jointly(rng, problem, grid, state, jnp.asarray(redraws, int), jnp.array(fixed)),
            lambda: (rng, joint),
        )
    after_joint = to_position(model, joint.params, joint.path.start)

    summed, curves = _survey(problem, joint.path)
    params, walk_acceptance = joint.params, tuning.step_sizes
    if not fixed:
        rng, params, walk_acceptance = _move_parameters(rng, problem, joint.params, summed, tuning.step_sizes)
        params = select(alive, params, joint.params)

    status = jnp.where(paths.overflow | joint.outcome.overflow, Status.TABLE_FULL.value, state.status)
    state = State(params, joint.path, status, tuning, joint.log_evidence)
    trace = Trace(
        after_paths, after_joint, to_position(model, params, joint.path.start), joint.steadiness, walk_acceptance
    )
    return state, _draw(problem, state, summed, curves, paths, joint.outcome), trace


def describe(problem: Problem, state: State) -> Draw:
    return _draw(problem, state, *_survey(problem, state.path), no_outcome(), no_outcome())


def _survey(problem: Problem, path: Path) -> tuple[Totals, Curves]:
    network = problem.model._network
    grid = curve_grid(network, problem.reports)
    tallied = tally(network, grid, without_labels(path))
    return totals(network, grid, tallied), curves_of(network, grid, tallied.counts, tallied.so_far)


@jax.jit
def _draw(problem: Problem, state: State, summed: Totals, curves: Curves, paths: Outcome, joint: Outcome) -> Draw:
    model, params = problem.model, state.params
    density = log_likelihood(model, problem.reports, params, summed) + log_prior(model, params, free_names(model))
    info = Info(paths.acceptance, joint.acceptance, density, state.path.events.size, state.status == Status.TABLE_FULL)
    return Draw({**params, **derived(model, params)}, curves, info)


@native
def _move_parameters(
    rng: Rng, problem: Problem, params: Params, summed: Totals, step_sizes: Position
) -> tuple[Rng, dict[str, Array], Position]:
    model, reports, settings = problem
    if settings.moves != "pmmh":
        return update_parameters(rng, model, reports, params, summed, step_sizes)
    # PMMH's estimate holds only at its own parameters, but given the starting counts it is free of `p_init`.
    if P_INIT in model._conjugate:
        rng, drawn = gibbs(rng, model, reports, params, summed)
        params = {**params, P_INIT: drawn[P_INIT]}
    return rng, dict(params), step_sizes


@native
def _move_jointly(
    rng: Rng, problem: Problem, grid: Grid, state: State, redraws: Index, fixed: Flag
) -> tuple[Rng, JointResult]:
    model, reports, settings = problem
    swarm = Swarm(state.tuning.particles, most_particles(problem), tau_leap if settings.leaps else gillespie)
    kept = state.log_evidence if settings.moves == "pmmh" else None
    proposal, proposals = state.tuning.proposal, state.tuning.proposals
    return joint_move(
        rng, model, reports, grid, state.params, state.path, swarm, proposal, redraws, proposals, fixed, kept
    )


@native
def _move_blocks(
    rng: Rng, problem: Problem, grid: Grid, state: State, blocks: Index, fixed: Flag
) -> tuple[Rng, State, Outcome]:
    model, reports, _ = problem
    network, tuning = model._network, state.tuning

    def move(_: Index, carry: tuple) -> tuple:
        rng, params, path, tallied, accepted, counted, overflow = carry
        rng, u = random.uniform(rng)
        trading = _is_exact(model, params) & (u < _TRADING_SHARE)
        rng, traders, softness = _trading_block(rng, model)
        size, softness = select(trading, (traders, softness), (tuning.block_size, FIRM))
        rng, path, tallied, outcome = block_move(rng, model, reports, grid, params, path, tallied, size, softness)
        rng, moved, _ = update_parameters(
            rng, model, reports, params, totals(network, grid, tallied), tuning.step_sizes
        )
        accepted += jnp.where(trading, 0.0, outcome.acceptance)
        return (
            rng,
            select(fixed, params, moved),
            path,
            tallied,
            accepted,
            counted + ~trading,
            overflow | outcome.overflow,
        )

    # Without blocks there is no need for the pass over the events.
    tallied = tally(network, grid._replace(ends=grid.ends * (blocks > 0)), state.path)
    carry = rng, state.params, state.path, tallied, jnp.zeros(()), jnp.zeros(()), jnp.array(False)
    rng, params, path, _, accepted, counted, overflow = lax.fori_loop(0, blocks, move, carry)
    return rng, state._replace(params=params, path=path), Outcome(accepted / jnp.maximum(counted, 1), overflow)


def _retime(rng: Rng, problem: Problem, state: State, sweeps: Index, fixed: Flag) -> tuple[Rng, State]:
    model, reports, _ = problem
    if not len(silent_transitions(model._network)):
        return rng, state
    rng, params, path = lax.cond(
        sweeps > 0,
        lambda: retime_move(rng, model, reports, state.params, state.path, sweeps, state.tuning.step_sizes, fixed),
        lambda: (rng, state.params, state.path),
    )
    return rng, state._replace(params=params, path=path)


def _move_subjects(
    rng: Rng, problem: Problem, corners: Grid, state: State, alive: Flag, fixed: Flag
) -> tuple[Rng, State, Outcome]:
    model, _, settings = problem
    number = (settings.subjects_per_step or 0) * alive
    rng, params, path, outcome = _sweep_subjects(rng, problem, corners, state, number, fixed)
    state = state._replace(params=params)
    if _may_be_exact(model):
        rng, path, overflow = lax.cond(
            alive & _is_exact(model, state.params),
            lambda: _unfreeze(rng, problem, corners, state.params, path),
            lambda: (rng, path, jnp.array(False)),
        )
        outcome = outcome._replace(overflow=outcome.overflow | overflow)
    return rng, state._replace(path=path), outcome


@native
def _sweep_subjects(
    rng: Rng, problem: Problem, corners: Grid, state: State, number: Index, fixed: Flag
) -> tuple[Rng, dict[str, Array], Path, Outcome]:
    """The parameters are updated between rounds of subjects. After the last round the step does so itself."""
    model, reports, settings = problem
    per_round = (settings.subjects_per_step or 0) // settings.rounds

    def update(rng: Rng, params: dict[str, Array], path: Path) -> tuple[Rng, dict[str, Array]]:
        summed = totals(model._network, corners, tally(model._network, corners, without_labels(path)))
        return update_parameters(rng, model, reports, params, summed, state.tuning.step_sizes)[:2]

    def move(done: Index, carry: tuple) -> tuple:
        rng, params, path, total = carry
        if settings.rounds > 1:
            due = (done > 0) & (done % per_round == 0) & ~fixed
            rng, params = lax.cond(due, update, lambda rng, params, _: (rng, params), rng, params, path)
        rng, path, outcome = subject_move(rng, model, reports, corners, params, path, settings.bridge)
        total = Outcome(total.acceptance + outcome.acceptance / number, total.overflow | outcome.overflow)
        return rng, params, path, total

    return lax.fori_loop(0, number, move, (rng, state.params, state.path, no_outcome()))


def _unfreeze(rng: Rng, problem: Problem, grid: Grid, params: Params, path: Path) -> tuple[Rng, Path, Flag]:
    """What exact counts add to the paper's sampler. No subject alone can change what it adds to such a count, so
    a few trade places in it, and the events are dealt out afresh."""
    rng, path, overflow = _trade(rng, problem, grid, params, without_labels(path))
    return *relabel(rng, problem.model._network, path), overflow


@native
def _trade(rng: Rng, problem: Problem, grid: Grid, params: Params, path: Path) -> tuple[Rng, Path, Flag]:
    model, reports, settings = problem

    def move(_: Index, carry: tuple) -> tuple:
        rng, path, tallied, overflow = carry
        rng, size, softness = _trading_block(rng, model)
        rng, path, tallied, outcome = block_move(rng, model, reports, grid, params, path, tallied, size, softness)
        return rng, path, tallied, overflow | outcome.overflow

    trades = 1 + int(_TRADING_SHARE * (settings.subjects_per_step or 0))
    rng, path, _, overflow = lax.fori_loop(
        0, trades, move, (rng, path, tally(model._network, grid, path), jnp.array(False))
    )
    return rng, path, overflow


def _trading_block(rng: Rng, model: Model) -> tuple[Rng, Index, Real]:
    """A size and a softness at which one member can drop out of an exact count and another take its place."""
    rng, extra = random.below(rng, 5)
    rng, u = random.uniform(rng)
    return rng, jnp.minimum(2 + extra, largest_block(model._network)), 0.02**u


def _may_be_exact(model: Model) -> bool:
    return any(
        isinstance(emission, Emission)
        or (isinstance(emission, Binomial) and emission.detection not in free_names(model))
        for emission in model.emissions.values()
    )


def _is_exact(model: Model, params: Params) -> Flag:
    """A user's own emission may be, for all that we can tell."""
    exact = [
        values["detection"] == 1 if isinstance(emission, Binomial) else isinstance(emission, Emission)
        for emission, values in zip(model.emissions.values(), emission_values(model, params), strict=True)
    ]
    return jnp.any(jnp.array(exact)) & _may_be_exact(model)
