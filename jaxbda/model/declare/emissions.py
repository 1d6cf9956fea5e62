"""What a stream counts, and how its reports come from that count.

The built-in densities are written out because the sampler lives on their edges, where NumPyro's are
approximate or NaN: a detection of exactly 1, and a hidden count of 0.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray

from jaxbda.model.declare.transitions import Params, Term, as_term
from jaxbda.numerics.arrays import log_gamma, smallest, times_log

Counts = Float[Array, "*reports"]


@dataclass(frozen=True, init=False)
class Prevalence:
    """The number in a compartment, or in a list of them, at a report: in one stratum, or in all."""

    compartments: tuple[str, ...]
    stratum: str | None

    def __init__(self, compartments: str | Sequence[str], stratum: str | None = None) -> None:
        names = tuple(compartments) if isinstance(compartments, list | tuple) else (compartments,)
        if not names:
            raise ValueError("Prevalence counts no compartment. Name one, as in Prevalence('I').")
        object.__setattr__(self, "compartments", names)
        object.__setattr__(self, "stratum", stratum)


@dataclass(frozen=True)
class Incidence:
    """The number of transitions from `source` to `target` since the previous listed time."""

    source: str
    target: str
    stratum: str | None = None


@dataclass(frozen=True)
class Reporting:
    """The base of every emission. Its methods take the report `y`, the hidden count `n` and `values`, which
    holds the emission's `terms` evaluated, or all the parameters if it has no terms."""

    of: Prevalence | Incidence

    def __post_init__(self) -> None:
        if not isinstance(self.of, Prevalence | Incidence):
            raise TypeError(
                f"{type(self).__name__} is of {self.of!r}. "
                "Give bda.Prevalence(compartment) or bda.Incidence(source, target)."
            )
        for name, term in self._terms().items():
            object.__setattr__(self, name, as_term(term, f"The {name} of {type(self).__name__}"))

    def _terms(self) -> dict[str, Term]:
        return {name: getattr(self, name) for name in ("detection", "dispersion") if hasattr(self, name)}

    def _log_density(self, y: Counts, n: Counts, values: Mapping[str, Array]) -> Counts:
        """Finite: where `n` cannot give `y`, the density at the nearest count that can."""
        raise NotImplementedError

    def _violation(self, y: Counts, n: Counts, values: Mapping[str, Array]) -> Counts:
        """How far `n` is from a count that can give `y`."""
        return ((n == 0) & (y > 0)).astype(float)

    def _odds(self, y: Counts, n: Counts, values: Mapping[str, Array], softness: Array) -> Counts:
        """The likelihood at n + 1 over that at n, where each unit of violation costs a factor `softness`."""
        gain = self._log_density(y, n + 1, values) - self._log_density(y, n, values)
        return jnp.exp(gain + jnp.log(softness) * (self._violation(y, n + 1, values) - self._violation(y, n, values)))

    def _moments(self, n: Counts, values: Mapping[str, Array]) -> tuple[Counts, Counts]:
        raise NotImplementedError

    def _sample(self, key: PRNGKeyArray, n: Counts, values: Mapping[str, Array]) -> Counts:
        raise NotImplementedError


@dataclass(frozen=True)
class Binomial(Reporting):
    """Each of the count is reported with probability `detection`. A detection of 1 makes reports exact."""

    detection: Term

    def _log_density(self, y: Counts, n: Counts, values: Mapping[str, Array]) -> Counts:
        detection = values["detection"]
        missed = jnp.where(detection == 1, 0.0, jnp.maximum(n - y, 0.0))
        ways = log_gamma(y + missed + 1) - log_gamma(missed + 1) - log_gamma(y + 1)
        return ways + times_log(y, detection) + missed * jnp.log1p(-jnp.where(missed == 0, 0.0, detection))

    def _violation(self, y: Counts, n: Counts, values: Mapping[str, Array]) -> Counts:
        return jnp.where(values["detection"] == 1, jnp.abs(y - n), jnp.maximum(y - n, 0.0))

    def _odds(self, y: Counts, n: Counts, values: Mapping[str, Array], softness: Array) -> Counts:
        miss = 1 - values["detection"]
        return jnp.where(n < y, 1 / softness, jnp.where(miss == 0, softness, miss * (n + 1) / (n + 1 - y)))

    def _moments(self, n: Counts, values: Mapping[str, Array]) -> tuple[Counts, Counts]:
        mean = values["detection"] * n
        return mean, mean * (1 - values["detection"])

    def _sample(self, key: PRNGKeyArray, n: Counts, values: Mapping[str, Array]) -> Counts:
        return jax.random.binomial(key, n, values["detection"])


