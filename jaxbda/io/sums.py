"""Rows that are sums of other rows, as a nation's are of its states'. Their numbers or their ages give them away."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxbda.io.words import is_total

_SHORTFALL = 0.9  # of its parts: a total may take in cases that no part has, such as those of unknown age
_EXCESS = 1.02  # or leave out a small one, such as a territory
_LARGEST_PART = 0.75  # of such a total; beyond it, the two may be men and women
_LEVELS = (1, 2, 3)  # of parts below a total, as with regions, states and counties
_MOST_LABELS = 400  # that are searched for subtotals
_MOST_UNSETTLED = 100  # or this many, where there are too few times to settle each one's parts
_MOST_BLOCKS = 100  # that are searched one by one
_WHOLES = {"world", "global", "national", "nationwide", "statewide"}  # though not all of their parts may be listed
_BAND = re.compile(r"\D*?(\d\d?) ?(?:(?:[-_\u2013]|to) ?\D?(\d\d?)|\+|(?:and|or) (?:over|older))\D*", re.I)  # 5-14, 60+


class Overlap(NamedTuple):
    sums: list[str]  # the labels that take in others
    once: str | list[str]  # those that count everyone once


def overlap_in(series: pd.DataFrame, level: int) -> Overlap | None:
    """Among the labels at one level of the index. There is a column for each time."""
    whole = series.groupby(level=level, sort=False).sum().mask(series.isna().groupby(level=level, sort=False).any())
    if total := _grand_total(whole):
        return Overlap(total, total[0])
    nested = _nested_bands(series, level)
    sums = {*filter(is_total, whole.index), *_subtotals(whole.dropna(axis=1)), *_totals_of_blocks(series, level)}
    sums -= set(nested.values())  # of two bands the wider stays, since the narrower may not make it up
    once = [label for label in whole.index if label not in sums and label not in nested]
    return Overlap(sorted({*sums, *nested.values()}), once) if sums or nested else None


def _nested_bands(series: pd.DataFrame, level: int) -> dict[str, str]:
    """For each band of ages that is counted again in a wider one, as 80+ is in 60+, that one."""
    found = {label: _BAND.fullmatch(label) for label in series.index.unique(level)[:_MOST_LABELS]}
    bands = {label: (int(band[1]), float(band[2] or "inf")) for label, band in found.items() if band}
    counted = {label: series.xs(label, level=level) for label in bands}
    return {
        inner: outer
        for inner, (low, high) in bands.items()
        for outer, (lowest, highest) in bands.items()
        if lowest <= low < high <= highest and bands[inner] != bands[outer]
        if (counted[inner] * counted[outer] > 0).any(axis=None)  # not where the bands changed over the years
    }


def _totals_of_blocks(series: pd.DataFrame, level: int) -> list[str]:
    """Each state may have a total of its counties, under its own name. Most must, or it is chance."""
    rows = pd.RangeIndex(len(series)).groupby(series.index.droplevel(level).factorize()[0])
    blocks = [series.iloc[block] for block in list(rows.values())[:_MOST_BLOCKS] if len(block) > 2]
    totals = [total[level] for block in blocks for total in _grand_total(block)]
    return totals if 2 * len(totals) > len(blocks) else []


def _grand_total(series: pd.DataFrame) -> list:
    """Judged at the times when every series has a count."""
    series = series.dropna(axis=1)
    sizes = series.sum(axis=1).sort_values(ascending=False, kind="stable")
    if len(sizes) < 2 or not sizes.iloc[1] > 0:
        return []
    label, share = sizes.index[0], sizes.iloc[1] / sizes.iloc[0]
    top = series.loc[label].to_numpy()
    top, rest = top[top > 0], (series.sum().to_numpy() - top)[top > 0]
    is_near = share <= _LARGEST_PART and np.all(rest <= _EXCESS * top) and rest.sum() >= _SHORTFALL * top.sum()
    # Series that are alike and never change, such as 10 a day in each of two regions, say nothing.
    is_exact = any(np.array_equal(rest, levels * top) for levels in _LEVELS) and (share < 1 or np.ptp(top) > 0)
    return [label] if is_near or is_exact or is_total(label) or str(label).lower() in _WHOLES else []


def _subtotals(series: pd.DataFrame) -> list[str]:
    """Those that are, at every time, the sum of two or more smaller ones."""
    if len(series) > _MOST_LABELS:
        return []
    parts, found = np.zeros((series.shape[1], 0)), []
    series = series.loc[series.sum(axis=1).sort_values().index]
    triangle = np.asarray(np.linalg.qr(series.to_numpy().T, "r"))
    unexplained = np.abs(triangle.diagonal())  # by the smaller ones: a quick first test
    for k, (label, values) in enumerate(zip(series.index, series.to_numpy(), strict=True)):
        may_be_sum = unexplained[k] < 1e-3 if k < len(unexplained) else k < _MOST_UNSETTLED
        chosen = np.linalg.lstsq(parts, values)[0] > 0.5 if may_be_sum else np.zeros(0)
        if chosen.sum() > 1 and len(set(values)) > 2 and np.array_equal(parts @ chosen, values):
            found.append(label)
        else:
            parts = np.column_stack([parts, values])
    return found
