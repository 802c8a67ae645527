"""The rows on which a long table's starts are compared."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cellgmm_jax.core.order import rows_before
from cellgmm_jax.core.reductions import count
from cellgmm_jax.core.types import Cells, Table


def pilot_size(p: int) -> int:
    return max(2048, 32 * p)


def subsample(uniforms: Float[Array, "size"], table: Table) -> tuple[Cells, Bool[Array, "n"]]:
    """One present row from each of equal strata, the same on every device, and where they lie in the table.

    If there are too few, all the present rows, followed by empty ones.
    """
    size, n = len(uniforms), len(table.x)
    if n <= size and table.axis is None:
        return table.x, table.present
    n_local, n_total = count(table.present, 0), table.count(table.present)
    edges = jnp.arange(size + 1) * (n_total // size) + jnp.arange(size + 1) * (n_total % size) // size
    drawn = jnp.minimum(edges[:-1] + (uniforms * jnp.diff(edges)).astype(edges.dtype), edges[1:] - 1)
    wanted = jnp.where(n_total > size, drawn, jnp.arange(size))
    local = wanted - rows_before(n_local, table.axis)
    places = jnp.searchsorted(jnp.cumsum(table.present.astype(jnp.int32)), local + 1)
    places = jnp.where(local >= 0, places, n)
    rows = table.total(table.x.at[places].get(mode="fill", fill_value=0))
    return jnp.where((wanted < n_total)[:, None], rows, jnp.nan), jnp.zeros(n, bool).at[places].set(True, mode="drop")
