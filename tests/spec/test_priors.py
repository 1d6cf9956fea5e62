import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from model_parts import ILL, PRIORS, STRATA
from numpyro.distributions.transforms import ExpTransform

import jaxbda as bda
from jaxbda import Transition as T
from jaxbda.spec.describing import describe_prior


@pytest.mark.parametrize(
    ("name", "prior", "text", "family"),
    [
        ("mu", dist.Gamma(0.001, jnp.array(2)), "Gamma(0.001, 2)", dist.Gamma),
        ("mu", dist.Exponential(2), "Exponential(2)", dist.Gamma),
        ("mu", dist.Gamma(1, 2).expand([2]).to_event(1), "Gamma([1, 1], [2, 2])", dist.Gamma),
        ("mu", {"old": dist.Gamma(1, 2), "young": dist.Gamma(3, 4)}, "Gamma([3, 1], [4, 2])", dist.Gamma),
        ("mu", dist.LogNormal(0, 1), "LogNormal(0, 1)", None),
        ("mu", dist.LogNormal(0, 1).expand([2]), "LogNormal(0, 1).expand([2])", None),
        ("mu", dist.HalfNormal(1), "HalfNormal(1)", None),
        ("mu", dist.InverseGamma(2, 3), "InverseGamma(2, 3)", None),
        ("mu", dist.Uniform(0, 2), "Uniform(0, 2)", None),
        ("mu", dist.Beta(2, 3), "Beta(2, 3)", None),
        ("mu", dist.TruncatedNormal(1, 2, low=0), "TruncatedNormal(1, 2, low=0)", None),
        (
            "mu",
            {"young": dist.TruncatedNormal(1, 2, low=0), "old": dist.TruncatedNormal(3, 4, low=0)},
            "TruncatedNormal([1, 3], [2, 4], low=[0, 0])",
            None,
        ),
        (
            "mu",
            dist.TransformedDistribution(dist.Normal(0, 1), ExpTransform()),
            "TransformedDistribution(Normal(0, 1), [ExpTransform()])",
            None,
        ),
        ("mu", {"young": 1, "old": 0.5}, "fixed at [1, 0.5]", None),
        ("rho", 1, "fixed at 1", None),
        ("rho", dist.Beta(2, 1), "Beta(2, 1)", dist.Beta),
        ("rho", dist.TruncatedNormal(0.5, 1, low=0, high=1), "TruncatedNormal(0.5, 1, low=0, high=1)", None),
        ("p_init", dist.Dirichlet(jnp.array([900, 3, 9])), "Dirichlet([900, 3, 9])", dist.Dirichlet),
        ("p_init", PRIORS["p_init"].expand([2]), "Dirichlet([[1, 1, 1], [1, 1, 1]])", dist.Dirichlet),
    ],
)
def test_a_prior_is_accepted_described_and_classed(name, prior, text, family):
    model = bda.sir(STRATA, PRIORS | {name: prior})
    assert describe_prior(model.priors[name]) == text
    assert model._conjugate.get(name) is family
    assert all(leaf.dtype == np.float64 for leaf in jax.tree.leaves(model))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_dirichlet_of_a_list_holds_an_array():
    try:
        prior = dist.Dirichlet([900, 3, 9])
    except (TypeError, AttributeError):
        pytest.skip("this NumPyro refuses a list itself")
    assert bda.sir(10, PRIORS | {"p_init": prior}).priors["p_init"].concentration.tolist() == [900, 3, 9]


@pytest.mark.parametrize(
    ("second_rate", "emission", "conjugate"),
    [
        ("a", bda.Poisson(ILL, "b"), {"a", "b"}),
        (bda.Piecewise([1], ["a", "b"]), bda.Poisson(ILL, "a"), {"a", "b"}),
        (lambda p: 2 * p["a"], bda.Poisson(ILL, "b"), {"b"}),
        ("b", bda.NegativeBinomial(ILL, "a", "b"), set()),
        ("b", bda.Emission(ILL, lambda n, p: dist.Poisson(n * p["b"])), {"a"}),
    ],
)
def test_a_prior_is_conjugate_only_if_every_use_allows(second_rate, emission, conjugate):
    transitions = [T("S", "I", "a", "I"), T("I", "S", second_rate)]
    model = bda.Model(["S", "I"], transitions, {"y": emission}, 1, dict.fromkeys("ab", dist.Gamma(1, 1)), {"I": 1})
    assert set(model._conjugate) == conjugate


@pytest.mark.parametrize("name", ["sir", "seir", "sirs"])
@pytest.mark.parametrize(
    ("emission", "not_conjugate"),
    [
        (bda.Binomial(ILL, "rho"), set()),
        (bda.Binomial(ILL, 1), set()),
        (bda.Poisson(bda.Incidence("I", "R"), "rho"), set()),
        (bda.NegativeBinomial(ILL, "rho", "phi"), {"rho", "phi"}),
    ],
)
def test_default_priors_fit_their_preset(name, emission, not_conjugate):
    priors = bda.default_priors(name, 763, bda.datasets.boarding_school(), emission=emission)
    assert priors.keys() - getattr(bda, name)(763, priors, emission=emission)._conjugate.keys() == not_conjugate


@pytest.mark.parametrize("population", [100, 10**6])
@pytest.mark.parametrize(("first", "expected"), [(0, 3), (np.nan, 4), (10, 20)])
@pytest.mark.parametrize("unit", [1, 24])
def test_default_priors_scale_with_the_population_and_the_clock(population, first, expected, unit):
    priors = bda.default_priors("sir", population, bda.Data(unit * np.array([0, 5, 10]), [first, 2, 1]))
    start = np.asarray(priors["p_init"].concentration)
    assert population * start[1] / start.sum() == pytest.approx(expected, rel=0.05)
    assert priors["mu"].mean == pytest.approx(1 / unit)
    assert population * priors["beta"].mean / priors["mu"].mean == pytest.approx(2)


def test_default_priors_serve_one_report_and_a_known_start():
    start = {"S": 1, "I": 1}
    priors = bda.default_priors("sir", 2, bda.Data([0], [1]), initial=start)
    assert list(bda.sir(2, priors, initial=start).priors) == ["beta", "mu", "rho"]
