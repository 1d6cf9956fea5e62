"""Further rounds of work, on a chain that warm-up left too slow."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from fits import SIR, assert_same_draws, fit_sir
from monte_carlo import assert_matches_posterior

import jaxbda as bda
from jaxbda.fitting import effort
from jaxbda.results.record import thinned
from jaxbda.sampling import run

pytestmark = pytest.mark.filterwarnings("ignore:The draws cannot be trusted")


@pytest.fixture
def stingy(monkeypatch):
    """Warm-up's last word is a twentieth of the doses that it wanted."""

    def adapted(before, num_samples, adapted=run._adapted):
        after = adapted(before, num_samples)
        if after.steps < after.num_warmup:
            return after
        tuning = after.tuning
        tuning = tuning | {
            name: tuning[name]._replace(repeats=tuning[name].repeats / 20) for name in ("block", "joint")
        }
        return replace(after, tuning=jax.tree.map(np.asarray, tuning))

    monkeypatch.setattr(run, "_adapted", adapted)


def test_a_slow_chain_gets_more_work_and_no_more_draws(stingy, monkeypatch, tmp_path):
    settings = {"num_chains": 4, "num_samples": 500, "checkpoint": tmp_path / "run.nc"}
    fit = fit_sir(**settings)
    assert fit.samples["beta"].shape == (4, 500)
    assert fit.summary().ess.min() >= 400 and fit.summary().r_hat.max() <= 1.01
    assert_matches_posterior(fit.samples, SIR)
    assert_same_draws(fit_sir(**settings), fit)
    assert bda.load(settings["checkpoint"]).extend(20).samples["beta"].shape == (4, 520)

    monkeypatch.setattr(effort, "MOST_WORK", 0.0)
    monkeypatch.setattr(effort, "_BLIND_WORK", 0.0)
    with pytest.warns(UserWarning, match="cannot be trusted"):
        assert fit_sir(num_chains=4, num_samples=500).summary().ess.min() < 400


def test_a_quick_look_gets_no_more(stingy):
    with pytest.warns(UserWarning, match="cannot be trusted"):
        assert fit_sir(num_chains=4, num_samples=499).summary().ess.min() < 400


@pytest.mark.slow
def test_thinning_keeps_each_draw_with_its_own_path():
    fit = fit_sir(num_samples=12, keep_paths=True)
    fewer = bda.Fit(thinned(fit._record, 4), fit.model, fit._sampler)
    np.testing.assert_array_equal(fewer.samples["beta"], fit.samples["beta"][:, 2::3])
    np.testing.assert_array_equal(fewer.curves.counts, fit.curves.counts[:, 2::3])
    for chain, draw in np.ndindex(2, 4):
        assert sorted(fewer.histories(chain, draw).entry) == sorted(fit.histories(chain, 3 * draw + 2).entry)
