import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxbda as bda
from jaxbda._backend.poisson import poisson
from jaxbda.process.compile import compile_model
from jaxbda.process.streams import sample_reports

KEY, DRAWS, ILL = jax.random.key(0), 100_000, bda.Prevalence("I")


def assert_follows(draws, law):
    edges = np.unique(np.floor(np.maximum(law.mean() + law.std() * np.linspace(-3, 3, 25), 0)))
    observed = np.bincount(np.searchsorted(edges, np.asarray(draws, float).ravel()), minlength=len(edges) + 1)
    assert stats.chisquare(observed, DRAWS * np.diff(np.r_[0, law.cdf(edges), 1])).pvalue > 1e-4


@pytest.mark.parametrize(("is_double", "means"), [(True, [0.5, 30, 999, 1000.5, 1e5, 1e7, 1e11]), (False, [1001, 1e7])])
def test_the_law_is_right_at_any_mean(is_double, means):
    for mean in means:
        with jax.enable_x64(is_double):
            draws = poisson(KEY, np.full(DRAWS, float(mean)))
        assert_follows(draws, stats.poisson(mean))


def test_the_edges_end():
    np.testing.assert_array_equal(poisson(KEY, np.array([0, np.inf, np.nan])), [0, np.inf, np.nan])


@pytest.mark.parametrize(
    ("emission", "law"),
    [
        (bda.Poisson(ILL, 0.5), stats.poisson(1e7)),
        (bda.Binomial(ILL, 0.5), stats.binom(2e7, 0.5)),
        (bda.NegativeBinomial(ILL, 0.5, 1e8), stats.nbinom(1e8, 1e8 / (1e8 + 1e7))),
        (bda.Emission(ILL, lambda n, p: dist.Poisson(n / 2)), stats.poisson(1e7)),
        *(
            pytest.param(bda.Emission(ILL, function), law, marks=pytest.mark.slow)
            for function, law in (
                (lambda n, p: dist.Binomial(n, 0.5), stats.binom(2e7, 0.5)),
                (lambda n, p: dist.ZeroInflatedPoisson(1e-12, n / 2), stats.poisson(1e7)),
                (lambda n, p: dist.NegativeBinomial2(n / 2, 1e8), stats.nbinom(1e8, 1e8 / (1e8 + 1e7))),
            )
        ),
    ],
)
def test_reports_of_a_nation_have_their_law(emission, law):
    model = bda.Model(["I", "R"], [bda.Transition("I", "R", 1)], {"y": emission}, 1, {}, {"I": 1})
    emitters = compile_model(model).evaluate({}).emitters
    assert_follows(jax.jit(sample_reports)(KEY, emitters, np.full((DRAWS, 1), 2e7)), law)
