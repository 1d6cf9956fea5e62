"""From a caller's arguments to a checked problem, before anything compiles."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxbda.ctmc.bridges import BRIDGES
from jaxbda.model.declare.data import Data
from jaxbda.model.declare.model import Model, whole_number
from jaxbda.model.declare.naming import listed, suggestion
from jaxbda.model.feasibility import check_feasible
from jaxbda.model.network import Network
from jaxbda.model.reports import Reports, line_up
from jaxbda.numerics.arrays import fresh, is_traced
from jaxbda.sampling.limits import check_size
from jaxbda.sampling.state import Problem, Settings

MOVES = ("auto", "paper", "pmmh")
FLOAT32_POPULATION = 2_000

_OPTIONS = {"subjects_per_step": "paper", "bridge": "paper", "particles": "pmmh", "leaps": "pmmh"}
_SUBJECTS_PER_ROUND = 25  # a detection near 1 moves only a little at each update, so it needs many
_MOST_PARTICLES = 2**15 - 1
_EVENTS_ON_A_CYCLE = 8  # for each subject, at first


def pose(
    model: Model, data: Data, moves: str, capacity: int | None = None, keep_paths: bool = False, **options: Any
) -> Problem:
    reports = line_up(model, data)
    one_of(moves, MOVES, "moves")
    options = {name: value for name, value in options.items() if value is not None}
    for name, value in options.items():
        if _OPTIONS[name] != moves:
            raise ValueError(
                f"{name}={value!r} has no effect under moves={moves!r}. Remove it, or use moves={_OPTIONS[name]!r}."
            )
        options[name] = one_of(value, tuple(BRIDGES), name) if name == "bridge" else whole_number(value, name, 1)
    if options.get("particles", 1) > _MOST_PARTICLES:
        raise ValueError(f"particles is {options['particles']}. Give at most {_MOST_PARTICLES}.")
    network = model._network
    if moves == "paper" and "subjects_per_step" not in options:
        rounds = min(max(network.population // (2 * _SUBJECTS_PER_ROUND), 4), 20)
        options |= {"subjects_per_step": rounds * _SUBJECTS_PER_ROUND, "rounds": rounds}
    check_size(network, reports)
    _check_precision(network, reports)
    check_feasible(model, data)
    capacity = default_capacity(network) if capacity is None else whole_number(capacity, "capacity", 2)
    return Problem(fresh(model), fresh(reports), Settings(moves, capacity, keep_paths=bool(keep_paths), **options))


def default_capacity(network: Network) -> int:
    """Room for every event that there can be, and the null row. On a cycle, where there is no such bound, a guess."""
    if network.longest_history is not None:
        return network.longest_history * network.population + 1
    return 2 ** math.ceil(math.log2(_EVENTS_ON_A_CYCLE * max(network.population, 32)))


def one_of(value: Any, choices: tuple[str, ...], name: str) -> str:
    if value not in choices:
        raise ValueError(f"{name} is {value!r}.{suggestion(value, choices)} Give one of {listed(choices)}.")
    return value


def _check_precision(network: Network, reports: Reports) -> None:
    if jnp.result_type(float) == jnp.float64:
        return
    mend = "Call it inside `with jax.enable_x64(True):`, or set jax.config.update('jax_enable_x64', True)."
    if network.population > FLOAT32_POPULATION:
        raise ValueError(
            f"float32 is exact enough for up to {FLOAT32_POPULATION:,} subjects, "
            f"and this model has {network.population:,}. {mend}"
        )
    if not is_traced((reports.times, reports.start)):
        begin, end = float(reports.begin), float(reports.times[-1])
        if np.abs([begin, end]).max() > 20 * (end - begin) > 0:
            raise ValueError(
                f"float32 cannot order events between times {begin:g} and {end:g}. Count time from 0. Or: {mend}"
            )
