"""Count what bounds a step on a GPU, for each chain: its depth, its arithmetic and its memory.

A GPU does a turn of a loop for all chains at once, but cannot begin the next until it ends. So the GPU's forms are run
here on any device, and each turn of every loop in the step is counted, together with the numbers that it computes.
The memory is XLA's own figure for the compiled step.

    python scripts/benchmark_depth.py                       the boarding school
    python scripts/benchmark_depth.py --people 10000        a simulated town
    python scripts/benchmark_depth.py --people 50000000 --leaps
"""

import argparse
import collections
import math

import jax
import numpy as np
from benchmark import simulate_case
from jax.extend import core
from studies import school

import jaxbda as bda
from jaxbda._backend.device import TURN, force_vectorised
from jaxbda.results.diagnostics import ess

CHAINS, COUNTED_STEPS, MANY = 2, 4, 1024
LOOPS = {"while": "body_jaxpr", "scan": "jaxpr"}


def numbers_computed(jaxpr):
    """Outside its loops and branches. A gather, a scatter or a slice counts for what it moves."""

    def of(equation):
        name, inner = equation.primitive.name, [*core.jaxprs_in_params(equation.params)]
        if name in (*LOOPS, "cond"):
            return 0
        if name.startswith("scatter") or name == "dynamic_update_slice":
            values = equation.invars[1:]
        elif inner and not name.startswith("reduce"):
            return numbers_computed(inner[0])
        else:
            values = [*equation.outvars, *equation.invars * (name not in ("gather", "dynamic_slice"))]
        return max((math.prod(value.aval.shape) for value in values), default=0)

    return sum(map(of, jaxpr.eqns))


def counted(closed, totals, turns=0):
    """The same function, which adds to the totals whenever it, or a loop's body or a branch within it, is entered."""
    size = numbers_computed(closed.jaxpr)

    def run(*args):
        jax.debug.callback(lambda: totals.update(turns=turns, numbers=size))
        return evaluate(closed, totals, args)

    return run


def evaluate(closed, totals, args):
    values = dict(zip([*closed.jaxpr.constvars, *closed.jaxpr.invars], [*closed.consts, *args], strict=True))

    def read(atom):
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    def retraced(inner, turns):
        return jax.make_jaxpr(counted(inner, totals, turns))(*inner.in_avals)

    for equation in closed.jaxpr.eqns:
        name, params, inputs = equation.primitive.name, dict(equation.params), [*map(read, equation.invars)]
        if name in LOOPS:
            params[LOOPS[name]] = retraced(params[LOOPS[name]], 1)
        elif name == "cond":
            params["branches"] = tuple(retraced(branch, 0) for branch in params["branches"])
        call = next((params[key] for key in ("jaxpr", "call", "call_jaxpr") if key in params), None)
        if name in LOOPS or call is None:
            outputs = equation.primitive.bind(*inputs, **params)
            outputs = outputs if equation.primitive.multiple_results else [outputs]
        else:
            outputs = evaluate(call, totals, inputs)
        values.update(zip(equation.outvars, outputs, strict=True))
    return [*map(read, closed.jaxpr.outvars)]


def count_step(step, keys, states):
    """Turns, and numbers computed for each chain, in a step."""
    totals, (closed, shape) = collections.Counter(), jax.make_jaxpr(step, return_shape=True)(keys[0], states)
    run = jax.jit(counted(closed, totals))
    for row in keys:
        states = jax.tree.unflatten(jax.tree.structure(shape), run(*jax.tree.leaves((row, states))))[0]
    jax.effects_barrier()
    return totals["turns"] / len(keys), totals["numbers"] / len(keys) / CHAINS


def compiled_size(step, keys, states):
    """The bytes for each of many chains, and the operations in the program."""
    many = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((MANY, *leaf.shape[1:]), leaf.dtype), (keys, states))
    lowered = jax.jit(step).lower(*many)
    memory = lowered.compile().memory_analysis()
    total = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    return total / MANY, lowered.as_text().count(" = ")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--people", type=int)
    parser.add_argument("--leaps", action="store_true")
    parser.add_argument("--warmup", type=int, default=400)
    parser.add_argument("--samples", type=int, default=500)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    town = args.people and simulate_case(args.people)
    model, data = (town.model, town.data) if town else (school.model(), bda.datasets.boarding_school())
    keys = jax.random.split(jax.random.key(0), (1 + COUNTED_STEPS, CHAINS))

    with force_vectorised(True):
        draws = jax.vmap(lambda key: bda.sample(key, model, data, args.warmup, args.samples, leaps=args.leaps))(keys[0])
        step = jax.vmap(bda.kernel(model, data, leaps=args.leaps).step)
        turns, numbers = count_step(step, keys[1:], draws.state)
        size, operations = compiled_size(step, keys[0], draws.state)
    samples = [np.asarray(draws.samples[name]) for name in draws.state.params if name != "p_init"]
    depth = turns * CHAINS * args.samples / min(map(ess, samples))
    print(f"Turns: {turns:,.0f} in a step, and {depth:,.0f} for an effective draw of each chain")
    print(f"At {TURN / 1e3:.0f} microseconds a turn, which is assumed: {depth * TURN / 1e9:.2f} s for that draw")
    print(f"Numbers computed: {numbers / 1e6:,.0f} million in a step of one chain")
    print(f"Memory: {size / 1e6:.1f} MB for each chain, and {size * MANY / 1e9:.1f} GB for {MANY:,}")
    print(f"Program: {operations:,} operations")
