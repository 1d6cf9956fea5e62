"""CPU seconds per effective draw against population, for jaxbda's samplers and pypomp's particle MCMC.

Each population has one simulated SIR outbreak: R0 2.2, a mean infectious period of 7 days, a known start with 1%
infectious, and 17 weekly reports that detect 30% of the infectious. Every method fits beta, mu and rho to it, with
the same priors and four chains. One more outbreak is reported as weekly new infections, of which 90% are detected.

"exact" and "leaps" are the default sampler with `leaps=False` and `leaps=True`.

The cost is the CPU time of warm-up and sampling, over the smallest bulk ESS of the three. Compilation is
timed apart. A method is skipped where its budget buys too few steps. A run with an ESS under 50 or an R-hat above 1.1
has not converged, and gives only a lower bound: its CPU time over 50, or over its ESS if that is more.

pypomp comes with `pip install ".[benchmark]"`. pypomp_sir.py says how it is tuned, which is in its favour.
"""

import argparse
import importlib.metadata
import math
import os
import platform
import sys
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from matplotlib.figure import Figure
from reporting import markdown

import jaxbda as bda
from jaxbda.results.diagnostics import ess, r_hat

METHODS = ("leaps", "exact", "paper", "pmmh", "pypomp")
DEFAULT = ("leaps", "exact")
PARAMETERS = ("beta", "mu", "rho")
CHAINS = 4
LEAST_ESS, MOST_R_HAT = 50, 1.1
FEWEST_STEPS = 40  # for each chain, after warm-up
MOST_WARMUP = 400  # as in `bda.fit`; a slow method gets half as many steps as it will keep
SUBJECTS_PER_STEP = 100  # under "paper", whose default makes steps too long for a short run
OUTBREAK_SEED, SAMPLER_SEED = 0, 1


@dataclass(frozen=True)
class Case:
    population: int
    reports: str  # "prevalence" or "incidence"
    initial: dict
    priors: dict
    truth: dict
    model: bda.Model
    data: bda.Data


@dataclass(frozen=True)
class Measurement:
    draws: dict | None = None  # each [chain, draw]; None if the method was skipped
    seconds: float = math.nan
    compilation: float = math.nan
    note: str = ""
    step: float = math.nan  # the seconds of one step of all the chains


def simulate_case(population, reports="prevalence"):
    infectious = population // 100
    initial = {"S": population - infectious, "I": infectious}
    truth = {"beta": 2.2 / 7 / population, "mu": 1 / 7, "rho": 0.3}
    priors = {"beta": dist.Gamma(2.0, 2 * population / 0.3), "mu": dist.Gamma(2.0, 14.0), "rho": dist.Beta(6.0, 14.0)}
    counted = bda.Prevalence("I")
    if reports == "incidence":
        counted, truth["rho"], priors["rho"] = bda.Incidence("S", "I"), 0.9, dist.Beta(18.0, 2.0)
    model = bda.sir(population, priors, initial=initial, emission=bda.Binomial(counted, "rho"))
    with jax.enable_x64(True):
        outbreak = bda.simulate(jax.random.key(OUTBREAK_SEED), model, truth, 7.0 * np.arange(1, 18), start=0.0)
    return Case(population, reports, initial, priors, truth, model, outbreak.data)


def timed(function, *args, **kwargs):
    began = time.process_time()
    return function(*args, **kwargs), time.process_time() - began


def fit_case(case, moves, chains, warmup, samples):
    sampler = {"leaps": moves == "leaps"} if moves in DEFAULT else {"moves": moves}
    options = sampler | {"num_chains": chains, "num_warmup": warmup, "num_samples": samples, "progress": False}
    options |= {"subjects_per_step": SUBJECTS_PER_STEP} if moves == "paper" else {}
    return bda.fit(jax.random.key(SAMPLER_SEED), case.model, case.data, **options)


def pilot(case, moves, warmup, steps):
    """The seconds of compilation, by which a tiny fit outlasts its repeat, and those of one step of all the chains."""
    _, first = timed(fit_case, case, moves, 1, warmup, 1)
    fit, repeat = timed(fit_case, case, moves, 1, warmup, 1)
    _, stepping = timed(fit.extend, steps, progress=False)
    return max(first - repeat, 0.0), CHAINS * stepping / steps


