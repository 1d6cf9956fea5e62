"""Travel and ageing, against the oracle and against what they must come to."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from examples import EXAMPLES
from monte_carlo import LIMIT, z_score
from scipy import linalg, stats

import jaxbda as bda
from jaxbda.process.compile import compile_model
from jaxbda.process.reproduction import derived, reproduction_by_stratum

KEY, TRAVEL = jax.random.key(0), EXAMPLES["travel"]
ROAD = np.array([[0, 1, 0], [0.5, 0, 1.5], [0, 0.7, 0]])


def towns(matrix=ROAD, moving=("S", "I", "R"), size=100, mu=0.5, shape=1.0, **priors):
    names = [f"t{k}" for k in range(len(matrix))]
    return bda.Model(
        ["S", "I", "R"],
        [
            bda.Transition("S", "I", "beta", "I", np.eye(len(names))),
            bda.Movement(moving, "travel", matrix),
            bda.Transition("I", "R", "mu", shape=shape),
        ],
        {name: bda.Poisson(bda.Prevalence("I", name), 0.5) for name in names},
        dict.fromkeys(names, size),
        {"beta": 1.5 / size, "mu": mu, "travel": 0.3} | priors,
        {name: {"S": size - size // 10 * (k == 0), "I": size // 10 * (k == 0)} for k, name in enumerate(names)},
    )


def generator(matrix):
    return matrix - np.diag(matrix.sum(1))


@pytest.mark.slow
def test_the_likelihood_is_the_oracles():
    model, data = TRAVEL.model(), TRAVEL.data()
    logs = [
        bda.log_likelihood(key, model, TRAVEL.truth, data, particles=500).sum() for key in jax.random.split(KEY, 60)
    ]
    ratios = np.exp(np.array(logs) - TRAVEL.log_likelihood(TRAVEL.truth))
    assert ratios.std() < 0.5 and abs(z_score(ratios[None], 1.0)) < LIMIT


@pytest.mark.parametrize(
    ("matrix", "size", "leaps"),
    [
        (ROAD, 100, False),
        pytest.param(ROAD, 100_000, True, marks=pytest.mark.slow),
        pytest.param(np.roll(np.eye(70), 17, axis=1), 100, False, marks=pytest.mark.slow),  # which are in patches
    ],
)
def test_those_who_move_keep_their_stage_and_spread_as_the_matrix_says(matrix, size, leaps):
    model, first = towns(matrix, size=size, shape=3, beta=0.0), np.eye(len(matrix))[0] / 10
    counts = bda.prior_predictive(KEY, model, [0.0, 2.0], 400, leaps=leaps).curves.counts[:, :, -1]
    assert (counts.sum((2, 3)) == len(matrix) * size).all()
    where, is_ill = linalg.expm(2 * 0.3 * generator(matrix)), stats.gamma.sf(2, 3, scale=2 / 3)
    expected = np.column_stack([(1 - first) @ where, first @ where * is_ill, first @ where * (1 - is_ill)])
    assert np.abs(z_score(counts, size * expected)).max() < LIMIT


@pytest.mark.parametrize("seed", range(4))
def test_a_matrix_needs_as_many_transitions_as_its_busiest_stratum_has_links(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.random((20, 20)) * (rng.random((20, 20)) < 0.15) * (1 - np.eye(20))
    system = compile_model(towns(matrix, moving=["I"]))
    moves, found = system.network.moves, np.zeros_like(matrix)
    assert moves.sum() == max(np.count_nonzero(matrix, axis).max() for axis in (0, 1))
    np.add.at(found, (np.arange(20)[:, None], system.network.destinations[:, moves]), system.travel[:, moves])
    np.testing.assert_array_equal(found, matrix)


def test_a_case_infects_wherever_it_goes():
    beta, mu = np.array([0.02, 0.005, 0.01]), np.array([0.5, 0.0, 0.25])
    system = compile_model(towns(beta=beta, mu=mu))
    generations = linalg.inv(np.diag(mu) - 0.3 * generator(ROAD)) * beta * 100
    found = derived(system, {})
    assert found.keys() == {"R0"} and found["R0"] == pytest.approx(max(abs(linalg.eigvals(generations))))
    by_stratum = reproduction_by_stratum(system, system.evaluate({}).rates, np.tile([100, 0, 0], (3, 1)), 0)
    np.testing.assert_allclose(by_stratum, generations.sum(1))
    assert derived(compile_model(towns()), {}) == pytest.approx({"R0": 3.0, "period_I": 2.0})


def test_a_frame_is_read_by_its_labels_and_the_diagonal_plays_no_part():
    frame = pd.DataFrame(generator(ROAD), *[["t0", "t1", "t2"]] * 2).iloc[[2, 0, 1], [1, 2, 0]]
    assert towns(frame).transitions == towns().transitions


def test_a_stratum_can_come_to_hold_more_than_it_began_with_but_only_by_its_links():
    def posed(matrix, count):
        model = towns(matrix, size=10)
        emissions = {"ill": bda.Binomial(bda.Prevalence("I", "t2"), 1.0)}
        model = bda.Model(
            model.compartments, model.transitions, emissions, model.population, model.priors, model.initial
        )
        return bda.kernel(model, bda.Data([1.0], [count], start=0))

    posed(ROAD, 25)
    with pytest.raises(ValueError, match="the population has only 30 subjects"):
        posed(ROAD, 31)
    with pytest.raises(ValueError, match="no possible source"):
        posed(np.eye(3, k=-1), 1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: towns(moving=["S", "X"]), "Unknown compartment 'X' in the movement of S, X"),
        (lambda: towns(moving=[]), "Give the names of those whose subjects move"),
        (lambda: towns(moving=["S", "S"]), "each once"),
        (lambda: towns(np.eye(3)), "not all zero"),
        (lambda: towns(-ROAD), "none may be negative"),
        (lambda: bda.Movement("S", 1.0, lambda p: ROAD), "What is unknown goes into the rate"),
        (lambda: bda.Movement("S", 1.0, ROAD[:2]), "square"),
        (lambda: _among(50), "has 3 rows, but there are 0 strata"),
        (lambda: _among(pd.DataFrame(index=range(3))), "A table of people has no strata"),
        (lambda: bda.kernel(TRAVEL.model(), TRAVEL.data(), "paper"), "takes no Movement"),
        (lambda: bda.simulate(KEY, towns(np.ones((70, 70))), {}, [0, 1]), "207 ways for a subject to move"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def _among(population):
    seen = {"seen": bda.Poisson(bda.Prevalence("S"), 1.0)}
    return bda.Model(["S"], [bda.Movement("S", 1.0, ROAD)], seen, population, {"p_init": [1.0]})


@pytest.mark.slow
def test_a_fit_has_the_exact_posterior_and_answers_every_question(tmp_path):
    fit = bda.fit(KEY, TRAVEL.model(), TRAVEL.data(), num_samples=2000)
    for name, exact in TRAVEL.posterior().items():
        assert abs(z_score(fit.samples[name], exact.mean, exact.mean_error)) < LIMIT
    fit.save(tmp_path / "fit.nc")
    fit = bda.load(tmp_path / "fit.nc")
    assert fit.model.transitions == TRAVEL.model().transitions
    assert fit.to_arviz()["curves"]["transition"].values.tolist() == ["S, I -> another stratum", "S -> I", "I -> R"]
    jax.tree.map(np.testing.assert_array_equal, fit.counterfactual(KEY).curves, fit.curves)
    assert (fit.counterfactual(KEY, {"travel": 0.0}).curves.counts.sum(-1) == [2, 1, 1]).all()
    assert (fit.forecast(KEY, [4.0]).curves.counts.sum((3, 4)) == 4).all()
    for chain in range(4):
        stays = fit.histories(chain)
        last = stays[stays.exit.isna()].value_counts(["stratum", "compartment"], sort=False)
        np.testing.assert_array_equal(last.unstack().reindex(fit.model.strata), fit.curves.counts[chain, -1, -1])
        steps = stays.groupby("subject")[["stratum", "compartment"]].transform(lambda x: x.cat.codes.diff() != 0)
        assert (steps.sum(axis=1)[stays.entry > 0] == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("leaps", [False, True])
def test_travel_is_found_from_large_towns(leaps):
    model = towns(size=20_000 if leaps else 500, beta=dist.LogNormal(-8.0, 2.0), travel=dist.Gamma(2.0, 10.0))
    truth = {"beta": 1.2 / model.population["t0"], "travel": 0.05}
    fit = bda.fit(KEY, model, bda.simulate(KEY, model, truth, np.arange(15.0)).data, leaps=leaps)
    for name, value in truth.items():
        assert abs(fit.samples[name].mean() - value) < LIMIT * fit.samples[name].std()
        assert fit.samples[name].var() < model.priors[name].variance / 10
    assert not fit.counterfactual(KEY).averted.any()
    stopped = fit.counterfactual(KEY, {"travel": 0.0}).curves.counts
    assert stopped[:, :, :, 1:, 1:].max() == 0 and (stopped.sum(-1) == model.population["t0"]).all()
