"""How many of a stream's events to force in the last cell before its report."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Real, epsilon, select
from jaxbda._backend.rng import Rng

_EXPECTED = (0.05, 1e4)  # a hazard that is 0 when the cell opens may not stay so, and an absurd one must not hang it


class Report(NamedTuple):
    y: Array
    detection: Array
    dispersion: Array  # large for a Poisson, and unused for a binomial


class _Scan(NamedTuple):
    rng: Rng
    latest: Real
    share: Real  # of the latest in the sum so far
    chosen: Real
    chance: Real


def draw_forced(
    rng: Rng, report: Report, events: tuple[Real, Real, Real], kind: tuple[Flag, Flag | bool], given: Real | None
) -> tuple[Rng, tuple[Real, Real]]:
    """A number k, or the given one, and its probability. `events` are those of the interval so far, those expected in
    the cell, and a count of the subjects behind their hazard. `kind` says whether any are forced, and whether the
    report is binomial.

    k is in proportion to the report's likelihood, times a negative binomial. That is wider than a Poisson where few are
    behind the hazard, which may then change much. Each k in turn replaces the choice so far with its share of the sum
    so far, so nothing overflows.
    """
    (y, detection, dispersion), (n, expected, behind), (active, is_binomial) = report, events, kind
    expected = jnp.minimum(expected + _EXPECTED[0] / (1 + behind), _EXPECTED[1])
    mean = jnp.where(is_binomial, detection, 1.0) * expected
    size = 1 + mean + mean**2 + behind

    def odds(k: Real) -> Real:
        """By which one more multiplies the likelihood, and for a binomial its detection."""
        middle = n + k + 0.5
        smooth = jnp.exp(y / middle - (dispersion + y) * detection / (dispersion + detection * middle))
        return jnp.where(is_binomial, (1 - detection) * (y - k) / (n - y + k + 1), smooth)

    def next_count(now: _Scan) -> _Scan:
        k = now.latest
        ratio = now.share * odds(k) * expected * (k + size) / ((k + 1) * (mean + size))
        (rng, u), share = random.uniform(now.rng), ratio / (1 + ratio)
        taken = u < share if given is None else k + 1 == given
        return _Scan(rng, k + 1, share, *select(taken, (k + 1, share), (now.chosen, now.chance / (1 + ratio))))

    def may_matter(now: _Scan) -> Flag:
        return (now.latest < most) & ((now.share > epsilon()) | (False if given is None else now.latest < given))

    fewest, one = jnp.maximum(jnp.where(is_binomial, y, jnp.minimum(y, 1)) - n, 0.0), jnp.ones(())
    most = jnp.where(active, jnp.where(is_binomial, y, jnp.inf), 0.0)
    last = lax.while_loop(may_matter, next_count, _Scan(rng, fewest, one, fewest, one))
    return last.rng, (last.chosen, last.chance)
