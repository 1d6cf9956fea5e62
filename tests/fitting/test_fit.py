"""Whole fits, with their start and warm-up, against exact posteriors."""

from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from compilations import compilations
from examples import EXAMPLES, Example, random_example
from monte_carlo import assert_matches_posterior
from oracle import Stream
from scipy import stats

import jaxbda as bda
from jaxbda.chains.mapping import stacked, taken
from jaxbda.chains.problem import pose
from jaxbda.chains.run import continue_run, start_run
from jaxbda.process.paths.events import resized

KEY = jax.random.key(0)
slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:The draws cannot be trusted")

QUICK = [("sirs", "paper")]
CASES = [(name, "auto") for name in ("sis_incidence", "custom", "exact_total_of_strata", "latent", "everything", 4)]
CASES += [("exact", "paper"), ("exact_total_of_strata", "paper"), ("branches", "pmmh")]


@pytest.mark.parametrize(("name", "moves"), QUICK + [pytest.param(*case, marks=slow) for case in CASES])
def test_fit_finds_the_exact_posterior(name, moves):
    example = EXAMPLES[name] if isinstance(name, str) else random_example(name)
    fit = bda.fit(KEY, example.model(), example.data(), num_samples=1000 if moves == "paper" else 3000, moves=moves)
    assert_matches_posterior(fit.samples, example)
    assert all(np.isfinite(values).all() for values in fit.samples.values())


@slow
def test_tau_leaping_with_short_leaps_is_close_to_exact():
    example = EXAMPLES["branches"]
    fit = bda.fit(KEY, example.model(), example.data(), num_samples=500, moves="pmmh", particles=30, leaps=100)
    assert_matches_posterior(fit.samples, example, min_ess=200)


@slow
@pytest.mark.parametrize("moves", ["paper", "auto"])
def test_a_table_that_grows_gives_the_draws_of_one_that_never_filled(moves):
    example = EXAMPLES["sirs"]
    problem = pose(example.model(), example.data(), moves, subjects_per_step=15 if moves == "paper" else None)
    roomy = start_run(KEY, problem, 4, 20, 1, "auto")
    capacity = 2 ** int(roomy.chains.state.path.events.size.max()).bit_length()

    def cramp(chain):
        events = jax.device_get(resized(problem.target.system, chain.state.path.events, capacity))
        return chain._replace(state=chain.state._replace(path=chain.state.path._replace(events=events)))

    problem = problem._replace(settings=replace(problem.settings, capacity=capacity))
    cramped = replace(roomy, problem=problem, chains=stacked([cramp(taken(roomy.chains, k)) for k in range(4)]))
    roomy, cramped = (list(continue_run(run, 1000, "auto"))[-1] for run in (roomy, cramped))
    assert cramped.problem.settings.capacity > capacity
    draws = (np.concatenate([chunk.samples["beta"] for chunk in run.chunks], 1) for run in (roomy, cramped))
    np.testing.assert_allclose(*draws, rtol=1e-9)


@pytest.mark.float32
def test_new_data_priors_and_populations_compile_nothing_and_leave_the_settings_alone():
    example = EXAMPLES["sir"]
    model, data = example.model(), example.data()
    fit = bda.fit(KEY, model, data, num_samples=3000)
    assert_matches_posterior(fit.samples, example)
    assert fit.samples["beta"].dtype == np.float64 and not jax.config.jax_enable_x64

    other_model = bda.sir(13, model.priors | {"mu": dist.Gamma(3, 5)})
    other_data = bda.Data([*data.times * 1.5, 9], [1, 2, np.nan, 3, 1, 0, 0])
    with compilations() as compiled:
        first = bda.fit(KEY, other_model, other_data, num_samples=50, num_warmup=30)
        again = bda.fit(KEY, other_model, other_data, num_samples=50, num_warmup=30, chain_method="sequential")
    assert not compiled
    np.testing.assert_array_equal(first.samples["beta"], again.samples["beta"])
    assert first.curves.hidden.shape == (4, 50, 7, 1) and (first.curves.counts.sum(-1) == 13).all()
    assert first.curves.times[-1] == 9 and first.histories().subject.nunique() == 13


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"moves": "papper"}, "Did you mean 'paper'"),
        ({"subjects_per_step": 5}, "no effect under moves='auto'"),
        ({"moves": "paper", "bridge": "direct"}, "'uniformization', 'rejection'"),
        ({"num_chains": 0}, "num_chains is 0"),
        ({"thin": 1.5}, "thin is 1.5"),
        ({"chain_method": "pmap"}, "chain_method is 'pmap'"),
        ({"data": bda.Data([0, 1], [1, 11])}, "11.*time 1"),
        ({"key": 0}, r"jax.random.key\(0\)"),
    ],
)
def test_bad_arguments_are_refused_before_anything_compiles(options, message):
    arguments = {"key": KEY, "model": EXAMPLES["sir"].model(), "data": EXAMPLES["sir"].data()} | options
    with compilations() as compiled, pytest.raises((ValueError, TypeError), match=message):
        bda.fit(**arguments)
    assert not compiled


@slow
def test_an_emission_that_numpyro_refuses_at_a_count_of_zero():
    def negative_binomial(report, count, p):
        size = np.maximum(p["rho"] * count, 1e-300)
        return np.where(count == 0, report == 0, stats.nbinom.pmf(report, size, 0.5))

    study = EXAMPLES["incidence"].study
    example = Example(replace(study, streams={"cases": Stream(negative_binomial, ["I"])}), EXAMPLES["incidence"].truth)
    base = EXAMPLES["incidence"].model()
    emission = bda.Emission(bda.Prevalence("I"), lambda n, p: dist.GammaPoisson(p["rho"] * n, 1.0))
    fit = bda.fit(
        KEY, bda.sir(10, base.priors, initial=base.initial, emission=emission), example.data(), num_samples=3000
    )
    assert_matches_posterior(fit.samples, example)
    assert np.isfinite(fit.forecast(KEY, [20]).counts["cases"]).all() and "posterior_predictive" in fit.to_arviz()


@slow
def test_a_start_whose_prior_is_not_a_plain_dirichlet():
    example = EXAMPLES["sir"]
    twice = dist.Dirichlet(np.tile(example.model().priors["p_init"].concentration, (2, 1)))
    priors = example.model().priors | {"p_init": dist.MixtureSameFamily(dist.Categorical(np.array([0.3, 0.7])), twice)}
    assert_matches_posterior(bda.fit(KEY, bda.sir(10, priors), example.data(), num_samples=4000).samples, example)
