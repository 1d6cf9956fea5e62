"""Check the sampler on a GPU against exact answers, and time it there beside one CPU core and pypomp.

    pip install ".[cuda,benchmark]"
    python scripts/benchmark_gpu.py
    python scripts/benchmark_gpu.py school --rehearse --chains 2 --steps 40      the GPU's forms, on a CPU

All jobs compile and warm up at once, each in its own process. They are then timed one at a time. A job
tunes a few chains, which also show how many steps an effective draw takes. Copies of those chains, with keys of their
own, are then timed over some steps. Without a GPU only the CPU core is timed. It exits with 1 if a job failed, if it
had not ended by the time limit, or if an answer was wrong.
"""

import argparse
import contextlib
import multiprocessing
import os
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from benchmark import CHAINS, FEWEST_STEPS, PARAMETERS, fit_case, importable, simulate_case
from reporting import markdown
from studies import school

import jaxbda as bda
from jaxbda._backend.device import force_vectorised
from jaxbda.results.diagnostics import ess

sys.path.append(str(Path(__file__).parent.parent / "tests"))  # for the exact answers

OUTBREAKS, STEPS_IN_A_CALL = 100, 4
EXACT = [("sir", "float64"), ("counted", "float64"), ("sir", "float32")]


def town(people, **options):
    case = simulate_case(people)
    return case.model, case.data, options


def outbreaks():
    case, keys = simulate_case(300), jax.random.split(jax.random.key(2), OUTBREAKS)
    data = jax.vmap(lambda key: bda.simulate(key, case.model, case.truth, case.data.times, start=0.0).data)(keys)
    return case.model, data, {}


CASES = {
    "school": lambda: (school.model(), bda.datasets.boarding_school(), {}),
    "town": lambda: town(10_000),
    "nation": lambda: town(50_000_000, leaps=True),
    "outbreaks": outbreaks,
    "paper": lambda: town(100, moves="paper"),
}


def over_chains(function, data, chains):
    """`function(data, *rest)` under `vmap`. Where there are many outbreaks, the chains take them in turn."""
    if np.ndim(data.times) == 1:
        return jax.jit(jax.vmap(lambda *rest: function(data, *rest)))
    return jax.jit(lambda *rest: jax.vmap(function)(copies(data, chains), *rest))


def copies(tree, number):
    return jax.tree.map(lambda leaf: leaf[np.arange(number) % len(leaf)], tree)


def tuned(model, data, options, steps):
    """The states of some chains, and the effective draws in a step of one."""
    chains = CHAINS if np.ndim(data.times) == 1 else OUTBREAKS
    sample = over_chains(lambda data, key: bda.sample(key, model, data, steps, steps, **options), data, chains)
    draws = jax.device_get(sample(jax.random.split(jax.random.key(0), chains)))
    assert (draws.status == bda.Status.OK).all()
    samples = [np.asarray(draws.samples[name]) for name in draws.state.params if name != "p_init"]
    groups = [slice(None)] if chains == CHAINS else [slice(k, k + 1) for k in range(chains)]
    return draws.state, np.mean([min(ess(x[group]) / x[group].size for x in samples) for group in groups])


def compiled_steps(model, data, options, states, chains):
    def walk(data, key, state):
        step = bda.kernel(model, data, **options).step
        return jax.lax.scan(lambda state, key: step(key, state), state, jax.random.split(key, STEPS_IN_A_CALL))[0]

    began, keys = time.perf_counter(), jax.random.split(jax.random.key(0), chains)
    return over_chains(walk, data, chains).lower(keys, copies(states, chains)).compile(), time.perf_counter() - began


def steps_a_second(walk, states, chains, seconds, now):
    def call(number, states):
        return jax.block_until_ready(walk(jax.random.split(jax.random.key(number), chains), states))

    states, calls, began = call(0, copies(states, chains)), 0, now()  # the first loads the program
    while now() < began + seconds:
        states = call(calls := calls + 1, states)
    return chains * calls * STEPS_IN_A_CALL / (now() - began)


def time_case(name, device, args, turns):
    model, data, options = CASES[name]()
    # The paper's steps are the same on both, and a GPU would be long over so many.
    with on_the_cpu() if name == "paper" else contextlib.nullcontext():
        states, per_step = tuned(model, data, options, args.steps * (5 if name == "paper" else 1))
    sizes = [len(states.status)] if device == "cpu" else args.chains

    def compile_for(chains):
        with forms_of(device):
            return compiled_steps(model, data, options, states, chains)

    with ThreadPoolExecutor() as pool:
        programs = list(pool.map(compile_for, sizes))
    with turns.alone():
        for chains, (walk, compiling) in zip(sizes, programs, strict=True):
            now = time.process_time if device == "cpu" else time.perf_counter
            speed = per_step * steps_a_second(walk, states, chains, args.seconds, now)
            yield row(name, device, chains, compiling, speed)


