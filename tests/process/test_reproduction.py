import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxbda as bda
from jaxbda import Transition as T
from jaxbda._backend.arrays import smallest
from jaxbda.process import reproduction
from jaxbda.process.compile import compile_model
from jaxbda.process.reports import line_up

INFECT, RECOVER, OUTSIDE = T("S", "I", "beta", "I"), T("I", "R", "mu"), T("S", "I", 0.3)
EXPOSE = T("S", "E", "beta", "I")
PARAMS = {"beta": 0.01, "mu": 0.5}
STRATA = {"young": 60, "old": 40}


def derived(model, params):
    return reproduction.derived(compile_model(model), params, 0)


def build(transitions, population=100, params=PARAMS, **known):
    names = list(dict.fromkeys(name for t in transitions for name in (t.source, t.target)))
    priors = {name: dist.Gamma(np.ones(np.shape(value)), 1.0) for name, value in params.items()}
    priors |= {"p_init": np.eye(len(names))[0], **known}
    return bda.Model(names, transitions, {"cases": bda.Binomial(bda.Prevalence("I"), 0.5)}, population, priors)


@pytest.mark.parametrize(
    ("transitions", "expected"),
    [
        ([INFECT, RECOVER], {"R0": 2, "period_I": 2}),
        ([INFECT, T("I", "S", "mu"), OUTSIDE], {"R0": 2, "period_I": 2}),
        ([INFECT, RECOVER, T("R", "S", 0.1), OUTSIDE], {"R0": 2, "period_I": 2, "period_R": 10}),
        ([EXPOSE, T("E", "I", 0.25), RECOVER], {"R0": 2, "period_E": 4, "period_I": 2}),
        ([EXPOSE, T("E", "I", 0.25), T("E", "I", 0.1, "I"), RECOVER], {"R0": 2, "period_I": 2}),
        ([INFECT, RECOVER, T("I", "Q", 0.1, "Q")], {"R0": 2}),
        (
            [T("S", "I", "beta", ["I", "J"]), T("I", "J", "mu"), T("J", "R", 0.25)],
            {"R0": 6, "period_I": 2, "period_J": 4},
        ),
        (
            [T("S", "E", "beta", {"I": 1, "A": 0.5}), T("E", "I", 0.3), T("E", "A", 0.1), RECOVER, T("A", "R", 0.2)],
            {"R0": 0.75 * 2 + 0.25 * 0.5 * 5, "period_E": 2.5, "period_I": 2, "period_A": 5},
        ),
        (
            [INFECT, T("I", "L", "mu"), T("L", "I", 1.0), T("L", "R", 1e-9)],
            {"R0": 2e9, "period_I": 2, "period_L": 1},
        ),
        ([INFECT, T("I", "R", bda.Piecewise([1], ["mu", 0]))], {"R0": 2, "period_I": 2}),
        ([INFECT, T("I", "R", bda.Piecewise([1], [0, "mu"]))], {}),
        ([T("S", "I", "beta"), RECOVER], {"period_S": 100, "period_I": 2}),
    ],
)
def test_derived_values_match_those_worked_by_hand(transitions, expected):
    found = jax.jit(derived)(build(transitions), PARAMS)
    assert {name: float(value) for name, value in found.items()} == pytest.approx(expected, rel=1e-5)


def test_an_infection_that_never_ends_has_no_reproduction_number():
    assert "R0" not in derived(build([INFECT], params={"beta": 1}), {"beta": 1.0})
    assert "R0" in derived(build([INFECT, RECOVER]), PARAMS)


def test_a_known_zero_leaves_out_what_it_makes_infinite_even_under_jit():
    assert jax.jit(derived)(build([INFECT, RECOVER], mu=0.0), {"beta": 0.01}) == {}


def test_a_name_of_the_users_is_left_out():
    params = {"R0": 3.0, "mu": 0.5}
    model = build([T("S", "I", lambda p: p["R0"] * p["mu"] / 100, "I"), RECOVER], params=params)
    assert list(jax.eval_shape(derived, model, params)) == ["period_I"]


