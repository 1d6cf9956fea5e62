import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxbda as bda
from jaxbda.process.compile import compile_model
from jaxbda.process.reports import line_up


def rates(model, params):
    return compile_model(model).evaluate(params).rates


def model_with(a):
    priors = {"beta": dist.Gamma(a, 2), "mu": a, "gamma": dist.Uniform(0, a), "rho": dist.Beta(a, a)}
    return bda.sirs(10, priors | {"p_init": dist.Dirichlet(a * np.ones(3))})


def summary(model, data):
    recovery = rates(model, {"beta": 1.0, "gamma": 1.0, "rho": 1.0, "p_init": np.eye(3)[0]})[0, 0, 1]
    return model.priors["beta"].mean + recovery + jnp.nansum(line_up(model, data).reports.counts)


def test_new_hyperparameters_and_counts_keep_structure_and_types():
    def signature(tree):
        return jax.tree.structure(tree), [jax.typeof(leaf) for leaf in jax.tree.leaves(tree)]

    first = model_with(1), bda.Data([0, 1], [1, 2])
    for a in (2.5, np.float32(3), jnp.array(4)):
        assert signature((model_with(a), bda.Data(np.array([0.5, 3]), jnp.array([np.nan, 4])))) == signature(first)


def test_models_and_data_pass_through_jit_and_vmap():
    pairs = [(model_with(a), bda.Data([0, 1], [a, 1])) for a in (1, 2)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *pairs)
    assert jax.jit(jax.vmap(summary))(*stacked).tolist() == [3.5, 6]


def test_models_and_data_can_be_built_from_tracers():
    built = jax.jit(jax.vmap(lambda a: summary(model_with(a), bda.Data([0, a], [a, 1]))))
    assert built(np.array([1.0, 2.0])).tolist() == [3.5, 6]


@pytest.mark.parametrize("traced", [False, True])
def test_a_derived_rate_can_be_declared_under_jit(traced):
    def rate(a):
        transitions = [bda.Transition("S", "I", lambda p: jnp.sqrt(p["a"]))]
        emissions = {"y": bda.Poisson(bda.Prevalence("I"), 1)}
        return rates(bda.Model(["S", "I"], transitions, emissions, 1, {"a": a if traced else 4}, {"S": 1}), {})

    assert jax.jit(rate)(4.0) == 2


def test_the_order_of_the_leaves_does_not_depend_on_the_hash_seed(monkeypatch):
    """NumPyro's does. If ours did, a new process would not find its compiled code in the persistent cache."""

    def leaves_and_means():
        priors = {"mu": dist.Gamma(1, 2), "beta": dist.Uniform(3, 4), "rho": dist.Beta(5, 6)}
        model = bda.sir(10, priors, initial={"S": 9, "I": 1})
        leaves, structure = jax.tree.flatten(model)
        rebuilt = jax.tree.unflatten(structure, leaves).priors
        return [leaf.tolist() for leaf in leaves], [(name, float(prior.mean)) for name, prior in rebuilt.items()]

    first, gather = leaves_and_means(), dist.Distribution.gather_pytree_data_fields.__func__
    assert first[1] == [("mu", 0.5), ("beta", 3.5), ("rho", 5 / 11)]
    monkeypatch.setattr(dist.Distribution, "gather_pytree_data_fields", classmethod(lambda cls: gather(cls)[::-1]))
    assert leaves_and_means() == first
