"""Loops stay machine code on a CPU, under the JAX releases whose compiler would break them up.

From JAX 0.12.2, XLA takes the size of an operation's arrays for its work. If two operations of a turn touch large
tables, though only a cell of each, it leaves the loop to its runtime so that two threads can share them. That is ten to
sixty times slower, and no option prevents it. But XLA does not count a call. So each such access is put in a call of
its own, which travels with the traced code into the caller's `jit` too.

Those releases also hand `lgamma` to a library, which breaks up every loop that holds a prior's density or a user's
emission. So it is written out.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.api_util import debug_info
from jax.experimental import xla_metadata
from jax.extend import core

from jaxbda._backend.arrays import log_abs_gamma
from jaxbda._backend.device import vectorised

_IS_NEEDED = jax.__version_info__ >= (0, 12, 2)
_LARGE = 2**15  # bytes. XLA's own limit is eight times that, for all the arrays of one fused operation.

_LOOPS = ("while", "scan")
_NESTING = (*_LOOPS, "cond", "jit", "custom_jvp_call")
# XLA holds in memory what an operation gives whose name begins so. Of the rest it computes only the cells read.
_STORING = (*_LOOPS, "cond", "dynamic_update_slice", "scatter", "optimization_barrier", "reduce", "cum", "sort", "dot")


def with_whole_loops(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function of pytrees of arrays."""

    @functools.wraps(function)
    def hidden(*args: Any) -> Any:
        if not _IS_NEEDED or vectorised():
            return function(*args)
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        results = core.jaxpr_as_fun(_rewritten(traced, False, {}))(*jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return hidden


def _rewritten(closed: Any, in_loop: bool, done: dict[tuple[Any, bool], Any]) -> Any:
    """Code that is called from several places is rewritten once, and so stays shared."""
    if (closed, in_loop) in done:
        return done[closed, in_loop]

    def rewrite(equation: Any) -> Any:
        name = equation.primitive.name
        if name in _NESTING:
            inner = functools.partial(_rewritten, in_loop=in_loop or name in _LOOPS, done=done)
            return equation.replace(params={key: _on_code(inner, value) for key, value in equation.params.items()})
        if name == "lgamma":
            return _equation(log_abs_gamma, equation.invars, equation.outvars)
        if in_loop and name in ("dynamic_slice", "gather") and _is_cell(equation.outvars[0], equation.invars[0]):
            return _as_call([*_recipe(equation.invars[0], closed.eqns), equation])
        if in_loop and name == "dynamic_update_slice" and _is_cell(equation.invars[1], equation.invars[0]):
            return _as_call([equation])
        return equation

    done[closed, in_loop] = closed.replace(jaxpr=closed.jaxpr.replace(eqns=[rewrite(one) for one in closed.eqns]))
    return done[closed, in_loop]


def _on_code(function: Callable[[Any], Any], value: Any) -> Any:
    if type(value) is tuple:
        return tuple(_on_code(function, one) for one in value)
    return function(value) if isinstance(value, core.ClosedJaxpr) else value


def _is_large(variable: Any) -> bool:
    return variable.aval.size * variable.aval.dtype.itemsize >= _LARGE


def _is_cell(part: Any, table: Any) -> bool:
    return _is_large(table) and not _is_large(part)


def _recipe(table: Any, equations: list[Any]) -> list[Any]:
    """The steps, such as a transpose, that must go into the call with a read, or all the table would be computed."""
    steps, needed = [], set(_variables([table]))
    for equation in reversed(equations):
        if any(result in needed and _is_large(result) for result in equation.outvars) and not _stores(equation):
            steps.append(equation)
            needed.update(_variables(equation.invars))
    return steps[::-1]


def _variables(operands: list[Any]) -> list[Any]:
    return [operand for operand in operands if not isinstance(operand, core.Literal)]


def _stores(equation: Any) -> bool:
    inner = (one for code in core.jaxprs_in_params(equation.params) for one in code.eqns)
    return equation.primitive.name.startswith(_STORING) or any(map(_stores, inner))


def _as_call(steps: list[Any]) -> Any:
    """One equation, which gives what the last step gives."""
    made = {variable for step in steps for variable in step.outvars}
    used = dict.fromkeys(variable for step in steps for variable in _variables(step.invars))
    given, wanted = [variable for variable in used if variable not in made], steps[-1].outvars
    label = debug_info("a table's cells", _as_call, (given,), {}).with_unknown_names()
    code = core.jaxpr_as_fun(core.ClosedJaxpr(core.Jaxpr((), given, wanted, steps, debug_info=label), ()))
    call = xla_metadata.xla_metadata_call(lambda *args: code(*args), inlineable="false")  # type: ignore[attr-defined]
    return _equation(call, given, wanted)


def _equation(call: Callable[..., Any], given: list[Any], wanted: list[Any]) -> Any:
    (equation,) = jax.make_jaxpr(call)(*(variable.aval for variable in given)).eqns
    return equation.replace(invars=given, outvars=wanted)
