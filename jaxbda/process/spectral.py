"""The spectral radius of a matrix with no negative entry."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxbda._backend.arrays import Flag, Index, Real, epsilon, matmul

Matrix = Float[Array, "n n"]

_MOST_TO_SQUARE = 64  # rows
_MOST_SOLVES = 100  # at least every other one halves the bracket, or the step


def spectral_radius(matrix: Matrix) -> Real:
    if len(matrix) == 1:
        return matrix[0, 0]
    scale = matrix.max()
    scaled = matrix / jnp.maximum(scale, jnp.finfo(matrix.dtype).tiny)
    return scale * (_by_squaring if len(matrix) <= _MOST_TO_SQUARE else _by_noda)(scaled)


def _by_squaring(matrix: Matrix) -> Real:
    """The limit of |A^k|^(1/k)."""
    precision = jnp.finfo(matrix.dtype)

    def square(_: Index, carry: tuple[Matrix, Real, Real]) -> tuple[Matrix, Real, Real]:
        power, log_radius, weight = carry
        power = matmul(power, power)
        norm = jnp.maximum(power.max(), precision.tiny)
        return power / norm, log_radius + weight * jnp.log(norm), weight / 2

    first = matrix, jnp.zeros((), matrix.dtype), jnp.full((), 0.5, matrix.dtype)
    return jnp.exp(lax.fori_loop(0, precision.nmant + 8, square, first)[1])


class _Bracket(NamedTuple):
    solves: Index
    matrix: Matrix  # similar to the first, and ever nearer to having equal row sums
    low: Real
    high: Real  # its largest row sum
    step: Real  # by which Noda's last step lowered that
    is_slow: Flag


def _by_noda(matrix: Matrix) -> Real:
    """Noda's (1971) inverse iteration, which unlike power iteration is not slowed by towns that barely mix.

    The solution x of (shift - A) x = 1 is positive just when the shift is above the radius, and A scaled by x then has
    row sums below the shift. The largest of them is the next shift. Where that is slow, as on a one-way chain of towns,
    the shift bisects instead.
    """
    tolerance, identity = epsilon() ** 0.7, jnp.eye(len(matrix))

    def narrow(now: _Bracket) -> _Bracket:
        shift = jnp.where(now.is_slow, (now.low + now.high) / 2, now.high * (1 + tolerance / 2))
        x = jnp.linalg.solve(shift * identity - now.matrix, jnp.ones(len(matrix)))
        is_above = jnp.all((x > 0) & (x < jnp.inf))
        scaled = jnp.where(is_above, now.matrix * (x / x[:, None]), now.matrix)
        sums = scaled.sum(1)
        low = jnp.maximum(jnp.where(is_above, now.low, shift), sums.min())
        step = jnp.where(now.is_slow, now.step, now.high - sums.max())
        return _Bracket(now.solves + 1, scaled, low, sums.max(), step, ~now.is_slow & (step > now.step / 2))

    def is_wide(now: _Bracket) -> Flag:
        return (jnp.minimum(now.high - now.low, now.step) > tolerance * now.high) & (now.solves < _MOST_SOLVES)

    high = matrix.sum(1).max()
    first = _Bracket(jnp.zeros((), int), matrix, jnp.diag(matrix).max(), high, 2 * high, jnp.array(False))
    return lax.while_loop(is_wide, narrow, first).high
