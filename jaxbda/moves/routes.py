"""The route of each event, such as the household or the town for an infection, in turn with the parameters.

Routes change nobody's compartment, so given the times they are independent, and drawing them all is a cheap Gibbs step.
Where the data pin down who was infected when, they are what holds back the rates that compete for those infections.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbda._backend import rng as random
from jaxbda._backend.arrays import Index, add_at, peek, pick, put
from jaxbda._backend.native import native
from jaxbda._backend.rng import Rng
from jaxbda.moves.base import Context, Info, Move, Repeats, State
from jaxbda.moves.parameters import update_parameters
from jaxbda.process.paths.census import Census
from jaxbda.process.paths.events import Event, Path, fold
from jaxbda.process.paths.grid import corner_grid
from jaxbda.process.paths.tally import Tallied
from jaxbda.process.reports import Target
from jaxbda.process.system import System

_MOST_REPEATS = 12  # past which they have long settled


@dataclass(frozen=True)
class Routes(Move):
    name = "routes"

    def step(
        self, rng: Rng, target: Target, state: State, tuning: Repeats, context: Context
    ) -> tuple[Rng, State, Info]:
        system, rows = target.system, state.path.events.rows

        def redraw() -> tuple[Rng, dict[str, Array], Array]:
            summed, contacts = (
                Tallied.of(system, corner_grid(target.reports), state.path).totals,
                _contacts(system, state.path),
            )

            def repeat(_: Index, carry: tuple[Rng, dict[str, Array], Array]) -> tuple[Rng, dict[str, Array], Array]:
                rng, reaction, events = _draw_routes(
                    carry[0], system, system.evaluate(carry[1]).rates, state.path, contacts
                )
                rng, params, _ = update_parameters(rng, target, carry[1], summed._replace(events=events), context)
                return rng, params, reaction

            return lax.fori_loop(
                0, jnp.minimum(tuning.repeats, _MOST_REPEATS), repeat, (rng, state.params, rows.reaction)
            )

        rng, params, reaction = lax.cond(tuning.repeats > 0, redraw, lambda: (rng, state.params, rows.reaction))
        return rng, state.moved(params, _with_reactions(state.path, reaction)), self.blank_info(target)

    def describe(self, tuning: Repeats) -> dict[str, dict[str, Any]]:
        repeats = {"per_step": min(tuning.repeats, _MOST_REPEATS)}  # type: ignore[call-overload]
        return {self.name: repeats, "parameters": repeats}


def with_new_routes(rng: Rng, system: System, rates: Array, path: Path) -> tuple[Rng, Path]:
    rng, reaction, _ = _draw_routes(rng, system, rates, path, _contacts(system, path))
    return rng, _with_reactions(path, reaction)


def _with_reactions(path: Path, reaction: Array) -> Path:
    return path._replace(events=path.events._replace(rows=path.events.rows._replace(reaction=reaction)))


@native
def _contacts(system: System, path: Path) -> Float[Array, "capacity transitions"]:
    """Of each event's subject just before it, by each of its routes; 0 under any other transition."""
    network = system.network

    def note(carry: tuple[Census, Array], event: Event) -> tuple[Census, Array]:
        row, _, stratum, transition, _ = event
        census, contact = peek(lambda census: census.contact(system, stratum), carry[0])
        contacts = put(carry[1], row, contact * pick(network.alike, transition))
        return census.add(system, stratum, pick(network.jumps, transition)), contacts

    first = Census.of(system, path.start), jnp.zeros((path.events.capacity, network.transitions))
    return fold(system, path.events, note, first)[1]


@native
def _draw_routes(
    rng: Rng, system: System, rates: Array, path: Path, contacts: Array
) -> tuple[Rng, Array, Float[Array, "periods strata transitions"]]:
    """The events' reactions, and how many there are of each."""

    def draw(carry: tuple[Rng, Array, Array], event: Event) -> tuple[Rng, Array, Array]:
        row, stratum, period = event.row, event.stratum, jnp.sum(event.time > system.breaks)
        rng, transition = random.categorical(carry[0], pick(rates, period, stratum) * pick(contacts, row))
        drawn = put(carry[1], row, stratum * system.network.transitions + transition)
        return rng, drawn, add_at(carry[2], (period, stratum, transition), 1.0)

    return fold(system, path.events, draw, (rng, path.events.rows.reaction, jnp.zeros_like(rates)))
