"""By how many Monte Carlo errors a move on the bench misses the exact answers."""

import numpy as np
from examples import EXAMPLES
from monte_carlo import LIMIT, z_score
from oracle import TAIL


def geweke_scores(bench):
    before, after = bench.geweke()
    assert (before["times"] != after["times"]).any(1).mean() > 0.3, "the move hardly changes a path"
    return {name: z_score((after[name] - before[name])[None], 0.0) for name in before}


def chain_scores(draws, exact, error=0.0):
    """The chains are independent, so the spread of their means is the Monte Carlo error. For a count that hardly ever
    varies, that is at least what as many independent draws would have."""
    means, is_count = np.mean(draws, axis=1), np.all(draws % 1 == 0) and draws.ndim > 2
    rare = np.abs(exact - np.round(exact)) / (draws.shape[0] * draws.shape[1]) if is_count else 0.0
    return (means.mean(0) - exact) / np.sqrt(np.maximum(means.var(0) / len(means), rare) + error**2 + 1e-18)


def path_scores(bench, **settings):
    """One person's compartment can be as rare as one in a thousand, and its visits come in clumps. A short run sees too
    few of those to estimate its own error. So it is in the districts, of which one seldom has a recovery early on."""
    has_rare_counts = bench.target.system.has_people or bench.example is EXAMPLES["districts"]
    draws = bench.run(free=False, steps=200 if has_rare_counts else 20, **settings)
    return {"counts": chain_scores(draws["counts"], bench.example.smoothed(bench.truth()))}


def posterior_scores(bench, **lengths):
    draws, scores = bench.run(free=True, **lengths), {}
    for name, exact in bench.example.posterior().items():
        scores[name] = chain_scores(draws[name], exact.mean, exact.mean_error)
        scores[f"{name}, low tail"] = chain_scores(draws[name] < exact.low, TAIL, exact.low_error)
        scores[f"{name}, high tail"] = chain_scores(draws[name] > exact.high, TAIL, exact.high_error)
    return scores


def too_far(scores):
    return {name: np.round(z, 1) for name, z in scores.items() if not (np.abs(z) < LIMIT).all()}
