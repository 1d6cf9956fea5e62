"""The library's messages, with options spelt as the shell takes them."""

import re

import click

_SPELLINGS = {
    r"dayfirst=True": "--dayfirst",
    r"dayfirst=False": "--monthfirst",
    r"give dayfirst\b": "give --dayfirst or --monthfirst",
    r"cumulative=True": "--cumulative",
    r"\b(time|counts|sheet|encoding|decimal|initial)=(?=['\"])": r"--\1 ",
    r"\b(time|counts|sheet|encoding|decimal|initial)=": r"--\1",
    r"\b([Ll]eave|[Gg]ive|before|earlier|but) (start|sheet|cumulative)\b": r"\1 --\2",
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
_QUOTED = r"""(?<!\w)'[^']*'|"[^"]*\""""


def for_the_shell(message: str) -> str:
    """What is in quotes is the user's own text, and stays as it is."""
    for pattern, spelling in _SPELLINGS.items():

        def respell(match: re.Match, spelling: str = spelling) -> str:
            return match["quoted"] or match.expand(spelling)

        message = re.sub(f"{pattern}|(?P<quoted>{_QUOTED})", respell, message)
    return message


def say(message: str) -> None:
    """One line, apart from the results."""
    click.echo(re.sub(r"\s*\n\s*", " ", message.strip()), err=True)
