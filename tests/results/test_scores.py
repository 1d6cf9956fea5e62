"""Predictions added up, scored and laid out for a hub."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxbda as bda
from jaxbda.process.paths.curves import Curves
from jaxbda.results.scores import HUB_LEVELS

DAYS = pd.date_range("2024-03-17", periods=16)
KEY = jax.random.key(0)


def prediction(times=DAYS, start="2024-03-16"):
    """On each day both streams are Poisson, with a mean of 10."""
    cases, ill = np.random.default_rng(0).poisson(10, (2, 4, 5000, len(times))).astype(float)
    clock = bda.Data(times, np.zeros(len(times)), start)
    curves = Curves(*[None] * len(Curves._fields))._replace(hidden=np.stack([cases, ill], -1))
    return bda.Prediction(clock.times, {"cases": cases, "ill": ill}, curves, {}, clock, ("cases",), np.ones(1, bool))


def test_weeks_add_up_incidence_and_end_with_prevalence():
    daily = prediction()
    weekly = daily.aggregate(7)
    assert list(weekly.dates) == list(DAYS[[6, 13]])
    np.testing.assert_array_equal(weekly.counts["cases"][..., 1], daily.counts["cases"][..., 7:14].sum(-1))
    np.testing.assert_array_equal(weekly.counts["ill"], daily.counts["ill"][..., [6, 13]])
    np.testing.assert_array_equal(weekly.curves.hidden[..., 0], weekly.counts["cases"])
    np.testing.assert_array_equal(weekly.aggregate(14).counts["cases"], daily.aggregate(14).counts["cases"])


def test_scores_follow_their_definitions():
    truth = bda.Data(DAYS[:3], {"cases": [10, 14, 30]})
    table, counts = prediction().score(truth).loc["cases"], np.arange(100)
    y = table.observed.to_numpy()[:, None]
    np.testing.assert_allclose(table.crps, ((stats.poisson.cdf(counts, 10) - (counts >= y)) ** 2).sum(1), rtol=0.02)
    points = np.quantile(prediction().counts["cases"][..., :3], HUB_LEVELS, axis=(0, 1)).T
    alpha, lower, upper = 2 * np.array(HUB_LEVELS[:11]), points[:, :11], points[:, :11:-1]
    intervals = upper - lower + 2 / alpha * (np.maximum(lower - y, 0) + np.maximum(y - upper, 0))
    np.testing.assert_allclose(table.wis, (abs(y[:, 0] - points[:, 11]) / 2 + intervals @ alpha / 2) / 11.5)
    assert table[["within_50", "within_90"]].to_numpy().tolist() == [[True, True], [False, True], [False, False]]


def test_daily_truth_on_its_own_clock_is_added_up_and_a_week_with_a_gap_is_left_out():
    days, counts = pd.date_range("2024-03-01", "2024-04-10"), np.arange(41.0)
    counts[25] = np.nan
    table = prediction().aggregate(7).score(bda.Data(days, {"cases": counts, "ill": counts, "other": counts}))
    assert table.observed.to_dict() == {("cases", DAYS[6]): 133, ("ill", DAYS[6]): 22, ("ill", DAYS[13]): 29}


def test_outbreaks_out_of_range_are_left_out_and_endless_ones_score_infinity():
    ahead, truth = prediction(), bda.Data(DAYS[:2], {"cases": [10, 10]})
    ahead.counts["cases"][0, 0], ahead.counts["cases"][1, 0, 1:] = np.nan, np.inf
    table = ahead.score(truth)
    assert np.isinf(table.crps).tolist() == [False, True]
    assert np.isfinite(table.wis).all() and table.crps.notna().all()


def test_a_hubs_table():
    weekly = prediction().aggregate(7)
    table = weekly.to_hubverse(target={"cases": "wk inc"}, reference_date="2024-03-23", location="06")
    assert table.to_csv(index=False).splitlines()[:2] == [
        "reference_date,target,horizon,target_end_date,location,output_type,output_type_id,value",
        f"2024-03-23,wk inc,0,2024-03-23,06,quantile,0.01,{table.value[0]}",
    ]
    assert table.horizon.tolist() == [0] * 23 + [1] * 23
    assert list(map(str, table.output_type_id[2:6])) == ["0.05", "0.1", "0.15", "0.2"]
    np.testing.assert_allclose(table.value, stats.poisson.ppf(table.output_type_id, 70), atol=1)
    assert weekly.to_hubverse().groupby("target").horizon.unique().map(list).tolist() == [[1, 2], [1, 2]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x.aggregate(2.5), "would end at 2024-03-18 12:00"),
        *[(lambda x, every=every: x.aggregate(every), "up to their span, 16") for every in (0, 17, "7D", 1e-9, np.nan)],
        (lambda x: x.score([1, 2]), "truth is a list"),
        (lambda x: x.score(bda.Data(DAYS[:1], {"deaths": [1]})), "no counts of 'cases'"),
        (lambda x: x.score(bda.Data([1, 2], [1, 2])), "Only one of truth and the prediction has dates"),
        (lambda x: x.score(bda.Data(["2023-01-01", "2023-01-02"], [1, 2])), "from 2024-03-16 to 2024-04-01"),
        (lambda x: x.to_hubverse(target="both"), "stream: the hub's name"),
        (lambda x: x.to_hubverse(levels=[5, 50]), "between 0 and 1"),
        (lambda x: x.to_hubverse(horizon=1), "its own column 'horizon'"),
        (lambda x: x.aggregate(7).to_hubverse(reference_date="2024-03-20"), "whole number of intervals"),
        (lambda x: prediction(DAYS[[0, 2]]).to_hubverse(), "all alike"),
        (lambda x: prediction([1, 2], 0).to_hubverse(), "needs dates"),
    ],
)
def test_what_makes_no_sense_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(prediction())


def test_data_until_a_date_keep_their_clock():
    data = bda.Data(DAYS, np.arange(16), "2024-03-10")
    for last in ("2024-03-19", DAYS[2] + pd.Timedelta(hours=5), 9):
        past = data.until(last)
        assert (past.counts["cases"].tolist(), past.start, past.epoch) == ([0, 1, 2], data.start, data.epoch)
    assert len(bda.Data(0.1 * np.arange(5), np.zeros(5)).until(0.3).times) == 4
    with pytest.raises(ValueError, match="first report is at 2024-03-17"):
        data.until("2024-03-16")


def arrivals():
    """Each day's count is Poisson, and the prior of its mean is conjugate."""
    emissions = {"cases": bda.Binomial(bda.Incidence(None, "I"), 1.0)}
    transitions = [bda.Transition(None, "I", "rate"), bda.Transition("I", None, 1.0)]
    model = bda.Model(["I"], transitions, emissions, 1, {"rate": dist.Gamma(2.0, 1.0)}, {"I": 1})
    return model, bda.Data(DAYS, [1, 0, 2, 1, 1, 9, 8, 7, 9, 8, 9, 7, 8, 9, 8, 8], "2024-03-16")


