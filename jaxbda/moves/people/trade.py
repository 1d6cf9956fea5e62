"""Two people swap their shares of a count, which neither can change alone if the count is exact.

    1. Choose some streams of counts and a run of reports. What a person adds to those streams is their *share*.
    2. Redraw the first person, given that in that run they have the other's share, and outside it their own.
    3. Redraw the second likewise.
    4. Accept both by how likely each one's new share is, over their old one.

The chosen counts end as they began, so their reports cancel. The way back takes the two in the other order.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Index, Real, pick, put_row, row_of, select, zeros_like
from jaxbda._backend.rng import Rng
from jaxbda.moves.people.redraw import Sweep, counted, life_of, propose_life, with_life
from jaxbda.moves.people.surroundings import Scene
from jaxbda.process.paths.lives import Lives
from jaxbda.process.reports import Target


class _Progress(NamedTuple):
    done: Index
    sweep: Sweep
    replaced: Lives  # of the two
    log_ratio: Real


def trade_shares(now: Sweep, scene: Scene, pair: Int[Array, " 2"], relaxation: ArrayLike, is_due: Flag) -> Sweep:
    """The pair must be as likely in either order."""
    rng, is_chosen = _choose_counts(now.rng, scene.target)
    rng, is_swapped = _choose_reports(rng, scene.target)
    now, one = life_of(now._replace(rng=rng), pair[0])
    now, other = life_of(now, pair[1])
    shares = jnp.stack([counted(scene, one), counted(scene, other)])
    is_due &= jnp.any(is_chosen & is_swapped & (shares[0] != shares[1]))
    wanted = jnp.where(is_chosen, jnp.where(is_swapped, shares[::-1], shares), jnp.nan)

    def redraw(progress: _Progress) -> _Progress:
        done, person = progress.done, pick(pair, progress.done)
        sweep, old = life_of(progress.sweep, person)
        sweep, new, log_ratio = propose_life(sweep, scene, person, old, relaxation, pick(wanted, done))
        sweep = with_life(sweep, scene, person, old, select(log_ratio > -jnp.inf, new, old))
        return _Progress(done + 1, sweep, put_row(progress.replaced, done, old), progress.log_ratio + log_ratio)

    first = _Progress(jnp.zeros((), int), now, zeros_like(one, 2), jnp.zeros(()))
    last = lax.while_loop(lambda x: is_due & (x.done < 2) & (x.log_ratio > -jnp.inf), redraw, first)
    # On a cycle a person can be counted more often than was asked.
    adds_up = jnp.all(~is_chosen | (last.sweep.totals == now.totals))
    rng, accepted, _ = random.metropolis(last.sweep.rng, jnp.where(adds_up, last.log_ratio, -jnp.inf))

    def undo(turn: Index, sweep: Sweep) -> Sweep:
        which = last.done - 1 - turn
        sweep, new = life_of(sweep, pick(pair, which))
        return with_life(sweep, scene, pick(pair, which), new, row_of(last.replaced, which))

    return lax.fori_loop(0, last.done * ~accepted, undo, last.sweep._replace(rng=rng))


def _choose_counts(rng: Rng, target: Target) -> tuple[Rng, Bool[Array, "reports kinds"]]:
    """All that is reported in one or more of the streams of counts."""
    kinds = target.system.kinds
    is_count = np.array([not kind.is_personal for kind in kinds])
    rng, subset = random.below(rng, 2 ** is_count.sum() - 1)
    bits = is_count * 2 ** (is_count.cumsum() - is_count)  # one for each stream of counts
    is_chosen = ((subset + 1) & bits) > 0
    reported = jnp.stack([target.reports.counts[:, kind.first] for kind in kinds], axis=-1)
    return rng, ~jnp.isnan(reported) & is_chosen


def _choose_reports(rng: Rng, target: Target) -> tuple[Rng, Bool[Array, "reports 1"]]:
    """A run of them, which more often than not begins with the first, and likewise ends with the last."""
    size, reports = target.reports.size, jnp.arange(len(target.reports.times))[:, None]
    rng, first = random.below(rng, 2 * size)
    rng, more = random.below(rng, 2 * size)
    first = jnp.maximum(first - size, 0)
    return rng, (first <= reports) & (reports <= first + more)
