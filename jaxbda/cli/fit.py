"""`jaxbda fit`."""

import contextlib
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np

from jaxbda.chains.core import DEFAULT_WARMUP
from jaxbda.chains.limits import check_run
from jaxbda.chains.problem import NO_TABLE, pose
from jaxbda.cli.folder import CHECKPOINT, open_folder, write_results
from jaxbda.cli.messages import say
from jaxbda.cli.morning import is_earlier_morning, with_morning_defaults
from jaxbda.cli.options import POSITIVE, emission_of, model_options, shapes_of
from jaxbda.cli.parsing import assignments, parse_prior
from jaxbda.cli.reading import read_file, reading_options
from jaxbda.cli.strata import initial_of, model_of, pooled, population_of
from jaxbda.cli.weekly import USUAL_STEP, weekly_priors, with_weekly_r
from jaxbda.fitting import fit as fitting
from jaxbda.fitting.result import checked
from jaxbda.fitting.rounds import updated
from jaxbda.fitting.starting import blank_record
from jaxbda.process.paths.limits import check_simulations
from jaxbda.process.reports import line_up
from jaxbda.results.record import Record
from jaxbda.spec.data import Data, gaps_in
from jaxbda.spec.default_priors import default_priors
from jaxbda.spec.describing import describe_prior
from jaxbda.spec.model import Model

NOT_CONVERGED = 3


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
@click.option("--prevalence", is_flag=True, help="The counts are of those who are infectious at each report.")
@click.option("--prior", "priors", multiple=True, metavar="'mu=Gamma(1,2)'", help="Or a known number; may be repeated.")
@click.option("--weekly-r", is_flag=True, help="Let R take a random step each week, from R_start.")
@click.option(
    "--weekly-step",
    type=click.FloatRange(0, 5, min_open=True),
    metavar="SD",
    help=f"Of log R, and {USUAL_STEP} by default. Implies --weekly-r.",
)
@reading_options
@click.option("--chains", type=POSITIVE, default=4, metavar="N", help="Independent chains.")
@click.option("--samples", type=POSITIVE, default=1000, metavar="N", help="Draws kept for each chain.")
@click.option("--warmup", type=click.IntRange(min=0), default=DEFAULT_WARMUP, metavar="N", help="Steps of tuning.")
@click.option("--thin", type=POSITIVE, default=1, metavar="N", help="Keep one step in this many.")
@click.option(
    "--leaps/--no-leaps", default=None, help="Leap over events. By default, if all would take over a few minutes."
)
@click.option("--forecast", type=click.IntRange(0, 20_000), default=0, metavar="N", help="Further reports to predict.")
@click.option("--progress/--no-progress", default=None, help="Show a bar. By default, in a terminal.")
def fit(file: Path, out: Path, preset: str, **options: Any) -> int:
    """Fit a model to a file of counts, and write the summary, the draws and the plots.

    A run that is stopped goes on from its checkpoint when the same command is given again. With a larger --samples,
    the command adds to the fit that it made. With --reported and newer reports, it brings that fit up to date. The exit
    status is 3 if the draws have not converged.
    """
    data, source, headings = read_file(file, options)
    options, incidence = with_morning_defaults(options, data), _is_incidence(options, headings)
    if incidence and not options["cumulative"] and data.start is None:
        data = _opened(data)
    model, given = _model_for(data, preset, incidence, options)
    settings = {"num_chains": options["chains"], "num_warmup": options["warmup"], "thin": options["thin"]}
    settings |= {} if options["leaps"] is None else {"leaps": options["leaps"]}
    with jax.enable_x64(True):  # what is refused should leave no folder behind
        check_run(
            pose(model, data, "auto"),
            options["chains"],
            options["samples"],
            "auto",
            None if options["leaps"] is False else NO_TABLE,
        )
        key = jax.random.key(options["seed"])
        job = blank_record(key, model, data, **settings)
    if options["forecast"]:
        check_simulations(line_up(model, data).system, options["forecast"], options["chains"] * options["samples"])
    first, last = (data.describe_time(data.times[k]) for k in (0, -1))
    kind = "new" if incidence else "current"
    say(f"Read {len(data.times):,} reports of {kind} cases, from {first} to {last}: {source}.")
    if len(model.strata) > 1:
        say(f"The {len(model.strata)} strata share their parameters, and everyone mixes with everyone alike.")
    for name, prior in model.priors.items():
        say(
            f"Prior of {name}: {describe_prior(prior)}"
            + " (default)" * (name not in given and not name.startswith("shape_"))
        )

    def is_earlier(stored: Record) -> bool:
        return is_earlier_morning(stored, job, lambda data: _model_for(data, preset, incidence, options)[0])

    with open_folder(out, job, model, options, is_earlier) as older:
        samples, progress = options["samples"], options["progress"]
        if older is not None and older.data.epoch == data.epoch and older.data.start == data.start:
            say(f"Going on from the fit as of {older.data.describe_time(older.data._triangle.as_of)}.")  # type: ignore[union-attr]
            judged, model = updated(key, (older._record, older._run), model, data, samples, "auto", progress)
            result = checked(judged, model, samples)
        else:
            result = fitting.fit(
                key, model, data, **settings, num_samples=samples, progress=progress, checkpoint=out / CHECKPOINT
            )
        with contextlib.suppress(BrokenPipeError):  # a reader that left must not cost the files
            click.echo(result)
        if result._kept.shape[1] < options["samples"]:
            raise click.Abort
        ahead = data.times[-1] + _usual_gap(data) * np.arange(1, options["forecast"] + 1)
        forecast = result.forecast(jax.random.fold_in(key, 1), ahead) if len(ahead) else None
        nowcast = None if data.as_of is None else result.nowcast(jax.random.fold_in(key, 2))
        write_results(out, result, forecast, nowcast, older)
    return NOT_CONVERGED if result._judged.doubts else 0


