"""Fits as netCDF files, laid out as docs/saving.md says.

Every later release must read what is written here. To change what a stored name means, raise FORMAT and go on
reading the old one. Only the group "sampler" is exempt.
"""

import contextlib
import datetime as dt
import io
import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxbda.chains.per_person import Occupancy, PeopleDraw
from jaxbda.fitting.storage.checksums import ATTRIBUTE, checksums
from jaxbda.fitting.storage.files import claimed, write_whole
from jaxbda.fitting.storage.integrity import seal_of, sound_bytes
from jaxbda.fitting.storage.snapshot import Snapshot
from jaxbda.process.paths.curves import Curves
from jaxbda.results.groups import groups_of, variable_names
from jaxbda.results.paths import Paths
from jaxbda.results.record import Arrays, Kept, Record
from jaxbda.spec.clock import Clock, clock_of_numbers, is_fixed
from jaxbda.spec.data import Data, amended, restored
from jaxbda.spec.triangle import COLUMNS, Triangle

FORMAT = 3  # whose peaks are the events', unless `exact_peaks` says otherwise; 2 only adds to 1

_PATHS = {  # each field's variable and dimensions
    "start": ("start", ("chain", "draw", "state")),
    "size": ("num_events", ("chain", "draw")),
    "time": ("event_time", ("event",)),
    "reaction": ("event_channel", ("event",)),
    "subject": ("event_subject", ("event",)),
    "first": ("first_state", ("chain", "draw", "subject")),
}
_WORTH_COMPRESSING = 1024  # numbers


def write(path: Path, record: Record, snapshot: Snapshot) -> None:
    with claimed(path):  # a run that has it for its checkpoint would write over it
        pass
    write_whole(path, encoded(record, snapshot))


def encoded(record: Record, snapshot: Snapshot) -> bytes:
    """The file is made in memory, since HDF5 takes the process down with it when a disk fills."""
    import h5netcdf
    import xarray

    data, kept = record.data, record.kept
    units = _time_attributes(data)
    groups = groups_of(record, lambda dimension, times: (dimension, times, units))
    streams = variable_names(record.observed)
    contents = {
        "model": record.declaration,
        "request": record.request,
        "moves": record.moves,
        "chains": {"superchains": record.superchains, "device": record.device, "exact_peaks": record.exact_peaks}
        | ({} if record.leap is None else {"leap": record.leap, "leap_error": record.leap_error}),
        "clock": _clock(data),
        "streams": {name: streams.get(name, next(iter(streams.values()))) for name in data.counts},
    }
    if kept is not None:
        safe = variable_names([*kept.samples, *kept.outcomes])
        contents["samples"] = {name: safe[name] for name in kept.samples}
        contents["outcomes"] = {name: safe[name] for name in kept.outcomes}
        groups["curves"] = groups["curves"].map(lambda x: x.astype(np.int64) if (x % 1 == 0).all() else x)
        columns = {_PATHS[field]: values for field, values in kept.paths._asdict().items() if values is not None}
        groups["paths"] = xarray.Dataset({name: (dimensions, values) for (name, dimensions), values in columns.items()})
        if kept.stages is not None:
            groups["stages"] = xarray.Dataset(
                {"last": (("chain", "draw", "stratum", "stage")[: kept.stages.ndim], kept.stages)}
            )
    if data._triangle is not None:
        rows = data._triangle.rows
        rows["stream"] = pd.Index(list(data.counts)).get_indexer(rows.stream)
        groups["triangle"] = xarray.Dataset({name: ("cell", rows[name].to_numpy()) for name in rows})
        contents["clock"]["as_of"] = data._triangle.as_of  # type: ignore[index]
    groups["sampler"] = xarray.Dataset(_sampler_variables(snapshot), attrs={"facts": json.dumps(snapshot.facts)})
    for group in groups.values():
        for variable in group.variables.values():
            if variable.size >= _WORTH_COMPRESSING and variable.dtype.kind in "fiu":
                variable.encoding = {"zlib": True, "complevel": 1, "shuffle": True}
    root = xarray.Dataset(attrs={"jaxbda_format": FORMAT} | {name: json.dumps(part) for name, part in contents.items()})
    root.attrs[ATTRIBUTE] = json.dumps(checksums({"": root, **groups}))
    with h5netcdf.File(memory := io.BytesIO(), "w") as file:
        root.dump_to_store(xarray.backends.H5NetCDFStore(file, mode="w"))
        for name, group in groups.items():
            group.dump_to_store(xarray.backends.H5NetCDFStore(file.create_group(name), mode="w"))
    return memory.getvalue() + seal_of(memory.getvalue())


