"""Time `read_data` on invented files of a nation's size, and measure the memory that it adds.

python scripts/benchmark_reading.py [--megabytes 200] [CASE ...]
"""

import argparse
import multiprocessing
import tempfile
import threading
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

COUNTIES = 3200
CASES = {
    "county": ("long", {"counts": "cases", "where": {"county": "County 1234"}}),
    "states": ("long", {"counts": "cases", "by": "state", "tally": 1}),
    "people": ("people", {"time": "onset", "by": "sex", "tally": 7}),
    "wide": ("wide", {"where": {"county": "County 1234"}}),
}


def pieces(kind):
    """Parts of a file, without end."""
    rng, county = np.random.default_rng(0), np.arange(COUNTIES)
    days = pd.date_range("2020-01-01", periods=20_000).strftime("%Y-%m-%d")
    for k, day in enumerate(days):
        ids = k * COUNTIES + county
        places = {"county": [f"County {j}" for j in county], "state": [f"State {j % 50}" for j in county]}
        if kind == "long":
            counts = {"cases": rng.poisson(3000, COUNTIES), "deaths": rng.poisson(30, COUNTIES)}
            yield pd.DataFrame({"date": day, **places, "fips": 1000 + county, **counts})
        elif kind == "people":
            traits = {"age": rng.integers(0, 95, COUNTIES), "sex": rng.choice(["F", "M"], COUNTIES)}
            yield pd.DataFrame({"id": ids, "onset": rng.choice(days[:1000], COUNTIES), **places, **traits})
        else:
            names = pd.Index([f"County {j}" for j in ids], name="county")
            yield pd.DataFrame(rng.poisson(3000, (COUNTIES, 1000)), names, days[:1000]).reset_index()


def write(path, kind, size):
    with path.open("w", newline="") as file:
        for k, frame in enumerate(pieces(kind)):
            frame.to_csv(file, header=k == 0, index=False)
            if file.tell() >= size:
                return


def measure(name, path):
    import jaxbda as bda

    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch():
        while not done.wait(0.01):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    began, cpu = time.perf_counter(), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        data = bda.read_data(path, **CASES[name][1])
    done.set()
    print(
        f"{name}: {path.stat().st_size / 1e6:.0f} MB gave {len(data.counts)} x {len(data.times):,} counts in "
        f"{time.perf_counter() - began:.1f} s ({time.process_time() - cpu:.1f} s of CPU), "
        f"with {(max(sizes) - sizes[0]) / 1e6:.0f} MB more memory"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}; by default, all")
    parser.add_argument("--megabytes", type=float, default=200)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.cases or CASES:
            path = Path(folder, f"{CASES[name][0]}.csv")
            if not path.exists():
                write(path, path.stem, arguments.megabytes * 1e6)
            child = multiprocessing.get_context("spawn").Process(target=measure, args=(name, path))
            child.start()
            child.join()


if __name__ == "__main__":
    main()
