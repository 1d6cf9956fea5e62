"""Checks that transitions and streams name only what the model has."""

from collections.abc import Mapping

from jaxbda.spec.emissions import Bernoulli, Prevalence, Reporting, delay_of, strata_counted
from jaxbda.spec.naming import arrow_name, position
from jaxbda.spec.people import People
from jaxbda.spec.transitions import Movement, Transition, known_mixing


def check_references(
    compartments: tuple[str, ...],
    population: int | Mapping[str, int] | People,
    transitions: tuple[Transition, ...],
    emissions: Mapping[str, Reporting],
) -> None:
    strata, people = tuple(population) if isinstance(population, Mapping) else (), _as_people(population)
    square = (len(people or strata) or 1,) * 2
    for transition in transitions:
        if isinstance(transition, Movement):
            _check_movement(transition, compartments, strata, people)
        for name in (transition.source, transition.target):
            if name is not None:
                position(name, compartments, "compartment", transition.label)
        if transition.source is None and people:
            raise ValueError(
                f"{transition.label} adds subjects, who would have no row in the table of people. Give them rows, "
                "and a first compartment in which they wait."
            )
        if transition.within is not None:
            _needing_people(people, f"{transition.label} has within=").groups(transition.within, transition.label)
        for name in transition.contacts or ():
            position(name, compartments, "compartment", f"the contacts of {transition.label}")
        if (
            known_mixing(transition) is not None
            and (shape := (len(transition.mixing), len(transition.mixing[0]))) != square
        ):
            raise ValueError(
                f"The mixing matrix of {transition.label} has shape {shape}, but it needs a row and a column "
                f"for each stratum of population: {square}."
            )
    arrows = [
        (transition.source, transition.target) for transition in transitions if not isinstance(transition, Movement)
    ]
    for stream, emission in emissions.items():
        of, where = emission.of, f"the stream {stream!r}"
        for stratum in strata_counted(of):
            position(stratum, strata, "stratum", where)
        for name in of.compartments if isinstance(of, Prevalence) else (of.source, of.target):
            if name is not None or isinstance(of, Prevalence):
                position(name, compartments, "compartment", where)
        if people and delay_of(emission) is not None:
            raise ValueError(
                f"The stream {stream!r} has a delay, which a table of people cannot. Add a compartment in which they "
                "wait to be reported, and count those who leave it."
            )
        if isinstance(emission, Bernoulli):
            _needing_people(people, f"The stream {stream!r} is Bernoulli, with a result for each person")
        if not isinstance(of, Prevalence) and (of.source, of.target) not in arrows:
            raise ValueError(
                f"The stream {stream!r} counts transitions from {of.source} to {of.target}, and the model has none. "
                f"Count one of {', '.join(arrow_name(*arrow) for arrow in arrows)}."
            )


def _check_movement(
    movement: Movement, compartments: tuple[str, ...], strata: tuple[str, ...], people: People | None
) -> None:
    for name in movement.compartments:
        position(name, compartments, "compartment", movement.label)
    if people is not None:
        raise ValueError(
            f"A table of people has no strata for {movement.label} to join. Give each place compartments of its own, "
            "such as 'S_away', and a Transition to them."
        )
    if len(movement.matrix) != len(strata):
        raise ValueError(
            f"The matrix of {movement.label} has {len(movement.matrix)} rows, but there are {len(strata)} strata. Give "
            "population as {stratum: number}, and the matrix a row and a column for each."
        )


def _as_people(population: object) -> People | None:
    return population if isinstance(population, People) else None


def _needing_people(people: People | None, what: str) -> People:
    if people is None:
        raise ValueError(f"{what}, which needs a table of people. Give population as a DataFrame with a row for each.")
    return people