def time_pypomp(name, device, args, turns):
    import pypomp_sir

    case = simulate_case(10_000)
    with on_the_cpu():
        posterior = fit_case(case, "exact", 1, 100, 200).samples
    with turns.alone(), jax.enable_x64(False):
        chains, clock = args.chains[len(args.chains) // 2], pypomp_sir.Clock(time.perf_counter)
        draws = pypomp_sir.sample(jax.random.key(0), case, posterior, chains, args.seconds, FEWEST_STEPS, clock)[0]
    speed = min(ess(np.asarray(draws[name], float)) for name in PARAMETERS) / clock.latest if draws else np.nan
    yield row(name, device, chains, clock.compiling, speed)


def check_exact(name, device, args, turns):
    from examples import EXAMPLES
    from monte_carlo import LIMIT, posterior_z_scores

    example, precision = EXAMPLES[name[0]], name[1]
    model, data, chains = example.model(), example.data(), args.chains[len(args.chains) // 2]
    with jax.enable_x64(precision == "float64"):
        sample = jax.vmap(lambda key: bda.sample(key, model, data, args.steps // 2, args.steps // 2))
        samples = jax.device_get(sample(jax.random.split(jax.random.key(0), chains)).samples)
    worst = np.max(np.abs(list(posterior_z_scores(samples, example).values())))
    verdict = f"{'right' if worst < LIMIT else 'WRONG'}: {worst:.1f} standard errors at most"
    yield {"Case": ", ".join(name), "Device": device, "Chains": chains, "Result": verdict}


def row(name, device, chains, compiling, speed):
    figures = {"Seconds to compile": f"{compiling:.0f}", "Effective draws a second": f"{speed:.3g}"}
    return {"Case": name, "Device": "one CPU core" if device == "cpu" else device, "Chains": chains} | figures


@contextlib.contextmanager
def forms_of(device):
    with jax.enable_x64(True), force_vectorised(device != "cpu"):
        yield


@contextlib.contextmanager
def on_the_cpu():
    with force_vectorised(False), jax.default_device("cpu"):
        yield


class Turns:
    """No job is timed while another works."""

    def __init__(self, context, jobs):
        self.busy, self.lock = context.Array("b", [1] * jobs), context.Lock()
        self.job = None

    @contextlib.contextmanager
    def alone(self):
        self.busy[self.job] = 0
        while any(self.busy):
            time.sleep(0.2)
        with self.lock:
            yield


def work(number, job, args, turns, rows):
    (function, name, device), turns.job = job, number
    warnings.simplefilter("ignore")
    if device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    with forms_of(device):
        for found in function(name, device, args, turns):
            print(found, file=sys.stderr, flush=True)
            rows.put((number, found))


def jobs_of(args):
    device = "rehearsal" if args.rehearse else jax.devices()[0].device_kind
    jobs = [
        (time_case, name, place) for name in CASES if name in args.cases for place in dict.fromkeys(["cpu", device])
    ]
    if device != "cpu" and "exact" in args.cases:
        jobs = [*((check_exact, name, device) for name in EXACT), *jobs]
    if "pypomp" in importable(args.cases):
        jobs.append((time_pypomp, "town, by pypomp", device))
    return jobs


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", default=["exact", *CASES, "pypomp"], help="by default: %(default)s")
    parser.add_argument("--chains", type=int, nargs="+", default=[4, 256, 4096])
    parser.add_argument("--steps", type=int, default=300, help="of warm-up, and as many from which the ESS comes")
    parser.add_argument("--seconds", type=float, default=3.0, help="for each timing")
    parser.add_argument("--limit", type=float, default=570.0, help="seconds, after which it prints what it has")
    parser.add_argument("--rehearse", action="store_true")
    args, context, began = parser.parse_args(), multiprocessing.get_context("spawn"), time.perf_counter()
    os.environ.update(JAXBDA_CACHE="", XLA_PYTHON_CLIENT_ALLOCATOR="platform")  # the jobs share the GPU's memory
    jobs, rows = jobs_of(args), context.SimpleQueue()
    turns = Turns(context, len(jobs))
    processes = [context.Process(target=work, args=(*job, args, turns, rows), daemon=True) for job in enumerate(jobs)]
    for process in processes:
        process.start()
    while any(process.is_alive() for process in processes) and time.perf_counter() < began + args.limit:
        time.sleep(0.5)
        for number, process in enumerate(processes):
            if not process.is_alive():
                turns.busy[number] = 0
    found = []
    while not rows.empty():
        found.append(rows.get())
    table = markdown(pd.DataFrame([row for _, row in sorted(found, key=lambda pair: pair[0])]))
    print(table)
    if failed := [job[1:] for job, process in zip(jobs, processes, strict=True) if process.exitcode != 0]:
        sys.exit(f"Failed, or not ended: {failed}")
    sys.exit("WRONG" in table)


if __name__ == "__main__":
    main()
