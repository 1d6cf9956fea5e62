"""Whether each stratum gets a filter of its own, in place of the joint move's one. It does where they meet little."""

import math
from dataclasses import replace

import numpy as np

from jaxbda._backend.arrays import padded
from jaxbda._backend.device import vectorised
from jaxbda.adapt.warmup import WINDOWS, window_ends
from jaxbda.chains.state import Problem
from jaxbda.moves.factored.move import Factored
from jaxbda.moves.joint.move import Joint
from jaxbda.moves.stratum.move import FEWEST_STRATA
from jaxbda.process.system import System

_MOST_FROM_OTHERS = 0.2  # the share of the infections, if all strata had the same prevalence
_MOST_PATHS, _FEWEST_PATHS, _SUBJECTS_IN_ALL_PATHS = 32, 4, 2**20
_UNEVEN = 4  # the most events that a stratum has at first room for, over its share of the population


def should_factor(problem: Problem, from_others: float, num_warmup: int) -> bool:
    """Strata that meet need a whole warm-up, to learn each other's usual pressure."""
    system, has_joint = problem.target.system, any(type(move) is Joint for move in problem.settings.moves)
    are_apart = all(kind.strata is not None for kind in system.kinds) and not (system.latents or system.has_delays)
    if not (has_joint and are_apart and system.strata >= FEWEST_STRATA) or vectorised() or system.network.has_movement:
        return False
    return not system.meets or (from_others < _MOST_FROM_OTHERS and len(window_ends(num_warmup)) == WINDOWS)


def factored(problem: Problem) -> Problem:
    moves = tuple(
        factored_move(problem.target.system) if type(move) is Joint else move for move in problem.settings.moves
    )
    return problem._replace(settings=replace(problem.settings, moves=moves))


def is_factored(problem: Problem) -> bool:
    return any(isinstance(move, Factored) for move in problem.settings.moves)


def factored_move(system: System) -> Factored:
    network, largest, population = system.network, int(np.max(system.sizes)), int(system.population)
    rows = (
        network.longest_history * padded(largest, 64, 2) + 1 if network.longest_history and network.is_bounded else None
    )
    share = 1.0 if rows else 2.0 ** min(math.ceil(math.log2(_UNEVEN * max(largest, 1) / max(population, 1))), 0)
    paths = min(max(_SUBJECTS_IN_ALL_PATHS // padded(population), _FEWEST_PATHS), _MOST_PATHS)
    return Factored(system.meets, rows or math.inf, share, paths if system.meets else 1)
