"""Run a computation over chosen rows, a tile at a time, so that working memory does not grow with n."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from cellgmm_jax.backend import paths
from cellgmm_jax.backend.loops import repeat
from cellgmm_jax.backend.one_kernel import in_one_kernel
from cellgmm_jax.backend.order import counting_sort
from cellgmm_jax.backend.reductions import count, set_rows
from cellgmm_jax.core.components import Components
from cellgmm_jax.core.factors import UNROLLED_DEPTH
from cellgmm_jax.core.kernel import Conditional, condition
from cellgmm_jax.core.sweeps import Workspace
from cellgmm_jax.core.types import Mask, Table

RULED_OUT = -1e6  # the log prior of a component that a row's label excludes; finite, so that differences are too
_SHALLOW_CELLS = 2**22  # of a tile on an accelerator, counted under every component
_MATRIX_CELLS = 2**23  # of a tile there that holds a p x p matrix for each row and component
_TILES_FOR_FEW = 6  # to a table there, when few of its rows are to be visited


class Rows(NamedTuple):
    """One tile. Lanes that are not `live` hold a harmless row, and their outputs are dropped."""

    x: Float[Array, "p rows"]  # 0 where missing
    observed: Bool[Array, "p rows"]
    reliable: Bool[Array, "p rows"]
    live: Bool[Array, "rows"]
    weight: Float[Array, "rows"]  # 0 where not live
    log_prior: Float[Array, "G rows"] | float  # what the row's known label adds to the log weights
    extras: PyTree


class Visited(NamedTuple):
    outputs: PyTree  # with the rows last
    totals: PyTree  # with the components first
    workspace: Workspace


Visit = Callable[[Components, Rows, Workspace], Visited]


def tile_width(n: int, g: int, p: int) -> int:
    """Rows in a tile that holds a p x p matrix for each: sized for the cache on a CPU, and for memory elsewhere."""
    if paths.on_accelerator():
        return min(n, max(32, _MATRIX_CELLS // (g * p * p)))
    # A tile sweeps as often as its deepest row needs, and a short table of many columns has few rows of each depth.
    is_uneven = n < 1024 and p > 8
    return 32 if g * p > 128 or is_uneven else 64


def shallow_and_deep_widths(n: int, g: int, p: int, few: bool = False) -> tuple[int, int]:
    """On an accelerator: for the rows that `factors.unrolled` takes, and for the rest, whose share rises with p."""
    least_tiles = _TILES_FOR_FEW if few else 1
    n_tiles = max(-(-n * g * p // _SHALLOW_CELLS), least_tiles)
    deep = min(tile_width(n, g, p), max(8, n * p * p // (64**2 * least_tiles)))
    return -(-n // n_tiles), deep if p > UNROLLED_DEPTH else 0


def label_prior(labels: Int[Array, "rows"], g: int, dtype: Any) -> Float[Array, "G rows"]:
    return jnp.where((labels < 0) | (labels == jnp.arange(g)[:, None]), 0, RULED_OUT).astype(dtype)


def _sorted_rows(place: Int[Array, "n"], n_places: int, width: int) -> Int[Array, "n+width"]:
    """Row numbers by rising place. One packed key sorts several times faster than a key with a payload."""
    n = len(place)
    if in_one_kernel():
        order = counting_sort(place, n_places)
    elif n * n_places < 2**31:
        order = lax.sort(place * n + jnp.arange(n, dtype=jnp.int32), is_stable=False) % n
    else:
        order = jnp.argsort(place).astype(jnp.int32)
    return jnp.pad(order, (0, width))


def over_tiles(
    visit: Visit,
    components: Components,
    table: Table,
    reliable: Mask,
    extras: Any = None,
    outputs: Any = None,
    totals: Any = None,
    spare_steps: int = 0,
    width: int | None = None,
) -> tuple[Any, Any]:
    """Write `visit`'s outputs into the present rows of `outputs`, and add its totals to `totals`.

    `extras` and `outputs` have rows first; `visit` sees and returns them with rows last. A row that has a home is
    visited under that component alone, so with homes neither may have an axis of components.
    """
    (n, p), g = table.x.shape, len(components.means)
    if paths.on_accelerator() and table.homes is not None:  # a loop over the homes would cost more than it saved
        labels = table.homes if table.labels is None else jnp.where(table.homes < 0, table.labels, table.homes)
        table = table.replace(labels=labels, homes=None)
    n_groups = 1 if table.homes is None else g + 1
    # Rows go by home, and then deepest first, so that a tile sweeps only as often as its own rows need.
    group = jnp.where(table.present, 0 if table.homes is None else table.homes + 1, n_groups).astype(jnp.int32)
    order = _sorted_rows(group * (p + 1) + count(reliable, 1), (n_groups + 1) * (p + 1), width or tile_width(n, 1, p))
    sizes = count(group == jnp.arange(n_groups)[:, None], 1)

    def visit_group(first: Array, size: Array, home: Array | None, state: Visited) -> Visited:
        width = state.workspace.shape[-1]
        own = (
            (lambda a: a)
            if home is None
            else functools.partial(lax.dynamic_slice_in_dim, start_index=home, slice_size=1)
        )
        tried, is_in_place = jax.tree.map(own, components), paths.on_accelerator() and width == n

        def one_tile(index: Array, state: Visited) -> Visited:
            live = index * width + jnp.arange(width, dtype=jnp.int32) < size
            rows = lax.dynamic_slice_in_dim(order, first + index * width, width)
            live = table.present if is_in_place else live
            values, kept, weights, labels, more = jax.tree.map(
                lambda a: jnp.moveaxis(a if is_in_place else jnp.take(a, rows, 0, mode="clip"), 0, -1),
                (table.x, reliable, table.weights, table.labels, extras),
            )
            observed = ~jnp.isnan(values) & live
            weight = jnp.where(live, 1 if weights is None else weights, 0).astype(values.dtype)
            prior = 0.0 if labels is None else own(label_prior(labels, g, values.dtype))
            tile = Rows(
                x=jnp.where(observed, values, 0),
                observed=observed,
                reliable=kept | ~live,
                live=live,
                weight=weight,
                log_prior=prior,
                extras=more,
            )
            found = visit(tried, tile, state.workspace)

            def store(whole: Array, part: Array) -> Array:
                if is_in_place:
                    return jnp.moveaxis(jnp.where(live, part.astype(whole.dtype), jnp.moveaxis(whole, 0, -1)), -1, 0)
                if in_one_kernel():
                    return set_rows(whole, rows, jnp.moveaxis(part, -1, 0), count(live, 0))
                return whole.at[jnp.where(live, rows, n)].set(jnp.moveaxis(part, -1, 0), mode="drop")

            def add(whole: Array, part: Array) -> Array:
                return (
                    whole + part if home is None else lax.dynamic_update_slice_in_dim(whole, own(whole) + part, home, 0)
                )

            written = jax.tree.map(store, state.outputs, found.outputs)
            return Visited(
                outputs=written, totals=jax.tree.map(add, state.totals, found.totals), workspace=found.workspace
            )

        if is_in_place:
            return one_tile(jnp.int32(0), state)
        return repeat(one_tile, state, lambda index, _: index * width < size)

    def workspace(g: int) -> Workspace:
        return jnp.zeros((0 if width else p + spare_steps, g, p, width or tile_width(n, g, p)), table.x.dtype)

    state = visit_group(jnp.int32(0), sizes[0], None, Visited(outputs=outputs, totals=totals, workspace=workspace(g)))
    if table.homes is not None:
        ends = jnp.cumsum(sizes, dtype=jnp.int32)
        state = lax.fori_loop(
            0,
            g,
            lambda home, state: visit_group(ends[home], sizes[home + 1], home, state),
            state._replace(workspace=workspace(1)),
        )
    return state.outputs, state.totals


def condition_rows(
    read: Callable[[Components, Rows, Conditional], tuple[Any, Any]],
    components: Components,
    table: Table,
    reliable: Mask,
    extras: Any = None,
    outputs: Any = None,
    totals: Any = None,
    few: bool = False,
) -> tuple[Any, Any]:
    """`over_tiles`, for a `read` of each tile's conditional distributions that returns its outputs and totals.

    An accelerator takes the shallow rows first, and then gathers the deep ones. If most calls have `few` rows present,
    it gathers the shallow ones too.
    """

    def visit(components: Components, rows: Rows, workspace: Workspace, is_shallow: bool = False) -> Visited:
        conditional = condition(components, rows.x, rows.reliable, workspace, is_shallow)
        conditional = conditional._replace(log_joint=conditional.log_joint + rows.log_prior)
        outputs, totals = read(components, rows, conditional)
        return Visited(
            outputs=outputs, totals=totals, workspace=workspace if paths.on_accelerator() else conditional.vectors
        )

    if not paths.on_accelerator():
        return over_tiles(visit, components, table, reliable, extras, outputs, totals)
    is_deep = count(~reliable, 1) > UNROLLED_DEPTH
    widths = shallow_and_deep_widths(len(table.x), len(components.means), table.x.shape[1], few)
    for is_shallow, width in zip((True, False), widths, strict=True):
        if width:
            rows = table.replace(present=table.present & (is_deep != is_shallow))
            each = functools.partial(visit, is_shallow=is_shallow)
            outputs, totals = over_tiles(each, components, rows, reliable, extras, outputs, totals, width=width)
    return outputs, totals
