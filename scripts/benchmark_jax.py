"""The same steps of the sampler under whichever release of JAX is installed, to compare one release with another.

    python scripts/benchmark_jax.py [STUDY ...]

Each study takes the same untuned steps from the same key, so every release does the same work. They are timed as the
package compiles them, and inside the caller's own `jit`. Times are CPU seconds.
"""

import argparse
import os
import time
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from benchmark_people import study as households
from benchmark_scaling import endemic_towns
from reporting import markdown

import jaxbda as bda

KEY, STEPS = jax.random.key(0), 10


def outbreak(people):
    priors = {"beta": dist.Gamma(4, 4 * people / 0.35), "mu": dist.Gamma(4, 28), "rho": dist.Beta(2, 4)}
    model = bda.sir(people, priors, initial={"S": people - people // 500, "I": people // 500})
    return model, bda.simulate(KEY, model, {"beta": 0.35 / people, "mu": 1 / 7, "rho": 0.3}, 7.0 * np.arange(17)).data


STUDIES = {
    "10000": lambda: bda.kernel(*outbreak(10_000)),
    "100000": lambda: bda.kernel(*outbreak(100_000)),
    "paper": lambda: bda.kernel(*outbreak(10_000), "paper", subjects_per_step=5),
    "towns": lambda: bda.kernel(*endemic_towns(200, 12), capacity=2**20),
    "years": lambda: bda.kernel(*endemic_towns(1, 520), capacity=2**17),
    "households": lambda: bda.kernel(*households(10_000, town=True)),
}


def step(kernel, key, state):
    return kernel.step(key, state)[0]


def timed(step, kernel, state):
    """The time to compile, and the least of three for a step."""

    def seconds():
        began, now = time.process_time(), state
        for key in jax.random.split(KEY, STEPS):
            now = step(kernel, key, now)
        jax.block_until_ready(now)
        return time.process_time() - began

    first, *later = (seconds() for _ in range(4))
    return first - min(later), min(later) / STEPS


def measure(name):
    kernel = STUDIES[name]()
    state = kernel.init(KEY)
    compiling, alone = timed(step, kernel, state)
    _, inside = timed(jax.jit(step), kernel, state)
    return {"Study": name, "Compiling": round(compiling), "A step": round(alone, 4), "Inside jit": round(inside, 4)}


if __name__ == "__main__":
    os.environ["JAXBDA_CACHE"] = ""  # so that compiling is timed too
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="*", default=list(STUDIES), help=", ".join(STUDIES))
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
        table = pd.DataFrame([measure(name) for name in parser.parse_args().studies])
    print(f"JAX {jax.__version__}\n\n{markdown(table)}")
