"""Run a computation with one table's rows spread over a mesh."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cellgmm_jax.backend.trees import T, is_traced, is_tracing

Axis = tuple[str, ...] | None  # the mesh axes that the rows are spread over


def sum_over_devices(local: T, axis: Axis) -> T:
    return local if axis is None else lax.psum(local, axis)


def max_over_devices(local: T, axis: Axis) -> T:
    return local if axis is None else lax.pmax(local, axis)


def automatic(mesh: Any) -> Mesh | None:
    """The same devices, with the compiler left to place whatever is not mapped by hand."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise ValueError(f"mesh must be a JAX mesh, such as jax.make_mesh((4,), ('devices',)); got {mesh!r}.")
    return None if mesh is None else Mesh(mesh.devices, mesh.axis_names)


def within(mesh: Mesh | None) -> contextlib.AbstractContextManager:
    """Sets aside a mesh that the caller has set, whose explicit axes `shard_map` would not accept as ours."""
    if mesh is None and jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    if is_tracing(()):
        return contextlib.nullcontext() if mesh is None else jax.sharding.use_abstract_mesh(mesh.abstract_mesh)
    return jax.set_mesh(mesh)


def without_explicit_sharding(a: Any) -> Any:
    """An array whose type names mesh axes raises in most operations. This one lies where it did, without that type."""
    if not isinstance(a, jax.Array) or not jax.typeof(a).sharding.mesh.explicit_axes:
        return a
    if is_traced(a):
        return jax.sharding.reshard(a, NamedSharding(jax.typeof(a).sharding.mesh, PartitionSpec()))
    sharding: Any = a.sharding
    return jax.device_put(a, NamedSharding(Mesh(sharding.mesh.devices, sharding.mesh.axis_names), sharding.spec))


def place(tree: T, mesh: Mesh, spread: bool) -> T:
    """Split arrays over the mesh along their first axis, or copy them to every device.

    A NumPy array must be the same in every process. Under `jit`, the compiler places them.
    """
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names) if spread else PartitionSpec())

    def put(a: Any) -> Any:
        if isinstance(a, np.ndarray | np.generic):
            return jax.make_array_from_callback(a.shape, sharding, np.asarray(a).__getitem__)
        return jax.device_put(a, sharding)

    return tree if is_tracing(tree) else jax.tree.map(put, tree)


def least_over_processes(count: int, mesh: Mesh | None) -> int:
    """The least of the counts that the mesh's processes give. Each of them must call it."""
    if mesh is None or not mesh.is_multi_process:
        return count
    own = place(np.full(mesh.size, count, np.int32), mesh, spread=True)  # each process fills its own devices' places
    return int(jax.jit(jnp.min, out_shardings=NamedSharding(mesh, PartitionSpec()))(own))


def spread_rows(tree: T, mesh: Mesh) -> T:
    """Pad the rows to divide evenly, with NaN or 0, before they are split: or each device would get them all."""

    def pad(a: Any) -> Any:
        widths = [(0, -len(a) % mesh.size)] + [(0, 0)] * (a.ndim - 1)
        empty = np.nan if a.ndim > 1 and jnp.issubdtype(a.dtype, jnp.floating) else 0
        return (jnp if isinstance(a, jax.Array) else np).pad(a, widths, constant_values=empty) if widths[0][1] else a

    return place(jax.tree.map(pad, tree), mesh, spread=True)