@pytest.mark.parametrize("mixing", [[[1, 0.2], [0.4, 0.7]], [[0, 1], [3, 0]], [[1, 5], [0, 1]]])
@pytest.mark.parametrize("double", [False, True])
def test_strata_match_the_eigenvalue(mixing, double):
    params = {"beta": 0.01, "mu": np.array([0.75, 0.5])}
    model = build([T("S", "E", "beta", "I", mixing), T("E", "I", 0.5), RECOVER], STRATA, params)
    matrix = 0.01 * np.array([[60], [40]]) * mixing / params["mu"]
    with jax.enable_x64(double):
        found = jax.device_get(jax.jit(derived)(model, params))
    assert found["R0"] == pytest.approx(np.abs(np.linalg.eigvals(matrix)).max(), rel=1e-12 if double else 1e-5)
    assert found["period_I"] == pytest.approx(1 / params["mu"])
    assert found["period_E"].shape == ()


def test_the_number_follows_the_counts_and_the_segment():
    model = build([T("S", "I", bda.Piecewise([1], ["beta", 0.002]), "I"), T("I", "R", bda.Piecewise([2], ["mu", 0]))])
    counts = np.array([[50, 10, 40], [50, 10, 40], [50, 10, 40], [0, 10, 90]])[:, None]
    over_time = jax.jit(jax.vmap(reproduction.reproduction_number, (None, None, 0, 0)))
    found = over_time(system := compile_model(model), system.evaluate(PARAMS).rates, counts, np.array([0, 1, 2, 2]))
    assert np.asarray(found) == pytest.approx([1, 0.2, np.inf, 0])


@pytest.mark.parametrize(("start", "expected"), [(-1, (2, 2)), (0, (12, 4)), (0.5, (12, 4)), (1, (4, 4))])
def test_the_rates_in_force_at_the_start_are_the_ones_used(start, expected):
    infection, recovery = bda.Piecewise([0, 1], ["beta", 0.03, "beta"]), bda.Piecewise([0], ["mu", 0.25])
    model = build([T("S", "I", infection, "I"), T("I", "R", recovery)])
    system = line_up(model, bda.Data([2, 3], [1, 1], start)).system
    found = jax.jit(reproduction.derived)(system, PARAMS, system.opening)
    assert (found["R0"], found["period_I"]) == pytest.approx(expected)


def mixing_of(kind, rng, size=100):
    strata = np.arange(size)
    apart, weights = np.abs(strata - strata[:, None]), rng.uniform(0.5, 1, (size, size))
    nearly_alike = np.diag(1 + 0.004 * (strata == 7))
    return {
        "dense": weights,
        "ring": weights * np.isin(apart, [0, 1, size - 1]),
        "two camps": weights * (apart % 2),
        "barely mixing": nearly_alike + 1e-6 * weights,
        "apart": nearly_alike,
        "river": np.eye(size) + 0.05 * np.eye(size, k=1),
        "one-way ring": nearly_alike + 0.1 * np.roll(np.eye(size), 1, 0),
    }[kind]


@pytest.mark.parametrize("kind", ["dense", "ring", "two camps", "barely mixing", "apart", "river", "one-way ring"])
def test_many_strata_match_the_eigenvalue(kind):
    rng = np.random.default_rng(0)
    sizes = rng.integers(20, 200, 100)
    mixing = 100 * mixing_of(kind, rng) / sizes[:, None]
    model = build([T("S", "I", "beta", "I", mixing), RECOVER], {f"g{g}": size for g, size in enumerate(sizes)})
    radius = np.abs(np.linalg.eigvals(0.01 * sizes[:, None] * mixing / 0.5)).max()
    assert jax.jit(derived)(model, PARAMS)["R0"].max() == pytest.approx(radius, rel=1e-8)


def test_many_strata_that_all_mix_alike_add_up():
    mu = np.linspace(0.2, 1, 300)
    model = build([INFECT, RECOVER], {f"g{g}": g + 1 for g in range(300)}, PARAMS | {"mu": mu})
    assert jax.jit(derived)(model, PARAMS | {"mu": mu})["R0"] == pytest.approx(0.01 * np.sum(np.arange(1, 301) / mu))


