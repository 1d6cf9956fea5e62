"""A run carried to its end, or to Ctrl-C, with its bar and its checkpoint."""

from dataclasses import replace
from typing import NamedTuple

from jaxbda.chains.run import Run, continue_run
from jaxbda.fitting.progress import Bar
from jaxbda.fitting.storage.checkpoint import Checkpoint
from jaxbda.process.system import System
from jaxbda.results.per_draw import derived_from, free_params
from jaxbda.results.record import Record, with_draws


class Job(NamedTuple):
    num_samples: int
    chain_method: str
    bar: Bar
    checkpoint: Checkpoint | None = None


def drive(record: Record, run: Run, job: Job) -> tuple[Record, Run]:
    """The record with the new draws, and the run without them."""
    num_samples, method, bar, checkpoint = job
    record = _with_todays_r0(record, run.problem.target.system)
    bar.start_at(run, num_samples)
    try:
        for later in continue_run(run, num_samples, method):
            run = later
            bar.show(run)
            if checkpoint:
                checkpoint.write_if_due(record, run)
    except KeyboardInterrupt:
        if not run.num_samples:
            raise
    finally:
        if checkpoint:
            checkpoint.write(record, run)
    return with_draws(record, run), replace(run, chunks=())


def _with_todays_r0(record: Record, system: System) -> Record:
    """The releases that took peaks from a grid could also get R0 wrong, and new draws must not be mixed with those."""
    if record.kept is None or record.exact_peaks:
        return record
    samples = free_params(system, record.kept.samples) | derived_from(system, record.kept)
    return replace(record, kept=record.kept._replace(samples=samples))