@pytest.mark.parametrize(
    ("origins", "horizon", "message"),
    [([], 3, "is empty"), ("2024-04-01", 3, "Nothing was reported"), (0, 3, "first report"), (5, 0, "positive")],
)
def test_a_backtest_is_checked_before_any_fit(origins, horizon, message):
    with pytest.raises(ValueError, match=message):
        bda.backtest(KEY, *arrivals(), origins, horizon)


@pytest.mark.slow
def test_a_backtest_sees_only_the_past():
    model, data = arrivals()
    table = bda.backtest(KEY, model, data, DAYS[[4, 13]], 3)
    assert table.index.names == ["origin", "stream", "date"]
    assert (table.horizon.tolist(), table.observed.tolist()) == ([1, 2, 3, 1, 2], [9, 8, 7, 8, 8])
    for days, rows in ((5, table.loc[DAYS[4]]), (14, table.loc[DAYS[13]])):
        exact = stats.nbinom.cdf(np.arange(99), 2 + data.counts["cases"][:days].sum(), (1 + days) / (2 + days))
        crps = ((exact - (np.arange(99) >= rows.observed.to_numpy()[:, None])) ** 2).sum(1)
        np.testing.assert_allclose(rows.crps, crps, atol=0.2)
    assert len(bda.plots.backtest(table).axes[0].lines) == 3
