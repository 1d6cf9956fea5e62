"""The distributions of a report given the count behind it.

The built-in densities are written out because the sampler lives on their edges, where NumPyro's are
approximate or NaN: a detection of exactly 1, and a hidden count of 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbda._backend.arrays import finite, log_gamma, log_rising_over_power, select, smallest, times_log
from jaxbda._backend.gamma import beta, gamma
from jaxbda._backend.poisson import poisson
from jaxbda.spec import emissions
from jaxbda.spec.formula import Formula
from jaxbda.spec.piecewise import Params

Counts = Float[Array, "*reports"]

_ROUNDING = 0.02  # the least variance that a report leaves its hidden count
_NOTICEABLE = 0.2  # a share of more variance


class Expansion(NamedTuple):
    """Of a report's log likelihood in the hidden count, to second order."""

    centre: Counts
    score: Counts
    information: Counts


@dataclass(frozen=True)
class Family:
    """Its methods take the report `y`, the hidden count `n` and `values`: the detection and the dispersion, or for
    a user's own emission all the parameters."""

    @property
    def reports(self) -> emissions.Reports:
        return "counts"

    @property
    def least_variance(self) -> float:
        """A measurement may be in any unit."""
        return 1e-6 if self.reports == "counts" else smallest() ** 0.5

    def log_density(self, y: Counts, n: Counts, values: Params) -> Counts:
        """Finite: where `n` cannot give `y`, the density at the nearest count that can."""
        raise NotImplementedError

    def violation(self, y: Counts, n: Counts, values: Params) -> Counts:
        """How far `n` is from a count that can give `y`."""
        return ((n == 0) & (y > 0)).astype(float)

    def odds(self, y: Counts, n: Counts, values: Params, relaxation: Array) -> Counts:
        """The likelihood at n + 1 over that at n, where each unit of violation costs a factor `relaxation`."""
        gain = self.log_density(y, n + 1, values) - self.log_density(y, n, values)
        return jnp.exp(gain + jnp.log(relaxation) * (self.violation(y, n + 1, values) - self.violation(y, n, values)))

    def moments(self, n: Counts, values: Params) -> tuple[Counts, Counts]:
        raise NotImplementedError

    def expand(self, y: Counts, n: Counts, last_score: Counts, values: Params) -> Expansion:
        """A step of Newton's method, from guesses at the count and at the score there, which is `last_score`.

        From the moments alone. Where noise is in proportion to the mean, a report far above that would pull the count
        far past it, so there the information is raised.
        """
        n = jnp.maximum(n, 1.0)
        step = 1 + n / 100
        (mean, further), (variance, _) = self.moments(jnp.stack([n, n + step]), values)
        slope = (further - mean) / step
        precision = 1 / (variance + _ROUNDING * slope**2 + self.least_variance)
        excess = jnp.clip(1 - slope * n * precision, 0.0, 1.0) if self.reports == "counts" else 1.0
        raised = 1 + excess * jnp.maximum(finite((y - mean) / (slope * n)), 0.0)
        return Expansion(n, slope * precision * (y - mean), slope**2 * precision * raised)

    def sample(self, key: PRNGKeyArray, n: Counts, values: Params) -> Counts:
        raise NotImplementedError

    def sample_rest(self, key: PRNGKeyArray, y: Counts, n: Counts, share: Counts, values: Params) -> Counts:
        """What a report has yet to gain, if each of its cases is among the `y` so far with the chance `share`."""
        raise NotImplementedError


