"""Whether chains go to a GPU that is present, or stay on the CPU's cores.

A step on a GPU takes as long as its turns, for one chain or for hundreds. On a CPU it takes as long as its work, for
as many chains as there are cores. The moves' own models of their cost give both, for an outbreak of a guessed size.
"""

import contextlib
import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxbda._backend.arrays import Real
from jaxbda._backend.device import chosen_device, force_vectorised, platform
from jaxbda._backend.machine import usable_cores
from jaxbda._backend.programs import light_program
from jaxbda.adapt.base import Estimate
from jaxbda.chains.state import Problem
from jaxbda.moves.joint.move import Joint
from jaxbda.process.coordinates import is_count
from jaxbda.smc.width import Width, rough_events


def placed(problem: Problem, num_chains: int, method: str) -> contextlib.AbstractContextManager[Any]:
    """Within it, JAX's default device is the one to use. A caller's own choice stands."""
    if method == "auto" and platform() != "cpu" and chosen_device() is None and jax.process_count() == 1:
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS leaves the CPU out
            cpu = jax.local_devices(backend="cpu")[0]
            with jax.default_device(cpu):
                if math.ceil(num_chains / usable_cores()) <= slowdown_if_vectorised(problem):
                    return jax.default_device(cpu)
    return contextlib.nullcontext()


def slowdown_if_vectorised(problem: Problem) -> float:
    """For one chain, of the move that is likeliest to do the work."""
    costs, moves = [], problem.settings.moves
    for if_vectorised in (True, False):
        with force_vectorised(if_vectorised):
            joint = [
                replace(move, width=Width.of(problem.target, problem.settings.leaps))
                for move in moves
                if isinstance(move, Joint)
            ]
            alone = problem._replace(settings=replace(problem.settings, moves=tuple(joint or moves[:1])))
            costs.append(float(_cost(alone, jnp.array(rough_events(problem.target)))))
    return costs[0] / costs[1]


@light_program
def _cost(problem: Problem, events: Real) -> Real:
    (tuner,), size = problem.tuners, len(is_count(problem.target.system))
    estimate = Estimate(jnp.zeros(size), jnp.eye(size) if tuner.needs_covariance else jnp.ones(size), events)
    return tuner.cost(tuner.init(estimate), events)
