"""The sampler's state as earlier releases stored it, made into today's.

A chain keeps its parameters, its path and its key, which is all that its validity rests on. Each move keeps the tuning
that warm-up had found.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbda._backend.programs import light_program
from jaxbda.adapt.base import Estimate
from jaxbda.adapt.repeats import step_cost
from jaxbda.adapt.warmup import Adaptation, first_tuning
from jaxbda.chains.mapping import stacked
from jaxbda.chains.run import Chain, blank_start
from jaxbda.chains.state import ChainState, Problem
from jaxbda.fitting.storage.leaves import Sampler, blank_parts, by_path, filled
from jaxbda.moves.base import Move, Tuning, Tunings
from jaxbda.moves.block.move import Block
from jaxbda.moves.joint.move import PMMH, Joint
from jaxbda.moves.parameters import Parameters
from jaxbda.moves.stratum.move import Stratum
from jaxbda.process.paths.events import Events, Path, Rows

Arrays = dict[str, Any]

_OLD_FIELDS = {
    ".rows.channel": ".rows.reaction",
    ".state.stay": ".state.holding",
    ".leg_": ".interval_",
    ".measured.screened.": ".measured.via_surrogate.",
    ".measured.screen.": ".measured.on_surrogate.",
    ".screened": ".surrogate_share",
    ".screen_": ".surrogate_",
}
_ADDED_FIELDS = "].ridge.", ".measured.moments", "].misfit.", ".measured.misfits", "].prefers_fit"


def from_sixth_layout(problem: Problem, arrays: Arrays) -> Sampler:
    """What has been added since does nothing where it is all zeros."""
    blank = by_path(blank_parts(problem, len(arrays["['chains'].key"])))
    added = {path: x for path, x in blank.items() if any(name in path for name in _ADDED_FIELDS)}
    return filled(problem, added | arrays)


def from_fifth_layout(problem: Problem, arrays: Arrays) -> Sampler:
    """Some fields had other names. The blocks may have been paired with a move that is gone, and their own tuning then
    lay a level further down."""
    arrays = _renamed(arrays)
    blocks = "['tuning']['block']."
    arrays = {blocks + name: array for name, array in _under(f"{blocks}leader.", arrays).items()} | arrays
    gone = f"{blocks}leader.", f"{blocks}follower.", f"{blocks}shown", "['chains'].sums.moves['block'].info.measured"
    return from_sixth_layout(problem, {path: array for path, array in arrays.items() if not path.startswith(gone)})


def from_first_layout(problem: Problem, arrays: Arrays) -> Sampler:
    """What a window of warm-up had seen so far is dropped."""
    stored, (blank, *_) = _under("['chains'].", _renamed(arrays)), blank_start(problem)
    learnt = {name: x[0] for name, x in _under("state.tuning.", stored).items()} | _under("['lessons'].", arrays)
    tuning, adaptation = jax.device_get(_tuned(problem, learnt, stored["state.path.events.size"].mean()))

    def chain(number: int) -> Chain:
        own = {name: array[number, ...] for name, array in _under("state.", stored).items()}
        params = {name: own[f"params[{name!r}]"] for name in blank.state.params}
        unknown: Any = np.nan
        estimate = own["log_evidence"] if PMMH.name in tuning else unknown
        state = ChainState(params, _path(problem, _under("path.", own)), own["status"], {}, estimate, unknown)
        converted = Chain(stored["key"][number], state, blank.sums)
        return jax.tree.map(lambda value, like: np.asarray(value, like.dtype), converted, blank)

    return stacked([chain(number) for number in range(len(stored["key"]))]), tuning, adaptation


def _renamed(arrays: Arrays) -> Arrays:
    def today(path: str) -> str:
        for old, new in _OLD_FIELDS.items():
            if old in path and ".params[" not in path:  # whose names are the user's
                return path.replace(old, new)
        return path

    return {today(path): array for path, array in arrays.items()}


def _under(prefix: str, arrays: Arrays) -> Arrays:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


def _path(problem: Problem, stored: Arrays) -> Path:
    """The counts had no axis of strata, and a subject's first compartment was numbered through them all."""
    system = problem.target.system
    first: Any = stored.get("first")
    if first is not None:
        first = np.pad(first % system.network.compartments, (0, problem.settings.subjects - len(first)))
    events = Events(Rows(**_under("events.rows.", stored)), stored["events.size"])
    return Path(stored["start"].reshape(system.strata, -1), events, first)


@light_program
def _tuned(problem: Problem, learnt: Arrays, events: Any) -> tuple[Tunings, Adaptation]:
    target, moves, tuners = problem.target, problem.settings.moves, problem.tuners
    covariance = (
        learnt["covariance"] if any(tuner.needs_covariance for tuner in tuners) else learnt["covariance"].diagonal()
    )
    first, adaptation = first_tuning(tuners, Estimate(learnt["proposal.mean"], covariance, events))

    def carried_over(move: Move, tuning: Tuning) -> Tuning:
        if isinstance(move, Block):
            repeats = jnp.maximum(learnt["blocks"], float(Joint.name not in first))
            size = jnp.minimum(learnt["block_size"], move.largest(target.system))
            return tuning._make([repeats, size, learnt["block_cells"], learnt["block_acceptance"]])
        if isinstance(move, Joint):
            sizes = {"particles": learnt["particles"], "cells": learnt["joint_cells"], "noise": learnt["noise"]}
            return tuning._replace(repeats=learnt["proposals"].astype(float), **sizes)
        if isinstance(move, Stratum):
            return tuning._replace(repeats=jnp.zeros(()))
        if isinstance(move, Parameters) and tuning.step_sizes.shape == learnt["step_sizes"].shape:
            return tuning._replace(step_sizes=learnt["step_sizes"])
        return tuning

    tuning = {move.name: carried_over(move, first[move.name]) for move in moves}
    gains = {name: learnt["decays"][int(name == Joint.name)] for name in adaptation.gains}
    cost = step_cost(tuners, tuning, events)
    return tuning, adaptation._replace(
        windows=learnt["windows"], weight=learnt["weight"], gains=gains, step_cost=cost, sampling_cost=cost
    )
