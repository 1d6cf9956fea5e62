import jax
import numpy as np
import pytest

import jaxbda as bda
from jaxbda.process.feasibility import check_feasible
from jaxbda.process.reports import line_up
from jaxbda.process.reproduction import derived

WEEKS = np.arange(1, 53)
SPELLINGS = {
    "product": lambda origin: origin + WEEKS * (1 / 52),
    "sum": lambda origin: origin + np.cumsum(np.full(52, 1 / 52)),
    "six decimals": lambda origin: np.round(origin + WEEKS / 52, 6),
}


def model_with(detection, rate=1.0, **priors):
    streams = {"ill": bda.Binomial(bda.Prevalence("I"), detection)}
    return bda.Model(["I", "R"], [bda.Transition("I", "R", rate)], streams, 5, priors, {"I": 5})


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("origin", [0, 2024])
@pytest.mark.parametrize("is_prior", [False, True])
def test_a_report_a_rounding_error_after_a_break_belongs_to_the_period_that_it_ends(spelling, origin, is_prior):
    detection = bda.Piecewise(origin + WEEKS[:-1] / 52, WEEKS % 2)
    model = model_with("rho", rho=detection) if is_prior else model_with(detection)
    data = bda.Data(SPELLINGS[spelling](origin), WEEKS % 2, start=origin)
    check_feasible(model, data)
    (emitter,) = line_up(model, data).system.evaluate({}).emitters
    np.testing.assert_array_equal(emitter.terms["detection"][:52, 0], WEEKS % 2)


def test_a_break_that_is_really_earlier_stays_so():
    model = model_with(bda.Piecewise([1.99], [0.2, 0.8]))
    (emitter,) = line_up(model, bda.Data([1, 2], [0, 0], start=0)).system.evaluate({}).emitters
    assert emitter.terms["detection"][:2, 0].tolist() == [0.2, 0.8]


def test_a_break_a_rounding_error_after_the_start_is_in_force_from_it():
    system = line_up(model_with(1.0, bda.Piecewise([0.1 + 0.2], [1.0, 4.0])), bda.Data([0.3, 1], [5, 0])).system
    assert jax.jit(derived)(system, {}, system.opening)["period_I"] == 0.25
