"""Further rounds of work, on a chain that warm-up left too slow."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from fits import SIR, assert_same_draws, fit_sir
from monte_carlo import assert_matches_posterior

import jaxbda as bda
from jaxbda.chains import run
from jaxbda.fitting import effort
from jaxbda.results.record import thinned

pytestmark = pytest.mark.filterwarnings("ignore:The draws cannot be trusted")


@pytest.fixture
def stingy(monkeypatch):
    """Warm-up's last word is a twentieth of the doses that it wanted."""

    def adapted(before, adapted=run._adapted):
        after = adapted(before)
        if after.steps < after.num_warmup:
            return after
        tuning = after.tuning
        tuning = tuning | {
            name: tuning[name]._replace(repeats=tuning[name].repeats / 20) for name in ("block", "joint")
        }
        return replace(after, tuning=jax.tree.map(np.asarray, tuning))

    monkeypatch.setattr(run, "_adapted", adapted)


def has_converged(fit):
    return fit.summary().ess.min() >= 400 and fit.summary().r_hat.max() <= 1.01


def test_a_slow_chain_gets_more_work_and_no_more_draws(stingy, tmp_path):
    settings = {"num_chains": 4, "num_samples": 500, "checkpoint": tmp_path / "run.nc"}
    fit = fit_sir(**settings)
    assert fit.samples["beta"].shape == (4, 500)
    assert has_converged(fit)
    assert_matches_posterior(fit.samples, SIR)
    assert_same_draws(fit_sir(**settings), fit)
    assert bda.load(settings["checkpoint"]).extend(20).samples["beta"].shape == (4, 520)


def test_past_the_budget_a_fit_returns_with_its_estimate_and_extend_goes_on(stingy, monkeypatch, tmp_path):
    monkeypatch.setattr(effort, "_HOUR", 1e6)
    with pytest.warns(UserWarning, match=r"fit\.extend\(\)\. They need roughly [\d,]+ hours"):
        early = fit_sir(num_chains=4, num_samples=500)
    assert early.summary().ess.min() < 400
    early.save(tmp_path / "fit.nc")
    fit = bda.load(tmp_path / "fit.nc").extend()
    assert fit.samples["beta"].shape == (4, 500) and has_converged(fit)
    assert_matches_posterior(fit.samples, SIR)
    assert_same_draws(early.extend(), fit)
    assert_same_draws(fit.extend(), fit)


def test_a_quick_look_gets_no_more_until_it_is_extended(stingy):
    with pytest.warns(UserWarning, match="cannot be trusted"):
        fit = fit_sir(num_chains=4, num_samples=100)
    assert fit.summary().ess.min() < 400
    fit = fit.extend()
    assert fit.samples["beta"].shape == (4, 500) and has_converged(fit)


def test_a_chain_that_is_stuck_is_given_up(stingy, monkeypatch):
    rounds = []
    monkeypatch.setattr(effort, "least_ess", lambda *_: rounds.append(None) or 100.0)
    monkeypatch.setattr(effort, "_HOUR", 1e6)
    fit = fit_sir(num_chains=4, num_samples=500)
    assert len(rounds) == 1
    assert fit.extend().samples["beta"].shape == (4, 500) and len(rounds) == 5  # at 1, 3, 9 and 27 times the work


def test_more_draws_are_more_work():
    few, many = fit_sir(num_samples=10), fit_sir(num_samples=6000)
    assert few.moves == many.moves
    np.testing.assert_array_equal(few.samples["beta"], many.samples["beta"][:, :10])


@pytest.mark.slow
def test_the_papers_sampler_is_extended_by_thinning():
    fit = fit_sir(num_samples=1000, moves="paper", subjects_per_step=1)
    assert not has_converged(fit)
    fit = fit.extend()
    assert fit.samples["beta"].shape == (2, 1000) and has_converged(fit)
    assert_matches_posterior(fit.samples, SIR)


@pytest.mark.slow
def test_thinning_keeps_each_draw_with_its_own_path():
    fit = fit_sir(num_samples=12, keep_paths=True)
    fewer = bda.Fit(thinned(fit._record, 4), fit.model, fit._sampler)
    np.testing.assert_array_equal(fewer.samples["beta"], fit.samples["beta"][:, 2::3])
    np.testing.assert_array_equal(fewer.curves.counts, fit.curves.counts[:, 2::3])
    for chain, draw in np.ndindex(2, 4):
        assert sorted(fewer.histories(chain, draw).entry) == sorted(fit.histories(chain, 3 * draw + 2).entry)
