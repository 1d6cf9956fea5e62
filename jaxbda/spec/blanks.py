"""Blanks in an incidence stream that look like the days of a longer reporting period."""

from collections.abc import Mapping

import numpy as np

from jaxbda._backend.arrays import is_traced
from jaxbda.spec.data import DEFAULT_STREAM, UNSAID, Data
from jaxbda.spec.emissions import Bernoulli, Incidence, Reporting
from jaxbda.wording import option

_MOST = 0.7  # a holiday or a lost report does not hide the pattern
_CHOICE = (
    "If the next count includes the cases of those times, as a weekly total does, give "
    + option("missing", "carried")
    + " with the data. If they were never reported, give "
    + option("missing", "unreported")
    + "."
)


def check_blanks(emissions: Mapping[str, Reporting], data: Data) -> None:
    """A blank's cases are unseen, so a weekly total after six blank days would be fitted as one day's count."""
    if data._missing not in (None, UNSAID) or is_traced(data):
        return
    for name, emission in emissions.items():
        counts = data.counts.get(name, data.counts.get(DEFAULT_STREAM) if len(emissions) == 1 else None)
        if counts is None or not isinstance(emission.of, Incidence) or isinstance(emission, Bernoulli):
            continue
        if data._missing == UNSAID:
            k = np.diff(data.times).argmax()
            raise ValueError(
                f"The file has no row between {data.describe_time(data.times[k])} and "
                f"{data.describe_time(data.times[k + 1])}, and {name!r} counts new cases. "
                + _CHOICE
                + " If no row means no cases, give "
                + option("missing", "zero")
                + "."
            )
        skipped = int(data.start is None or data.start == data.times[0])  # no interval ends there
        reported = np.flatnonzero(~np.isnan(np.asarray(counts)[skipped:]))
        runs = np.diff(reported, prepend=-1) - 1  # the blanks before each report
        if _is_regular(reported, runs):
            usual = int(np.bincount(runs[runs > 0]).argmax())
            time = data.describe_time(data.times[skipped + reported[runs == usual][0]])
            raise ValueError(
                f"The stream {name!r} has a regular pattern of {usual} blank{'s' * (usual > 1)} and then a count, as "
                f"at {time}. " + _CHOICE
            )


def _is_regular(reported: np.ndarray, runs: np.ndarray) -> bool:
    lengths, ends = runs[runs > 0], reported[runs > 0]
    if len(lengths) < 2 and not (len(reported) == 2 and runs[1] == 6):
        return False
    if np.mean(runs[1:] > 0) >= _MOST:  # weeks, or months of 28 to 31 days
        usual = np.median(runs[1:])
        if np.mean(np.abs(runs[1:] - usual) <= usual / 9) >= _MOST:
            return True
    pattern = set(zip(ends, lengths, strict=True))
    for period in {7, np.bincount(np.diff(ends), minlength=1).argmax()}:  # weekends, or two reports a week
        repeats = [(end + period, length) in pattern for end, length in pattern if end + period <= ends[-1]]
        if sum(repeats) >= (1 if period == 7 and lengths.min() > 1 else 2) and np.mean(repeats) >= _MOST:
            return True
    return False
