"""The tuner of each move. A new move is a line here."""

from collections.abc import Iterable

from jaxbda.adapt.base import Tuner
from jaxbda.adapt.block import BlockTuner
from jaxbda.adapt.factored import FactoredTuner
from jaxbda.adapt.joint import JointTuner, PMMHTuner
from jaxbda.adapt.leaping import LeapingTuner
from jaxbda.adapt.paper import SubjectTuner, TradeTuner
from jaxbda.adapt.parameters import ParametersTuner, ShapesTuner
from jaxbda.adapt.people import PeopleAndRoutesTuner, PeopleTuner
from jaxbda.adapt.stratum import StratumTuner
from jaxbda.moves.base import Move
from jaxbda.moves.block.move import Block, Trade
from jaxbda.moves.factored.move import Factored
from jaxbda.moves.joint.move import PMMH, Joint, LeapingJoint
from jaxbda.moves.paired import Paired
from jaxbda.moves.parameters import Parameters
from jaxbda.moves.people.move import People
from jaxbda.moves.shapes import Shapes
from jaxbda.moves.stratum.move import Stratum
from jaxbda.moves.subject import Subject
from jaxbda.process.reports import Target

_TUNERS: dict[type[Move], type[Tuner]] = {
    Block: BlockTuner,
    Factored: FactoredTuner,
    Joint: JointTuner,
    LeapingJoint: LeapingTuner,
    Paired: PeopleAndRoutesTuner,
    Parameters: ParametersTuner,
    People: PeopleTuner,
    PMMH: PMMHTuner,
    Shapes: ShapesTuner,
    Stratum: StratumTuner,
    Subject: SubjectTuner,
    Trade: TradeTuner,
}


def tuner_of(move: Move, target: Target) -> Tuner:
    return _TUNERS[type(move)](move, target)


def tuners_of(moves: Iterable[Move], target: Target) -> list[Tuner]:
    return [tuner_of(move, target) for move in moves]
