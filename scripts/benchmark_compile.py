"""What it costs to compile the sampler: as the strata grow, for new data, and over many models in one process.

    python scripts/benchmark_compile.py strata [1 8 64 1000]    time and peak memory, each in a process of its own
    python scripts/benchmark_compile.py again                   10 reports among 763 people, and then 11 among 800
    python scripts/benchmark_compile.py models                  the memory that ten different models leave behind

Each fit is a few steps long, so nearly all of its time is compilation. Times are CPU seconds.
"""

import argparse
import gc
import multiprocessing
import os
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import psutil
from reporting import markdown

import jaxbda as bda

KEY, PEOPLE = jax.random.key(0), 100  # in a stratum
PRIORS = {"beta": dist.Gamma(2, 1000), "mu": dist.Gamma(2, 4), "rho": dist.Beta(2, 1)}
STAGES = {"jaxpr_trace": "Tracing", "jaxpr_to_mlir_module": "Lowering", "backend_compile": "XLA"}


def short_fit(model, data):
    """Its CPU seconds, and the time in each stage of compiling by JAX's own clock."""
    stages = dict.fromkeys(STAGES.values(), 0.0)

    def listen(event, duration, **_):
        if stage := STAGES.get(event.rpartition("/")[2].removesuffix("_duration")):
            stages[stage] += duration

    jax.monitoring.register_event_duration_secs_listener(listen)
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        bda.fit(KEY, model, data, num_chains=1, num_warmup=10, num_samples=1, chain_method="sequential")
    jax.monitoring.unregister_event_duration_listener(listen)
    return time.process_time() - began, stages


def ring(strata):
    """SEIR in towns that mix with their two neighbours, each with its own stream of cases and its own detection."""
    names, apart = [f"town {k}" for k in range(strata)], np.abs(np.arange(strata) - np.arange(strata)[:, None])
    mixing = (apart == 0) + 0.1 * ((apart == 1) | ((apart == strata - 1) & (apart > 0)))
    model = bda.Model(
        compartments=["S", "E", "I", "R"],
        transitions=[
            bda.Transition("S", "E", "beta", contacts="I", mixing=mixing),
            bda.Transition("E", "I", 0.5),
            bda.Transition("I", "R", "mu"),
        ],
        emissions={name: bda.Poisson(bda.Incidence("E", "I", name), "rho") for name in names},
        population=dict.fromkeys(names, PEOPLE),
        priors={"beta": dist.Gamma(4, 800), "mu": dist.Gamma(4, 12), "rho": dist.Gamma(np.full(strata, 4.0), 8)},
        initial={name: {"S": PEOPLE - 2, "I": 2} for name in names},
    )
    truth = {"beta": 0.5 / PEOPLE, "mu": 0.33, "rho": np.full(strata, 0.5)}
    return model, bda.simulate(KEY, model, truth, 5.0 * np.arange(1, 11), start=0).data


def one_size(strata):
    job = ring(strata)
    (first, stages), (second, _) = short_fit(*job), short_fit(*job)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {"Strata": strata, "CPU s": first - second, **stages, "Peak MB": round(peak / 1e6)}


def by_strata(sizes):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        return list(pool.map(one_size, sizes or [1, 8, 64, 1000]))


def again(_):
    school, rows = bda.datasets.boarding_school(), []
    for reports, people in ((10, 763), (11, 800)):
        model = bda.sir(people, PRIORS | {"p_init": dist.Dirichlet(np.array([900.0, 3, 9]))})
        seconds, stages = short_fit(model, bda.Data(school.times[:reports], school.counts["cases"][:reports]))
        rows.append({"Reports": reports, "People": people, "CPU s, with the steps": seconds, **stages})
    return rows


def many_models(_):
    rows, data, ill = [], bda.datasets.boarding_school(), bda.Prevalence("I")
    emissions = [bda.Binomial(ill, "rho"), bda.Poisson(ill, "rho"), bda.NegativeBinomial(ill, "rho", 10.0)]
    families = [(bda.sir, {}), (bda.seir, {"gamma": dist.Gamma(2, 2)}), (bda.sirs, {"gamma": dist.Gamma(1, 50)})]
    for number in range(10):
        family, more = families[number % 3]
        priors = PRIORS | more | ({"mu": dist.LogNormal(-0.7, 0.5)} if number == 9 else {})
        short_fit(family(763, priors, initial={"S": 760, "I": 3}, emission=emissions[number // 3 % 3]), data)
        gc.collect()
        rows.append({"Models": number + 1, "Resident MB": round(psutil.Process().memory_info().rss / 1e6)})
    return rows


if __name__ == "__main__":
    os.environ["JAXBDA_CACHE"] = ""  # so that compiling is timed too
    benchmarks = {"strata": by_strata, "again": again, "models": many_models}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("benchmark", choices=benchmarks)
    parser.add_argument("sizes", type=int, nargs="*")
    args = parser.parse_args()
    print(markdown(pd.DataFrame(benchmarks[args.benchmark](args.sizes)).round(1).astype(object)))
