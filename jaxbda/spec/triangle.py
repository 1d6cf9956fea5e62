"""A reporting triangle: cases by the interval in which they occurred, and by the time of their report."""

import numpy as np
import pandas as pd

COLUMNS = ["stream", "time", "reported", "count"]


class Triangle:
    """It can be part of a static structure. Times are on the data's clock, and a count below 0 is a correction."""

    def __init__(self, rows: pd.DataFrame, as_of: float) -> None:
        self._rows = rows.groupby(COLUMNS[:-1], as_index=False)["count"].sum()
        self.as_of = float(as_of)
        self._digest = pd.util.hash_pandas_object(self._rows, index=False).to_numpy().tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Triangle) and (self.as_of, self._digest) == (other.as_of, other._digest)

    def __hash__(self) -> int:
        return hash((self.as_of, self._digest))

    def __repr__(self) -> str:
        return f"Triangle({len(self._rows):,} cells, as of {self.as_of:g})"

    @property
    def rows(self) -> pd.DataFrame:
        return self._rows.copy()

    def known_on(self, as_of: float) -> "Triangle":
        return Triangle(self._rows[(self._rows.reported <= as_of) & (self._rows.time <= as_of)], min(as_of, self.as_of))

    def totals(self, stream: str, times: np.ndarray) -> np.ndarray:
        own = self._rows[self._rows.stream == stream]
        return own.groupby("time")["count"].sum().reindex(times, fill_value=0).to_numpy(float)

    def table(self, stream: str, times: np.ndarray, longest: int) -> np.ndarray:
        """[times, delays]: the cases that were reported so many intervals late. The last has all those later still.

        Delays are counted back from `as_of`, so that the newest reports fill a whole interval. A correction is taken
        out of the latest reports before it.
        """
        own = self._rows[self._rows.stream == stream]
        rows = np.searchsorted(times, own.time)
        delays = np.clip(self.ages(times)[rows] - self.intervals_ago(own.reported.to_numpy(), times), 0, longest)
        table = np.zeros((len(times), longest + 1))
        np.add.at(table, (rows, delays), own["count"])
        running = np.minimum.accumulate(table.cumsum(1)[:, ::-1], axis=1)[:, ::-1]
        return np.diff(running, axis=1, prepend=0.0)

    def ages(self, times: np.ndarray) -> np.ndarray:
        """The longest delay that each of the data's times can have shown."""
        return self.intervals_ago(times, times)

    def unseen(self, times: np.ndarray) -> np.ndarray:
        """The delay of the first report of all. A first vintage holds every earlier one, with no word of when."""
        return np.maximum(self.ages(times) - self.intervals_ago(np.array(self._rows.reported.min()), times), 0)

    def intervals_ago(self, moments: np.ndarray, times: np.ndarray) -> np.ndarray:
        gap = times[-1] - times[-2] if len(times) > 1 else 1.0
        return np.floor(np.round((self.as_of - moments) / gap, 6)).astype(int)
