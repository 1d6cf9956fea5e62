"""Between dates and numbers of days.

The arithmetic is NumPy's, in microseconds, since pandas 2 may count in nanoseconds and so reach back only to 1677.
"""

import datetime as dt
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

DAY = np.timedelta64(1, "D")
_CLOCK_CHANGE = dt.timedelta(hours=1)


class Clock(NamedTuple):
    """Days from `epoch`: those of the local calendar, or if `elapsed`, of 24 hours each where the clocks change."""

    epoch: pd.Timestamp
    elapsed: bool = False
    bare: bool = False  # whether `Data.epoch` leaves out the zone, as a file's does

    @property
    def shown(self) -> pd.Timestamp:
        return self.epoch.tz_localize(None) if self.bare else self.epoch

    def days(self, moments: Sequence[dt.datetime]) -> np.ndarray:
        origin = self.epoch.to_pydatetime(warn=False)
        readings = np.array([self._reading(moment, origin) for moment in moments], "datetime64[us]")
        return (readings - np.datetime64(origin.replace(tzinfo=None), "us")) / DAY

    def dates(self, days: np.ndarray) -> np.ndarray:
        """Local dates, to the millisecond and with no zone."""
        origin = self.epoch.to_pydatetime(warn=False)
        spans = np.round(days.ravel() * 86400e3).astype("timedelta64[ms]")
        dates = np.datetime64(origin.replace(tzinfo=None), "us") + spans
        if self.elapsed:
            steady = dt.timezone(origin.utcoffset() or dt.timedelta())
            local = (date and date.replace(tzinfo=steady).astimezone(origin.tzinfo) for date in dates.tolist())
            dates = np.array([date and date.replace(tzinfo=None) for date in local], "datetime64[us]")
        return dates.reshape(days.shape)

    def _reading(self, moment: dt.datetime, origin: dt.datetime) -> dt.datetime:
        zone, written = origin.tzinfo, moment.replace(tzinfo=None)
        if self.elapsed:
            steady = dt.timezone(origin.utcoffset() or dt.timedelta())
            return in_zone(moment, zone).astimezone(steady).replace(tzinfo=None)
        if zone is None or moment.tzinfo is None:
            return written
        local = moment.astimezone(zone).replace(tzinfo=None)
        # A bare offset, as text has, does not know of summer time; a date's own offset does.
        summer = is_fixed(zone) and abs(local - written) <= _CLOCK_CHANGE and local.time() != origin.time()
        return written if summer else local


def clock_of_dates(moments: Sequence[dt.datetime], epoch: dt.datetime) -> Clock:
    """The clock is in the reports' zone, if they have one."""
    zone = next((moment.tzinfo for moment in moments if moment.tzinfo), None)
    if zone is None:
        return Clock(pd.Timestamp(epoch))
    elapsed = not _is_daily(moments)
    kept = not elapsed and epoch.tzinfo and is_fixed(zone) and epoch.time() == moments[0].time()
    return Clock(pd.Timestamp(epoch if kept else in_zone(epoch, zone)), elapsed)


def clock_of_numbers(times: Any, epoch: dt.datetime) -> Clock:
    whole_days_apart = np.allclose(gaps := np.diff(np.ravel(times)), np.round(gaps), rtol=0, atol=1e-9)
    return Clock(pd.Timestamp(epoch), epoch.tzinfo is not None and not whole_days_apart)


def _is_daily(moments: Sequence[dt.datetime]) -> bool:
    """Reports at one hour of the local day are whole days apart, even where the clocks change."""
    offsets = {(moment.date(), moment.utcoffset()) for moment in moments}
    if len({moment.time() for moment in moments}) == 1 and len(offsets) == len({day for day, _ in offsets}):
        return True
    if not all(moment.tzinfo for moment in moments):
        plain, zoned = (next(moment for moment in moments if bool(moment.tzinfo) == has) for has in (False, True))
        raise ValueError(f"The times {plain} and {zoned} differ in having a time zone. Give one to all or to none.")
    return False


def is_fixed(zone: dt.tzinfo) -> bool:
    return zone.utcoffset(None) is not None


def in_zone(moment: dt.datetime, zone: dt.tzinfo | None) -> dt.datetime:
    """A date with no zone is taken as local."""
    if moment.tzinfo:
        return moment.astimezone(zone)
    return pd.Timestamp(moment).tz_localize(zone, True, "shift_forward").to_pydatetime(warn=False)
