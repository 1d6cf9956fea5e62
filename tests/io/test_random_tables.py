"""Random outbreaks, written in many ways: each interval gets its true count, or none, or the table is refused."""

import numpy as np
import pandas as pd
import pytest
from tables import advised, read

SEEDS = range(40)


def outbreak(rng):
    """The true cases of each day and region."""
    days = pd.date_range("2021-01-01", periods=900)[rng.integers(800) :][: rng.integers(15, 50)]
    means = rng.uniform(1, 12, rng.integers(1, 5)) * np.exp(np.sin(np.arange(len(days)) / 4))[:, None]
    return pd.DataFrame(rng.poisson(means), days, ["Ash", "Elm", "Oak", "Yew"][: means.shape[1]])


def reports(rng, truth):
    """By day or by week, with gaps, a region that stops, and a row of sums under any name."""
    table = truth.astype(float)
    if rng.random() < 0.3:
        table = table.rolling(7).sum()[6::7]
    if len(table.columns) > 1 and rng.random() < 0.5:
        table[rng.choice(["Total", "Ruritania", "00+"])] = table.sum(axis=1)
    if len(table) > 4 and rng.random() < 0.5:
        table = table.drop(table.index[rng.integers(2, len(table), 2)])
    if len(table) > 4 and rng.random() < 0.3:
        table.iloc[rng.integers(3, len(table)) :, 0] = np.nan
    return table.rename_axis(index="week ending" if len(table) < len(truth) / 6 else "date", columns="region")


def long(rng, truth):
    rows = reports(rng, truth).stack().dropna().rename("cases").reset_index()
    return rows.sample(frac=1, random_state=rng), {"counts": "cases"}


def wide(rng, truth):
    return reports(rng, truth).T.reset_index(), {}


def people(rng, truth):
    cases = truth.rename_axis(index="onset", columns="region").stack()
    rows = cases.index.repeat(cases).to_frame(index=False).sample(frac=1, random_state=rng)
    return rows.assign(id=np.arange(len(rows)), age=rng.integers(90, size=len(rows))), {}


def as_file(rng, table):
    form = str(rng.choice(["%Y-%m-%d", "%d %b %Y", "%Y%m%d"]))
    table = table.rename(columns=lambda name: name.strftime(form) if isinstance(name, pd.Timestamp) else name)
    return rng.choice(["", "Weekly return\n\n"]) + table.to_csv(
        index=False, sep=rng.choice(list(",;\t")), date_format=form
    )


def read_as_advised(text, options, regions):
    """By a user who knows which rows are regions, and that the counts are new cases."""
    try:
        return read(text, **options)
    except ValueError as error:
        if "running total" in str(error):
            return read_as_advised(text, options | {"cumulative": False}, regions)
        if "sums of others" not in str(error):
            raise
        is_chance = any(f"{region!r} in 'region' seem" in str(error) for region in regions)
        advice = {"where": {"region": regions}} if is_chance else advised(str(error), "where")
        return read_as_advised(text, options | advice, regions)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("write", [long, wide, people])
def test_every_count_is_that_of_its_interval(write):
    checked = 0
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        truth = outbreak(rng)
        table, options = write(rng, truth)
        options |= {"tally": rng.choice([7, 14]), "weeks": rng.choice([None, "iso", "mmwr"])}
        options |= {"by": "region"} if rng.random() < 0.3 else {}
        text = as_file(rng, table)
        try:
            data = read_as_advised(text, options, list(truth))
        except ValueError as error:
            assert "no counts" in str(error), (seed, error)
            continue
        edges = data.to_dates([data.start, *data.times])
        for name, counts in data.counts.items():
            daily = truth[name] if name in truth else truth.sum(axis=1)
            for opens, closes, count in zip(edges[:-1], edges[1:], counts, strict=True):
                days = pd.date_range(opens, closes)[1:]
                assert np.isnan(count) or count == daily[days].sum(), (seed, name, closes)  # a day outside would raise
                checked += not np.isnan(count)
        if write is people:
            assert np.sum(list(data.counts.values())) == truth.sum().sum()
    assert checked > 1.5 * len(SEEDS)
