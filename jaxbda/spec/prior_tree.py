"""The priors as a pytree whose leaves come in the same order in every process.

NumPyro flattens a distribution's fields in the order of a set, which changes with Python's hash seed. The compiled
program would change with it, and the cache would seldom find it again.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
from numpyro.distributions import Distribution


@jax.tree_util.register_pytree_node_class
class PriorTree(dict[Any, Any]):
    """`{parameter: prior}`. Unlike a plain dict, it also keeps its order through JAX's transformations."""

    def tree_flatten(self) -> tuple[list[Any], tuple[str, ...]]:
        return _opened(list(self.values())), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], priors: Any) -> "PriorTree":
        return cls(zip(names, _closed(list(priors)), strict=True))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Opened:
    fields: dict[str, Any]  # JAX sorts these
    family: type[Distribution] = field(metadata={"static": True})
    static: tuple[tuple[str, Any], ...] = field(metadata={"static": True})


def _flattens_by_name(node: Any) -> bool:
    return isinstance(node, Distribution) and type(node).tree_flatten is Distribution.tree_flatten


def _opened(tree: Any) -> Any:
    def open_up(node: Any) -> Any:
        if not _flattens_by_name(node):
            return node
        values, static = node.tree_flatten()
        fields = dict(zip(node.gather_pytree_data_fields(), values, strict=True))
        static = sorted(zip(node.gather_pytree_aux_fields(), static, strict=True))
        return _Opened(_opened(fields), type(node), tuple(static))

    return jax.tree.map(open_up, tree, is_leaf=_flattens_by_name)


def _closed(tree: Any) -> Any:
    def close(node: Any) -> Any:
        if not isinstance(node, _Opened):
            return node
        family, fields, static = node.family, _closed(node.fields), dict(node.static)
        return family.tree_unflatten(
            tuple(map(static.get, family.gather_pytree_aux_fields())),
            tuple(map(fields.get, family.gather_pytree_data_fields())),
        )

    return jax.tree.map(close, tree, is_leaf=lambda node: isinstance(node, _Opened))
