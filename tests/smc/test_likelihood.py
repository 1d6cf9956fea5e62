"""`bda.log_likelihood` against the forward algorithm."""

import jax
import numpy as np
import oracle
import pandas as pd
import pytest
from examples import EXAMPLES
from households import HOUSEHOLDS
from monte_carlo import assert_mean

import jaxbda as bda

KEY, slow = jax.random.key(0), pytest.mark.slow
NAMES = ["sir", "counted", "periods", "open", "everything", "ward"]


def repeated(example, number, particles):
    model, data = example.model(), example.data()
    terms = jax.vmap(lambda key: bda.log_likelihood(key, model, example.truth, data, particles=particles))
    return np.asarray(terms(jax.random.split(KEY, number)))


@pytest.mark.parametrize("name", ["households", *(pytest.param(name, marks=slow) for name in NAMES)])
def test_the_sum_is_unbiased_and_each_term_is_given_those_before_it(name):
    example = (EXAMPLES | HOUSEHOLDS)[name]
    terms = repeated(example, 1000, 300)
    assert_mean(np.exp(terms.sum(1) - example.log_likelihood(example.truth)), 1.0)
    beliefs = example.study.chain.forward(example.reports, oracle._batch_of_one(example.study, example.truth))
    exact = np.diff(np.log([belief.sum() for belief in beliefs]), prepend=0.0)
    np.testing.assert_allclose(np.median(terms, axis=0), exact, atol=0.1)


@slow
@pytest.mark.float32
def test_a_report_that_cannot_be_ends_the_terms():
    example = EXAMPLES["exact_incidence"]
    data = bda.Data(example.study.times, [1, 1, 20, 0, 0], start=0)
    terms = bda.log_likelihood(KEY, example.model(), example.truth, data)
    assert terms.dtype == np.float64 and np.isfinite(terms[:2]).all() and np.isneginf(terms[2:]).all()


def test_more_people_than_the_filter_can_follow_are_refused():
    people, swab = pd.DataFrame({"start": ["S"] * 31}), bda.Bernoulli(bda.Prevalence("I"), 0.9)
    model = bda.Model(["S", "I"], [bda.Transition("S", "I", 0.5)], {"swab": swab}, people, {}, "start")
    with pytest.raises(ValueError, match="31 people"):
        bda.log_likelihood(KEY, model, {}, bda.Data([1], np.ones((1, 31)), start=0))
