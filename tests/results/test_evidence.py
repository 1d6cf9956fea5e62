"""`fit.evidence` against the forward algorithm, averaged over the prior."""

from dataclasses import replace

import jax
import numpy as np
import oracle
import pytest
from examples import EXAMPLES
from fits import SIR, fit_sir, shared_fit
from households import HOUSEHOLDS
from monte_carlo import LIMIT

import jaxbda as bda
from jaxbda.results import evidence

KEY = jax.random.key(0)
pytestmark = pytest.mark.filterwarnings("ignore:The draws cannot be trusted")


def likelihoods(study, reports, number=4000):
    """At draws from the prior."""
    draws = oracle.draw_from_prior(study, np.random.default_rng(0), number)
    points = {name: np.moveaxis(x, 0, -1) for name, x in draws.items() if name != "p_init"}
    return study.chain.joint_with_start(reports, oracle._with_known(study, points, number)).sum(0)


@pytest.mark.parametrize(
    "name", ["sir", *(pytest.param(x, marks=pytest.mark.slow) for x in ("strata", "open", "ward"))]
)
def test_the_evidence_is_the_mean_likelihood_under_the_prior(name):
    example = (EXAMPLES | HOUSEHOLDS)[name]
    fit = shared_fit() if name == "sir" else fit_sir(model=example.model(), data=example.data())
    values = likelihoods(example.study, example.reports)
    found, error = fit.evidence(KEY), values.std() / values.mean() / len(values) ** 0.5
    assert found.error < 0.06 and abs(found.log - np.log(values.mean())) < LIMIT * np.hypot(found.error, error)


def test_leaving_one_out_has_the_exact_answer():
    study, y = SIR.study, np.array(SIR.reports["cases"], float)
    blanked = [np.where(np.arange(len(y)) == k, np.nan, y) for k in range(len(y))]
    values = np.array([likelihoods(study, {"cases": counts}) for counts in (y, *blanked)])
    shares, exact = values / values.sum(1, keepdims=True), np.log(values[0].sum() / values[1:].sum(1))
    found, error = shared_fit().loo(KEY), np.linalg.norm((shares[0] - shares[1:]).sum(0))
    assert found.error < 0.1 and abs(found.log - exact.sum()) < LIMIT * np.hypot(found.error, error)
    np.testing.assert_allclose(found.terms, exact, atol=LIMIT * 0.03)
    np.testing.assert_array_equal(found.terms.index, study.times)


def test_weights_with_a_heavy_tail_bring_a_warning(monkeypatch):
    def wild(rng, posterior, propose=evidence._propose):
        positions, log_density = propose(rng, posterior)
        return positions, log_density + 5 * rng.normal(size=len(positions))

    monkeypatch.setattr(evidence, "_propose", wild)
    monkeypatch.setattr(evidence, "_MOST_DRAWS", 400)
    with pytest.warns(UserWarning, match="not to be believed.*Pareto k"):
        shared_fit().evidence(KEY)


def test_a_fit_that_is_too_large_is_refused():
    fit = shared_fit()
    kept = fit._kept._replace(stats={"num_events": np.full(fit._kept.shape, 2e7)})
    with pytest.raises(ValueError, match=r"20,000,000 events.*held back"):
        bda.Fit(replace(fit._record, kept=kept), fit.model, fit._sampler).evidence(KEY)


def test_a_grid_whose_estimates_are_all_far_too_low_is_not_taken_for_a_quiet_one():
    pilot = np.random.default_rng(0).normal([[-80.0], [-51.0], [-50.2]], [[3.0], [1.4], [0.6]], (3, 25))
    pilot[0, :5] = -np.inf
    assert list(np.argsort(evidence._noise(pilot))) == [2, 1, 0]
