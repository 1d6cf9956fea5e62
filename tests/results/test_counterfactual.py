"""The other world is the fitted one if nothing is changed, and has its own model's law if anything is."""

import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from fits import FORMAT_1, SIR, fit_sir, shared_fit
from late_reports import LATE, drifting
from monte_carlo import LIMIT, z_score

import jaxbda as bda
from jaxbda.fitting import effort

KEY = jax.random.key(0)
pytestmark = pytest.mark.filterwarnings("ignore:The draws")


def assert_unchanged(fit, **options):
    other = fit.counterfactual(KEY, **options)
    assert other.averted.shape == fit.curves.counts.shape[:2] and not other.averted.any()
    jax.tree.map(np.testing.assert_array_equal, (other.curves, other.fitted), (fit.curves, fit.curves))


def test_nothing_changed_averts_nothing():
    assert_unchanged(shared_fit())
    assert_unchanged(shared_fit(), params={"beta": lambda p: p["beta"]}, since=1.0)


def test_the_worlds_are_one_until_the_change():
    fit = shared_fit()
    other, is_before = fit.counterfactual(KEY, {"beta": 0.0}, since=1.5), fit.curves.times <= 1.5
    np.testing.assert_array_equal(other.curves.counts[:, :, is_before], fit.curves.counts[:, :, is_before])
    infections = fit.curves.transitions[..., 0, 0]
    np.testing.assert_array_equal(other.averted, infections[..., is_before.sum() - 1] - infections[..., -1])
    assert other.averted.min() < 0 and not other.samples["beta"].any() and "Infections averted: -" in repr(other)
    assert other.counts["cases"].shape == (*other.averted.shape, len(fit.data.times))
    assert len(bda.plots.counterfactual(fit, other).axes) == 2


def test_a_parameter_can_keep_the_value_of_an_earlier_period():
    fit = bda.load(LATE, model=drifting())
    ahead = fit.forecast(KEY, [31], {"drift": "drift[1]"})
    np.testing.assert_array_equal(ahead.samples["drift"], fit.samples["drift"][..., 1])
    with pytest.raises(ValueError, match="'drift' has the periods 0 to"):
        fit.forecast(KEY, [31], {"drift": "drift[99]"})


def test_the_draws_are_found_again_after_further_rounds_and_from_a_file(tmp_path):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxbda.fitting.result.FEWEST_DRAWS", 200)
        patch.setattr(effort, "_HOUR", 1e9)
        patch.setattr(effort, "_PATIENCE", 1.2)
        fit = fit_sir(num_samples=100).extend().extend(7)
    assert fit._run.dropped
    fit.save(tmp_path / "fit.nc")
    assert_unchanged(bda.load(tmp_path / "fit.nc"))


@pytest.mark.slow
def test_a_fit_of_an_earlier_release_has_one_too():
    fit = bda.load(FORMAT_1)
    assert not fit.counterfactual(KEY).averted.any() and fit.counterfactual(KEY, {"beta": 0.0}).averted.max() <= 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"since": 4.9}, "the fit runs from time 0 to time 4.9.*fit.forecast"),
        ({"since": -1}, "the fit runs from"),
        ({"since": "2024-01-01"}, "a date cannot be placed"),
        ({"params": {"betta": 1.0}}, "Did you mean 'beta'"),
        ({"params": {"beta": -1.0}}, "must be zero or more"),
    ],
)
def test_refusals(options, message):
    assert SIR.data().times[-1] == 4.9
    with pytest.raises(ValueError, match=message):
        shared_fit().counterfactual(KEY, **options)


def _model(beta, population, initial, emission=None, extra=(), shape=1, **contact):
    transitions = [
        bda.Transition("S", "I", lambda p: p["beta"] * p["scale"], "I", **contact),
        bda.Transition("I", "R", "mu", shape=shape),
        *extra,
    ]
    size = len(population) if isinstance(population, pd.DataFrame) else np.mean(pd.Series(population))
    priors = {"beta": beta, "mu": dist.Gamma(400.0, 800.0), "scale": 1 / size}
    streams = {"cases": emission or bda.Poisson(bda.Incidence("S", "I"), 0.5)}
    return bda.Model(list("SIR"), transitions, streams, population, priors, initial)


_PEOPLE = pd.DataFrame({"home": np.arange(12) // 4, "weight": 1 + np.arange(12) % 3, "first": list("ISSS" * 3)})
WORLDS = {
    "plain": {"population": 30, "initial": {"S": 27, "I": 3}},
    "shaped and open": {
        "population": 30,
        "initial": {"S": 27, "I": 3},
        "shape": 2.5,
        "extra": [bda.Transition(None, "S", 2.0), bda.Transition("R", None, 0.3), bda.Transition("R", "S", 0.2)],
    },
    "strata": {
        "population": {"a": 20, "b": 15},
        "initial": {"a": {"S": 17, "I": 3}, "b": {"S": 15}},
        "mixing": [[1, 0.1], [0.4, 1]],
    },
    "people": {
        "population": _PEOPLE,
        "initial": "first",
        "within": "home",
        "infectiousness": "weight",
        "emission": bda.Bernoulli(bda.Prevalence("I"), 0.9),
    },
    "leaps": {"population": 10**6, "initial": {"S": 10**6 - 2000, "I": 2000}},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WORLDS)
def test_with_blank_data_it_has_the_law_of_the_changed_model(name):
    """Transmission is first raised, between two knots, and then lowered."""
    times, breaks, values = np.arange(1.0, 9), [1.3, 4.55], [1.0, 1.8, 0.3]
    data = bda.Data(times, np.full((8, 12) if name == "people" else 8, np.nan), start=0)
    with warnings.catch_warnings(action="ignore"):
        fit = bda.fit(KEY, _model(1.0, **WORLDS[name]), data, num_samples=2000, leaps=name == "leaps")
    assert_unchanged(fit)
    other = fit.counterfactual(KEY, {"beta": bda.Piecewise(breaks[1:], values[1:])}, since=breaks[0])
    changed = _model(bda.Piecewise(breaks, values), **WORLDS[name])
    direct = bda.prior_predictive(jax.random.key(1), changed, data, 8000, leaps=name == "leaps")
    for ours, theirs in zip(*map(_features, (other, direct)), strict=True):
        centre = theirs.mean((0, 1))
        for power in (1, 2):
            exact = ((theirs - centre) ** power)[0]
            scores = z_score((ours - centre) ** power, exact.mean(0), exact.std(0) / np.sqrt(len(exact)))
            assert (np.abs(scores) < LIMIT).all(), (power, scores)


def _features(prediction):
    knots = np.searchsorted(prediction.curves.times, prediction.times - 1e-9)
    return prediction.curves.counts[:, :, knots], prediction.counts["cases"]
