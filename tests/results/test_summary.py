import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from fits import SIR, awkward_fit, fit_sir, shared_fit, with_samples
from scipy import signal

from jaxbda.results.diagnostics import ess, r_hat
from jaxbda.results.summary import doubts
from jaxbda.wording import for_the_shell

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz


def chains(memory, shape=(4, 1000)):
    return signal.lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=shape))


@pytest.mark.parametrize(
    "draws",
    [
        chains(0.0),
        chains(0.9),
        np.exp(3 * chains(0.5)),
        np.round(chains(0.5)),
        chains(0.5) + np.arange(4)[:, None],
        chains(0.5) * np.arange(1, 5)[:, None],
    ],
)
def test_diagnostics_agree_with_arviz(draws):
    assert r_hat(draws) == pytest.approx(float(arviz.rhat(draws)), abs=1e-9)
    # The two stop summing autocorrelations at slightly different lags.
    assert ess(draws) == pytest.approx(float(arviz.ess(draws)), rel=0.1)


def test_chains_that_stand_still_apart_are_worth_a_draw_each():
    assert ess(np.repeat([[1.0], [2.0], [4.0]], 500, axis=1)) == 3


def test_the_summary_has_every_parameter_with_its_prior():
    fit = shared_fit()
    table = fit.summary()
    assert list(table.index) == [
        *("beta", "mu", "rho", "p_init[S]", "p_init[I]", "p_init[R]"),
        *("R0", "period_I", "final_size", "peak_size", "peak_time"),
    ]
    interval = table.loc["p_init[I]", ["lower_95", "median", "upper_95"]].to_numpy(float)
    np.testing.assert_allclose(interval, np.quantile(fit.samples["p_init"][..., 1], [0.025, 0.5, 0.975]))
    assert table.prior["rho"] == "Beta(6, 3)"
    assert not table.isna().any(axis=None)
    assert "2 x 300 draws" in repr(fit) and "Beta(6, 3)" in repr(fit)


@pytest.mark.parametrize("make", [shared_fit, awkward_fit])
def test_the_final_size(make):
    fit = make()
    counts, outcomes = fit.curves.counts.sum(3), fit._kept.outcomes
    np.testing.assert_array_equal(outcomes["final_size"], counts[:, :, -1, 1:].sum(-1) - counts[:, :, 0, 2])


def test_strata_label_their_rows_and_known_values_are_left_out():
    table = awkward_fit().summary()
    assert {"draw[0-17]", "draw[=adults]", "period_ill/sick[0-17]"} <= set(table.index)
    assert not {" rho ", "p_init[ill/sick]"} & set(table.index)


def test_curves_have_one_grid_with_no_repeats():
    curves = awkward_fit().curves
    assert (np.diff(curves.times) > 0).all() and {0, 1, 2, 3, 5, 8} <= set(curves.times)
    assert curves.counts.shape == (2, 50, len(curves.times), 2, 3)
    at_reports = np.searchsorted(curves.times, [1, 2, 3, 5, 8])
    np.testing.assert_array_equal(curves.counts[:, :, at_reports, 0, 1], curves.hidden[..., 1])


def test_infinite_and_constant_quantities_give_no_nan():
    fit = shared_fit()
    endless = np.where(chains(0.0, (2, 300)) > 1, np.inf, 1.0)
    table = with_samples(fit, R0=endless, period_I=np.full((2, 300), 2.0)).summary()
    assert list(table.loc["R0", ["lower_95", "upper_95"]]) == [1.0, np.inf]
    assert "period_I" not in table.index
    assert table.r_hat.notna().all()


@pytest.mark.parametrize("draws", [np.full((2, 300), 0.2), np.repeat([[0.1], [0.2]], 300, axis=1)])
def test_stuck_chains_are_not_taken_for_a_constant(draws):
    assert "for 'beta'" in doubts(with_samples(shared_fit(), beta=draws).summary(), 300)


def test_doubts_name_the_worst_and_advise():
    def said(ess, r_hat):
        return doubts(pd.DataFrame({"ess": ess, "r_hat": r_hat}, ["a", "b"]), 1000)

    assert said([500, 900], [1.0, 1.009]) is None
    assert "ESS is 100 for 'b' (the worst of 2)" in said([300, 100], [1.0, 1.0])
    assert "fit.extend()" in said([300, 100], [1.0, 1.0])
    assert "--samples 6000" in for_the_shell(said([300, 100], [1.0, 1.0]))
    assert "R-hat is 1.300 for 'a'" in said([500, 500], [1.3, 1.0]) and "priors" in said([500, 500], [1.3, 1.0])


@pytest.mark.parametrize(("draws", "words"), [(1, "too few"), (20, "ESS is")])
def test_fit_warns_at_the_callers_line(draws, words):
    with pytest.warns(UserWarning, match=words) as caught:
        fit_sir(num_samples=draws)
    assert [warning.filename.endswith("fits.py") for warning in caught] == [True]


@pytest.mark.float32
@pytest.mark.filterwarnings("ignore:The draws")
def test_a_second_fit_compiles_nothing_and_leaves_the_precision(caplog):
    shared_fit(), fit_sir(num_samples=5)
    with jax.log_compiles():
        fit = fit_sir(seed=1, num_samples=37)
        fit.summary()
    assert "Compiling" not in caplog.text
    assert fit.samples["beta"].dtype == np.float64 and not jax.enable_x64.value


def test_reproduction_number_falls_with_the_susceptibles():
    fit = shared_fit()
    expected = fit.samples["R0"][..., None] * fit.curves.counts[:, :, :, 0, 0] / 10
    np.testing.assert_allclose(fit.reproduction_number(), expected, rtol=1e-10)


def test_reproduction_number_follows_breaks_and_mixing():
    fit = awkward_fit()
    for k, time in enumerate(fit.curves.times):
        beta = fit.samples["β/day"][1, 7] if time < 2 else 0.002
        matrix = beta * fit.curves.counts[1, 7, k, :, :1] * np.array([[1, 0.2], [0.5, 1]]) / fit.samples["draw"][1, 7]
        assert fit.reproduction_number()[1, 7, k] == pytest.approx(max(abs(np.linalg.eigvals(matrix))))


def test_arviz_gets_every_group():
    fit = shared_fit()
    tree = fit.to_arviz()
    np.testing.assert_array_equal(tree.posterior["p_init"].sel(compartment="I"), fit.samples["p_init"][..., 1])
    np.testing.assert_array_equal(tree.observed_data["cases"], SIR.reports["cases"])
    np.testing.assert_array_equal(tree.curves["counts"].sel(compartment="R"), fit.curves.counts[:, :, :, 0, 2])
    assert np.isfinite(tree.sample_stats["lp"]).all()
    assert "R0" in arviz.summary(tree).index
    hidden, rho = fit.curves.hidden[..., 0], fit.samples["rho"][..., None]
    error = tree.posterior_predictive["cases"].to_numpy() - rho * hidden
    assert abs(error.sum()) < 4 * np.sqrt((hidden * rho * (1 - rho)).sum()) and error.std() > 0.3


def test_arviz_gets_dates_and_awkward_names():
    fit = awkward_fit()
    tree = fit.to_arviz()
    np.testing.assert_array_equal(tree.posterior["draw_"].sel(stratum="=adults"), fit.samples["draw"][..., 1])
    assert tree.posterior_predictive["new\N{DIVISION SLASH}day"]["time"][0] == np.datetime64("2020-03-02")
    assert list(tree.curves["transition"].to_numpy()[:2]) == ["S -> ill/sick (1)", "S -> ill/sick (2)"]
