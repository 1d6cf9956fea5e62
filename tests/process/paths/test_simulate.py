import jax
import numpy as np
import oracle
import pytest
from examples import EXAMPLES
from monte_carlo import assert_mean
from scipy import optimize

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


PEOPLE = 40_000_000
COUNTRY = bda.sir(PEOPLE, {"beta": 0.5 / PEOPLE, "mu": 0.25, "rho": 0.5}, initial={"S": PEOPLE - 1000, "I": 1000})


@pytest.mark.float32
def test_forty_million_are_counted_under_float32():
    outbreak = bda.simulate(jax.random.key(0), COUNTRY, {}, [0, 50, 200])
    attack_rate = optimize.brentq(lambda z: z - 1 + np.exp(-2 * z), 0.1, 1)
    assert outbreak.complete and (outbreak.curves.counts.sum(-1) == PEOPLE).all()
    assert outbreak.curves.transitions[-1, 0, 0] == pytest.approx(attack_rate * PEOPLE, rel=1e-3)


@pytest.mark.slow
@pytest.mark.float32
def test_under_jit_float32_says_when_it_lost_count():
    complete = jax.jit(lambda times: bda.simulate(jax.random.key(0), COUNTRY, {}, times).complete)
    assert complete(np.array([0.0, 1, 2])) and not complete(np.array([0.0, 50, 200]))
