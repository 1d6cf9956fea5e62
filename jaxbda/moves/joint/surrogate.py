"""Proposals by Liu's surrogate transitions, where the surrogate is the linear-noise approximation.

Metropolis-Hastings steps on the approximate posterior are reversible for it, however many are taken. So their end is a
proposal whose ratio is the approximate posterior's, inverted, and what is left to accept is the exact likelihood over
the approximate one, new to old. The approximation decides how often that succeeds, and never the target.

Where that approximation is poor or dear, the distribution that was fitted for the proposals can stand in for it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Index, Real, finite, pick, row_of, select, smallest, zeros_like
from jaxbda._backend.device import only_if, vectorised
from jaxbda._backend.rng import Rng
from jaxbda.moves.joint.bias import Bias
from jaxbda.moves.joint.proposal import Proposal, along_an_axis, with_children
from jaxbda.moves.joint.ridge import Moments, Ridge
from jaxbda.process.coordinates import Position, from_position, is_count, joint_names, parent_axes
from jaxbda.process.paths.dynamics import Dynamics
from jaxbda.process.paths.grid import Grid
from jaxbda.process.reports import Target
from jaxbda.process.system import Counts, System, Values
from jaxbda.smc.linear_noise import LARGEST_BLOCK, LinearNoise, kalman_filter

_ALONG_AN_AXIS = 0.2  # the share of the steps on the approximation
_WITH_CHILDREN = 0.2  # and of all steps, where priors depend on other parameters
_STEPS_AT_ONCE = 6, 3  # when vectorised: for a small approximation, and for a large one


class Point(NamedTuple):
    position: Position
    params: dict[str, Array]  # but for the latent values, which the filter sums out
    start: Counts
    values: Values


class Travel(NamedTuple):
    """Sums over some proposals."""

    number: Real
    acceptance: Real
    squared_jumps: Position  # expected

    @property
    def mean_acceptance(self) -> Array:
        return self.acceptance / (self.number + smallest())

    def add(self, acceptance: Real, jump: Position, counts: ArrayLike) -> "Travel":
        one = Travel(jnp.ones(()), acceptance, acceptance * finite(jump**2))
        return jax.tree.map(lambda total, term: total + counts * term, self, one)

    @classmethod
    def none(cls, dimensions: int) -> "Travel":
        return cls(jnp.zeros(()), jnp.zeros(()), jnp.zeros(dimensions))


class Suggestion(NamedTuple):
    point: Point
    log_ratio: Real  # all of the Metropolis-Hastings ratio but the exact likelihood's
    travel: Travel  # of the steps on the approximation
    moments: Moments  # of the states after those
    approximate: Real  # the log likelihood where they began, uncorrected
    fitted: Real  # what the fitted distribution implies for it
    corrected: Float[Array, " 2"]  # what the steps took it for, there and where they ended


class _Walker(NamedTuple):
    point: Point
    log_prior: Real
    log_likelihood: Real  # approximate, and corrected for its bias


class Walk(NamedTuple):
    """That many steps on the approximation or, without it, one plain proposal. With none it stays where it is."""

    step: Real
    steps: Index
    uses_surrogate: Flag
    floor: Real  # it sets out only from a corrected log likelihood that is not below this


class _Visit(NamedTuple):
    walker: _Walker
    log_ratio: Real  # of the proposal
    is_valid: Flag
    guesses: Float[Array, " 2"]  # at the log likelihood: the approximation's, uncorrected, and the fit's


class _Progress(NamedTuple):
    turn: Index  # -1 before the first visit
    walker: _Walker
    log_ratio: Real
    travel: Travel
    moments: Moments
    at_first: Float[Array, " 3"]  # those guesses, and the walker's


class Surrogate(NamedTuple):
    target: Target
    proposal: Proposal  # for the straightened position
    ridge: Ridge
    propose: Callable[..., Any]
    grid: Grid | None  # of the approximation, if any proposal is to use it
    bias: Bias
    fixed: ArrayLike  # the parameters, so that only the starting counts are proposed
    is_fit: ArrayLike = False  # the steps are on the fitted distribution

    def suggest(self, rng: Rng, here: Point, asked: Walk) -> tuple[Rng, Suggestion]:
        (rng, own), ahead = random.split(rng), 1 if self.grid is None else steps_at_once(self.target.system)

        def step(now: _Progress) -> _Progress:
            position, log_ratio = self._proposed(own, now.turn, now.walker.point.position, asked)
            return self._decided(own, now, self._visited(here, asked, position, log_ratio, now.turn < 0), asked)

        zero, travel = jnp.zeros(()), Travel.none(len(here.position))
        first = _Progress(
            jnp.array(-1, int), _Walker(here, zero, zero), zero, travel, 0 * self.ridge.moments, jnp.zeros(3)
        )
        walk = step if ahead == 1 else functools.partial(self._steps_ahead, own, here, asked, ahead)
        last = lax.while_loop(lambda now: now.turn < asked.steps, walk, first)
        has_moved = (asked.steps == 0) | jnp.any(last.walker.point.position != here.position) | ~asked.uses_surrogate
        log_ratio = jnp.where(has_moved, last.log_ratio, -jnp.inf)
        approximate, fitted, at_first = last.at_first
        corrected = jnp.stack([at_first, last.walker.log_likelihood])
        return rng, Suggestion(last.walker.point, log_ratio, last.travel, last.moments, approximate, fitted, corrected)

    def _steps_ahead(self, rng: Rng, here: Point, asked: Walk, steps: int, now: _Progress) -> _Progress:
        """Brockwell's pre-fetching: all that so many steps could propose is evaluated at once. Row 0 is the walker's
        own point, and row k + 2ʲ is what step j proposes from row k."""
        rows, turn = jnp.arange(2**steps), jnp.maximum(now.turn, 0)

        def branch(j: Index, tree: tuple[Array, Array]) -> tuple[Array, Array]:
            grown = jax.vmap(lambda k: self._proposed(rng, turn + j, pick(tree[0], k - (1 << j)), asked))(rows)
            return jax.vmap(select)(rows >> j == 1, grown, tree)

        def follow(j: Index, carry: tuple[_Progress, Index]) -> tuple[_Progress, Index]:
            (now, row), is_first = carry, j < 0
            proposed = jnp.where(is_first, 0, row + (1 << jnp.maximum(j, 0)))
            decided = self._decided(rng, now, row_of(visits, proposed), asked)
            has_moved = jnp.any(decided.walker.point.position != now.walker.point.position)
            is_due = (is_first == (now.turn < 0)) & (now.turn < asked.steps)
            return select(is_due, (decided, jnp.where(has_moved, proposed, row)), carry)

        root = jnp.tile(now.walker.point.position, (len(rows), 1)), jnp.zeros(len(rows))
        (positions, ratios), is_first = lax.fori_loop(0, steps, branch, root), (rows == 0) & (now.turn < 0)
        visits = jax.vmap(functools.partial(self._visited, here, asked))(positions, ratios, is_first)
        return lax.fori_loop(-1, steps, follow, (now, jnp.zeros((), int)))[0]

    def _proposed(self, rng: Rng, turn: Index, old: Position, asked: Walk) -> tuple[Position, Real]:
        system, counts = self.target.system, (is_count(self.target.system), self.fixed)
        rng, u = random.uniform(random.fork(rng, 2 * turn))
        straight = self.ridge.straightened(old)
        rng, *proposed = self.propose(rng, self.proposal, straight, asked.step, counts)
        if axes := int(np.sum(~counts[0])):
            rng, *aside = along_an_axis(rng, self.proposal, straight, axes)
            proposed = select(asked.uses_surrogate & (u < _ALONG_AN_AXIS), aside, proposed)
        proposed[0] = jnp.where(self.fixed & ~counts[0], old, self.ridge.bent(proposed[0]))
        if len(parent_axes(system, joint_names(system))):
            rng, *carried = with_children(rng, system, self.proposal.scales, old)
            proposed = select(jnp.logical_not(self.fixed) & (u > 1 - _WITH_CHILDREN), carried, proposed)
        return proposed[0], proposed[1]  # type: ignore[return-value]

    def _visited(self, here: Point, asked: Walk, position: Position, log_ratio: Real, is_first: Flag) -> _Visit:
        """The first visit is to where the walk sets out, and only finds the densities there."""
        system = self.target.system
        position, log_ratio = select(is_first, (here.position, jnp.zeros(())), (position, log_ratio))
        params, start, log_prior = from_position(system, here.params, position, self.fixed)
        params = select(is_first, here.params, params)
        point = Point(position, params, start, system.evaluate(params))
        is_valid = (is_first | jnp.isfinite(log_ratio + log_prior)) & point.values.may_be_in_range
        approximate = self._approximate(point, asked.uses_surrogate & is_valid & jnp.logical_not(self.is_fit))
        fitted = self.proposal.log_density(self.ridge.straightened(position), is_count(system)) - log_prior
        log_likelihood = jnp.where(self.is_fit, fitted, self.bias.corrected(position, approximate))
        walker = _Walker(point, log_prior, jnp.where(asked.uses_surrogate, log_likelihood, 0.0))
        return _Visit(walker, log_ratio, is_valid, jnp.stack([approximate, fitted]))

    def _decided(self, rng: Rng, now: _Progress, visit: _Visit, asked: Walk) -> _Progress:
        old, new, is_first, uses_surrogate = now.walker, visit.walker, now.turn < 0, asked.uses_surrogate
        log_ratio = visit.log_ratio + new.log_prior - old.log_prior
        is_valid = visit.is_valid & jnp.isfinite(log_ratio)
        change = jnp.where(is_valid, log_ratio + new.log_likelihood - old.log_likelihood, -jnp.inf)
        _, accepted, acceptance = random.metropolis(random.fork(rng, 2 * now.turn + 1), change)
        moves = is_first | jnp.where(uses_surrogate, accepted, is_valid)
        outer = jnp.where(uses_surrogate, now.log_ratio + old.log_likelihood - new.log_likelihood, log_ratio)
        walker, is_step = select(moves, new, old), uses_surrogate & ~is_first & jnp.logical_not(self.is_fit)
        return _Progress(
            jnp.where(is_first & (new.log_likelihood < asked.floor), asked.steps, now.turn + 1),
            walker,
            jnp.where(is_first, 0.0, jnp.where(moves, outer, jnp.where(uses_surrogate, now.log_ratio, -jnp.inf))),
            now.travel.add(acceptance, new.point.position - old.point.position, is_step),
            now.moments + is_step * self.ridge.moments_at(walker.point.position),
            jnp.where(is_first, jnp.append(visit.guesses, new.log_likelihood), now.at_first),
        )

    def _approximate(self, point: Point, is_needed: Flag) -> Real:
        if (grid := self.grid) is None:
            return jnp.zeros(())
        system, reports = self.target

        def log_likelihood() -> Real:
            model = LinearNoise.of(system, reports, grid, point.values, for_likelihood=True)
            predicted = kalman_filter(model, point.start).predicted
            return finite(predicted.log_likelihood(self.target), -jnp.inf)

        return only_if(is_needed, log_likelihood, jnp.zeros(()))


def steps_at_once(system: System) -> int:
    """On the surrogate. Each further one doubles the arithmetic."""
    if not vectorised():
        return 1
    return _STEPS_AT_ONCE[system.strata * Dynamics.of(system).size + Dynamics.of(system).remembered > LARGEST_BLOCK]


def unevaluated(target: Target, position: Position, params: dict[str, Array], start: Counts) -> Point:
    """A point whose values `suggest` has yet to find."""
    return Point(position, params, start, zeros_like(jax.eval_shape(target.system.evaluate, params)))
