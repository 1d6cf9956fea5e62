"""The guided filter, with its forced events, against the forward algorithm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples import EXAMPLES
from monte_carlo import assert_mean
from scipy import stats

from jaxbda._backend import rng as random
from jaxbda._backend.device import force_vectorised
from jaxbda._backend.native import native
from jaxbda._backend.programs import per_chain
from jaxbda.process.paths.events import Path, empty
from jaxbda.process.paths.grid import corner_grid, tapered_grid
from jaxbda.process.paths.simulate import draw_start
from jaxbda.process.paths.tally import hidden_counts, tally
from jaxbda.process.reports import line_up
from jaxbda.smc import forcing
from jaxbda.smc.linear_noise import LinearNoise
from jaxbda.smc.particle_filter import ParticleFilter, StateSpaceModel
from jaxbda.smc.quota import Outstanding, Report
from jaxbda.smc.saddle_point import build_guide
from jaxbda.smc.width import Width

slow = pytest.mark.slow
# Between them: several streams, gaps, cycles, branches, counts of 0, strata and their total.
COUNTED = ["counted", "exact_total_of_strata", "sis_incidence", "branches", "everything", "noisy_incidence"]


def guided(key, target, params, cells, particles):
    (system, reports), values = target, target.system.evaluate(params)
    grid, start = tapered_grid(reports, cells, 24, jnp.arange(16.0) % 3, 0), draw_start(key, system, values)
    model = StateSpaceModel(values, start, build_guide(LinearNoise.of(system, reports, grid, values), start))
    return ParticleFilter(target, grid, particles, 8, Width(lanes=8, window=4)), model


@per_chain
@native
def log_likelihood(key, *job):
    particle_filter, model = guided(key, *job)
    return particle_filter.run(random.seed(key), model)[1].log_likelihood


def over_keys(function, number, example, *rest):
    params = {name: np.array(value, float) for name, value in example.truth.items()}
    job = line_up(example.model(), example.data()), params, *map(np.array, rest)
    return jax.vmap(function, (0, *[None] * len(job)))(jax.random.split(jax.random.key(0), number), *job)


@pytest.mark.parametrize("name", ["counted_strata", *(pytest.param(name, marks=slow) for name in COUNTED)])
def test_the_estimate_of_the_likelihood_is_unbiased(name):
    example = EXAMPLES[name]
    for cells in (1.0, 9.0, 24.0):
        estimates = over_keys(log_likelihood, 40_000, example, cells, np.resize([8, 3, 5], 16))
        ratios = np.exp(estimates - example.log_likelihood(example.truth))
        assert_mean(ratios, 1.0)
        assert ratios.std() / len(ratios) ** 0.5 < 0.04, "too noisy to show a bias"


@slow
@pytest.mark.parametrize("name", ["counted_strata", "noisy_incidence"])
def test_the_estimate_is_unbiased_where_forced_events_come_in_windows(name):
    with force_vectorised(True):
        test_the_estimate_of_the_likelihood_is_unbiased(name)


@slow
@pytest.mark.parametrize("in_windows", [False, True])
def test_the_estimate_is_unbiased_where_every_cell_is_forced(in_windows, monkeypatch):
    monkeypatch.setattr(forcing, "_STEADY", 100.0)
    jax.clear_caches()
    try:
        with force_vectorised(in_windows):
            test_the_estimate_of_the_likelihood_is_unbiased("noisy_incidence")
    finally:
        jax.clear_caches()


@slow
@pytest.mark.parametrize("in_windows", [False, True])
def test_a_replayed_path_has_the_exact_counts_and_weighs_what_its_particle_did(in_windows):
    @per_chain
    @native
    def both_ways(key, target, *rest):
        (particle_filter, model), system = guided(key, target, *rest), target.system
        estimated, grid = particle_filter.run(random.seed(key), model)[1], particle_filter.grid
        path = particle_filter.replay(model, estimated.ancestry, Path(model.start, empty(system, 32)))
        tallied = tally(system, grid, path)
        intervals = particle_filter.as_reference(random.seed(key), model, path.events, tallied)
        return estimated.log_likelihood, intervals.log_weight.sum(), hidden_counts(system, *tallied[:2], grid.ends)

    example = EXAMPLES["exact_total_of_strata"]
    for cells in (1.0, 20.0):
        with force_vectorised(in_windows):
            simulated, retraced, hidden = over_keys(both_ways, 500, example, cells, 1)
        lives = np.isfinite(simulated)
        assert lives.mean() > 0.1
        np.testing.assert_allclose(retraced[lives], simulated[lives], atol=1e-8)
        assert (hidden[lives, :5, 0] == example.reports["cases"]).all()


@pytest.mark.parametrize(("y", "n", "detection"), [(6, 4, 0.7), (3, 9, 0.3), (900, 700, 0.9), (5, 2, 1.0)])
def test_the_number_forced_has_the_probability_that_it_is_weighed_by(y, n, detection):
    expected, counts = y / detection - n + 1, np.arange(y + 1)
    size = 1 + 3 + detection * expected + (detection * expected) ** 2
    exact = stats.binom.pmf(y - counts, n, detection)
    exact *= stats.nbinom.pmf(counts, size, size / (size + detection * expected))
    exact /= exact.sum()

    def draw(key):
        report = Report(*jnp.array([y, detection, 1.0]))
        return Outstanding.of(report, (n, expected - 0.05 / 4, 3.0), True, True).draw(random.seed(key), 1.0)[1:]

    drawn, chances = jax.vmap(draw)(jax.random.split(jax.random.key(0), 4000))
    np.testing.assert_allclose(chances, exact[np.asarray(drawn, int)], rtol=1e-7)
    assert_mean(drawn, exact @ counts)


@pytest.mark.parametrize(
    ("y", "n", "expected", "portion"),
    [(0, 0, 1.5, 0.3), (1, 0, 0.2, 0.5), (7, 3, 4.0, 0.1), (2, 0, 900.0, 0.2), (3, 0, 2.0, 1.0)],
)
def test_a_cell_before_the_last_forces_a_binomial_share_of_those_to_come(y, n, expected, portion):
    outstanding = Outstanding.of(Report(*jnp.array([y, 0.9, 0.5])), (n, expected, 20.0), True, False)
    counts = np.arange(1500.0)
    in_all, in_cell = (jax.vmap(outstanding.chance, (0, None))(counts, share) for share in (1.0, portion))
    assert in_all.sum() == pytest.approx(1.0)
    np.testing.assert_allclose(in_cell, stats.binom.pmf(counts[:, None], counts, portion) @ in_all, atol=1e-12)

    keys = jax.random.split(jax.random.key(0), 4000)
    _, drawn, chances = jax.vmap(lambda key: outstanding.draw(random.seed(key), portion))(keys)
    np.testing.assert_allclose(chances, in_cell[np.asarray(drawn, int)], rtol=1e-7)
    assert_mean(np.stack([drawn, drawn**2], axis=1), np.array([in_cell @ counts, in_cell @ counts**2]))


def test_a_filter_that_is_resumed_ends_as_one_that_never_stopped():
    example = EXAMPLES["sir"]
    target, key = line_up(example.model(), example.data()), jax.random.key(0)
    values = target.system.evaluate({name: np.array(value, float) for name, value in example.truth.items()})
    model = StateSpaceModel(values, jnp.array([[7.0, 2.0, 1.0]]), None)
    particle_filter = ParticleFilter(target, corner_grid(target.reports), jnp.array(200), 200)
    step, particles = (
        jax.jit(lambda now: particle_filter.step(model, now)),
        particle_filter.start(random.seed(key), model),
    )
    for _ in example.data().times:
        particles = step(particles)
    resumed, whole = particle_filter.estimate(particles)[1], particle_filter.run(random.seed(key), model)[1]
    assert np.isfinite(whole.log_likelihood) and resumed.log_likelihood == pytest.approx(whole.log_likelihood)
    np.testing.assert_array_equal(resumed.ancestry.slots, whole.ancestry.slots)
