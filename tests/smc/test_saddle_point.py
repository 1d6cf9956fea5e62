"""The guide, where the likelihood of the reports to come has a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbda as bda
from jaxbda.process import families
from jaxbda.process.paths.grid import corner_grid
from jaxbda.process.reports import line_up
from jaxbda.smc.linear_noise import LinearNoise
from jaxbda.smc.saddle_point import MOST_PASSES, build_guide

DAYS, MU, DETECTION = 30, 0.2, 0.9


@jax.jit
def ahead_of(target, most_passes=MOST_PASSES):
    system, reports = target
    model = LinearNoise.of(system, reports, corner_grid(reports), system.evaluate({}))
    return build_guide(model, system.start, 1.0, None, most_passes).ahead


def guide_to_removals(counts, infectious):
    """On each day, the likeliest number still infectious, and the gradient and the curvature in it."""
    emissions = {"cases": bda.Binomial(bda.Incidence("I", "R"), DETECTION)}
    model = bda.Model(["I", "R"], [bda.Transition("I", "R", MU)], emissions, infectious, {}, {"I": infectious})
    centre, gradient, curvature = ahead_of(line_up(model, bda.Data(1.0 + np.arange(DAYS), counts, start=0.0)))
    return centre[:DAYS, 0, 0], gradient[:DAYS, 0, 0], curvature[:DAYS, 0, 0, 0]


def chance_of_no_report():
    """For one who is infectious, after each day."""
    return 1 - DETECTION + DETECTION * np.exp(-MU * (DAYS - 1 - np.arange(DAYS)))


def test_before_reports_of_0_each_subject_costs_its_chance_of_going_unseen():
    _, gradient, _ = guide_to_removals(np.zeros(DAYS), 5)
    np.testing.assert_allclose(gradient, np.log(chance_of_no_report()), atol=0.05)


def test_before_other_reports_it_follows_the_multinomial_distribution():
    counts = np.round(200 * DETECTION * -np.diff(np.exp(-MU * np.arange(DAYS + 1))))
    (infectious, gradient, curvature), later = guide_to_removals(counts, 210), counts.sum() - counts.cumsum()
    unseen, early = infectious - later, slice(8)
    exact = np.log(chance_of_no_report() * infectious / unseen)
    np.testing.assert_allclose(gradient[early], exact[early], atol=0.05)
    np.testing.assert_allclose(curvature[early], (1 / unseen - 1 / infectious)[early], rtol=0.2)


def test_a_search_that_starts_slowly_goes_on_until_it_settles():
    """Noisy reports peak long after the model's own outbreak would, so the first passes gain little."""
    cases = {"cases": bda.NegativeBinomial(bda.Incidence("S", "I"), 0.05, 10.0)}
    transitions = [bda.Transition("S", "I", 0.8 / 5000, contacts="I"), bda.Transition("I", "R", MU)]
    model, days = bda.Model(["S", "I", "R"], transitions, cases, 5000, {}, {"S": 4998, "I": 2}), np.arange(DAYS)
    target = line_up(model, bda.Data(1.0 + days, np.round(20 * np.exp(-(((days - 24) / 4) ** 2))), start=0.0))
    *early, settled = (ahead_of(target, passes).centre for passes in (2, 3, 4, MOST_PASSES))
    second, third, fourth = (np.abs(centre - settled).max() for centre in early)
    assert second > third > fourth


@pytest.mark.slow
def test_a_smouldering_outbreak_is_guided_better_than_not_at_all():
    """A full first step of the search takes it to extinction. With no guide, 64 particles have a variance of 1 to 2."""
    days, cases = np.arange(1.0, 121), bda.NegativeBinomial(bda.Incidence("E", "I"), 1.2, 5.0)
    counts = np.random.default_rng(0).poisson(0.1 + 1.5 * np.exp(-(((days - 50) / 20) ** 2)))
    rates = {"beta": 2e-7, "gamma": 0.1, "mu": MU}
    model = bda.seir(10**6, rates, initial={"S": 10**6 - 3, "E": 2, "I": 1}, emission=cases)
    data, keys = bda.Data(days, counts, 0), jax.random.split(jax.random.key(0), 40)
    assert np.var([bda.log_likelihood(key, model, {}, data, particles=64).sum() for key in keys]) < 0.7


@pytest.mark.parametrize("family", [families.Binomial(), families.Poisson(), families.NegativeBinomial()], ids=repr)
@pytest.mark.parametrize("y", [0.0, 70.0, 130.0])
def test_an_expansion_settles_on_the_derivatives_of_the_density(family, y):
    values, n, scores = {"detection": 0.4, "dispersion": 8.0}, jnp.array(250.0), jnp.zeros(())
    for _ in range(10):
        _, scores, information = family.expand(y, n, scores, values)
    below, here, above = (family.log_density(y, n + k, values) for k in (-1, 0, 1))
    np.testing.assert_allclose(scores, (above - below) / 2, atol=0.003)
    np.testing.assert_allclose(information, max(2 * here - above - below, 0), rtol=0.05, atol=1e-5)
