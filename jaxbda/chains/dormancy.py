"""Blocks are compiled only where they may pay for that.

The joint move alone is enough for most outbreaks in a few strata, and the blocks would take longer to compile than the
draws take. So a run begins without them, and takes them in if warm-up shows that the draws will be dear.
"""

from dataclasses import replace

import jax.numpy as jnp

from jaxbda._backend.arrays import Flag, Index
from jaxbda.adapt.repeats import competing
from jaxbda.adapt.tuners import tuner_of
from jaxbda.adapt.warmup import WINDOWS, Adaptation, window_ends
from jaxbda.chains.state import Problem
from jaxbda.moves.base import Tunings
from jaxbda.moves.block.move import MOST_MEMBERS, Block
from jaxbda.moves.joint.move import Joint
from jaxbda.moves.parameters import Parameters

_DEAR = 3e8  # nominal nanoseconds for a unit of decay, from which the draws take far longer than compiling again
_MOST_EVENTS = 256 * MOST_MEMBERS  # past which a block is too small a part of the path, all of which it must pass
_JUDGED = 3, 6  # the first and last window after which the joint move is tuned well enough, and blocks still can be


def without_blocks_for_now(problem: Problem, num_warmup: int) -> Problem:
    """Unless they reach paths that the joint move cannot, or warm-up is too short to tell."""
    blocks, *others = problem.settings.moves
    if [move.name for move in others] != [Joint.name, Parameters.name] or len(window_ends(num_warmup)) < WINDOWS:
        return problem
    return problem if tuner_of(blocks, problem.target).fewest_repeats else with_dormant(problem, Block.name)


def wants_blocks(problem: Problem, tuning: Tunings, adaptation: Adaptation, window: Index) -> Flag:
    if not problem.settings.dormant:
        return jnp.array(False)
    (joint,) = competing(problem.tuners)
    cost = joint.cost(tuning[joint.name], adaptation.estimate.events)
    is_dear, could_help = cost > _DEAR * adaptation.gains[joint.name], adaptation.estimate.events < _MOST_EVENTS
    return (_JUDGED[0] <= window) & (window <= _JUDGED[1]) & is_dear & could_help


def with_dormant(problem: Problem, *names: str) -> Problem:
    return problem._replace(settings=replace(problem.settings, dormant=names))
