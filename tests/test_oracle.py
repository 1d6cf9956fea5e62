"""The oracle and the comparisons with it, against closed forms."""

import numpy as np
import pytest
from count_chain import Steps
from examples import EXAMPLES, Example, random_example
from monte_carlo import LIMIT, assert_matches_posterior, z_score
from oracle import Flow, Stream, Study, log_likelihood, posterior, smoothed
from scipy import stats

from jaxbda.process.reports import line_up

DEATH = Flow("I", "R", "mu")
ALIVE = {"cases": Stream("Binomial", ["I"], detection=1.0)}


@pytest.mark.parametrize(
    ("stream", "given_count"),
    [
        (Stream("Binomial", ["I"], detection=0.7), lambda n: stats.binom(n, 0.7)),
        (Stream("Poisson", ["I"], detection=0.7), lambda n: stats.poisson(0.7 * n)),
        (Stream("NegativeBinomial", ["I"], detection=0.7, dispersion=1), lambda n: stats.geom(1 / (1 + 0.7 * n), -1)),
    ],
)
def test_pure_death_with_a_break(stream, given_count):
    flow = Flow("I", "R", Steps([1.5], ["mu", lambda p: 3 * p["mu"]]))
    study = Study(["I", "R"], [flow], {"cases": stream}, 9, {"mu": 0.2}, [2.0], {"I": 9}, start=1.0)
    alive = np.arange(1, 10)
    exact = stats.binom.pmf(alive, 9, np.exp(-0.4)) @ given_count(alive).pmf(4)
    assert log_likelihood(study, {"cases": [4]}, {}) == pytest.approx(np.log(exact), abs=1e-10)


def test_smoothing_pure_death():
    study = Study(["I", "R"], [DEATH], ALIVE, 9, {"mu": 0.5}, [1.0, 3.0], {"I": 9}, start=0.0)
    halfway = 2 + 7 * (np.exp(-0.5) - np.exp(-1.5)) / (1 - np.exp(-1.5))
    np.testing.assert_allclose(smoothed(study, {"cases": [np.nan, 2]}, {}), [[halfway, 9 - halfway], [2, 7]])


def test_one_subject_crosses_twice_and_a_gap_carries_nothing_over():
    flows, streams = (
        [Flow("S", "I", "mu"), Flow("I", "S", "mu")],
        {"new": Stream("Binomial", None, ("S", "I"), None, 1)},
    )
    study = Study(["S", "I"], flows, streams, 1, {"mu": 1.5}, [0.2, 2.2], {"S": 1}, start=0.0)
    ill, moves = (1 - np.exp(-0.6)) / 2, stats.poisson(3).pmf
    exact = (1 - ill) * (moves(3) + moves(4)) + ill * (moves(4) + moves(5))
    assert log_likelihood(study, {"new": [np.nan, 2]}, {}) == pytest.approx(np.log(exact), abs=1e-10)


def test_a_row_of_mixing_weighs_the_contacts_of_its_stratum():
    flows = [Flow("S", "I", "beta", {"A": 0.5}, [[1, 0.2], [0.4, 0.7]]), Flow("S", "I", {"young": 0.1, "old": 9.0})]
    streams = {"cases": Stream("Binomial", ["S"], stratum="young", detection=1.0)}
    initial = {"young": {"S": 3, "A": 1}, "old": {"A": 2}}
    priors = {"beta": {"young": 0.6, "old": 5.0}}
    study = Study(["S", "I", "A"], flows, streams, {"young": 4, "old": 2}, priors, [1.0], initial, start=0.0)
    exact = stats.binom.logpmf(2, 3, np.exp(-0.1 - 0.6 * 0.5 * (1 + 0.2 * 2)))
    assert log_likelihood(study, {"cases": [2]}, {}) == pytest.approx(exact, abs=1e-10)


@pytest.fixture(scope="module")
def survivors():
    """Four of six start alive and none dies in two units of time, so both posteriors are conjugate."""
    priors = {"mu": ("Gamma", 3.0, 4.0), "p_init": ("Dirichlet", [2.0, 1.5])}
    example = Example(Study(["I", "R"], [DEATH], ALIVE, 6, priors, [0.0, 2.0]), {})
    vars(example)["reports"] = {"cases": [4, 4]}
    return example


def test_conjugate_posterior(survivors):
    assert survivors.log_likelihood({"mu": 0.3}) == pytest.approx(stats.betabinom.logpmf(4, 6, 2, 1.5) - 2.4)
    found = posterior(survivors.study, survivors.reports)
    for name, exact in {"mu": stats.gamma(3, scale=1 / 12), "p_init": stats.beta([6, 3.5], [3.5, 6])}.items():
        marginal = found[name]
        assert np.all(np.abs(marginal.mean - exact.mean()) < LIMIT * marginal.mean_error + 1e-7)
        assert np.all(np.abs(exact.cdf(marginal.low) - 0.1) < LIMIT * marginal.low_error + 1e-7)
        assert np.all(np.abs(exact.sf(marginal.high) - 0.1) < LIMIT * marginal.high_error + 1e-7)
        assert np.all(marginal.mean_error < marginal.sd / 300)


def test_comparison_passes_exact_draws_and_no_others(survivors):
    rng = np.random.default_rng(0)
    mu, p_init = rng.gamma(3, 1 / 12, (4, 1000)), rng.dirichlet([6, 3.5], (4, 1000))
    assert_matches_posterior({"mu": mu, "p_init": p_init}, survivors)
    for wrong, fault in [(1.1 * mu, "mu mean"), (0.25 + 0.7 * (mu - 0.25), "mu low tail"), (np.sort(mu), "too few")]:
        with pytest.raises(AssertionError, match=fault):
            assert_matches_posterior({"mu": wrong, "p_init": p_init}, survivors)


def test_z_score_of_draws_that_never_change():
    z = z_score(np.zeros((2, 500, 3)), [0.0, 1e-4, 0.1])
    assert (np.abs(z) < LIMIT).tolist() == [True, True, False]


@pytest.mark.parametrize("name", [*EXAMPLES, *range(5)])
def test_examples_are_accepted_and_possible(name):
    example = EXAMPLES[name] if name in EXAMPLES else random_example(name)
    study, (system, reports) = example.study, line_up(example.model(), example.data())
    assert (reports.size, reports.counts.shape[1]) == (len(study.times), len(study.streams))
    assert -60 < example.log_likelihood(example.truth) < 0
    assert study.ceiling or np.allclose(example.smoothed(example.truth).sum(1), system.population)