@dataclass(frozen=True)
class Binomial(Family):
    def log_density(self, y: Counts, n: Counts, values: Params) -> Counts:
        detection = values["detection"]
        missed = jnp.where(detection == 1, 0.0, jnp.maximum(n - y, 0.0))
        ways = log_gamma(y + missed + 1) - log_gamma(missed + 1) - log_gamma(y + 1)
        return ways + times_log(y, detection) + missed * jnp.log1p(-jnp.where(missed == 0, 0.0, detection))

    def violation(self, y: Counts, n: Counts, values: Params) -> Counts:
        return jnp.where(values["detection"] == 1, jnp.abs(y - n), jnp.maximum(y - n, 0.0))

    def odds(self, y: Counts, n: Counts, values: Params, relaxation: Array) -> Counts:
        miss = 1 - values["detection"]
        return jnp.where(n < y, 1 / relaxation, jnp.where(miss == 0, relaxation, miss * (n + 1) / (n + 1 - y)))

    def moments(self, n: Counts, values: Params) -> tuple[Counts, Counts]:
        mean = values["detection"] * n
        return mean, mean * (1 - values["detection"])

    def expand(self, y: Counts, n: Counts, last_score: Counts, values: Params) -> Expansion:
        """By Stirling's formula, the share that is missed is (1 - detection) exp(-score). Linearised in the count and
        the score together, that holds up where the guess is below the report, and at a detection of 1."""
        last_score = jnp.maximum(last_score, jnp.log1p(-values["detection"]))
        missed = jnp.minimum((1 - values["detection"]) * jnp.exp(-last_score), 1.0)
        spread = missed * jnp.maximum(n, y) + _ROUNDING
        return Expansion(n, last_score + (y - (1 - missed) * n) / spread, (1 - missed) / spread)

    def sample(self, key: PRNGKeyArray, n: Counts, values: Params) -> Counts:
        return jax.random.binomial(key, n, values["detection"])

    def sample_rest(self, key: PRNGKeyArray, y: Counts, n: Counts, share: Counts, values: Params) -> Counts:
        chance = finite(values["detection"] * (1 - share) / (1 - values["detection"] * share))
        return jax.random.binomial(key, jnp.maximum(n - y, 0.0), jnp.minimum(chance, 1.0))


@dataclass(frozen=True)
class BetaBinomial(Binomial):
    """Any two cases are detected together with a `correlation`. Where that is 0, it is binomial."""

    def log_density(self, y: Counts, n: Counts, values: Params) -> Counts:
        (seen, unseen), missed = self._concentrations(values), jnp.maximum(n - y, 0.0)
        excess = log_rising_over_power(seen, y) + log_rising_over_power(unseen, missed)
        excess -= log_rising_over_power(seen + unseen, y + missed)
        return super().log_density(y, n, values) + jnp.where(values["correlation"] > 0, excess, 0.0)

    def odds(self, y: Counts, n: Counts, values: Params, relaxation: Array) -> Counts:
        seen, unseen = self._concentrations(values)
        miss = (unseen + jnp.maximum(n - y, 0.0)) / (seen + unseen + n)
        return super().odds(
            y, n, {"detection": jnp.where(values["correlation"] > 0, 1 - miss, values["detection"])}, relaxation
        )

    def moments(self, n: Counts, values: Params) -> tuple[Counts, Counts]:
        mean, variance = super().moments(n, values)
        return mean, variance * (1 + jnp.maximum(n - 1, 0.0) * values["correlation"])

    def expand(self, y: Counts, n: Counts, last_score: Counts, values: Params) -> Expansion:
        is_wide = y * values["correlation"] > _NOTICEABLE * values["detection"]
        return select(is_wide, Family.expand(self, y, n, last_score, values), super().expand(y, n, last_score, values))

    def sample(self, key: PRNGKeyArray, n: Counts, values: Params) -> Counts:
        mixing_key, count_key = jax.random.split(key)
        drawn = beta(mixing_key, *self._concentrations(values), jnp.shape(n))
        return jax.random.binomial(count_key, n, jnp.where(values["correlation"] > 0, drawn, values["detection"]))

    @staticmethod
    def _concentrations(values: Params) -> tuple[Counts, Counts]:
        total = 1 / jnp.maximum(values["correlation"], 1e-15) - 1
        return tuple(jnp.maximum(total * x, 1e-30) for x in (values["detection"], 1 - values["detection"]))  # type: ignore[return-value]


