"""How often each move is repeated in a step. Work is in nominal nanoseconds, from the models of their cost."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxbda._backend.arrays import Index, Real
from jaxbda._backend.device import vectorised
from jaxbda.adapt import costs
from jaxbda.adapt.base import Tuner
from jaxbda.moves.base import Tunings
from jaxbda.moves.parameters import Parameters

ByMove = Float[Array, " moves"]

# What a step aims to take from the slowest log autocorrelation. The estimates of that err low, so at `AMPLE` four
# chains of a thousand draws have an ESS of 650 or more. `THRIFTY` is for a driver that judges the draws, and adds more.
THRIFTY, AMPLE, _UTMOST = 0.15, 0.33, 1.0

_LEAST_WORK, _CHEAP_WORK = 3e5, 7e5  # a step takes the first in any case, and the second to aim higher
_USUAL_WORK = 1.2e7  # the most that it takes where no more would be enough; `fit` then judges by the draws
_MOST_WORK = 2.5e8  # and where that should be nearly enough
_MINOR_SHARE = 0.1  # of the best move's work, for each less efficient one
_WHOLE_FROM = 4  # repeats, which are then rounded

_FIRST_WORK = 3e6  # for each move, in a step of the first window
_TRIAL_WORK, _TRIALS = 1e6, (0.08, 0.5)  # what warm-up spends on judging a move, within these repeats
_EARLY_SHARE = 0.3  # of the work, since early steps teach as much for less


class Stage(NamedTuple):
    window: Index  # the one that has just ended
    windows: ArrayLike  # in all
    aim: ArrayLike


def competing(tuners: list[Tuner]) -> list[Tuner]:
    return [tuner for tuner in tuners if tuner.cutoffs]


def first_repeats(rivals: list[Tuner], tuning: Tunings, events: Real) -> Tunings:
    """As each move would have them, unless that is dear."""
    wanted = jnp.array([tuning[tuner.name].repeats for tuner in rivals])
    fewest = np.maximum(_fewest(rivals), _TRIALS[0])
    return _with_repeats(rivals, tuning, jnp.clip(_FIRST_WORK / _costs(rivals, tuning, events), fewest, wanted))


def share_work(
    rivals: list[Tuner], tuning: Tunings, gains: dict[str, Real], events: Real, stage: Stage
) -> tuple[Tunings, Tunings]:
    """The repeats for the next steps, and those that sampling would have. The move that achieves most for its cost gets
    most of the work."""
    cost, overheads = _costs(rivals, tuning, events), np.array([tuner.overhead for tuner in rivals])
    gain = jnp.array([gains[tuner.name] for tuner in rivals]) + 1e-12
    is_best, is_minor, is_needed = _ranked(rivals, gain / cost, stage.window)
    efficiency = jnp.sum(is_best * gain / cost)
    work = _work(1 / efficiency, stage.aim)

    # A step that runs two moves pays both overheads, however many repeats they have.
    spare, joining = _MINOR_SHARE * work, overheads * cost + jnp.sum(overheads * cost * is_best)
    minor = is_minor * jnp.maximum((spare - joining) / cost, spare / (cost + joining))
    spared = jnp.minimum(jnp.sum(minor * gain) / efficiency, work / 2)
    repeats = jnp.where(is_best, (work - spared) / cost, minor)
    if vectorised():  # where any chain's repeat holds up them all, so a share of one costs a whole one
        repeats = is_best * jnp.maximum(jnp.round(work / cost), 1 + overheads)  # and more repeats share an overhead
    repeats = jnp.maximum(repeats, jnp.maximum(_fewest(rivals), is_needed * minor))
    # An update of the parameters would have the joint move weigh the path again, and vectorised chains all wait.
    weighs_again = np.array([tuner.move.keeps_likelihood for tuner in rivals]) & (overheads > 0)
    updates = jnp.where(weighs_again, 0.0 if vectorised() else _MINOR_SHARE * repeats / 2, 1.0)
    sampling = _with_updates(_with_repeats(rivals, tuning, repeats), jnp.minimum(jnp.sum(updates * is_best), 1.0))

    ramp = jnp.clip((stage.window + 1) / stage.windows, _EARLY_SHARE, 1.0)
    trials = jnp.maximum(jnp.clip(_TRIAL_WORK / cost, *_TRIALS) * (is_best | is_minor), _fewest(rivals))
    warming = _with_repeats(rivals, tuning, jnp.maximum(repeats * ramp / (1 + 2 * overheads), trials))
    return _with_updates(warming, jnp.ones(())), sampling


def step_cost(tuners: list[Tuner], tuning: Tunings, events: Real, warming: ArrayLike = False) -> Real:
    cost = jnp.array(costs.STEP, float)
    for tuner in tuners:
        own = tuning[tuner.name]
        runs = jnp.minimum(own.repeats, 1.0)
        others = sum(tuning[other.name].repeats for other in tuners if other is not tuner)
        overhead = tuner.overhead * (jnp.minimum(runs, others) + warming * runs)
        cost += (own.repeats + overhead) * tuner.cost(own, events)
    return cost


def _ranked(rivals: list[Tuner], efficiency: ByMove, window: Index) -> tuple[Bool[Array, " moves"], ...]:
    """Which is the best, which go on beside it, and which of those it relies on."""
    score = efficiency * np.array([tuner.trust for tuner in rivals])
    is_best = jnp.arange(len(rivals)) == jnp.argmax(score)
    cutoffs = jnp.array([jnp.array(tuner.cutoffs)[jnp.minimum(window, len(tuner.cutoffs) - 1)] for tuner in rivals])
    is_needed = jnp.array([[one.relies_on == other.name for other in rivals] for one in rivals])[jnp.argmax(score)]
    return is_best, is_needed | (~is_best & (score > cutoffs * score.max())), is_needed


def _work(per_decay: Real, aim: ArrayLike) -> Real:
    """For a step. When vectorised, it aims high, since what a step does besides its moves is dear."""
    wanted = jnp.clip(jnp.inf if vectorised() else _CHEAP_WORK, aim * per_decay, _UTMOST * per_decay)
    needed = AMPLE * per_decay
    most = jnp.where(aim * per_decay < 2 * _MOST_WORK, jnp.clip(needed, _USUAL_WORK, _MOST_WORK), _USUAL_WORK)
    return jnp.clip(wanted, _LEAST_WORK, most)


def _fewest(rivals: list[Tuner]) -> np.ndarray:
    return np.array([tuner.fewest_repeats for tuner in rivals])


def _costs(rivals: list[Tuner], tuning: Tunings, events: Real) -> ByMove:
    return jnp.array([tuner.cost(tuning[tuner.name], events) for tuner in rivals])


def _with_repeats(rivals: list[Tuner], tuning: Tunings, repeats: ByMove) -> Tunings:
    repeats = jnp.where(repeats > _WHOLE_FROM, jnp.round(repeats), repeats)
    return tuning | {tuner.name: tuning[tuner.name]._replace(repeats=repeats[k]) for k, tuner in enumerate(rivals)}


def _with_updates(tuning: Tunings, repeats: Real) -> Tunings:
    return {name: own._replace(repeats=repeats) if name == Parameters.name else own for name, own in tuning.items()}
