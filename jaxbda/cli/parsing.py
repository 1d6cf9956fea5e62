"""Priors and values as they are typed. The text is parsed, and never evaluated."""

import ast
import inspect
import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from jaxbda.spec.naming import listed, suggestion

_FAMILIES = {
    name: getattr(dist, name)
    for name in """Beta Dirichlet Exponential Gamma HalfCauchy HalfNormal InverseGamma LogNormal LogUniform
    TruncatedNormal Uniform Weibull""".split()  # noqa: SIM905
}
_LONGEST = 500  # characters, which also keeps the parser's recursion shallow


def assignments(texts: Iterable[str], option: str, names: Iterable[str], example: str) -> dict[str, str]:
    """`name=value` pairs, each for a different one of `names`."""
    names, found = list(names), {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if not value:
            raise ValueError(f"{option} {text!r} has no name or no value. Write it like {option} {example}.")
        if name not in names:
            raise ValueError(f"{option} names {name!r}, but this model has {listed(names)}.{suggestion(name, names)}")
        if name in found:
            raise ValueError(f"{option} gives {name!r} twice. Give it once.")
        found[name] = value
    return found


def parse_value(text: str, what: str) -> np.ndarray:
    """A number, or a list of them."""
    try:
        return _numbers(_tree(text))
    except ValueError:
        raise ValueError(f"{what} is {text!r:.80}. Give a number, such as 0.5 or 1/3.") from None


def parse_prior(text: str, name: str) -> Any:
    """A distribution such as `Gamma(1, rate=2)`, or a known value."""
    try:
        call = _tree(text)
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            return _numbers(call)
        arguments = [_numbers(node) for node in call.args]
        keywords = {str(keyword.arg): _numbers(keyword.value) for keyword in call.keywords}
    except ValueError:
        raise ValueError(
            f"The prior of {name!r} is {text!r:.80}. Give a family and numbers, as in Gamma(1, 2), or a number."
        ) from None
    family = next((known for known in _FAMILIES if known.lower() == call.func.id.lower()), None)
    if family is None:
        raise ValueError(
            f"The prior of {name!r} has the unknown family {call.func.id!r}.{suggestion(call.func.id, _FAMILIES)} "
            f"Use one of {', '.join(_FAMILIES)}."
        )
    if family == "Dirichlet" and len(arguments) > 1:
        arguments = [np.hstack(arguments)]
    try:
        with jax.enable_x64(True):
            return _FAMILIES[family](*arguments, **keywords, validate_args=False)  # the model checks them, by name
    except (TypeError, ValueError):
        raise ValueError(f"The prior of {name!r} is {text!r}. Write it as {_form(family)}.") from None


def _form(family: str) -> str:
    parameters = [p for p in inspect.signature(_FAMILIES[family]).parameters.values() if p.name != "validate_args"]
    return f"{family}({', '.join(p.name + '=...' * (p.kind is p.KEYWORD_ONLY) for p in parameters)})"


def _tree(text: str) -> ast.expr:
    if len(text) > _LONGEST:
        raise ValueError
    try:
        return ast.parse(text.strip(), mode="eval").body
    except SyntaxError:
        raise ValueError from None


def _numbers(node: ast.expr) -> np.ndarray:
    return np.array([_number(entry) for entry in node.elts] if isinstance(node, ast.List) else _number(node))


def _number(node: ast.expr) -> float:
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            if math.isfinite(number := float(str(value))):
                return number
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_number(operand)
        case ast.BinOp(left=left, op=ast.Div(), right=right) if divisor := _number(right):
            return _number(left) / divisor
    raise ValueError
