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
from jaxbda.cli.options import POSITIVE, emission_of, model_options, shapes_of
from jaxbda.cli.parsing import assignments, parse_prior
from jaxbda.cli.reading import read_file, reading_options
from jaxbda.cli.strata import initial_of, model_of, pooled, population_of
from jaxbda.cli.weekly import USUAL_STEP, weekly_priors, with_weekly_r
from jaxbda.fitting import fit as fitting
from jaxbda.process.paths.limits import check_simulations
from jaxbda.process.reports import line_up
from jaxbda.spec.data import Data, gaps_in
from jaxbda.spec.default_priors import default_priors
from jaxbda.spec.describing import describe_prior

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
    the command adds to the fit that it made. The exit status is 3 if the draws have not converged.
    """
    data, source, headings = read_file(file, options)
    incidence = _is_incidence(options, headings)
    if incidence and not options["cumulative"] and data.start is None:
        data = _opened(data)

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
    shapes = shapes_of(options["shapes"], preset)
    model = model_of(
        preset,
        population,
        {"beta" if name == "R_start" else name: x for name, x in priors.items()},
        **form,
        shapes=shapes,
    )
    model = with_weekly_r(model, data, weekly_step) if weekly_step else model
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
        job = fitting.blank_record(key, model, data, **settings)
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

    with open_folder(out, job, model, options):
        result = fitting.fit(
            key,
            model,
            data,
            **settings,
            num_samples=options["samples"],
            progress=options["progress"],
            checkpoint=out / CHECKPOINT,
        )
        with contextlib.suppress(BrokenPipeError):  # a reader that left must not cost the files
            click.echo(result)
        if result._kept.shape[1] < options["samples"]:
            raise click.Abort
        ahead = data.times[-1] + _usual_gap(data) * np.arange(1, options["forecast"] + 1)
        write_results(out, result, result.forecast(jax.random.fold_in(key, 1), ahead) if len(ahead) else None)
    return NOT_CONVERGED if result._doubts else 0


def _is_incidence(options: dict[str, Any], headings: list[str]) -> bool:
    """The counts cannot tell, since either kind rises and falls. Only a heading that is the very word is trusted."""
    implying = [name for name in ("incidence", "cumulative", "tally") if options[name]]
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
