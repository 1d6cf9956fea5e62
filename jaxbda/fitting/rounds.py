"""A run carried on, round after round: a new one, a stopped one, or one on newer data."""

import jax
from jaxtyping import PRNGKeyArray

from jaxbda._backend.rng import check_key
from jaxbda.chains.limits import check_run
from jaxbda.chains.mapping import CHAIN_METHODS
from jaxbda.chains.placement import placed
from jaxbda.chains.problem import one_of, options_in, pose
from jaxbda.chains.run import Run
from jaxbda.fitting.driver import Job, drive
from jaxbda.fitting.effort import Policy, next_round, usual_policy, while_it_gains
from jaxbda.fitting.judged import Judged
from jaxbda.fitting.leaping import with_leap_error, with_shorter_leaps
from jaxbda.fitting.progress import open_bar
from jaxbda.fitting.starting import blank_record, check_follows, requested, started
from jaxbda.results.record import Record
from jaxbda.spec.data import Data
from jaxbda.spec.model import Model
from jaxbda.spec.pairing import paired


def carried_on(record: Record, run: Run, job: Job, goes_on: Policy | None) -> Judged:
    """To the job's number of draws, and then in further rounds for as long as the policy says."""
    while True:
        record, run = drive(record, run, job)
        judged = Judged(record, run)
        try:
            judged = Judged(record := with_leap_error(record, run), run)
            if run.num_samples == job.num_samples and (shorter := with_shorter_leaps(record, run)):
                record, run = shorter
                continue
            if goes_on is None or run.num_samples < job.num_samples or not goes_on(record, run, judged.effort):
                return judged
            record, run = next_round(record, run, judged.effort)
            job.bar.further = judged.effort.after_next_round
        except KeyboardInterrupt:  # while the draws are judged, it must not cost them
            return judged


def extended(record: Record, run: Run, total: int, converges: bool, method: str, progress: bool | None) -> Judged:
    with jax.enable_x64(True), placed(run.problem, run.num_chains, method):
        check_run(run.problem, run.num_chains, total, method, run.problem.settings.capacity)
        with open_bar(progress, run.last_step(total)) as bar:
            return carried_on(record, run, Job(total, method, bar), while_it_gains() if converges else None)


def updated(
    key: PRNGKeyArray,
    older: tuple[Record, Run],
    model: Model,
    data: Data,
    num_samples: int,
    method: str,
    progress: bool | None,
) -> tuple[Judged, Model]:
    """The model is the older run's, though its priors may have moved. It is returned on the clock of the new data."""
    key, method = check_key(key), one_of(method, CHAIN_METHODS, "chain_method")
    request = {name: value for name, value in older[0].request.items() if name != "key"}
    with jax.enable_x64(True):
        model, data = paired(model, data)
        check_follows(older[0].data, data)
        problem = pose(model, data, request["moves"], keep_paths=request["keep_paths"], **options_in(request))
        record = blank_record(key, model, data, **request)
        with placed(problem, request["num_chains"], method), open_bar(progress, num_samples) as bar:
            run = started(key, requested(problem, request), model, record, method, older[1])
            check_run(run.problem, run.num_chains, num_samples, method, run.problem.settings.capacity)
            return carried_on(record, run, Job(num_samples, method, bar), usual_policy(record, num_samples)), model