def measure_jaxbda(case, moves, budget):
    compilation = 0.0
    # One step shows a hopeless method. Ten of warm-up then compile the tuning, and give a truer cost.
    for warmup, steps, leeway in [(0, 1, 4), (10, 5, 1)]:
        compiling, step = pilot(case, moves, warmup, steps)
        compilation += compiling
        if FEWEST_STEPS * step > leeway * budget:
            return Measurement(compilation=compilation, note=f"a step takes {step:.2g} s", step=step)

    warmup = min(int(budget / step / 2), MOST_WARMUP)
    fit, warming = timed(fit_case, case, moves, CHAINS, warmup, 1)
    if moves in DEFAULT:  # whose whole warm-up may have compiled other moves than the pilots did
        first, (fit, warming) = warming, timed(fit_case, case, moves, CHAINS, warmup, 1)
        compilation += max(first - warming, 0.0)
    sampling, drawn, more = 0.0, 0, FEWEST_STEPS // 4
    while sampling < 0.9 * budget:  # in growing chunks, since warm-up changes what a step costs
        fit, seconds = timed(fit.extend, more, progress=False)
        sampling, drawn = sampling + seconds, drawn + more
        more = min(math.ceil((budget - sampling) * drawn / sampling), 10 * drawn)
    note = f"{warmup} warm-up steps in {warming:.1f} s"
    return Measurement(fit.samples, warming + sampling, compilation, note, sampling / drawn)


def measure_pypomp(case, posterior, budget):
    import pypomp_sir

    posterior = posterior or fit_case(case, "leaps", 1, 100, 200).samples
    key = jax.random.key(SAMPLER_SEED)
    draws, clock, settings = pypomp_sir.sample(key, case, posterior, CHAINS, budget, FEWEST_STEPS)
    return Measurement(draws, clock.latest if draws else math.nan, clock.compiling, settings)


def judge(measurement):
    """A row of the CSV file. It has a `cost` only if the run converged, and otherwise a `cost_above`."""
    row = {"status": "skipped", "cost": math.nan, "cost_above": math.nan, "ess": math.nan, "r_hat": math.nan}
    row |= dict.fromkeys(("draws", *PARAMETERS), math.nan)
    if measurement.draws:
        draws = {name: np.asarray(measurement.draws[name], float) for name in PARAMETERS}
        row |= {name: np.median(values) for name, values in draws.items()}
        row["draws"] = draws["beta"].size
        row["ess"] = np.min([ess(values) for values in draws.values()])
        row["r_hat"] = np.max([r_hat(values) for values in draws.values()])
        if row["ess"] >= LEAST_ESS and row["r_hat"] <= MOST_R_HAT:
            row |= {"status": "converged", "cost": measurement.seconds / row["ess"]}
        else:
            row |= {"status": "not converged", "cost_above": measurement.seconds / np.fmax(row["ess"], LEAST_ESS)}
    return row | {"seconds": measurement.seconds, "compilation": measurement.compilation, "note": measurement.note}


def run(populations, reports, methods, budget):
    """A row for each population and method, from the smallest population up."""
    step_per_subject = dict.fromkeys(methods, 0.0)
    for population in sorted(set(populations)):
        case, posterior = simulate_case(population, reports), None
        for method in methods:
            if FEWEST_STEPS * (step := step_per_subject[method] * population) > budget:
                measurement = Measurement(note=f"a step would take about {step:.2g} s", step=step)
            elif method == "pypomp":
                measurement = measure_pypomp(case, posterior, budget)
            else:
                measurement = measure_jaxbda(case, method, budget)
            row = {"population": population, "reports": reports, "method": method, **judge(measurement)}
            if method in (
                "exact",
                "paper",
                "pmmh",
            ):  # their steps pass over every event, so a hopeless one need not compile
                step_per_subject[method] = measurement.step / population
            if method in DEFAULT:
                posterior = measurement.draws or posterior
            print(f"{population:,} {method}: {row['status']}", file=sys.stderr)
            yield row


