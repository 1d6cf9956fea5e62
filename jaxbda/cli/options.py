"""The options that declare a model, which both commands take."""

import re
from collections.abc import Callable
from typing import Any

import click

from jaxbda.cli.parsing import assignments, parse_prior
from jaxbda.spec.emissions import Binomial, Incidence, NegativeBinomial, Poisson, Prevalence, Reporting
from jaxbda.spec.presets import seir, sir, sirs

PRESETS = {"sir": sir, "seir": seir, "sirs": sirs}
POSITIVE = click.IntRange(min=1)

_COMPARTMENTS = {"sir": "SIR", "seir": "SEIR", "sirs": "SIR"}
_STAYS = {"sir": "I", "seir": "EI", "sirs": "IR"}
_EMISSIONS: dict[str, Callable[[Any], Reporting]] = {
    "binomial": lambda of: Binomial(of, "rho"),
    "poisson": lambda of: Poisson(of, "rho"),
    "negative-binomial": lambda of: NegativeBinomial(of, "rho", "phi"),
}


def model_options(command: Callable) -> Callable:
    options = [
        click.option("--model", "preset", type=click.Choice(list(PRESETS), case_sensitive=False), required=True),
        click.option("--incidence", is_flag=True, help="The counts are of new cases since the last report."),
        click.option(
            "--emission",
            type=click.Choice(list(_EMISSIONS), case_sensitive=False),
            default="binomial",
            help="How reports come from the true count, with detection rho and, for the last, dispersion phi.",
        ),
        click.option("--initial", multiple=True, metavar="I=3,R=10", help="Known counts at the start; the rest are S."),
        click.option(
            "--shape",
            "shapes",
            multiple=True,
            metavar="E=3,I=2.5",
            help="Of a stay, whose variance is then mean² / shape.",
        ),
        click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=0, metavar="N", help="For random numbers."),
        click.option("--overwrite", is_flag=True, help="Replace earlier results."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def emission_of(preset: str, incidence: bool, emission: str) -> Reporting:
    """A new case is one who becomes infectious."""
    return _EMISSIONS[emission](Incidence("E" if preset == "seir" else "S", "I") if incidence else Prevalence("I"))


def initial_counts(texts: tuple[str, ...], preset: str, population: int) -> dict[str, int] | None:
    pairs = assignments((part for text in texts for part in text.split(",")), "--initial", _COMPARTMENTS[preset], "I=3")
    for name, value in pairs.items():
        if not value.isdecimal():
            raise ValueError(f"--initial has {name}={value}. Give a whole number, 0 or more.")
    counts = {name: int(value) for name, value in pairs.items()}
    return {"S": max(population - sum(counts.values()), 0), **counts} if counts else None


def shapes_of(texts: tuple[str, ...], preset: str) -> dict[str, Any]:
    """Each is a number, or a prior. Commas within its brackets do not part them."""
    parts = (part for text in texts for part in re.split(r",(?![^(]*\))", text))
    pairs = assignments(parts, "--shape", _STAYS[preset], "I=3")
    return {name: parse_prior(text, f"shape_{name}") for name, text in pairs.items()}
