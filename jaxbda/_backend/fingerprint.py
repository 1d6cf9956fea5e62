"""One number that tells, inside a compiled program, whether a pytree is as it was."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxbda._backend.generators import Word, scramble
from jaxbda._backend.signature import digest

NONE = np.uint32(0)  # of a tree whose static part has no digest, and which is therefore never known again


def fingerprint(tree: PyTree) -> Word:
    leaves, structure = jax.tree.flatten(tree)
    if (static := digest(structure)) is None:
        return jnp.asarray(NONE)
    words = jnp.concatenate([np.frombuffer(bytes.fromhex(static), np.uint32), *map(_words, leaves)])
    return jnp.sum(scramble(words ^ scramble(jnp.arange(len(words), dtype=jnp.uint32))), dtype=jnp.uint32)


def _words(leaf: Array) -> Array:
    leaf = jnp.asarray(leaf)
    return lax.bitcast_convert_type(leaf if leaf.itemsize >= 4 else leaf.astype(jnp.int32), jnp.uint32).ravel()
