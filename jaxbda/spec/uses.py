"""The places where a model needs a value, and what each of them allows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import numpyro.distributions as dist

from jaxbda.spec.emissions import Bernoulli, Binomial, Emission, Poisson, Reporting, delay_of, strata_counted
from jaxbda.spec.naming import listed, suggestion
from jaxbda.spec.piecewise import Term
from jaxbda.spec.scope import Scope
from jaxbda.spec.transitions import breaks_of, in_force
from jaxbda.wording import Wording

_TIME = {"t", "time", "date", "day", "week"}


@dataclass(frozen=True)
class Use:
    term: Term
    role: str  # a key of RANGES; or "distribution", "delay", "mixing", "prior" or "derived"
    where: str
    conjugate: type | None = None  # the family of priors that this use leaves in closed form
    by_stratum: bool = False  # whether the value may have an entry for each stratum
    most: float = np.inf  # if the model's structure sets a limit
    is_whole: bool = True  # the count that a user's own emission is given

    @property
    def is_free_form(self) -> bool:
        """Whether it is a function whose result may be anything."""
        return self.role not in RANGES

    @property
    def limits(self) -> tuple[float, float]:
        return float(self.role == "shape"), min(RANGES[self.role][0], self.most)

    @property
    def allowed(self) -> str:
        return RANGES[self.role][1] if self.most == np.inf else f"between 1 and {self.most:g}, as it was declared"


RANGES = {  # the highest value, the range in words, and priors that suit it
    "rate": (np.inf, "zero or more", Wording("dist.Gamma or dist.LogNormal", "Gamma or LogNormal")),
    "infectiousness": (np.inf, "zero or more", Wording("dist.Gamma or dist.LogNormal", "Gamma or LogNormal")),
    "probability": (1.0, "between 0 and 1", Wording("dist.Beta", "Beta")),
    "dispersion": (np.inf, "above zero", Wording("dist.Gamma", "Gamma")),
    "sd": (np.inf, "above zero", Wording("dist.Gamma or dist.HalfNormal", "Gamma or HalfNormal")),
    "shape": (np.inf, "1 or more, and bounded", Wording("dist.Uniform(1.0, 6.0)", "Uniform(1,6)")),
    "start": (1.0, "probabilities that sum to 1", Wording("dist.Dirichlet", "Dirichlet")),
}


def emission_uses(name: str, emission: Reporting) -> list[Use]:
    delay = delay_of(emission)
    is_function = callable(delay) and not isinstance(delay, dist.Distribution)
    return _own_uses(name, emission) + [Use(delay, "delay", f"the delay of {name!r}")] * is_function


def _own_uses(name: str, emission: Reporting) -> list[Use]:
    if isinstance(emission, Emission):
        is_whole = delay_of(emission) is None
        return [Use(emission.distribution, "distribution", f"the emission of {name!r}", is_whole=is_whole)]  # type: ignore[arg-type]
    is_chance = isinstance(emission, Binomial | Bernoulli)
    conjugate = dist.Beta if is_chance else dist.Gamma if isinstance(emission, Poisson) else None
    by_stratum = len(strata_counted(emission.of)) == 1 or isinstance(emission, Bernoulli)
    return [
        Use(term, role, f"the {field} of {name!r}", conjugate, by_stratum)
        for field, given in emission._terms().items()
        for role in ["dispersion" if field == "dispersion" else "probability" if is_chance else "rate"]
        for term in dict.fromkeys(in_force(given, time) for time in (-np.inf, *breaks_of(given)))
    ]


def are_in_range(values: np.ndarray, use: Use) -> np.ndarray:
    """For each entry of the first axis."""
    fits = np.isfinite(values) & (values >= use.limits[0]) & (values <= use.limits[1])
    if use.role in ("dispersion", "sd"):
        fits &= values > 0
    if use.role == "start":
        fits &= np.isclose(values.sum(-1, keepdims=True), 1)
    return fits.reshape(len(values), -1).all(1)


def check_range(what: str, value: Any, use: Use) -> None:
    """Refuse a known value that is outside what its use allows."""
    if not are_in_range(np.asarray(value)[None], use).all():
        raise ValueError(f"{what} is {value}, but {use.where} must be {use.allowed}.")


def unknown_name(name: Any, use: Use, scope: Scope) -> ValueError:
    given = scope.priors
    if scope.people is not None and name in scope.people.table.columns:
        return ValueError(
            f"The column {name!r}, which is used in {use.where}, is not numeric. Make a column of numbers from it, "
            "such as 1 for one group and 0 for the others."
        )
    if name in scope.compartments:
        mend = f"To multiply a rate by its count, give the transition contacts={name!r}."
        if use.where.startswith(("the emission", "the detection", "the dispersion", "the false_positive")):
            mend = "To make a report depend on its count, use bda.Emission, whose function is given that count."
        return ValueError(f"{name!r} is a compartment, and {use.where} can read only parameters. {mend}")
    if isinstance(name, str) and name.lower() in _TIME:
        return ValueError(
            f"There is no clock for {use.where} to read as {name!r}. Give what changes with time as a bda.Piecewise in "
            f"priors, such as priors[{name!r}] = bda.Piecewise(days[1:], days), which holds each day's number."
        )
    misspelt = suggestion(name, given).replace("Did you mean", f"Should {name!r} replace")
    known = " or give initial= if the start is known" if use.role == "start" else " or a number if it is known"
    if set(str(name)) & set("*/+()"):
        known += ", or write a formula as a function, such as lambda p: p['a'] / p['b']"
    what, has = ("prior", "priors has") if scope.people is None else ("prior or column", "priors and population have")
    return ValueError(
        f"No {what} for {name!r}, which is used in {use.where}; {has} {listed(given) or 'nothing'}.{misspelt} "
        f"Add priors[{name!r}], a NumPyro distribution,{known}."
    )
