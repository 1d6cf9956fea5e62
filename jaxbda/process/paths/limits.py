"""The largest models and simulations that are taken on."""

import math
from collections.abc import Iterable

import numpy as np

from jaxbda._backend.machine import machine_memory
from jaxbda.process.paths.grid import curve_cells
from jaxbda.process.system import System
from jaxbda.spec.data import Data
from jaxbda.spec.model import Model, people_of, sizes_of, stages_for
from jaxbda.spec.transitions import Movement, Transition

COPIES = 3  # of the draws, at the moment when they are joined or saved
_MOST_WAYS = 192  # each of which is a transition, and so a part of the compiled program


def check_size(model: Model, data: Data) -> None:
    strata, merge = len(model.strata), "Merge some strata."
    sizes = [
        ("subjects", sum(sizes_of(model)), 10_000_000_000, "Check the population."),
        (
            "reports",
            len(data.times),
            20_000,
            "Take a shorter period, or add up incidence over longer intervals.",
        ),
        ("compartments", len(model.compartments), 32, "Merge some of them."),
        (
            "compartments and stages",
            _stages(model, model.compartments),
            64,
            "Give lower shapes, or a lower bound to their priors.",
        ),
        ("ways for a subject to move", _ways_to_move(model), _MOST_WAYS, "Set the weakest links to 0, or use mixing."),
        ("people", len(people_of(model) or ()), 20_000, "Take a part of the table, or use strata."),
        ("strata", strata, 10_000, merge),
        (
            "strata under a matrix of mixing or movement",
            len(sizes_of(model)) * any(_has_matrix(t, strata) for t in model.transitions),
            2_000,
            merge,
        ),
        ("compartments over all strata", strata * len(model.compartments), 40_000, merge),
    ]
    for what, size, limit, mend in sizes:
        if size > limit:
            raise ValueError(f"This job has {size:,} {what}, and the limit is {limit:,}. {mend}")


def _has_matrix(transition: Transition, strata: int) -> bool:
    is_weighted = bool(strata) and transition.infectiousness is not None
    return transition.mixing is not None or is_weighted or isinstance(transition, Movement)


def _stages(model: Model, compartments: Iterable[str]) -> int:
    stays = ({t.shape for t in model.transitions if t.source == name} for name in compartments)
    return sum(math.prod(stages_for(model, shape) for shape in shapes) for shapes in stays)


def _ways_to_move(model: Model) -> int:
    """The links of the busiest stratum, for each compartment or stage that moves."""
    movements = (t for t in model.transitions if isinstance(t, Movement))
    return sum(
        _stages(model, t.compartments) * max(np.count_nonzero(t.matrix, axis).max() for axis in (0, 1))
        for t in movements
    )


def check_simulations(system: System, reports: int, number: int) -> None:
    size = number * COPIES * draw_size(system, reports)
    check_memory(size, f"{number:,} outbreaks at {reports:,} times", "Ask for fewer times or draws.")


def check_outbreak(model: Model, clock: Data) -> None:
    """Of one that keeps every stratum's curves, or every person's."""
    check_size(model, clock)
    cells = len(clock.times) * len(sizes_of(model)) * (len(model.compartments) + len(model.transitions))
    check_memory(8 * COPIES * cells, f"curves at {len(clock.times):,} times", "Ask for fewer times.")


def check_memory(size: int, what: str, mend: str) -> None:
    if size > (available := machine_memory()):
        need = f"This job needs about {in_bytes(size)} of memory ({what}), and this machine has {in_bytes(available)}. "
        raise ValueError(need + mend)


def draw_size(system: System, reports: int) -> int:
    """Nearly all of it is the curves."""
    knots, network = max(reports + len(system.breaks), curve_cells(system)) + 1, system.network
    strata, people = (1, system.strata) if system.has_people else (system.strata, 0)
    return (
        8 * (knots * (1 + strata * (network.inside + network.transitions)) + 2 * reports * len(system.columns))
        + 2 * people
    )


def in_bytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB"
