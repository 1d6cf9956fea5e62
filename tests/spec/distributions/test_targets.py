"""What the sampler targets is the distribution that the user's prior draws from."""

import json

import arviz
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from compilations import compilations
from model_parts import PRIORS, STRATA
from numpyro.distributions import biject_to, constraints, transforms
from odd_priors import DRAWS, LIMIT, assert_targets, built, draws_of, slow, stored, target, through
from scipy import stats

import jaxbda as bda
from jaxbda.results.declaration import declare, difference, rebuild
from jaxbda.spec.describing import describe_prior
from jaxbda.spec.distributions.mending import Mended


@pytest.mark.parametrize(
    "text",
    [
        "through(Uniform(-7, -6.5), Exp())",
        "mix(Uniform(0.1, 0.3), Uniform(0.1, 2))",
        "Levy(0.0, 0.01)",
        "TruncatedNormal(0.5, 1, low=0, high=inf)",
        "TruncatedNormal(0.3, 1, low=0, high=1)",
        *slow(
            "TruncatedNormal(0.3, 1, low=-inf, high=1)",
            "TruncatedNormal(A([0.3, 1]), 1, low=0, high=A([1, inf]))",
            "through(Beta(2, 3), Affine(0, 3))",
            "through(Beta(2, 3), Affine(1, -0.5, domain=unit_interval))",
            "through(Gamma(2, 3), Affine(1, -2), Exp())",
            "through(Gamma(2, 3), Affine(0.5, 1))",
            "through(Uniform(2, 10), Power(-1))",
            "through(HalfNormal(1), Sigmoid())",
            "through(HalfNormal(1), Softplus())",
            "through(LogUniform(1, 5), Exp().inv)",
            "through(Pareto(1, 3), Power(-0.5))",
            "through(Gamma(3, 2), Power(-0.5))",
            "through(Normal(0, 1), Compose([Sigmoid(), Affine(2, 3)]))",
            "through(Normal(0, 1), Sigmoid(), Affine(A([2, 0]), A([-1, 3])))",
            "through(Uniform(0, 1).expand([2]).to_event(1), Exp())",
            "through(Normal(1, 1), Abs())",
            "through(Normal(0, 1).expand([2]), Ordered())",
            "through(Normal(0, 1).expand([2]), transforms.LowerCholeskyAffine(A([1.0, 0]), A([[1, 0], [0.5, 2]])))",
            "through(Normal(0, 1).expand([2]), StickBreaking())",
            "through(GaussianRandomWalk(0.5, 2), Exp())",
            "through(mix(Uniform(0, 1), Uniform(2, 3)), Affine(0, -1), Exp())",
            "through(FoldedDistribution(Normal(1, 1)), Affine(1, 2))",
            "FoldedDistribution(Normal(1, 1))",
            "FoldedDistribution(Uniform(-1, 3))",
            "FoldedDistribution(Uniform(-3, -2))",
            "FoldedDistribution(Exponential(2))",
            "FoldedDistribution(LogNormal(0, 0.5))",
            "mix(Uniform(5, 6), Uniform(0.1, 0.3), Uniform(0.2, 1))",
            "mix(Pareto(2, 3), Pareto(1, 3))",
            "mix(Gamma(2, 1), LogNormal(0, 1))",
            "mix(Beta(2, 2), Pareto(3, 3), support=positive)",
            "mix(Normal(0, 1), Exponential(1), support=positive)",
            "mix(Uniform(A([0, 3]), 4), Uniform(1, A([2, 5])))",
            "mix(Dirichlet(A([2, 3, 4])), Dirichlet(A([9, 2, 2])))",
            "MixtureSameFamily(Categorical(A([0.3, 0.7])), Gamma(A([2, 20]), 2))",
            "MixtureSameFamily(Categorical(A([0.3, 0.7])), through(Uniform(A([0, 2]), A([1, 3])), Exp()))",
            "Levy(1.0, 0.01).expand([2])",
            "MultivariateNormal(A([0, 1]), A(TIED))",
            "TruncatedGamma(2.0, 1.0, low=1.0, high=3.0)",
        ),
    ],
)
def test_the_target_is_what_the_prior_draws(text):
    prior = built(text)
    assert_targets(stored(prior), draws_of(prior))


@pytest.mark.parametrize("text", ["through(Uniform(1, 2), Exp())", "through(Normal(0, 1).expand([2]), Ordered())"])
def test_a_prior_with_no_mean_offers_a_point_to_start_from(text):
    prior = Mended(built(text))
    assert jax.jit(lambda: prior.support(prior.support.feasible_like(np.zeros(prior.shape()))))()


