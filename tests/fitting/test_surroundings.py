"""Inside a larger JAX program, whose settings are its own."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from examples import EXAMPLES
from fits import SIR, assert_same_draws, fit_sir, shared_fit
from matplotlib import pyplot

import jaxbda as bda

pytestmark = pytest.mark.filterwarnings("ignore:The draws")


@pytest.fixture
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.mark.float32
@pytest.mark.parametrize(
    ("name", "kind"), [("everything", "unsafe_rbg"), ("everything", "rbg"), ("custom", "threefry2x32")]
)
def test_the_core_traces_under_strict_promotion_with_any_key(name, kind, strict):
    example = EXAMPLES[name]
    model, data, key = example.model(), example.data(), jax.random.key(0, impl=kind)
    kernel = bda.kernel(model, data, "paper" if kind == "rbg" else "auto")

    def everything(key):
        state, _ = kernel.step(key, kernel.init(key))
        state, _ = kernel.update_path(key, state, {"mu": state.params["mu"]})
        gradient = jax.grad(lambda params: kernel.log_density(state, params))(state.params)
        return gradient, bda.simulate(key, model, state.params, data.times, data.start).complete

    gradient, complete = jax.eval_shape(everything, key)
    assert sorted(gradient) == sorted(example.study.free) and complete.dtype == bool


def test_a_fit_and_what_follows_are_the_same_under_strict_promotion(strict, tmp_path):
    fit = fit_sir()
    assert_same_draws(fit, shared_fit())
    fit.save(tmp_path / "fit.nc")
    fit = bda.load(tmp_path / "fit.nc").extend(5)
    assert np.isfinite(fit.summary()["median"]).all() and np.isfinite(fit.reproduction_number()).all()
    assert len(fit.histories()) >= 10 and "posterior_predictive" in fit.to_arviz()
    assert (fit.forecast(jax.random.key(0, impl="rbg"), [6], {"beta": 0}).counts["cases"] >= 0).all()
    assert bda.plots.predictive(fit).axes
    pyplot.close("all")


def test_a_fit_takes_any_kind_of_key():
    def draws(key):
        return bda.fit(key, SIR.model(), SIR.data(), num_warmup=20, num_samples=20).samples["beta"]

    rbg = jax.random.key(3, impl="rbg")
    np.testing.assert_array_equal(draws(rbg), draws(jax.random.key_data(rbg)))
    assert (draws(rbg) != draws(jax.random.key(4, impl="rbg"))).all()


ON_THE_SECOND_DEVICE = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
import jaxbda as bda
from fits import SIR, fit_sir
from jaxbda.chains import run

def watched(*args, run_chunk=run._run_chunk):
    results = run_chunk(*args)
    used.update(results[0].key.devices())
    return results

used, second, run._run_chunk = set(), jax.devices()[1], watched
with jax.default_device(second):
    fit_sir(num_samples=10)
    used.update(bda.simulate(jax.random.key(0), SIR.model(), SIR.truth, [0, 1]).curves.counts.devices())
assert used == {second}, used
"""


@pytest.mark.slow
def test_the_default_device_does_the_work():
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, Path(__file__).parents[1:3]))}
    assert subprocess.run([sys.executable, "-c", ON_THE_SECOND_DEVICE], env=environment).returncode == 0
