"""The CPU time of a sweep over everyone, and of compiling it, as a household study grows.

python scripts/benchmark_people.py [PEOPLE ...] [--town]
"""

import argparse
import os
import resource
import time

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from reporting import markdown

import jaxbda as bda

KEY, STEPS = jax.random.key(0), 20


def study(people, town):
    """Households of four, swabbed twelve times. One person in forty is infectious at the start."""
    table = pd.DataFrame({"home": np.arange(people) // 4, "start": np.where(np.arange(people) % 40, "S", "I")})
    outside = bda.Transition("S", "I", 0.08 / people, contacts="I") if town else bda.Transition("S", "I", 0.004)
    transitions = [bda.Transition("S", "I", "beta", "I", within="home"), outside, bda.Transition("I", "R", "mu")]
    priors = {"beta": dist.Gamma(2.0, 20.0), "mu": dist.Gamma(2.0, 14.0)}
    model = bda.Model(
        ["S", "I", "R"], transitions, {"swab": bda.Bernoulli(bda.Prevalence("I"), 0.8, 0.005)}, table, priors, "start"
    )
    return model, bda.simulate(KEY, model, {"beta": 0.08, "mu": 0.14}, 3.5 * np.arange(1, 13), start=0).data


def measure(people, town):
    job, began = study(people, town), time.process_time()
    fit = bda.fit(KEY, *job, num_chains=1, num_warmup=200, num_samples=4)
    first, move, began = time.process_time() - began, fit.moves["people"], time.process_time()
    fit.extend(STEPS)
    sweeps = STEPS * move["per_step"] * move["size"] / people
    return {
        "People": people,
        "CPU s to compile and warm up": round(first),
        "CPU ms a sweep": round(1e3 * (time.process_time() - began) / sweeps),
        "Share redrawn at once": round(move["size"] / people, 2),
        "Peak MB": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3),
    }


if __name__ == "__main__":
    os.environ["JAXBDA_CACHE"] = ""  # so that compiling is timed too
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("people", type=int, nargs="*", default=[1000, 10_000])
    parser.add_argument("--town", action="store_true", help="everyone also meets everyone")
    args = parser.parse_args()
    print(markdown(pd.DataFrame([measure(people, args.town) for people in args.people])))
