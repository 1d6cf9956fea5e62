"""What a stream counts, and how its reports come from that count."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from jaxbda._backend.arrays import is_traced
from jaxbda.spec.naming import check_ends
from jaxbda.spec.piecewise import Params, Piecewise, Term, as_term, as_terms

Reports = Literal["counts", "positive", "real"]  # the numbers that an emission gives


@dataclass(frozen=True, init=False)
class Prevalence:
    """The number in a compartment, or in a list of them, at a report: in one stratum, a list of them, or all."""

    compartments: tuple[str, ...]
    stratum: str | tuple[str, ...] | None

    def __init__(self, compartments: str | Sequence[str], stratum: str | Sequence[str] | None = None) -> None:
        names = tuple(compartments) if isinstance(compartments, list | tuple) else (compartments,)
        if not names:
            raise ValueError("Prevalence counts no compartment. Name one, as in Prevalence('I').")
        object.__setattr__(self, "compartments", names)
        object.__setattr__(self, "stratum", _one_or_several(stratum))


@dataclass(frozen=True)
class Incidence:
    """The number of transitions from `source` to `target` since the previous listed time. None is outside.

    Args:
        stratum: The one in which they are counted, or a list of several. By default, all.
        delay: Makes the count behind a report the sum over k of `delay[k]` times that number k reports earlier. Give
            those weights; or a NumPyro distribution of the delay, in the units of the times; or a function of the
            parameters that returns either. The times must be evenly spaced.
    """

    source: str | None
    target: str | None
    stratum: Any = None
    delay: Any = None

    def __post_init__(self) -> None:
        check_ends("Incidence", self.source, self.target)
        object.__setattr__(self, "stratum", _one_or_several(self.stratum))
        if isinstance(self.delay, dist.Distribution):
            check_delay_distribution(self.delay)
        elif self.delay is not None and not callable(self.delay):
            object.__setattr__(self, "delay", _weights(self.delay))


def _one_or_several(stratum: Any) -> Any:
    if isinstance(stratum, str) or not isinstance(stratum, Iterable):
        return stratum
    names = tuple(sorted(stratum, key=str) if isinstance(stratum, set) else stratum)
    if not names or len(set(names)) < len(names):
        raise ValueError(f"stratum is {list(names)}. Give one name, or a list that has each of several once.")
    return names if len(names) > 1 else names[0]


def strata_counted(of: Prevalence | Incidence) -> tuple[str, ...]:
    """Empty for a stream that names none, and so counts all."""
    return of.stratum if isinstance(of.stratum, tuple) else () if of.stratum is None else (of.stratum,)


def delay_of(emission: "Reporting") -> Any:
    return getattr(emission.of, "delay", None)


def check_delay_distribution(delay: dist.Distribution) -> None:
    lowest = getattr(delay.support, "lower_bound", -np.inf)
    has_cdf = type(delay).cdf is not dist.Distribution.cdf
    if delay.support.is_discrete or delay.shape() or not has_cdf or (not is_traced(lowest) and lowest < 0):
        raise ValueError(
            f"The delay is {type(delay).__name__}. Give one continuous distribution of times that are 0 or more, such "
            "as dist.Gamma, dist.LogNormal or dist.Weibull, or a list of the probabilities of 0, 1, 2, ... reports."
        )


def _weights(delay: Any) -> tuple[float, ...]:
    try:
        weights = np.array(delay, float)
    except (TypeError, ValueError):
        weights = np.array(np.nan)
    if weights.ndim != 1 or not (weights >= 0).all() or not 0 < weights.sum() < 1.02:
        raise ValueError(
            f"The delay is {delay!r:.80}. Give a list of the probabilities of 0, 1, 2, ... reports, which add up to at "
            "most 1; or a NumPyro distribution, or a function of the parameters that returns either."
        )
    return tuple(np.trim_zeros(weights, "b").tolist())


@dataclass(frozen=True)
class Reporting:
    """The base of every emission."""

    of: Prevalence | Incidence

    def __post_init__(self) -> None:
        if not isinstance(self.of, Prevalence | Incidence):
            raise TypeError(
                f"{type(self).__name__} is of {self.of!r}. "
                "Give bda.Prevalence(compartment) or bda.Incidence(source, target)."
            )
        if isinstance(self, Binomial | Bernoulli) and delay_of(self) is not None:
            raise ValueError(
                f"{type(self).__name__} needs a whole count, and one with a delay is a weighted sum. Use bda.Poisson "
                "or bda.NegativeBinomial."
            )
        for name, term in self._terms().items():
            object.__setattr__(self, name, _checked(term, f"The {name} of {type(self).__name__}"))

    def _terms(self) -> dict[str, Term | Piecewise]:
        names = "detection", "dispersion", "false_positive"
        return {name: getattr(self, name) for name in names if hasattr(self, name)}


def _checked(term: Any, what: str) -> Term | Piecewise:
    return as_terms(term, what, _checked) if isinstance(term, Piecewise) else as_term(term, what)


@dataclass(frozen=True)
class Binomial(Reporting):
    """Each of the count is reported with probability `detection`. A detection of 1 makes reports exact."""

    detection: Term | Piecewise


@dataclass(frozen=True)
class Poisson(Reporting):
    """Reports are Poisson with mean `detection` times the count."""

    detection: Term | Piecewise


@dataclass(frozen=True)
class NegativeBinomial(Reporting):
    """Reports have mean m = `detection` times the count, and variance m + m² / `dispersion`."""

    detection: Term | Piecewise
    dispersion: Term | Piecewise


@dataclass(frozen=True)
class Bernoulli(Reporting):
    """A result for each person: 1 with probability `detection` if they are counted, and `false_positive` if not."""

    detection: Term | Piecewise
    false_positive: Term | Piecewise = 0.0


@dataclass(frozen=True)
class Emission(Reporting):
    """Your own emission: `distribution(count, params)` returns the NumPyro distribution of a report.

    `count` is one number, as a JAX float or integer. A density that is NaN at a count of 0 is read as a report of 0
    for certain; elsewhere NaN is read as impossible. With a continuous distribution, reports need not be counts.
    """

    distribution: Callable[[Array, Params], dist.Distribution]
