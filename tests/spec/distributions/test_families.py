"""Each family that a model accepts draws from its own density."""

import inspect

import pytest
from odd_priors import Rayleigh, assert_targets, built, draws_of, stored
from trial import try_out

from jaxbda.spec.distributions.parts import COMMON, RARE

ARGUMENTS = {
    **dict.fromkeys(["concentration", "concentration0", "concentration1", "df", "alpha", "sharpness", "high"], 3.0),
    **dict.fromkeys(["loc", "scale", "rate", "asymmetry", "quantile", "temperature", "logits", "mean", "low"], 0.6),
}
EXAMPLES = """
    CAR(0.0,0.5,2.0,A([[0.0,1],[1,0]])) Dirichlet(A([9,0.01,2])) GaussianRandomWalk(0.3,30) LKJCholesky(3,2.0)
    GaussianStateSpace(3,jnp.eye(2)/2,jnp.array(TIED)) MultivariateNormal(0.0,A(TIED))
    LowRankMultivariateNormal(jnp.zeros(2),jnp.ones((2,1)),jnp.ones(2))
    MultivariateStudentT(4.0,jnp.zeros(2),jnp.eye(2)) ZeroSumNormal(1.0,(3,)) Gamma(0.001,1.0) Beta(0.01,0.01)
    TruncatedNormal(0,1,low=3.5,high=3.52) TruncatedCauchy(0,1,low=0) TruncatedNormal(0,1,high=-3.5)
    TruncatedGamma(2.0,1.0,low=1.0) TruncatedGamma(2.0,1.0,high=1.0) TruncatedGamma(2.0,1.0,low=1.0,high=3.0)
""".split()  # noqa: SIM905


def plain_families():
    """Those that can be made from numbers with familiar names."""
    for family in (*COMMON, *RARE):
        needed = [name for name in inspect.signature(family).parameters if name != "validate_args"]
        if set(needed) <= ARGUMENTS.keys() and family.__name__ != "Dirichlet":
            yield f"{family.__name__}({', '.join(f'{name}={ARGUMENTS[name]}' for name in needed)})"


@pytest.mark.slow
@pytest.mark.parametrize("text", [*plain_families(), *EXAMPLES])
def test_a_family_passes_the_trial(text):
    prior = built(text)
    try_out(stored(prior))
    if prior.shape() == () and text not in EXAMPLES:
        assert_targets(stored(prior), draws_of(prior))


@pytest.mark.slow
def test_the_trial_fails_a_scale_that_is_a_tenth_off():
    try_out(Rayleigh(1.0))
    with pytest.raises(AssertionError, match="not the density"):
        try_out(Rayleigh(1.0, error=1.1))


def test_the_sweep_covers_every_family():
    swept = tuple(text.partition("(")[0] for text in (*plain_families(), *EXAMPLES))
    assert all(family.__name__ in swept or family.__name__.endswith("TruncatedGamma") for family in (*COMMON, *RARE))
