"""A run carried to its end, or to Ctrl-C, with its bar and its checkpoint."""

from dataclasses import replace
from typing import Any

from jaxbda.fitting.progress import show, start_at
from jaxbda.results.record import Record, with_draws
from jaxbda.sampling.run import Run, continue_run
from jaxbda.storage.checkpoint import Checkpoint


def drive(
    record: Record, run: Run, num_samples: int, method: str, bar: Any, checkpoint: Checkpoint | None = None
) -> tuple[Record, Run]:
    """The record with the new draws, and the run without them."""
    start_at(bar, run)
    try:
        for later in continue_run(run, num_samples, method):
            run = later
            show(bar, run)
            if checkpoint:
                checkpoint.write_if_due(record, run)
    except KeyboardInterrupt:
        if not run.num_samples:
            raise
    finally:
        bar.close()
        if checkpoint:
            checkpoint.write(record, run)
    return with_draws(record, run), replace(run, stretches=())
