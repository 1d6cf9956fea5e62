"""A function is known by what it computes when the model is declared."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from compilations import compilations
from fits import from_prior

import jaxbda as bda
from jaxbda.process.compile import compile_model
from jaxbda.process.reports import line_up
from jaxbda.process.streams import emission_moments

pytestmark = pytest.mark.filterwarnings("error")
KEY, ILL = jax.random.key(0), bda.Prevalence("I")
GLOBALS = {}


@pytest.fixture(autouse=True)
def fresh_globals():
    GLOBALS.update(days=4.0, weights=np.array([0.1, 0.7]), cut=3, scale=1.0)


def recovery(p):
    return p["speed"] / GLOBALS["days"]


def build(rate=recovery, emission=None, population=4000, **priors):
    initial = {g: {"I": n} for g, n in population.items()} if isinstance(population, dict) else {"I": population}
    streams = {"ill": emission or bda.Binomial(ILL, 1.0)}
    priors = priors or {"speed": dist.Gamma(2.0, 2.0)}
    return bda.Model(["I", "R"], [bda.Transition("I", "R", rate)], streams, population, priors, initial)


def rates(model, **params):
    return np.asarray(compile_model(model).evaluate(params or {"speed": 1.0}).rates).ravel()


def survivors(model):
    return bda.simulate(KEY, model, {"speed": 1.0}, [0, 2]).data.counts["ill"][1] / 4000


@pytest.mark.float32
def test_a_model_has_the_constants_of_its_declaration_and_others_compile_nothing():
    slow = build()
    assert survivors(slow) == pytest.approx(np.exp(-2 / 4), abs=0.035)
    GLOBALS["days"] = 1.0
    with compilations() as compiled:
        assert survivors(build()) == pytest.approx(np.exp(-2 / 1), abs=0.035)
        assert survivors(build(lambda p: p["speed"] / 2)) == pytest.approx(np.exp(-2 / 2), abs=0.035)
        assert survivors(slow) == pytest.approx(np.exp(-2 / 4), abs=0.035)
    assert compiled == []


def test_another_formula_is_another_structure():
    inner = [
        lambda p, c=c: jax.lax.cond(p["speed"] > 0, lambda: p["speed"] * c, lambda: p["speed"]) for c in (2.0, 3.0)
    ]
    functions = [recovery, lambda p: p["speed"] * 4.0, lambda p: 4.0 / p["speed"], *inner]
    evaluate = jax.jit(lambda model: compile_model(model).evaluate({"speed": 2.0}).rates.sum())
    assert [evaluate(build(function)) for function in functions] == [0.5, 8, 2, 4, 6]
    assert len({jax.tree.structure(build(lambda p: jax.nn.softplus(p["speed"]))) for _ in range(2)}) == 1


@pytest.mark.parametrize("is_double", [False, True])
def test_an_array_keeps_its_precision_and_may_be_changed_in_place(is_double):
    def weighted(p):
        return p["speed"] * GLOBALS["weights"]

    with jax.enable_x64(is_double):
        first = build(weighted, population={"a": 1, "b": 1})
        GLOBALS["weights"][0] = 0.3
        second = build(weighted, population={"a": 1, "b": 1})
    assert rates(first).tolist() == [0.1, 0.7] and rates(second).tolist() == [0.3, 0.7]
    with jax.enable_x64(False):
        assert rates(second).dtype == np.float32 and rates(second) == pytest.approx([0.3, 0.7])


def test_dates_do_not_read_the_globals_again_but_a_new_declaration_does():
    model = build(bda.Piecewise(["2024-01-02"], [recovery, 9.0]))
    GLOBALS["days"] = 8.0
    system = line_up(model, bda.Data(["2024-01-01", "2024-01-03"], [1, 1])).system
    assert system.evaluate({"speed": 1.0}).rates.ravel().tolist() == [0.25, 9]
    again = bda.Model(model.compartments, model.transitions, model.emissions, 4000, model.priors, model.initial)
    assert rates(again).tolist() == [0.125, 9]


@pytest.mark.parametrize("is_double", [False, True])
def test_a_function_may_read_a_tracer(is_double):
    def rate(days):
        return compile_model(build(lambda p: p["speed"] / days, speed=1.0)).evaluate({}).rates.sum()

    with jax.enable_x64(is_double):
        assert jax.jit(jax.vmap(rate))(jnp.array([2.0, 4.0])).tolist() == [0.5, 0.25]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_is_the_model_as_it_was_declared(duplicate):
    model = build()
    GLOBALS["days"] = 8.0
    assert rates(duplicate(model)).tolist() == [0.25]
    assert jax.tree.structure(duplicate(model)) == jax.tree.structure(model)


def test_an_emission_follows_its_constants():
    emission = bda.Emission(ILL, lambda count, p: dist.Poisson(count * p["speed"] / GLOBALS["days"]))
    mean = jax.jit(lambda system: emission_moments(system.evaluate({"speed": 1.0}).emitters, np.array([8.0]))[0])
    assert mean(compile_model(build(1.0, emission))) == 2
    GLOBALS["days"] = 2.0
    with compilations() as compiled:
        assert mean(compile_model(build(1.0, emission))) == 4
    assert compiled == []


@pytest.mark.parametrize("change", [{"days": 5.0}, {"cut": 4}])
def test_a_saved_fit_is_not_taken_for_that_of_other_constants(change, tmp_path):
    def declared():
        day = bda.Piecewise(np.arange(1, 30), np.arange(30))
        return build(lambda p: recovery(p) * (p["day"] > GLOBALS["cut"]), None, 5, speed=dist.Gamma(2.0, 2.0), day=day)

    from_prior(declared(), bda.Data([0, 30], [0, 0]), 2).save(tmp_path / "fit.nc")
    assert bda.load(tmp_path / "fit.nc", model=declared()).model
    GLOBALS.update(change)
    with pytest.raises(ValueError, match="another model"):
        bda.load(tmp_path / "fit.nc", model=declared())


def test_one_more_day_of_a_covariate_compiles_nothing():
    def last_count(days):
        weather = bda.Piecewise(np.arange(1, days), np.r_[np.zeros(days - 1), 1e3])
        model = build(lambda p: p["speed"] * p["weather"], None, 5, speed=dist.Gamma(2.0, 2.0), weather=weather)
        return bda.simulate(KEY, model, {"speed": 1.0}, np.arange(days + 1)).data.counts["ill"][-2:].tolist()

    assert last_count(20) == [5, 0]
    with compilations() as compiled:
        assert last_count(21) == [5, 0]
    assert compiled == []


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: build(lambda p: p["speed"] * p["t"]), "no clock.*bda.Piecewise"),
        (lambda: build(lambda p: p["speed"] * p["I"]), "'I' is a compartment.*contacts='I'"),
        (lambda: build("R"), "'R' is a compartment"),
        (lambda: build(emission=bda.Poisson(ILL, lambda p: 1 / p["I"])), "is a compartment.*bda.Emission"),
        (lambda: bda.Piecewise(["t_change"], [1, 2]), "name 't_change' among its breaks"),
        (lambda: bda.Piecewise([3, "tau"], [1, 2, 3]), "name 'tau' among its breaks"),
        (lambda: bda.Transition(("S", "young"), "I", 1), r"\('S', 'young'\) as a compartment"),
        (lambda: bda.Transition("S", ["E", "I"], 1), "one Transition for each"),
        (lambda: bda.Incidence(["E", "S"], "I"), "as a compartment"),
        (lambda: build(emission=bda.Poisson(bda.Prevalence([("I", "young")]), 1)), "Unknown compartment"),
    ],
)
def test_a_refusal_names_the_real_cause(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        make()
