"""The rows on which a long table's starts are compared."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cellgmm_jax.backend.order import mass, rows_before
from cellgmm_jax.backend.reductions import count
from cellgmm_jax.core.types import Table, unbudgeted


class Pilot(NamedTuple):
    table: Table  # the same on every device
    places: Int[Array, "size"]  # where its rows lie on this device; past the end if they do not

    def is_whole(self, table: Table) -> bool:
        return len(self.places) == len(table.x) and table.axis is None


def pilot_size(p: int) -> int:
    return max(2048, 32 * p)


def subsample(uniforms: Float[Array, "size"], table: Table) -> Pilot:
    """One present row from each of equal strata. If there are too few, all the present rows and then empty ones."""
    size, n = len(uniforms), len(table.x)
    if n <= size and table.axis is None:
        return Pilot(
            table=unbudgeted(table.x, None, table.weights, table.labels), places=jnp.arange(n, dtype=jnp.int32)
        )
    n_local, n_total = count(table.present, 0), mass(table.present, None, table.axis)
    # Unsigned, since the second product passes 2**31 in the largest pilots.
    strata, total = jnp.arange(size + 1, dtype=jnp.uint32), n_total.astype(jnp.uint32)
    edges = (strata * (total // size) + strata * (total % size) // size).astype(jnp.int32)
    drawn = jnp.minimum(edges[:-1] + (uniforms * jnp.diff(edges)).astype(edges.dtype), edges[1:] - 1)
    wanted = jnp.where(n_total > size, drawn, jnp.arange(size, dtype=jnp.int32))
    local = wanted - rows_before(n_local, table.axis)
    places = jnp.searchsorted(jnp.cumsum(table.present.astype(jnp.int32)), local + 1)
    places = jnp.where(local >= 0, places, n)
    rows, weights, labels = jax.tree.map(
        lambda a: table.total(a.at[places].get(mode="fill", fill_value=0)), (table.x, table.weights, table.labels)
    )
    return Pilot(
        table=unbudgeted(jnp.where((wanted < n_total)[:, None], rows, jnp.nan), None, weights, labels), places=places
    )
