"""How much of each move a step gets. Work is in nominal nanoseconds, from the moves' own models of their cost."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxbda._backend.arrays import Index, Real
from jaxbda._backend.device import lockstep
from jaxbda.chains.state import Problem
from jaxbda.moves.base import Move, Tuning
from jaxbda.moves.parameters import Parameters

Tunings = dict[str, Tuning]

# What a step aims to take from the slowest log autocorrelation. The estimates of that err low, so at `AMPLE` four
# chains of a thousand draws have an ESS of 650 or more. `THRIFTY` is for a driver that judges the draws, and adds more.
THRIFTY, AMPLE, _UTMOST = 0.15, 0.33, 1.0

_CHEAP_WORK = (3e5, 7e5)  # a step takes the first in any case, and the second to aim higher
_USUAL_WORK = 1.2e7  # the most that a step takes where no more would be enough; `fit` then judges by the draws
_MOST_WORK = 2.5e8  # and where that should be nearly enough
_MINOR_SHARE = 0.1  # of the best move's work, for each less efficient one
_FEWEST_TRIALS = 0.08  # the least dose by which warm-up can judge a move


class Stage(NamedTuple):
    window: Index  # the one that has just ended
    windows: ArrayLike  # in all
    aim: ArrayLike


def competing(problem: Problem) -> list[Move]:
    return [move for move in problem.settings.awake if move.cutoffs]


def first_doses(problem: Problem, tuning: Tunings, events: Real) -> Tunings:
    """As each move would have them, unless that is dear."""
    moves = competing(problem)
    wanted, costs = (
        jnp.array(x) for x in ([tuning[move.name].repeats for move in moves], _costs(problem, tuning, events))
    )
    return _with_doses(moves, tuning, jnp.clip(3e6 / costs, np.maximum(_least(problem), _FEWEST_TRIALS), wanted))


def share_work(
    problem: Problem, tuning: Tunings, gains: dict[str, Real], events: Real, stage: Stage
) -> tuple[Tunings, Tunings]:
    """The doses for the next steps, and those that sampling would have. The move that achieves most for its cost gets
    most of the work."""
    moves, costs = competing(problem), jnp.array(_costs(problem, tuning, events))
    each, overheads = jnp.array([gains[move.name] for move in moves]) + 1e-12, np.array([m.overhead for m in moves])
    worth = each / costs * np.array([move.trust for move in moves])
    is_best = jnp.arange(len(moves)) == jnp.argmax(worth)
    cutoffs = jnp.array([jnp.array(move.cutoffs)[jnp.minimum(stage.window, len(move.cutoffs) - 1)] for move in moves])
    is_needed = jnp.array([[move.relies_on == other.name for other in moves] for move in moves])[jnp.argmax(worth)]
    is_minor = is_needed | (~is_best & (worth > cutoffs * worth.max()))
    efficiency = jnp.sum(is_best * each / costs)
    work = _work(1 / efficiency, stage.aim)

    # A step that runs two moves pays both overheads, however many repeats they have.
    spare, joining = _MINOR_SHARE * work, overheads * costs + jnp.sum(overheads * costs * is_best)
    minor = is_minor * jnp.maximum((spare - joining) / costs, spare / (costs + joining))
    spared = jnp.minimum(jnp.sum(minor * each) / efficiency, work / 2)
    doses = jnp.where(is_best, (work - spared) / costs, minor)
    if lockstep():  # where any chain's dose holds up them all, so a share of a repeat costs a whole one
        doses = is_best * jnp.maximum(jnp.round(work / costs), 1 + overheads)  # and more repeats share an overhead
    doses = jnp.maximum(doses, jnp.maximum(_least(problem), is_needed * minor))
    sampling = _with_doses(moves, tuning, doses)
    # An update of the parameters would have the joint move weigh the path again.
    updates = jnp.where(np.array([move.keeps_likelihood for move in moves]), _MINOR_SHARE * doses / 2, 1.0)
    sampling[Parameters.name] = tuning[Parameters.name]._replace(repeats=jnp.minimum(jnp.sum(updates * is_best), 1.0))

    ramp = jnp.clip((stage.window + 1) / stage.windows, 0.3, 1.0)  # early steps teach as much for less
    trials = jnp.maximum(jnp.clip(1e6 / costs, _FEWEST_TRIALS, 0.5) * (is_best | is_minor), _least(problem))
    warming = _with_doses(moves, tuning, jnp.maximum(doses * ramp / (1 + 2 * overheads), trials))
    warming[Parameters.name] = tuning[Parameters.name]._replace(repeats=jnp.ones(()))
    return warming, sampling


def step_cost(problem: Problem, tuning: Tunings, events: Real, warming: ArrayLike = False) -> Real:
    moves, cost = problem.settings.awake, jnp.array(60_000.0, float)
    for move in moves:
        own = tuning[move.name]
        others = sum(tuning[other.name].repeats for other in moves if other is not move)
        extra = move.overhead * (
            jnp.minimum(jnp.minimum(own.repeats, others), 1.0) + warming * jnp.minimum(own.repeats, 1.0)
        )
        cost += (own.repeats + extra) * move.cost(problem.target, own, events)
    return cost


def _work(per_decay: Real, aim: ArrayLike) -> Real:
    """For a step. In lockstep it aims high, since what a step does besides its moves is dear."""
    wanted = jnp.clip(jnp.inf if lockstep() else _CHEAP_WORK[1], aim * per_decay, _UTMOST * per_decay)
    needed = AMPLE * per_decay
    most = jnp.where(needed < 2 * _MOST_WORK, jnp.clip(needed, _USUAL_WORK, _MOST_WORK), _USUAL_WORK)
    return jnp.clip(wanted, _CHEAP_WORK[0], most)


def _least(problem: Problem) -> np.ndarray:
    return np.array([move.least_dose(problem.target) for move in competing(problem)])


def _costs(problem: Problem, tuning: Tunings, events: Real) -> list[Array]:
    return [move.cost(problem.target, tuning[move.name], events) for move in competing(problem)]


def _with_doses(moves: list[Move], tuning: Tunings, doses: Float[Array, " moves"]) -> Tunings:
    doses = jnp.where(doses > 4, jnp.round(doses), doses)
    return tuning | {move.name: tuning[move.name]._replace(repeats=doses[k]) for k, move in enumerate(moves)}
