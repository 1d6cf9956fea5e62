"""A prior as a pytree that keeps all of its attributes. NumPyro's keeps only those that the class declares."""

import inspect
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro.distributions import Distribution
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import Transform
from numpyro.distributions.util import lazy_property

from jaxbda._backend.arrays import is_traced


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Packed:
    attributes: dict[str, Any]
    cls: Any = field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Static:
    value: Any = field(metadata={"static": True})


def as_floats(value: Any) -> Any:
    if value is None or isinstance(value, str):
        raise TypeError
    return jnp.asarray(value, float) if is_traced(value) else np.array(value, float)


def is_list_of_numbers(value: Any) -> bool:
    return (
        isinstance(value, list | tuple)
        and len(value) > 0
        and all(np.isscalar(x) or is_list_of_numbers(x) for x in value)
    )


def packed(node: Distribution | Transform | Constraint) -> Any:
    """Hyperparameters and other arrays become leaves, and the rest is static."""
    if isinstance(parts := vars(node).get("parts"), _Packed):  # one model's prior, used within another's
        return parts
    cls: Any = type(node)
    if cls.__new__(cls) is node:  # a constraint such as `positive`, of which there is only one
        return _Packed({}, cls)
    declared = _declared(node)
    attributes = {
        name: _packed_value(value, name in declared, isinstance(node, Transform))
        for name, value in vars(node).items()
        if not (value is None and name.startswith("_") and hasattr(cls, name))
        and name not in ("_validate_args", "reparametrized_params")
        and not isinstance(value, weakref.ref)
        and (name in declared or not isinstance(inspect.getattr_static(cls, name, None), lazy_property))
    }
    return _Packed(attributes, cls)


def unpacked(tree: Any) -> Any:
    def unpack(node: Any) -> Any:
        if not isinstance(node, _Packed):
            return node.value if isinstance(node, _Static) else node
        built = node.cls.__new__(node.cls)
        vars(built).update(unpacked(node.attributes))
        if isinstance(built, Distribution):
            built._validate_args = False
        return built

    return jax.tree.map(unpack, tree, is_leaf=lambda node: isinstance(node, _Packed | _Static))


def with_tables(prior: Distribution, convert: Callable[[Any], Any]) -> Distribution:
    """With each of its hyperparameters that is a pandas object converted to an array."""
    parts, tree = jax.tree.flatten(packed(prior), is_leaf=lambda node: isinstance(node, _Static))
    are_tables = [isinstance(part, _Static) and isinstance(part.value, pd.Series | pd.DataFrame) for part in parts]
    if not any(are_tables):
        return prior
    pairs = zip(parts, are_tables, strict=True)
    return unpacked(jax.tree.unflatten(tree, [as_floats(convert(x.value)) if is_table else x for x, is_table in pairs]))


def survives_flattening(prior: Distribution) -> bool:
    before: Any = jax.tree.structure(packed(prior))
    return before == jax.tree.structure(packed(jax.tree.map(lambda leaf: leaf, prior)))


def _declared(node: Any) -> set[str]:
    """The attributes that its class calls data."""
    if isinstance(node, Distribution):
        return set(node.gather_pytree_data_fields())
    try:
        data = node.tree_flatten()[0]
    except (NotImplementedError, AttributeError):
        return set()
    return {name for name, value in vars(node).items() if any(value is entry for entry in data)}


def _packed_value(value: Any, is_data: bool, may_index: bool) -> Any:
    def is_leaf(node: Any) -> bool:
        return isinstance(node, Distribution | Transform | Constraint) or (is_data and is_list_of_numbers(node))

    def pack(leaf: Any) -> Any:
        if isinstance(leaf, Distribution | Transform | Constraint):
            return packed(leaf)
        if isinstance(leaf, np.ndarray | np.number | jax.Array) and leaf.dtype.kind in "fiub":
            is_index = leaf.dtype.kind in "iu" and (not is_data or (may_index and leaf.ndim > 0))
            if is_index or leaf.dtype.kind == "b":
                return leaf if is_traced(leaf) else np.array(leaf)
            return as_floats(leaf)
        is_number = isinstance(leaf, float) or (is_data and (type(leaf) is int or is_list_of_numbers(leaf)))
        return as_floats(leaf) if is_number else _Static(leaf)

    return jax.tree.map(pack, value, is_leaf=is_leaf)
