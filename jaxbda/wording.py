"""Messages that name options, which Python and the command line spell differently."""

import re
import shlex
from collections.abc import Mapping
from typing import Any, SupportsIndex


class Wording(str):
    """Text for Python, which carries its form for the shell.

    Join it to other text with `+`, since an f-string keeps Python's form alone. It then serves as the message of any
    error or warning: `ValueError("Give " + option("tally", 7) + ".")`.
    """

    shell: str

    def __new__(cls, python: str, shell: str = "") -> "Wording":
        wording = super().__new__(cls, python)
        wording.shell = shell
        return wording

    def __add__(self, other: str) -> "Wording":
        return Wording(f"{self}{other}", self.shell + for_the_shell(other))

    def __radd__(self, other: str) -> "Wording":
        return Wording(f"{other}{self}", for_the_shell(other) + self.shell)

    def __mul__(self, times: SupportsIndex) -> "Wording":
        return Wording(str(self) * times, self.shell * times)


def option(name: str, value: Any = None) -> Wording:
    """`tally=7` or `--tally 7`. With no value, `num_chains` or `--chains`; with `...`, `time=` or `--time`."""
    flag = name.removeprefix("num_").replace("_", "-")
    if value is None or value is ...:
        return Wording(name + "=" * (value is ...), f"--{flag}")
    if isinstance(value, bool):
        return Wording(f"{name}={value}", f"--{flag}" if value else f"--no-{flag}")
    return Wording(f"{name}={value!r}", " ".join(f"--{flag} {quoted(word)}" for word in _words(value)))


def for_the_shell(message: str | BaseException) -> str:
    """A text, an error or a warning, as the command line says it."""
    if isinstance(message, BaseException) and len(message.args) == 1 and isinstance(message.args[0], Wording):
        message = message.args[0]
    return message.shell if isinstance(message, Wording) else str(message)


def quoted(word: str) -> str:
    """A word that can be pasted into a shell."""
    return f'"{word}"' if "'" in word and not re.search(r'["$`\\!]', word) else shlex.quote(word)


def _words(value: Any) -> list[str]:
    """{'region': ['A', 'B']} is given as region=A and then region=B."""
    if isinstance(value, Mapping):
        return [f"{key}={word}" for key in value for word in _words(value[key])]
    return [str(one) for one in value] if isinstance(value, list) else [str(value)]