@dataclass(frozen=True)
class Poisson(Reporting):
    """Reports are Poisson with mean `detection` times the count."""

    detection: Term

    def _log_density(self, y: Counts, n: Counts, values: Mapping[str, Array]) -> Counts:
        mean = values["detection"] * (n + self._violation(y, n, values))
        return times_log(y, mean) - mean - log_gamma(y + 1)

    def _moments(self, n: Counts, values: Mapping[str, Array]) -> tuple[Counts, Counts]:
        return values["detection"] * n, values["detection"] * n

    def _sample(self, key: PRNGKeyArray, n: Counts, values: Mapping[str, Array]) -> Counts:
        return jax.random.poisson(key, values["detection"] * n).astype(float)


@dataclass(frozen=True)
class NegativeBinomial(Reporting):
    """Reports have mean m = `detection` times the count, and variance m + m² / `dispersion`."""

    detection: Term
    dispersion: Term

    def _log_density(self, y: Counts, n: Counts, values: Mapping[str, Array]) -> Counts:
        mean, size = values["detection"] * (n + self._violation(y, n, values)), values["dispersion"]
        ways = _log_rising_over_power(size, y) - log_gamma(y + 1)
        return ways + times_log(y, mean) - (size + y) * jnp.log1p(mean / size)

    def _moments(self, n: Counts, values: Mapping[str, Array]) -> tuple[Counts, Counts]:
        mean = values["detection"] * n
        return mean, mean + mean**2 / values["dispersion"]

    def _sample(self, key: PRNGKeyArray, n: Counts, values: Mapping[str, Array]) -> Counts:
        mixing_key, count_key = jax.random.split(key)
        spread = jax.random.gamma(mixing_key, values["dispersion"], jnp.shape(n)) / values["dispersion"]
        return jax.random.poisson(count_key, values["detection"] * n * spread).astype(float)


def _log_rising_over_power(size: Array, y: Counts) -> Counts:
    """log Γ(size + y) - log Γ(size) - y log size, which for a large size is lost in the rounding of its parts."""
    large = (size + y - 0.5) * jnp.log1p(y / size) - y - y / (12 * size * (size + y))
    return jnp.where(size > 1e3, large, log_gamma(size + y) - log_gamma(size) - y * jnp.log(size))


@dataclass(frozen=True)
class Emission(Reporting):
    """Your own emission: `distribution(count, params)` returns the NumPyro distribution of a report.

    `count` is an array of any shape, of floats or integers. A density that is NaN at a count of 0 is read as
    a report of 0 for certain; elsewhere NaN is read as impossible.
    """

    distribution: Callable[[Counts, Params], dist.Distribution]

    def _log_prob(self, y: Counts, n: Counts, values: Mapping[str, Array]) -> Counts:
        distribution = self.distribution(n, values)
        log_prob = distribution.log_prob(y)
        undefined = jnp.where((n == 0) & (y == 0), 0.0, -jnp.inf)
        return jnp.where(distribution.support(y), jnp.where(jnp.isnan(log_prob), undefined, log_prob), -jnp.inf)

    def _log_density(self, y: Counts, n: Counts, values: Mapping[str, Array]) -> Counts:
        log_prob = self._log_prob(y, n, values)
        return jnp.where(log_prob > -jnp.inf, log_prob, 0.0)

    def _violation(self, y: Counts, n: Counts, values: Mapping[str, Array]) -> Counts:
        distance = jnp.abs(y - self._moments(n, values)[0])
        return jnp.where(self._log_prob(y, n, values) > -jnp.inf, 0.0, 1 + distance)

    def _moments(self, n: Counts, values: Mapping[str, Array]) -> tuple[Counts, Counts]:
        """They only shape proposals, so a distribution without them is taken to be near Poisson(n)."""
        try:
            distribution = self.distribution(n, values)
            moments: Any = distribution.mean, distribution.variance
        except NotImplementedError:
            moments = n, n
        mean, variance = (jnp.where(jnp.abs(moment) < 1 / smallest(), moment, n) for moment in moments)
        return mean, variance

    def _sample(self, key: PRNGKeyArray, n: Counts, values: Mapping[str, Array]) -> Counts:
        distribution = self.distribution(jnp.asarray(n).astype(int), values)  # NumPyro's binomial draws need integers
        return jnp.broadcast_to(jnp.asarray(distribution.sample(key), float), jnp.shape(n))
