"""The CPU time and the peak memory of every public call, cold and warm, on a usual input and on ten times that.

The usual outbreak is SEIR among 4,000, with 40 days of cases that are reported late. The usual study of people has 15
households of four. The large ones have ten times the people, and the outbreak has ten times the days too.

Each call has a process of its own, with nothing compiled, and a fit that has just been loaded. The first call is cold,
and the second, on the fit loaded again, is warm. A command is a new process each time, and is warm once its compiled
programs are on the disk.

    python scripts/benchmark_calls.py                          all of them, which takes about 45 CPU minutes
    python scripts/benchmark_calls.py forecast --sizes 1       those whose names hold that word
"""

import argparse
import functools
import io
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from reporting import markdown

import jaxbda as bda

START, CACHE = pd.Timestamp("2025-03-03"), "JAXBDA_CACHE"


class Job:
    """The inputs of one size. Whatever a call reads of it is made before the clock starts."""

    def __init__(self, folder, size):
        self.folder, self.size, self.people, self.days = Path(folder), size, 4000 * size, 40 * size
        self.key, self.times = jax.random.key(0), np.arange(1.0, self.days + 1)
        self.truth = {"beta": 0.62 / self.people / size, "gamma": 0.4 / size, "mu": 0.27 / size, "rho": 0.45}

    def declare(self):
        priors = {name: dist.Gamma(40.0, 40.0 / x) for name, x in self.truth.items()} | {"rho": dist.Beta(9.0, 11.0)}
        initial = {"S": self.people - self.people // 200, "I": self.people // 200}
        return bda.seir(self.people, priors, initial=initial, emission=bda.Poisson(bda.Incidence("E", "I"), "rho"))

    def read(self, days=0):
        as_of = START + pd.Timedelta(days=self.days + days)
        return bda.read_data(self.folder / "cases.csv", time="onset", reported="received", as_of=as_of, start=START)

    def declare_homes(self):
        people = np.arange(60 * self.size)
        table = pd.DataFrame({"home": people // 4, "start": np.where(people % 12, "S", "I")})
        routes = [bda.Transition("S", "I", "beta", "I", within="home"), bda.Transition("S", "I", 0.003)]
        swab = {"swab": bda.Bernoulli(bda.Prevalence("I"), 0.85, 0.01)}
        priors = {"beta": dist.Gamma(2.0, 20.0), "mu": dist.Gamma(3.0, 20.0)}
        return bda.Model(["S", "I", "R"], [*routes, bda.Transition("I", "R", "mu")], swab, table, priors, "start")

    def write(self):
        rng, days = np.random.default_rng(0), np.arange(1, self.days + 31)
        counts = bda.simulate(self.key, self.model, self.truth, days, start=0).data.counts["cases"].astype(int)
        pd.DataFrame({"day": days, "incidence": counts})[: self.days].to_csv(self.folder / "counts.csv", index=False)
        onset = START + pd.to_timedelta(np.repeat(days, counts), "D")
        received = onset + pd.to_timedelta(rng.poisson(2.5, len(onset)), "D")
        pd.DataFrame({"onset": onset, "received": received}).to_csv(self.folder / "cases.csv", index=False)
        bda.fit(self.key, self.model, self.data).save(self.folder / "fit.nc")
        model = self.declare_homes()
        swabs = bda.simulate(self.key, model, {"beta": 0.11, "mu": 0.16}, 3.0 * np.arange(1, 9), start=0).data
        bda.fit(self.key, model, swabs).save(self.folder / "homes.nc")

    model = functools.cached_property(declare)
    data = functools.cached_property(read)
    counts = functools.cached_property(lambda self: bda.read_data(self.folder / "counts.csv", start=0))
    newer = functools.cached_property(lambda self: self.read(1))
    later = functools.cached_property(lambda self: self.read(30))
    fit = functools.cached_property(lambda self: bda.load(self.folder / "fit.nc"))
    homes = functools.cached_property(lambda self: bda.load(self.folder / "homes.nc"))
    ahead = functools.cached_property(lambda self: self.fit.forecast(self.key, self.days + self.times[:14]))
    now = functools.cached_property(lambda self: self.fit.nowcast(self.key))
    other = functools.cached_property(lambda self: self.fit.counterfactual(self.key, {"mu": 1.0}))
    kernel = functools.cached_property(lambda self: bda.kernel(self.model, self.data))
    state = functools.cached_property(lambda self: self.kernel.init(self.key))
    scores = functools.cached_property(
        lambda self: bda.backtest(self.key, self.model, self.later, [self.days], 7, num_samples=100)
    )

    @functools.cached_property
    def tests(self):
        results = pd.DataFrame(self.homes.data.counts["swab"], self.homes.data.times).stack()
        return results.rename_axis(["date", "person"]).reset_index(name="result"), self.homes.model.population.table


def drawn(figure):
    figure.savefig(io.BytesIO())


# The arguments of each are the attributes of a job.
CALLS = {
    "seir": lambda declare: declare(),
    "Model, of people": lambda declare_homes: declare_homes(),
    "default_priors": lambda people, data: bda.default_priors("seir", people, data),
    "Data": lambda times: bda.Data(times, np.ones(len(times))),
    "Data.from_results": lambda tests: bda.Data.from_results(*tests),
    "read_data": lambda read: read(),
    "data.until": lambda data, days: data.until(days - 5),
    "data.triangle": lambda data: data.triangle,
    "datasets": lambda: (bda.datasets.boarding_school(), bda.datasets.eyam()),
    "simulate": lambda key, model, truth, times: bda.simulate(key, model, truth, times),
    "simulate, 100 times": lambda key, model, truth, times: [
        bda.simulate(key, model, truth, times) for _ in range(100)
    ],
    "prior_predictive": lambda key, model, times: bda.prior_predictive(key, model, times),
    "log_likelihood": lambda key, model, truth, counts: bda.log_likelihood(key, model, truth, counts),
    "load": lambda folder: bda.load(folder / "fit.nc"),
    "fit.save": lambda fit, folder: fit.save(folder / "again.nc"),
    "fit.summary": lambda fit: fit.summary(),
    "fit.to_arviz": lambda fit: fit.to_arviz(),
    "fit.reproduction_number": lambda fit: fit.reproduction_number(),
    "fit.extinction": lambda fit: fit.extinction(),
    "fit.routes": lambda fit: fit.routes(),
    "fit.histories": lambda fit: fit.histories(),
    "fit.forecast": lambda fit, key, days, times: fit.forecast(key, days + times[:14]),
    "fit.nowcast": lambda fit, key: fit.nowcast(key),
    "fit.state_probabilities": lambda homes: homes.state_probabilities(),
    "fit.infection_probabilities": lambda homes: homes.infection_probabilities(),
    "prediction.summary": lambda ahead: ahead.summary(),
    "prediction.aggregate": lambda ahead: ahead.aggregate(7),
    "prediction.extinction": lambda ahead: ahead.extinction(),
    "prediction.score": lambda ahead, later: ahead.score(later),
    "prediction.to_hubverse": lambda ahead: ahead.to_hubverse(target="cases"),
    "plots.compartments": lambda fit: drawn(bda.plots.compartments(fit)),
    "plots.reproduction_number": lambda fit: drawn(bda.plots.reproduction_number(fit)),
    "plots.prior_posterior": lambda fit: drawn(bda.plots.prior_posterior(fit)),
    "plots.forest": lambda fit: drawn(bda.plots.forest(fit, "mu")),
    "plots.predictive": lambda fit: drawn(bda.plots.predictive(fit)),
    "plots.forecast": lambda fit, ahead: drawn(bda.plots.forecast(fit, ahead)),
    "plots.nowcast": lambda fit, now: drawn(bda.plots.nowcast(fit, now)),
    "plots.counterfactual": lambda fit, other: drawn(bda.plots.counterfactual(fit, other)),
    "plots.backtest": lambda scores: drawn(bda.plots.backtest(scores)),
    "plots.people": lambda homes: drawn(bda.plots.people(homes)),
    "plots.transmission_tree": lambda homes: drawn(bda.plots.transmission_tree(homes)),
    "kernel": lambda model, data: bda.kernel(model, data),
    "kernel.log_density": lambda kernel, state: kernel.log_density(state),
    "kernel.histories": lambda kernel, state: kernel.histories(state),
}
SAMPLING = {
    "kernel.init": lambda kernel, key: kernel.init(key),
    "kernel.warmup": lambda kernel, key, state: kernel.warmup(key, state),
    "kernel.step": lambda kernel, key, state: kernel.step(key, state),
    "kernel.update_path": lambda kernel, key, state, truth: kernel.update_path(key, state, truth),
    "sample": lambda key, model, data: bda.sample(key, model, data),
    "fit": lambda key, model, data: bda.fit(key, model, data),
    "fit, of people": lambda key, homes: bda.fit(key, homes.model, homes.data),
    "fit.extend": lambda fit: fit.extend(100),
    "fit.update": lambda fit, key, newer: fit.update(key, newer),
    "fit.evidence": lambda fit, key: fit.evidence(key),
    "fit.loo": lambda fit, key: fit.loo(key),
    "fit.counterfactual": lambda fit, key: fit.counterfactual(key, {"mu": 1.0}),
    "fit.infectors": lambda homes: homes.infectors(),
    "backtest": lambda key, model, later, days: bda.backtest(key, model, later, [days - 1, days], 7),
}
COMMANDS = {
    "jaxbda simulate": "--param beta={beta} --param gamma={gamma} --param mu={mu} --reports {days}",
    "jaxbda fit": "counts.csv --emission poisson --start 0 --prior gamma={gamma} --prior mu={mu}",
}


def time_call(name, folder, size):
    call, seconds = (CALLS | SAMPLING)[name], []
    with jax.enable_x64(name.startswith(("kernel", "sample"))):  # the core follows the caller's precision
        for job in (Job(folder, size), Job(folder, size)):
            os.environ[CACHE] = str(folder)  # for what the call only needs
            arguments = [getattr(job, name) for name in call.__code__.co_varnames[: call.__code__.co_argcount]]
            os.environ[CACHE], began = "", time.process_time()
            jax.block_until_ready(call(*arguments))
            seconds.append(time.process_time() - began)
    return *seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def time_command(name, folder, size):
    job, used = Job(folder, size), [0.0]
    options = f"{COMMANDS[name].format(days=job.days, **job.truth)} --model seir --population {job.people}"
    with tempfile.TemporaryDirectory() as scratch:
        for turn in range(2):
            command = [sys.executable, "-m", *f"{name} {options} --initial I={job.people // 200}".split()]
            settings = {"cwd": folder, "env": os.environ | {CACHE: scratch}, "capture_output": True}
            subprocess.run([*command, "--out", Path(scratch, f"{turn}.csv")], check=True, **settings)
            usage = resource.getrusage(resource.RUSAGE_CHILDREN)
            used.append(usage.ru_utime + usage.ru_stime)
    return *np.diff(used), usage.ru_maxrss / 1e3


def write_inputs(folder, size):
    os.environ[CACHE] = str(folder)
    Job(folder, size).write()


def in_new_process(function, *arguments):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["jaxbda"])
    with ProcessPoolExecutor(1, context, warnings.simplefilter, ["ignore"]) as pool:
        return pool.submit(function, *arguments).result()


def within(limit, function, *arguments):
    resource.setrlimit(resource.RLIMIT_CPU, (limit, limit))
    return function(*arguments)


def measure(names, size, folder, limit):
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / "homes.nc").exists():
        in_new_process(write_inputs, folder, size)
    for name in names:
        try:
            timer = time_command if name in COMMANDS else time_call
            cold, warm, peak = in_new_process(within, limit, timer, name, folder, size)
        except BrokenProcessPool:
            yield f"over {limit} s for both"
            continue
        print(f"{name} at size {size}: {cold:.2f} s, then {warm:.2f} s; {peak:.0f} MB", file=sys.stderr, flush=True)
        yield f"{cold:.1f} / {warm:.2f} / {peak / 1e3:.1f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--sizes", type=int, nargs="+", default=[1, 10])
    parser.add_argument("--limit", type=int, default=180, help="CPU seconds for one process")
    parser.add_argument("--inputs", type=Path, help="a folder in which to keep the files and fits for another run")
    args = parser.parse_args()
    names = [name for name in (*CALLS, *SAMPLING, *COMMANDS) if any(word in name for word in args.words)]
    with tempfile.TemporaryDirectory() as scratch:
        inputs = (args.inputs or Path(scratch)).resolve()
        table = {f"Size {size}": list(measure(names, size, inputs / str(size), args.limit)) for size in args.sizes}
    print("CPU seconds cold / CPU seconds warm / peak GB\n")
    print(markdown(pd.DataFrame({"Call": [f"`{name}`" for name in names]} | table)))
