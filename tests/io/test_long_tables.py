"""A row for each time and group."""

import itertools

import pandas as pd
import pytest
from tables import advised, counts_of, noted, read, refusal, times_of

import jaxbda as bda
from jaxbda.io import sources
from jaxbda.process.reports import line_up

pytestmark = pytest.mark.filterwarnings("error")

DAYS = ["2019-11-14", "2019-11-15", "2019-11-16"]
COUNTS = {"Holm": [6, 2, 11], "Öde Bay": [0, 5, 3]}
FRAME = pd.DataFrame(
    [(day, place, counts[k]) for place, counts in COUNTS.items() for k, day in enumerate(DAYS)],
    columns=["reported", "parish", "ill"],
)
LONG = FRAME.to_csv(index=False)
TWO_WAYS = "day,site,sex,cases / 1,A,F,1 / 1,A,M,2 / 1,B,F,3 / 1,B,M,4 / 2,A,F,5 / 2,A,M,0 / 2,B,F,7 / 2,B,M,8"


@pytest.mark.parametrize(("order", "separator"), list(zip(itertools.permutations(FRAME), ",;\t| ,", strict=True)))
def test_the_advice_for_a_long_table_works_in_any_order(order, separator):
    for rows in (FRAME, FRAME.sort_values("reported"), FRAME[::-1]):
        table = rows[list(order)].to_csv(index=False, sep=separator)
        message = refusal("repeats the time .* differ in 'parish'", table)
        data = read(table, **advised(message, "by"))
        assert (counts_of(data), times_of(data)) == (COUNTS, " ".join(DAYS))
        where = advised(message, "where")
        assert counts_of(read(table, **where)) == {"cases": COUNTS[where["where"]["parish"]]}
        assert counts_of(read(table, **advised(message, "counts", "tally"))) == {"cases": [6, 7, 14]}


def test_frames_with_labels_of_any_type():
    for frame in (FRAME.astype({"parish": "category"}), FRAME.set_index(["parish", "reported"])["ill"]):
        assert counts_of(read(frame, by="parish")) == COUNTS
    coded = FRAME.assign(parish=[1.0] * 3 + [2.0] * 3)
    assert list(read(coded, by="parish").counts) == ["1", "2"]
    assert counts_of(read(coded, where={"parish": "02"})) == {"cases": [0, 5, 3]}


def test_a_stratified_model_takes_the_streams():
    emissions = {name: bda.Poisson(bda.Prevalence("I", name), 1.0) for name in COUNTS}
    start = {name: {"S": 40, "I": 10} for name in COUNTS}
    model = bda.Model(["S", "I"], [bda.Transition("S", "I", 0.1)], emissions, dict.fromkeys(COUNTS, 50), {}, start)
    _, reports = line_up(model, read(LONG, by="parish"))
    assert reports.counts[: reports.size].T.tolist() == list(COUNTS.values())


def test_labels_match_however_they_are_typed():
    table = LONG.replace("Öde Bay", "O\u0308de\u00a0Bay", 1).replace("Holm,11", "HOLM ,11")
    assert counts_of(read(table, by="Parish")) == COUNTS
    assert counts_of(read(table, where={"parish": "öde bay"})) == {"cases": [0, 5, 3]}
    assert counts_of(read("day,iso,n / 1,NA,3 / 1,,4", where={"iso": "NA"})) == {"cases": [3]}
    assert counts_of(read("day,iso,n / 1,NA,3 / 1,,4", where={"iso": None})) == {"cases": [4]}


def test_several_columns_of_groups_and_of_counts():
    message = refusal("differ in 'sex'", TWO_WAYS, by="site")
    assert counts_of(read(TWO_WAYS, **advised(message, "by")))["B, F"] == [3, 7]
    assert counts_of(read(TWO_WAYS, by="site", **advised(message, "where"))) == {"A": [1, 5], "B": [3, 7]}
    assert counts_of(read(TWO_WAYS, by="site", **advised(message, "counts", "tally"))) == {"A": [3, 5], "B": [7, 15]}
    assert counts_of(read(TWO_WAYS, **advised(refusal("differ", TWO_WAYS), "where"))) == {"cases": [1, 5]}
    both = read(FRAME.assign(dead=1), by="parish", counts=["ill", "dead"], where={"parish": ["Holm"]})
    assert counts_of(both) == {"Holm ill": [6, 2, 11], "Holm dead": [1, 1, 1]}


def test_a_place_s_code_and_population_are_not_counts():
    table = "date,county,fips,population,age,cases / 2020-04-01,Elm,01003,900,0-17,4 / 2020-04-02,Elm,01003,900,0-17,2"
    assert counts_of(read(table, where={"fips": 1003})) == {"cases": [4, 2]}


def test_a_missing_row_is_not_reported_unless_it_is_said_to_be_none():
    table = LONG.replace("2019-11-15,Holm,2\n", "")
    assert counts_of(noted("absent for 'Holm'.*missing='zero'", table, by="parish"))["Holm"] == [6, None, 11]
    assert counts_of(read(table, by="parish", missing="zero"))["Holm"] == [6, 0, 11]


