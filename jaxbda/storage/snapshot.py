"""The sampler's own state, as arrays by key path."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbda.model.reports import Target
from jaxbda.sampling.problem import options_in, problem_of
from jaxbda.sampling.run import Chain, Run, blank_start, sized
from jaxbda.sampling.state import Problem
from jaxbda.sampling.warmup import Adaptation
from jaxbda.storage.migration import from_first_layout

LAYOUT = 2  # of these arrays. Raise it when they change, and add a migration.

_OTHER_SAMPLER = (
    "This fit was saved by a release of jaxbda with another sampler, so its chains cannot go on. "
    "Its draws still open with bda.load. For more, upgrade jaxbda or start a new fit."
)


class Snapshot(NamedTuple):
    facts: dict[str, Any]  # for JSON
    arrays: dict[str, np.ndarray]


def snapshot_of(run: Run) -> Snapshot:
    facts = {
        "layout": LAYOUT,
        "capacity": run.problem.settings.capacity,
        "progress": {"num_warmup": run.num_warmup, "thin": run.thin, "steps": run.steps, "dropped": run.dropped},
    }
    chains = jax.tree.map(lambda *leaves: np.stack(leaves), *run.chains)
    return Snapshot(facts, _by_path({"chains": chains, "adaptation": run.adaptation}))


def restore(snapshot: Snapshot, target: Target, request: dict[str, Any]) -> Run:
    """The run, without its draws. Call it inside `jax.enable_x64(True)`."""
    facts, arrays = snapshot
    is_first = "settings" in facts  # that layout had no number
    if not is_first and facts.get("layout") != LAYOUT:
        raise ValueError(_OTHER_SAMPLER)
    problem = problem_of(target, request["moves"], None, request["keep_paths"], **options_in(request))
    problem = sized(problem, facts.get("settings", facts)["capacity"])
    chains, adaptation = (from_first_layout if is_first else _from_this_layout)(problem, arrays)
    return Run(problem=problem, chains=chains, adaptation=adaptation, **facts["progress"])


def _from_this_layout(problem: Problem, arrays: dict[str, np.ndarray]) -> tuple[tuple[Chain, ...], Adaptation]:
    (chain, adaptation), number = blank_start(problem), len(arrays["['chains'].key"])
    chains = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (number, *leaf.shape)), chain)
    wanted = _by_path(blank := {"chains": chains, "adaptation": adaptation})
    if _layout(wanted) != _layout(arrays):
        raise ValueError(_OTHER_SAMPLER)
    filled = jax.tree.unflatten(jax.tree.structure(blank), [arrays[path] for path in wanted])
    chains = tuple(jax.tree.map(lambda leaf, k=k: leaf[k, ...], filled["chains"]) for k in range(number))
    return chains, filled["adaptation"]


def _by_path(tree: Any) -> dict[str, np.ndarray]:
    return {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(tree)}


def _layout(arrays: dict[str, np.ndarray]) -> dict[str, tuple]:
    return {path: (array.shape, array.dtype) for path, array in arrays.items()}
