"""Whether a fit draws every event. It does whenever that should take no more than a few minutes."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxbda._backend.arrays import Flag, Real
from jaxbda._backend.programs import light_program
from jaxbda.adapt.costs import events_as_dear_as_leaps, pass_cost
from jaxbda.chains.state import Problem
from jaxbda.moves.joint.move import Joint
from jaxbda.smc.width import Width
from jaxbda.spec.distributions.latent import used_periods

_FEW_MINUTES = 4e11  # nominal nanoseconds
_PASSES = 3000  # of the filter, in a usual fit
_PERIODS_FOR_A_PARTICLE = 10  # of a walk or of noise
_LEAST_GAIN = 3  # the factor by which leaps must be cheaper
_FEWEST_EVENTS = 1e4  # below which nothing need be compiled to decide


def can_leap(problem: Problem) -> bool:
    """Only the joint move does, and its paths have no histories."""
    return any(type(move) is Joint for move in problem.settings.moves) and not problem.settings.keep_paths


def should_leap(problem: Problem, events: Real, cells: ArrayLike) -> bool:
    """For a problem that can."""
    return bool(events > _FEWEST_EVENTS and _is_dear(problem, np.asarray(events), np.asarray(cells)))  # type: ignore[arg-type]


@light_program
def _is_dear(problem: Problem, events: Real, cells: Real) -> Flag:
    target, (system, reports) = problem.target, problem.target
    particles = 1 + sum(used_periods(system.priors[name]) for name in system.latents) / _PERIODS_FOR_A_PARTICLE
    fewer = events_as_dear_as_leaps(target, events, (reports.end - reports.begin) / cells, cells)
    exact, leaping = pass_cost(target, cells, jnp.stack([events, fewer]), particles, Width.of(target))
    return (_PASSES * exact > _FEW_MINUTES) & (exact > _LEAST_GAIN * leaping)
