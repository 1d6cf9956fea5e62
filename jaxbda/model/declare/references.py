"""Checks that transitions and streams name only what the model has."""

from collections.abc import Mapping

from jaxbda.model.declare.emissions import Prevalence, Reporting
from jaxbda.model.declare.naming import position
from jaxbda.model.declare.transitions import Transition


def check_references(
    compartments: tuple[str, ...],
    strata: tuple[str, ...],
    transitions: tuple[Transition, ...],
    emissions: Mapping[str, Reporting],
) -> None:
    square = (max(len(strata), 1),) * 2
    for transition in transitions:
        for name in (transition.source, transition.target):
            position(name, compartments, "compartment", transition.label)
        for name in transition.contacts or ():
            position(name, compartments, "compartment", f"the contacts of {transition.label}")
        if transition.mixing is not None and (shape := (len(transition.mixing), len(transition.mixing[0]))) != square:
            raise ValueError(
                f"The mixing matrix of {transition.label} has shape {shape}, but it needs a row and a column "
                f"for each stratum of population: {square}."
            )
    arrows = [(transition.source, transition.target) for transition in transitions]
    for stream, emission in emissions.items():
        of, where = emission.of, f"the stream {stream!r}"
        if of.stratum is not None:
            position(of.stratum, strata, "stratum", where)
        for name in of.compartments if isinstance(of, Prevalence) else (of.source, of.target):
            position(name, compartments, "compartment", where)
        if not isinstance(of, Prevalence) and (of.source, of.target) not in arrows:
            raise ValueError(
                f"The stream {stream!r} counts transitions from {of.source} to {of.target}, and the model has none. "
                f"Count one of {', '.join(f'{source} -> {target}' for source, target in arrows)}."
            )
