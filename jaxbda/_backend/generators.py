"""Small generators of random bits, for numbers that are drawn one at a time inside a loop.

`jax.random` takes 100 ns for a lone number, and a pool drawn beforehand would tie a chain's draws to the size of its
arrays. So each step seeds one of these from its JAX key.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, UInt32, UInt64

Word = UInt32[Array, ""]

_GOLDEN = 0x9E3779B97F4A7C15


class SplitMix(NamedTuple):
    """SplitMix64 (Steele, Lea and Flood 2014). Its state is one counter, so it adds little to a compiled loop."""

    counter: UInt64[Array, ""]

    @classmethod
    def of(cls, words: Iterable[Word]) -> "SplitMix":
        generator = cls(jnp.zeros((), jnp.uint64))
        for word in words:
            generator = generator.fork(word)
        return generator

    def bits(self) -> tuple["SplitMix", UInt64[Array, ""]]:
        counter = self.counter + np.uint64(_GOLDEN)
        return SplitMix(counter), _mix(counter)

    def ahead(self, draws: ArrayLike) -> "SplitMix":
        return SplitMix(self.counter + jnp.asarray(draws).astype(jnp.uint64) * np.uint64(_GOLDEN))

    def split(self) -> tuple["SplitMix", "SplitMix"]:
        moved, bits = self.bits()
        return moved, SplitMix(bits)

    def fork(self, label: ArrayLike) -> "SplitMix":
        salt = (jnp.asarray(label).astype(jnp.uint32).astype(jnp.uint64) + 1) * np.uint64(0xD1342543DE82EF95)
        return SplitMix(_mix(self.counter ^ salt))

    def key_data(self) -> UInt32[Array, " 2"]:
        return jnp.stack([self.counter >> 32, self.counter]).astype(jnp.uint32)


class Xoshiro(NamedTuple):
    """xoshiro128++ (Blackman and Vigna 2021), for when JAX has no 64-bit integers."""

    a: Word
    b: Word
    c: Word
    d: Word

    @classmethod
    def of(cls, words: Iterable[Word]) -> "Xoshiro":
        lanes = jnp.asarray(np.array([0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344], np.uint32))  # the digits of π
        for word in words:
            lanes = scramble(scramble(lanes + word) ^ lanes)
        return cls(*lanes)

    def bits(self) -> tuple["Xoshiro", Word]:
        a, b, c, d = self
        c, d = c ^ a, d ^ b
        return Xoshiro(a ^ d, b ^ c, c ^ (b << 9), _rotate(d, 11)), _rotate(a + self.d, 7) + a

    def ahead(self, draws: ArrayLike) -> "Xoshiro":
        """It cannot skip, so an unrelated generator stands in."""
        return self.fork(draws)

    def split(self) -> tuple["Xoshiro", "Xoshiro"]:
        moved, words = self, []
        for _ in range(4):
            moved, word = moved.bits()
            words.append(word)
        return moved, Xoshiro(*words)

    def fork(self, label: ArrayLike) -> "Xoshiro":
        salt = scramble(jnp.asarray(label).astype(jnp.uint32) + 1)
        return Xoshiro(*(scramble(word ^ salt) for word in self))

    def key_data(self) -> UInt32[Array, " 2"]:
        return jnp.stack([self.a ^ self.c, self.b ^ self.d])


def _mix(bits: UInt64[Array, ""]) -> UInt64[Array, ""]:
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)


def _rotate(word: Word, by: int) -> Word:
    return (word << by) | (word >> (32 - by))


def scramble(word: Word) -> Word:
    """MurmurHash3's finaliser: a bijection in which every bit affects every other."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)
