"""`jaxbda simulate`."""

import datetime
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np
import pandas as pd

from jaxbda.cli.messages import say
from jaxbda.cli.options import POSITIVE, PRESETS, emission_of, initial_counts, model_options, shapes_of
from jaxbda.cli.parsing import assignments, parse_value
from jaxbda.fitting.storage.files import check_writable, write_whole
from jaxbda.io.write import csv_bytes
from jaxbda.process.paths.simulate import simulate as simulate_outbreak
from jaxbda.spec.data import DEFAULT_STREAM, Data, time_index
from jaxbda.spec.naming import listed


@click.command()
@click.option("--out", type=click.Path(dir_okay=False, path_type=Path), help="A CSV file. By default, it is printed.")
@click.option("--population", type=POSITIVE, required=True, metavar="N", help="The number of subjects.")
@model_options
@click.option(
    "--param", "params", multiple=True, metavar="mu=0.5", help="A value for each parameter; rho may be left at 1."
)
@click.option("--reports", type=click.IntRange(1, 20_000), default=30, metavar="N", help="How many counts to write.")
@click.option(
    "--every", type=click.FloatRange(0, min_open=True), default=1.0, metavar="TIME", help="The gap between them."
)
@click.option("--start", type=click.DateTime(["%Y-%m-%d"]), metavar="DATE", help="The date of time 0, as 2020-03-01.")
def simulate(out: Path | None, preset: str, population: int, start: datetime.datetime | None, **options: Any) -> int:
    """Simulate an outbreak, and write its counts as a file that `jaxbda fit` reads.

    The counts are of those who are infectious, unless --incidence is given. Unless --initial says otherwise, it starts
    with one infectious subject.
    """
    if out is not None:
        if out.exists() and not options["overwrite"]:
            raise FileExistsError(f"{out} already exists. Give another --out, or --overwrite.")
        check_writable(out)
    emission = emission_of(preset, options["incidence"], options["emission"])
    names = ["beta", "mu", *["gamma"] * (preset != "sir"), *map(str, emission._terms().values())]
    given = {"rho": "1"} | assignments(options["params"], "--param", names, "mu=0.5")
    if missing := [name for name in names if name not in given]:
        raise ValueError(f"There is no value for {listed(missing)}. Give each as in --param {missing[0]}=0.5.")
    values = {name: parse_value(given[name], f"--param {name}") for name in names}
    initial = initial_counts(options["initial"] or ("I=1",), preset, population)
    model = PRESETS[preset](
        population, values, initial=initial, emission=emission, shapes=shapes_of(options["shapes"], preset)
    )
    times = options["every"] * (np.arange(options["reports"]) + options["incidence"])
    clock = Data(times, np.zeros(len(times)), 0.0, epoch=start)

    with jax.enable_x64(True):
        outbreak = simulate_outbreak(jax.random.key(options["seed"]), model, {}, times, 0.0)
    index = time_index(clock, times)
    counts = np.asarray(outbreak.data.counts[DEFAULT_STREAM], int)
    heading = "incidence" if options["incidence"] else "prevalence"  # which tells `jaxbda fit` what they are
    content = csv_bytes(pd.DataFrame({heading: counts}, index))
    if out is None:
        click.echo(content, nl=False)
    else:
        write_whole(out, content)
        say(f"Wrote {len(times):,} reports in {out}; the largest is {counts.max():,}.")
    return 0