def read(path: Path) -> tuple[Record, Snapshot]:
    import h5netcdf

    with h5netcdf.File(io.BytesIO(sound_bytes(path)), "r") as file:
        if (version := file.attrs["jaxbda_format"]) > FORMAT:
            raise ValueError(f"{path} is in format {version}, and this jaxbda reads up to {FORMAT}. Upgrade jaxbda.")
        model, request, moves, clock = (json.loads(file.attrs[name]) for name in ("model", "request", "moves", "clock"))
        counts = _named(file, "observed_data", "streams")
        times = file["observed_data/time"][...]
        people = model.get("people", {}).get("index", ())
        data = restored(times, counts, clock["start"], _stored_clock(clock, times), people)
        if "triangle" in file.groups:
            rows = pd.DataFrame({name: file["triangle"][name][...] for name in COLUMNS})
            rows["stream"] = np.array(list(counts), object)[rows.stream]
            data = amended(data, _triangle=Triangle(rows, clock["as_of"]))
        kept = _kept(file, model) if "posterior" in file.groups else None
        return Record(model, data, request, moves, kept, **json.loads(file.attrs.get("chains", "{}"))), _snapshot(file)


def _time_attributes(data: Data) -> dict[str, str]:
    """xarray turns such units into dates in nanoseconds, and refuses the file if those cannot hold them."""
    if data.epoch is None:
        return {}
    days = np.array([0, data.times[0] if data.start is None else data.start, data.times[-1]])
    years = data.to_dates(days).astype("datetime64[Y]").astype(int) + 1970
    fits = years.min() > pd.Timestamp.min.year and years.max() < pd.Timestamp.max.year and np.ptp(years) < 290
    return {"units" if fits else "long_name": f"days since {data.epoch.to_pydatetime().replace(tzinfo=None)}"}


def _clock(data: Data) -> dict[str, Any]:
    start = None if data.start is None else float(data.start)
    if data._clock is None:
        return {"start": start, "epoch": None, "zone": None}
    epoch, elapsed, bare = data._clock
    # dateutil names a zone by its file.
    zone = (
        None if not epoch.tzinfo or is_fixed(epoch.tzinfo) else re.sub(r".*zoneinfo/(.*)'\)", r"\1", str(epoch.tzinfo))
    )
    return {"start": start, "epoch": epoch.to_pydatetime().isoformat(), "zone": zone, "elapsed": elapsed, "bare": bare}


def _stored_clock(clock: dict[str, Any], times: np.ndarray) -> Clock | None:
    if clock["epoch"] is None:
        return None
    epoch = pd.Timestamp(dt.datetime.fromisoformat(clock["epoch"]))
    if clock["zone"] is not None:
        with contextlib.suppress(KeyError, ValueError):  # a zone unknown here keeps its offset
            epoch = epoch.tz_convert(clock["zone"])
    if "elapsed" in clock or epoch.tzinfo is None:
        return Clock(epoch, clock.get("elapsed", False), clock.get("bare", False))
    # A file that does not say has elapsed time, which is the calendar's too unless the clocks changed.
    days = np.append(times, clock["start"] or 0)
    changed = not np.array_equal(Clock(epoch, True).dates(days), Clock(epoch, False).dates(days))
    return Clock(epoch, True) if changed else clock_of_numbers(times, epoch)


def _named(file: Any, group: str, names: str) -> Arrays:
    return {name: file[group].variables[variable][...] for name, variable in json.loads(file.attrs[names]).items()}


def _kept(file: Any, declaration: dict[str, Any]) -> Kept:
    def curve(name: str) -> Any:
        values = file["curves"][name][...].astype(float)
        return values if declaration["strata"] or name in ("time", "hidden") else values[:, :, :, None]

    def of_people(fields: tuple[str, ...]) -> Any:
        return {name: file["people"][name][...] for name in fields} if "people" in file.groups else None

    stats, paths, occupancy = file["sample_stats"], file["paths"].variables, of_people(Occupancy._fields)
    return Kept(
        samples=_named(file, "posterior", "samples"),
        outcomes=_named(file, "posterior", "outcomes"),
        stats={name: stats[name][...] for name in stats.variables if name not in stats.dimensions},
        curves=Curves(
            times=curve("time"), counts=curve("counts"), transitions=curve("transitions"), hidden=curve("hidden")
        ),
        paths=Paths(**{field: paths[name][...] for field, (name, _) in _PATHS.items() if name in paths}),
        people=of_people(PeopleDraw._fields),
        occupancy=occupancy and Occupancy(**occupancy),
        stages=file["stages/last"][...] if "stages" in file.groups else None,
    )


def _sampler_variables(snapshot: Snapshot) -> dict[str, tuple]:
    return {
        f"leaf_{k}": (
            f"size_{array.size}",
            array.ravel().view(np.int8) if array.dtype == bool else array.ravel(),
            {"leaf": json.dumps([path, array.shape, array.dtype.name])},
        )
        for k, (path, array) in enumerate(snapshot.arrays.items())
    }


def _snapshot(file: Any) -> Snapshot:
    """Empty if the group is absent or in another form, which costs only the chance to extend."""
    try:
        arrays = {}
        for variable in file["sampler"].variables.values():
            path, shape, dtype = json.loads(variable.attrs["leaf"])
            arrays[path] = variable[...].astype(dtype).reshape(shape)
        return Snapshot(json.loads(file["sampler"].attrs["facts"]), arrays)
    except (KeyError, TypeError, ValueError):
        return Snapshot({}, {})
