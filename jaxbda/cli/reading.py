"""The options that say how to read a file."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from jaxbda.io.cells import some
from jaxbda.io.options import Options
from jaxbda.io.read import read_with_layout
from jaxbda.spec.data import Data


def reading_options(command: Callable) -> Callable:
    def choice(*words: str) -> click.Choice:
        return click.Choice(words, case_sensitive=False)

    options = [
        click.option(
            "--time", multiple=True, metavar="COLUMN", help="The column of times; twice for a year and a week."
        ),
        click.option("--counts", metavar="COLUMN", help="The column of counts."),
        click.option("--by", multiple=True, metavar="COLUMN", help="A stream and a stratum for each value in it."),
        click.option("--where", multiple=True, metavar="COLUMN=VALUE", help="Read only these rows; may be repeated."),
        click.option(
            "--tally",
            type=click.FloatRange(0, min_open=True),
            metavar="DAYS",
            help="Count the rows, or add up --counts, in intervals this long. Implies --incidence.",
        ),
        click.option(
            "--reported",
            metavar="COLUMN",
            help="The column of the dates of report, for R now, a nowcast and a forecast. Implies --incidence and "
            "--weekly-r, and by default a negative binomial emission and two weeks of forecast.",
        ),
        click.option("--as-of", metavar="TIME", help="Read only what was reported by then."),
        click.option("--weeks", type=choice("iso", "mmwr"), help="The calendar of numbered weeks."),
        click.option("--dates", type=choice("start", "end"), help="Whether a date opens its period or closes it."),
        click.option(
            "--cumulative/--no-cumulative", default=None, help="The counts are running totals. Implies --incidence."
        ),
        click.option("--corrections", type=choice("back"), help="Take a fall out of the latest earlier counts."),
        click.option(
            "--missing",
            type=choice("unreported", "zero", "carried"),
            help="The new cases at a time with no row; 'carried' means into the next count.",
        ),
        click.option("--start", metavar="TIME", help="When the outbreak starts, and the first interval opens."),
        click.option("--dayfirst/--monthfirst", default=None, help="Whether 03/04/2020 is 3 April or 4 March."),
        click.option("--decimal", type=choice(".", ","), help="The decimal mark."),
        click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
        click.option("--encoding", metavar="NAME", help="If it is not UTF-8: cp1252, utf-16 or another."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def read_file(file: Path, options: dict[str, Any]) -> tuple[Data, str, list[str]]:
    """The data, which columns and rows they came from, and the headings of their counts."""
    where: dict[str, list[str]] = {}
    for text in options["where"]:
        name, equals, value = text.partition("=")
        if not (name.strip() and equals):
            raise ValueError(f"--where {text!r} has no column or no value. Write it like --where region=North.")
        where.setdefault(name.strip(), []).append(value.strip())
    data, layout = read_with_layout(file, Options(**options | {"where": where}))
    headings = [column.name for column in layout.counts.values()]
    parts = [f"times in {layout.time.name!r}"]
    parts.append(f"counts in {some(headings)}" if headings else f"{len(layout.time.codes):,} rows tallied")
    parts += [f"rows with {some(values, 5)} in {name!r}" for name, values in where.items()]
    parts += [f"dates of report in {column.name!r}" for column in layout.reported]
    if layout.by:
        parts.append(f"streams {some(data.counts, 5)} by {some(layout.by)}")
    return data, "; ".join(parts), headings
