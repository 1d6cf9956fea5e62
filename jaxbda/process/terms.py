"""Tables of terms, such as a transition's rate in each period and stratum, as arrays."""

from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbda._backend.arrays import Index, pick
from jaxbda.spec.formula import Reading, value_of
from jaxbda.spec.naming import Frozen
from jaxbda.spec.piecewise import Params, Term

Table = Float[Array, "#rows #strata"]  # an axis along which nothing changes may have length 1


class Schedule(eqx.Module):
    """Which period of each `Piecewise` prior is in force in each of some rows: the rates' periods, or the reports."""

    axes: Mapping[str, int] = eqx.field(static=True)  # of the periods, in each one's values
    periods: dict[str, Int[Array, " rows"]]

    def in_force(self, params: Params, names: Iterable[str]) -> dict[str, Array]:
        """Those of the names that change, with the rows on their first axis."""
        return {
            name: jnp.moveaxis(params[name], self.axes[name], 0).at[self.periods[name]].get(mode="promise_in_bounds")
            for name in names
            if name in self.axes
        }

    def in_row(self, params: Params, row: Index) -> dict[str, Array]:
        """All the parameters, as they are in force there."""
        timed = {name: jnp.moveaxis(params[name], axis, 0) for name, axis in self.axes.items()}
        return {**params, **{name: pick(x, pick(self.periods[name], row)) for name, x in timed.items()}}

    def values(self, symbols: Iterable[Term], readings: Mapping[Term, Reading], params: Params) -> dict[Term, Table]:
        """A function is traced once, and mapped over the rows."""

        def table(symbol: Term) -> Table:
            def in_row(now: Params) -> Array:
                return jnp.atleast_1d(value_of(symbol, {**params, **now}))

            timed = self.in_force(params, readings[symbol].names)
            return jax.vmap(in_row)(timed) if timed else in_row({})[None]

        return {symbol: table(symbol) for symbol in dict.fromkeys(symbols)}


TIMELESS = Schedule(Frozen(), {})


class Terms(eqx.Module):
    """Each entry is a known number, or one of a few names and functions. Those are evaluated once, for all entries."""

    symbols: tuple[Term, ...] = eqx.field(static=True)
    choice: Int[Array, "#rows #strata"]  # among the symbols, or -1
    known: Table | None  # None where every entry has a symbol

    @classmethod
    def of(cls, table: np.ndarray) -> "Terms":
        symbols = {term: k for k, term in enumerate(dict.fromkeys(t for t in table.flat if not isinstance(t, float)))}
        choice = np.reshape([symbols.get(term, -1) for term in table.flat], table.shape)
        known = np.where(choice < 0, table, 0.0).astype(float) if (choice < 0).any() else None
        return cls(tuple(symbols), choice, known)  # type: ignore[arg-type]

    def in_rows(self, rows: Any) -> "Terms":
        return jax.tree.map(lambda table: (table if isinstance(rows, np.ndarray) else jnp.asarray(table))[rows], self)

    def in_row(self, row: Index) -> "Terms":
        return jax.tree.map(lambda table: pick(table, row)[None], self)

    def evaluate(self, values: Mapping[Term, Table], strata: Int[Array, " columns"] | None = None) -> Table:
        """The columns are the given strata, or all."""
        table: Any = self.known
        for k, symbol in enumerate(self.symbols):
            value = values[symbol]
            value = value[:, strata] if value.shape[1] > 1 and strata is not None else value
            table = value if table is None else jnp.where(self.choice == k, value, table)
        return jnp.asarray(table)

    def where(self, name: str) -> Bool[Array, "#rows #strata"]:
        return self.choice == self.symbols.index(name)
