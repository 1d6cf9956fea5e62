"""A run carried to its end, or to Ctrl-C, with its bar and its checkpoint."""

from dataclasses import replace

from jaxbda.fitting.progress import Bar
from jaxbda.results.record import Record, with_draws
from jaxbda.sampling.run import Run, continue_run
from jaxbda.storage.checkpoint import Checkpoint


def drive(
    record: Record, run: Run, num_samples: int, method: str, bar: Bar, checkpoint: Checkpoint | None = None
) -> tuple[Record, Run]:
    """The record with the new draws, and the run without them."""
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
    return with_draws(record, run), replace(run, stretches=())
