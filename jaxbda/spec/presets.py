"""The paper's three models."""

from collections.abc import Mapping
from typing import Any

from jaxbda.spec.data import DEFAULT_STREAM
from jaxbda.spec.emissions import Binomial, Prevalence, Reporting
from jaxbda.spec.model import Model
from jaxbda.spec.transitions import Transition

Priors = Mapping[str, Any]
Initial = Mapping[str, Any] | str | None
Population = int | Mapping[str, int]

PREVALENCE = Binomial(Prevalence("I"), detection="rho")
_INFECTION = Transition("S", "I", rate="beta", contacts="I")
_RECOVERY = Transition("I", "R", rate="mu")


def sir(population: Population, priors: Priors, *, initial: Initial = None, emission: Reporting = PREVALENCE) -> Model:
    """S -> I at rate `beta` for each infectious subject, and I -> R at rate `mu`.

    The one stream, "cases", reports each infectious subject with probability `rho` unless `emission` says otherwise.
    """
    return Model(["S", "I", "R"], [_INFECTION, _RECOVERY], {DEFAULT_STREAM: emission}, population, priors, initial)


def seir(population: Population, priors: Priors, *, initial: Initial = None, emission: Reporting = PREVALENCE) -> Model:
    """As `sir`, with a latent compartment: infection leads to E, and E -> I at rate `gamma`."""
    transitions = [Transition("S", "E", rate="beta", contacts="I"), Transition("E", "I", rate="gamma"), _RECOVERY]
    return Model(["S", "E", "I", "R"], transitions, {DEFAULT_STREAM: emission}, population, priors, initial)


def sirs(population: Population, priors: Priors, *, initial: Initial = None, emission: Reporting = PREVALENCE) -> Model:
    """As `sir`, with immunity that wanes: R -> S at rate `gamma`."""
    transitions = [_INFECTION, _RECOVERY, Transition("R", "S", rate="gamma")]
    return Model(["S", "I", "R"], transitions, {DEFAULT_STREAM: emission}, population, priors, initial)
