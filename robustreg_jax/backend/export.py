"""Let `jax.export` serialize functions that take or return the library's classes."""

import pickle
from collections import Counter
from collections.abc import Sequence
from typing import Any

import jax
from jax.tree_util import PyTreeDef, default_registry

from .cache import pickled

_DEFINITIONS: Counter[str] = Counter()
"""JAX takes each name once, and a notebook may define one class many times."""


def exportable(kind: type) -> None:
    """Register a pytree class, whose static fields are then stored as a pickle."""

    def build(aux_data: Any, children: Sequence[Any]) -> Any:
        leaves = [jax.tree.structure(0)] * len(children)
        node = PyTreeDef.from_node_data_and_children(default_registry, (kind, aux_data), leaves)
        return node.unflatten(children)

    # The library's classes go by its own name, so that they can move between its modules.
    package = __name__.partition(".")[0]
    module = package if kind.__module__.partition(".")[0] == package else kind.__module__
    name = f"{module}.{kind.__qualname__}"
    _DEFINITIONS[name] += 1
    jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=f"{name}#{_DEFINITIONS[name]}",
        serialize_auxdata=pickled,
        deserialize_auxdata=pickle.loads,
        from_children=build,
    )
