"""Transitions and their rates, as the user writes them."""

import bisect
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxbda._backend.arrays import is_traced
from jaxbda.spec.labels import Named, as_dict, in_order, is_unlabelled
from jaxbda.spec.naming import Frozen, arrow_name, check_ends
from jaxbda.spec.piecewise import Piecewise, Term, as_term, as_terms, times_of, with_values


@dataclass(frozen=True, init=False)
class Transition:
    """A way to move from one compartment to another. A `source` of None is an arrival, and such a `target` a departure.

    Args:
        rate: Each subject's hazard, or its hazard per contact; for arrivals, the total rate. A parameter's name, a
            number, a function of the parameters, a `Piecewise`, or `{stratum: any of these}`.
        contacts: The compartment whose count multiplies the rate, or `{compartment: weight}`. The count is
            not divided by the population.
        mixing: Row g weighs each stratum's contacts for a subject of stratum g. By default, all ones. A DataFrame
            is matched to the strata by its labels. A function of the parameters may give the matrix.
        within: A column of the table of people. Only those with the same value in it are each other's contacts.
        shape: Of the stay before it, whose mean is then still 1 / rate, and whose variance is mean² / shape. A number
            that is 1 or more, or the name of a parameter with a bounded prior. Exits from a compartment that have the
            same shape share one stay, and branch at its end.
        infectiousness: What each contact weighs, by their own stratum or their own columns in a table of people: a
            name, or a function as for `rate`.
    """

    source: str | None
    target: str | None
    rate: Any
    contacts: Mapping[str, float] | None
    mixing: Any  # a function, a tuple of rows, or a frame until a model has put it in the order of its strata
    within: str | None
    shape: float | str
    infectiousness: Term | None

    def __init__(
        self,
        source: str | None,
        target: str | None,
        rate: Any,
        contacts: Any = None,
        mixing: Any = None,
        within: str | None = None,
        shape: float | str = 1.0,
        infectiousness: Any = None,
    ) -> None:
        vars(self).update(source=source, target=target, within=within)
        check_ends("Transition", source, target)
        if source == target:
            raise ValueError(f"{self.label} goes nowhere. Give a target that differs from the source.")
        for name, value in (("mixing", mixing), ("within", within), ("infectiousness", infectiousness)):
            if value is not None and contacts is None:
                raise ValueError(
                    f"{self.label} has {name} but no contacts. Say whose count it weighs, as in contacts='I'."
                )
        if within is not None and (mixing is not None or not isinstance(within, str)):
            raise ValueError(f"{self.label} has within={within!r}. Give the name of one column, and no mixing.")
        object.__setattr__(self, "shape", self._checked_shape(shape, contacts))
        object.__setattr__(self, "rate", _as_rate(rate, f"The rate of {self.label}"))
        object.__setattr__(self, "contacts", None if contacts is None else self._contact_weights(contacts))
        what = f"The infectiousness in {self.label}"
        object.__setattr__(self, "infectiousness", None if infectiousness is None else as_term(infectiousness, what))
        rows = (
            mixing
            if mixing is None or callable(mixing)
            else tuple(map(tuple, self._weights(mixing, 2, "mixing").tolist()))
        )
        object.__setattr__(self, "mixing", mixing.copy() if isinstance(mixing, pd.DataFrame) else rows)

    @property
    def label(self) -> str:
        return f"the transition {arrow_name(self.source, self.target)}"

    def _checked_shape(self, shape: Any, contacts: Any) -> float | str:
        number = shape.item() if getattr(shape, "shape", None) == () and not is_traced(shape) else shape
        if not isinstance(shape, str) and not (isinstance(number, numbers.Real) and 1 <= float(number) < np.inf):
            raise ValueError(
                f"{self.label} has shape={shape!r:.80}. Give a number that is 1 or more, or a parameter's name. "
                "For a stay that varies more than an exponential one, branch into two compartments with unequal rates."
            )
        if number != 1 and (contacts is not None or self.source is None):
            raise ValueError(
                f"{self.label} has a shape, which only the end of a stay can have, and not an infection or an "
                "arrival. Give the shape to the transition that follows it."
            )
        return shape if isinstance(shape, str) else float(number)

    def _contact_weights(self, contacts: Any) -> Frozen:
        contacts = as_dict(contacts, f"The contacts of {self.label}")
        if isinstance(contacts, set):
            contacts = sorted(contacts)
        if not isinstance(contacts, Mapping):
            contacts = dict.fromkeys(contacts if isinstance(contacts, list | tuple) else [contacts], 1.0)
        return Frozen(zip(contacts, self._weights(list(contacts.values()), 1, "contact weights").tolist(), strict=True))

    def _weights(self, values: Any, ndim: int, what: str) -> np.ndarray:
        if (weights := _as_numbers(values)).ndim != ndim or not _are_weights(weights):
            raise ValueError(
                f"Bad {what} in {self.label}: {values!r}. Give {'a square matrix of ' * (ndim == 2)}known numbers, "
                "none negative and not all zero. To infer a weight, give a function as mixing or infectiousness."
            )
        return weights


