"""Blocks are compiled only where they may pay for that.

The joint move alone is enough for most outbreaks in a few strata, and the blocks would take longer to compile than the
draws take. So a run begins without them, and takes them in if warm-up shows that the draws will be dear.
"""

from dataclasses import replace

import jax.numpy as jnp

from jaxbda._backend.arrays import Flag, Index
from jaxbda.adapt.tuners import tuner_of
from jaxbda.adapt.warmup import WINDOWS, Adaptation, window_ends
from jaxbda.chains.state import Problem
from jaxbda.moves.base import Tunings
from jaxbda.moves.block.move import MOST_MEMBERS, Block
from jaxbda.moves.factored.move import Factored
from jaxbda.moves.joint.move import Joint
from jaxbda.moves.parameters import Parameters
from jaxbda.moves.stratum.move import Stratum

_MOST_EVENTS = 256 * MOST_MEMBERS  # past which a block is too small a part of the path, all of which it must pass
_LAST_JUDGED = 6  # the window after which blocks can still be tuned


def without_blocks_for_now(problem: Problem, num_warmup: int) -> Problem:
    """Unless they reach paths that the joint move cannot, or warm-up is too short to tell."""
    blocks, names = problem.settings.moves[0], [move.name for move in problem.settings.moves]
    is_whole = names[1:] == [Joint.name, Parameters.name] or Factored.name in names
    if not is_whole or len(window_ends(num_warmup)) < WINDOWS:
        return problem
    local = [Stratum.name] if tuner_of(blocks, problem.target).fewest_repeats else [Block.name, Stratum.name]
    return with_dormant(problem, *(name for name in local if name in names))


def wants_blocks(problem: Problem, tuning: Tunings, adaptation: Adaptation, window: Index) -> Flag:
    if not problem.settings.dormant:
        return jnp.array(False)
    ((whole, (dear, first_judged)),) = ((tuner, tuner.dear_from) for tuner in problem.tuners if tuner.dear_from)
    cost = whole.cost(tuning[whole.name], adaptation.estimate.events)
    is_dear = cost > dear * adaptation.gains[whole.name]
    could_help = adaptation.estimate.events < _MOST_EVENTS
    return (first_judged <= window) & (window <= _LAST_JUDGED) & is_dear & could_help


def with_dormant(problem: Problem, *names: str) -> Problem:
    return problem._replace(settings=replace(problem.settings, dormant=names))
