"""Arguments that must be whole numbers."""

import numbers
from typing import Any


def whole_number(value: Any, what: str, least: int) -> int:
    number = value.item() if getattr(value, "shape", None) == () else value
    if not isinstance(number, numbers.Real) or isinstance(number, bool) or number % 1 != 0 or number < least:
        raise ValueError(f"{what} is {value!r}. Give a whole number, {least} or more.")
    return int(float(number))
