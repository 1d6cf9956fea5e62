"""From a request to a run that is ready to take its steps."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxbda.chains.exactness import can_leap, should_leap
from jaxbda.chains.mapping import taken
from jaxbda.chains.problem import options_in, problem_of
from jaxbda.chains.resume import resumed
from jaxbda.chains.run import Run, start_run, superchains
from jaxbda.chains.start import no_start_error
from jaxbda.chains.state import Problem, Status
from jaxbda.results.declaration import declare
from jaxbda.results.record import Record
from jaxbda.spec.data import Data
from jaxbda.spec.model import Model
from jaxbda.spec.naming import listed


def blank_record(
    key: PRNGKeyArray,
    model: Model,
    data: Data,
    num_chains: int,
    num_warmup: int,
    thin: int,
    moves: str = "auto",
    keep_paths: bool = False,
    **options: Any,
) -> Record:
    """All that tells this job from another, before it has any draws."""
    request = {
        "key": np.asarray(jax.random.key_data(key)).tolist(),
        "num_chains": num_chains,
        "num_warmup": num_warmup,
        "thin": thin,
        "moves": moves,
        "keep_paths": bool(keep_paths),
        **options,
    }
    return Record(declare(model), data, request, moves={}, superchains=superchains(num_chains))


def requested(problem: Problem, request: dict[str, Any], **more: Any) -> Problem:
    """As wide as suits the present device, and with room for more periods of a walk or of noise."""
    target = problem.target.with_spare_periods()
    return problem_of(target, request["moves"], None, request["keep_paths"], **options_in(request) | more)


def may_leap(problem: Problem, request: dict[str, Any]) -> bool:
    return "leaps" not in request and can_leap(problem)


def started(
    key: PRNGKeyArray, problem: Problem, model: Model, record: Record, method: str, older: Run | None = None
) -> Run:
    """From the run on older data, where there is one and that serves."""
    request = record.request
    if older and (run := _resumed(key, older, problem, request, method)):
        return run
    lengths = request["num_chains"], request["num_warmup"], request["thin"]
    run = start_run(key, problem, *lengths, method, may_leap(problem, request))
    for chain in np.flatnonzero(run.chains.state.status == Status.NO_START):
        raise no_start_error(run.problem, model, record.data, taken(run.chains.state, chain))
    return run


def _resumed(key: PRNGKeyArray, older: Run, problem: Problem, request: dict[str, Any], method: str) -> Run | None:
    if older.problem.settings.leaps:
        return resumed(key, older, requested(problem, request, leaps=True), method)
    estimate = older.adaptation.estimate
    has_outgrown = may_leap(problem, request) and should_leap(problem, estimate.events, estimate.cells)
    return None if has_outgrown else resumed(key, older, problem, method)


def check_follows(older: Data, newer: Data) -> None:
    """Whether they are of the same outbreak, on the same clock."""
    if set(newer.counts) != set(older.counts):
        raise ValueError(
            f"The newer data have the streams {listed(newer.counts)}, but this fit is of {listed(older.counts)}. "
            "Give the same streams, or start again with bda.fit."
        )
    was, now = (x.describe_time(x.times[0] if x.start is None else x.start) for x in (older, newer))
    if was != now:
        raise ValueError(
            f"The newer data start at {now}, but this fit starts at {was}. Give all the data so far with that as "
            "their start, or start again with bda.fit."
        )
    if newer.epoch != older.epoch:
        raise ValueError(f"The newer data count their days from {newer.epoch}. Give them epoch={older.epoch}.")
