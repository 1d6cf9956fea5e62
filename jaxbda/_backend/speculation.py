"""Choices made one after another, each of which depends on a running sum of those before it, many in one turn.

Fix the random numbers of the next K choices, and guess their outcomes. A cumulative sum then gives the state before
each, and all K are made again from those states at once. Everything up to the first that differs from its guess, and
that one, is what the plain loop would have chosen. The others are the next turn's guesses. Where a choice depends only
weakly on each earlier one, hundreds settle in a turn.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxbda._backend.arrays import Index, Tree, peek, put_row, row_of
from jaxbda._backend.device import anyone, put_rows, running_sum, vectorised

_WIDEST = 1024  # choices in a turn
_NUMBERS = 2**17  # in all their states


class Chooser(NamedTuple):
    """`apply` must add to the state what depends on the index and the choice alone."""

    choose: Callable[[Index, Array], tuple[Array, Any]]  # (index, state) -> (choice, anything noted beside it)
    apply: Callable[[Index, Array, Array], Array]  # (index, state, choice) -> state


class _Turn(NamedTuple):
    choices: Array
    notes: Any
    is_final: Bool[Array, " window"]


def _speculate(chooser: Chooser, first: Index, state: Array, guesses: Array) -> _Turn:
    """One turn, from the state before the choice numbered `first`."""
    before = state + running_sum(_effects(chooser, first, state, guesses))[:-1]
    choices, notes = jax.vmap(chooser.choose)(first + jnp.arange(len(guesses)), before)
    return _Turn(choices, notes, are_final((choices != guesses).reshape(len(guesses), -1).any(1)))


def are_final(is_surprise: Bool[Array, " window"]) -> Bool[Array, " window"]:
    place = jnp.arange(len(is_surprise))
    return place <= jnp.min(place, where=is_surprise, initial=len(place))


def _state_after(chooser: Chooser, first: Index, state: Array, choices: Array, made: Bool[Array, " window"]) -> Array:
    effects = _effects(chooser, first, state, choices)
    return state + jnp.sum(effects, 0, where=made.reshape(-1, *(1,) * state.ndim))


def _effects(chooser: Chooser, first: Index, state: Array, choices: Array) -> Array:
    return jax.vmap(chooser.apply, (0, None, 0))(first + jnp.arange(len(choices)), jnp.zeros_like(state), choices)


class Chosen(NamedTuple):
    number: Index
    state: Array
    choices: Array
    notes: Any


def choose_in_turn(chooser: Chooser, count: Index, state: Array, guesses: Array, notes: Tree | None = None) -> Chosen:
    """The first `count` choices, written over a table of guesses, and their notes over theirs."""
    first, window = (
        Chosen(jnp.zeros((), int), state, guesses, notes),
        min(_NUMBERS // state.size, len(guesses), _WIDEST),
    )

    def choose_one(index: Index, now: Chosen) -> Chosen:
        state, made = peek(functools.partial(chooser.choose, index), now.state)
        return Chosen(index + 1, chooser.apply(index, state, made[0]), *put_row(now[2:], index, made))

    def choose_many(now: Chosen) -> Chosen:
        index = now.number + jnp.arange(window)
        turn = _speculate(chooser, now.number, now.state, jax.vmap(row_of, (None, 0))(now.choices, index))
        made, index = turn.is_final & (index < count), jnp.where(index < count, index, len(guesses))
        state = _state_after(chooser, now.number, now.state, turn.choices, made)
        return Chosen(now.number + made.sum(), state, *put_rows(now[2:], index, turn[:2]))

    if vectorised() and window > 1:
        return lax.while_loop(lambda now: anyone(now.number < count), choose_many, first)
    return lax.fori_loop(0, count, choose_one, first)


def add_in_turn(apply: Callable[[Index, Array, Array], Array], count: Index, state: Array, rows: Array) -> Array:
    """The state after `apply` has added each of the first `count` rows to it."""
    return choose_in_turn(Chooser(lambda index, _: (row_of(rows, index), None), apply), count, state, rows).state
