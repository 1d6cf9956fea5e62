"""`jaxbda fit`."""

import contextlib
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

from jaxbda import plots
from jaxbda.cli.messages import say
from jaxbda.cli.options import POSITIVE, emission_of, model_options
from jaxbda.cli.parsing import assignments, parse_prior
from jaxbda.cli.reading import read_file, reading_options
from jaxbda.cli.strata import initial_of, model_of, pooled, population_of
from jaxbda.cli.weekly import weekly_priors, weekly_table, with_weekly_r
from jaxbda.fitting import fit as fitting
from jaxbda.fitting.result import Fit
from jaxbda.io.write import csv_bytes
from jaxbda.model.declare.data import Data, gaps_in
from jaxbda.model.declare.default_priors import default_priors
from jaxbda.model.declare.describing import describe_prior
from jaxbda.model.reports import line_up
from jaxbda.sampling.kernel import DEFAULT_WARMUP
from jaxbda.sampling.limits import check_run, check_simulations
from jaxbda.sampling.problem import pose
from jaxbda.storage.files import check_writable, write_whole

_CHECKPOINT, _FIT = "checkpoint.nc", "fit.nc"
_PLOTS: dict[str, Callable[[Fit], Any]] = {
    "compartments.png": plots.compartments,
    "prior_posterior.png": plots.prior_posterior,
    "predictive.png": plots.predictive,
    "reproduction_number.png": plots.reproduction_number,
}
_RESULTS = (_FIT, "summary.csv", *_PLOTS, "weekly_r.csv", "forecast.csv", "forecast.png")


@click.command()
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), required=True, help="For the results.")
@click.option(
    "--population",
    multiple=True,
    required=True,
    metavar="N",
    help="The number of subjects. With --by, North=5000 for each stream.",
)
@model_options
@click.option("--prior", "priors", multiple=True, metavar="'mu=Gamma(1,2)'", help="Or a known number; may be repeated.")
@click.option("--weekly-r", is_flag=True, help="Let R take a random step each week, from R_start.")
@click.option("--weekly-step", type=click.FloatRange(0, 5, min_open=True), default=0.15, metavar="SD", help="Of log R.")
@reading_options
@click.option("--chains", type=POSITIVE, default=4, metavar="N", help="Independent chains.")
@click.option("--samples", type=POSITIVE, default=1000, metavar="N", help="Draws kept for each chain.")
@click.option("--warmup", type=click.IntRange(min=0), default=DEFAULT_WARMUP, metavar="N", help="Steps of tuning.")
@click.option("--thin", type=POSITIVE, default=1, metavar="N", help="Keep one step in this many.")
@click.option("--forecast", type=click.IntRange(0, 20_000), default=0, metavar="N", help="Further reports to predict.")
@click.option("--progress/--no-progress", default=None, help="Show a bar. By default, in a terminal.")
def fit(file: Path, out: Path, preset: str, **options: Any) -> int:
    """Fit a model to a file of counts, and write the summary, the draws and the plots.

    A run that is stopped goes on from its checkpoint when the same command is given again.
    """
    earlier = [name for name in _RESULTS if (out / name).exists()]
    if earlier and not options["overwrite"]:
        raise FileExistsError(f"{out} already has {', '.join(earlier)}. Give another --out, or --overwrite.")
    incidence = bool(options["incidence"] or options["cumulative"] or options["tally"])
    data, source, _ = read_file(file, options)
    if incidence and not options["cumulative"] and data.start is None:
        data = _opened(data)

    population = population_of(options["population"], data, bool(options["by"]))
    form: dict[str, Any] = {
        "initial": initial_of(options["initial"], preset, population),
        "emission": emission_of(preset, incidence, options["emission"]),
    }
    priors = default_priors(preset, population, pooled(data), **form)
    priors = weekly_priors(priors) if options["weekly_r"] else priors
    given = assignments(options["priors"], "--prior", priors, "'mu=Gamma(1,2)'")
    priors |= {name: parse_prior(given[name], name) for name in given}
    model = model_of(
        preset, population, {"beta" if name == "R_start" else name: x for name, x in priors.items()}, **form
    )
    model = with_weekly_r(model, data, options["weekly_step"]) if options["weekly_r"] else model
    with jax.enable_x64(True):  # what is refused should leave no folder behind
        check_run(pose(model, data, "auto"), options["chains"], options["samples"], "auto")
        key = jax.random.key(options["seed"])
    if options["forecast"]:
        check_simulations(line_up(model, data).system, options["forecast"], options["chains"] * options["samples"])
    first, last = (data.describe_time(data.times[k]) for k in (0, -1))
    kind = "new" if incidence else "current"
    say(f"Read {len(data.times):,} reports of {kind} cases, from {first} to {last}: {source}.")
    if len(model.strata) > 1:
        say(f"The {len(model.strata)} strata share their parameters, and everyone mixes with everyone alike.")
    for name, prior in model.priors.items():
        say(f"Prior of {name}: {describe_prior(prior)}" + " (default)" * (name not in given))

    out.mkdir(parents=True, exist_ok=True)
    for name in _RESULTS:
        check_writable(out / name)
    settings = {f"num_{name}": options[name] for name in ("chains", "samples", "warmup")}
    settings |= {"thin": options["thin"], "progress": options["progress"], "checkpoint": out / _CHECKPOINT}
    result = fitting.fit(key, model, data, **settings)
    with contextlib.suppress(BrokenPipeError):  # a reader that left must not cost the files
        click.echo(result)
    if result._kept.shape[1] < options["samples"]:
        raise click.Abort
    _write(result, out, _products(result, jax.random.fold_in(key, 1), options["forecast"]))
    return 0


def _usual_gap(data: Data) -> float:
    return float(np.median(gaps_in(data)))


def _opened(data: Data) -> Data:
    data = Data(data.times, data.counts, data.times[0] - _usual_gap(data), epoch=data._clock)
    say(f"The first count is taken as the cases since {data.describe_time(data.start)}. To change that, give --start.")
    return data


def _products(result: Fit, key: Any, ahead: int) -> dict[str, bytes]:
    import matplotlib

    matplotlib.use("agg")
    products = {"summary.csv": csv_bytes(result.summary())} | {
        name: _png(plot(result)) for name, plot in _PLOTS.items()
    }
    if "drift" in result.samples:
        products["weekly_r.csv"] = csv_bytes(weekly_table(result))
    if ahead:
        forecast = result.forecast(key, result.data.times[-1] + _usual_gap(result.data) * np.arange(1, ahead + 1))
        products["forecast.csv"] = csv_bytes(forecast.summary())
        products["forecast.png"] = _png(plots.forecast(result, forecast))
    return products


def _png(figure: Any) -> bytes:
    from matplotlib import pyplot

    figure.savefig(picture := io.BytesIO(), format="png", dpi=130)
    pyplot.close(figure)
    return picture.getvalue()


def _write(result: Fit, out: Path, products: dict[str, bytes]) -> None:
    """Earlier results stay until all the new ones are ready, and the checkpoint until those are written."""
    result.save(out / _FIT)
    for name, content in products.items():
        write_whole(out / name, content)
    for name in {*_RESULTS, _CHECKPOINT} - {_FIT, *products}:
        (out / name).unlink(missing_ok=True)
    say(f"Wrote {', '.join([_FIT, *products])} in {out}.")
