"""More work for the same number of draws, where warm-up asked for too little.

The draws so far are thinned, and the chains go on with larger doses until there are as many as before.
"""

import numpy as np
import pandas as pd

from jaxbda.results.agreement import disagreement
from jaxbda.results.misfit import misfit
from jaxbda.results.record import Record, thinned
from jaxbda.results.summary import HIGHEST_R_HAT, LOWEST_ESS, least_ess
from jaxbda.sampling.doses import MOST_WORK
from jaxbda.sampling.run import Run, with_more_work

_FEWEST_DRAWS = 2000  # in all; whoever asks for fewer wants a quick look
_FACTORS = (1.25, 3.0)  # by which one round multiplies the work
_MEASURABLE_ESS = 40  # below which the chains may be stuck for good
_BLIND_WORK = 2e10  # for a chain, in that case


def with_more_effort(record: Record, run: Run, summary: pd.DataFrame) -> tuple[Record, Run] | None:
    """None if the draws have converged, or are not within reach of it."""
    if record.request["moves"] != "auto" or run.num_chains * run.num_samples < _FEWEST_DRAWS:
        return None
    ess, r_hat = least_ess(summary, disagreement(record, run)), summary.r_hat.max()
    work = run.num_samples * run.thin * float(run.adaptation.step_cost)
    if not (ess < LOWEST_ESS or r_hat > HIGHEST_R_HAT):
        return None
    shortfall = np.fmax(1.25 * LOWEST_ESS / ess, (r_hat - 1) / (HIGHEST_R_HAT - 1))
    if ess < _MEASURABLE_ESS:
        affordable = _BLIND_WORK / work
    else:
        affordable = MOST_WORK / work if LOWEST_ESS / ess < 1.5 * MOST_WORK / work else 0.0
    if affordable < _FACTORS[0] or (work > _BLIND_WORK and misfit(record, run)):
        return None
    kept = max(round(run.num_samples / min(np.clip(shortfall, *_FACTORS), affordable)), 1)
    return (thinned(record, kept), with_more_work(run, kept)) if kept < run.num_samples else None
