"""How the time of one repeat of each move grows with the job: at ten times the reports, and at ten times the strata.

    python scripts/benchmark_scaling.py

Each move runs alone, with the same particles and the same cells for each report and each stratum. A block is a tenth
of one town. Ten times the job should take no more than ten times as long.
"""

import time
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from reporting import markdown

import jaxbda as bda

KEY, TOWN, STEPS = jax.random.key(0), 500, 10
JOBS = {"base": (5, 12), "ten times the reports": (5, 120), "ten times the strata": (50, 12)}


def endemic_towns(strata, reports):
    """SIS in towns that mix with their neighbours, near its balance, so that every week has as many events."""
    names, apart = [f"town {k}" for k in range(strata)], np.abs(np.arange(strata) - np.arange(strata)[:, None])
    transitions = [
        bda.Transition("S", "I", "beta", contacts="I", mixing=(apart == 0) + 0.1 * (apart == 1)),
        bda.Transition("I", "S", 0.2),
    ]
    streams = {name: bda.Poisson(bda.Incidence("I", "S", name), 0.3) for name in names}
    initial = {name: {"S": 400, "I": 100} for name in names}
    model = bda.Model(
        ["S", "I"], transitions, streams, dict.fromkeys(names, TOWN), {"beta": dist.Gamma(10, 25_000)}, initial
    )
    return model, bda.simulate(KEY, model, {"beta": 0.21 / TOWN}, 7.0 * np.arange(1, reports + 1), start=0).data


def milliseconds(strata, reports):
    """For one repeat of each move, which for the stratum move is one stratum."""
    kernel = bda.kernel(*endemic_towns(strata, reports), capacity=500 * strata * reports)
    state, cells = kernel.init(KEY), 2.0 * reports
    settings = {
        "block": {"size": TOWN // 10, "cells": cells},
        "joint": {"particles": 8, "cells": cells, "surrogate_share": 0.0},
        "stratum": {"particles": 8, "cells": cells},
    }

    def timed(name, repeats):
        tuning = dict(state.tuning)
        for other, values in settings.items():
            values = values | {"repeats": repeats * (other == name)}
            tuning[other] = tuning[other]._replace(
                **{k: np.asarray(x, getattr(tuning[other], k).dtype) for k, x in values.items()}
            )
        began = time.process_time()
        for key in jax.random.split(KEY, STEPS):
            jax.block_until_ready(kernel.step(key, state._replace(tuning=tuning)))
        return 1e3 * (time.process_time() - began) / STEPS

    timed("block", 0)
    each = {name: (timed(name, 3) - timed(name, 1)) / 2 for name in settings}
    return {"Events": int(state.path.events.size)} | each | {"stratum": each["stratum"] / min(strata, 8)}


if __name__ == "__main__":
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
        table = pd.DataFrame({name: milliseconds(*job) for name, job in JOBS.items()}).T
    print(markdown(table.round(2).reset_index(names="CPU ms a repeat")))
