"""The manual's way from a file to a fit by region."""

import re
from pathlib import Path

import pytest
from monte_carlo import ess

from jaxbda.process.reports import line_up

PAGE = (Path(__file__).parents[2] / "docs/data.md").read_text(encoding="utf-8")
DECLARING, FITTING = re.findall(r"```python\n(.*?)```", PAGE.partition("## Regions")[2], re.DOTALL)


@pytest.mark.filterwarnings("error")
def test_the_streams_are_the_model_s():
    exec(DECLARING, page := {})
    _, reports = line_up(page["regions"], page["data"])
    assert reports.counts[: reports.size].sum(axis=0).tolist() == [98, 54]
    assert (reports.begin, *reports.times[: reports.size]) == tuple(range(0, 43, 7))


@pytest.mark.slow
def test_each_region_gets_its_rate():
    exec(DECLARING + FITTING, page := {})
    assert {"beta[North]", "beta[South]", "rho"} <= set(page["fit"].summary().index)
    assert (ess(page["fit"].samples["beta"]) > 100).all()