LEAKY = T("V", "I", 0.001, "I")
SEXES = [T("Sm", "I", 0.01, "If"), T("Sf", "If", 0.04, "I"), T("If", "R", 0.5), RECOVER]
HOSTS = {
    "a leaky vaccine": ([INFECT, RECOVER, LEAKY], {"S": 30, "V": 69, "I": 1}, 2),
    "a campaign of two doses": ([INFECT, RECOVER, T("S", "V1", 1), T("V1", "V", 1), LEAKY], {"V": 100}, 2),
    "a vaccine that only lowers spread": (
        [T("S", "I", 0.01, {"I": 1, "J": 0.1}), T("V", "J", 0.01, {"I": 1, "J": 0.1}), T("S", "V", 1), RECOVER,
         T("J", "R", 0.5)],
        {"S": 50, "V": 50},
        2,
    ),
    "partial immunity": ([INFECT, RECOVER, T("R", "J", 0.002, "I"), T("J", "I", 1), T("I", None, 0)], {"R": 100}, 2),
    "two sexes": (SEXES, {"Sm": 59, "I": 1, "Sf": 40}, (0.01 * 60 * 0.04 * 40) ** 0.5 / 0.5),
    "two sexes and some immune": (SEXES, {"Sm": 30, "Sf": 20, "R": 50}, (0.01 * 60 * 0.04 * 40) ** 0.5 / 0.5),
    "host and vector": (
        [T("S", "I", 0.01, "Iv"), RECOVER, T("Sv", "Ev", 0.002, "I"), T("Ev", "Iv", 0.3), T("Ev", None, 0.1),
         T("Iv", None, 0.1), T("egg", "Sv", 1)],
        {"S": 80, "R": 20, "Sv": 890, "Iv": 10, "egg": 100},
        (0.01 * 100 / 0.1 * 0.75 * 0.002 * 1000 / 0.5) ** 0.5,
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", HOSTS)
@pytest.mark.parametrize("order", [1, -1])
def test_each_kind_of_host_is_put_in_its_most_susceptible_compartment(name, order):
    transitions, initial, expected = HOSTS[name]
    names = sorted({end for t in transitions for end in (t.source, t.target)} - {None})[::order]
    size, used = sum(initial.values()), {key: PARAMS[key] for key in PARAMS if any(t.rate == key for t in transitions)}
    start = (used, initial) if order == 1 else (used | {"p_init": [initial.get(c, 0) / size for c in names]}, None)
    model = bda.Model(names, transitions, {"cases": bda.Poisson(bda.Prevalence("I"), 1)}, size, *start)
    assert jax.jit(derived)(model, {})["R0"] == pytest.approx(expected)


def test_extreme_rates_give_finite_values_and_lower_for_a_gpu():
    model = build([EXPOSE, T("E", "I", "mu"), RECOVER], STRATA)
    beta, mu = (grid.ravel() for grid in np.meshgrid(*[[smallest(), 1.0, 1e4]] * 2))
    batched = jax.jit(jax.vmap(lambda beta, mu: derived(model, {"beta": beta, "mu": mu})))
    assert np.asarray(batched(beta, mu)["R0"]) == pytest.approx(100 * beta / mu, rel=1e-4)
    lowered = batched.trace(jnp.asarray(beta), jnp.asarray(mu)).lower(lowering_platforms=("cuda",))
    assert "custom_call" not in lowered.as_text()


def test_a_stratum_that_mixes_with_no_one_is_never_infected():
    transitions = [bda.Transition("S", "I", "beta", "I", mixing=[[1, 1], [0, 0]]), bda.Transition("I", "R", 0.5)]
    initial = {"open": {"S": 9, "I": 1}, "sealed": {"S": 5}}
    streams = {"cases": bda.Poisson(bda.Prevalence("I"), 1.0)}
    model = bda.Model(["S", "I", "R"], transitions, streams, {"open": 10, "sealed": 5}, {"beta": 0.2}, initial)
    np.testing.assert_allclose(compile_model(model).contact(np.ones((2, 3))), [[2, 1], [0, 1]])
    np.testing.assert_allclose(derived(model, {})["R0"], 0.2 * 10 / 0.5)


def test_strata_that_never_meet_each_have_their_own_r0():
    model = build([T("S", "E", "beta", "I", [[1, 0], [0, 3]]), T("E", "I", 0.25), RECOVER], STRATA)
    np.testing.assert_allclose(derived(model, PARAMS)["R0"], [0.02 * 60, 0.02 * 3 * 40])


def test_a_case_in_each_stratum_causes_its_column_of_the_next_generation_matrix():
    mixing, stays = np.array([[1, 0.2], [0.5, 3]]), np.array([2.0, 4.0])
    system = compile_model(
        build([T("S", "I", "beta", "I", mixing), T("I", "R", {"young": 0.5, "old": 0.25})], STRATA, {"beta": 0.01})
    )
    counts = np.array([[50.0, 5, 5], [30, 0, 10]])
    found = reproduction.reproduction_by_stratum(system, system.evaluate({"beta": 0.01}).rates, counts, 0)
    np.testing.assert_allclose(found, 0.01 * counts[:, 0] @ mixing * stays)
