"""Each morning's work: a nowcast, and a fit of newer data."""

import functools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from compilations import compilations
from fits import SIR, fit_sir, shared_fit
from late_reports import LATE, MONDAY, day, drifting, known_on, line_list
from monte_carlo import LIMIT, ess, z_score
from scipy import stats

import jaxbda as bda

KEY = jax.random.key(0)


@functools.cache
def outbreak(seed=0, days=70):
    """Its parameters, its truth and its line list."""
    model, key = drifting(), jax.random.key(seed)
    clock = bda.Data(day(range(1, days + 1)), np.zeros(days), start=MONDAY)
    truth = bda.prior_predictive(key, model, clock, 1)
    return truth, line_list(np.random.default_rng(seed), truth.counts["cases"][0, 0])


def morning(today, seed=0, **options):
    return bda.fit(jax.random.key(today), drifting(), known_on(outbreak(seed)[1], today), **options)


@pytest.mark.filterwarnings("ignore:The draws")
def test_an_update_has_the_exact_posterior_of_the_newer_data_and_compiles_nothing(tmp_path):
    data = SIR.data()
    counts = data.counts["cases"][:-1] + np.eye(5)[2]  # one of which is then revised
    fit_sir(data=bda.Data(data.times[:-1], counts), num_warmup=100, num_samples=3000).save(tmp_path / "fit.nc")
    older = bda.load(tmp_path / "fit.nc")
    with compilations() as compiled:
        newer = older.update(KEY, data)
    assert not compiled and newer._run.origin.step == 100 and newer.data.times[-1] == data.times[-1]
    for name, exact in SIR.posterior().items():
        assert (np.abs(z_score(newer.samples[name], exact.mean, exact.mean_error)) < LIMIT).all()


@pytest.mark.parametrize(
    ("newer", "message"),
    [
        (bda.Data([0, 1], {"deaths": [1, 2]}), "have the streams 'deaths', but this fit is of 'cases'"),
        (bda.Data([1, 2], [1, 2]), "start at time 1, but this fit starts at time 0"),
        (bda.Data([0, 1], [1, 2], epoch="2024-01-01"), "start at 2024-01-01, but"),
    ],
)
def test_other_data_are_refused(newer, message):
    with pytest.raises(ValueError, match=message):
        shared_fit().update(KEY, newer)


def test_a_nowcast_needs_dates_of_report():
    with pytest.raises(ValueError, match="needs to know when each case was reported"):
        shared_fit().nowcast(KEY)


def test_a_saved_fit_has_its_triangle_and_gives_a_nowcast():
    fit = bda.load(LATE, model=drifting())
    assert fit.data.as_of == day(30) and fit.data.triangle["count"].sum() == fit.data.counts["cases"].sum()
    now = fit.nowcast(KEY)
    so_far, eventual = fit.data.counts["cases"][-len(now.times) :], now.counts["cases"]
    assert (
        now.dates[-1] == day(30) and (eventual >= so_far).all() and eventual[..., -7:].mean() > 1.5 * so_far[-7:].mean()
    )
    np.testing.assert_array_equal(now.aggregate(5).counts["cases"][..., -1], eventual[..., -5:].sum(-1))
    assert len(bda.plots.nowcast(fit, now).axes) == 1
    later = fit.data.until(day(30))
    assert now.score(later).index.get_level_values(-1).max() < day(24)  # incomplete counts are no truth


@pytest.mark.slow
def test_thirty_updates_agree_with_a_fresh_fit():
    fit, cases = morning(33), outbreak()[1]
    fit = fit.update(KEY, known_on(cases, 34))
    with compilations() as compiled:
        for today in range(35, 56):  # past three new weeks of the walk
            fit = fit.update(jax.random.key(today), known_on(cases, today))
    assert not compiled
    for today in range(56, 64):
        fit = fit.update(jax.random.key(today), known_on(cases, today))
    fresh = morning(63)
    for ours, theirs in zip(
        *([x.samples["R"], x.samples["drift"][..., 1:], x.curves.hidden] for x in (fit, fresh)), strict=True
    ):
        for power in (1, 2):
            ours_, theirs_ = ((x - theirs.mean((0, 1))) ** power for x in (ours, theirs))
            error = theirs_.std((0, 1)) / np.sqrt(ess(theirs_))
            assert (np.abs(z_score(ours_, theirs_.mean((0, 1)), error)) < LIMIT).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The draws")
def test_r_now_the_nowcast_and_the_forecast_cover_as_they_should():
    ranks, rng = [], np.random.default_rng(0)
    for seed in range(60):
        today, truth = 36 + seed % 14, outbreak(seed)[0]
        fit, counts = morning(today, seed, num_chains=2, num_warmup=150, num_samples=400), truth.counts["cases"][0, 0]
        susceptible = truth.curves.counts[0, 0, np.searchsorted(truth.curves.times, today), 0, 0] / 200_000
        r_now = truth.samples["R"][0, 0] * np.exp(truth.samples["drift"][0, 0, (today - 1) // 7]) * susceptible
        pairs = [
            (fit.reproduction_number()[..., -1], r_now),
            (fit.nowcast(KEY).aggregate(7).counts["cases"][..., -1], counts[today - 7 : today].sum()),
            (fit.forecast(KEY, [today + 7]).counts["cases"], counts[today : today + 7].sum()),
        ]
        ranks.append([np.mean(draws < value) + rng.random() * np.mean(draws == value) for draws, value in pairs])
    for own in np.transpose(ranks):
        assert stats.kstest(own, "uniform").pvalue > 1e-3
        assert stats.binomtest(int(np.sum(np.abs(own - 0.5) < 0.45)), len(own), 0.9).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-7, 1e5])
@pytest.mark.parametrize("scale", ["positive", "real"])
def test_a_stream_of_measurements_is_fitted_in_any_unit(scale, unit):
    def level(count, p):
        centre = jax.numpy.log(count + 1) + p["shedding"]
        return (
            dist.LogNormal(centre + np.log(unit), 0.3)
            if scale == "positive"
            else dist.Normal(-unit * centre, 0.3 * unit)
        )

    priors = {"beta": dist.LogNormal(np.log(1e-4), 0.5), "mu": 0.25, "shedding": dist.Normal(0.0, 1.0)}
    model = bda.sir(5000, priors, initial={"S": 4990, "I": 10}, emission=bda.Emission(bda.Prevalence("I"), level))
    truth = {"beta": 1.1e-4, "shedding": 0.4}
    fit = bda.fit(KEY, model, bda.simulate(KEY, model, truth, np.arange(0, 60, 3)).data)
    assert fit.summary().ess.min() > 400 and fit.moves["joint"]["particles"] < 30
    for name, value in truth.items():
        assert 1e-3 < np.mean(fit.samples[name] < value) < 1 - 1e-3
