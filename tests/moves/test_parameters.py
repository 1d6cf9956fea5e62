import jax
import numpy as np
import numpyro.distributions as dist

import jaxbda as bda
from jaxbda.moves.parameters import _evidence
from jaxbda.process.paths.tally import Totals
from jaxbda.process.reports import line_up
from jaxbda.results.declaration import declare, difference, rebuild


def model_with(**priors):
    streams = {name: bda.Binomial(bda.Prevalence("I", name), "rho") for name in "ab"}
    transitions = [bda.Transition("I", "R", "mu"), bda.Transition("R", "I", bda.Piecewise([1.5], [0.1, 0.2]))]
    return bda.Model(["I", "R"], transitions, streams, {"a": 9, "b": 9}, priors, {name: {"I": 9} for name in "ab"})


def test_each_period_of_each_stratum_has_its_own_evidence():
    def by_stratum(prior):
        return {name: bda.Piecewise([1, 2], prior) for name in "ab"}

    model = model_with(mu=by_stratum(dist.Gamma(np.ones(3), 1.0)), rho=by_stratum(dist.Beta(np.ones(3), 1.0)))
    target = line_up(model, bda.Data([0, 1, 2, 3], {"a": [1, 2, 3, 4], "b": [5, np.nan, 7, 8]}))
    events, hidden = np.arange(16.0).reshape(4, 2, 2), np.full((16, 2), 9.0)  # the rates break at 1, 1.5 and 2
    totals = Totals(None, events, 10 * events, hidden, 0.0, 0.0)
    found = jax.jit(lambda *args: [_evidence(*args, name, np.ones(2)) for name in ("mu", "rho")])(target, totals)
    np.testing.assert_array_equal(found[0], [[[0, 12, 12], [2, 16, 14]], [[0, 120, 120], [20, 160, 140]]])
    np.testing.assert_array_equal(found[1], [[[3, 3, 4], [5, 7, 8]], [[18, 9, 9], [9, 9, 9]]])
    assert difference(declare(model), rebuild(declare(model))) is None
