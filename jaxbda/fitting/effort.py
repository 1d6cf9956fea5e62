"""More work for the same number of draws, until they have converged.

In each round the draws so far are thinned, and the chains go on with more work between draws until there are as many
as before. Work is in nominal nanoseconds, so that no clock decides the result.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxbda._backend.device import vectorised
from jaxbda.chains.refit import refitted
from jaxbda.chains.run import Run, with_more_work
from jaxbda.results.agreement import Disagreement
from jaxbda.results.misfit import misfit
from jaxbda.results.record import Record, thinned
from jaxbda.results.summary import HIGHEST_R_HAT, LOWEST_ESS, least_ess

FEWEST_DRAWS = 2000  # in all; whoever asks for fewer wants a quick look

_HOUR = 2.7e12  # the work that takes about a CPU hour
_DIAGNOSIS = 4e10  # past which no more is spent on a model that is far from the data
_PATIENCE = 10  # the factor by which the estimate may grow, once the user has asked to go on
_MARGIN = 1.25  # over the least ESS, which is itself an estimate
_GROWTH = 1.15, 3.0  # the least and the most by which a round multiplies the work
_POORLY_TUNED = 2.0  # the shortfall from which a round also fits its proposals again
_MOST_SHORTFALL = 1000.0  # that of a chain which never moved


class Effort(NamedTuple):
    each: float  # spent on one chain's draws
    in_turn: int  # the chains whose work adds up
    shortfall: float  # the factor by which that must grow; 1 if they have converged

    @classmethod
    def of(cls, run: Run, summary: pd.DataFrame, hidden: Disagreement | None) -> "Effort":
        in_turn = 1 if vectorised() else run.num_chains
        each = run.num_samples * run.thin * float(run.adaptation.step_cost)
        ess, r_hat = least_ess(summary, hidden), summary.r_hat.max()
        if not (ess < LOWEST_ESS or r_hat > HIGHEST_R_HAT):
            return cls(each, in_turn, 1.0)
        # The highest R-hat is partly a fluke, whose excess falls with the square of the work.
        shortfall = np.fmax(_MARGIN * LOWEST_ESS / ess, np.sqrt(max(r_hat - 1, 0) / (HIGHEST_R_HAT - 1)))
        return cls(each, in_turn, float(np.clip(shortfall, _GROWTH[0], _MOST_SHORTFALL)))

    @property
    def spent(self) -> float:
        return self.each * self.in_turn

    @property
    def remaining(self) -> float:
        return self.spent * (self.shortfall - 1)

    @property
    def after_next_round(self) -> float:
        """For one chain."""
        return self.each * max(self.shortfall - _GROWTH[1], 0.0)

    def fits_into(self, budget: float) -> bool:
        """What is spent counts for half, so that a fit does not give up just before the end. A chain that is stuck
        stops too, since its estimate grows with every round."""
        return self.remaining + self.spent / 2 < budget

    def duration(self) -> str | None:
        """Of what remains, unless that is a moment."""
        minutes = 60 * self.remaining / _HOUR
        if minutes < 2:
            return None
        number, unit = (minutes, "minutes") if minutes < 120 else (minutes / 60, "hours")
        return f"roughly {float(f'{number:.1g}'):,.0f} {unit} of CPU time"


Policy = Callable[[Record, Run, Effort], bool]  # whether to go on


def within_an_hour(record: Record, run: Run, effort: Effort) -> bool:
    if effort.shortfall == 1 or not effort.fits_into(_HOUR):
        return False
    return effort.spent < _DIAGNOSIS or not misfit(record, run)


def usual_policy(record: Record, num_samples: int) -> Policy | None:
    is_in_earnest = record.request["moves"] == "auto" and record.request["num_chains"] * num_samples >= FEWEST_DRAWS
    return within_an_hour if is_in_earnest else None


def while_it_gains() -> Policy:
    budget = 0.0

    def goes_on(record: Record, run: Run, effort: Effort) -> bool:
        nonlocal budget
        budget = budget or max(_HOUR, _PATIENCE * effort.spent * effort.shortfall)
        return effort.shortfall > 1 and effort.fits_into(budget)

    return goes_on


def next_round(record: Record, run: Run, effort: Effort) -> tuple[Record, Run]:
    kept = max(int(run.num_samples / min(effort.shortfall, _GROWTH[1])), 1)
    return thinned(record, kept), with_more_work(refitted(run) if effort.shortfall > _POORLY_TUNED else run, kept)
