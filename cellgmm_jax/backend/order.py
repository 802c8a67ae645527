"""Sorting, quantiles and selection, on one device or over a mesh axis. XLA sorts floats slowly on a CPU.

Where there are `weights`, a value counts as that many repeats of itself.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from cellgmm_jax.backend import paths
from cellgmm_jax.backend.loops import repeat
from cellgmm_jax.backend.reductions import add_up, at, count, put
from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.backend.sharding import Axis, max_over_devices, sum_over_devices
from cellgmm_jax.backend.trees import library

# Beyond this length, and on a CPU at any, halving the range of the values by counting is faster than a sort.
_LONGEST_SORT = 16384

Weights = Float[Array, "n"] | None


def mass(mask: Bool[Array, "*batch n"], weights: Weights, axis: Axis = None) -> Array:
    """The number of marked values, over all devices."""
    return sum_over_devices(count(mask, -1) if weights is None else add_up(jnp.where(mask, weights, 0), -1), axis)


def _flip_negatives(bits: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def _to_keys(values: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    """Integers in the order of the floats, NaN last. XLA sorts them several times faster on a CPU."""
    values = lax.stop_gradient(jnp.where(jnp.isnan(values), jnp.inf, values))
    return _flip_negatives(lax.bitcast_convert_type(values, jnp.dtype(f"int{8 * values.dtype.itemsize}")))


def _from_keys(keys: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
    return lax.bitcast_convert_type(_flip_negatives(keys), jnp.dtype(f"float{8 * keys.dtype.itemsize}"))


def sort(values: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
    """Ascending along the last axis, NaN last as infinity. It passes no derivative."""
    return _from_keys(lax.sort(_to_keys(values), is_stable=False))


def sort_with(values: Float[Array, "*batch n"], payload: Array) -> tuple[Float[Array, "*batch n"], Array]:
    """`sort`, and `payload` in the same order."""
    if (xp := library(values, payload)) is np:
        order = xp.argsort(values := xp.where(xp.isnan(values), np.inf, values))
        return xp.take_along_axis(values, order, -1), xp.take_along_axis(
            xp.broadcast_to(payload, order.shape), order, -1
        )
    keys, payload = lax.sort((_to_keys(values), jnp.broadcast_to(payload, values.shape)), num_keys=1, is_stable=False)
    return _from_keys(keys), payload


def running_maximum(values: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
    xp = library(values)
    return xp.maximum.accumulate(values, -1) if xp is np else lax.cummax(values, values.ndim - 1)


def counting_sort(keys: Int[Array, "n"], n_keys: int) -> Int[Array, "n"]:
    """A stable `argsort` of keys from 0 to `n_keys` - 1, as a loop."""

    def place(row: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        order, next_free = state
        key = at(keys, row)
        return put(order, at(next_free, key), row), put(next_free, key, at(next_free, key) + 1)

    start = jnp.zeros(len(keys), jnp.int32), count(keys < jnp.arange(n_keys)[:, None], 1)
    return lax.fori_loop(jnp.int32(0), jnp.int32(len(keys)), place, start)[0]


def order_statistics(
    values: Float[Array, "*batch n"], ranks: Array, axis: Axis = None, weights: Weights = None
) -> Float[Array, "*batch k"]:
    """The values at the given ranks, counted from 0. It passes no derivative."""
    if paths.on_accelerator() and axis is None and weights is None and values.shape[-1] <= _LONGEST_SORT:
        return jnp.take_along_axis(sort(values), jnp.clip(ranks, 0, values.shape[-1] - 1), axis=-1)
    keys = _to_keys(values)[..., None, :]

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        n_below = mass(keys <= middle[..., None], weights, axis)
        low, high = jnp.where(n_below > ranks, low, middle + 1), jnp.where(n_below > ranks, middle, high)
        # With just enough values below the middle, the largest of them is the one sought.
        return jnp.where((n_below == ranks + 1) & (weights is None), high, jnp.minimum(low, high)), high

    def largest(keys: Array) -> Array:
        return jnp.broadcast_to(max_over_devices(keys.max(-1), axis), ranks.shape)

    high = repeat(halve, (~largest(~keys), largest(keys)), lambda _, bounds: (bounds[0] < bounds[1]).any())[1]
    return _from_keys(largest(jnp.where(keys <= high[..., None], keys, jnp.iinfo(keys.dtype).min)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _picked(values: Float[Array, "*batch n"], ranks: Int[Array, "*batch k"], weights: Weights, axis: Axis) -> Array:
    return order_statistics(values, ranks, axis, weights)


@_picked.defjvp
@with_standard_settings
def _picked_jvp(axis: Axis, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """An order statistic moves with the cell that holds it; tied cells share the derivative."""
    found = _picked(primals[0], primals[1], primals[2], axis)
    holds = (primals[0][..., None, :] == found[..., None]) & jnp.isfinite(found[..., None])
    change = sum_over_devices(jnp.where(holds, tangents[0][..., None, :], 0).sum(-1), axis)
    return found, change / jnp.maximum(sum_over_devices(count(holds, -1), axis), 1)


def quantile(
    values: Float[Array, "*batch n"], level: ArrayLike, axis: Axis = None, weights: Weights = None
) -> Float[Array, "*batch"]:
    """Interpolated quantile along the last axis that skips NaN, with its derivative; 0 if all are NaN."""
    known = mass(~jnp.isnan(values), weights, axis)[..., None]
    position = jnp.maximum(known - 1, 0).astype(values.dtype) * level
    ranks = jnp.where(jnp.arange(2) == 0, jnp.floor(position), jnp.ceil(position)).astype(jnp.int32)
    found = jnp.where(known > 0, _picked(values, ranks, weights, axis), 0)
    low, high = found[..., 0], found[..., 1]
    return low + (high - low) * (position - jnp.floor(position))[..., 0]


def median(values: Float[Array, "*batch n"], axis: Axis = None, weights: Weights = None) -> Float[Array, "*batch"]:
    return quantile(values, 0.5, axis, weights)


def rows_before(local: Int[Array, "*shape"], axis: Axis) -> Int[Array, "*shape"]:
    """The sum of `local` over the devices that hold earlier rows."""
    if axis is None:
        return jnp.zeros_like(local)
    every = lax.all_gather(local, axis)
    return (jnp.cumsum(every, 0) - every)[lax.axis_index(axis)]


def smallest(values: Float[Array, "n"], wanted: Array, axis: Axis = None, weights: Weights = None) -> Bool[Array, "n"]:
    """Marks the `wanted` smallest values that are not NaN. Ties go to the earlier row, and no row is split."""
    threshold = order_statistics(values, (wanted - 1)[None], axis, weights)[0]
    below, tied = values < threshold, values == threshold
    places = wanted - mass(below, weights, axis) - rows_before(mass(tied, weights), axis)
    sizes = tied.astype(jnp.int32) if weights is None else jnp.where(tied, weights, 0)
    return (below | (tied & (jnp.cumsum(sizes) - sizes < places))) & (wanted > 0)