@dataclass(frozen=True, init=False, repr=False)
class Movement(Transition):
    """Travel, or ageing: a subject of stratum g moves to h at `rate * matrix[g][h]`, and keeps its compartment.

    Args:
        compartments: Those whose subjects move. A stay that has a shape goes on in the new stratum.
        rate: As for a `Transition`. One by stratum is that of the stratum which is left.
        matrix: Known numbers, with a row and a column for each stratum. Its diagonal plays no part. A DataFrame is
            matched to the strata by its labels.
    """

    compartments: tuple[str, ...]
    matrix: Any  # a tuple of rows, or a frame until a model has put it in the order of its strata

    def __init__(self, compartments: str | Sequence[str], rate: Any, matrix: Any) -> None:
        names = tuple(compartments) if isinstance(compartments, list | tuple) else (compartments,)
        if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise ValueError(
                f"A Movement has the compartments {compartments!r:.80}. Give the names of those whose subjects move, "
                "each once, such as ['S', 'I', 'R']."
            )
        # To all that reads a graph of compartments, it leads from one of them to itself.
        vars(self).update(compartments=names, source=names[0], target=names[0], shape=1.0)
        vars(self).update(contacts=None, mixing=None, within=None, infectiousness=None)
        vars(self).update(rate=_as_rate(rate, f"The rate of {self.label}"))
        vars(self).update(matrix=matrix.copy() if isinstance(matrix, pd.DataFrame) else self._links(matrix))

    def __repr__(self) -> str:
        return f"Movement(compartments={self.compartments!r}, rate={self.rate!r}, matrix={self.matrix!r})"

    @property
    def label(self) -> str:
        return f"the movement of {', '.join(self.compartments)}"

    def _links(self, matrix: Any) -> tuple[tuple[float, ...], ...]:
        links = _as_numbers(matrix)
        if links.ndim == 2 and len(links) == links.shape[1]:
            np.fill_diagonal(links, 0.0)
            if _are_weights(links):
                return tuple(map(tuple, links.tolist()))
        raise ValueError(
            f"Bad matrix in {self.label}: {matrix!r:.200}. Give a square matrix of known numbers, with a row for each "
            "stratum that is left. Off the diagonal none may be negative, and not all zero. What is unknown goes into "
            "the rate."
        )


def _as_numbers(values: Any) -> np.ndarray:
    try:
        return np.array(values, float)
    except (TypeError, ValueError):
        return np.array(np.nan)


def _are_weights(weights: np.ndarray) -> bool:
    return bool((np.isfinite(weights) & (weights >= 0)).all() and weights.any())


def known_mixing(transition: Transition) -> Any:
    return None if callable(transition.mixing) else transition.mixing


def weighing_terms(transition: Transition) -> dict[str, Term]:
    """Those of its fields that decide what contacts weigh, and may read parameters."""
    terms = {
        "mixing": transition.mixing if callable(transition.mixing) else None,
        "infectiousness": transition.infectiousness,
    }
    return {field: term for field, term in terms.items() if term is not None}


def _as_rate(rate: Any, what: str) -> Any:
    if isinstance(rate := as_dict(rate, what) if isinstance(rate, pd.Series) else rate, Mapping):
        return Frozen({stratum: _as_rate(value, what) for stratum, value in rate.items()})
    return as_terms(rate, what, _as_rate) if isinstance(rate, Piecewise) else as_term(rate, what)


def in_order_of_strata(transition: Transition, strata: Named) -> Transition:
    if isinstance(transition, Movement) and isinstance(transition.matrix, pd.DataFrame):
        matrix = _square_in_order(transition.matrix, strata, f"The matrix of {transition.label}")
        return Movement(transition.compartments, transition.rate, matrix)
    if isinstance(transition.mixing, pd.DataFrame):
        mixing = _square_in_order(transition.mixing, strata, f"The mixing matrix of {transition.label}")
        return replace(transition, mixing=mixing)
    return transition


def _square_in_order(matrix: pd.DataFrame, strata: Named, what: str) -> Any:
    rows, columns = matrix.axes
    if len(rows) == len(columns) and is_unlabelled(rows) != is_unlabelled(columns):  # one header serves both ways
        labels = columns if is_unlabelled(rows) else rows
        matrix = pd.DataFrame(matrix.to_numpy(), labels, labels)
    return in_order(matrix, [strata] * 2, what)


def with_terms(rate: Any, convert: Callable[[Term], Term]) -> Any:
    """With each of its terms converted, at any depth."""
    if isinstance(rate, Piecewise):
        return with_values(rate, tuple(with_terms(part, convert) for part in rate.values))
    if isinstance(rate, Mapping):
        return Frozen({key: with_terms(part, convert) for key, part in rate.items()})
    return convert(rate)


def piecewise_in(rate: Any) -> list[Piecewise]:
    """At any depth."""
    parts = rate.values if isinstance(rate, Piecewise) else rate.values() if isinstance(rate, Mapping) else ()
    return [rate] * isinstance(rate, Piecewise) + [found for part in parts for found in piecewise_in(part)]


def breaks_of(*rates: Any) -> list[float]:
    return sorted({time for rate in rates for piecewise in piecewise_in(rate) for time in times_of(piecewise)})


def in_force(rate: Any, time: float) -> Any:
    while isinstance(rate, Piecewise):
        rate = rate.values[bisect.bisect_right(times_of(rate), time)]
    return rate


def terms_at(transition: Transition, time: float, strata: tuple[str, ...]) -> list[Term]:
    """What the rate comes down to in each stratum, from a time until the next break."""
    everyone = set(strata)

    def checked(rate: Any) -> Any:
        rate = in_force(rate, time)
        if isinstance(rate, Mapping) and not (strata and set(rate) == everyone):
            raise ValueError(
                f"The rate of {transition.label} is given for {list(rate)}, but the strata are {list(strata)}. "
                "Give one rate for each stratum of population."
            )
        return rate

    def of_stratum(rate: Any, g: int) -> Term:
        while isinstance(rate, Mapping):
            rate = checked(rate[strata[g]])
        return rate if known_mixing(transition) is None or not strata or any(transition.mixing[g]) else 0.0

    shared = checked(transition.rate)
    return [of_stratum(shared, g) for g in range(max(len(strata), 1))]
