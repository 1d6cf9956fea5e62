"""Stays that are not exponential, as a network of exponential stages.

A stay of shape s, whose ceiling is k, ends after stage k - 1 with a chance q, and otherwise after stage k. Every stage
is left at k - q times the stay's rate, which gives it the stated mean and variance. Where exits share a stay, each
takes the subject through the stages at its own rate. So every reaction's rate is one declared rate, times a factor.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbda.process.network import Network, Part

Shape = float | str


def in_stages(declared: Network, shapes: Sequence[Shape], most: Callable[[Shape], int]) -> Network:
    """A compartment with exits of several shapes has a stage for each combination of theirs."""
    if all(shape == 1 for shape in shapes):
        return declared
    exits = list(zip(declared.source.tolist(), shapes, strict=True))
    stays = [list(dict.fromkeys(s for source, s in exits if source == c and s != 1)) for c in range(declared.inside)]
    stages = [list(itertools.product(*(range(1, most(shape) + 1) for shape in own))) for own in stays]
    later = [(c, stage) for c, own in enumerate(stages) for stage in own[1:]]
    number = {(c, own[0]): c for c, own in enumerate(stages)} | {x: declared.inside + k for k, x in enumerate(later)}

    def entered(compartment: int) -> int:
        return compartment if compartment < declared.inside else compartment + len(later)

    found: list[tuple[tuple[int, int], Part]] = []
    for origin, ((source, target), shape) in enumerate(zip(declared.arrows, shapes, strict=True)):
        for stage in stages[source] if source < declared.inside else [()]:
            here = number.get((source, stage), entered(source))
            if shape == 1:
                found.append(((here, entered(target)), Part(origin, 0, True)))
                continue
            stay, name = stays[source].index(shape), shape if isinstance(shape, str) else None
            if isinstance(shape, str) or stage[stay] > shape - 1:
                found.append(((here, entered(target)), Part(origin, stage[stay], True, name)))
            if stage[stay] < most(shape):
                following = (*stage[:stay], stage[stay] + 1, *stage[stay + 1 :])
                found.append(((here, number[source, following]), Part(origin, stage[stay], False, name)))

    arrows, parts = zip(*found, strict=True)
    staged = replace(declared, stages=tuple(c for c, _ in later), parts=parts, unstaged=declared)
    return replace(
        staged,
        arrows=arrows,
        contact_weights=tuple(staged.by_stage(declared.contact_weights[part.origin]) for part in parts),
        reported=staged.by_stage(declared.reported),
        unborn=None if declared.unborn is None else entered(declared.unborn),
    )


def stage_factors(network: Network, shapes: Float[Array, " declared"]) -> Float[Array, " transitions"]:
    """By which each transition's rate is the declared one's."""
    stage, is_exit = (np.array([getattr(part, field) for part in network.parts]) for field in ("stage", "is_exit"))
    pace, ends = pace_and_ending(shapes[network.origins], stage)
    return jnp.where(stage == 0, 1.0, pace * jnp.where(is_exit, ends, 1 - ends))


def pace_and_ending(shape: Any, stage: Any) -> tuple[Array, Array]:
    """The rate of leaving a stage over that of the whole stay, and the chance that the stay ends with it."""
    k, v = jnp.ceil(shape), 1 / shape
    is_whole = shape == k
    root = jnp.sqrt(jnp.where(is_whole, 1.0, jnp.maximum(k * (1 + v) - k**2 * v, 0.0)))
    q = jnp.where(is_whole, 0.0, jnp.clip((k * v - root) / (1 + v), 0.0, 1.0))
    return k - q, jnp.where(stage >= k, 1.0, q * (stage == k - 1))
