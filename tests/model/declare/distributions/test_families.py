"""A sweep over NumPyro's families, which also vouches for those that a model accepts untried."""

import inspect

import numpyro.distributions as dist
import pytest
from odd_priors import assert_targets, built, draws_of, stored

from jaxbda.model.declare.distributions.parts import COMMON, HOLDERS
from jaxbda.model.declare.distributions.trial import try_out

ARGUMENTS = {
    **dict.fromkeys(["concentration", "concentration0", "concentration1", "df", "alpha", "sharpness", "high"], 3.0),
    **dict.fromkeys(["loc", "scale", "rate", "asymmetry", "quantile", "temperature", "logits", "mean", "low"], 0.6),
    "gate": 0.3,
}
EXAMPLES = """
    CAR(0.0,0.5,2.0,A([[0.0,1],[1,0]])) CirculantNormal(jnp.zeros(3),jnp.array([2.0,0.5,0.5])) Dirichlet(A([9,0.01,2]))
    DoublyTruncatedPowerLaw(-2.0,1.0,5.0) LowerTruncatedPowerLaw(-2.0,1.0) GaussianRandomWalk(0.3,30) LKJ(3,2.0)
    LKJCholesky(3,2.0) GaussianStateSpace(3,jnp.eye(2)/2,jnp.array(TIED)) MultivariateNormal(0.0,A(TIED))
    LowRankMultivariateNormal(jnp.zeros(2),jnp.ones((2,1)),jnp.ones(2))
    MatrixNormal(jnp.ones((2,2)),jnp.eye(2),jnp.eye(2))
    MultivariateStudentT(4.0,jnp.zeros(2),jnp.eye(2)) Wishart(4.0,jnp.array(TIED)) WishartCholesky(4.0,jnp.array(TIED))
    InverseWishart(5.0,jnp.array(TIED)) InverseWishartCholesky(5.0,jnp.array(TIED)) ZeroSumNormal(1.0,(3,))
    GaussianCopulaBeta(2.0,3.0,A(TIED)) SineBivariateVonMises(0.0,0.0,2.0,2.0,0.5) Gamma(0.001,1.0) Beta(0.01,0.01)
    TruncatedNormal(0,1,low=3.5,high=3.52) TruncatedCauchy(0,1,low=0) TruncatedNormal(0,1,high=-3.5)
""".split()  # noqa: SIM905


def plain_families():
    """Every class of this NumPyro that can be made from numbers with familiar names."""
    for name in dist.__all__:
        cls = getattr(dist, name)
        if inspect.isclass(cls) and issubclass(cls, dist.Distribution) and cls not in HOLDERS:
            needed = [p for p in inspect.signature(cls).parameters.values() if p.name != "validate_args"]
            needs_more = name in ("CategoricalLogits", "Dirichlet", "ProjectedNormal") or name.endswith("PowerLaw")
            if needed and all(p.name in ARGUMENTS for p in needed) and not needs_more:
                yield f"{name}({', '.join(f'{p.name}={ARGUMENTS[p.name]}' for p in needed)})"


@pytest.mark.slow
@pytest.mark.parametrize("text", [*plain_families(), *EXAMPLES])
def test_numpyros_families_pass_the_trial_unless_they_have_atoms(text):
    prior = built(text)
    if prior.support.is_discrete or text.startswith("Hurdle"):
        with pytest.raises(ValueError, match="continuous"):
            stored(prior)
        return
    try_out(stored(prior))
    if prior.shape() == () and text not in EXAMPLES:
        assert_targets(stored(prior), draws_of(prior))


def test_the_sweep_covers_every_family_that_is_spared_the_trial():
    assert {family.__name__ for family in COMMON} <= {text.partition("(")[0] for text in (*plain_families(), *EXAMPLES)}