@dataclass(frozen=True)
class Bernoulli(Family):
    """One person's result. Logarithms are taken of the terms, which are few, and not for each result."""

    def log_density(self, y: Counts, n: Counts, values: Params) -> Counts:
        return self._chosen(y, n, values, lambda chance: jnp.log(jnp.where(chance > 0, chance, 1.0)))

    def violation(self, y: Counts, n: Counts, values: Params) -> Counts:
        return self._chosen(y, n, values, lambda chance: (chance <= 0).astype(float))

    def odds(self, y: Counts, n: Counts, values: Params, relaxation: Array) -> Counts:
        more, present = (
            self._chosen(y, count, values, lambda x: jnp.where(x > 0, x, relaxation)) for count in (n + 1, n)
        )
        return more / present

    def moments(self, n: Counts, values: Params) -> tuple[Counts, Counts]:
        mean = jnp.where(n > 0, values["detection"], values["false_positive"])
        return mean, mean * (1 - mean)

    def sample(self, key: PRNGKeyArray, n: Counts, values: Params) -> Counts:
        return (jax.random.uniform(key, jnp.shape(n)) < self.moments(n, values)[0]).astype(float)

    @staticmethod
    def _chosen(y: Counts, n: Counts, values: Params, function: Callable[[Array], Array]) -> Counts:
        """The function of each result's probability."""
        chances = values["detection"], values["false_positive"]
        parts = lax.optimization_barrier([(function(chance), function(1 - chance)) for chance in chances])
        counted, uncounted = (jnp.where(y > 0, positive, negative) for positive, negative in parts)
        return jnp.where(n > 0, counted, uncounted)


@dataclass(frozen=True)
class Poisson(Family):
    def log_density(self, y: Counts, n: Counts, values: Params) -> Counts:
        mean = values["detection"] * (n + self.violation(y, n, values))
        return times_log(y, mean) - mean - log_gamma(y + 1)

    def moments(self, n: Counts, values: Params) -> tuple[Counts, Counts]:
        return values["detection"] * n, values["detection"] * n

    def expand(self, y: Counts, n: Counts, last_score: Counts, values: Params) -> Expansion:
        return NegativeBinomial().expand(y, n, last_score, {**values, "dispersion": jnp.array(1e9)})

    def sample(self, key: PRNGKeyArray, n: Counts, values: Params) -> Counts:
        return poisson(key, values["detection"] * n)

    def sample_rest(self, key: PRNGKeyArray, y: Counts, n: Counts, share: Counts, values: Params) -> Counts:
        return poisson(key, values["detection"] * n * (1 - share))


@dataclass(frozen=True)
class NegativeBinomial(Family):
    def log_density(self, y: Counts, n: Counts, values: Params) -> Counts:
        mean, size = values["detection"] * (n + self.violation(y, n, values)), values["dispersion"]
        ways = log_rising_over_power(size, y) - log_gamma(y + 1)
        return ways + times_log(y, mean) - (size + y) * jnp.log1p(mean / size)

    def moments(self, n: Counts, values: Params) -> tuple[Counts, Counts]:
        mean = values["detection"] * n
        return mean, mean + mean**2 / values["dispersion"]

    def expand(self, y: Counts, n: Counts, last_score: Counts, values: Params) -> Expansion:
        """The half makes the likeliest count the mean one. No step may take the count below 0."""
        n, size, detection = jnp.maximum(n, jnp.minimum(y, 1.0)), values["dispersion"], values["detection"]
        rise, fall = 1 / jnp.maximum(n - 0.5, 0.5), detection / (size + detection * n)
        information = jnp.maximum(y * rise**2 - (size + y) * fall**2, 0.0)
        return Expansion(n, jnp.maximum(y * rise - (size + y) * fall, last_score - 1 - information * n), information)

    def sample(self, key: PRNGKeyArray, n: Counts, values: Params) -> Counts:
        mixing_key, count_key = jax.random.split(key)
        spread = gamma(mixing_key, values["dispersion"], jnp.shape(n)) / values["dispersion"]
        return poisson(count_key, values["detection"] * n * spread)

    def sample_rest(self, key: PRNGKeyArray, y: Counts, n: Counts, share: Counts, values: Params) -> Counts:
        mean, size = values["detection"] * n, values["dispersion"] + y
        rest = mean * (1 - share) * size / (values["dispersion"] + mean * share)
        return self.sample(key, rest, {"detection": jnp.ones(()), "dispersion": size})


