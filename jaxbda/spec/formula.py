"""A user's function as a model keeps it: what it computed when the model was declared.

Its constants are arrays, which travel with the parameters, so that other values of them compile nothing.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxbda._backend.computation import Computation, Constants, computation_of
from jaxbda._backend.programs import numpy_rules
from jaxbda.spec.piecewise import Params, Term

CONSTANTS = "\0constants"  # their entry among the parameters, under a name that no user's has

AllConstants = tuple[dict[str, Constants], ...]  # for each formula, and each of its computations


class Reading(NamedTuple):
    """What a term reads."""

    names: tuple[str, ...]
    by_stratum: bool  # whether its value has one for each stratum


class Failure(NamedTuple):
    """Of a method that may never be needed, such as one in float32 or a distribution's `sample`."""

    kind: type[Exception]
    message: str


Method = Callable[..., Any]  # of the parameters, and perhaps of more
Methods = Callable[[], dict[str, tuple[Method, tuple]]]  # each with the shapes of all its arguments, at this precision


@dataclass(frozen=True, repr=False)
class Formula:
    slot: int  # of its constants, among the model's
    names: tuple[str, ...]  # of the parameters that it reads
    personal: tuple[str, ...]  # those of which it sees one person's entry at a time
    shape: tuple[int, ...]
    function: Callable[..., Any] = field(compare=False)
    methods: Methods = field(compare=False)
    computations: tuple[tuple[str, Computation | Failure], ...]  # of each method, in each precision
    reports: str = "counts"  # what its distribution gives, if it is an emission

    def __getstate__(self) -> dict[str, Any]:
        """A jaxpr cannot be pickled, so it is traced again. The constants stay those of the declaration."""
        return vars(self) | {"computations": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, computations=recorded(state["methods"])[0])

    def __deepcopy__(self, _: Any) -> "Formula":
        return self

    def __call__(self, *args: Any) -> Any:
        """The user's own function, so that another model can be declared from this one's parts."""
        return self.function(*args)

    def __repr__(self) -> str:
        return repr(self.function)

    def failure(self, key: str) -> Failure | None:
        computation = dict(self.computations)[key]
        return computation if isinstance(computation, Failure) else None

    def evaluate(self, method: str, params: Params, *args: Any) -> Any:
        key = _key(method)
        if isinstance(computation := dict(self.computations)[key], Failure):
            failure = NotImplementedError if computation.kind is NotImplementedError else TypeError
            raise failure(f"The {key} of {self.function!r} fails: {computation.kind.__name__}: {computation.message}")
        constants: Any = params[CONSTANTS]
        return computation(constants[self.slot][key], {name: params[name] for name in self.names}, *args)


def recorded(methods: Methods) -> tuple[tuple[tuple[str, Computation | Failure], ...], dict[str, Constants]]:
    """In both precisions, since a model is declared before it is known which one will run it."""
    computations: dict[str, Computation | Failure] = {}
    constants: dict[str, Constants] = {}
    for is_double in (True, False):
        with jax.enable_x64(is_double), numpy_rules(), warnings.catch_warnings(action="ignore"):
            for name, (method, shapes) in methods().items():
                try:
                    computations[_key(name)], constants[_key(name)] = computation_of(method, *shapes)
                except Exception as error:  # a user's code may fail in any way
                    computations[_key(name)] = Failure(type(error), str(error))
    return tuple(computations.items()), constants


def _key(method: str) -> str:
    return f"{method} in {jnp.result_type(float).name}"


def with_constants(params: Params, constants: AllConstants) -> Params:
    entry: Mapping[str, Any] = {CONSTANTS: constants}
    return {**params, **entry}


def value_of(term: Term, params: Params) -> Array:
    """One number, or one for each stratum. A function sees one person at a time."""
    if not isinstance(term, Formula):
        return jnp.asarray(params[term], float)  # type: ignore[index]

    def call(own: Params) -> Array:
        return term.evaluate("value", {**params, **own})

    return jax.vmap(call)({name: params[name] for name in term.personal}) if term.personal else call({})
