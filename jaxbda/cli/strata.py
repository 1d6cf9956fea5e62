"""A preset for the data: with `--by`, a stratum for each stream."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import click
import numpy as np

from jaxbda.cli.options import PRESETS, initial_counts
from jaxbda.cli.parsing import assignments
from jaxbda.io.cells import label_key, some
from jaxbda.spec.data import Data
from jaxbda.spec.emissions import Reporting
from jaxbda.spec.model import Model
from jaxbda.spec.presets import Initial, Population
from jaxbda.spec.scope import is_free
from jaxbda.wording import quoted


def population_of(texts: Sequence[str], data: Data, by: bool) -> Population:
    """One number, or a stratum's for each stream. A stream's name may have commas in it."""
    streams = list(data.counts)
    if not any("=" in text for text in texts) and len(streams) == 1:
        size = _size(texts[-1])
        return {streams[0]: size} if by else size
    if not by:
        raise ValueError("--population names strata, but the file is read as one stream. Give --by, or one number.")
    pairs = [pair for text in texts for pair in re.findall(r"(.+?)=([^,=]*)(?:,|$)", text)]
    named = (f"{_stream(name, streams)}={size}" for name, size in pairs)
    sizes = assignments(named, "--population", streams, "North=5000")
    if missing := [name for name in streams if name not in sizes]:
        example = " ".join(f"--population {quoted(f'{name}=5000')}" for name in missing[:2])
        raise ValueError(
            f"With --by, each stream is a stratum, and there is no size for {some(missing, 5)}. "
            f"Give each as in {example}, or leave some out with --where."
        )
    return {name: _size(sizes[name]) for name in streams}


def _size(text: str) -> int:
    try:
        if (size := int(text)) > 0:
            return size
    except ValueError:
        pass
    raise click.BadParameter(f"{text!r} is not a whole number, 1 or more.", param_hint="'--population'")


def _stream(name: str, streams: Sequence[str]) -> str:
    return next((stream for stream in streams if label_key(stream) == label_key(name)), name)


def initial_of(texts: tuple[str, ...], preset: str, population: Population) -> Initial:
    """With strata, each text is like "North:I=3,R=10", and a stratum that has none starts susceptible."""
    if not isinstance(population, Mapping):
        return initial_counts(texts, preset, population)
    given: dict[str, tuple[str, ...]] = dict.fromkeys(population, ())
    for text in texts:
        name, colon, counts = text.rpartition(":")
        name = _stream(name, list(given)) if colon or len(given) > 1 else next(iter(given))
        if name not in given:
            example = quoted(f"{next(iter(given))}:I=3")
            raise ValueError(f"--initial {text!r} names no stratum among {some(given, 5)}. Write it like {example}.")
        given[name] += (counts,)
    if not texts:
        return None
    return {name: initial_counts(given[name], preset, size) or {"S": size} for name, size in population.items()}


def pooled(data: Data) -> Data:
    """All the streams as one, which sets the scale of the default priors."""
    counts = np.array(list(data.counts.values()))
    total = np.where(np.isnan(counts).all(axis=0), np.nan, np.nansum(counts, axis=0))
    return Data(data.times, total, data.start)


def model_of(
    preset: str,
    population: Population,
    priors: dict[str, Any],
    initial: Initial,
    emission: Reporting,
    shapes: dict[str, Any],
) -> Model:
    """A shape that has a prior is the parameter `shape_<compartment>`."""
    priors = priors | {f"shape_{name}": shape for name, shape in shapes.items() if is_free(shape)}
    shapes = {name: f"shape_{name}" if is_free(shape) else shape for name, shape in shapes.items()}
    model = PRESETS[preset](population, priors, initial=initial, emission=emission, shapes=shapes)
    if not model.strata:
        return model
    emissions = {name: replace(emission, of=replace(emission.of, stratum=name)) for name in model.strata}
    return Model(model.compartments, model.transitions, emissions, population, priors, initial)
