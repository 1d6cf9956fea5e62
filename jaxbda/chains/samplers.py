"""The moves behind each choice of `moves`."""

from collections.abc import Callable

from jaxbda._backend.device import vectorised
from jaxbda.moves.base import Move
from jaxbda.moves.block.move import MOST_MEMBERS, Block, Trade, may_be_exact
from jaxbda.moves.joint.move import MOST_DIMENSIONS, PMMH, Joint, LeapingJoint
from jaxbda.moves.paired import Paired
from jaxbda.moves.parameters import Parameters
from jaxbda.moves.people.move import People
from jaxbda.moves.routes import Routes
from jaxbda.moves.shapes import Shapes, unknown_shapes
from jaxbda.moves.stratum import move as stratum
from jaxbda.moves.subject import Subject
from jaxbda.process.coordinates import is_count
from jaxbda.process.reports import Target
from jaxbda.process.system import System
from jaxbda.smc.width import Width

_SUBJECTS_PER_ROUND = 25  # a detection near 1 moves only a little at each update, so it needs many
_MOST_DEALT = 2**18  # subjects, who can be given identities now and then


def auto(target: Target, room: int, leaps: bool = False) -> list[Move | bool]:
    system = target.system
    if leaps:
        return [LeapingJoint(_most_particles(target), Width.of(target, leaps))]
    if system.network.has_movement:  # the other moves follow a subject within its stratum
        return [Joint(_most_particles(target), Width.of(target)), Parameters()]
    blocks = Block(min(room // 2, MOST_MEMBERS))
    if system.has_people:
        people = Paired(People(), Routes()) if system.network.has_routes else People()
        return [people, may_be_exact(system) and blocks, _shapes(system, room), Parameters()]
    return [
        blocks,
        stratum.applies_to(system) and stratum.Stratum(),
        len(is_count(system)) <= MOST_DIMENSIONS and Joint(_most_particles(target), Width.of(target)),
        stratum.applies_to(system) and room <= _MOST_DEALT and _shapes(system, room),  # the joint move may be dropped
        Parameters(),
    ]


def _shapes(system: System, room: int) -> Move | bool:
    return bool(unknown_shapes(system)) and Shapes(room)


def _most_particles(target: Target) -> int:
    """In one interval. Room for them costs every pass a little, which only a long series can spare."""
    if target.system.strata > 64:
        return 64
    return Joint.most_particles * (4 if len(target.reports.times) > 64 and not vectorised() else 1)


def paper(
    target: Target, room: int, subjects_per_step: int | None = None, bridge: str = "uniformization"
) -> list[Move | bool]:
    system = target.system
    rounds = 1 if subjects_per_step else min(max(int(system.population) // (2 * _SUBJECTS_PER_ROUND), 4), 20)
    subjects = subjects_per_step or rounds * _SUBJECTS_PER_ROUND
    return [
        Subject(subjects, rounds, bridge),
        may_be_exact(system) and Trade(subjects),
        _shapes(system, room),
        Parameters(),
    ]


def pmmh(target: Target, room: int, particles: int | None = None, leaps: int | None = None) -> list[Move | bool]:
    return [PMMH(particles or PMMH.most_particles, Width.of(target), particles is not None, leaps)]


# Each takes the target, a padded size that holds its population, and the user's options. A move that does not apply is
# False.
SAMPLERS: dict[str, Callable[..., list[Move | bool]]] = {"auto": auto, "paper": paper, "pmmh": pmmh}
