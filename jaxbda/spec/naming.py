"""Names that users type: messages about unknown ones, and a mapping that can be part of a static structure."""

import difflib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any


def listed(names: Iterable[Any]) -> str:
    return ", ".join(map(repr, names))


def arrow_name(source: str | None, target: str | None) -> str:
    return " -> ".join("outside" if end is None else end for end in (source, target))


def check_ends(what: str, source: Any, target: Any) -> None:
    for end in (source, target):
        if not isinstance(end, str | None):
            raise TypeError(
                f"{what} has {end!r:.80} as a compartment. Give the name of one, or None for the outside. For several, "
                f"write one {what} for each; for a stratum, give population as {{stratum: number}}."
            )


def suggestion(name: Any, known: Iterable[str]) -> str:
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    close = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[close[0]]!r}?" if close else ""


def position(name: Any, known: tuple[str, ...], kind: str, where: str) -> int:
    """The index of a name, or an error that says where it was used and what there is to choose from."""
    if name not in known:
        choice = f"Use one of {listed(known)}." if known else "The model has none."
        raise ValueError(f"Unknown {kind} {name!r} in {where}.{suggestion(name, known)} {choice}")
    return known.index(name)


class Frozen(Mapping):
    """A read-only, hashable dictionary that keeps its order."""

    def __init__(self, items: Any = ()) -> None:
        self._items = dict(items)

    def __getitem__(self, key: Any) -> Any:
        return self._items[key]

    def __iter__(self) -> Iterator:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Frozen):
            return list(self.items()) == list(other.items())
        return self._items == other

    def __hash__(self) -> int:
        return hash(tuple(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)
