"""The joint move's proposals: their lengths, how many steps they take on the surrogate, and how many take any."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbda._backend.arrays import Flag, Real, smallest
from jaxbda._backend.device import vectorised
from jaxbda.adapt.base import Window, sizes_near, slowest, spread_at, towards
from jaxbda.adapt.bias import learnt, learnt_misfit, residual
from jaxbda.adapt.costs import surrogate_step_cost
from jaxbda.moves.joint.attempts import Measured
from jaxbda.moves.joint.bias import Bias
from jaxbda.moves.joint.move import MOST_SHARE, JointTuning
from jaxbda.moves.joint.surrogate import Travel, steps_at_once
from jaxbda.process.reports import Target

UNDECIDED, _IF_NOT, _IF_HOPELESS = 0.5, 0.1, 0.05  # the share of the proposals that use the surrogate
_UNDECIDED_UNTIL, _HALF_DECIDED_UNTIL = 2, 7  # windows
_HOPELESS = 0.25  # of what a plain proposal moves
_ENOUGH = 20  # proposals, or states, to judge by
_MEMORY = 0.75  # of what earlier windows showed, in each one

_BEST_ACCEPTANCE = 0.3
_MEASURABLE = 0.05, 0.8  # acceptances
_LEAST_REDRAWN = 0.1  # the acceptance of a redraw, below which the filter's noise is not allowed for any further
_SHORTEST, _LONGEST = (0.3, 0.02), 2.0  # a plain proposal, and a step on the surrogate
_STEPS = 2, 400
_DISCOUNT = 0.7  # on what one step moves, since its jump flatters it

_MOST_UNEVEN = 3.0  # the variance of the log weights, up to which the surrogate's points get holding times
_LEAST_MOVED = 0.1  # by a proposal, for those
_FEWEST_TAME = 0.75  # the share of a window's misfits, below which the earlier ones are forgotten
_FIT_MARGIN = 1.2  # by which the fitted distribution must seem better, since warm-up sees little of the tails


def adapt_surrogate(
    target: Target, tuning: JointTuning, window: Window, seen: Measured, pass_cost: Real
) -> JointTuning:
    step_cost = surrogate_step_cost(target, tuning.surrogate_cells, len(tuning.proposal.mean))
    # After k steps of which each goes a share j of the way to an independent draw, 1 - (1 - j)ᵏ is gone.
    at_once, each = steps_at_once(target.system), _DISCOUNT * moved_by(target, seen.on_surrogate, window) + 1e-4
    choices = jnp.ceil(sizes_near(tuning.surrogate_steps, *_STEPS) / at_once) * at_once
    steps = choices[jnp.argmax(-jnp.expm1(-choices * each) / (pass_cost + choices * step_cost))].astype(int)

    latest = jnp.stack([seen.plain.number, seen.via_surrogate.number]) * window.runs
    tried = _MEMORY * tuning.tried + latest
    moved = jnp.stack([moved_by(target, travel, window) for travel in (seen.plain, seen.via_surrogate)])
    moved = towards(tuning.moved, moved, latest / (tried + smallest()))

    bias = learnt(tuning.bias, seen.errors * window.runs, window.number > 1)
    mean, variance = residual(bias)
    holds = _can_hold(bias, seen, variance, moved[1])
    dearer = 1 + (steps + 1) * step_cost / pass_cost * (not vectorised())

    # The effective draws for the cost of a pass: by acceptance, or by holding times, which warm-up cannot show.
    plain, accepted = moved / (2 - moved)
    timed = jnp.where(holds, jnp.exp(-variance) * -jnp.expm1(-steps * each), 0.0)
    screened = jnp.maximum(accepted, timed) / dearer
    tuning = tuning._replace(
        steps=_lengths(tuning.steps, seen),
        surrogate_share=_share(window, tried, moved, (screened - plain) / (screened + plain + smallest())),
        surrogate_steps=steps,
        tried=tried,
        moved=moved,
        bias=bias,
        log_mean_weight=jnp.where(holds, mean - variance / 2, jnp.nan),
    )
    unstuck = jnp.exp(-tuning.noise / tuning.particles / 2)  # a noisy filter sticks more than its mean jump shows
    return _with_fit_judged(tuning, window, seen, jnp.maximum(unstuck * plain, _FIT_MARGIN * screened))


def _with_fit_judged(tuning: JointTuning, window: Window, seen: Measured, to_beat: Real) -> JointTuning:
    """As a surrogate, against so many effective draws for a pass."""
    few_were_wild = seen.misfits[0] > _FEWEST_TAME * (seen.plain.number + seen.via_surrogate.number)
    misfit = learnt_misfit(tuning.misfit, seen.misfits * window.runs, (window.number > 1) & few_were_wild)
    holds = (misfit.states > _ENOUGH) & (misfit.variance < _MOST_UNEVEN) & (not vectorised())
    prefers_fit = holds & (jnp.exp(-misfit.variance) > to_beat)
    log_mean_weight = jnp.where(prefers_fit, misfit.mean - misfit.variance / 2, tuning.log_mean_weight)
    return tuning._replace(misfit=misfit, prefers_fit=prefers_fit, log_mean_weight=log_mean_weight)


def moved_by(target: Target, travel: Travel, window: Window) -> Real:
    """The share of the way to an independent draw that one proposal goes, which is at most the share accepted."""
    moved = travel.squared_jumps / (travel.number + smallest()) / (2 * window.estimate.variance)
    accepted, typical = travel.acceptance * window.runs, moved.sum() / max(len(moved), 1)
    moved = typical + (moved - typical) * accepted / (accepted + _ENOUGH)  # the least of many noisy means is too low
    return jnp.minimum(slowest(target, moved), travel.mean_acceptance)


def _lengths(lengths: Float[Array, " 2"], seen: Measured) -> Float[Array, " 2"]:
    noiseless = seen.plain.mean_acceptance / jnp.maximum(seen.redraws.mean_acceptance, _LEAST_REDRAWN)
    spreads = spread_at(jnp.stack([noiseless, seen.on_surrogate.mean_acceptance]), _MEASURABLE)
    change = jnp.sqrt(spread_at(jnp.array(_BEST_ACCEPTANCE)) / spreads)
    return jnp.clip(lengths * change, jnp.array(_SHORTEST), _LONGEST)


def _can_hold(bias: Bias, seen: Measured, variance: Real, moved: Real) -> Flag:
    """When vectorised, the other chains would wait for the one that passes most points."""
    few_were_wild = seen.errors[0, 0] >= seen.via_surrogate.number / 2
    is_known = (bias.states > _ENOUGH) & few_were_wild
    return is_known & (variance < _MOST_UNEVEN) & (moved > _LEAST_MOVED) & (not vectorised())


def _share(window: Window, tried: Float[Array, " 2"], moved: Float[Array, " 2"], advantage: Real) -> Real:
    plain, surrogate = moved
    share = jnp.clip(UNDECIDED + (window.number > _UNDECIDED_UNTIL) * 2 * advantage, _IF_NOT, MOST_SHARE)
    share = jnp.where(window.number > _HALF_DECIDED_UNTIL, share, (share + UNDECIDED) / 2)
    is_hopeless = (tried.min() > _ENOUGH) & (surrogate < _HOPELESS * plain)
    return jnp.where(is_hopeless, _IF_HOPELESS, share)
