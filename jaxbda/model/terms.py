"""A table of terms, such as a transition's rate in each period and stratum, as arrays."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbda.model.declare.transitions import Params, Term


class Terms(eqx.Module):
    """Each entry is a known number, or one of a few names and functions. Those are evaluated once, for all entries."""

    symbols: tuple[Term, ...] = eqx.field(static=True)
    choice: Int[Array, "*shape"]  # among the symbols, or -1
    known: Float[Array, "*shape"] | None  # None where every entry has a symbol

    @classmethod
    def of(cls, table: np.ndarray) -> "Terms":
        symbols = {term: k for k, term in enumerate(dict.fromkeys(t for t in table.flat if not isinstance(t, float)))}
        choice = np.reshape([symbols.get(term, -1) for term in table.flat], table.shape)
        known = np.where(choice < 0, table, 0.0).astype(float) if (choice < 0).any() else None
        return cls(tuple(symbols), choice, known)  # type: ignore[arg-type]

    def evaluate(
        self, values: Mapping[Term, Array], strata: Int[Array, " last"] | None = None
    ) -> Float[Array, "*shape"]:
        """The last axis runs over the given strata, or over all. A symbol's value is one number, or one for each."""
        table = self.known
        for k, symbol in enumerate(self.symbols):
            value = values[symbol]
            value = value[strata] if value.ndim and strata is not None else value
            table = value if table is None else jnp.where(self.choice == k, value, table)
        return jnp.broadcast_to(table, self.choice.shape)  # type: ignore[arg-type]

    def where(self, name: str) -> Bool[Array, "*shape"]:
        return self.choice == self.symbols.index(name)


def value_of(symbol: Term, params: Params) -> Float[Array, "*strata"]:
    return jnp.asarray(symbol(params) if callable(symbol) else params[symbol], float)  # type: ignore[index]
