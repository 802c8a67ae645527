"""Run a fit with one table's rows spread over a mesh."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cellgmm_jax.core.types import ROW_FIELDS, Cells, Fit, T, map_rows


def automatic(mesh: Mesh) -> Mesh:
    """The same devices, with the compiler left to place whatever is not mapped by hand."""
    return Mesh(mesh.devices, mesh.axis_names)


def over_rows(fit_rows: Callable[[Any, Cells, Any], Fit], mesh: Mesh, key: Any, x: Cells, options: Any) -> Fit:
    """`fit_rows` sees one device's rows, and must sum over the mesh whatever concerns the whole table."""
    n, rows, everywhere = len(x), PartitionSpec(mesh.axis_names), PartitionSpec()
    if n % mesh.size:
        x = jnp.pad(x, ((0, -n % mesh.size), (0, 0)), constant_values=jnp.nan)
    layout: Any = {field.name: rows if field.name in ROW_FIELDS else everywhere for field in dataclasses.fields(Fit)}
    mapped = jax.shard_map(
        fit_rows, mesh=mesh, in_specs=(everywhere, rows, everywhere), out_specs=Fit(**layout), check_vma=False
    )
    return map_rows(lambda a: a[:n], mapped(key, x, options))


def place(tree: T, mesh: Mesh, spread: bool) -> T:
    """Split arrays over the mesh along their first axis, or copy them to every device.

    A NumPy array must be the same in every process.
    """
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names) if spread else PartitionSpec())

    def put(a: Any) -> Any:
        if isinstance(a, np.ndarray | np.generic):
            return jax.make_array_from_callback(a.shape, sharding, np.asarray(a).__getitem__)
        return a if isinstance(a, jax.core.Tracer) else jax.device_put(a, sharding)

    return jax.tree.map(put, tree)
