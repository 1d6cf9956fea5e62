"""Parameters that have no bearing on the data, although the model uses them."""

import warnings

import numpy as np

from jaxbda._backend.arrays import is_traced
from jaxbda.process.reports import stream_counts
from jaxbda.process.rounding import slack_of
from jaxbda.spec.data import Data
from jaxbda.spec.links import parents_of
from jaxbda.spec.model import Model, all_breaks, free_names, links_of, names_read, names_read_by, rate_terms
from jaxbda.spec.naming import listed
from jaxbda.spec.scope import P_INIT


def warn_of_unread(model: Model, data: Data, stacklevel: int) -> None:
    if is_traced(data):
        return
    breaks, begin = all_breaks(model), data.times[0] if data.start is None else data.start
    slack = slack_of(begin, data.times)
    first = np.searchsorted(breaks, begin + slack, "right")
    last = max(np.searchsorted(breaks, data.times[-1] - slack), first)
    read = {P_INIT} | names_read(model, set(rate_terms(model, breaks)[:, first : last + 1].flat))
    for name, y in stream_counts(model, data).items():
        read.update(() if np.isnan(y).all() else names_read_by(model, name))
    read |= {transition.shape for transition in model.transitions if isinstance(transition.shape, str)}
    for name, link in reversed(links_of(model).items()):
        read.update(parents_of(link) if name in read else ())
    read |= names_read(model, model.derived.values())
    if unread := [name for name in free_names(model) if name not in read]:
        warnings.warn(
            f"The data say nothing of {listed(unread)}, so the posterior there is the prior: each is used only in a "
            f"period outside the data, which run from {data.describe_time(begin)} to "
            f"{data.describe_time(data.times[-1])}, or by a stream with no report. A value of Piecewise holds from "
            "the break before it. Check the breaks, unless this is meant for a forecast.",
            stacklevel=stacklevel,
        )
