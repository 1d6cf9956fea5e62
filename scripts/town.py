"""Simulate the tutorial's outbreak, and say how many infections the closure truly averted.

python scripts/town.py [FILE]
"""

import sys

import jax
import numpy as np
import pandas as pd

import jaxbda as bda

N, CLOSURE, WEEKS = 5000, 21.0, 7.0 * np.arange(1, 10)


def town(spread, initial):
    transitions = [
        bda.Transition("S", "I", lambda p: p["spread"] * 0.2 / N, contacts="I"),
        bda.Transition("I", "R", 0.2),
    ]
    cases = bda.Binomial(bda.Incidence("S", "I"), 0.5)
    return bda.Model(["S", "I", "R"], transitions, {"cases": cases}, N, {"spread": spread}, initial)


def outbreak():
    return bda.simulate(
        jax.random.key(0), town(bda.Piecewise([CLOSURE], [2.0, 0.6]), {"S": N - 5, "I": 5}), {}, WEEKS, start=0
    )


def averted(truth):
    """In each of many outbreaks that go on from the true counts at the closure, with the schools open."""
    counts = truth.curves.counts[np.searchsorted(truth.curves.times, CLOSURE), 0]
    model = town(2.0, dict(zip("SIR", map(int, counts), strict=True)))
    others = bda.prior_predictive(jax.random.key(1), model, bda.Data([WEEKS[-1] - CLOSURE], [0], start=0), 2000)
    return truth.curves.counts[-1, 0, 0] - others.curves.counts[..., -1, 0, 0]


if __name__ == "__main__":
    truth = outbreak()
    table = pd.DataFrame({"date": pd.Timestamp("2024-01-07") + pd.to_timedelta(WEEKS, "D")})
    table.assign(cases=truth.data.counts["cases"].astype(int)).to_csv((sys.argv[1:] or [sys.stdout])[0], index=False)
    low, median, high = np.quantile(averted(truth), [0.025, 0.5, 0.975])
    print(f"{N - truth.curves.counts[-1, 0, 0]:,.0f} infected; {median:,.0f} averted ({low:,.0f} to {high:,.0f})")
