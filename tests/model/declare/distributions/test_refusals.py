"""A prior that the sampler cannot target is refused, with the cause and the mend."""

import jax
import pytest
from model_parts import PRIORS, STRATA
from odd_priors import built, slow

import jaxbda as bda


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mix(Gamma(a, 2), Delta(a), support=real)", "Delta, which always draws the same"),
        ("Gamma(2, 2).mask(a > 0)", "Remove the mask"),
        ("Normal(a, 1)", "zero or more"),
        *slow(
            ("Rayleigh(a, error=1.1)", "stand-ins.*not the density.*build the model outside"),
            ("HurdleGamma(0.3, a, 2.0)", "stand-ins.*one single value"),
        ),
    ],
)
def test_what_cannot_be_shown_right_under_jit_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(lambda a: bda.sir(10, PRIORS | {"mu": built(text, a=a)}), 1.0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("HurdleGamma(0.3, 2.0, 2.0)", "one single value a probability of about 0.3.*continuous"),
        ("mix(Gamma(2, 1), Delta(0.5), support=positive)", "a part, Delta, which always draws the same value.*number"),
        ("Gamma(2, 2).mask(False)", "flat density.*Remove the mask"),
        ("Gamma(2, 2).expand([2]).mask(A([True, False]))", "flat density"),
        ("ImproperUniform(positive, (), ()).expand([2])", "ImproperUniform, which cannot be drawn from.*proper"),
        ("through(ImproperUniform(real, (), ()), Exp())", "cannot be drawn from"),
        ("through(Poisson(3), Exp())", "Poisson, which is discrete"),
        ("through(Uniform(-1, 2), Power(2))", "not one-to-one"),
        ("through(Normal(0, 1), Affine(1, 0), Exp())", "every draw to one value"),
        ("through(Gamma(2, 2), Power(0))", "every draw to one value"),
        ("through(Dirichlet(A([1, 2])), Exp())", "tied to each other"),
        ("through(Normal(0, 1).expand([2]), Ordered(), Exp(domain=ordered_vector))", "log_prob of shape"),
        ("through(Uniform(-1, 1), Affine(0, 2))", "draws from -2 to 2.*zero or more"),
        ("mix(Gamma(2, 2), Gamma(-1, 1, validate_args=False))", "concentration -1.*positive"),
        ("ProjectedNormal(A([1.0, 2.0]))", "no map"),
        ("Rayleigh(1.0, error=1.1)", "not the density of what its sample method draws"),
        *slow(
            ("HurdleLogNormal(0.001, 0.0, 1.0)", "one single value"),
            ("through(HurdleGamma(0.3, 2.0, 2.0), Affine(1, 2))", "one single value"),
            ("RightCensoredDistribution(LogNormal(0, 1), True)", "not the density"),
            ("LeftCensoredDistribution(LogNormal(0, 1), True)", "not the density"),
            ("Capped(2, 2)", "outside the support that it declares"),
            ("mix(Rayleigh(1.0, factor=2.0), Gamma(9, 1))", "not the density"),
            ("Uncoupled(A([0, 0]), A(TIED))", "not the density"),
            ("through(Normal(0, 1), Tanh(has_jacobian=False))", "not the density"),
        ),
    ],
)
def test_a_prior_that_cannot_be_targeted_is_refused(text, message):
    prior = built(text)
    with pytest.raises(ValueError, match=f"prior of 'mu' .*{message}"):
        bda.sir(STRATA, PRIORS | {"mu": prior})
