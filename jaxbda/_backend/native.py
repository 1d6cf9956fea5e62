"""Loops as machine code on a CPU, under the JAX release whose compiler has to be asked."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

MUST_ASK = jax.__version_info__[:2] == (0, 10)
may_go_native = jax.make_user_context(False)  # true while one chain is traced for a CPU, if XLA must be asked


def native(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Trace a function of pytrees once, and see that its loops become machine code on a CPU.

    The newest XLA does that unasked. The one in JAX 0.10 does it for tiny loops only, and otherwise dispatches
    every operation through its runtime, which is thirty times slower. There we mark the call as one it may emit whole.
    """
    compiled = jax.jit(function)

    @functools.wraps(function)
    def hinted(*args: Any) -> Result:
        if not may_go_native.value:
            return compiled(*args)
        with may_go_native(False):
            traced = compiled.trace(*args)
            if _can_be_native(traced.jaxpr.jaxpr):
                return _call_whole(compiled, args, traced.out_info)
        return function(*args)  # type: ignore[call-arg]

    return hinted  # type: ignore[return-value]


def _call_whole(function: Callable[..., Result], args: Any, result_shapes: Any) -> Result:
    """That emitter cannot share an operation among threads, which XLA does anywhere but inside a branch, and it
    aborts on an unused argument. So the work sits in a branch that is always taken and that reads every argument."""
    arrays, rest = eqx.partition(jax.tree.map(jnp.asarray, args), lambda leaf: leaf.size > 0)
    empties = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), rest)

    @jax.jit
    def whole(arrays: Any) -> Result:
        nonzero = sum((leaf.ravel()[0] != 0).astype(int) for leaf in jax.tree.leaves(arrays))
        return lax.cond(
            nonzero != -1,
            lambda: function(*eqx.combine(arrays, empties)),
            lambda: jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), result_shapes),
        )

    return set_xla_metadata(whole(lax.optimization_barrier(arrays)), xla_cpu_small_call="true", inlineable="false")


# Anything else, such as a sort in a user's emission, may need XLA's runtime.
_NATIVE_PRIMITIVES = frozenset(
    """abs add add_any and argmax argmin bitcast_convert_type broadcast_in_dim ceil clamp closed_call concatenate
    cond convert_element_type copy cos custom_jvp_call digamma div dynamic_slice dynamic_update_slice eq erf
    erfc exp expm1 floor gather ge gt integer_pow iota is_finite jit le le_to lgamma log log1p logistic lt
    lt_to max min mul ne neg not optimization_barrier or pad pow reduce_and reduce_or reduce_prod rem reshape
    rev round rsqrt scan select_n shift_left shift_right_arithmetic shift_right_logical sign sin slice split
    sqrt square squeeze stack stop_gradient sub tanh tile transpose unstack while xor""".split()  # noqa: SIM905
)


_LIBRARY_REDUCTION = 4096  # elements from which XLA hands a sum or an extreme of floats to a library


def _can_be_native(jaxpr: core.Jaxpr) -> bool:
    def allowed(equation: Any) -> bool:
        if equation.primitive.name in ("reduce_sum", "reduce_max", "reduce_min"):
            operand = equation.invars[0].aval
            return operand.size < _LIBRARY_REDUCTION or not jnp.issubdtype(operand.dtype, jnp.floating)
        inner = core.jaxprs_in_params(equation.params)
        return equation.primitive.name in _NATIVE_PRIMITIVES and all(map(_can_be_native, inner))

    return all(map(allowed, jaxpr.eqns))
