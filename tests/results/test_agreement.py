"""Chains that disagree about the hidden epidemic are doubted, however well their parameters agree."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from fits import PEOPLE, awkward_fit, shared_fit

import jaxbda as bda
from jaxbda.chains.per_person import Occupancy
from jaxbda.fitting.effort import within_an_hour
from jaxbda.fitting.storage.snapshot import restore
from jaxbda.results.agreement import Disagreement, disagreement
from jaxbda.results.summary import doubts

CONVERGED = pd.DataFrame({"ess": [2000.0], "r_hat": [1.0]}, ["beta"])


def with_counts(record, counts, superchains=0):
    kept = record.kept._replace(curves=record.kept.curves._replace(counts=counts))
    return replace(record, kept=kept, superchains=superchains)


@pytest.mark.parametrize(("chains", "draws", "superchains"), [(4, 500, 0), (1, 2000, 0), (256, 2, 8)])
@pytest.mark.parametrize(("knot", "when"), [(0, "at the start"), (-1, "at the last report")])
def test_a_count_of_one_stratum_that_is_stuck(chains, draws, superchains, knot, when):
    record, counts = awkward_fit()._record, 1e9 + np.random.default_rng(0).poisson(5, (chains, draws, 3, 2, 3))
    assert disagreement(with_counts(record, counts, superchains), None) is None
    counts[:, :, knot, 1, 0] = np.arange(chains)[:, None] % 8 + (np.arange(draws) > 1000)
    found = disagreement(with_counts(record, counts, superchains), None)
    assert found.about == f"the number in 'S' of '=adults' {when}"


def test_a_person_about_whom_the_chains_differ():
    fit = bda.load(PEOPLE)
    run = restore(fit._sampler, fit._target, fit._record.request)

    def found(states, infected):
        sums = run.chains.sums._replace(steps=np.full(2, 100.0), occupancy=Occupancy(100 * states, 100 * infected))
        return disagreement(fit._record, replace(run, chains=run.chains._replace(sums=sums)))

    states, infected = np.full(run.chains.sums.occupancy.states.shape, 0.5), np.zeros((2, 4))
    states[0, 3, 2], infected[0, 1] = (0.45, 0.55), 0.02  # as chance would have it
    assert found(states, infected) is None
    infected[0, 1] = 0.7
    assert found(states, infected).about == "whether person 'Ben' was infected"
    states[:, 5, 3, 1] = 0, 1
    assert found(states, infected) == (np.inf, "whether person 'Di' is in 'I'")


@pytest.mark.parametrize("r_hat", [1.06, np.inf])
def test_a_disagreement_is_a_doubt(r_hat):
    assert doubts(CONVERGED, 1000) is None
    assert "for whether" in doubts(CONVERGED, 1000, 0, Disagreement(r_hat, "whether"))


@pytest.mark.filterwarnings("ignore:The draws")
def test_a_stuck_start_is_warned_of_and_gets_more_work():
    fit = shared_fit().extend(700)
    assert fit._judged.doubts is None and not within_an_hour(fit._record, fit._sampler, fit._judged.effort)
    counts = fit.curves.counts.copy()
    counts[:, :, 0, 0, 2] = [[0], [1]]
    stuck = bda.Fit(with_counts(fit._record, counts), fit.model, fit._sampler)
    assert "for the number in 'R' at the start" in stuck._judged.doubts
    assert within_an_hour(stuck._record, fit._sampler, stuck._judged.effort)
