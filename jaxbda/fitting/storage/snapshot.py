"""The sampler's own state, as arrays by key path."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxbda.chains.dormancy import with_dormant
from jaxbda.chains.factoring import factored, is_factored
from jaxbda.chains.problem import options_in, problem_of
from jaxbda.chains.run import Chain, Origin, Run, for_new_window, sized
from jaxbda.fitting.storage.leaves import OTHER_SAMPLER, by_path, filled, like
from jaxbda.fitting.storage.migration import from_fifth_layout, from_first_layout, from_sixth_layout
from jaxbda.moves.base import Tunings
from jaxbda.process.reports import Target

LAYOUT = 8  # of these arrays. Raise it when they change, and add a migration.


class Snapshot(NamedTuple):
    facts: dict[str, Any]  # for JSON
    arrays: dict[str, np.ndarray]


def snapshot_of(run: Run) -> Snapshot:
    facts = {
        "layout": LAYOUT,
        "capacity": run.problem.settings.capacity,
        "latents": run.problem.target.system.latents,
        "leaps": run.problem.settings.leaps,
        "factored": is_factored(run.problem),
        "dormant": run.problem.settings.dormant,
        "progress": {"num_warmup": run.num_warmup, "thin": run.thin, "steps": run.steps, "dropped": run.dropped},
    }
    arrays = by_path({"chains": run.chains, "tuning": run.tuning, "adaptation": run.adaptation})
    if run.origin is None:
        return Snapshot(facts, arrays)
    step, state, changes, kept = run.origin
    steps, tunings = zip(*changes, strict=True)
    origin = by_path({"origin": (state, tunings, np.array(kept, int))})
    return Snapshot(facts | {"origin": {"step": step, "changes": steps}}, arrays | origin)


def restore(snapshot: Snapshot, target: Target, request: dict[str, Any]) -> Run:
    """The run, without its draws. Call it inside `jax.enable_x64(True)`."""
    facts, arrays = snapshot
    layout = 1 if "settings" in facts else facts.get("layout")  # the first had no number
    readers = {1: from_first_layout, 5: from_fifth_layout, 6: from_sixth_layout, LAYOUT: filled}
    if layout not in readers:
        raise ValueError(OTHER_SAMPLER)
    # A chain that was tuned with a walk among its parameters goes on so.
    target = target._replace(system=replace(target.system, latents=tuple(facts.get("latents", ()))))
    target = target.with_spare_periods()
    options = options_in(request) | ({"leaps": True} if facts.get("leaps") else {})
    problem = problem_of(target, request["moves"], None, request["keep_paths"], **options)
    problem = sized(factored(problem) if facts.get("factored") else problem, facts.get("settings", facts)["capacity"])
    problem = with_dormant(problem, *facts.get("dormant", ()))
    chains, tuning, adaptation = readers[layout](
        problem, {k: x for k, x in arrays.items() if not k.startswith("['origin']")}
    )
    if chains.sums.occupancy and chains.sums.occupancy.misses_infections(target.system.network):
        chains = for_new_window(chains)
    return Run(
        problem=problem,
        chains=chains,
        tuning=tuning,
        adaptation=adaptation,
        origin=_origin(snapshot, chains, tuning) if layout == LAYOUT else None,  # another sampler takes other steps
        **facts["progress"],
    )


def _origin(snapshot: Snapshot, chains: Chain, tuning: Tunings) -> Origin | None:
    if (facts := snapshot.facts.get("origin")) is None:
        return None
    parts = {"origin": (chains.state, [tuning] * len(facts["changes"]), 0)}
    state, tunings, kept = like(parts, snapshot.arrays)["origin"]
    return Origin(facts["step"], state, tuple(zip(facts["changes"], tunings, strict=True)), tuple(kept.tolist()))
