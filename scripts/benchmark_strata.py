"""The CPU time of an effective draw among many strata: homes that never meet, towns along a road, and age groups.

python scripts/benchmark_strata.py [homes | towns | ages ...] [--strata 6 24 96] [--samples 400]
"""

import argparse
import time
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from reporting import markdown

import jaxbda as bda

KEY, WEEKS = jax.random.key(0), 7.0 * np.arange(1, 13)


def study(regime, strata):
    """SIR among 150 in each stratum, with weekly reports of 60% of the infections. Each home has its own R."""
    names, apart = [f"s{k}" for k in range(strata)], np.abs(np.subtract.outer(*[np.arange(strata)] * 2))
    priors = {"R": dist.LogNormal(0.6, 0.4), "mu": dist.Gamma(20.0, 80.0), "rho": dist.Beta(12.0, 8.0)}
    truth, seeded = {"R": 1.9, "mu": 0.25, "rho": 0.6}, names[::3] if regime == "towns" else names
    mixing = {"homes": apart == 0, "towns": 0.04**apart * (apart < 3), "ages": np.exp(-4 * apart / strata)}[regime]
    if regime == "homes":
        priors |= {"centre": priors["R"], "spread": dist.HalfNormal(0.4)}
        priors |= {"R": lambda p: dist.LogNormal(jax.numpy.log(p["centre"]), p["spread"]).expand([strata])}
        truth |= {"centre": 1.9, "spread": 0.3, "R": 1.9 * np.random.default_rng(0).lognormal(0.0, 0.3, strata)}
    infection = bda.Transition("S", "I", lambda p: p["R"] * p["mu"] / 150, "I", mixing / mixing.sum(1, keepdims=True))
    model = bda.Model(
        ["S", "I", "R"],
        [infection, bda.Transition("I", "R", "mu")],
        {name: bda.Binomial(bda.Incidence("S", "I", name), "rho") for name in names},
        dict.fromkeys(names, 150),
        priors,
        {name: {"S": 147, "I": 3} if name in seeded else {"S": 150} for name in names},
    )
    return model, bda.simulate(KEY, model, truth, WEEKS, start=0).data


def measure(regime, strata, samples):
    """After compiling and warm-up. The effective draws are those of the slowest parameter."""
    job, began = study(regime, strata), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        fit = bda.fit(KEY, *job, num_chains=2, num_samples=1)
        first, began = time.process_time() - began, time.process_time()
        fit = fit.extend(samples)
    ess, spent = fit.summary().ess.min(), time.process_time() - began
    moves = ", ".join(name for name in fit.moves if name != "parameters")
    row = {"Regime": regime, "Strata": strata, "Moves": moves, "CPU s to compile and warm up": round(first)}
    return row | {"ESS": round(ess), "CPU s for each": f"{spent / ess:.2g}"}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("regimes", nargs="*", default=["homes", "towns", "ages"])
    parser.add_argument("--strata", type=int, nargs="+", default=[6, 24, 96])
    parser.add_argument("--samples", type=int, default=400)
    args = parser.parse_args()
    rows = []
    for regime in args.regimes:
        for strata in args.strata:
            rows.append(measure(regime, strata, args.samples))
            print(rows[-1], flush=True)
    print(markdown(pd.DataFrame(rows)))
