"""The few plain English words of a header that the reader heeds."""

import re
import unicodedata
from typing import Any

_COUNT = "cases count counts n value total deaths new ill infected confirmed incidence prevalence"
_RATE = "rate percent million rolling average mean smoothed"
_PERSON = "id case patient person age sex"
_MEANINGS = {  # the words that give a name each meaning, and those that take it away again
    "time": ("date onset time t hour day days week wk epiweek month year yr", f"{_COUNT} per age birth"),
    "year": ("year yr epiyear", "age birth"),
    "month": ("month", ""),
    "week": ("week wk epiweek isoweek yearweek", ""),
    "day": ("day", ""),
    "date": ("date onset", ""),
    "opening": ("start starting commencing from", "end to"),
    "closing": ("end ending ended to", ""),
    "count": (_COUNT, f"{_RATE} per"),
    "rate": (_RATE, ""),
    "person": (f"{_PERSON} onset", _COUNT),
    "code": (f"{_PERSON} no code fips population lat long latitude longitude", _COUNT),
    "place": ("region county state province country district area location site city", _COUNT),
    "measure": ("measure indicator metric variable target type level", ""),
    "delay": ("delay lag", ""),
    "cumulative": ("cum cumulative running", ""),
}
_SPELLINGS = {  # found even inside a word, as in WEEKSTARTDATE
    r"^w/[bc]|week of$|weekstart": " week start ",
    r"begin|first day": " start ",
    r"[ck]umul": " cumulative ",
}
# Kinds of count, which are not added to each other.
KINDS = {"cases", "deaths", "death", "recovered", "tests", "admissions", "hospitalised", "hospitalized"}
UNIT = re.compile(r"^(day|week|t|time)[ _]?(?=-?\d+$)", re.I)  # as in "Day 3"


def words(name: Any) -> set[str]:
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower()
    for spelling, word in _SPELLINGS.items():
        text = re.sub(spelling, word, text)
    return set(re.findall(r"[^\W\d_]+", text))


def says(name: Any, *meanings: str) -> bool:
    found = words(name)
    return any(found & set(_MEANINGS[m][0].split()) and not found & set(_MEANINGS[m][1].split()) for m in meanings)


def folded(name: Any) -> str:
    """A name without what differs between spellings of it: "In bed", "in_bed" and R's "in.bed" are one."""
    return re.sub(r"[\s_.#-]", "", unicodedata.normalize("NFKC", str(name)).casefold())


def is_total(label: Any) -> bool:
    """Whether a label, such as "Total" or "All ages", takes in the others. "Total deaths" does not."""
    match = re.fullmatch(r"((\w+ )?(sub)?totals?|sum|overall|all|both)( \w+)?\W*", str(label), re.I)
    return bool(match) and not words(label) & KINDS
