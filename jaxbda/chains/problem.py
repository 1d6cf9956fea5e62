"""From a caller's arguments to a checked problem, before anything compiles."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxbda._backend.arrays import is_traced, padded
from jaxbda.chains.samplers import SAMPLERS
from jaxbda.chains.state import Problem, Settings
from jaxbda.moves.base import Move
from jaxbda.moves.joint.move import MOST_DIMENSIONS
from jaxbda.process.coordinates import is_count
from jaxbda.process.ctmc.bridges import BRIDGES
from jaxbda.process.feasibility import check_feasible
from jaxbda.process.paths.limits import check_size
from jaxbda.process.paths.simulate import checked_leaps
from jaxbda.process.reporting_delay import complete_counts
from jaxbda.process.reports import Target, line_up
from jaxbda.process.system import System
from jaxbda.process.unread import warn_of_unread
from jaxbda.smc.particle_filter import MOST_PARTICLES
from jaxbda.spec.blanks import check_blanks
from jaxbda.spec.data import Data, amended
from jaxbda.spec.model import Model
from jaxbda.spec.naming import listed, suggestion
from jaxbda.spec.pairing import paired
from jaxbda.spec.whole import whole_number
from jaxbda.wording import option

FLOAT32_POPULATION = 2_000

_OPTIONS = {"subjects_per_step": "paper", "bridge": "paper", "particles": "pmmh", "leaps": "pmmh"}
_EVENTS_ON_A_CYCLE = 8  # for each subject, at first
_CHEAP_ROOM = 4096
NO_TABLE = 2  # rows, under leaps


def pose(
    model: Model, data: Data, moves: str, capacity: int | None = None, keep_paths: bool = False, **options: Any
) -> Problem:
    model, data = paired(model, data)
    check_size(model, data)
    target = line_up(model, data)
    one_of(moves, tuple(SAMPLERS), "moves")
    options = checked_options(options, moves, target.system)
    if options.get("leaps") is True:
        _check_leaping(target.system, keep_paths)
    if target.system.network.has_movement:
        _check_movement(target.system, moves)
    _check_precision(target)
    if moves == "pmmh" and target.system.has_people and len(is_count(target.system)) > MOST_DIMENSIONS:
        raise ValueError("moves='pmmh' cannot propose the unknown starts of so many people. Use moves='auto'.")
    check_blanks(model.emissions, data)
    check_feasible(model, amended(data, counts=complete_counts(data)))
    capacity = None if capacity is None else whole_number(capacity, "capacity", 2)
    return problem_of(target, moves, capacity, bool(keep_paths), **options)


def warn_of_doubts(model: Model, data: Data) -> None:
    """Of what is valid, but seldom meant. The warnings point at the caller of a function under `numpy_rules`."""
    warn_of_unread(model, data, stacklevel=5)


def problem_of(target: Target, moves: str, capacity: int | None, keep_paths: bool, **options: Any) -> Problem:
    room = room_for(target.system, tight=moves == "paper")
    options = {name: value for name, value in options.items() if value is not False}
    chosen = tuple(move for move in SAMPLERS[moves](target, room, **options) if isinstance(move, Move))
    settings = Settings(chosen, capacity or default_capacity(target.system, room), room, keep_paths)
    return Problem(target, replace(settings, capacity=NO_TABLE, subjects=0) if settings.leaps else settings)


def room_for(system: System, tight: bool = False) -> int:
    """The population, padded. The steps are wide where padding costs little; the paper's move pays for all of it."""
    population = int(system.population)
    return padded(population, 16 if tight else 64, 2 if tight or population > _CHEAP_ROOM else 4)


def default_capacity(system: System, room: int) -> int:
    """Rows for every event that there can be, and the null row. Where there is no such bound, a guess."""
    longest = system.network.longest_history
    return longest * room + 1 if longest and system.network.is_bounded else _EVENTS_ON_A_CYCLE * max(room, 32)


def one_of(value: Any, choices: tuple[str, ...], name: str) -> str:
    if value not in choices:
        raise ValueError(f"{name} is {value!r}.{suggestion(value, choices)} Give one of {listed(choices)}.")
    return value


def checked_options(options: dict[str, Any], moves: str, system: System) -> dict[str, Any]:
    """Those that are given."""
    given = {name: value for name, value in options.items() if value is not None}
    if "leaps" not in given or (moves == "pmmh" and not isinstance(given["leaps"], bool | np.bool_)):
        return {name: _checked_option(name, value, moves) for name, value in given.items()}
    leaps = checked_leaps(given.pop("leaps"), system)
    if leaps and moves != "auto":
        number = ", or give the number of leaps between two reports" * (moves == "pmmh")
        raise ValueError(f"leaps=True has no effect under moves={moves!r}. Remove it, or use moves='auto'{number}.")
    return checked_options(given, moves, system) | {"leaps": leaps}


def _check_leaping(system: System, keep_paths: bool) -> None:
    if keep_paths:
        raise ValueError("A fit that leaps has no events for keep_paths to keep. Leave it out, or give leaps=False.")
    if (size := len(is_count(system))) > MOST_DIMENSIONS:
        raise ValueError(
            f"This model has {size:,} parameters and starting counts, and a fit that leaps can have {MOST_DIMENSIONS}. "
            "Let strata share some of them, or give " + option("leaps", False) + "."
        )


def _check_movement(system: System, moves: str) -> None:
    if moves == "paper":
        raise ValueError("moves='paper' redraws a subject within its stratum, so it takes no Movement. Use 'auto'.")
    if (size := len(is_count(system))) > MOST_DIMENSIONS:
        raise ValueError(
            f"This model has {size:,} parameters and starting counts, and one with a Movement can have "
            f"{MOST_DIMENSIONS}. Let strata share some of them."
        )


def _checked_option(name: str, value: Any, moves: str) -> Any:
    if _OPTIONS[name] != moves:
        raise ValueError(
            f"{name}={value!r} has no effect under moves={moves!r}. Remove it, or use moves={_OPTIONS[name]!r}."
        )
    value = one_of(value, tuple(BRIDGES), name) if name == "bridge" else whole_number(value, name, 1)
    if name == "particles" and value > MOST_PARTICLES:
        raise ValueError(f"particles is {value}. Give at most {MOST_PARTICLES}.")
    return value


def options_in(request: dict[str, Any]) -> dict[str, Any]:
    return {name: request[name] for name in _OPTIONS if name in request}


def _check_precision(target: Target) -> None:
    if jnp.result_type(float) == jnp.float64:
        return
    mend = "Call it inside `with jax.enable_x64(True):`, or set jax.config.update('jax_enable_x64', True)."
    if (population := int(target.system.population)) > FLOAT32_POPULATION:
        raise ValueError(
            f"float32 is exact enough for up to {FLOAT32_POPULATION:,} subjects, "
            f"and this model has {population:,}. {mend}"
        )
    if not is_traced(target.reports.spans):
        begin, end = float(target.reports.begin), float(target.reports.end)
        if np.abs([begin, end]).max() > 20 * (end - begin) > 0:
            raise ValueError(
                f"float32 cannot order events between times {begin:g} and {end:g}. Count time from 0. Or: {mend}"
            )
