"""A record as labelled datasets in ArviZ's groups, for `to_arviz` and for files."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxbda.results.labels import axes_of
from jaxbda.results.record import Arrays, Kept, Record

Clock = Callable[[str, np.ndarray], tuple]  # from a dimension and its times to an xarray coordinate

_DRAWS = ("chain", "draw")
_DIMENSIONS = (*_DRAWS, "time", "stratum", "compartment")


def variable_names(names: Iterable[str]) -> dict[str, str]:
    """Each name as it is, or if xarray or netCDF would refuse it, the nearest that they take."""
    names = dict.fromkeys(names)
    safe: dict[str, str] = {}
    for name in names:
        nearest = _printable(name).replace("/", "\N{DIVISION SLASH}").strip()
        nearest = nearest.replace("_nc4_non_coord_", "_nc4-non-coord_")  # netCDF's own mark, which readers remove
        if not (nearest[:1].isalnum() or nearest[:1] == "_" or not nearest[:1].isascii()):
            nearest = f"_{nearest}"
        safe[name] = _free(nearest, {*_DIMENSIONS, *safe.values(), *(set(names) - {name})})
    return safe


def _free(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "_"
    return name


def groups_of(record: Record, clock: Clock) -> dict[str, Any]:
    groups = {"observed_data": report_group(record, record.observed, clock)}
    if record.kept is not None:
        groups["posterior"] = _posterior(record, record.kept)
        groups["sample_stats"] = _dataset({name: (_DRAWS, values) for name, values in record.kept.stats.items()}, {})
        groups["curves"] = _curves(record, record.kept, clock)
    return groups


def report_group(record: Record, counts: Arrays, clock: Clock) -> Any:
    safe = variable_names(counts)
    variables = {safe[name]: ((*_DRAWS, "time")[-values.ndim :], values) for name, values in counts.items()}
    return _dataset(variables, {"time": clock("time", np.asarray(record.data.times))})


def as_arviz(record: Record, replicates: Arrays | None) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces its successor
        import arviz
    import xarray

    def as_dates(dimension: str, times: np.ndarray) -> tuple:
        return dimension, record.data.to_dates(times)

    def as_days(dimension: str, times: np.ndarray) -> tuple:
        return dimension, times, {"long_name": f"days since {record.data.describe_time(0)}"}

    try:
        groups = groups_of(record, clock := as_dates)
    except pd.errors.OutOfBoundsDatetime:  # before 1677, under an xarray that counts only in nanoseconds
        groups = groups_of(record, clock := as_days)
    if replicates is not None:
        groups["posterior_predictive"] = report_group(record, replicates, clock)
    groups = {name: group.copy(deep=True).assign_attrs(inference_library="jaxbda") for name, group in groups.items()}
    return arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xarray.DataTree.from_dict(groups)


def _posterior(record: Record, kept: Kept) -> Any:
    draws, variables = {**kept.samples, **kept.outcomes}, {}
    coordinates: dict[str, list] = {}
    names = variable_names(draws)
    for name, safe in names.items():
        axes, taken = axes_of(record.declaration, name, draws[name].shape[2:]), {*names.values(), *coordinates}
        labels = {axis or _free(f"{safe}_dim_{k}", taken): _labels(values) for k, (axis, values) in enumerate(axes)}
        variables[safe] = (*_DRAWS, *labels), draws[name]
        coordinates |= labels
    return _dataset(variables, coordinates)


def _curves(record: Record, kept: Kept, clock: Clock) -> Any:
    declaration, curves = record.declaration, kept.curves
    arrows = [f"{transition['source']} -> {transition['target']}" for transition in declaration["transitions"]]
    arrows = [f"{a} ({arrows[: k + 1].count(a)})" if arrows.count(a) > 1 else a for k, a in enumerate(arrows)]
    variables = {
        "counts": ((*_DRAWS, "time", "stratum", "compartment"), curves.counts),
        "transitions": ((*_DRAWS, "time", "stratum", "transition"), curves.transitions),
        "hidden": ((*_DRAWS, "report", "stream"), curves.hidden),
    }
    coordinates = {
        "time": clock("time", np.asarray(curves.times)),
        "report": clock("report", np.asarray(record.data.times)),
        "compartment": _labels(declaration["compartments"]),
        "transition": _labels(arrows),
        "stream": _labels(declaration["emissions"]),
    }
    dataset = _dataset(variables, coordinates)
    strata = _labels(declaration["strata"])
    return dataset.assign_coords(stratum=strata) if strata else dataset.squeeze("stratum")


def _dataset(variables: dict[str, Any], coordinates: dict[str, Any]) -> Any:
    import xarray

    dataset = xarray.Dataset(variables, coordinates)
    return dataset.assign_coords({name: np.arange(dataset.sizes[name]) for name in _DRAWS if name in dataset.sizes})


def _labels(values: Iterable[Any]) -> list:
    return [_printable(value) if isinstance(value, str) else value for value in values]


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)