@pytest.mark.slow
@pytest.mark.float32
@pytest.mark.parametrize(
    "text",
    [
        "through(Uniform(-7, -6.5), Exp())",
        "mix(Uniform(5, 6), Uniform(0.1, 0.3))",
        "FoldedDistribution(LogNormal(0, 0.5))",
        "TruncatedNormal(0, 0.1, low=2, high=3)",
        "TruncatedDistribution(StudentT(3, 1, 2), low=0)",
        "{'young': Levy(1.0, 0.01), 'old': Uniform(1, 2)}",
    ],
)
def test_a_mended_prior_draws_from_its_target_in_float32_under_strict_rules(text):
    given = built(text)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        prior = stored(given)
        draws = draws_of(prior)
        assert jax.jit(target)(prior, np.zeros(prior.shape()))[1].dtype == draws.dtype == np.float32
    assert_targets(prior, draws)


@pytest.mark.parametrize(
    ("text", "law", "low", "high"),
    [
        ("Normal(0, 0.1)", stats.norm(0, 0.1), 1, 2),
        *slow(
            ("StudentT(3, 1, 2)", stats.t(3, 1, 2), 0, None),
            ("StudentT(3, 1, 2)", stats.t(3, 1, 2), 0, 1),
            ("Normal(0, 0.1)", stats.norm(0, 0.1), 3, None),
            ("Normal(0, 1000)", stats.norm(0, 1000), 0, 0.01),
            ("Logistic(0, 0.1)", stats.logistic(0, 0.1), 5, 9),
            ("Laplace(0, 0.1)", stats.laplace(0, 0.1), 5, None),
        ),
    ],
)
def test_a_hard_truncation_agrees_with_scipy(text, law, low, high):
    prior = stored(dist.TruncatedDistribution(built(text), low, high))
    exact = law.isf(np.random.default_rng(0).uniform(law.sf(high or np.inf), law.sf(low), DRAWS))
    assert_targets(prior, exact)
    assert stats.ks_2samp(draws_of(prior), exact).statistic < LIMIT * np.sqrt(2)
    assert jax.jit(lambda: prior.mean)() == pytest.approx(exact.mean(), abs=4.5 * exact.std() / np.sqrt(DRAWS))


@pytest.mark.slow
def test_one_models_prior_can_be_part_of_anothers():
    inner = built("mix(Uniform(1, 2), Uniform(3, 4))")
    assert_targets(stored(through(stored(inner), transforms.PowerTransform(-1))), 1 / draws_of(inner))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("young", "old"),
    [
        ("Gompertz(2.0, 1.0)", "Gompertz(0.5, 2.0)"),
        ("Gamma(2, 1)", "Uniform(1, 2)"),
        ("TruncatedNormal(1, 1, low=0, high=1)", "TruncatedNormal(1, 1, low=0, high=inf)"),
        ("mix(Uniform(0, 1), Uniform(2, 3))", "through(Uniform(0, 1), Exp())"),
    ],
)
def test_each_stratum_has_the_prior_that_it_was_given(young, old):
    young, old = built(young), built(old)
    prior = bda.sir(STRATA, PRIORS | {"mu": {"old": old, "young": young}}).priors["mu"]
    assert_targets(prior, np.stack([draws_of(young), np.random.default_rng(0).permutation(draws_of(old))], 1))


@pytest.mark.slow
def test_a_start_by_stratum_may_be_of_two_families():
    parts = {
        "young": dist.Dirichlet(np.array([9, 1, 2])),
        "old": built("through(Normal().expand([2]), StickBreaking())"),
    }
    prior, value = bda.sir(STRATA, PRIORS | {"p_init": parts}).priors["p_init"], np.array([0.5, 0.3, 0.2])
    assert (prior.batch_shape, prior.event_shape, prior.support) == ((2,), (3,), constraints.simplex)
    np.testing.assert_allclose(*jax.jit(lambda: (prior.log_prob(value), [p.log_prob(value) for p in parts.values()]))())


@pytest.mark.slow
def test_the_unconstrained_scale_has_no_gaps():
    prior = stored(built("mix(Uniform(5, 6), Uniform(0.1, 0.3))"))
    positions = np.linspace(-8, 8, 101)

    def at(position):
        value, density = target(prior, position)
        return value, density, jax.grad(lambda x: target(prior, x)[1])(position), biject_to(prior.support).inv(value)

    values, density, slope, back = map(np.asarray, jax.jit(jax.vmap(at))(positions))
    assert np.isfinite([density, slope]).all() and values.min() < 0.101 and values.max() > 5.999
    np.testing.assert_allclose(back, positions, atol=1e-9)


