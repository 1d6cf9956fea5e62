"""A run on newer data, which begins where one on the older data ended.

The chains keep their parameters and their tuning, and are given new paths. They take the last of warm-up again, and
all their draws are new. So nothing of the older posterior is left in the result, and no error can build up.
"""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxbda.adapt.warmup import WINDOWS, window_ends
from jaxbda.chains.dormancy import with_dormant
from jaxbda.chains.factoring import factored, is_factored
from jaxbda.chains.refit import with_posterior
from jaxbda.chains.run import Chain, Run, blank_start, chain_keys, for_new_window, sized, with_first_paths
from jaxbda.chains.state import SEARCHING, Problem, Status
from jaxbda.process.reports import Reports

_MOST_NEW = 0.25  # the share of the data, past which the older posterior is of no use


def resumed(key: PRNGKeyArray, run: Run, problem: Problem, method: str) -> Run | None:
    """None where a new start serves better: the data are much changed, or no move proposes whole paths."""
    before, after, ends = run.problem.target.reports, problem.target.reports, [0, *window_ends(run.num_warmup)]
    novelty = _novelty(before, after)
    if novelty > _MOST_NEW or not any(move.can_start for move in problem.settings.moves) or len(ends) <= WINDOWS:
        return None
    problem = factored(problem) if is_factored(run.problem) else problem
    problem = with_dormant(sized(problem, run.problem.settings.capacity), *run.problem.settings.dormant)
    blank, tuning, adaptation = blank_start(problem)
    if _shapes(adaptation) != _shapes(run.adaptation) or tuning.keys() != run.tuning.keys():
        return None
    tuning = run.tuning | {tuner.name: tuner.extended(run.tuning[tuner.name], before) for tuner in problem.all_tuners}
    chains = _searching(run, problem, blank)._replace(key=chain_keys(key, run.num_chains)[:, 1])
    chains = with_first_paths((problem, tuning), chains, method, window=0)
    if np.any(chains.state.status != Status.OK):
        return None
    steps = ends[-1 - max(math.ceil(novelty / _MOST_NEW * WINDOWS / 2), 1)]
    return replace(
        run,
        problem=problem,
        steps=steps,
        chains=for_new_window(chains),
        tuning=tuning,
        adaptation=with_posterior(run),
        dropped=0,
        origin=None,
    )


def _novelty(before: Reports, after: Reports) -> float:
    """The share of the data that is new or revised, where a count weighs as its root."""
    if after.size < before.size or not np.array_equal(after.times[: before.size], before.times[: before.size]):
        return 1.0
    old, new = (np.sqrt(1 + np.abs(x.counts[: x.size])) for x in (before, after))
    old = np.pad(np.nan_to_num(old), ((0, len(new) - len(old)), (0, 0)))
    return float(np.abs(np.nan_to_num(new) - old).sum() / max(np.nansum(new), 1.0))


def _searching(run: Run, problem: Problem, blank: Chain) -> Chain:
    """The chains with their parameters and their starts, and no path."""
    chains, old = jax.tree.map(lambda leaf: np.repeat(leaf[None], run.num_chains, axis=0), blank), run.chains.state
    params = {
        name: np.pad(
            old.params[name], [(0, n - m) for n, m in zip(x.shape, old.params[name].shape, strict=True)], "edge"
        )
        for name, x in chains.state.params.items()
    }
    events = chains.state.path.events
    rows = events.rows._replace(
        time=events.rows.time + np.inf, reaction=events.rows.reaction + problem.target.system.reactions
    )
    path = chains.state.path._replace(start=old.path.start, events=events._replace(rows=rows))
    none: Any = np.zeros(run.num_chains)
    state = chains.state._replace(
        params=params, path=path, status=0 * old.status + SEARCHING, log_likelihood=none - np.inf, holding=none * np.nan
    )
    return chains._replace(state=state)


def _shapes(tree: Any) -> Any:
    return jax.tree.map(np.shape, tree.estimate)
