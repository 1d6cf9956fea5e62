"""`fit`: from a model and data to a posterior, with nothing to set."""

import contextlib
import os
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from jaxbda._backend.programs import numpy_rules
from jaxbda._backend.rng import check_key
from jaxbda.chains.core import DEFAULT_WARMUP
from jaxbda.chains.limits import check_run
from jaxbda.chains.mapping import CHAIN_METHODS
from jaxbda.chains.placement import placed
from jaxbda.chains.problem import NO_TABLE, checked_options, one_of, pose, warn_of_doubts
from jaxbda.fitting.driver import Job
from jaxbda.fitting.effort import usual_policy
from jaxbda.fitting.progress import open_bar
from jaxbda.fitting.result import Fit, checked
from jaxbda.fitting.rounds import carried_on
from jaxbda.fitting.starting import blank_record, may_leap, requested, started
from jaxbda.fitting.storage.checkpoint import open_checkpoint
from jaxbda.spec.data import Data
from jaxbda.spec.model import Model
from jaxbda.spec.pairing import paired
from jaxbda.spec.whole import whole_number


@numpy_rules()
def fit(
    key: PRNGKeyArray,
    model: Model,
    data: Data,
    *,
    num_chains: int = 4,
    num_samples: int = 1000,
    num_warmup: int = DEFAULT_WARMUP,
    thin: int = 1,
    moves: str = "auto",
    chain_method: str = "auto",
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    keep_paths: bool = False,
    subjects_per_step: int | None = None,
    bridge: str | None = None,
    particles: int | None = None,
    leaps: bool | int | None = None,
) -> Fit:
    """Sample the posterior of the parameters and the hidden epidemic, in float64.

    Under moves="auto", and with 2,000 draws or more in all, it works on until the ESS is 400 and R-hat 1.01, if that
    should take under about an hour of CPU time. It warns if they fall short, or if the model is far from the
    data. Ctrl-C after warm-up returns the draws so far.

    Args:
        num_samples: Draws kept for each chain. The sampler chooses how much work lies between two of them.
        num_warmup: Steps in which the sampler tunes itself, which are not kept.
        thin: Keep one step in this many.
        moves: "auto", the fastest exact mix that warm-up finds; "paper", the published algorithm; or "pmmh",
            particle MCMC with a bootstrap filter.
        chain_method: "parallel" uses every core, or every GPU. "auto" does the same, but keeps a few chains on the CPU
            where that should be faster. Also "vectorized" and "sequential".
        progress: Whether to show a bar. By default, in a terminal and in Jupyter.
        checkpoint: A file that follows the run. The same call goes on from it, to the same draws as if it had never
            stopped. A larger `num_samples` extends it.
        keep_paths: Keep every draw's whole event table, for `fit.histories`.
        subjects_per_step: Under "paper", the subject updates between two updates of the parameters.
        bridge: Under "paper", how to fill in event times: "uniformization", the default, or "rejection".
        particles: Under "pmmh", their number. By default warm-up chooses it.
        leaps: False draws every event. True leaps over them where they are many, in steps so short that no posterior
            mean moves by 0.05 standard deviations. By default it leaps only if every event would take over a few
            minutes. Under "pmmh", a number: simulate by that many plain tau-leaps between reports.
    """
    key = check_key(key)
    num_chains, thin = whole_number(num_chains, "num_chains", 1), whole_number(thin, "thin", 1)
    num_samples, num_warmup = whole_number(num_samples, "num_samples", 1), whole_number(num_warmup, "num_warmup", 0)
    one_of(chain_method, CHAIN_METHODS, "chain_method")
    options: dict[str, Any] = {
        "subjects_per_step": subjects_per_step,
        "bridge": bridge,
        "particles": particles,
        "leaps": leaps,
    }
    with jax.enable_x64(True), contextlib.ExitStack() as stack:
        model, data = paired(model, data)
        problem = pose(model, data, moves, keep_paths=keep_paths, **options)
        given = checked_options(options, moves, problem.target.system)
        stack.enter_context(placed(problem, num_chains, chain_method))
        record, run = blank_record(key, model, data, num_chains, num_warmup, thin, moves, keep_paths, **given), None
        problem = requested(problem, record.request)
        check_run(
            problem, num_chains, num_samples, chain_method, NO_TABLE if may_leap(problem, record.request) else None
        )
        warn_of_doubts(model, data)
        file = None if checkpoint is None else stack.enter_context(open_checkpoint(checkpoint))
        if file:
            record, run = file.resume(record, model, num_samples)
        with open_bar(progress, num_warmup + num_samples * thin) as bar:
            run = run or started(key, problem, model, record, chain_method)
            check_run(run.problem, num_chains, num_samples, chain_method, run.problem.settings.capacity)
            goes_on = usual_policy(record, num_samples)
            judged = carried_on(record, run, Job(num_samples, chain_method, bar, file), goes_on)
    return checked(judged, model, num_samples)
