"""The sampler's own state, as arrays by key path. Only a sampler with the same layout can go on from it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxbda.model.declare.data import Data
from jaxbda.model.declare.model import Model
from jaxbda.model.reports import line_up
from jaxbda.sampling.run import Run, blank_chain
from jaxbda.sampling.state import Problem, Settings
from jaxbda.sampling.warmup import no_lessons


class Snapshot(NamedTuple):
    facts: dict[str, Any]  # for JSON
    arrays: dict[str, np.ndarray]


def snapshot_of(run: Run) -> Snapshot:
    facts = {
        "settings": dataclasses.asdict(run.problem.settings),
        "num_chains": len(run.chains),
        "progress": {"num_warmup": run.num_warmup, "thin": run.thin, "steps": run.steps},
    }
    chains = jax.tree.map(lambda *leaves: np.stack(leaves), *run.chains)
    return Snapshot(facts, _by_path({"chains": chains, "lessons": run.lessons}))


def restore(snapshot: Snapshot, model: Model, data: Data) -> Run:
    """The run, without its draws. Call it inside `jax.enable_x64(True)`."""
    facts, arrays = snapshot
    refusal = ValueError(
        "This fit was saved by a release of jaxbda with another sampler, so its chains cannot go on. "
        "Its draws still open with bda.load. For more, start a new fit."
    )
    if facts.get("settings", {}).keys() != {field.name for field in dataclasses.fields(Settings)}:
        raise refusal
    problem = Problem(model, line_up(model, data), Settings(**facts["settings"]))
    chain, number = blank_chain(problem), facts["num_chains"]
    blank = {
        "chains": jax.tree.map(lambda leaf: np.broadcast_to(leaf, (number, *leaf.shape)), chain),
        "lessons": jax.device_get(no_lessons(chain.state.tuning)),
    }
    wanted = _by_path(blank)
    if _layout(wanted) != _layout(arrays):
        raise refusal
    filled = jax.tree.unflatten(jax.tree.structure(blank), [arrays[path] for path in wanted])
    chains = tuple(jax.tree.map(lambda leaf, k=k: leaf[k, ...], filled["chains"]) for k in range(number))
    return Run(problem=problem, chains=chains, lessons=filled["lessons"], **facts["progress"])


def _by_path(tree: Any) -> dict[str, np.ndarray]:
    return {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(tree)}


def _layout(arrays: dict[str, np.ndarray]) -> dict[str, tuple]:
    return {path: (array.shape, array.dtype) for path, array in arrays.items()}
