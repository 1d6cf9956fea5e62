"""The guide, from the likeliest path of the counts given all the reports.

On that path each reaction fires at its rate times exp(θ), where θ is what one more of its events adds to the log
likelihood of the reports to come. A flow f where the rates give a costs f log(f / a) - f + a, which is Stirling's form
of a Poisson probability. So unlike a Gaussian it holds down to counts of 1 and 0.

The path is found by Newton's method. About the last one, the problem is the linear-noise approximation at the tilted
rates, with each flow's mean moved back by θ f, and a log weight of 1 - exp(-θ) - θ on each flow's change with the
counts. A backward information filter solves that, and a forward pass follows its solution.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxbda._backend.arrays import (
    Flag,
    Index,
    Real,
    Tree,
    finite,
    matmul,
    matvec,
    pick,
    put,
    put_row,
    row_of,
    transposed,
)
from jaxbda._backend.device import either
from jaxbda._backend.matrices import inverse
from jaxbda._backend.native import native
from jaxbda.process.ctmc.skeleton import interval_bounds
from jaxbda.process.families import Expansion
from jaxbda.process.reports import Target
from jaxbda.process.streams import Streams, expand_emission
from jaxbda.process.system import Counts
from jaxbda.smc.forcing import Forcing, forcible_kinds
from jaxbda.smc.guide import Affine, Guide, Potential, blank_guide, log_factor
from jaxbda.smc.linear_noise import LinearNoise, Observation, kalman_filter
from jaxbda.smc.memory import joined
from jaxbda.smc.renewal import Quadratic, Vector

MOST_PASSES = 8
USUAL_PASSES = 3  # and the most where they are dear beside the particles

_SETTLED = 0.1  # for each block: the variance of the log ratio of two passes' laws, below which the search ends
_LONG = 50  # reports, past which that grows in proportion, as the noise of the filter does
_SLOW = 0.5  # that variance over the last pass's, above which the search is not converging
_UNMET = 0.5  # the change in a report's score in one pass, above which the path has not met it
_MOST_FALL = 0.5  # of a count in one pass. A full step can overshoot to extinction, about which nothing is linear.
_STRONGEST_TILT = 4.0
_ABSURD = 1e12

ByCell = Float[Array, "cells blocks reactions"]


class _Path(NamedTuple):
    counts: Float[Array, "cells blocks size"]  # at each cell's start
    tilts: ByCell  # θ
    hidden: Streams  # behind each report
    scores: Streams  # what one more in that count adds to the report's log likelihood


class _Solution(NamedTuple):
    """Of the problem about one path."""

    guide: Guide
    onward: Affine  # each cell's end
    steering: Affine  # the share by which each flow should change
    flows: ByCell
    reports: Expansion


class _Search(NamedTuple):
    passes: Index
    path: _Path
    solution: _Solution
    change: Real
    is_stalled: Flag


@native
def build_guide(
    model: LinearNoise,
    start: Counts,
    foresight: ArrayLike = 1.0,
    potential: Potential = None,
    most_passes: ArrayLike = MOST_PASSES,
) -> Guide:
    """The search begins at the Kalman filter's mean. With a `foresight` of 0, each interval is guided by its own
    report.

    It stalls where the approximation cannot meet an exact report, as in a long cell among a handful of people. Each
    further pass would only tilt harder, and give the particles' weights a long tail, so the last good one is kept. A
    search that is slow but meets its reports goes on.
    """

    def refine(now: _Search) -> _Search:
        solution = _filter_backward(model, now.path, now.solution, foresight, potential)
        path, change = _follow(model, solution, start, now.path, now.passes + 1 < most_passes)
        is_unmet = jnp.any(jnp.abs(path.scores - now.path.scores) > _UNMET)
        is_stalled = (now.passes + 1 >= USUAL_PASSES) & (change > _SLOW * now.change) & is_unmet
        guide = either(is_stalled, now.solution.guide, solution.guide)
        return _Search(now.passes + 1, path, solution._replace(guide=guide), change, is_stalled)

    def is_settling(now: _Search) -> Flag:
        return (now.change > _SETTLED * counts.shape[1] * jnp.maximum(model.reports.size / _LONG, 1)) & ~now.is_stalled

    (counts, hidden), guide = kalman_filter(model, start).nominal, blank_guide(model.system, model.grid)
    none, core = jnp.zeros_like(hidden), 0 * counts[..., : model.memory.core]
    onward = Affine(0 * counts, core, jnp.zeros((*core.shape, counts.shape[-1])))
    blank = _Solution(guide, onward, guide.tilt, guide.tilt.value, Expansion(none, none, none))
    path = _Path(counts, guide.tilt.value, hidden, none)
    first = _Search(jnp.zeros((), int), path, blank, jnp.array(jnp.inf, float), jnp.array(False))
    return lax.while_loop(is_settling, refine, first).solution.guide


def _filter_backward(
    model: LinearNoise, path: _Path, old: _Solution, foresight: ArrayLike, potential: Potential
) -> _Solution:
    """The solution is written over the old one."""
    core, (blocks, size) = model.memory.core, path.counts.shape[1:]

    def cross(c: Index, later: Quadratic, now: _Solution, unseen: ArrayLike) -> tuple[Quadratic, _Solution]:
        asked = pick(path.tilts, c)
        cell = model.cell(c, pick(path.counts, c), asked)
        tilt, effects = cell.log_tilt, cell.effects
        after = cell.after - matvec(transposed(effects), tilt * cell.flows)
        at_each_end = matvec(transposed(cell.gradients), 1 - jnp.exp(-tilt) - tilt) / 2
        recent, feels = pick(path.counts, c)[:, core:], later.curvature[..., :core]
        ahead = later.gradient - matvec(later.curvature, joined(after, recent) - later.centre)
        gradient = ahead[:, :core] + at_each_end + (0.0 if potential is None else model.in_blocks(pick(potential, c)))
        damping = inverse(jnp.eye(core) + matmul(feels[:, :core], cell.noise))
        # The expected gradient at the cell's end is `gradient - bend (x - centre)`.
        centre, gradient = joined(cell.centre, recent), matvec(damping, gradient)
        carried = joined(matmul(feels, cell.slope), later.curvature[..., core:])
        bend = matmul(damping, carried[:, :core])
        steering, spread = matvec(effects, gradient) - asked, matmul(cell.noise, bend)
        own = asked + log_factor(steering)
        if not isinstance(unseen, float):
            own = jnp.where(jnp.any(unseen, axis=-1), matvec(effects - unseen, gradient), own)
        guiding = _sane(Affine(centre, own, -matmul(effects - unseen, bend)))
        moved, slope = matvec(cell.noise, gradient), jnp.pad(cell.slope, ((0, 0), (0, 0), (0, size - core)))
        onward = Affine(centre, after + moved, slope - spread)
        gradient, curvature = (
            matvec(transposed(cell.slope), gradient) + at_each_end,
            matmul(transposed(cell.slope), bend),
        )
        if size > core:
            gradient = joined(gradient, ahead[:, core:] - matvec(feels[:, core:], moved))
            curvature = joined(curvature, carried[:, core:] - matmul(feels[:, core:], spread), axis=1)
        opening, pulls = Quadratic(centre, gradient, (curvature + transposed(curvature)) / 2), list(now.guide.pulls)
        for number, renewal in reversed(list(enumerate(model.renewals(c)))):
            opening, pull = renewal.backward(opening)
            pulls[number] = put_row(pulls[number], c, _sane(pull))
        return opening, now._replace(
            guide=now.guide._replace(tilt=put_row(now.guide.tilt, c, guiding), pulls=tuple(pulls)),
            onward=put_row(now.onward, c, onward),
            steering=put_row(now.steering, c, Affine(centre, steering, -matmul(effects, bend))),
            flows=put(now.flows, c, cell.flows),
        )

    def interval_back(done: Index, carry: tuple[Quadratic, _Solution]) -> tuple[Quadratic, _Solution]:
        interval, ((centre, gradient, curvature), now) = model.reports.size - 1 - done, carry
        ahead = Quadratic(centre, gradient * foresight, curvature * foresight)
        before = model.memory.before_report(ahead)
        closing = pick(path.counts, pick(model.grid.ends, interval) - 1)
        emitters = model.emitters(interval, closing)
        reports = expand_emission(emitters, *row_of((model.reports.counts, path.hidden, path.scores), interval))
        for observation in model.observations(interval, closing, reports):
            before = _with_report(before, observation)
        guide = now.guide._replace(ahead=put_row(now.guide.ahead, interval, _sane(ahead)))
        carry = before, now._replace(guide=guide, reports=put_row(now.reports, interval, reports))
        (first, end), forcing = interval_bounds(model.grid.ends, interval), _forcing(model, interval)

        def cell_back(k: Index, carry: tuple[Quadratic, _Solution]) -> tuple[Quadratic, _Solution]:
            return cross(end - 1 - k, *carry, _unseen(model, forcing, end - 1 - k, k == 0))

        return lax.fori_loop(0, end - first, cell_back, carry)

    flat = Quadratic(jnp.zeros((blocks, size)), jnp.zeros((blocks, size)), jnp.zeros((blocks, size, size)))
    return lax.fori_loop(0, model.reports.size, interval_back, (flat, old))[1]


def _forcing(model: LinearNoise, interval: Index) -> Forcing | None:
    if not forcible_kinds(model.system):
        return None
    return Forcing.of(Target(model.system, model.reports), model.grid, model.values, interval)


def _unseen(model: LinearNoise, forcing: Forcing | None, cell: Index, is_last: Flag) -> ArrayLike:
    """Where a cell's detected events are forced, the tilt is for the others: what they do not add to a report."""
    if forcing is None:
        return 0.0
    is_forced = forcing.in_cell(pick(model.grid.knots, cell), is_last)
    counted = np.kron(np.eye(model.members), model.dynamics.jumps[:-1] * (1 - model.dynamics.lasting))
    return model.in_blocks(forcing.on_reactions(is_forced))[..., None] * counted


