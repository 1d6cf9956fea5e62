"""The error of a fit that leaps: measured on its draws, and if it is too large, mended by shorter leaps."""

from dataclasses import replace

import jax
import numpy as np

from jaxbda._backend.programs import per_chain
from jaxbda.chains.run import Run, for_new_window
from jaxbda.moves.joint.move import Joint
from jaxbda.results.per_draw import positions_of
from jaxbda.results.record import Record
from jaxbda.smc.leap_error import HIGHEST_ERROR, leap_error, shortest_leap

_DRAWS_FOR_A_DIMENSION = 10  # below which warm-up's idea of the posterior is the better one

_leap_error = per_chain(leap_error)


def with_leap_error(record: Record, run: Run) -> Record:
    if record.leap is None or record.kept is None:
        return record
    target, (mean, root, _) = run.problem.target, run.tuning[Joint.name].proposal
    if np.prod(record.kept.shape) > _DRAWS_FOR_A_DIMENSION * len(mean) > 0:
        positions = positions_of(np.random.default_rng(0), target.system, record.kept)
        covariance = np.atleast_2d(np.cov(positions.T)) + 1e-6 * root @ root.T
        mean, root = positions.mean(0), np.linalg.cholesky(covariance)
    return replace(record, leap_error=float(jax.device_get(_leap_error(target, mean, root, np.array(record.leap)))))


def with_shorter_leaps(record: Record, run: Run) -> tuple[Record, Run] | None:
    """Without the draws so far, if they err too much and a shorter step can be had."""
    if record.leap is None or not _errs_too_much(record):
        return None
    if (leap := np.array(record.leap / 2)) < shortest_leap(run.problem.target):
        return None
    state = run.chains.state._replace(log_likelihood=run.chains.state.log_likelihood * np.nan)
    tuning = {Joint.name: run.tuning[Joint.name]._replace(leap=leap)}
    chains = for_new_window(run.chains._replace(state=state))
    return replace(record, kept=None), replace(run, chains=chains, tuning=tuning, dropped=run.dropped + run.num_samples)


def leap_warning(record: Record) -> str | None:
    if not _errs_too_much(record):
        return None
    return (
        f"The leaps may move a posterior mean by {record.leap_error:.2f} standard deviations, and cannot be made "
        "shorter. Give the fastest rates tighter priors, or fit a shorter period."
    )


def _errs_too_much(record: Record) -> bool:
    return not (record.leap_error or 0.0) <= HIGHEST_ERROR  # so that NaN does
