"""Run a computation over chosen rows, a tile at a time, so that working memory does not grow with n."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from cellgmm_jax.core.kernel import Components, Conditional, Workspace, condition
from cellgmm_jax.core.reductions import batch_max, count
from cellgmm_jax.core.types import Cells, Mask


class Rows(NamedTuple):
    """One tile. Lanes that are not `live` hold a harmless row, and their outputs are dropped."""

    x: Float[Array, "p rows"]  # 0 where missing
    observed: Bool[Array, "p rows"]
    reliable: Bool[Array, "p rows"]
    live: Bool[Array, "rows"]
    extras: Any


def tile_width(n: int, g: int, p: int) -> int:
    """Rows in a tile: sized for the cache on a CPU, and for a bounded workspace elsewhere."""
    if jax.default_backend() != "cpu":
        return min(n, max(32, 2**25 // (g * p * p)))
    return 64 if g * p <= 128 else 32


def over_tiles(
    visit: Callable[[Rows, Workspace], tuple[Any, Any, Workspace]],
    components: Components,
    x: Cells,
    reliable: Mask,
    chosen: Bool[Array, "n"],
    extras: Any = None,
    outputs: Any = None,
    totals: Any = None,
    spare_steps: int = 0,
) -> tuple[Any, Any]:
    """Write `visit`'s first result into the chosen rows of `outputs`, and add its second to `totals`.

    `extras` and `outputs` have rows first; `visit` sees and returns them with rows last.
    """
    (n, p), g = x.shape, len(components.means)
    width = tile_width(n, g, p)
    # Deepest rows first, so that a tile sweeps only as often as its own rows need.
    place = jnp.where(chosen, count(reliable, 1), p + 1)
    order = lax.sort(place * n + jnp.arange(n, dtype=jnp.int32), is_stable=False)
    order = jnp.pad(jnp.where(order < (p + 1) * n, order % n, n), (0, -n % width), constant_values=n)

    def one_tile(index: int, state: tuple[Any, Any, Workspace]) -> tuple[Any, Any, Workspace]:
        outputs, totals, workspace = state
        rows = lax.dynamic_slice_in_dim(order, index * width, width)
        live = rows < n
        values, kept, more = jax.tree.map(
            lambda a: jnp.moveaxis(jnp.take(a, rows, 0, mode="clip"), 0, -1), (x, reliable, extras)
        )
        observed = ~jnp.isnan(values) & live
        tile = Rows(jnp.where(observed, values, 0), observed, kept | ~live, live, more)
        results, increments, workspace = visit(tile, workspace)
        outputs = jax.tree.map(
            lambda whole, part: whole.at[rows].set(jnp.moveaxis(part, -1, 0), mode="drop"), outputs, results
        )
        return outputs, jax.tree.map(jnp.add, totals, increments), workspace

    n_tiles = batch_max((count(chosen, 0) + width - 1) // width)
    workspace = jnp.zeros((p + spare_steps, g, p, width), x.dtype)
    return lax.fori_loop(0, n_tiles, one_tile, (outputs, totals, workspace))[:2]


def condition_rows(
    read: Callable[[Rows, Conditional], tuple[Any, Any]], components: Components, *args: Any, **kwargs: Any
) -> tuple[Any, Any]:
    """`over_tiles`, for a `read` of each tile's conditional distributions."""

    def visit(rows: Rows, workspace: Workspace) -> tuple[Any, Any, Workspace]:
        conditional = condition(components, rows.x, rows.reliable, workspace)
        return *read(rows, conditional), conditional.vectors

    return over_tiles(visit, components, *args, **kwargs)