def readable(table):
    def number(value, form):
        return "" if math.isnan(value) else format(value, form)

    def cells(row):
        bound = "" if math.isnan(row.cost_above) else f" (> {row.cost_above:.2g})"
        return {
            "Population": f"{row.population:,}",
            "Reports": row.reports,
            "Method": row.method,
            "CPU s per effective draw": number(row.cost, ".3g") or row.status + bound,
            "ESS": number(row.ess, ".0f"),
            "R-hat": number(row.r_hat, ".3f"),
            "beta x N": number(row.beta * row.population, ".4f"),
            "mu": number(row.mu, ".4f"),
            "rho": number(row.rho, ".4f"),
            "CPU s": number(row.seconds, ".1f"),
            "Compilation s": number(row.compilation, ".1f"),
            "Note": row.note,
        }

    return pd.DataFrame(map(cells, table.itertuples()))


def plot(table, path):
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    for method, rows in table[table.status != "skipped"].groupby("method"):
        colour = f"C{METHODS.index(method)}"
        axes.plot(rows.population, rows.cost, "o-", color=colour, label=method)
        axes.plot(rows.population, rows.cost_above, "^", color=colour, fillstyle="none", markersize=9)
    if table.cost_above.notna().any():
        axes.plot([], [], "^", color="grey", fillstyle="none", markersize=9, label="not converged:\nat least this")
    axes.set(xscale="log", yscale="log", xlabel="Population", ylabel="CPU seconds per effective draw")
    populations = table.population.unique()
    axes.set_xticks(populations, [f"{population:,}" for population in populations])
    axes.set_xticks([], minor=True)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=150)


def setting(methods):
    """The versions and the hardware."""
    packages = ["jax", "jaxlib", "numpy", *(["pypomp"] if "pypomp" in methods else [])]
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    cpu = models[0] if models else platform.processor() or platform.machine()
    return f"Python {platform.python_version()}, {versions}\nCPU: {cpu}"


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--populations", type=int, nargs="+", default=[10**k for k in (3, 4, 5, 6, 8)], metavar="N")
    parser.add_argument("--incidence", type=int, nargs="*", default=[10_000], metavar="N", help="populations for that")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--seconds", type=float, default=20.0, help="CPU seconds of sampling in each run (default 20)")
    parser.add_argument("--out", default="results/benchmark", help="writes OUT.csv and OUT.png (default %(default)s)")
    arguments = parser.parse_args()
    if min(arguments.populations + arguments.incidence) < 100:
        parser.error("1% of the population starts infectious, so give populations of at least 100.")
    if not 0 < arguments.seconds < math.inf:
        parser.error("Give a positive number of --seconds.")
    return arguments


def importable(methods):
    if "pypomp" in methods:
        try:
            import pypomp  # noqa: F401
        except ImportError as error:
            print(f'Going on without pypomp ({error}). To have it: pip install ".[benchmark]"', file=sys.stderr)
            return [method for method in methods if method != "pypomp"]
    return methods


def main():
    arguments = parse_arguments()
    methods = importable([method for method in METHODS if method in arguments.methods])
    if not methods:
        sys.exit("No method is left to run.")
    footer, csv, picture = setting(methods), Path(f"{arguments.out}.csv"), Path(f"{arguments.out}.png")
    csv.parent.mkdir(parents=True, exist_ok=True)
    warnings.filterwarnings("ignore", category=UserWarning, module="__main__")  # short fits warn; `judge` decides

    jax.config.update("jax_platforms", "cpu")  # the CPU's clock would miss the work of a GPU
    rows = []
    for reports, populations in {"prevalence": arguments.populations, "incidence": arguments.incidence}.items():
        for row in run(populations, reports, methods, arguments.seconds):
            rows.append(row)
            pd.DataFrame(rows).to_csv(csv, index=False)  # so that an interruption keeps the finished rows
    table = pd.DataFrame(rows)
    print(f"{markdown(readable(table))}\n\n{footer}")
    if (table.status != "skipped").any():
        plot(table[table.reports == "prevalence"], picture)


if __name__ == "__main__":
    os.environ["JAXBDA_CACHE"] = ""  # so that compiling is timed too
    main()
