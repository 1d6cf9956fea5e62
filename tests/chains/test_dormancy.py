"""A fit begins without the blocks, and compiles them only if the joint move would be dear."""

import jax
import pytest
from examples import EXAMPLES
from fits import SIR, assert_same_draws, fit_sir
from monte_carlo import assert_matches_posterior

import jaxbda as bda
from jaxbda._backend import programs
from jaxbda.adapt.joint import JointTuner
from jaxbda.chains import dormancy
from jaxbda.chains.problem import pose

pytestmark = pytest.mark.filterwarnings("ignore:The draws")


@pytest.mark.parametrize(
    ("name", "moves", "warmup", "dormant"),
    [
        ("sir", "auto", 400, ("block",)),
        ("sir", "auto", 99, ()),
        ("sir", "paper", 400, ()),
        ("sirs", "auto", 400, ()),
        ("open", "auto", 400, ()),
    ],
)
def test_blocks_stay_where_they_may_be_needed(name, moves, warmup, dormant):
    problem = pose(EXAMPLES[name].model(), EXAMPLES[name].data(), moves)
    assert dormancy.without_blocks_for_now(problem, warmup).settings.dormant == dormant


def test_the_joint_move_alone_finds_the_exact_posterior_and_goes_on_alone(tmp_path):
    fit = fit_sir(num_warmup=400, num_samples=6000)
    assert list(fit.moves) == ["joint", "parameters"]
    assert_matches_posterior(fit.samples, SIR)
    fit.save(tmp_path / "fit.nc")
    assert_same_draws(bda.load(tmp_path / "fit.nc").extend(5), fit.extend(5))


@pytest.mark.slow
def test_blocks_join_a_joint_move_that_is_dear(monkeypatch):
    monkeypatch.setattr(JointTuner, "dear_from", (0.0, 3))
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    jax.clear_caches()
    fit = fit_sir(num_warmup=400, num_samples=6000)
    assert "block" in fit.moves and not fit._sampler.problem.settings.dormant
    assert_matches_posterior(fit.samples, SIR)
