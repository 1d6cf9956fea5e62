"""Whether the chains agree about the hidden epidemic, which can stand still while every parameter moves.

It has thousands of numbers, so they get an R-hat that needs only each chain's means, and a limit that the worst of so
many does not pass by chance.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxbda.chains.run import Run
from jaxbda.results.declaration import Declaration, people_index
from jaxbda.results.diagnostics import FEWEST_DRAWS, halves
from jaxbda.results.record import Record

HIGHEST_HIDDEN_R_HAT = 1.05


class Disagreement(NamedTuple):
    r_hat: float
    about: str

    @property
    def shortfall(self) -> float:
        """Roughly the factor on the work that would end it."""
        return (self.r_hat**2 - 1) / (HIGHEST_HIDDEN_R_HAT**2 - 1)


def disagreement(record: Record, run: Run) -> Disagreement | None:
    """The worst, if that is past the limit."""
    assert record.kept is not None
    if record.kept.shape[1] < FEWEST_DRAWS and not record.superchains:
        return None
    worst = _about_people(record, run) if record.kept.occupancy else _about_counts(record, record.kept.curves.counts)
    return worst if worst.r_hat > HIGHEST_HIDDEN_R_HAT else None


def _about_people(record: Record, run: Run) -> Disagreement:
    """Every probability that the fit gives for a person, from each chain's own average."""
    sums: Any = run.chains.sums
    states, infected = ((total.T / np.maximum(sums.steps, 1)).T for total in sums.occupancy)
    of_states, of_infection = (_r_hats(shares, shares, record.superchains) for shares in (states, infected))
    r_hats = np.column_stack([of_states.max(0), of_infection])
    person, column = np.unravel_index(r_hats.argmax(), r_hats.shape)
    questions = [*(f"is in {name!r}" for name in record.declaration["compartments"]), "was infected"]
    name = people_index(record.declaration).tolist()[person]
    return Disagreement(float(r_hats.max()), f"whether person {name!r} {questions[column]}")


def _about_counts(record: Record, counts: Any) -> Disagreement:
    """Each stratum's, at the start and at the last report."""
    ends = counts[:, :, [0, -1]]
    ends = ends - ends[0, 0]  # which keeps the squares of large counts accurate
    ends = ends if record.superchains else halves(ends)
    r_hats = _r_hats(ends.mean(1), np.square(ends).mean(1), record.superchains)
    end, stratum, compartment = np.unravel_index(r_hats.argmax(), r_hats.shape)
    when = ("at the start", "at the last report")[end]
    return Disagreement(float(r_hats.max()), f"the number in {_place(record.declaration, stratum, compartment)} {when}")


def _place(declaration: Declaration, stratum: Any, compartment: Any) -> str:
    strata = declaration["strata"]
    return repr(declaration["compartments"][compartment]) + (f" of {strata[stratum]!r}" if strata else "")


def _r_hats(means: np.ndarray, squares: np.ndarray, superchains: int) -> np.ndarray:
    """From each chain's means, and those of the squares. Chains that shared a start count as one."""
    if superchains:
        means, squares = (np.stack([x[k::superchains].mean(0) for k in range(superchains)]) for x in (means, squares))
    between = means.var(0, ddof=min(len(means) - 1, 1))
    within = np.maximum(squares - means**2, 0.0).mean(0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(1 + np.where(between > 0, between / within, 0.0))
