"""Transitions and their rates, as the user writes them."""

import bisect
import numbers
from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxbda.model.declare.naming import Frozen
from jaxbda.numerics.arrays import is_traced

Params = Mapping[str, Array]
Term = str | float | Callable[[Params], Any]  # a parameter's name, a known number, or a function of the parameters


def as_term(value: Any, what: str) -> Term:
    if isinstance(value, str) or (callable(value) and not hasattr(value, "log_prob")):
        return value
    if getattr(value, "shape", None) == () and not is_traced(value):
        value = value.item()
    if isinstance(value, numbers.Real) and 0 <= float(value) < np.inf:
        return float(value)
    raise ValueError(
        f"{what} is {value!r}. Give a parameter's name (its prior goes in priors), "
        "a number that is zero or more, or a function of the parameters."
    )


@dataclass(frozen=True, init=False)
class Piecewise:
    """A rate that is `values[0]` before `breaks[0]`, `values[1]` from then until `breaks[1]`, and so on."""

    breaks: tuple[float, ...]
    values: tuple[Any, ...]

    def __init__(self, breaks: Sequence[float], values: Sequence[Any]) -> None:
        times = np.atleast_1d(breaks)
        if times.dtype.kind not in "fiu":
            raise ValueError(f"Piecewise has breaks {breaks!r}. Give numbers; data.to_times(dates) converts dates.")
        if times.ndim != 1 or not np.isfinite(times).all() or (np.diff(times) <= 0).any():
            raise ValueError(f"Piecewise has breaks {breaks!r}. Give finite times in increasing order.")
        if isinstance(values, str | Mapping | set) or not isinstance(values, Sized) or len(values) != len(times) + 1:
            raise ValueError(
                f"Piecewise has {len(times)} breaks, so it needs a list of {len(times) + 1} values: {values!r}."
            )
        object.__setattr__(self, "breaks", tuple(map(float, times)))
        object.__setattr__(self, "values", tuple(_as_rate(value, "A value of Piecewise") for value in values))


@dataclass(frozen=True, init=False)
class Transition:
    """A way to move from one compartment to another.

    Args:
        rate: Each subject's hazard, or its hazard per contact. A parameter's name, a number, a function of
            the parameters, a `Piecewise`, or `{stratum: any of these}`.
        contacts: The compartment whose count multiplies the rate, or `{compartment: weight}`. The count is
            not divided by the population.
        mixing: Row g weighs each stratum's contacts for a subject of stratum g. By default, all ones.
    """

    source: str
    target: str
    rate: Any
    contacts: Mapping[str, float] | None
    mixing: tuple[tuple[float, ...], ...] | None

    def __init__(self, source: str, target: str, rate: Any, contacts: Any = None, mixing: Any = None) -> None:
        object.__setattr__(self, "source", source)
        object.__setattr__(self, "target", target)
        if source == target:
            raise ValueError(f"{self.label} goes nowhere. Give a target that differs from the source.")
        if mixing is not None and contacts is None:
            raise ValueError(f"{self.label} has mixing but no contacts. Say whose count it weighs, as in contacts='I'.")
        object.__setattr__(self, "rate", _as_rate(rate, f"The rate of {self.label}"))
        object.__setattr__(self, "contacts", None if contacts is None else self._contact_weights(contacts))
        rows = None if mixing is None else tuple(map(tuple, self._weights(mixing, 2, "mixing").tolist()))
        object.__setattr__(self, "mixing", rows)

    @property
    def label(self) -> str:
        return f"the transition {self.source} -> {self.target}"

    def _contact_weights(self, contacts: Any) -> Frozen:
        if isinstance(contacts, set):
            contacts = sorted(contacts)
        if not isinstance(contacts, Mapping):
            contacts = dict.fromkeys(contacts if isinstance(contacts, list | tuple) else [contacts], 1.0)
        return Frozen(zip(contacts, self._weights(list(contacts.values()), 1, "contact weights").tolist(), strict=True))

    def _weights(self, values: Any, ndim: int, what: str) -> np.ndarray:
        try:
            weights = np.array(values, float)
        except (TypeError, ValueError):
            weights = np.array(np.nan)
        if weights.ndim != ndim or not (np.isfinite(weights) & (weights >= 0)).all() or not weights.any():
            raise ValueError(
                f"Bad {what} in {self.label}: {values!r}. Give {'a square matrix of ' * (ndim == 2)}known numbers, "
                "none negative and not all zero. To infer a weight, add a second transition with a rate of its own."
            )
        return weights


def _as_rate(rate: Any, what: str) -> Any:
    if isinstance(rate, Mapping):
        return Frozen({stratum: _as_rate(value, what) for stratum, value in rate.items()})
    return rate if isinstance(rate, Piecewise) else as_term(rate, what)


def breaks_of(rate: Any) -> set[float]:
    if isinstance(rate, Piecewise):
        return set(rate.breaks).union(*map(breaks_of, rate.values))
    return set().union(*map(breaks_of, rate.values())) if isinstance(rate, Mapping) else set()


def terms_at(transition: Transition, time: float, strata: tuple[str, ...]) -> list[Term]:
    """What the rate comes down to in each stratum, from a time until the next break."""
    everyone = set(strata)

    def in_force(rate: Any) -> Any:
        while isinstance(rate, Piecewise):
            rate = rate.values[bisect.bisect_right(rate.breaks, time)]
        if isinstance(rate, Mapping) and not (strata and set(rate) == everyone):
            raise ValueError(
                f"The rate of {transition.label} is given for {list(rate)}, but the strata are {list(strata)}. "
                "Give one rate for each stratum of population."
            )
        return rate

    def of_stratum(rate: Any, g: int) -> Term:
        while isinstance(rate, Mapping):
            rate = in_force(rate[strata[g]])
        return rate if transition.mixing is None or any(transition.mixing[g]) else 0.0

    shared = in_force(transition.rate)
    return [of_stratum(shared, g) for g in range(max(len(strata), 1))]
