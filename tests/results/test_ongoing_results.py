"""What follows a fit with walks, noise, cycles, shapes, pooled priors or a drawn start."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from monte_carlo import assert_mean
from scipy import stats

import jaxbda as bda

pytestmark = pytest.mark.slow
KEY, DAYS = jax.random.key(0), np.arange(1.0, 22.0)


def seir(rate, priors, **options):
    transitions = [
        bda.Transition("S", "E", rate, contacts="I"),
        bda.Transition("E", "I", 0.5, shape=2),
        bda.Transition("I", "R", "mu", shape=2.5),
    ]
    emissions = {"cases": bda.Poisson(bda.Incidence("E", "I"), "day")}
    priors = {"mu": dist.Gamma(20.0, 80.0), "day": bda.Cycle([0.9, 0.9, 0.2])} | priors
    return bda.Model(list("SEIR"), transitions, emissions, 2000, priors, {"I": dist.Poisson(20.0)}, **options)


def everything():
    priors = {
        "R": lambda p: dist.LogNormal(p["centre"], 0.2),
        "centre": dist.Normal(0.5, 0.2),
        "sd": dist.Gamma(4.0, 20.0),
        "drift": bda.RandomWalk("sd", 7),
        "noise": bda.GammaNoise(0.3, 1),
    }
    derived = {"twice": lambda p: 2 * p["R"], "R_now": lambda p: p["R"] * jnp.exp(p["drift"])}
    return seir(lambda p: p["R"] * jnp.exp(p["drift"]) * p["noise"] * p["mu"] / 2000, priors, derived=derived)


@pytest.fixture(scope="module")
def fit():
    truth = {"R": 2.0, "centre": 0.5, "sd": 0.2, "mu": 0.25}
    return bda.fit(KEY, everything(), bda.simulate(KEY, everything(), truth, DAYS, 0).data)


def test_the_summary_has_neither_periods_nor_constants_nor_stages(fit):
    shown = {"R", "centre", "sd", "mu", "R0", "period_I", "initial_I", "twice", "final_size", "peak_size", "peak_time"}
    assert set(fit.summary().index) == shown
    assert [fit.samples[name].shape[2:] for name in ("drift", "noise", "R_now")] == [(3,), (21,), (3,)]
    assert not fit.samples["drift"][..., 0].any()
    np.testing.assert_allclose(fit.samples["R0"], fit.samples["R"])
    assert (fit.curves.counts.shape[3:], fit.curves.transitions.shape[3:]) == ((1, 4), (1, 3))
    assert (fit.curves.counts.sum(-1) == 2000).all()
    assert (fit.curves.counts[:, :, 0, 0, 2] == fit.samples["initial_I"]).all()
    assert fit.histories().groupby("subject").compartment.apply(lambda stays: stays.is_unique).all()


def test_it_is_saved_extended_and_shown(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bda.load(tmp_path / "fit.nc", everything())
    ahead = [each.forecast(KEY, [22.0, 30.0]) for each in (fit, loaded)]
    np.testing.assert_array_equal(*(each.counts["cases"] for each in ahead))
    assert loaded.extend(10).samples["noise"].shape == (4, 1010, 21)
    assert loaded.to_arviz().posterior["drift"].dims == ("chain", "draw", "drift_period")
    assert loaded.reproduction_number().shape == fit.curves.counts.shape[:3]
    assert bda.plots.prior_posterior(loaded).axes
    assert loaded.evidence(KEY).error < 0.1


def test_in_a_forecast_the_walk_and_the_noise_go_on_and_the_cycle_goes_round(fit):
    ahead = fit.forecast(KEY, np.arange(22.0, 36.0))
    steps = np.diff(ahead.samples["drift"][..., 2:]) / fit.samples["sd"][..., None]
    assert_mean(steps.reshape(-1, 2) ** 2, 1.0)
    assert_mean((ahead.samples["noise"][..., 21:].ravel() - 1) ** 2, 0.09)
    detected = ahead.counts["cases"].sum((0, 1)) / ahead.curves.hidden[..., 0].sum((0, 1))
    np.testing.assert_allclose(detected, np.resize([0.9, 0.9, 0.2], 14), atol=0.02)
    with pytest.raises(ValueError, match="a forecast can change"):
        fit.forecast(KEY, [30.0], {"sd": 0.1})


def test_a_forecast_goes_on_from_the_stages_that_were_reached():
    """Nothing is reported, so it must have the law of an outbreak that is simulated all the way."""
    emission, transitions = bda.Poisson(bda.Prevalence("I"), 1.0), [bda.Transition("I", "R", 0.25, shape=6)]
    model = bda.Model(["I", "R"], transitions, {"cases": emission}, 50, {}, {"I": 50})
    fit = bda.fit(KEY, model, bda.Data([3.0], [np.nan], start=0))
    assert_mean(fit.forecast(KEY, [4.0]).curves.counts[0, :, -1, 0, 0], 50 * stats.gamma.sf(4.0, 6, scale=4 / 6))


@pytest.mark.parametrize("process", [bda.RandomWalk("sd", 3), bda.GammaNoise("sd", 1)], ids=["walk", "noise"])
def test_forecasts_cover_as_they_should(process):
    """Over outbreaks from the prior, the truth's rank among the forecast's draws is uniform."""
    is_walk, outbreaks = isinstance(process, bda.RandomWalk), 150
    priors = {"sd": dist.Gamma(8.0, 25.0 if is_walk else 10.0), "x": process}
    model = seir(lambda p: (jnp.exp(p["x"]) if is_walk else p["x"]) * 1.4 * p["mu"] / 2000, priors)
    counts = bda.prior_predictive(KEY, model, bda.Data(DAYS, np.zeros(21), 0), outbreaks).counts["cases"][0]
    ranks, rng = [], np.random.default_rng(0)
    for key, y in zip(jax.random.split(KEY, outbreaks), counts, strict=True):
        with pytest.warns(UserWarning, match="cannot be trusted"):
            fit = bda.fit(
                key, model, bda.Data(DAYS[:12], y[:12], 0), num_chains=1, num_samples=200, num_warmup=100, thin=2
            )
        totals = fit.forecast(key, DAYS[12:]).counts["cases"].sum(-1).ravel()
        ranks.append((np.sum(totals < y[12:].sum()) + rng.random() * (1 + np.sum(totals == y[12:].sum()))) / 201)
    inside = np.abs(np.array(ranks) - 0.5)
    assert stats.kstest(ranks, "uniform").pvalue > 1e-3
    assert_mean(np.column_stack([inside < 0.25, inside < 0.45]) * 1.0, [0.5, 0.9])
