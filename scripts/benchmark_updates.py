"""The CPU time of each morning's update, beside a new fit of the same data, both compiled.

python scripts/benchmark_updates.py [POPULATION ...] [--mornings 7]
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from reporting import markdown

import jaxbda as bda

START, FIRST = pd.Timestamp("2024-01-01"), 43


def study(size):
    """A model whose R takes a random step each week, and a line list whose reports take five days on average."""
    infection = bda.Transition("S", "I", lambda p: p["R"] * jnp.exp(p["drift"]) * p["mu"] / size, contacts="I")
    priors = {
        "R": dist.LogNormal(0.2, 0.3),
        "drift": bda.RandomWalk(0.1, 7),
        "mu": dist.Gamma(20.0, 100.0),
        "phi": dist.LogNormal(3.0, 1.0),
    }
    cases = bda.NegativeBinomial(bda.Incidence("S", "I"), 0.4, "phi")
    start = {"S": size - size // 1000, "I": size // 1000}
    model = bda.Model(
        ["S", "I", "R"], [infection, bda.Transition("I", "R", "mu")], {"cases": cases}, size, priors, start
    )
    days = np.arange(1, 91)
    counts = bda.simulate(jax.random.key(0), model, {"R": 1.3, "mu": 0.2, "phi": 30.0}, days, start=0).data.counts
    onset = np.repeat(days, counts["cases"].astype(int))
    received = onset + np.random.default_rng(0).negative_binomial(3, 3 / 8, len(onset))
    return model, pd.DataFrame({"onset": onset, "received": received}).apply(lambda x: START + pd.to_timedelta(x, "D"))


def timed(function, *args):
    began, fit = time.process_time(), function(*args)
    return fit, time.process_time() - began, fit.summary().ess.min()


def measure(size, mornings):
    (model, cases), fit, rows = study(size), None, []
    for today in range(FIRST - 2, FIRST + mornings):
        as_of, key = START + pd.Timedelta(days=today), jax.random.key(today)
        data = bda.read_data(cases, time="onset", reported="received", as_of=as_of, start=START)
        fresh, *anew = timed(bda.fit, key, model, data)
        fit, *updated = timed((fit or fresh).update, key, data)
        rows.append([*anew, *updated])
    means = np.mean(rows[2:], axis=0)  # the first mornings compile
    names = "A new fit, CPU s", "Its ESS", "An update, CPU s", "Its ESS "
    return {"Population": f"{size:,}", **{name: f"{x:.3g}" for name, x in zip(names, means, strict=True)}}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("population", type=int, nargs="*", default=[20_000, 200_000])
    parser.add_argument("--mornings", type=int, default=7)
    args = parser.parse_args()
    print(markdown(pd.DataFrame([measure(size, args.mornings) for size in args.population])))
