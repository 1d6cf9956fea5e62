"""The share of each count that has been reported, and what that does to an emission."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from late_reports import day, drifting, known_on, line_list
from scipy import stats
from scipy.special import expit

import jaxbda as bda
from jaxbda.process import families
from jaxbda.process.lateness import PACE
from jaxbda.process.reporting_delay import completeness_of
from jaxbda.process.reports import line_up


def eventual(data):
    return data.counts["cases"] / expit(completeness_of(data)["cases"].centre)


@pytest.mark.parametrize(
    ("today", "growth", "holidays"),
    [(44, 0.0, ()), (42, 0.06, ()), (46, -0.03, ()), (45, 0.0, [44, 45]), (45, 0.0, [43, 44])],
)
def test_an_incomplete_tail_is_restored(today, growth, holidays):
    """On any weekday, rising or falling, and in or after two days on which nothing is reported."""
    counts = np.round(400 * np.exp(growth * np.arange(today)))
    data = known_on(line_list(np.random.default_rng(today), counts, holidays), today)
    assert data.counts["cases"][-7:].sum() < 0.7 * counts[-7:].sum()
    np.testing.assert_allclose(eventual(data)[-14:-3], counts[-14:-3], rtol=0.12)


def test_the_uncertainty_of_the_shares_is_about_right():
    scores = []
    for seed in range(30):
        rng, today = np.random.default_rng(seed), 20 + seed
        counts = rng.poisson(rng.uniform(10, 100) * np.exp(rng.normal(0, 0.02) * np.arange(today)))
        data = known_on(line_list(rng, counts), today)
        centre, shared, own = (x[-7:] for x in completeness_of(data)["cases"])
        shares = expit(centre + shared * rng.normal(size=(2000, 1)) + own * rng.normal(size=(2000, 7)))
        so_far = rng.binomial(counts[-7:], shares).sum(1)
        scores.append((data.counts["cases"][-7:].sum() - so_far.mean()) / so_far.std())
    assert abs(np.mean(scores)) < 0.6 and 0.4 < np.std(scores) < 1.3


def test_a_first_vintage_says_nothing_of_its_delays():
    cases = line_list(np.random.default_rng(0), np.full(50, 300))
    lumped = known_on(cases.assign(received=cases.received.clip(lower=day(35))), 50)
    np.testing.assert_allclose(eventual(lumped)[-20:-2], 300, rtol=0.15)


def test_reports_that_are_never_late_leave_the_model_as_it_is():
    data = known_on(pd.DataFrame({"onset": day([1, 2, 2, 3]), "received": day([1, 2, 2, 3])}), 3)
    assert PACE not in line_up(drifting(), data).system.priors


@pytest.mark.parametrize("family", ["Binomial", "Poisson", "NegativeBinomial"])
def test_an_incomplete_count_has_the_moments_of_a_thinned_one(family):
    rng, of = np.random.default_rng(0), bda.Incidence("S", "I")
    data = known_on(line_list(rng, np.full(25, 20)), 25)
    emission = getattr(bda, family)(of, 0.6, *[8.0] * (family == "NegativeBinomial"))
    system, (centre, shared, own) = line_up(drifting(emission), data).system, completeness_of(data)["cases"]
    (emitter,) = system.evaluate({"R": 1.2, PACE: 0.7}).emitters
    mean, variance = (np.asarray(x)[:25, 0] for x in emitter.family.moments(np.full((32, 1), 500.0), emitter.terms))
    size, shares = (200_000, 25), expit(centre + 0.7 * shared + own * rng.normal(size=(200_000, 25)))
    whole = {"Binomial": rng.binomial(500, 0.6, size), "Poisson": rng.poisson(300, size)}
    drawn = rng.binomial(whole.get(family, rng.negative_binomial(8, 8 / 308, size)), shares)
    np.testing.assert_allclose(mean, drawn.mean(0), rtol=0.005)
    np.testing.assert_allclose(variance, drawn.var(0), rtol=0.03)


@pytest.mark.parametrize("correlation", [0.0, 1e-9, 1e-4, 0.3])
def test_the_beta_binomial(correlation):
    family, n, values = families.BetaBinomial(), np.arange(4.0, 30), {"detection": 0.3, "correlation": correlation}
    total = 1 / max(correlation, 1e-7) - 1
    exact = stats.betabinom.logpmf(4, n, 0.3 * total, 0.7 * total)
    np.testing.assert_allclose(family.log_density(4.0, n, values), exact, atol=1e-5)
    np.testing.assert_allclose(np.log(family.odds(4.0, n, values, 0.1))[:-1], np.diff(exact), atol=1e-5)


@pytest.mark.parametrize("family", [families.Binomial(), families.Poisson(), families.NegativeBinomial()])
def test_the_rest_of_a_count_makes_it_whole(family):
    keys, n = jax.random.split(jax.random.key(0), 3), np.full(50_000, 40.0)
    values = {"detection": 0.7, "dispersion": 3.0}
    so_far = family.sample(keys[0], n, values | {"detection": 0.7 * 0.4})
    whole = so_far + family.sample_rest(keys[1], so_far, n, 0.4, values)
    assert stats.ks_2samp(whole, family.sample(keys[2], n, values)).pvalue > 1e-4


def test_an_emission_of_ones_own_is_refused():
    model = drifting(bda.Emission(bda.Incidence("S", "I"), lambda n, p: dist.Poisson(n)))
    with pytest.raises(ValueError, match="are incomplete, and an Emission of your own cannot"):
        line_up(model, known_on(line_list(np.random.default_rng(0), np.full(25, 20)), 25))
