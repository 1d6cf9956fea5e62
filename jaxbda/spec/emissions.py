"""What a stream counts, and how its reports come from that count."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpyro.distributions as dist
from jaxtyping import Array

from jaxbda.spec.naming import check_ends
from jaxbda.spec.piecewise import Params, Piecewise, Term, as_term, as_terms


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
    """The number of transitions from `source` to `target` since the previous listed time. None is outside."""

    source: str | None
    target: str | None
    stratum: str | None = None

    def __post_init__(self) -> None:
        check_ends("Incidence", self.source, self.target)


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
    for certain; elsewhere NaN is read as impossible.
    """

    distribution: Callable[[Array, Params], dist.Distribution]
