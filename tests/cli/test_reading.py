"""The options for reading a file, and advice that works when it is pasted into the command."""

import re
import shlex

import pytest
from numpy.testing import assert_array_equal

import jaxbda as bda
from jaxbda.cli import fit as fit_command
from jaxbda.cli.main import run
from jaxbda.fitting import fit as fitting

LONG = "day,parish,ill\n1,St Ann's,2\n1,Holm,0\n2,St Ann's,5\n2,Holm,1\n"
PEOPLE = "patient id,first symptoms,age\n7,2022-05-02,61\n9,2022-05-05,12\n12,2022-05-05,33\n"
SUMS = "day,parish,ill\n1,Holm,2\n1,Ness,3\n1,The Isles,5\n2,Holm,8\n2,Ness,1\n2,The Isles,9\n"
WEEKS = "Epi year,Epi week,ill\n2026,1,3\n2026,2,6\n"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Gives what was said, and the model and the data if they reach `fit`, which stops there."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(fit_command, "pose", lambda *arguments: None)
    monkeypatch.setattr(fit_command, "check_run", lambda *arguments: None)

    def command(content, options="", population="90"):
        seen = [None, None]

        def stop(key, model, data, **_):
            seen[:] = model, data
            raise KeyboardInterrupt

        monkeypatch.setattr(fitting, "fit", stop)
        (tmp_path / "file.csv").write_text(content)
        kind = "" if re.search("--(incidence|tally|cumulative)", options) else "--prevalence"
        run(shlex.split(f"fit file.csv --model sir --out results --population {population} {kind} {options}"))
        return capsys.readouterr().err, *seen

    return command


def test_every_option_of_read_data_is_there():
    options = set(bda.read_data.__annotations__) - {"source", "return", "measured"}  # no preset takes measurements
    assert options <= {parameter.name for parameter in fit_command.fit.params}


@pytest.mark.parametrize(
    ("content", "given", "advice", "counts", "last"),
    [
        (LONG, "", r"as in (.*?)\. ", [2, 5], "time 2"),
        (LONG, "", r"add them up, give (.*?)\. ", [2, 6], "time 2"),
        (PEOPLE, "", r"give (.*?) to count", [1, 0, 0, 2], "2022-05-05"),
        (WEEKS, "", r"Give (.*?) for the CDC", [3, 6], "2026-01-17"),
        ("week,n\n2022-05-02,3\n2022-05-09,6\n", "", r"Give (--dates \w+)", [3, 6], "2022-05-15"),
        ("day,n\n1,4\n2,3\n", "--cumulative --start 0", r"give (--corrections \w+)", [3, 0], "time 2"),
        (SUMS, "--tally 1 --counts ill", r"If so, give (.*?)\. If not", [5, 9], "time 2"),
        ("week,n\n2022-W01,4\n2022-W03,1\n", "", r"no cases, give (.*)\.", [4, 0, 1], "2022-01-23"),
        ("date,n\n03/04/2020,4\n03/05/2020,3\n", "", r"first, or (.*?) if not", [4, 3], "2020-03-05"),
        ("day,time,n\n1,a,4\n1,b,3\n", "--time day", r"as in (.*?)\. ", [4], "time 1"),
    ],
)
def test_advice_can_be_pasted(content, given, advice, counts, last, command):
    options = re.sub(" and |, with ", " ", re.search(advice, command(content, given)[0])[1])
    said, _, data = command(content, f"{given} {options}")
    assert "Error" not in said
    assert_array_equal(data.counts["cases"], counts)
    assert data.describe_time(data.times[-1]) == last


def test_a_line_says_what_was_read(command):
    said, model, _ = command(PEOPLE, "--tally 2")
    assert "Read 2 reports of new cases, from 2022-05-03 to 2022-05-05: times in 'first symptoms'; 3 rows tal" in said
    assert model.emissions["cases"].of == bda.Incidence("S", "I")
    said = command(LONG, "--where parish=holm")[0]
    assert "from time 1 to time 2: times in 'day'; counts in 'ill'; rows with 'holm' in 'parish'.\n" in said


def test_each_stream_gets_a_stratum(command):
    said, model, data = command(LONG, "--by parish --initial Holm:I=2,R=1", '"holm=40,St Ann\'s=50"')
    assert dict(model.population) == {"St Ann's": 50, "Holm": 40} and "everyone mixes" in said
    assert [emission.of for emission in model.emissions.values()] == [bda.Prevalence("I", name) for name in data.counts]
    assert (model.initial["Holm"], model.initial["St Ann's"]) == ({"S": 37, "I": 2, "R": 1}, {"S": 50})
    model = command(LONG, "--by parish --incidence --population Holm=40", '"St Ann\'s=50"')[1]
    assert model.emissions["Holm"].of == bda.Incidence("S", "I", "Holm")


@pytest.mark.parametrize(
    ("options", "population", "words"),
    [
        ("--by parish", "90", 'as in --population "St Ann\'s=5000" --population Holm=5000'),
        ("--by parish", "Holme=4", "Did you mean 'Holm'"),
        ("--by parish --where parish=Holm", "Holm=x", "'--population'"),
        ("--by parish --initial I=1", '"Holm=4,St Ann\'s=9"', "names no stratum"),
        ("--where parish=Holm", "Holm=4", "Give --by, or one number"),
        ("--where parish=Holm", "0", "'--population'"),
        ("--where parish", "90", "like --where region=North"),
    ],
)
def test_a_mistake_is_named(options, population, words, command):
    said, model, _ = command(LONG, options, population)
    assert model is None and said.startswith("Error: ") and words in said
