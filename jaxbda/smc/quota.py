"""How many of a stream's events to force in a cell before its report."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Flag, Index, Real, epsilon, inline_log, select, times_log
from jaxbda._backend.rng import Rng

_EXPECTED = (0.05, 1e4)  # a hazard that is 0 when the cell opens may not stay so, and an absurd one must not hang it


class Report(NamedTuple):
    y: Array
    detection: Array
    dispersion: Array  # large for a Poisson, and unused for a binomial


class _Scan(NamedTuple):
    latest: Real
    share: Real  # of the latest in the sum so far


class Outstanding(NamedTuple):
    """The law of K, the number of a stream's events to force from now until its report.

    It is in proportion to the report's likelihood, times a negative binomial. That is wider than a Poisson where few
    are behind the hazard, which may then change much. A scan takes each K in turn with its share of the sum so far, so
    nothing overflows.
    """

    report: Report
    before: Real  # the interval's events so far
    expected: Real
    size: Real  # of the negative binomial
    mean: Real
    is_binomial: Flag | bool
    most: Real

    @classmethod
    def of(
        cls, report: Report, events: tuple[Real, Real, Real], active: Flag, is_binomial: Flag | bool
    ) -> "Outstanding":
        """`events` are those so far, those expected, and a count of the subjects behind their hazard."""
        before, expected, behind = events
        expected = jnp.minimum(expected + _EXPECTED[0] / (1 + behind), _EXPECTED[1])
        mean = jnp.where(is_binomial, report.detection, 1.0) * expected
        most = jnp.where(active, jnp.where(is_binomial, report.y, jnp.inf), 0.0)
        return cls(report, before, expected, 1 + mean + mean**2 + behind, mean, is_binomial, most)

    def draw(self, rng: Rng, portion: Real | float) -> tuple[Rng, Real, Real]:
        """Those of the K that fall in the first `portion` of the time, and the probability of that number. A binomial
        report's portion is always 1."""

        def replace_choice(carry: tuple[_Scan, Rng, Real, Real]) -> tuple[_Scan, Rng, Real, Real]:
            now, rng, chosen, chance = carry
            (now, kept), (rng, u) = self._next(now), random.uniform(rng)
            return now, rng, *select(u < now.share, now, _Scan(chosen, chance * kept))

        def fall_early(_: Index, carry: tuple[Rng, Real]) -> tuple[Rng, Real]:
            rng, u = random.uniform(carry[0])
            return rng, carry[1] - (u >= portion)

        first = self._first()
        _, rng, total, chance = lax.while_loop(lambda c: self._may_matter(c[0]), replace_choice, (first, rng, *first))
        if self.is_binomial is True:
            return rng, total, chance
        is_split = jnp.less(portion, 1)
        rng, number = lax.fori_loop(0, is_split * total.astype(int), fall_early, (rng, total))
        summed = self._replace(most=jnp.where(is_split, self.most, 0.0)).chance(number, portion)
        return rng, number, jnp.where(is_split, summed, chance)

    def chance(self, number: Real, portion: Real | float) -> Real:
        """That `draw` gives that number: the sum over K of its probability, times a binomial one."""
        log_early, log_late = times_log(number, portion), jnp.log1p(-portion)

        def add(carry: tuple[_Scan, Real, Real]) -> tuple[_Scan, Real, Real]:
            (now, kept), (_, log_binomial, chance) = self._next(carry[0]), carry
            late = now.latest - number
            further = log_binomial + inline_log(now.latest / jnp.maximum(late, 1)) + log_late
            log_binomial = jnp.where(late == 0, log_early, further)
            return now, log_binomial, chance * kept + now.share * jnp.exp(log_binomial)

        def may_matter(carry: tuple[_Scan, Real, Real]) -> Flag:
            return self._may_matter(carry[0]) | (carry[0].latest < jnp.minimum(number, self.most))

        first = self._first()  # which is 0 or 1 wherever any may be late
        log_binomial = jnp.select([first.latest == number, first.latest > number], [log_early, log_late], -jnp.inf)
        return lax.while_loop(may_matter, add, (first, log_binomial, jnp.exp(log_binomial)))[2]

    def _first(self) -> _Scan:
        needed = jnp.where(self.is_binomial, self.report.y, jnp.minimum(self.report.y, 1))
        return _Scan(jnp.clip(needed - self.before, 0.0, self.most), jnp.ones(()))

    def _next(self, now: _Scan) -> tuple[_Scan, Real]:
        """Also the share of the sum that the earlier ones keep."""
        k = now.latest
        ratio = now.share * self._odds(k) * self.expected * (k + self.size) / ((k + 1) * (self.mean + self.size))
        kept = 1 / (1 + ratio)
        return _Scan(k + 1, ratio * kept), kept

    def _odds(self, k: Real) -> Real:
        """By which one more multiplies the likelihood, and for a binomial its detection."""
        (y, detection, dispersion), middle = self.report, self.before + k + 0.5
        smooth = jnp.exp(y / middle - (dispersion + y) * detection / (dispersion + detection * middle))
        return jnp.where(self.is_binomial, (1 - detection) * (y - k) / (self.before - y + k + 1), smooth)

    def _may_matter(self, now: _Scan) -> Flag:
        return (now.latest < self.most) & (now.share > epsilon())
