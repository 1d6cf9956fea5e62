"""A record as labelled datasets in ArviZ's groups, for `to_arviz` and for files."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxbda.results.labels import PERIOD, axes_of, form_of, transition_labels
from jaxbda.results.record import Arrays, Kept, Record

Clock = Callable[[str, np.ndarray], tuple]  # from a dimension and its times to an xarray coordinate

_DRAWS = ("chain", "draw")
_DIMENSIONS = (*_DRAWS, "time", "stratum", "compartment")
_OF_COUNTS = {"observed_data", "posterior_predictive", "prior_predictive"}
_OF_PEOPLE = {
    "first": (*_DRAWS, "person"),
    "last": (*_DRAWS, "person"),
    "replicate": (*_DRAWS, "report", "stream"),
    "log_likelihood": (*_DRAWS, "report", "stream"),
    "states": ("time", "person", "compartment"),
    "infected": ("person",),
}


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
    groups, kept = {"observed_data": report_group(record, record.observed, clock)}, record.kept
    if kept is not None:
        groups["posterior"] = _parameters(record, {**kept.samples, **kept.outcomes}, clock)
        groups["sample_stats"] = _dataset({name: (_DRAWS, values) for name, values in kept.stats.items()}, {})
        groups["curves"] = _curves(record, kept, clock)
    if kept is not None and kept.people and kept.occupancy:
        variables = {name: (_OF_PEOPLE[name], x) for name, x in (kept.people | kept.occupancy._asdict()).items()}
        shared = {name: groups["curves"][name] for name in ("time", "report", "compartment", "stream")}
        groups["people"] = _dataset(variables, shared | {"person": _labels(record.declaration["people"]["index"])})
    return groups


def report_group(record: Record, counts: Arrays, clock: Clock) -> Any:
    """Of reports, of people's results, or of draws of reports."""
    safe, axes = variable_names(counts), {1: ("time",), 2: ("time", _free("person", set(counts))), 3: (*_DRAWS, "time")}
    coordinates: dict[str, Any] = {"time": clock("time", np.asarray(record.data.times))}
    if any(values.ndim == 2 for values in counts.values()):
        coordinates[axes[2][1]] = _labels(record.declaration["people"]["index"])
    return _dataset({safe[name]: (axes[values.ndim], values) for name, values in counts.items()}, coordinates)


class Checks(NamedTuple):
    """What ArviZ's checks need, for which the model must be at hand.

    It gets no log likelihood. Given the hidden epidemic, which has seen each report, `arviz.loo` would be biased
    with no sign of it: the posterior never visits a hidden count that a report rules out.
    """

    replicates: Arrays
    prior: Arrays
    prior_reports: Arrays | None


def as_arviz(record: Record, checks: Checks | None) -> Any:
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
    if "people" in groups:  # ArviZ compares like with like, and predictions are of the number who are positive
        groups["constant_data"], groups["observed_data"] = (
            groups["observed_data"],
            report_group(record, record.totals, clock),
        )
    if checks is not None:
        groups["posterior_predictive"] = report_group(record, checks.replicates, clock)
        if checks.prior:
            groups["prior"] = _parameters(record, checks.prior, clock)
        if checks.prior_reports is not None:
            groups["prior_predictive"] = report_group(record, checks.prior_reports, clock)
    groups |= {name: groups[name].map(_whole) for name in groups.keys() & _OF_COUNTS}
    groups = {name: group.copy(deep=True).assign_attrs(inference_library="jaxbda") for name, group in groups.items()}
    return arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xarray.DataTree.from_dict(groups)


def _whole(counts: Any) -> Any:
    """ArviZ tells counts by their type, which with a blank among them must stay a float."""
    return counts.astype(int) if np.isfinite(counts).all() and (counts % 1 == 0).all() else counts


def _parameters(record: Record, draws: Arrays, clock: Clock) -> Any:
    variables, names = {}, variable_names(draws)
    coordinates: dict[str, Any] = {}
    for name, safe in names.items():
        dimensions, taken = [], {*names.values(), *coordinates}
        for k, (axis, labels) in enumerate(axes_of(record.declaration, name, draws[name].shape[2:])):
            if axis == PERIOD:
                dimension = _free(f"{safe}_period", taken)
                coordinates[dimension] = clock(dimension, _openings(record, name))
            else:
                dimension = _free(axis, set(names.values())) if axis else _free(f"{safe}_dim_{k}", taken)
                coordinates[dimension] = _labels(labels)
            dimensions.append(dimension)
        variables[safe] = (*_DRAWS, *dimensions), draws[name]
    return _dataset(variables, coordinates)


def _openings(record: Record, name: str) -> np.ndarray:
    """When each period opens. The first does so with the data, or a unit of time before its end if that is earlier."""
    breaks, data = form_of(record.declaration, name)["breaks"], record.data
    begin = float(data.times[0] if data.start is None else data.start)
    return np.array([breaks[0] - 1 if breaks and breaks[0] <= begin else begin, *breaks])


def _curves(record: Record, kept: Kept, clock: Clock) -> Any:
    declaration, curves = record.declaration, kept.curves
    variables = {
        "counts": ((*_DRAWS, "time", "stratum", "compartment"), curves.counts),
        "transitions": ((*_DRAWS, "time", "stratum", "transition"), curves.transitions),
        "hidden": ((*_DRAWS, "report", "stream"), curves.hidden),
    }
    coordinates = {
        "time": clock("time", np.asarray(curves.times)),
        "report": clock("report", np.asarray(record.data.times)),
        "compartment": _labels(declaration["compartments"]),
        "transition": _labels(transition_labels(declaration)),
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
