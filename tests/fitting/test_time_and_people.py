"""Whole fits with periods, arrivals and people, and what users get from them."""

import jax
import matplotlib
import numpy as np
import pandas as pd
import pytest
from examples import EXAMPLES
from fits import OPEN, PEOPLE, assert_same_draws, from_prior
from households import HOUSEHOLDS, TABLE
from matplotlib import pyplot
from monte_carlo import assert_matches_posterior, assert_mean

import jaxbda as bda
from jaxbda.fitting.storage import netcdf
from jaxbda.fitting.storage.snapshot import restore
from jaxbda.process.reports import line_up

matplotlib.use("agg")
KEY, slow = jax.random.key(0), pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:The draws cannot be trusted")


def assert_the_rest_works(fit, path):
    for plot in (bda.plots.compartments, bda.plots.predictive, bda.plots.prior_posterior):
        assert plot(fit).axes
    assert bda.plots.forecast(fit, fit.forecast(KEY, [5, 6])).axes
    pyplot.close("all")
    assert np.isfinite(fit.to_arviz()["posterior_predictive"]["reports"]).all()
    fit.save(path)
    assert_same_draws(bda.load(path, model=fit.model), fit)
    assert_same_draws(bda.load(path, model=fit.model).extend(5), fit.extend(5))


@slow
@pytest.mark.parametrize(
    ("name", "moves"),
    [("periods", "auto"), ("periods", "pmmh"), ("open", "paper"), ("open_strata", "pmmh"), ("households", "pmmh")],
)
def test_a_fit_finds_the_exact_posterior(name, moves, tmp_path):
    example = (EXAMPLES | HOUSEHOLDS)[name]
    fit = bda.fit(KEY, example.model(), example.data(), num_samples=1500, moves=moves)
    assert_matches_posterior(fit.samples, example)
    assert_the_rest_works(fit, tmp_path / "fit.nc")


@slow
@pytest.mark.parametrize("name", HOUSEHOLDS)
def test_each_person_has_the_exact_probabilities(name, tmp_path):
    example = HOUSEHOLDS[name]
    model, data = example.model(), example.data()
    fit = bda.fit(KEY, model, data, num_samples=1500)
    assert_matches_posterior(fit.samples, example)
    assert_the_rest_works(fit, tmp_path / "fit.nc")

    draws = [{name: fit.samples[name][at] for name in example.truth} for at in np.ndindex(4, 1500)][::30]
    exact = np.array([example.smoothed(draw) for draw in draws]).reshape(len(draws), len(data.times), 4, -1)
    states = fit.state_probabilities()
    found = np.array([states.xs(time, level="time").loc[TABLE.index] for time in data.times])
    assert_mean(exact, found, error=0.5 / 1500**0.5)
    if name == "households":
        np.testing.assert_allclose(fit.infection_probabilities(), 1 - found[-1, :, 0])


@slow
@pytest.mark.float32
@pytest.mark.parametrize("name", ["open", "households"])
def test_the_pure_core_takes_them_under_vmap(name):
    example = (EXAMPLES | HOUSEHOLDS)[name]
    draws = jax.vmap(lambda key: bda.sample(key, example.model(), example.data(), 200, 1500))(jax.random.split(KEY, 4))
    assert (draws.status == bda.Status.OK).all()
    assert_matches_posterior(jax.tree.map(lambda x: np.asarray(x, float), draws.samples), example)


@pytest.mark.parametrize(
    ("file", "example"), [(OPEN, EXAMPLES["open"]), (PEOPLE, HOUSEHOLDS["ward"])], ids=["open", "people"]
)
def test_a_file_of_format_2_opens_whole(file, example):
    fit, (record, snapshot) = bda.load(file), netcdf.read(file)
    assert_same_draws(bda.load(file, model=example.model()), fit)
    assert restore(snapshot, line_up(fit.model, fit.data), record.request).num_samples == 8
    stays = fit.histories()
    present = stays[stays.exit.isna()].compartment.value_counts()
    np.testing.assert_array_equal(present[["S", "I"]], fit.curves.counts[0, -1, -1, 0])


def test_people_are_labelled_by_the_index_of_their_table():
    fit = bda.load(PEOPLE)
    assert set(fit.histories().subject) == set(TABLE.index)
    assert fit.state_probabilities().loc[("Ada", 0.0), "I"] == 1 == fit.infection_probabilities()["Ada"]
    assert list(fit.routes().source) == ["I within ward", "I"] and fit.routes()["mean"].sum() == pytest.approx(1)
    panel = bda.plots.people(fit, ["Di", "Ben"]).axes[0]
    assert [label.get_text() for label in panel.get_yticklabels()] == ["Di", "Ben"]
    assert sum(len(line.get_xdata()) for line in panel.lines) == 10
    pyplot.close("all")
    with pytest.raises(ValueError, match="'Zed'"):
        bda.plots.people(fit, ["Zed"])
    with pytest.raises(ValueError, match="needs a population that is a table"):
        bda.load(OPEN).state_probabilities()


def test_periods_have_dates_a_reproduction_number_and_scenarios():
    beta = bda.Piecewise(["2020-03-03"], [bda.default_priors("sir", 50, bda.Data([0, 9], [1, 1]))["beta"]] * 2)
    model = bda.sir(50, {"beta": beta, "mu": 0.1, "rho": 1.0}, initial={"S": 40, "I": 10})
    clock = bda.Data(pd.date_range("2020-03-01", periods=4), np.zeros(4))
    fit = from_prior(bda.kernel(model, bda.Data(clock.to_dates(clock.times), np.full(4, 10)))._model, clock)
    np.testing.assert_allclose(fit.reproduction_number(by_period=True), fit.samples["beta"] * 500)
    periods = bda.Fit(fit._record, None, fit._sampler).to_arviz()["posterior"]["beta_period"]
    assert list(pd.DatetimeIndex(periods).day) == [1, 3]

    ahead = fit.forecast(KEY, ["2020-03-05", "2020-03-09"], {"beta": bda.Piecewise(["2020-03-05"], ["beta", 0.0])})
    np.testing.assert_array_equal(ahead.samples["beta"][..., 0], fit.samples["beta"][..., 1])
    infections = ahead.curves.transitions[:, :, ahead.curves.times >= 4, 0, 0]
    assert infections.any() and not np.diff(infections).any()
