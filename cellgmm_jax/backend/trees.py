"""Small operations on pytrees."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")


def choose(condition: Any, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def take(stacked: T, index: Any) -> T:
    """Index every leaf of a pytree."""
    return jax.tree.map(lambda leaf: leaf[index], stacked)


def library(*arrays: Any) -> Any:
    """NumPy for arrays on the host, where each JAX operation would compile for its own shape; otherwise JAX's."""
    return jnp if any(isinstance(a, jax.Array) for a in arrays) else np


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def is_tracing(tree: Any) -> bool:
    """Whether work on `tree` is being transformed or staged, as it is under `jit` even for constants."""
    return any(map(is_traced, jax.tree.leaves((tree, jax.device_put(np.False_)))))


class _HostType(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype


def array_types(leaves: list[Any]) -> tuple | None:
    """A key with each array's `shape` and `dtype`, several times quicker than `jax.typeof`. None unless all are arrays
    whose values are known.
    """
    types: list[Any] = []
    for leaf in leaves:
        if type(leaf) is np.ndarray:
            types.append(_HostType(shape=leaf.shape, dtype=leaf.dtype))
        elif isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer):
            types.append(leaf.aval)
        else:
            return None
    return tuple(types)