def _with_report(ahead: Quadratic, observation: Observation) -> Quadratic:
    rows, (centre, score, information), is_total = observation
    score -= information * (observation.summed(matvec(rows, ahead.centre)) - centre)
    # Blocks that each corrected a total's whole error would overshoot together, so each takes its share.
    stiffness = information * (len(ahead.centre) if is_total else 1)
    return Quadratic(
        ahead.centre,
        ahead.gradient + matvec(transposed(rows), score),
        ahead.curvature + matmul(transposed(rows), stiffness[..., None] * rows),
    )


def _sane(parts: Tree) -> Tree:
    return jax.tree.map(lambda part: jnp.where(jnp.abs(part) < _ABSURD, part, 0.0), parts)


def _follow(model: LinearNoise, solution: _Solution, start: Counts, old: _Path, is_needed: Flag) -> tuple[_Path, Real]:
    """The path that a solution leads to, and how far its law is from the old one's."""
    core, is_compartment = model.memory.core, model.memory.in_each(model.dynamics.is_compartment)

    def cross(c: Index, carry: tuple[Vector, _Path, Real]) -> tuple[Vector, _Path, Real]:
        x, path, change = carry
        for pulls, renewal in zip(solution.guide.pulls, model.renewals(c), strict=True):
            pull = row_of(pulls, c)
            outlook = renewal.outlook(pull, x, x - pull.centre)
            x = renewal.renewed(x, renewal.step.proposal(outlook).mean)
            change += renewal.is_due * outlook.stiffness * (renewal.value(x) - renewal.value(pull.centre)) ** 2
        tilt = _stepped(pick(old.tilts, c), row_of(solution.steering, c).at(x))
        change += jnp.sum(pick(solution.flows, c) * (tilt - pick(old.tilts, c)) ** 2)
        kept = jnp.where(is_compartment, jnp.maximum(x, _MOST_FALL * pick(old.counts, c)), x)
        path = path._replace(counts=put(path.counts, c, kept), tilts=put(path.tilts, c, tilt))
        is_latent = np.tile(model.dynamics.of_latents.any(0), model.members)
        after = jnp.where(is_latent, x[:, :core], jnp.maximum(row_of(solution.onward, c).at(x), 0.0))
        return joined(after, x[:, core:]), path, change

    def follow(interval: Index, carry: tuple[Vector, _Path, Real]) -> tuple[Vector, _Path, Real]:
        x, path, change = lax.fori_loop(*interval_bounds(model.grid.ends, interval), cross, carry)
        hidden, ((centre, score, information), scores) = (
            model.hidden(x),
            row_of((solution.reports, old.scores), interval),
        )
        scores = _stepped(scores, score - information * (hidden - centre) - scores)
        path = path._replace(hidden=put(path.hidden, interval, hidden), scores=put(path.scores, interval, scores))
        return model.memory.after_report(x), path, change

    first = model.start(start), old, jnp.zeros(())
    return lax.fori_loop(0, model.reports.size * is_needed, follow, first)[1:]


def _stepped(log_tilt: Array, share: Array) -> Array:
    return jnp.clip(log_tilt + log_factor(finite(share)), -_STRONGEST_TILT, _STRONGEST_TILT)
