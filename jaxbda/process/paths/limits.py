"""The largest models and simulations that are taken on."""

import math

from jaxbda._backend.machine import machine_memory
from jaxbda.process.paths.grid import curve_cells
from jaxbda.process.system import System
from jaxbda.spec.data import Data
from jaxbda.spec.model import Model, people_of, sizes_of, stages_for

COPIES = 3  # of the draws, at the moment when they are joined or saved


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
        ("compartments and stages", _stages(model), 64, "Give lower shapes, or a lower bound to their priors."),
        ("people", len(people_of(model) or ()), 20_000, "Take a part of the table, or use strata."),
        ("strata", strata, 10_000, merge),
        (
            "strata under a mixing matrix",
            len(sizes_of(model))
            * any(t.mixing is not None or (strata and t.infectiousness is not None) for t in model.transitions),
            2_000,
            merge,
        ),
        ("compartments over all strata", strata * len(model.compartments), 40_000, merge),
    ]
    for what, size, limit, mend in sizes:
        if size > limit:
            raise ValueError(f"This job has {size:,} {what}, and the limit is {limit:,}. {mend}")


def _stages(model: Model) -> int:
    stays = ({t.shape for t in model.transitions if t.source == name} for name in model.compartments)
    return sum(math.prod(stages_for(model, shape) for shape in shapes) for shapes in stays)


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
