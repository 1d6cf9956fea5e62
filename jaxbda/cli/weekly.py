"""`--weekly-r`: a preset whose R takes a random step each week."""

from dataclasses import replace
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from jaxbda.fitting.result import Fit
from jaxbda.results.summary import LEVELS, quantiles
from jaxbda.spec.data import Data
from jaxbda.spec.model import Model, sizes_of
from jaxbda.spec.ongoing import RandomWalk, as_piecewise, laid_over
from jaxbda.spec.product import Product

USUAL_STEP = 0.15  # of log R in a week
_WEEK = 7.0


def weekly_priors(priors: dict[str, Any]) -> dict[str, Any]:
    """`R_start` takes the place of `beta`."""
    return {"R_start": dist.LogNormal(0.5, 0.6)} | {name: prior for name, prior in priors.items() if name != "beta"}


def with_weekly_r(model: Model, data: Data, step: float) -> Model:
    """From the preset with `R_start` under the name of `beta`. R is `R_start` times exp(`drift`)."""
    if len(_openings(data)) < 2 and data.as_of is None:
        raise ValueError(
            "--weekly-r needs data that span more than a week, which is 7 units of time. "
            "Give the times as dates or days, or leave it out."
        )
    priors = {"R_start" if name == "beta" else name: prior for name, prior in model.priors.items()}
    priors["drift"] = RandomWalk(step, _WEEK)
    beta = Product(1 / sum(sizes_of(model)), ("R_start", "mu"), ("drift",))
    transitions = [replace(model.transitions[0], rate=beta), *model.transitions[1:]]
    return Model(model.compartments, transitions, model.emissions, model.population, priors, model.initial)


def weekly_table(fit: Fit) -> pd.DataFrame:
    """R in a wholly susceptible population, and the effective R as each week opens."""
    openings = _openings(fit.data)
    effective = fit.reproduction_number()[..., np.searchsorted(fit.curves.times, openings)]
    parts = {"R": fit.reproduction_number(by_period=True), "effective_R": effective}
    columns = {
        f"{name}_{label}": quantiles(x, [level])[0] for name, x in parts.items() for label, level in LEVELS.items()
    }
    return pd.DataFrame(columns, pd.Index(fit.data.to_dates(openings), name="week_from"))


def _openings(data: Data) -> np.ndarray:
    begin = float(data.times[0] if data.start is None else data.start)
    return np.array([begin, *laid_over("drift", as_piecewise(RandomWalk(1.0, _WEEK)), data).breaks])