def _model_for(data: Data, preset: str, incidence: bool, options: dict[str, Any]) -> tuple[Model, list[str]]:
    """And the names of the priors that were given."""
    population = population_of(options["population"], data, bool(options["by"]))
    form: dict[str, Any] = {
        "initial": initial_of(options["initial"], preset, population),
        "emission": emission_of(preset, incidence, options["emission"]),
    }
    priors = default_priors(preset, population, pooled(data), **form)
    weekly_step = options["weekly_step"] or options["weekly_r"] * USUAL_STEP
    priors = weekly_priors(priors) if weekly_step else priors
    given = assignments(options["priors"], "--prior", priors, "'mu=Gamma(1,2)'")
    priors |= {name: parse_prior(given[name], name) for name in given}
    priors = {"beta" if name == "R_start" else name: x for name, x in priors.items()}
    model = model_of(preset, population, priors, **form, shapes=shapes_of(options["shapes"], preset))
    return with_weekly_r(model, data, weekly_step) if weekly_step else model, list(given)


def _is_incidence(options: dict[str, Any], headings: list[str]) -> bool:
    """The counts cannot tell, since either kind rises and falls. Only a heading that is the very word is trusted."""
    implying = [name for name in ("incidence", "cumulative", "tally", "reported") if options[name]]
    if implying and options["prevalence"]:
        raise click.UsageError(f"--{implying[0]} says that the counts are of new cases. Leave it or --prevalence out.")
    if implying or options["prevalence"]:
        return bool(implying)
    words = {heading.strip().lower() for heading in headings}
    if words in ({"incidence"}, {"prevalence"}):
        return "incidence" in words
    raise click.UsageError(
        "Say what the counts are. Give --incidence if each is the new cases since the last report, --prevalence if it "
        "is the number who are infectious at that time, or --cumulative if it is a running total."
    )


def _usual_gap(data: Data) -> float:
    return float(np.median(gaps_in(data)))


def _opened(data: Data) -> Data:
    data = Data(data.times, data.counts, data.times[0] - _usual_gap(data), epoch=data._clock, missing=data._missing)
    say(f"The first count is taken as the cases since {data.describe_time(data.start)}. To change that, give --start.")
    return data