@pytest.mark.parametrize(
    "text",
    [
        "through(Uniform(2, 3), Affine(4, a))",
        *slow(
            "through(Beta(2, 2), Affine(4, a, domain=unit_interval))",
            "through(Exponential(2), Affine(0, a), Exp())",
            "mix(Uniform(0, 1), Uniform(a + 1, 3))",
            "TruncatedNormal(10 * a, 0.5, low=0, high=jnp.where(a > 0, inf, 1))",
            "Levy(a, 0.01)",
            "Gompertz(2 + a, 1)",
        ),
    ],
)
def test_traced_hyperparameters_give_the_same_target(text):
    both = jax.jit(jax.vmap(lambda a: stored(built(text, a=a))))(np.array([-1.0, 1.0]))
    for k, a in enumerate([-1.0, 1.0]):
        assert_targets(jax.tree.map(lambda leaf, k=k: leaf[k], both), draws_of(stored(built(text, a=a))))


@pytest.mark.parametrize(
    "text",
    [
        *("LogNormal(0, 1)", "Uniform(0, 1)", "TruncatedNormal(1, 2, low=0)", "TruncatedNormal(0.5, 1, low=0, high=1)"),
        *("through(Normal(0, 1), Exp())", "mix(Gamma(2, 1), LogNormal(0, 1))"),
        "through(GaussianRandomWalk(0.3, 2), Exp())",
        "through(MultivariateNormal(A([0, 1]), A(TIED)), Exp())",
    ],
)
def test_an_ordinary_prior_is_kept_as_it_is_and_compiles_nothing(text):
    prior = built(text)
    with compilations() as compiled, jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        model = bda.sir(STRATA, PRIORS | {"mu": prior})
    assert type(model.priors["mu"]) is type(prior) and not compiled


@pytest.mark.parametrize("text", ["mix(Uniform(0, a), Uniform(1, 5))", *slow("Gompertz(a, 1)")])
def test_new_hyperparameters_of_an_unusual_prior_compile_nothing(text):
    first, prior = bda.sir(10, PRIORS | {"mu": built(text, a=0.5)}), built(text, a=2.0)
    with compilations() as compiled:
        second = bda.sir(10, PRIORS | {"mu": prior})
    assert jax.tree.structure(first) == jax.tree.structure(second) and not compiled


@pytest.mark.parametrize(
    ("text", "described"),
    [
        ("TruncatedNormal(0, 0.1, low=1, high=a)", "TruncatedNormal(0, 0.1, low=1, high=2)"),
        *slow(
            ("through(Uniform(1, a), Exp())", "TransformedDistribution(Uniform(1, 2), [ExpTransform()])"),
            ("{'young': LogNormal(0, a), 'old': Gamma(1, 3)}", "[LogNormal(0, 2), Gamma(1, 3)]"),
        ),
    ],
)
def test_a_mended_prior_is_described_and_saved(text, described):
    def model(a):
        return bda.sir(STRATA, PRIORS | {"mu": built(text, a=a)})

    declaration = json.loads(json.dumps(declare(model(2.0))))
    assert describe_prior(model(2.0).priors["mu"]) == described
    assert [difference(declaration, model(a)) for a in (2.0, 3.0)] == [None, "priors"]
    if text.startswith("Truncated"):
        assert jax.tree.structure(rebuild(declaration)) == jax.tree.structure(model(2.0))


@pytest.mark.slow
@pytest.mark.float32
def test_a_fit_returns_the_priors_that_its_data_say_nothing_about(tmp_path):
    """With nobody infected no rate acts, so each posterior is its prior."""
    priors = {
        "beta": built("through(Uniform(-7, -6.5), Exp())"),
        "mu": built("mix(Uniform(0.1, 0.3), Uniform(1, 2))"),
        "gamma": built("TruncatedNormal(0, 0.1, low=1, high=2)"),
        "rho": 0.5,
    }
    model = bda.seir(5, priors, initial={"S": 5})
    fit = bda.fit(jax.random.key(0), model, bda.Data([0, 1], [0, 0]), num_chains=2, num_samples=2000)
    medians = {"beta": np.exp(-6.75), "mu": 1.25, "gamma": stats.truncnorm(10, 20, scale=0.1).median()}
    for name, median in medians.items():
        below = np.asarray(fit.samples[name] < median, float)
        assert abs(below.mean() - 0.5) < 4.5 * float(arviz.mcse(below))
    assert np.exp(-7.0001) < fit.samples["beta"].min() and fit.samples["beta"].max() < np.exp(-6.4999)
    fit.save(tmp_path / "fit.nc")
    assert bda.load(tmp_path / "fit.nc", model=model).model is model
