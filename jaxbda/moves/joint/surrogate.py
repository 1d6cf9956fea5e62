"""Proposals by Liu's surrogate transitions, where the surrogate is the linear-noise approximation.

Metropolis-Hastings steps on the approximate posterior are reversible for it, however many are taken. So their end is a
proposal whose ratio is the approximate posterior's, inverted, and what is left to accept is the exact likelihood over
the approximate one, new to old. The approximation decides how often that succeeds, and never the target.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Index, Real, finite, select, smallest, zeros_like
from jaxbda._backend.device import only_if
from jaxbda._backend.rng import Rng
from jaxbda.moves.joint.bias import Bias
from jaxbda.moves.joint.proposal import Proposal, along_an_axis, with_children
from jaxbda.process.coordinates import Position, from_position, is_count, joint_names, parent_axes
from jaxbda.process.paths.grid import Grid
from jaxbda.process.reports import Target
from jaxbda.process.system import Counts, Values
from jaxbda.smc.linear_noise import LinearNoise, kalman_filter

_ALONG_AN_AXIS = 0.2  # the share of the steps on the approximation
_WITH_CHILDREN = 0.2  # and of all steps, where priors depend on other parameters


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
    approximate: Real  # the log likelihood where they began, uncorrected
    corrected: Float[Array, " 2"]  # that with its correction, and the same where they ended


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


class _Progress(NamedTuple):
    turn: Index
    rng: Rng
    walker: _Walker
    log_ratio: Real
    travel: Travel
    at_first: Float[Array, " 2"]  # the approximate log likelihood, uncorrected and corrected


class Surrogate(NamedTuple):
    target: Target
    proposal: Proposal
    propose: Callable[..., Any]
    grid: Grid | None  # of the approximation, if any proposal is to use it
    bias: Bias
    fixed: ArrayLike  # the parameters, so that only the starting counts are proposed

    def suggest(self, rng: Rng, here: Point, asked: Walk) -> tuple[Rng, Suggestion]:
        system, counts = self.target.system, (is_count(self.target.system), self.fixed)
        step, steps, uses_surrogate, floor = asked

        def walk(now: _Progress) -> _Progress:
            """Turn -1 only finds the densities here."""
            old, is_first = now.walker, now.turn < 0
            rng, u = random.uniform(now.rng)
            rng, position, log_ratio = self.propose(rng, self.proposal, old.point.position, step, counts)
            if axes := int(np.sum(~counts[0])):
                rng, *aside = along_an_axis(rng, self.proposal, old.point.position, axes)
                position, log_ratio = select(uses_surrogate & (u < _ALONG_AN_AXIS), aside, [position, log_ratio])
            if len(parent_axes(system, joint_names(system))):
                rng, *carried = with_children(rng, system, self.proposal.scales, old.point.position)
                position, log_ratio = select(
                    jnp.logical_not(self.fixed) & (u > 1 - _WITH_CHILDREN), carried, [position, log_ratio]
                )
            position = jnp.where(is_first, here.position, position)
            params, start, log_prior = from_position(system, here.params, position, self.fixed)
            params = select(is_first, here.params, params)
            there = Point(position, params, start, system.evaluate(params))
            log_ratio = jnp.where(is_first, 0.0, log_ratio + log_prior - old.log_prior)
            is_valid = jnp.isfinite(log_ratio) & there.values.may_be_in_range
            approximate = self._approximate(there, uses_surrogate & is_valid)
            log_likelihood = jnp.where(uses_surrogate, self.bias.corrected(position, approximate), 0.0)
            change = jnp.where(is_valid, log_ratio + log_likelihood - old.log_likelihood, -jnp.inf)
            rng, accepted, acceptance = random.metropolis(rng, change)
            moves = is_first | jnp.where(uses_surrogate, accepted, is_valid)
            outer = jnp.where(uses_surrogate, now.log_ratio + old.log_likelihood - log_likelihood, log_ratio)
            return _Progress(
                jnp.where(is_first & (log_likelihood < floor), steps, now.turn + 1),
                rng,
                select(moves, _Walker(there, log_prior, log_likelihood), old),
                jnp.where(is_first, 0.0, jnp.where(moves, outer, jnp.where(uses_surrogate, now.log_ratio, -jnp.inf))),
                now.travel.add(acceptance, position - old.point.position, uses_surrogate & ~is_first),
                jnp.where(is_first, jnp.stack([approximate, log_likelihood]), now.at_first),
            )

        zero, travel = jnp.zeros(()), Travel.none(len(here.position))
        first = _Progress(jnp.array(-1, int), rng, _Walker(here, zero, zero), zero, travel, jnp.zeros(2))
        last = lax.while_loop(lambda now: now.turn < steps, walk, first)
        has_moved = (steps == 0) | jnp.any(last.walker.point.position != here.position) | ~uses_surrogate
        log_ratio = jnp.where(has_moved, last.log_ratio, -jnp.inf)
        corrected = jnp.stack([last.at_first[1], last.walker.log_likelihood])
        return last.rng, Suggestion(last.walker.point, log_ratio, last.travel, last.at_first[0], corrected)

    def _approximate(self, point: Point, is_needed: Flag) -> Real:
        if (grid := self.grid) is None:
            return jnp.zeros(())
        system, reports = self.target

        def log_likelihood() -> Real:
            model = LinearNoise.of(system, reports, grid, point.values, for_likelihood=True)
            predicted = kalman_filter(model, point.start).predicted
            return finite(predicted.log_likelihood(self.target), -jnp.inf)

        return only_if(is_needed, log_likelihood, jnp.zeros(()))


def unevaluated(target: Target, position: Position, params: dict[str, Array], start: Counts) -> Point:
    """A point whose values `suggest` has yet to find."""
    return Point(position, params, start, zeros_like(jax.eval_shape(target.system.evaluate, params)))
