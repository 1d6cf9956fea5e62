import numpy as np
import pytest

import jaxbda as bda
from jaxbda.process.compile import compile_model
from jaxbda.process.infection import infected_compartments, infectious_compartments


@pytest.mark.parametrize(
    ("arrows", "counted", "infected"),
    [
        ("SI", bda.Prevalence("I"), "I"),
        ("SI IR", bda.Prevalence("I"), "I"),
        ("SI IR", bda.Prevalence("R"), "I"),
        ("SE EI IR", bda.Incidence("E", "I"), "EI"),
        ("SI IR SV", bda.Prevalence("I"), "I"),
        ("SI IR SV VI", bda.Incidence("S", "I"), "I"),
        ("SI IR ID", bda.Incidence("I", "D"), "I"),
        ("IR", bda.Prevalence("I"), ""),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_the_infected_are_known_where_all_infection_comes_from_outside(arrows, counted, infected, order):
    names = sorted(set(arrows) - {" "})[::order]
    transitions = [bda.Transition(*arrow, 0.1) for arrow in arrows.split()]
    model = bda.Model(names, transitions, {"y": bda.Poisson(counted, 1)}, 5, {}, {names[0]: 5})
    network = compile_model(model).network
    assert set(np.array(names)[infected_compartments(network)]) == set(infected)
    assert set(np.array(names)[infectious_compartments(network)]) == set(infected)


def test_on_a_cycle_with_no_contacts_the_first_compartment_is_the_susceptible_one():
    transitions = [bda.Transition(*arrow, 0.1) for arrow in ("SI", "IR", "RS")]
    model = bda.Model(list("SIR"), transitions, {"y": bda.Poisson(bda.Prevalence("I"), 1)}, 5, {}, {"S": 5})
    assert infected_compartments(compile_model(model).network).tolist() == [False, True, False]
