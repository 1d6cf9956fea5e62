"""The examples in the manual, run as they stand."""

import jax
import numpy as np
import oracle
import pytest
import town
from manual import ROOT, run_page
from monte_carlo import LIMIT, ess, z_score
from scipy import stats

import jaxbda as bda


@pytest.mark.slow
@pytest.mark.float32
def test_the_readme_fits_the_boarding_school():
    summary = run_page("README.md")["fit"].summary()
    assert summary.ess.min() > 400 and 3 < summary["median"]["R0"] < 5 and summary["median"]["rho"] > 0.9


@pytest.mark.slow
@pytest.mark.float32
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_tutorial_finds_what_it_says(monkeypatch):
    monkeypatch.chdir(ROOT)
    page = run_page("docs/tutorial.md")
    assert page["constant"].summary()["upper_95"]["period_I"] < 3 and page["log_bayes_factor"] > 10
    low, high = np.quantile(page["closure"].samples["spread"], [0.025, 0.975], axis=(0, 1))
    assert (low < [2.0, 0.6]).all() and (high > [2.0, 0.6]).all()
    assert page["closed"].summary().upper_95.iloc[-1] <= 4 and page["opened"].summary()["median"].iloc[-1] > 25
    truth, (low, high) = town.outbreak(), np.quantile(page["never_closed"].averted, [0.025, 0.975])
    np.testing.assert_array_equal(truth.data.counts["cases"], page["data"].counts["cases"])
    assert low < np.median(town.averted(truth)) < high < 1.5 * low


@pytest.mark.slow
@pytest.mark.float32
def test_the_week_of_mornings_finds_the_last_weeks_cases():
    page = run_page("docs/mornings.md")
    week = page["fit"].nowcast(jax.random.key(0)).aggregate(7).counts["cases"][..., -1]
    assert 0.001 < np.mean(week < page["truth"].data.counts["cases"][42:49].sum()) < 0.999


def test_the_models_build_and_take_their_data():
    page = run_page("docs/models.md")
    assert page["seir"].transitions == bda.seir(763, page["seir"].priors).transitions
    assert page["outbreak"].data.counts["onsets"].sum() > 50
    assert page["ages"].priors["mu"].batch_shape == (2,)
    assert len(page["villages"].strata) == 3
    bda.kernel(page["town"], page["outbreak"].data)
    bda.kernel(page["eyam"], page["plague"])


@pytest.mark.slow
def test_the_town_is_fitted_and_its_truth_found():
    page = run_page("docs/models.md")
    fit = bda.fit(jax.random.key(0), page["town"], page["outbreak"].data)
    for name, value in page["truth"].items():
        assert ess(fit.samples[name]) > 400
        assert 0.001 < (fit.samples[name] < value).mean() < 0.999


@pytest.mark.slow
@pytest.mark.float32
def test_the_hierarchy_of_outbreaks_has_the_exact_posterior():
    page = run_page("docs/jax.md")
    assert np.isfinite(page["r0"]).all() and np.ptp(page["r0"]) > 0

    flows = [oracle.Flow("S", "I", lambda p: p["R0"] * 0.5 / 12, {"I": 1}), oracle.Flow("I", "R", 0.5)]
    streams = {"cases": oracle.Stream("Binomial", ["I"], detection=0.8)}
    study = oracle.Study(
        list("SIR"), flows, streams, 12, {"R0": ("LogNormal", 0, 1)}, list(range(6)), {"S": 10, "I": 2}
    )
    grid = np.linspace(-2, 3.5, 111)
    likelihoods = np.exp(
        [
            [oracle.log_likelihood(study, {"cases": counts}, {"R0": np.exp(x)}) for x in grid]
            for counts in np.asarray(page["outbreaks"].data.counts["cases"], float)
        ]
    )
    joint = likelihoods[:, None, :] * stats.norm.pdf(grid, grid[:, None], 0.3)  # [outbreak, centre, log R0]
    centre = stats.norm.pdf(grid, 0.7, 0.5) * joint.sum(2).prod(0)
    centre /= centre.sum()
    each = np.einsum("c,ocr->or", centre, joint / joint.sum(2, keepdims=True))
    for name, exact in {"centre": centre, "log_R0": each}.items():
        draws = np.asarray(page["hierarchy"][name], float)[None, 300:]
        assert (ess(draws) > 400).all()
        for power in (1, 2):
            assert (np.abs(z_score(draws**power, exact @ grid**power)) < LIMIT).all()


def test_the_examples_of_time_do_what_they_say():
    page = run_page("docs/time.md")
    cases, hidden = page["dipped"].data.counts["cases"], page["dipped"].curves.hidden[:, 0]
    for days, detection in ((np.arange(42) % 7 < 5, 0.5), (np.arange(42) % 7 >= 5, 0.1)):
        assert stats.binomtest(int(cases[days].sum()), int(hidden[days].sum()), detection).pvalue > 1e-5
    times, counts = page["vaccinated"].curves[:2]
    assert not counts[times <= 10, 0, 3].any() and counts[times >= 30, 0, 3].min() == counts[-1, 0, 3] > 500
    assert page["village"].curves.counts[0].sum() == 500 != page["village"].curves.counts[-1].sum()
    bda.kernel(page["surveyed"], page["survey"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "outbreak", "name", "truth"),
    [("dip", "dipped", "dip", 0.8), ("campaign", "vaccinated", "efficacy", 0.8), ("endemic", "village", "beta", 0.002)],
)
def test_the_examples_of_time_are_fitted(model, outbreak, name, truth):
    page = run_page("docs/time.md")
    draws = bda.fit(jax.random.key(0), page[model], page[outbreak].data).samples[name]
    assert ess(draws) > 400 and 0.001 < (draws < truth).mean() < 0.999


@pytest.mark.slow
def test_the_serosurvey_is_fitted():
    page = run_page("docs/time.md")
    fit = bda.fit(jax.random.key(0), page["surveyed"], page["survey"])
    assert np.median(fit.curves.hidden[:, :, 1]) / page["N"] == pytest.approx(210 / 400, abs=0.05)


def test_the_example_of_people_takes_its_results():
    page = run_page("docs/people.md")
    np.testing.assert_array_equal(page["data"].counts["cases"], [[1, np.nan, 0, 0, np.nan], [0, 0, 1, np.nan, 0]])
    bda.kernel(page["model"], page["data"])
