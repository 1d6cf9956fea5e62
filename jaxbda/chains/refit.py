"""What the draws so far tell of the posterior, which is far more than warm-up saw."""

from dataclasses import replace

import jax
import numpy as np

from jaxbda._backend.programs import light_program
from jaxbda.adapt.base import Estimate
from jaxbda.adapt.warmup import Adaptation, Observed, refit
from jaxbda.chains.run import Run
from jaxbda.chains.state import Problem
from jaxbda.moves.base import Tunings

_WEIGHT = 100.0  # of their mean and covariance, in effective draws


def with_posterior(run: Run) -> Adaptation:
    sums, old = run.sums, run.adaptation.estimate
    if sums.steps < _WEIGHT:
        return run.adaptation
    offset = sums.position / sums.steps
    covariance = sums.squares / sums.steps - (np.outer(offset, offset) if sums.squares.ndim == 2 else offset**2)
    estimate = Estimate(old.mean + offset, covariance, np.asarray(sums.events / sums.steps), old.cells)  # type: ignore[arg-type]
    return run.adaptation._replace(estimate=estimate, weight=np.array(_WEIGHT))  # type: ignore[arg-type]


def refitted(run: Run) -> Run:
    """With proposals that also reach the places where its chains have lingered."""
    tuning = _refit(run.problem, run.tuning, with_posterior(run).estimate, run.sums.observed)
    return replace(run, tuning=jax.device_get(tuning))


@light_program
def _refit(problem: Problem, tuning: Tunings, estimate: Estimate, observed: Observed) -> Tunings:
    return refit(problem.tuners, tuning, estimate, observed)
