"""Rows that are sums of other rows, as a nation's are of its states'. Their numbers give them away."""

import numpy as np
import pandas as pd

from jaxbda.io.words import is_total

_SHORTFALL = 0.9  # of its parts: a total may take in cases that no part has, such as those of unknown age
_EXCESS = 1.02  # or leave out a small one, such as a territory
_LARGEST_PART = 0.75  # of such a total; beyond it, the two may be men and women
_LEVELS = (1, 2, 3)  # of parts below a total, as with regions, states and counties
_MOST_SERIES = 100  # that are searched for subtotals, and of the blocks that are searched one by one


def sums_among(series: pd.DataFrame, level: int) -> tuple[list[str], str | list[str]] | None:
    """Such labels at one level of the index, and those that count everyone once. There is a column for each time."""
    whole = series.groupby(level=level, sort=False).sum().mask(series.isna().groupby(level=level, sort=False).any())
    if total := _grand_total(whole):
        return total, total[0]
    # Each state may have a total of its counties, under its own name.
    rows = pd.RangeIndex(len(series)).groupby(series.index.droplevel(level).factorize()[0])
    blocks = [series.iloc[block] for block in list(rows.values())[:_MOST_SERIES] if len(block) > 2]
    totals = [total[level] for block in blocks for total in _grand_total(block)]
    found = {
        *filter(is_total, whole.index),
        *_subtotals(whole.dropna(axis=1)),
        *totals * (2 * len(totals) > len(blocks)),
    }
    return (sorted(found), [label for label in whole.index if label not in found]) if found else None


def _grand_total(series: pd.DataFrame) -> list:
    """Judged at the times when every series has a count."""
    sizes = (series := series.dropna(axis=1)).sum(axis=1).sort_values(ascending=False, kind="stable")
    if len(sizes) < 2 or not sizes.iloc[1] > 0:
        return []
    label, share = sizes.index[0], sizes.iloc[1] / sizes.iloc[0]
    top = series.loc[label].to_numpy()
    top, rest = top[top > 0], (series.sum().to_numpy() - top)[top > 0]
    is_near = share <= _LARGEST_PART and np.all(rest <= _EXCESS * top) and rest.sum() >= _SHORTFALL * top.sum()
    # Series that are alike and never change, such as 10 a day in each of two regions, say nothing.
    is_exact = any(np.array_equal(rest, levels * top) for levels in _LEVELS) and (share < 1 or np.ptp(top) > 0)
    return [label] * bool(is_near or is_exact or is_total(label))


def _subtotals(series: pd.DataFrame) -> list[str]:
    """Those that are, at every time, the sum of two or more smaller ones."""
    parts, found = np.zeros((series.shape[1], 0)), []
    for label in series.sum(axis=1).sort_values().index if len(series) <= _MOST_SERIES else ():
        chosen = np.linalg.lstsq(parts, values := series.loc[label].to_numpy())[0] > 0.5
        if chosen.sum() > 1 and len(set(values)) > 2 and np.array_equal(parts @ chosen, values):
            found.append(label)
        else:
            parts = np.column_stack([parts, values])
    return found
