"""Walks, noise, cycles, pooled priors, shapes, drawn starts and derived values, as they are declared."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxbda as bda
from jaxbda.process.reports import line_up
from jaxbda.process.reproduction import derived
from jaxbda.process.stages import pace_and_ending
from jaxbda.results.declaration import declare, difference, rebuild
from jaxbda.spec.pairing import on_clock

DAYS = bda.Data(np.arange(1.0, 16.0), np.zeros(15), start=0)
RATES = {"beta": dist.Gamma(2.0, 100.0), "mu": dist.Gamma(2.0, 4.0)}


def sir(priors=(), rate="beta", shape=1, initial=None, detection=0.5, more=(), **options):
    transitions = [bda.Transition("S", "I", rate, contacts="I"), bda.Transition("I", "R", "mu", shape=shape), *more]
    emissions = {"cases": bda.Poisson(bda.Incidence("S", "I"), detection)}
    initial = initial or {"S": 95, "I": 5}
    return bda.Model(["S", "I", "R"], transitions, emissions, 100, RATES | dict(priors), initial, **options)


def times(name):
    return lambda p: p["beta"] * p[name]


@pytest.mark.parametrize(
    ("declare_it", "message"),
    [
        (lambda: bda.RandomWalk(-1, 7), "sd=-1. Give a number above zero"),
        (lambda: bda.GammaNoise(dist.Gamma(1.0, 1.0), 7), "prior goes in priors"),
        (lambda: bda.RandomWalk(0.1, 0), "every=0. Give the length"),
        (lambda: bda.Cycle([1, 2], since=[1]), "Give one time or date"),
        (lambda: sir({"x": bda.Cycle(dist.Gamma(1.0, 1.0))}, times("x")), "an entry for each place in the cycle"),
        (lambda: sir({"x": bda.Cycle([1, np.nan])}, times("x")), "Fill in a number"),
        (lambda: sir({"x": bda.Cycle([1, -1])}, detection="x"), None),
        (lambda: sir({"beta": bda.RandomWalk(0.1, 7)}), r"jnp.exp\(p\['beta'\]\)"),
        (lambda: sir({"x": bda.GammaNoise("sd", 1)}, times("x")), "No prior for 'sd', which is used in the sd of 'x'"),
        (lambda: sir({"x": bda.GammaNoise("s", 1), "s": dist.Normal(0, 1)}, times("x")), "must be above zero"),
        (lambda: sir({"x": bda.GammaNoise(1, 1), "mu": lambda p: dist.Gamma(2.0, p["x"])}), "which a prior cannot"),
        (lambda: sir({"mu": lambda p: dist.Gamma(2.0, p["mu"])}), "depends on 'mu' itself"),
        (
            lambda: sir({"mu": lambda p: dist.Gamma(2.0, p["beta"]), "beta": lambda p: dist.Gamma(2.0, p["mu"])}),
            "'beta', 'mu' depend on each other, in a circle",
        ),
        (lambda: sir({"mu": lambda p: dist.Gamma(2.0, p["bta"])}), "Did you mean 'beta'"),
        (lambda: sir({"mu": lambda p: 2 * p["beta"]}), "not a NumPyro distribution.*derived="),
        (lambda: sir({"mu": lambda p: dist.Normal(p["beta"], 1.0)}), "must be zero or more"),
        (
            lambda: sir({"mu": lambda p: dist.LogNormal(0.0, p["s"]), "s": dist.Normal(1.0, 1.0)}),
            "no valid prior at s =",
        ),
        (lambda: sir({"mu": lambda p: dist.Gamma(2.0, float(p["beta"]))}), "Use jax.numpy"),
        (lambda: sir(shape=0.5), "shape=0.5. Give a number that is 1 or more"),
        (lambda: sir({"k": 0.5}, shape="k"), "must be between 1 and 1|must be 1 or more"),
        (lambda: sir({"k": dist.Gamma(2.0, 1.0)}, shape="k"), r"bounded. Use a prior such as dist.Uniform\(1"),
        (lambda: sir({"k": dist.Pareto(1.0, 2.0)}, shape="k"), "1 or more, and bounded"),
        (lambda: sir({"k": bda.Piecewise([3], [2, 3])}, shape="k"), "must be one number"),
        (lambda: bda.Transition("S", "I", "beta", contacts="I", shape=2), "only the end of a stay"),
        (lambda: bda.sir(9, RATES, shapes={"E": 2}), "Unknown stay 'E' in shapes"),
        (lambda: sir(initial={"I": dist.Poisson(120.0)}), "fit into the 100 subjects"),
        (lambda: sir(initial={"I": dist.Poisson(40.0), "R": 70}), "fit into the 30 subjects"),
        (lambda: sir(initial={"I": dist.Gamma(2.0, 1.0)}), "one whole number"),
        (lambda: sir(initial={"S": dist.Poisson(2.0)}), "first compartment has the rest"),
        (lambda: sir(initial={"S": 90, "I": dist.Poisson(2.0)}), "Leave it out"),
        (lambda: sir({"p_init": [0.9, 0.1, 0]}, initial={"I": dist.Poisson(2.0)}), "Remove 'p_init'"),
        (lambda: sir(derived={"mu": lambda p: 1.0}), "both derived and a parameter"),
        (lambda: sir(derived={"x": lambda p: p["nu"]}), r"'nu', which is used in derived\['x'\]"),
        (lambda: sir(derived={"x": 3}), "Give {name: function}"),
    ],
)
def test_a_mistake_is_refused_with_its_mend(declare_it, message):
    with pytest.raises((ValueError, TypeError), match=message or "must be zero or more"):
        on_clock(declare_it(), DAYS) if message is None else declare_it()


def test_periods_are_counted_from_the_start_of_the_data_and_none_opens_at_the_last_report():
    model = sir({"x": bda.GammaNoise(0.5, 5)}, times("x"))
    assert on_clock(model, DAYS).priors["x"].breaks == (5.0, 10.0)
    later = bda.Data([4.0, 20.0], [0, 0], start=3)
    assert on_clock(on_clock(model, DAYS), later).priors["x"].breaks == (8.0, 13.0, 18.0)


def test_breaks_that_miss_reports_by_rounding_fall_on_them():
    data = bda.Data(np.arange(1, 30) * 0.1, np.zeros(29), start=0)
    assert set(on_clock(sir({"x": bda.GammaNoise(0.5, 0.3)}, times("x")), data).priors["x"].breaks) <= set(data.times)


def test_a_report_sees_the_place_in_a_cycle_that_it_ends():
    data = bda.Data(pd.date_range("2024-01-03", periods=8), np.zeros(8))
    system, _ = line_up(sir({"day": bda.Cycle([1, 2, 3], since="2024-01-01")}, detection="day"), data)
    detections = system.evaluate({"beta": 0.01, "mu": 1.0}).emitters[0].terms["detection"]
    assert detections[:8, 0].tolist() == [2, 3, 1, 2, 3, 1, 2, 3]


def test_too_many_periods_and_traced_times_are_refused():
    with pytest.raises(ValueError, match="Give a longer every"):
        on_clock(sir({"x": bda.GammaNoise(0.5, 1e-4)}, times("x")), DAYS)
    model = sir({"x": bda.GammaNoise(0.5, 1)}, times("x"))
    with pytest.raises(ValueError, match="outside jit and vmap"):
        jax.jit(lambda days: on_clock(model, bda.Data(days, np.zeros(2))) and 0)(np.arange(2.0))


@pytest.mark.parametrize(("breaks", "is_carried"), [([5, 10], True), ([5, 20], False), ([-1, 5], False)])
def test_particles_carry_a_gaussian_walk_whose_periods_lie_within_the_data(breaks, is_carried):
    model = sir({"x": bda.Piecewise(breaks, dist.GaussianRandomWalk(0.1, 3))}, lambda p: p["beta"] * jnp.exp(p["x"]))
    assert line_up(model, DAYS).system.latents == ("x",) * is_carried


@pytest.mark.parametrize("shape", [1.0, 1.001, 1.5, 2.0, 2.999, 3.0, 7.3])
def test_a_stay_has_the_stated_mean_and_variance(shape):
    stages = np.arange(1, 10)
    pace, ends = pace_and_ending(shape, stages)
    chances = ends * np.cumprod(np.append(1, 1 - ends[:-1]))
    mean = chances @ stages / pace
    assert (mean, chances @ (stages * (stages + 1)) / pace**2 - mean**2) == pytest.approx((1, 1 / shape))


def test_what_is_derived_is_of_the_whole_stay_and_takes_noise_at_its_mean():
    more = [bda.Transition("I", None, 0.25)]
    functions = {"odds": lambda p: p["beta"] / p["mu"], "now": times("x")}
    model = sir({"x": bda.GammaNoise(0.5, 10)}, times("x"), shape=2, more=more, derived=functions)
    found = derived(line_up(model, DAYS).system, {"beta": 0.01, "mu": 0.5, "x": jnp.array([3.0, 2.0])})
    stay = (1 - (1 / 1.25) ** 2) / 0.25  # until a Gamma(2, 1) or a departure
    assert (found["period_I"], found["R0"], found["odds"]) == pytest.approx((stay, stay, 0.02))
    assert found["now"].tolist() == pytest.approx([0.03, 0.02])


def test_a_pooled_gamma_rate_stays_conjugate():
    model = sir({"mu": lambda p: dist.Gamma(2.0, p["scale"]), "scale": dist.Gamma(4.0, 1.0)})
    assert set(line_up(model, DAYS).system.conjugate) == {"beta", "mu"}


def plain_model(**changes):
    priors = {"beta": bda.GammaNoise("sd", 7), "sd": dist.Gamma(2.0, 2.0), "day": bda.Cycle([1, 0.5], since=1)}
    initial = {"I": dist.Poisson(3.0), "R": dist.BetaBinomial(2.0, 3.0, 40)}
    return on_clock(sir(**{"priors": priors, "shape": 2.5, "initial": initial, "detection": "day"} | changes), DAYS)


def test_a_model_without_functions_is_rebuilt_from_its_declaration():
    declaration = declare(plain_model())
    assert declare(on_clock(rebuild(declaration), DAYS)) == declaration
    assert difference(declaration, plain_model(shape=2)) == "transitions"
    assert difference(declaration, plain_model(initial={"I": dist.Poisson(4.0)})) == "start_priors"


def test_a_pooled_prior_is_told_from_another_and_survives_pickling():
    def pooled(shape):
        return sir({"mu": lambda p: dist.Gamma(shape, p["scale"]), "scale": dist.Gamma(4.0, 1.0)})

    declaration, model = declare(pooled(2.0)), pooled(2.0)
    again = bda.Model(model.compartments, model.transitions, model.emissions, 100, model.priors, model.initial)
    assert [difference(declaration, x) for x in (again, pooled(3.0))] == [None, "priors"]
    assert pickle.loads(pickle.dumps(plain_model())).initial.keys() == {"I", "R"}
