"""The paper's three models."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from jaxbda.spec.data import DEFAULT_STREAM
from jaxbda.spec.emissions import Binomial, Prevalence, Reporting
from jaxbda.spec.model import Model
from jaxbda.spec.naming import position
from jaxbda.spec.transitions import Transition

Priors = Mapping[str, Any]
Initial = Mapping[str, Any] | str | None
Shapes = Mapping[str, float | str] | None
Population = int | Mapping[str, int]

PREVALENCE = Binomial(Prevalence("I"), detection="rho")
_INFECTION = Transition("S", "I", rate="beta", contacts="I")
_RECOVERY = Transition("I", "R", rate="mu")


def sir(
    population: Population,
    priors: Priors,
    *,
    initial: Initial = None,
    emission: Reporting = PREVALENCE,
    shapes: Shapes = None,
) -> Model:
    """S -> I at rate `beta` for each infectious subject, and I -> R at rate `mu`.

    The one stream, "cases", reports each infectious subject with probability `rho` unless `emission` says otherwise.
    `shapes` gives any stay a shape, as `Transition` does: `{"I": 3}`.
    """
    transitions = _shaped([_INFECTION, _RECOVERY], shapes)
    return Model(["S", "I", "R"], transitions, {DEFAULT_STREAM: emission}, population, priors, initial)


def seir(
    population: Population,
    priors: Priors,
    *,
    initial: Initial = None,
    emission: Reporting = PREVALENCE,
    shapes: Shapes = None,
) -> Model:
    """As `sir`, with a latent compartment: infection leads to E, and E -> I at rate `gamma`."""
    transitions = _shaped([replace(_INFECTION, target="E"), Transition("E", "I", rate="gamma"), _RECOVERY], shapes)
    return Model(["S", "E", "I", "R"], transitions, {DEFAULT_STREAM: emission}, population, priors, initial)


def sirs(
    population: Population,
    priors: Priors,
    *,
    initial: Initial = None,
    emission: Reporting = PREVALENCE,
    shapes: Shapes = None,
) -> Model:
    """As `sir`, with immunity that wanes: R -> S at rate `gamma`."""
    transitions = _shaped([_INFECTION, _RECOVERY, Transition("R", "S", rate="gamma")], shapes)
    return Model(["S", "I", "R"], transitions, {DEFAULT_STREAM: emission}, population, priors, initial)


def _shaped(transitions: list[Transition], shapes: Shapes) -> list[Transition]:
    if not isinstance(shapes := {} if shapes is None else shapes, Mapping):
        raise TypeError(f"shapes is {shapes!r:.80}. Give {{compartment: shape}}, such as {{'I': 3}}.")
    for name in shapes:
        position(name, tuple(str(t.source) for t in transitions[1:]), "stay", "shapes")
    return [replace(t, shape=shapes.get(str(t.source), 1.0)) for t in transitions]
