"""Who infected whom, against a Markov chain whose states say so, and against simulated truths."""

import itertools

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from fits import shared_fit
from monte_carlo import LIMIT
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import jaxbda as bda

NEAR, OUTSIDE, RECOVERY, SENSITIVITY = 0.35, 0.06, 0.4, 0.85
TIMES = np.array([1.0, 2.0, 3.5, 5.0])


def model_of(table, near=NEAR):
    return bda.Model(
        list("SIR"),
        [
            bda.Transition("S", "I", "near", "I", within="home", infectiousness=lambda p: 1 + 2.0 * p["child"]),
            bda.Transition("S", "I", OUTSIDE),
            bda.Transition("I", "R", RECOVERY),
        ],
        {"swab": bda.Bernoulli(bda.Prevalence("I"), SENSITIVITY)},
        table,
        {"near": near},
        "first",
    )


def steps_from(state, child):
    """A state has each one's compartment and infector, which is -1 for outside."""
    for k, (compartment, infector) in enumerate(state):
        if compartment == "I":
            yield k, ("R", infector), RECOVERY
        if compartment == "S":
            yield k, ("I", -1), OUTSIDE
            yield from ((k, ("I", j), NEAR * (1 + 2 * child[j])) for j, x in enumerate(state) if x[0] == "I")


def enumerated(child, results):
    """[person, infector], with outside last."""
    states, rates = {(("I", -1), *[("S", None)] * (len(child) - 1)): 0}, []
    for number in itertools.takewhile(lambda number: number < len(states), itertools.count()):
        state = list(states)[number]
        for k, new, rate in steps_from(state, child):
            rates += [
                (states.setdefault((*state[:k], new, *state[k + 1 :]), len(states)), number, rate),
                (number, number, -rate),
            ]
    rows, columns, values = zip(*rates, strict=True)
    generator, weights = sparse.csr_array((values, (rows, columns)), [len(states)] * 2), np.eye(len(states))[0]
    positive = SENSITIVITY * np.array([[x[0] == "I" for x in state] for state in states])
    for gap, y in zip(np.diff(TIMES, prepend=0), results, strict=True):
        weights = expm_multiply(generator * gap, weights) * np.prod(np.where(y, positive, 1 - positive), axis=1)
    table = np.zeros((len(child), len(child) + 1))
    for state, weight in zip(states, weights / weights.sum(), strict=True):
        for k, (_, infector) in enumerate(state):
            table[k, infector or 0] += weight * (infector is not None)
    return table


def simulated(rng, child):
    state, time, results = [("I", -1), *[("S", None)] * (len(child) - 1)], 0.0, []
    for end in TIMES:
        while (steps := list(steps_from(state, child))) and (
            time := time + rng.exponential(1 / (rates := np.array([x[2] for x in steps])).sum())
        ) < end:
            k, state[k], _ = steps[rng.choice(len(steps), p=rates / rates.sum())]
        time = end
        results.append([x[0] == "I" and rng.random() < SENSITIVITY for x in state])
    return np.array(results, float), [infector for _, infector in state]


@pytest.mark.slow
def test_they_agree_with_enumeration_in_a_household():
    names, child = ["Ada", "Ben", "Cy", "Di"], [0, 1, 0, 1]
    table = pd.DataFrame({"home": 1, "child": child, "first": list("ISSS")}, names)
    results = np.array([[1, 0, 0, 0], [1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 0]])
    fit = bda.fit(jax.random.key(0), model_of(table), bda.Data(TIMES, results, start=0), num_samples=5000)
    found, exact = fit.infectors(), enumerated(child, results)
    assert list(found) == ["person", "infector", "probability"]
    ours = found.pivot(index="person", columns="infector", values="probability")
    ours = ours.reindex(index=names, columns=[*names, "outside"]).fillna(0)
    assert exact[2, :2].min() > 0.1
    np.testing.assert_array_less(np.abs(ours - exact), LIMIT * np.sqrt(exact * (1 - exact).clip(0) / 5000) + 1e-9)
    np.testing.assert_allclose(ours.sum(axis=1), fit.infection_probabilities(), atol=1e-9)
    tree = fit.histories().dropna(subset="infector")
    assert {"Ben", "Cy"} <= set(tree.subject) and set(tree.infector) <= {*names, "outside"}
    assert len(bda.plots.transmission_tree(fit).axes) == 1


@pytest.mark.slow
def test_they_are_calibrated_over_simulated_households():
    rng, homes = np.random.default_rng(0), 250
    child = rng.integers(2, size=(homes, 4))
    results, truths = zip(*(simulated(rng, own) for own in child), strict=True)
    table = pd.DataFrame({"home": np.arange(4 * homes) // 4, "child": child.ravel(), "first": list("ISSS") * homes})
    model, data = model_of(table, dist.Gamma(4.0, 4 / NEAR)), bda.Data(TIMES, np.hstack(results), start=0)
    found = bda.fit(jax.random.key(0), model, data).infectors().query("person % 4 > 0")
    truth = [truths[k // 4][k % 4] for k in found.person]
    is_true = [x == -1 if j == "outside" else x == j % 4 for x, j in zip(truth, found.infector, strict=True)]
    bins = found.assign(error=is_true - found.probability, spread=found.probability * (1 - found.probability))
    sums = bins.groupby(pd.cut(found.probability, [0, 0.1, 0.3, 0.5, 0.7, 1]), observed=True)[["error", "spread"]].sum()
    assert len(sums) == 5 and (sums.error.abs() < LIMIT * np.sqrt(sums.spread)).all()


def test_a_draw_of_counted_subjects_is_a_tree():
    for chain in range(2):
        stays = shared_fit().histories(chain).query("compartment == 'I'").set_index("subject")
        cases, sources = stays[stays.entry > 0], stays.loc[stays.infector.dropna()]
        assert len(cases) == len(sources) > 0 and stays.infector[stays.entry == 0].isna().all()
        assert (sources.entry.to_numpy() < cases.entry).all() and not (sources.exit.to_numpy() < cases.entry).any()
    assert len(bda.plots.transmission_tree(shared_fit()).axes) == 1
    with pytest.raises(ValueError, match="needs a population that is a table of people"):
        shared_fit().infectors()