def log_count_density(y: Counts, mean: Counts, dispersion: Counts) -> Counts:
    """Of a count of which only the mean and the variance over the mean are known: a negative binomial where that is
    above 1, and below it Efron's double Poisson, roughly normalised."""
    mean, narrowing = jnp.maximum(mean, 1e-3), jnp.minimum(dispersion, 1.0)
    values = {"detection": mean, "dispersion": mean / jnp.maximum(dispersion - 1, 1e-9)}
    half_deviance = times_log(y, y / mean) - y + mean
    narrower = (1 - 1 / narrowing) * half_deviance - y / (2 * y + 1) * jnp.log(narrowing)
    return NegativeBinomial().log_density(y, jnp.ones(()), values) + narrower


@dataclass(frozen=True)
class Custom(Family):
    """A user's own emission."""

    formula: Formula

    @property
    def reports(self) -> emissions.Reports:
        return self.formula.reports  # type: ignore[return-value]

    def log_prob(self, y: Counts, n: Counts, values: Params) -> Counts:
        log_prob, is_supported = self._each("log_prob", values, *jnp.broadcast_arrays(y, n))
        undefined = jnp.where((n == 0) & (y == 0), 0.0, -jnp.inf)
        return jnp.where(is_supported, jnp.where(jnp.isnan(log_prob), undefined, log_prob), -jnp.inf)

    def log_density(self, y: Counts, n: Counts, values: Params) -> Counts:
        log_prob = self.log_prob(y, n, values)
        return jnp.where(log_prob > -jnp.inf, log_prob, 0.0)

    def violation(self, y: Counts, n: Counts, values: Params) -> Counts:
        distance = jnp.abs(y - self.moments(n, values)[0])
        return jnp.where(self.log_prob(y, n, values) > -jnp.inf, 0.0, 1 + distance)

    def moments(self, n: Counts, values: Params) -> tuple[Counts, Counts]:
        """They only shape proposals, so a distribution without them is taken to be near Poisson(n)."""
        try:
            moments = self._each("moments", values, n)
        except NotImplementedError:
            moments = n, n
        mean, variance = (jnp.where(jnp.abs(moment) < 1 / smallest(), moment, n) for moment in moments)
        return mean, variance

    def sample(self, key: PRNGKeyArray, n: Counts, values: Params) -> Counts:
        return self._each("sample", values, jax.random.split(key, jnp.shape(n)), n)

    def _each(self, method: str, values: Params, *arrays: Array) -> Any:
        def mapped(*arrays: Array) -> Any:
            return jax.vmap(mapped)(*arrays) if jnp.ndim(arrays[0]) else self.formula.evaluate(method, values, *arrays)

        return mapped(*arrays)


def family_of(emission: emissions.Reporting) -> Family:
    """Of a model's emission."""
    if isinstance(emission, emissions.Emission):
        return Custom(cast(Formula, emission.distribution))
    if isinstance(emission, emissions.Bernoulli):
        return Bernoulli()
    if isinstance(emission, emissions.Binomial):
        return Binomial()
    return Poisson() if isinstance(emission, emissions.Poisson) else NegativeBinomial()
