"""The joint move: new parameters together with a whole new path, accepted as in particle MCMC."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxbda.epidemic.density import in_range
from jaxbda.epidemic.events import Path
from jaxbda.epidemic.grid import Grid
from jaxbda.epidemic.tally import tally
from jaxbda.filtering.guide import blank_guide, build_guide
from jaxbda.filtering.particle_filter import Course, Lineage, Swarm, hold, replay, run_filter
from jaxbda.model.declare.model import Model
from jaxbda.model.declare.transitions import Params
from jaxbda.model.reports import Reports
from jaxbda.moves.coordinates import Position, from_position, is_count, to_position
from jaxbda.moves.outcome import Outcome
from jaxbda.moves.proposal import Proposal, choose_stride, log_proposal, propose
from jaxbda.numerics import rng as random
from jaxbda.numerics.arrays import Flag, Index, Real, select
from jaxbda.numerics.rng import Rng


class Candidate(NamedTuple):
    position: Position
    log_prior: Real
    log_evidence: Real
    course: Course
    lineage: Lineage
    is_new: Flag


class JointResult(NamedTuple):
    params: dict[str, Array]
    path: Path
    log_evidence: Real
    outcome: Outcome
    steadiness: Real  # the acceptance of a new path at the same parameters, which is 1 for a filter without noise


def joint_move(
    rng: Rng,
    model: Model,
    reports: Reports,
    grid: Grid,
    params: Params,
    path: Path,
    swarm: Swarm,
    proposal: Proposal,
    redraws: ArrayLike,
    proposals: ArrayLike,
    fixed: ArrayLike,
    log_evidence: Real | None = None,
) -> tuple[Rng, JointResult]:
    """`redraws` proposals of a path alone, and then `proposals` of parameters, starting counts and path.

    Other moves have changed the path since it was last weighed, so a first pass of the filter holds it among
    fresh particles. Given `log_evidence` instead, this is plain PMMH: no guide, a random walk, and no other move.

    Unless the parameters are `fixed`, a Dirichlet `p_init` is integrated out, so its Gibbs step must come next.
    """
    guided, counts = log_evidence is None, is_count(model)
    tallied = tally(model._network, grid, path) if guided else None

    def attempt(turn: Index, carry: tuple[Rng, Candidate, Real, Real]) -> tuple[Rng, Candidate, Real, Real]:
        rng, current, steadiness, acceptance = carry
        weighing, moving = turn < 0, turn >= redraws
        rng, stride = choose_stride(rng, len(counts), local=not guided, counts_only=fixed)
        rng, position = propose(rng, proposal, stride, current.position, counts)
        new_params, start, log_prior = from_position(model, params, position, fixed)
        log_ratio = log_prior - current.log_prior
        log_ratio += log_proposal(proposal, stride, position, current.position, counts)
        log_ratio -= log_proposal(proposal, stride, current.position, position, counts)
        allowed = ~moving | (jnp.isfinite(log_ratio) & in_range(model, new_params))
        # In lockstep the filter runs even for a chain whose proposal is not allowed, so it gets a harmless one.
        here = current.position, current.course.params, current.course.start, current.log_prior, 0.0
        position, new_params, start, log_prior, log_ratio = select(
            moving & allowed, (position, new_params, start, log_prior, log_ratio), here
        )

        def weigh(rng: Rng) -> tuple[Rng, Candidate]:
            course = Course(new_params, start, build_guide(model, reports, grid, new_params, start) if guided else None)
            held = None if tallied is None else hold(model, grid, course, tallied, weighing)
            rng, estimate, lineage = run_filter(rng, model, reports, grid, course, swarm, held)
            if held is not None:  # a path that the filter could not have made must not be left by this move either
                estimate = jnp.where(jnp.isfinite(held.log_weights.sum()), estimate, jnp.nan)
            return rng, Candidate(position, log_prior, estimate, course, lineage, ~weighing)

        rng, candidate = lax.cond(allowed, weigh, lambda rng: (rng, current), rng)
        log_ratio = jnp.where(allowed, log_ratio + candidate.log_evidence - current.log_evidence, -jnp.inf)
        rng, accepted, probability = random.metropolis(rng, log_ratio)
        steadiness += jnp.where(weighing | moving, 0.0, probability / jnp.maximum(redraws, 1))
        acceptance += jnp.where(moving, probability / jnp.maximum(proposals, 1), 0.0)
        return rng, select(accepted | weighing, candidate, current), steadiness, acceptance

    position, zero = to_position(model, params, path.start), jnp.zeros(())
    current = Candidate(
        position,
        from_position(model, params, position, fixed)[2],
        zero if log_evidence is None else log_evidence,
        Course(dict(params), path.start, blank_guide(model, grid) if guided else None),
        Lineage(rng, jnp.zeros(len(grid.ends), int)),
        jnp.array(False),
    )
    rng, kept, steadiness, acceptance = lax.fori_loop(
        -1 if guided else 0, redraws + proposals, attempt, (rng, current, zero, zero)
    )

    capacity = path.events.capacity
    new_path = lax.cond(
        kept.is_new, lambda: replay(model, grid, kept.course, swarm.cross, kept.lineage, capacity), lambda: path
    )
    overflow = new_path.events.overflowed
    new_params, new_path = select(overflow, (dict(params), path), (dict(kept.course.params), new_path))
    return rng, JointResult(new_params, new_path, kept.log_evidence, Outcome(acceptance, overflow), steadiness)
