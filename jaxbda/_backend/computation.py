"""What a Python function computes, apart from the object that it is and from the constants that it reads.

JAX knows a function by its identity, and builds its constants into the program. So one whose globals have changed
would keep their old values, and a new one that does the same would compile again.
"""

import functools
import hashlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxbda._backend.arrays import is_traced

Constants = tuple[Any, ...]  # a vector of the scalars of each type, and then the arrays

_DERIVATIVE_RULES = ("custom_jvp_call", "custom_vjp_call")  # whose rules are new closures in every trace


@dataclass(frozen=True)
class Computation:
    """Two are equal if they do the same to their arguments and their constants."""

    form: Hashable = field(repr=False)
    results: Any  # their tree
    vectors: int  # of scalars, among the constants
    jaxpr: Any = field(compare=False, repr=False)

    def __hash__(self) -> int:
        return len(self.jaxpr.eqns)  # the form can be long, and JAX hashes it in every call

    @functools.cached_property
    def digest(self) -> bytes | None:
        """The same in every process, as the form is not. None if it calls Python, of which the code shows nothing."""
        shapes = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in self.jaxpr.invars]
        with jax.enable_x64(True):
            function = jax.jit(lambda *values: jax.core.eval_jaxpr(self.jaxpr, [], *values), keep_unused=True)
            code = function.lower(*shapes).as_text()
        inner_arrays = [leaf for leaf in jax.tree.leaves(self.form) if isinstance(leaf, bytes)]
        return None if "callback" in code else hashlib.sha256(repr((code, inner_arrays)).encode()).digest()

    def __call__(self, constants: Constants, *args: Any) -> Any:
        scalars = [vector[k] for vector in constants[: self.vectors] for k in range(len(vector))]
        values = [*scalars, *constants[self.vectors :], *jax.tree.leaves(args)]
        typed = [_as_type(value, var.aval.dtype) for value, var in zip(values, self.jaxpr.invars, strict=True)]
        return jax.tree.unflatten(self.results, jax.core.eval_jaxpr(self.jaxpr, [], *typed))


def computation_of(function: Callable[..., Any], *shapes: Any) -> tuple[Computation, Constants]:
    """As it is now, for arguments of these shapes."""
    # JAX would remember an earlier trace of the function itself.
    closed, results = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*shapes)
    jaxpr, scalars = closed.jaxpr, {}  # type: ignore[var-annotated]
    arrays = dict(zip(jaxpr.constvars, map(_copied, closed.consts), strict=True))

    def lifted(atom: Any) -> Any:
        if not isinstance(atom, core.Literal):
            return atom
        var, value = core.Var(atom.aval), np.array(atom.val, cast(Any, atom.aval).dtype)
        (arrays if value.ndim else scalars.setdefault(value.dtype, {}))[var] = value
        return var

    equations = [equation.replace(invars=list(map(lifted, equation.invars))) for equation in jaxpr.eqns]
    outputs = list(map(lifted, jaxpr.outvars))
    inputs = [*(var for of_type in scalars.values() for var in of_type), *arrays, *jaxpr.invars]
    jaxpr = jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=equations)
    constants = *(np.array(list(of_type.values())) for of_type in scalars.values()), *arrays.values()
    return Computation(_form(jaxpr), jax.tree.structure(results), len(scalars), jaxpr), constants


def _copied(value: Any) -> Any:
    """The caller may change its own in place."""
    return value if is_traced(value) or _is_key(value) else np.array(value)


def _is_key(value: Any) -> bool:
    return jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _as_type(value: Any, dtype: Any) -> Any:
    return value if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) else jnp.asarray(value, dtype)


def _form(part: Any) -> Hashable:
    """Of a jaxpr, or of anything within one."""
    if isinstance(part, core.Jaxpr) or isinstance(getattr(part, "jaxpr", None), core.Jaxpr):
        return _form_of_jaxpr(getattr(part, "jaxpr", part)), _form(getattr(part, "consts", ()))
    if isinstance(part, list | tuple):
        return tuple(map(_form, part))
    if hasattr(part, "__array__") and not isinstance(part, type) and not is_traced(part):
        array = np.asarray(jax.random.key_data(part) if _is_key(part) else part)
        return array.dtype, array.shape, array.tobytes()
    return part if isinstance(part, Hashable) else object()  # what cannot be compared is taken to differ


def _form_of_jaxpr(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def named(atoms: Sequence[Any]) -> Hashable:
        """Variables by the order in which they appear."""
        return tuple(
            (x.aval, _form(np.array(x.val)) if isinstance(x, core.Literal) else numbers.setdefault(x, len(numbers)))
            for x in atoms
        )

    def step(equation: Any) -> Hashable:
        params = equation.params
        names = ["call_jaxpr"] if equation.primitive.name in _DERIVATIVE_RULES else sorted(params)
        return equation.primitive, _form([params[name] for name in names]), named(equation.invars + equation.outvars)

    return named([*jaxpr.constvars, *jaxpr.invars]), tuple(map(step, jaxpr.eqns)), named(jaxpr.outvars)
