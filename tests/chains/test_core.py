"""The pure core under the caller's transformations and precision."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from benchmark import simulate_case
from compilations import compilations
from examples import EXAMPLES
from monte_carlo import LIMIT, assert_matches_posterior, ess, z_score
from scipy import stats

import jaxbda as bda
from jaxbda._backend.device import force_vectorised
from jaxbda.smc import width
from jaxbda.smc.width import Width

KEY = jax.random.key(0)
slow = pytest.mark.slow


def sample_many(keys, counts, shapes):
    example = EXAMPLES["incidence"]
    base, data = example.model(), example.data()

    def one(key, counts, shape):
        priors = base.priors | {"mu": dist.Gamma(shape, base.priors["mu"].rate)}
        model = bda.sir(base.population, priors, initial=base.initial, emission=base.emissions["cases"])
        return bda.sample(key, model, bda.Data(data.times, counts, data.start), num_warmup=200, num_samples=2500)

    return jax.jit(jax.vmap(one))(keys, counts, shapes)


@slow
@pytest.mark.parametrize("x64", [False, True])
def test_sample_maps_over_keys_data_and_priors_and_a_failure_spoils_no_other(x64):
    example = EXAMPLES["incidence"]
    counts = np.tile(example.data().counts["cases"], (6, 1))
    shapes = np.full(6, example.model().priors["mu"].concentration)
    counts[4], shapes[5] = 50, 10 * shapes[5]
    with jax.enable_x64(x64):
        draws = jax.device_get(sample_many(jax.random.split(KEY, 6), counts, shapes))
        assert jax.config.jax_enable_x64 == x64
    assert draws.samples["beta"].dtype == (np.float64 if x64 else np.float32)
    assert list(draws.status) == [bda.Status.OK] * 4 + [bda.Status.NO_START, bda.Status.OK]
    assert_matches_posterior({name: values[:4] for name, values in draws.samples.items()}, example)
    assert draws.samples["mu"][5].mean() > 2 * draws.samples["mu"][:4].mean()


@slow
def test_the_last_draw_of_sample_is_the_state_that_it_returns():
    priors = {"beta": dist.Gamma(2, 13000), "mu": dist.Gamma(2, 14), "rho": dist.Beta(6, 4)}
    model = bda.sir(2000, priors, initial={"S": 1980, "I": 20})
    data = bda.simulate(KEY, model, {"beta": 1.6e-4, "mu": 0.14, "rho": 0.6}, np.arange(0, 80, 5)).data
    draws = jax.vmap(lambda key: bda.sample(key, model, data, 101, 3, thin=2))(jax.random.split(KEY, 8))
    assert (draws.state.tuning["parameters"].repeats < 1).any()  # or every step would update the chain's own
    for name in priors:
        np.testing.assert_array_equal(draws.samples[name][:, -1], draws.state.params[name])


@slow
@pytest.mark.float32
def test_float32_is_right_at_its_largest_population():
    priors = {"beta": dist.Gamma(2, 13000), "mu": dist.Gamma(2, 14), "rho": dist.Beta(6, 4)}
    model = bda.sir(2000, priors, initial={"S": 1980, "I": 20})
    data = bda.simulate(KEY, model, {"beta": 1.6e-4, "mu": 0.14, "rho": 0.6}, np.arange(0, 80, 5)).data
    single = jax.vmap(lambda key: bda.sample(key, model, data, num_samples=1500))(jax.random.split(KEY, 4)).samples
    double = bda.fit(KEY, model, data, num_samples=1500).samples
    for name in priors:
        for power in (1, 2):
            a, b = ((np.asarray(x[name], float) - double[name].mean()) ** power for x in (single, double))
            assert abs(z_score(a, b.mean(), b.std() / np.sqrt(ess(b)))) < LIMIT


@pytest.mark.float32
def test_float32_refuses_what_it_cannot_do():
    model = EXAMPLES["sir"].model()
    with pytest.raises(ValueError, match=r"2,000 subjects.*enable_x64"):
        bda.kernel(bda.sir(2001, model.priors), EXAMPLES["sir"].data())
    with pytest.raises(ValueError, match="Count time from 0"):
        bda.kernel(model, bda.Data([1978.1, 1978.2], [1, 2]))


@pytest.fixture(scope="module")
def started():
    with jax.enable_x64(True):
        kernel = bda.kernel(EXAMPLES["sir"].model(), EXAMPLES["sir"].data(), "paper", subjects_per_step=10)
        return kernel, kernel.init(KEY)


class TestOneKernel:
    def test_blackjax_drives_it(self, started):

        kernel, state = started

        def chain(key):
            only_params = lambda state, info: state.params  # noqa: E731
            return blackjax.util.run_inference_algorithm(key, kernel, 6000, initial_state=state, transform=only_params)[
                1
            ]

        samples = jax.vmap(chain)(jax.random.split(KEY, 4))
        assert_matches_posterior({name: values[:, 200:] for name, values in samples.items()}, EXAMPLES["sir"])

    def test_the_log_density_and_its_gradient_follow_from_the_histories(self, started):
        kernel, state = started
        stays, data, priors = kernel.histories(state), EXAMPLES["sir"].data(), EXAMPLES["sir"].model().priors
        end = data.times[-1]
        infectious = stays[stays.compartment == "I"]
        leaves = infectious.exit.fillna(np.inf)

        def prevalence(time):
            return ((infectious.entry <= time) & (time < leaves)).sum()

        infections = stays[stays.compartment == "S"].exit
        pressure = sum((np.minimum(leaves, t) - infectious.entry).clip(0).sum() for t in infections.fillna(end))
        first = stays.groupby("subject").compartment.first().cat.codes.to_numpy()

        def by_hand(beta, mu=0.4, rho=0.7, p_init=(0.7, 0.2, 0.1)):
            density = sum(np.log(beta * (prevalence(t) - 1)) for t in infections.dropna()) - beta * pressure
            density += (
                infectious.exit.notna().sum() * np.log(mu) - mu * (np.minimum(leaves, end) - infectious.entry).sum()
            )
            density += stats.binom.logpmf(data.counts["cases"], [prevalence(t) for t in data.times], rho).sum()
            return density + np.log(np.array(p_init)[first]).sum()

        params = {"beta": 0.3, "mu": 0.4, "rho": 0.7, "p_init": jnp.array([0.7, 0.2, 0.1])}
        value, gradient = jax.jit(jax.value_and_grad(lambda params: kernel.log_likelihood(state, params)))(params)
        np.testing.assert_allclose(value, by_hand(0.3), rtol=1e-9)
        np.testing.assert_allclose(gradient["beta"], (by_hand(0.3 + 1e-6) - by_hand(0.3 - 1e-6)) / 2e-6, rtol=1e-5)
        assert all(np.isfinite(part).all() for part in gradient.values())
        log_prior = sum(priors[name].log_prob(value) for name, value in params.items())
        np.testing.assert_allclose(kernel.log_density(state, params), value + log_prior, rtol=1e-9)

    def test_jit_takes_its_methods_as_they_are_and_tells_kernels_apart(self, started):
        kernel, state = started
        model, data = EXAMPLES["sir"].model(), EXAMPLES["sir"].data()
        with_a_gap = bda.Data(data.times, [*data.counts["cases"][:1], np.nan, *data.counts["cases"][2:]], data.start)
        other = bda.kernel(model, with_a_gap, "paper", subjects_per_step=10)
        kernels = [kernel, other, kernel, other]
        densities = [jax.jit(each.log_density)(state) for each in kernels]
        np.testing.assert_allclose(densities, [each.log_density(state) for each in kernels], rtol=1e-12)
        assert densities[0] != densities[1]

    def test_steps_keep_their_shape_and_compile_once(self, started):
        kernel, state = started
        later, _ = kernel.step(KEY, state)
        assert jax.tree.map(jax.typeof, later) == jax.tree.map(jax.typeof, state)
        other_key = jax.random.key(1)
        with compilations() as compiled:
            kernel.step(other_key, later)
        assert not compiled


@slow
def test_a_full_table_stops_its_chain_and_says_so():
    example = EXAMPLES["sirs"]
    with pytest.raises(RuntimeError, match=r"filled.*capacity=128"):
        bda.sample(KEY, example.model(), example.data(), moves="paper", capacity=32)


@pytest.mark.parametrize("moves", ["auto", pytest.param("paper", marks=slow)])
def test_the_vmapped_step_lowers_for_cuda_without_leaving_the_device(moves):
    kernel, keys = (
        bda.kernel(EXAMPLES["everything"].model(), EXAMPLES["everything"].data(), moves),
        jax.random.split(KEY, 8),
    )
    with force_vectorised(True):
        states = jax.eval_shape(jax.vmap(kernel.init), keys)
        program = jax.export.export(jax.jit(jax.vmap(kernel.step)), platforms=["cuda"])(keys, states).mlir_module()
    assert "stablehlo.while" in program
    assert not any(word in program for word in ("callback", "infeed", "outfeed", "stablehlo.send", "xla_cpu"))


@slow
def test_a_step_keeps_its_estimate_of_the_likelihood_only_while_nothing_is_changed():
    """It is given one so high that no proposal is accepted until it is made again."""
    example = EXAMPLES["lognormal"]
    model, data = example.model(), example.data()
    kernel = bda.kernel(model, data)
    state = kernel.init(KEY)
    alone = {name: own._replace(repeats=jnp.array(1.0 * (name == "joint"))) for name, own in state.tuning.items()}
    state = state._replace(tuning=alone, log_likelihood=jnp.array(100.0))
    other = bda.kernel(model, bda.Data(data.times, np.maximum(data.counts["cases"] - 1, 0)))
    assert kernel.step(KEY, state)[0].log_likelihood == 100
    assert other.step(KEY, state)[0].log_likelihood < 0
    assert (
        kernel.step(KEY, state._replace(params=state.params | {"mu": state.params["mu"] + 1e-9}))[0].log_likelihood < 0
    )


@slow
@pytest.mark.parametrize("moves", ["auto", "paper", "leaps"])
def test_the_forms_for_a_gpu_take_the_same_steps(moves, monkeypatch):
    """But for windows of forced events, which use their random numbers in another order."""
    monkeypatch.setattr(Width, "filled", lambda _, particles: particles)  # which would have more of them
    monkeypatch.setattr(width, "USUAL_WIDTH", Width(lanes=16, window=1 if moves == "auto" else 16))
    example, keys = EXAMPLES["everything"], jax.random.split(KEY, 4)
    if moves == "leaps":
        town = simulate_case(20_000, "incidence")
        kernel = bda.kernel(town.model, town.data, leaps=True)
    else:
        kernel = bda.kernel(example.model(), example.data(), moves, subjects_per_step=10 if moves == "paper" else None)
    states = jax.vmap(kernel.init)(keys)

    def walk():
        def chain(key, state):
            return jax.lax.scan(lambda state, key: kernel.step(key, state), state, jax.random.split(key, 4))

        return jax.jit(jax.vmap(chain))(keys, states)

    on_cpu = walk()
    with force_vectorised(True):
        on_gpu = walk()
    assert (on_cpu[1].joint_acceptance if moves == "leaps" else on_cpu[1].path_acceptance).mean() > 0.1
    on_cpu, on_gpu = ((state._replace(fingerprint=None), info) for state, info in (on_cpu, on_gpu))  # of every bit
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-12), on_gpu, on_cpu)


def test_a_model_used_in_float32_loses_no_precision_in_float64():
    model, data = EXAMPLES["everything"].model(), EXAMPLES["everything"].data()

    @jax.jit
    def constants():
        system, reports = bda.kernel(model, data)._problem.target
        return system.contact(jnp.ones((2, 3))), reports.times[: len(data.times)] * jnp.ones(())

    with jax.enable_x64(False):
        constants()
    contact, times = constants()
    np.testing.assert_allclose(contact[0, 0], 1.2 * 1.2, rtol=1e-15)
    np.testing.assert_array_equal(times, data.times)
