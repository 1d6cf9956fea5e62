import jax
import numpy as np
import oracle
import pytest
from examples import EXAMPLES
from monte_carlo import assert_mean

import jaxbda as bda

RUNS = 20_000


@pytest.mark.parametrize(
    "name", ["everything", *(pytest.param(n, marks=pytest.mark.slow) for n in ("custom", "streams"))]
)
def test_simulation_has_the_exact_means(name):
    example = EXAMPLES[name]
    study, model, rng = example.study, example.model(), np.random.default_rng(0)
    params = oracle.draw_from_prior(study, rng) | example.truth
    keys = jax.random.split(jax.random.key(0), RUNS)
    outbreaks = jax.jit(jax.vmap(lambda key: bda.simulate(key, model, params, study.times, study.start)))(keys)
    assert outbreaks.complete.all()

    unreported = {stream: np.full(len(study.times), np.nan) for stream in study.streams}
    at_reports = np.searchsorted(outbreaks.curves.times[0], study.times)
    counts = np.asarray(outbreaks.curves.counts)[:, at_reports].reshape(RUNS, len(study.times), -1)
    assert_mean(counts, oracle.smoothed(study, unreported, params))
    for stream in study.streams:
        reported = np.asarray(outbreaks.data.counts[stream])[:, 2]
        for value in range(3):
            only = unreported | {stream: np.where(np.arange(len(study.times)) == 2, value, np.nan)}
            assert_mean(reported == value, np.exp(oracle.log_likelihood(study, only, params)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mu": None}, "no value for 'mu'"),
        ({"Beta": 1.0}, "Did you mean 'beta'"),
        ({"rho": 1.5}, r"params\['rho'\] is 1.5.*between 0 and 1"),
        ({"mu": -1.0}, r"params\['mu'\] is -1.0.*zero or more"),
        ({"p_init": [0.5, 0.5]}, r"shape \(2,\)"),
    ],
)
def test_bad_parameters_are_refused(change, message):
    example = EXAMPLES["sir"]
    params = {name: value for name, value in (example.truth | change).items() if value is not None}
    with pytest.raises(ValueError, match=message):
        bda.simulate(jax.random.key(0), example.model(), params, [0, 1, 2])


def test_runaway_rates_raise_and_do_not_hang():
    cycle = [bda.Transition("A", "B", "k"), bda.Transition("B", "A", "k")]
    model = bda.Model(["A", "B"], cycle, {"b": bda.Poisson(bda.Prevalence("B"), 1.0)}, 5, {"k": 1e15}, {"A": 5})
    with pytest.raises(ValueError, match="too many events"):
        bda.simulate(jax.random.key(0), model, {}, [0, 1])
