"""A file that follows a run, and from which the same run can go on."""

import contextlib
import os
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxbda.chains.run import Run
from jaxbda.fitting.storage import netcdf
from jaxbda.fitting.storage.files import ANOTHER_PATH, as_path, check_writable, claimed, remove_drafts, write_whole
from jaxbda.fitting.storage.snapshot import restore, snapshot_of
from jaxbda.process.reports import line_up
from jaxbda.results.declaration import difference
from jaxbda.results.record import Record, with_draws
from jaxbda.spec.model import Model
from jaxbda.wording import Wording, option

_LEAST_PAUSE = 3.0  # seconds between two writes
_PAUSE_PER_WRITE = 10  # times as long as the last write took


@contextlib.contextmanager
def open_checkpoint(path: str | os.PathLike) -> Iterator["Checkpoint"]:
    """It is this job's alone until the end of the block."""
    path = as_path(path)
    with claimed(path) if jax.process_index() == 0 else contextlib.nullcontext():
        yield Checkpoint(path)


class Checkpoint:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._due, self._written = -np.inf, -1

    def resume(self, fresh: Record, model: Model, num_samples: int) -> tuple[Record, Run | None]:
        """The stored draws and run, if there are any, once they are known to be of the same job."""
        record, run = fresh, None
        if self.path.is_file():
            record, snapshot = netcdf.read(self.path)
            if other := mismatch(record, fresh, model):
                fault = f"The checkpoint {self.path} is of a run with " + other + ". It is left as it is. "
                raise ValueError(fault + "Give " + ANOTHER_PATH + ", or delete it to start afresh.")
            if record.kept is not None and record.kept.shape[1] > num_samples:
                raise ValueError(
                    f"The checkpoint {self.path} already has {record.kept.shape[1]} draws for each chain, more than "
                    + option("num_samples", num_samples)
                    + ". Ask for at least as many, or open it with bda.load."
                )
            run = restore(snapshot, line_up(model, fresh.data), record.request)
            self._written, self._due = run.steps, time.monotonic() + _LEAST_PAUSE
        if jax.process_index() == 0 and (run is None or run.num_samples < num_samples):
            check_writable(self.path)
            remove_drafts(self.path)
        if jax.process_count() > 1:
            mend = f"The processes see different files at {self.path}. Put the checkpoint on a shared disk."
            multihost_utils.assert_equal(np.array(self._written), mend)
        return record, run

    def write_if_due(self, record: Record, run: Run) -> None:
        if time.monotonic() >= self._due:
            self.write(record, run)

    def write(self, record: Record, run: Run) -> None:
        """A disk that fails now must not cost the draws in memory, so that is only a warning."""
        if jax.process_index() != 0 or run.steps == self._written:
            return
        began = time.monotonic()
        try:
            write_whole(self.path, netcdf.encoded(with_draws(record, run), snapshot_of(run)))
            self._written = run.steps
        except (OSError, MemoryError) as error:
            warnings.warn(f"The checkpoint was not brought up to date. {error}", stacklevel=2)
        now = time.monotonic()
        self._due = now + max(_LEAST_PAUSE, _PAUSE_PER_WRITE * (now - began))


def mismatch(stored: Record, fresh: Record, model: Model) -> str | None:
    """What the stored run has that makes it another job."""
    if not _same_data(stored, fresh):
        return "other data"
    if part := difference(stored.declaration, model):
        return f"another model (see its {part})"
    for name in dict.fromkeys([*fresh.request, *stored.request]):
        if (was := stored.request.get(name)) != (now := fresh.request.get(name)):
            return Wording("another key", "another --seed") if name == "key" else option(name, was) + f", not {now!r}"
    return None


def _same_data(stored: Record, fresh: Record) -> bool:
    one, other = stored.data, fresh.data
    return (
        (one.start, one.epoch, one._triangle) == (other.start, other.epoch, other._triangle)
        and np.array_equal(one.times, other.times)
        and stored.observed.keys() == fresh.observed.keys()
        and all(np.array_equal(stored.observed[name], y, equal_nan=True) for name, y in fresh.observed.items())
    )
