"""Simulated outbreaks whose cases are reported late."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jaxbda as bda

LATE = Path(__file__).parent / "fitting/storage/format_3_late.nc"  # 8 draws of `drifting()`, as of day 30
MONDAY = pd.Timestamp("2024-01-01")
HAZARDS = np.array([0.1, 0.2, 0.3, *[0.35] * 27])  # of being reported, by delay
OPEN = np.array([1, 1, 1, 1, 1, 0.3, 0.0])  # by weekday


def line_list(rng, counts, holidays=()):
    """A row for each of the cases on the days from 2 January. Nothing is reported on Sundays or holidays."""
    onset = np.repeat(np.arange(1, len(counts) + 1), np.asarray(counts, int))
    days = onset[:, None] + np.arange(len(HAZARDS))
    is_reported = rng.random(days.shape) < HAZARDS * OPEN[days % 7] * ~np.isin(days, holidays)
    is_reported[:, -1] = True
    received = onset + is_reported.argmax(1)
    return pd.DataFrame({"onset": day(onset), "received": day(received)})


def day(number):
    return MONDAY + pd.to_timedelta(number, "D")


def known_on(cases, number):
    return bda.read_data(cases, time="onset", reported="received", as_of=day(number), start=MONDAY)


def drifting(emission=None, size=200_000):
    """Its R takes a random step each week."""
    emission = emission or bda.NegativeBinomial(bda.Incidence("S", "I"), 0.4, 40.0)
    return bda.Model(
        ["S", "I", "R"],
        [
            bda.Transition("S", "I", lambda p: p["R"] * jnp.exp(p["drift"]) * 0.2 / size, contacts="I"),
            bda.Transition("I", "R", 0.2),
        ],
        {"cases": emission},
        size,
        {"R": dist.LogNormal(0.15, 0.1), "drift": bda.RandomWalk(0.1, 7)},
        {"S": size - 200, "I": 200},
    )
