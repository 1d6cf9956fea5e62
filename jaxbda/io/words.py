"""What a column's name says about it."""

import re
import unicodedata
from functools import lru_cache
from typing import Any


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


DATE = _set("date dates datetime timestamp datum fecha")
WEEK = _set(
    "week weeks wk epiweek isoweek mmwrweek yearweek weeknum kw woche kalenderwoche meldewoche semaine semana settimana"
)
WEEK_ABBREVIATIONS = _set("se sem vecka uke uge")  # too short, or too rare, to name a column of times alone
MONTH = _set("month months yearmonth monat mois mes mese")
YEAR = _set("year years yr epiyear isoyear mmwryear jahr meldejahr annee ano anio anno")
DAY = _set("day days tag jour dia giorno")
TIME = DATE | WEEK | MONTH | YEAR | DAY | _set("t time times hour hours zeit")
ONSET = _set("onset onsets erkrankungsbeginn")
BIRTH = _set("birth born dob birthdate birthday geburtsdatum naissance nacimiento")
OPENING = _set("start starts starting begin begins beginning commencing from since von ab du debut inicio desde inizio")
CLOSING = _set("end ends ending ended we until weekend weekending ende bis fin hasta")

COUNT = _set("case cases count counts deaths incidence prevalence infected total")
_COUNT_TOO = _set(
    "n no nr number num freq frequency value values new ill sick bed infections infectious infective infectives "
    "positive positives confirmed reported reports notifications notified admissions admitted hospitalised "
    "hospitalized hospitalisations hospitalizations patients people persons visits onsets dead died ili ilitotal "
    "absent i y obs observed cum cumulative falle faelle anzahl fallzahl cas nombre deces casos casi numero muertes "
    "obitos"
)
CUMULATIVE = _set(
    "cum cumul cumulative cumulated accumulated cumsum running ytd kumulativ kumuliert cumule cumules "
    "acumulado acumulados acumuladas"
)
TOTAL = _set("total totals tot totale totali totales totaal sum gesamt insgesamt overall far")
NOT_CUMULATIVE = _set(
    "new daily weekly monthly incidence incident prevalence current currently active bed neue nuevos nouveaux novos"
)

PLACE = _set(
    "region county state province country district area place location site city town borough municipality "
    "jurisdiction territory bundesland kreis landkreis land departement pays provincia estado municipio pais "
    "regione geo"
)
_OF_A_PLACE = _set(
    "fips code geoid geocode uid zip zipcode postcode lat latitude lon lng longitude population pop einwohner"
)
_RATE = _set("rate percent percentage pct proportion")
_OF_A_PERSON = _set(
    "age ages old aged ageyears alter lebensalter edad idade eta leeftijd sex gender geschlecht sexe sexo "
    "sesso weight height bmi temperature temp household member occupation outcome surname"
)
_PERSON = _set("case patient person subject participant individual record sample fall caso paciente")
_IDENTIFIER = _set("id caseid patientid pid identifier mrn fallnummer")
NUMBER = _set("no nr num number numero nummer")


@lru_cache(4096)
def words(name: str) -> frozenset[str]:
    """In lower case, and without accents."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return frozenset(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).lower()))


def folded(name: Any) -> str:
    """A name without what differs between spellings of it: "In bed", "in_bed" and R's "in.bed" are one."""
    return re.sub(r"[\s_.#-]", "", unicodedata.normalize("NFKC", str(name)).casefold())


def is_time_name(name: Any) -> bool:
    """True of "Day" and "onset_date", but not of "cases per day" or "age in years"."""
    title = words(str(name))
    return bool(title & TIME) and not title & (COUNT | {"per", "age"})


def only_names_time(name: str) -> bool:
    """A "day" or "week number" beside the dates is not the counts; "number" or "admitted this week" may be."""
    title = words(name)
    return bool(title - NUMBER - {"of"}) and title <= TIME | NUMBER | {"of", "epi", "iso", "mmwr"}


def opens_period(name: str) -> bool:
    """True of "week_start", "WEEKSTARTDATE" and "w/c", but not of "start to end"."""
    marked = re.search(r"start|begin|commenc|anfang|firstday|^w/?[bc]$|weekof$", folded(name))
    return bool(marked or words(name) & OPENING or re.search(r"\bw[ /][bc]\b", name.lower())) and not closes_period(
        name
    )


def closes_period(name: str) -> bool:
    return bool(words(name) & CLOSING)


def is_identifier(name: str) -> bool:
    """True of "id" and "case no.", but not of "no. of cases"."""
    title = words(name)
    numbered = bool(title & _PERSON) and (bool(title & NUMBER) or "#" in name) and "of" not in title
    return (
        numbered or bool(title & _IDENTIFIER) or (bool(title) and title <= _PERSON - {"case", "sample"})
    ) and not title & PLACE


def is_count_name(name: str) -> bool:
    title = words(name)
    return bool(title & (COUNT | _COUNT_TOO)) and not (
        is_identifier(name) or describes_place(name) or describes_person(name)
    )


def describes_place(name: str) -> bool:
    title = words(name)
    coded = title & _OF_A_PLACE or title == {"long"} or (title & PLACE and title & _IDENTIFIER)
    return bool(title & _RATE or (coded and not title & (COUNT | _COUNT_TOO) - NUMBER))


def describes_person(name: str) -> bool:
    """True of "age", but not of "cases aged 5" or of an age group such as "age 0-4"."""
    title = words(name)
    counted = title & (COUNT | _COUNT_TOO) - NUMBER - {"case", "y"} and not re.match(r"age[ _]of", name, re.IGNORECASE)
    return bool(title & _OF_A_PERSON) and not counted and not re.search(r"\d", name)


def is_total(label: Any) -> bool:
    """Whether a row's label begins as that of a row of totals does."""
    return isinstance(label, str) and bool(_TOTAL_ROW.match(label))


def is_everyone(label: Any) -> bool:
    """Whether a group's label, such as "Total" or "All ages", takes in the other groups. "Total deaths" may not."""
    return isinstance(label, str) and bool(_EVERYONE.fullmatch(label)) and not words(label) & COUNT - {"total"}


_TOTALS = r"(grand |sub-?|weekly |monthly )?(totals?|totale|totaal|sum|summe|suma|gesamt|insgesamt|overall"
_TOTAL_ROW = re.compile(rf"{_TOTALS}|mean|average)\b", re.IGNORECASE)
_EVERYONE = re.compile(rf"({_TOTALS})|all|alle|todos|tous|both)( (?!saints|souls)\w+)?\W*|\w+ total", re.IGNORECASE)
