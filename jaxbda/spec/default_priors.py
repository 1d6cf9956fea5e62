"""Weak priors for the presets, for a first look at new data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist

from jaxbda.spec.data import Data, gaps_in
from jaxbda.spec.emissions import Binomial, Prevalence, Reporting
from jaxbda.spec.labels import as_dict
from jaxbda.spec.naming import listed, position
from jaxbda.spec.piecewise import Piecewise
from jaxbda.spec.presets import PREVALENCE, Initial, Population
from jaxbda.spec.scope import P_INIT
from jaxbda.spec.whole import whole_number

_PRESETS = ("sir", "seir", "sirs")
_HANDFUL = 3.0


def default_priors(
    name: str, population: Population, data: Data, *, initial: Initial = None, emission: Reporting = PREVALENCE
) -> dict[str, dist.Distribution]:
    """Priors for `bda.sir`, `bda.seir` or `bda.sirs`, by name, given the same `initial` and `emission`.

    Each rate is exponential. The means put R0 at 2; the infectious and latent periods at a tenth of the data's
    span, or three gaps between reports if that is less; and immunity at half the span. The start expects twice
    the first count to be infectious, and at least 3. Replace any that you know more about: counts alone often
    cannot tell the detection from the size of an outbreak.
    """
    position(name, _PRESETS, "model", "default_priors")
    if not isinstance(data, Data):
        raise TypeError(f"data is a {type(data).__name__}. Give bda.Data(times, counts) or bda.read_data(file).")
    if len(data.counts) > 1:
        raise ValueError(f"The data have the streams {listed(data.counts)}, but a preset has one. Give only that one.")
    population, initial = as_dict(population, "population"), as_dict(initial, "initial")
    sizes = population.values() if isinstance(population, Mapping) and population else [population]
    size = sum(whole_number(n, "population", 1) for n in sizes)

    gaps = gaps_in(data)
    period = min(gaps.sum() / 10, 3 * np.median(gaps))
    scales = {"beta": size * period / 2, "mu": period}
    if name != "sir":
        scales["gamma"] = period if name == "seir" else gaps.sum() / 2
    priors: dict[str, Any] = {rate: dist.Gamma(1.0, _rounded(scale)) for rate, scale in scales.items()}

    detection = dist.Beta(1.0, 1.0) if isinstance(emission, Binomial) else dist.Gamma(2.0, 2.0)
    for field, term in emission._terms().items():
        for part in term.values if isinstance(term, Piecewise) else [term]:
            if isinstance(part, str):
                priors[part] = detection if field == "detection" else dist.Gamma(1.0, 0.1)
    if initial is None or _placed(initial) < size:
        others = [1.0] * (3 if name == "seir" else 2)
        susceptible = size / max(_HANDFUL, 2 * _first_infections(data, emission)) - len(others)
        priors[P_INIT] = dist.Dirichlet(np.array([_rounded(max(susceptible, 2.0)), *others]))
    return priors


def _placed(initial: Any) -> float:
    return sum(map(_placed, initial.values())) if isinstance(initial, Mapping) else initial


def _first_infections(data: Data, emission: Reporting) -> float:
    if isinstance(emission.of, Prevalence) and not set(emission.of.compartments) <= {"E", "I"}:
        return 0.0
    (counts,) = map(np.asarray, data.counts.values())
    return float(next(iter(counts[~np.isnan(counts)]), 0.0))


def _rounded(value: float) -> float:
    """To two digits, so that a printed prior can be typed back in."""
    return float(f"{value:.2g}")
