"""Leaps: their law beside that of every event, their measured error, and what a fit that leaps can do."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from monte_carlo import LIMIT, assert_mean, ess
from scipy import integrate

import jaxbda as bda
from jaxbda._backend import programs
from jaxbda._backend import rng as random
from jaxbda.adapt import leaping as tuning
from jaxbda.chains.mode import find_mode, unpack
from jaxbda.fitting import leaping
from jaxbda.moves.joint import move as joint
from jaxbda.process.paths.grid import leap_grid, most_cells
from jaxbda.process.reports import line_up

KEY, WEEKS = jax.random.key(0), 7.0 * np.arange(1, 13)
TRUTH = {"R0": 2.2, "mu": 1 / 6, "rho": 0.3}


def sir(population, infectious, emission=None):
    transitions = [
        bda.Transition("S", "I", lambda p: p["R0"] * p["mu"] / population, contacts="I"),
        bda.Transition("I", "R", "mu"),
    ]
    priors = {"R0": dist.LogNormal(0.7, 0.3), "mu": dist.Gamma(4.0, 24.0), "rho": dist.Beta(6.0, 14.0)}
    emissions = {"cases": emission or bda.Binomial(bda.Prevalence("I"), "rho")}
    priors = priors if emissions["cases"].detection == "rho" else {name: priors[name] for name in ("R0", "mu")}
    return bda.Model(
        list("SIR"), transitions, emissions, population, priors, {"S": population - infectious, "I": infectious}
    )


def outbreaks(model, leaps, number):
    simulate = jax.jit(jax.vmap(lambda key: bda.simulate(key, model, TRUTH, WEEKS, 0, leaps=leaps).curves.hidden[:, 0]))
    return np.asarray(simulate(jax.random.split(jax.random.key(int(leaps)), number)))


def test_billions_follow_their_differential_equations():
    size = 4_000_000_000
    curves = bda.simulate(KEY, sir(size, size // 100), TRUTH, WEEKS, 0).curves
    slopes = lambda _, x: np.array([-2.2 * x[0] * x[1], 2.2 * x[0] * x[1] - x[1]]) / 6  # noqa: E731
    exact = integrate.solve_ivp(slopes, (0, 84), [0.99, 0.01], t_eval=WEEKS, rtol=1e-10, atol=1e-12).y[1] * size
    assert np.abs((curves.hidden[:, 0] - exact) / np.sqrt(exact)).max() < 15  # the noise has a few times that scale
    assert (curves.counts.sum(-1) == size).all()


@pytest.mark.slow
@pytest.mark.parametrize("infectious", [1, 100])
def test_leaps_have_the_mean_and_the_variance_of_every_event(infectious):
    exact, leaped = (outbreaks(sir(10_000, infectious), leaps, 20_000) for leaps in (False, True))
    assert_mean(leaped - exact, 0.0)
    assert_mean((leaped - exact.mean(0)) ** 2 - (exact - exact.mean(0)) ** 2, 0.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "emission",
    [None, bda.Binomial(bda.Incidence("S", "I"), 1.0), bda.NegativeBinomial(bda.Incidence("I", "R"), "rho", 20.0)],
    ids=["prevalence", "exact", "noisy"],
)
def test_the_likelihood_is_that_of_every_event(emission):
    model = sir(20_000, 20, emission)
    params = {name: TRUTH[name] for name in model.priors}
    data = bda.simulate(KEY, model, params, WEEKS, 0).data
    exact, leaped = (
        np.array(
            [
                bda.log_likelihood(key, model, params, data, leaps=leaps, particles=100).sum()
                for key in jax.random.split(KEY, 30)
            ]
        )
        for leaps in (False, True)
    )
    assert abs(leaped.mean() - exact.mean()) < 0.03 + LIMIT * np.sqrt((exact.var() + leaped.var()) / 30)
    assert leaped.var() < 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"leaps": 3}, "Only moves='pmmh' takes a number"),
        ({"leaps": True, "moves": "paper"}, "no effect under moves='paper'"),
        ({"leaps": True, "moves": "pmmh"}, "the number of leaps between two reports"),
        ({"leaps": True, "keep_paths": True}, "no events for keep_paths"),
    ],
)
def test_what_cannot_leap_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        bda.fit(KEY, sir(100, 1), bda.Data(WEEKS, np.zeros(12), 0), **options)


def test_people_cannot_leap_and_a_nation_cannot_do_without():
    people = bda.sir(pd.DataFrame({"first": list("SI")}), {"beta": 1, "mu": 1, "rho": 1}, initial="first")
    with pytest.raises(ValueError, match="table of people cannot leap"):
        bda.simulate(KEY, people, {}, [1.0], leaps=True)
    with pytest.raises(ValueError, match="let the fit leap"):
        bda.fit(KEY, sir(10**9, 10**7), bda.Data([7.0, 14.0], [10**7, 10**8], 0), leaps=False)


@pytest.fixture(scope="module")
def nation():
    model = sir(200_000_000, 1000, bda.NegativeBinomial(bda.Incidence("S", "I"), "rho", 200.0))
    return bda.fit(KEY, model, bda.simulate(KEY, model, TRUTH, WEEKS, 0).data)


@pytest.mark.slow
def test_a_nation_leaps_by_default_and_says_so(nation, tmp_path):
    assert not nation.exact
    assert 0 < nation.leap_error < 0.05
    assert all(abs(nation.samples[name].mean() - x) < 4 * nation.samples[name].std() for name, x in TRUTH.items())
    nation.save(tmp_path / "fit.nc")
    loaded = bda.load(tmp_path / "fit.nc", nation.model)
    assert "It leaped over events" in repr(loaded)
    assert loaded.summary().attrs == {"exact": False, "leap_error": nation.leap_error}
    np.testing.assert_array_equal(*(fit.extend(20).samples["R0"] for fit in (nation, loaded)))


@pytest.mark.slow
def test_all_that_follows_a_fit_works_under_leaps(nation):
    counts = nation.curves.counts[..., 0, :]
    assert (counts.sum(-1) == 200_000_000).all()
    peak = 200_000_000 * (1 - (1 + np.log(nation.samples["R0"])) / nation.samples["R0"])  # Kermack and McKendrick's
    np.testing.assert_allclose(nation.to_arviz().posterior["peak_size"], peak, rtol=0.002)
    times, infectious = nation.curves.times, np.log(counts[..., 1])
    is_early = (times > 7) & (times < 28)  # when the growth is exponential, between the reports too
    excess = infectious - ((nation.samples["R0"] - 1) * nation.samples["mu"])[..., None] * times
    assert np.abs(np.diff(excess[..., is_early]).mean((0, 1))).max() < 0.02
    assert (nation.forecast(KEY, [91.0]).curves.counts[:, :, 0] == nation.curves.counts[:, :, -1]).all()
    assert nation.evidence(KEY).error < 0.1
    assert nation.reproduction_number()[..., -1].max() < nation.samples["R0"].min()
    with pytest.raises(ValueError, match="fit with leaps=False"):
        nation.histories()


@pytest.mark.slow
def test_the_pure_core_leaps_under_jit(nation):
    draws = jax.jit(lambda key: bda.sample(key, nation.model, nation.data, 200, 1500, leaps=True))(KEY)
    assert draws.status == bda.Status.OK
    error = nation.samples["R0"].std() / np.sqrt(ess(nation.samples["R0"]))
    assert_mean(draws.samples["R0"], nation.samples["R0"].mean(), error)


@pytest.mark.slow
def test_the_mode_is_found_however_precise_the_reports():
    """Every report is then an outlier until the search is all but there."""
    model = sir(10**9, 10**7)
    target = line_up(model, bda.simulate(KEY, model, TRUTH, WEEKS, 0).data)
    search = jax.jit(lambda key: find_mode(random.seed(key), target))
    for key in jax.random.split(KEY, 3):
        found = unpack(target.system, search(key).point)[0]
        np.testing.assert_allclose([found[name] for name in TRUTH], list(TRUTH.values()), rtol=0.003)


@pytest.fixture
def fresh(monkeypatch):
    jax.clear_caches()
    yield monkeypatch
    jax.clear_caches()


@pytest.mark.slow
def test_the_error_of_a_step_that_is_too_long_is_of_the_right_size_and_is_mended(fresh):
    """The reports are precise. Warm-up is made to keep the step, and the filter's cells not to cut it."""
    model, step, init = sir(1_000_000_000, 10_000_000), 3.5, tuning.LeapingTuner.init
    data = bda.simulate(KEY, model, TRUTH, WEEKS, 0).data
    right = bda.fit(KEY, model, data)

    def only_leaps(move, target, own, context, made=joint.LeapingJoint._filter):
        return made(move, target, own, context)._replace(grid=leap_grid(target.reports, own.leap, most_cells(target)))

    def shift(fit):
        return max(abs(fit.samples[x].mean() - right.samples[x].mean()) / right.samples[x].std() for x in TRUTH)

    fresh.setattr(tuning.LeapingTuner, "init", lambda *args: init(*args)._replace(leap=jnp.array(step, float)))
    fresh.setattr(tuning, "well_chosen", lambda target, own, longest, is_due: own.leap)
    fresh.setattr(joint, "_STABLE", 10.0)
    fresh.setattr(joint.LeapingJoint, "_filter", only_leaps)
    fresh.setattr(programs, "_programs", collections.OrderedDict())
    jax.clear_caches()
    mended = bda.fit(KEY, model, data)
    fresh.setattr(leaping, "HIGHEST_ERROR", np.inf)
    wrong = bda.fit(KEY, model, data)
    assert max(right.leap_error, mended.leap_error) < 0.05 and shift(mended) < 0.2
    assert wrong.leap_error > 0.5 and 0.6 < shift(wrong) / wrong.leap_error < 1.4
