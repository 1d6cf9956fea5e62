"""A prior that the sampler cannot target is refused, with the cause and the mend."""

import jax
import pytest
from model_parts import PRIORS, STRATA
from odd_priors import built

import jaxbda as bda


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mix(Gamma(a, 2), Delta(a), support=real)", "Delta, which is not among"),
        ("Gamma(2, 2).mask(a > 0)", "is not among"),
        ("Normal(a, 1)", "zero or more"),
        ("Rayleigh(a)", "is not among"),
    ],
)
def test_what_cannot_be_shown_right_under_jit_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(lambda a: bda.sir(10, PRIORS | {"mu": built(text, a=a)}), 1.0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("HurdleGamma(0.3, 2.0, 2.0)", "is not among the proper, continuous families.*Gamma.*give a number"),
        ("mix(Gamma(2, 1), Delta(0.5), support=positive)", "a part, Delta, which is not among"),
        ("Gamma(2, 2).mask(False)", "MaskedDistribution, which is not among"),
        ("ImproperUniform(positive, (), ()).expand([2])", "ImproperUniform, which is not among"),
        ("through(Poisson(3), Exp())", "Poisson, which is not among"),
        ("through(Uniform(-1, 2), Power(2))", "not one-to-one"),
        ("through(Normal(0, 1), Affine(1, 0), Exp())", "every draw to one value"),
        ("through(Gamma(2, 2), Power(0))", "every draw to one value"),
        ("through(Dirichlet(A([1, 2])), Exp())", "tied to each other"),
        ("through(Normal(0, 1).expand([2]), Ordered(), Exp(domain=ordered_vector))", "tied to each other"),
        ("through(Uniform(-1, 1), Affine(0, 2))", "draws from -2 to 2.*zero or more"),
        ("mix(Gamma(2, 2), Gamma(-1, 1, validate_args=False))", "concentration -1.*positive"),
        ("Rayleigh(1.0)", "Rayleigh, which is not among"),
        ("Days(3.0)", "Days, which is not among"),
        ("RightCensoredDistribution(LogNormal(0, 1), True)", "is not among"),
        ("through(Normal(0, 1), Tanh())", "a transform of your own, Tanh.*in a function"),
        ("through(Uniform(0, 1).expand([2]), Ordered())", "bounded, or tied.*in a function"),
    ],
)
def test_a_prior_that_cannot_be_targeted_is_refused(text, message):
    prior = built(text)
    with pytest.raises(ValueError, match=f"prior of 'mu' .*{message}"):
        bda.sir(STRATA, PRIORS | {"mu": prior})
