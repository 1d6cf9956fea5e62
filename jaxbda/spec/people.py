"""A population that is given as a table, with a row for each person."""

import hashlib
from typing import Any

import numpy as np
import pandas as pd

from jaxbda._backend.arrays import Position
from jaxbda.spec.naming import listed, position, suggestion


class People:
    """A copy of the table that can be part of a static structure."""

    def __init__(self, table: pd.DataFrame) -> None:
        if not len(table):
            raise ValueError("population is a table with no rows. Give a row for each person.")
        for what, labels in (("person", table.index), ("column", table.columns)):
            for label in labels[labels.duplicated()].tolist()[:1]:
                raise ValueError(
                    f"population has the {what} {label!r} twice. The index labels the people, and the columns their "
                    "attributes: make each label unique."
                )
        self._table = table.copy()
        self._digest = hashlib.sha256(table.to_csv().encode(errors="replace") + repr(table.dtypes).encode()).digest()

    @property
    def table(self) -> pd.DataFrame:
        return self._table.copy()

    @property
    def index(self) -> pd.Index:
        return self._table.index

    def __len__(self) -> int:
        return len(self._table)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, People) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"People({len(self):,}, with {listed(self._table.columns)})"

    def name(self, row: Position) -> str:
        return f"the person {self.index[row : row + 1].tolist()[0]!r}"

    def attributes(self) -> dict[str, np.ndarray]:
        """The numeric columns. Whole numbers stay so, since a function may index with them."""
        found = {}
        for name, column in self._table.infer_objects().items():
            if isinstance(name, str) and pd.api.types.is_numeric_dtype(column):
                is_whole = column.dtype.kind in "iub" and not column.isna().any()
                found[name] = np.array(column, int) if is_whole else np.array(column.astype(float))
        return found

    def column(self, name: Any, where: str, may_be_blank: bool = False) -> pd.Series:
        if name not in self._table.columns:
            names = [column for column in self._table.columns if isinstance(column, str)]
            raise ValueError(
                f"Unknown column {name!r} in {where}.{suggestion(name, names)} "
                f"The table of people has {listed(self._table.columns) or 'none'}."
            )
        column = self._table[name]
        for row in np.flatnonzero(column.isna() & (not may_be_blank))[:1]:
            raise ValueError(
                f"The column {name!r}, which is used in {where}, has no value for {self.name(row)}. Fill it in. "
                "Someone who is in no group needs a value of their own."
            )
        return column

    def groups(self, name: str, where: str) -> np.ndarray:
        """Each person's, numbered from 0."""
        return pd.factorize(self.column(name, where))[0]

    def start(self, name: Any, compartments: tuple[str, ...], is_partial: bool) -> np.ndarray:
        """[people, compartments]: 1 where each starts. A blank, which only a partly known start may have, has none."""
        if not isinstance(name, str):
            raise TypeError(
                f"initial is {name!r:.80}. With a table of people, give the name of the column that has each one's "
                "first compartment, or leave it out and give a prior for 'p_init'."
            )
        column = self.column(name, "initial", is_partial).astype(object)
        for row in np.flatnonzero(column.notna() & ~column.isin(compartments))[:1]:
            position(column.iloc[row], compartments, "compartment", f"the column {name!r}, for {self.name(row)}")
        return np.column_stack([column.isin([compartment]) for compartment in compartments]).astype(float)
