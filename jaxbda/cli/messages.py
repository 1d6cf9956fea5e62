"""The library's messages, with options spelt as the shell takes them."""

import ast
import re

import click

from jaxbda import wording
from jaxbda.wording import quoted

_SPELLINGS = {
    r"dayfirst=True": "--dayfirst",
    r"dayfirst=False": "--monthfirst",
    r"give dayfirst\b": "give --dayfirst or --monthfirst",
    r"cumulative=True": "--cumulative",
    r"cumulative=False": "--no-cumulative",
    r"\b(sheet|encoding|decimal|initial)=(?=['\"])": r"--\1 ",
    r"\btally=(?=\d)": "--tally ",
    r"\b(time|counts|sheet|encoding|decimal|initial|by|where|tally)=(?![\[{'\"])": r"--\1",
    r"\b([Ll]eave|[Gg]ive|before|after|earlier|but) (start|sheet|cumulative)\b": r"\1 --\2",
    r"\b(leave|longer|but|so) (tally|weeks|dates)\b": r"\1 --\2",
    r"bda\.Data\(\.\.\., start=\.\.\.\)": "--start",
    r"Choose one or more\b": "Choose one",
    r"\b(Check|or) population\b": r"\1 --population",
    r"Draw more with fit\.extend\((\d+)\)": r"Run it again with --samples raised by \1 and --overwrite",
    r"Draw the rest with fit\.extend\(\d+\)": "Run the same command to draw the rest",
    r"\bnum_(samples|chains|warmup)=": r"--\1 ",
    r"\bnum_(samples|chains|warmup)\b": r"--\1",
    r"\bthin=": "--thin ",
    r"raise thin\b": "raise --thin",
    r", or use chain_method='sequential'": "",
    r"another key": "another --seed",
    r"Give another path, or delete": "Give another --out, or delete",
    r"dist\.(?=[A-Z])": "",
}
_TEXT = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_QUOTED = rf"(?<!\w)(?:{_TEXT})"
_VALUE = rf"""{_TEXT}|\[(?:{_TEXT}|[^]'"])*]|{{(?:{_TEXT}|[^}}'"])*}}"""
_ADVICE = re.compile(rf"\b(?P<option>time|counts|by|where|weeks|dates|corrections)=(?P<value>{_VALUE})|{_QUOTED}")


def _as_options(match: re.Match) -> str:
    """where={'region': ['A', 'B']} becomes --where region=A --where region=B."""
    if not match["option"]:
        return match[0]

    def each(values: object) -> list:
        return values if isinstance(values, list) else [values]

    try:
        value = ast.literal_eval(match["value"])
    except (ValueError, SyntaxError):  # not advice, but a value such as nan that is being quoted
        return match[0]
    words = [f"{name}={one}" for name in value for one in each(value[name])] if isinstance(value, dict) else each(value)
    return " ".join(f"--{match['option']} {quoted(str(word))}" for word in words)


def for_the_shell(said: str | BaseException) -> str:
    """What is in quotes is the user's own text, and stays as it is."""
    if (message := wording.for_the_shell(said)) != str(said):
        return message
    for pattern, spelling in _SPELLINGS.items():

        def respell(match: re.Match, spelling: str = spelling) -> str:
            return match["quoted"] or match.expand(spelling)

        message = re.sub(f"{pattern}|(?P<quoted>{_QUOTED})", respell, message)
    return _ADVICE.sub(_as_options, message)


def say(message: str) -> None:
    """One line, apart from the results."""
    click.echo(re.sub(r"\s*\n\s*", " ", message.strip()), err=True)
