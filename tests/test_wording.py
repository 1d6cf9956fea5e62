"""An error or a warning carries its options, in Python's spelling and in the shell's."""

import pickle
import shlex
import warnings

import pytest

from jaxbda.wording import Wording, for_the_shell, option


@pytest.mark.parametrize(
    ("named", "python", "shell"),
    [
        (option("tally", 7), "tally=7", "--tally 7"),
        (option("num_chains"), "num_chains", "--chains"),
        (option("time", ...), "time=", "--time"),
        (option("cumulative", True), "cumulative=True", "--cumulative"),
        (option("cumulative", False), "cumulative=False", "--no-cumulative"),
        (option("time", ["year", "epi week"]), "time=['year', 'epi week']", "--time year --time 'epi week'"),
        (Wording("another key", "another --seed"), "another key", "another --seed"),
        (option("thin") * False, "", ""),
    ],
)
def test_an_error_has_both_spellings(named, python, shell):
    error = pickle.loads(pickle.dumps(ValueError("'tally=1' is a label. Give " + named + ".")))
    assert str(error) == f"'tally=1' is a label. Give {python}."
    assert for_the_shell(error) == f"'tally=1' is a label. Give {shell}."


def test_a_warning_has_both_spellings():
    with pytest.warns(UserWarning, match="raise thin or num_warmup") as caught:
        warnings.warn("raise " + option("thin") + " or " + option("num_warmup"), stacklevel=1)
    assert for_the_shell(caught[0].message) == "raise --thin or --warmup"


def test_a_file_s_own_words_are_quoted_for_the_shell():
    label = "a $(b) `c` \"d\" 'e' time=, }]"
    advice = for_the_shell(option("where", {"x y": label, "z": ["1", "2"]}))
    assert shlex.split(advice) == ["--where", f"x y={label}", "--where", "z=1", "--where", "z=2"]
    assert advice.startswith("--where '")