def test_totals_among_the_groups():
    table = LONG + "".join(f"{day},All areas,{n}\n" for day, n in zip(DAYS, [6, 7, 14], strict=True)) + "Total,,54\n"
    assert counts_of(read(table, by="parish")) == COUNTS
    assert counts_of(noted("left out: 3.*'All areas'", table.replace(",14", ",15"), by="parish")) == COUNTS
    assert counts_of(read(table, counts="ill", tally=1)) == {"cases": [6, 7, 14]}
    table = table.replace(",14", ",15")
    message = refusal("'All areas' in 'parish' seem to be sums", table, counts="ill", tally=1)
    assert counts_of(read(table, counts="ill", tally=1, **advised(message, "where"))) == {"cases": [6, 7, 15]}
    kinds = "day,kind,n / 1,new cases,4 / 1,total cases,9 / 2,new cases,1 / 2,total cases,10"
    assert list(read(kinds, by="kind").counts) == ["new cases", "total cases"]


def test_labels_in_merged_cells():
    table = "ward,day,n / East,1,4 / ,2,1 / West,1,0 / ,2,3"
    assert counts_of(read(table, by="ward")) == {"East": [4, 1], "West": [0, 3]}
    assert counts_of(read(table, where={"ward": "West"})) == {"cases": [0, 3]}


def test_running_totals_by_group():
    table = "day,town,total / 1,A,2 / 2,A,7 / 2,B,4 / 3,A,8 / 3,B,9"
    options = {"cumulative": True, "start": 0, "counts": "total"}
    data = noted("'B cases' at time 2 follows no other", table, by="town", missing="unreported", **options)
    assert counts_of(data) == {"A": [2, 5, 1], "B": [None, None, 5]}
    assert counts_of(read(table, tally=1, missing="zero", **options)) == {"cases": [2, 9, 6]}
    assert counts_of(read(table, tally=2, missing="zero", **options)) == {"cases": [11, 6]}
    assert counts_of(read(table, tally=1, missing="unreported", **options)) == {"cases": [None, None, 6]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": {"parish": "Holme"}}, "no 'Holme' in 'parish'. Did you mean 'Holm'"),
        ({"where": {"parish": ["Holm", "Elm"]}}, "no 'Elm' in 'parish'"),
        ({"where": {"parish": "Holm", "ill": 5}}, "no row with all of"),
        ({"where": {"parish": []}}, "no row with all of"),
        ({"by": "parrish"}, "Did you mean 'parish'"),
        ({"by": "ill", "counts": "ill"}, "two of time, counts and by"),
        ({"tally": 0}, "1 for days"),
        ({"weeks": "cdc"}, "'iso' or 'mmwr'"),
        ({"dates": "first"}, "'start' or 'end'"),
        ({"corrections": True}, "Give 'back'"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    refusal(message, LONG, **options)


class TestLargeFiles:
    """With the sizes lowered, so that most of a small file is beyond the rows in which the header is sought."""

    ROWS = tuple(f'{day},"{place}, UK",{day * 7 % 5 + len(place)},' for day in range(40) for place in ("Ash", "Birch"))

    @pytest.fixture(autouse=True)
    def _short_head(self, monkeypatch):
        monkeypatch.setattr(sources, "HEAD", 120)

    def table(self, changes=()):
        rows = [dict(changes).get(k, row) for k, row in enumerate(self.ROWS)]
        return "\n".join(
            [
                "Weekly return",
                "day,place,cases,remark",
                *rows,
                "",
                "Source: the register, the clinic",
            ]
        )

    @pytest.mark.parametrize("form", ["plain", "crlf", "cr", "comments", "line breaks"])
    def test_they_give_what_small_ones_do(self, form):
        table = self.table({60: self.ROWS[60] + "tardé"})
        content = {
            "crlf": table.replace("\n", "\r\n"),
            "cr": table.replace("\n", "\r"),
            "comments": table.replace("\n30,", '\n# 30,"Ash, UK",99\n\n30,'),
            "line breaks": table.replace("4,\n", '4,"seen\nlate,\nby a nurse"\n'),
        }.get(form, table)
        content = content.encode()
        expected = {f"{place}, UK": [day * 7 % 5 + len(place) for day in range(40)] for place in ("Ash", "Birch")}
        assert counts_of(read(content, by="place")) == expected
        assert counts_of(read(content, where={"place": "birch, uk"})) == {"cases": expected["Birch, UK"]}

    @pytest.mark.parametrize("options", [{"by": "place"}, {"where": {"place": "Ash, UK"}}])
    @pytest.mark.parametrize(
        ("changes", "message"),
        [
            ({50: '25,"Ash, UK",x,'}, "row 53: 'x' in 'cases'"),
            ({41: ROWS[41] + '"a\nb"', 50: '25,"Ash, UK",x,'}, "row 53: 'x' in 'cases'"),
            ({50: '25,"Ash, UK",1,204,late'}, "line 53, saw 5"),
            ({50: ROWS[50] + '"late'}, "quotation mark"),
            ({79: ROWS[79] + '"late'}, "quotation mark"),
        ],
    )
    def test_a_fault_is_found_in_its_own_row(self, changes, message, options):
        refusal(message, self.table(changes), counts="cases", **options)

    def test_wide_tables_and_lists_of_people(self):
        wide = "area,2020-05-01,2020-05-02\n" + "".join(f"A{k},{k},{k % 7}\n" for k in range(60))
        assert counts_of(read(wide, where={"area": "A52"})) == {"cases": [52, 3]}
        people = "id,onset,sex\n" + "".join(f"{k},2020-05-0{k % 3 + 1},{'FM'[k % 2]}\n" for k in range(60))
        assert counts_of(read(people, time="onset", by="sex", tally=1)) == {"F": [10] * 3, "M": [10] * 3}
